"""A fit in words: its values, and every reason not to trust them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bonejax.fitting.data import censoring, has_noise_model, is_measurement
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.rows import variance_floor
from bonejax.ranges import describe_scaled, scaled_names

# A start has reached the best optimum if its -2 log-likelihood is within this of it, which is ten
# times what convergence allows.
_SAME_OPTIMUM = 0.01
# A profile that falls by less than this shows only how closely the searches converged.
_NOTABLE_FALL = 0.1
# A standard error that is widened by under 1 % is not worth a note.
_NOTABLE_WIDENING = 1.01
# Data are noisy if their variance is over this many times the floor, which is a miss of a
# thousandth of their size.
_NOISY_FACTOR = 1e6
# A chi-square is far too large if chance would all but never give it, and it is also this many
# times what is expected. Among many rows, the first alone would fault sigmas that are nearly right.
_EXCESS_P_VALUE = 1e-5
_EXCESS_FACTOR = 2


def summary(estimate: Estimate) -> str:
    """A table of the values, then the goodness of fit, then the concerns."""
    return "\n".join([*_value_lines(estimate), "", *_goodness_lines(estimate), *concerns(estimate)])


def _value_lines(estimate: Estimate) -> list[str]:
    values = estimate.values
    errors = estimate.standard_errors
    intervals = estimate.intervals()
    width = max(map(len, ["parameter", *values]))
    lines = [f"{'parameter':{width}}  {'value':>12}  {'standard error':>14}  95 % interval"]
    for name, value in values.items():
        name_and_value = f"{name:{width}}  {value:12.6g}"
        if np.isfinite(errors[name]):
            low, high = intervals[name]
            lines.append(f"{name_and_value}  {errors[name]:14.4g}  {low:.6g} to {high:.6g}")
        else:
            reason = "unidentifiable" if name in estimate.unidentifiable else "unknown"
            lines.append(f"{name_and_value}  {reason:>14}")
    scaled = scaled_names(estimate.problem.free)
    if scaled:
        lines.append(describe_scaled(scaled))
    return lines


def _goodness_lines(estimate: Estimate) -> list[str]:
    starts = estimate.starts
    reached = int((starts["objective"] < starts["objective"].min() + _SAME_OPTIMUM).sum())
    failed = int(starts["failed"].sum())
    return [
        f"chi-square {estimate.chi_square:.6g} over {len(estimate.residuals)} rows; "
        f"AIC {estimate.aic:.6g}; BIC {estimate.bic:.6g}",
        f"{reached} of {len(starts)} starts reached this optimum; {failed} failed",
        *_censoring_lines(estimate),
        *_noise_lines(estimate),
    ]


def _censoring_lines(estimate: Estimate) -> list[str]:
    censored = censoring(estimate.problem.table)
    if not censored.any():
        return []
    counts = {"below": np.sum(censored > 0), "above": np.sum(censored < 0)}
    sides = " and ".join(f"{count} {side} a limit" for side, count in counts.items() if count)
    return [f"{np.count_nonzero(censored)} of {len(censored)} rows are censored: {sides}"]


def _noise_lines(estimate: Estimate) -> list[str]:
    lines = [f"estimated sigma of {name}: {sigma:.4g}" for name, sigma in estimate.sigmas.items()]
    for name, terms in estimate.noise_terms.items():
        described = ", ".join(f"{kind} {term:.4g}" for kind, term in terms.by_kind().items())
        lines.append(f"estimated noise of {name}: {described}")
    return lines


def concerns(estimate: Estimate) -> list[str]:
    """What the user must know before using the values."""
    return [
        *_search_concerns(estimate),
        *profile_concerns(estimate),
        *noise_concerns(estimate),
        *_value_concerns(estimate),
        *_standard_error_notes(estimate),
    ]


# Is this the optimum?


def _search_concerns(estimate: Estimate) -> list[str]:
    messages = []
    if estimate.interrupted:
        messages.append("The fit was interrupted. These are the best values so far.")
    if not estimate.converged:
        messages.append(
            "The fit did not converge. Raise polish, use more starts, or narrow the bounds."
        )
    return messages


def profile_concerns(estimate: Estimate) -> list[str]:
    """What the profiles so far have shown against this being the best optimum."""
    messages = []
    better = estimate.improved
    if better is not None:
        gain = 2 * (estimate.best.value - better.best.value)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in better.values.items())
        messages.append(
            f"A profile found a better optimum, lower by {gain:.4g} in -2 log-likelihood, at "
            f"{values}. Profiles are now taken from there, but this fit's values and errors are "
            "not. Use its `improved`, or fit again with more starts."
        )
    for (name, _level), profile in estimate.profiles.items():
        fall = -float(profile["delta"].min())
        if fall > _NOTABLE_FALL and not estimate.is_noiseless:
            messages.append(
                f"The profile of {name} falls {fall:.4g} below its optimum, so its interval is in "
                "doubt. There is a better optimum, or a place where an estimated sigma collapses. "
                "Fit again with more starts, and give any sigma that rests on few rows."
            )
    return list(dict.fromkeys(messages))  # profiles at two levels may say the same


# Are the sigmas right?


def noise_concerns(estimate: Estimate) -> list[str]:
    """The ways in which the sigmas, given or estimated, make the errors meaningless."""
    uncertainty = estimate.uncertainty
    messages = [
        f"The blank sigmas of {name} could not be estimated: the fit passed through those rows, "
        f"and their sigma collapsed. They were given the median of its other sigmas, {sigma:.4g}. "
        "Fill them in if that is wrong."
        for name, sigma in estimate.problem.borrowed.items()
    ]
    if uncertainty.collapsed:
        observables = ", ".join(uncertainty.collapsed)
        parameters = ", ".join(estimate.names_where(uncertainty.unknown))
        consequence = f", and the errors of {parameters} are unknown" if parameters else ""
        messages.append(
            f"No degrees of freedom are left to estimate the noise of {observables}: "
            f"the fit can pass through those rows. So that sigma has collapsed{consequence}. Give "
            "a sigma, add measurements, or free fewer parameters."
        )
    # Synthetic data with no noise at all are a usual check, and no cause for alarm.
    if uncertainty.exact and _has_noisy_measurements(estimate):
        messages.append(
            f"The sigma of {', '.join(uncertainty.exact)} has collapsed: those rows are "
            "matched exactly, though others are noisy. If they are rounded or were not measured, "
            "the errors are far too small. Give them a sigma."
        )
    messages += [
        f"The additive noise of {name} has collapsed: some of its values are 0, and are predicted "
        "to be 0. If they are so by definition, leave them out. If they are below a limit of "
        "quantification, give that limit."
        for name in _collapsed_on_zeros(estimate)
    ]
    excess = _excess_chi_square(estimate)
    if excess is not None:
        messages.append(
            f"The chi-square of {excess.subject} is far too large for the given sigmas: "
            f"{excess.chi_square:.4g} on {excess.degrees:.3g} degrees of freedom. The model, some "
            "rows or the sigmas are wrong, or this is a local optimum, so the errors are too "
            "small. Look at the residuals, and use more starts."
        )
    return messages


def _collapsed_on_zeros(estimate: Estimate) -> list[str]:
    """The observables whose combined noise is proportional only because zeros are matched."""
    table = estimate.problem.table
    is_zero = (table["value"].to_numpy() == 0) & (censoring(table) == 0)
    is_zero &= has_noise_model(table, "combined")
    if not is_zero.any() or estimate.is_noiseless:
        return []
    zeros = estimate.residuals[is_zero]
    is_matched = zeros["sigma"] ** 2 < zeros["observable"].map(variance_floor(table))
    return zeros["observable"][is_matched].unique().tolist()


def _has_noisy_measurements(estimate: Estimate) -> bool:
    """Whether some measured observable is missed by far more than the solver's error."""
    table = estimate.problem.table
    rows = estimate.residuals[is_measurement(table)]
    squared_misses = (rows["residual"] * rows["sigma"]) ** 2
    variances = squared_misses.groupby(rows["observable"]).mean()
    floors = variance_floor(table)[variances.index]
    return bool((variances > _NOISY_FACTOR * floors).any())


class _Excess(NamedTuple):
    """Measurements that lie much further from the fit than their sigmas allow."""

    subject: str
    chi_square: float
    degrees: float


def _excess_chi_square(estimate: Estimate) -> _Excess | None:
    """The chi-square test of the measurements with given sigmas: all, then each observable's.

    Targets are left out, since their sigmas are weights, and `missed` reports on them.
    """
    table = estimate.problem.table
    # A row has one degree of freedom, less what the fit spends on following it. A censored row has
    # only its weight, since the mean square of a score is its information.
    leverage = estimate.uncertainty.leverage[: len(table)]
    rows = estimate.residuals.assign(degrees=estimate.row_derivatives.weight - leverage)
    tested = rows[table["sigma"].notna() & is_measurement(table)]
    subsets = [("the measurements", tested), *tested.groupby("observable", sort=False)]
    for subject, subset in subsets:
        chi_square = (subset["residual"] ** 2).sum()
        degrees = max(subset["degrees"].sum(), 1)
        limit = max(special.chdtri(degrees, _EXCESS_P_VALUE), _EXCESS_FACTOR * degrees)
        if chi_square > limit:
            return _Excess(str(subject), chi_square, degrees)
    return None


# Do the values mean what they seem to?


def _value_concerns(estimate: Estimate) -> list[str]:
    messages = []
    if estimate.missed:
        messages.append(
            f"Missed the target on {', '.join(estimate.missed)}. It may be out of reach."
        )
    if estimate.at_bound:
        messages.append(
            f"On a bound: {', '.join(estimate.at_bound)}. Widen it if you can; the standard errors "
            "take no account of it, but a profile does."
        )
    frozen_out = () if estimate.problem.rebalance else estimate.without_effect
    if frozen_out:
        messages.append(
            f"No effect on the fit: {', '.join(frozen_out)}. With rebalance=False, the "
            "derived rates and the starting state follow no parameter. Free those themselves, or "
            "rebalance."
        )
    unidentifiable = [name for name in estimate.unidentifiable if name not in frozen_out]
    if unidentifiable:
        count = max(estimate.open_directions - len(frozen_out), 1)
        freedom = "One degree of freedom is" if count == 1 else f"{count} degrees of freedom are"
        messages.append(
            f"The data cannot fix {', '.join(unidentifiable)}. {freedom} left: hold that "
            "many fixed, or add data or a prior."
        )
    return messages


def _standard_error_notes(estimate: Estimate) -> list[str]:
    uncertainty = estimate.uncertainty
    if uncertainty.pooled and uncertainty.groups:
        return [
            "This fit was saved by a version that counted degrees of freedom over all rows. Its "
            "errors are too small if an estimated sigma rests on few rows. Fit again to mend them."
        ]
    is_finite = np.isfinite(list(estimate.standard_errors.values()))
    widened = estimate.names_where(is_finite & (uncertainty.widening() > _NOTABLE_WIDENING))
    if widened:
        return [
            f"The standard errors of {', '.join(widened)} are widened, since their noise is "
            "estimated from few rows."
        ]
    return []
