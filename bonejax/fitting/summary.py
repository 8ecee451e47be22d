"""A fit in words: its values, and every reason not to trust them."""

from typing import TYPE_CHECKING

import numpy as np

from bonejax.fitting import goodness
from bonejax.ranges import describe_scaled, scaled_names

if TYPE_CHECKING:
    from bonejax.fitting.result import Fit

# A profile that falls by less than this shows only how closely the searches converged.
_NOTABLE_FALL = 0.1


def summary(fit: "Fit") -> str:
    """A table of the values, then the goodness of fit, then the warnings."""
    starts, scaled = fit.starts, scaled_names(fit._problem.free)
    reached = int((starts["objective"] < starts["objective"].min() + 0.01).sum())
    lines = [
        *_table(fit),
        *([describe_scaled(scaled)] if scaled else []),
        "",
        f"chi-square {fit.chi_square:.6g} over {len(fit.residuals)} rows; "
        f"AIC {fit.aic:.6g}; BIC {fit.bic:.6g}",
        f"{reached} of {len(starts)} starts reached this optimum; "
        f"{int(starts['failed'].sum())} failed",
        *(f"estimated sigma of {name}: {sigma:.4g}" for name, sigma in fit.noise.items()),
    ]
    return "\n".join([*lines, *concerns(fit)])


def _table(fit: "Fit") -> list[str]:
    width = max(map(len, ["parameter", *fit.values]))
    lines = [f"{'parameter':{width}}  {'value':>12}  {'standard error':>14}  95 % interval"]
    errors, intervals = fit.standard_errors, fit.intervals()
    for name, value in fit.values.items():
        start = f"{name:{width}}  {value:12.6g}"
        if np.isfinite(errors[name]):
            low, high = intervals[name]
            lines.append(f"{start}  {errors[name]:14.4g}  {low:.6g} to {high:.6g}")
        else:
            reason = "unidentifiable" if name in fit.unidentifiable else "unknown"
            lines.append(f"{start}  {reason:>14}")
    return lines


def concerns(fit: "Fit") -> list[str]:
    """What the user must know before using the values."""
    found = []
    if fit.interrupted:
        found.append("The fit was interrupted. These are the best values so far.")
    if not fit.converged:
        found.append(
            "The fit did not converge. Raise polish, use more starts, or narrow the bounds."
        )
    found += optimum_concerns(fit)
    found += noise_concerns(fit)
    if fit.missed:
        found.append(f"Missed the target on {', '.join(fit.missed)}. It may be out of reach.")
    if fit.at_bound:
        found.append(
            f"On a bound: {', '.join(fit.at_bound)}. Widen it if you can; the standard errors "
            "take no account of it, but a profile does."
        )
    if fit.unidentifiable:
        left = fit.open_directions
        count = "One degree of freedom is" if left == 1 else f"{left} degrees of freedom are"
        found.append(
            f"The data cannot fix {', '.join(fit.unidentifiable)}. {count} left: hold that many "
            "fixed, or add data or a prior."
        )
    return found + _error_notes(fit)


def noise_concerns(fit: "Fit") -> list[str]:
    """The ways in which the sigmas, given or estimated, make the errors meaningless."""
    found = [
        f"The blank sigmas of {name} could not be estimated: the fit passed through those rows, "
        f"and their sigma collapsed. They were given the median of its other sigmas, {sigma:.4g}. "
        "Fill them in if that is wrong."
        for name, sigma in fit._problem.borrowed.items()
    ]
    if fit.collapsed:
        unknown = ", ".join(fit._where(fit._uncertainty.unknown))
        consequence = f", and the errors of {unknown} are unknown" if unknown else ""
        found.append(
            f"No degrees of freedom are left to estimate the noise of {', '.join(fit.collapsed)}: "
            f"the fit can pass through those rows. So that sigma has collapsed{consequence}. Give "
            "a sigma, add measurements, or free fewer parameters."
        )
    # Synthetic data with no noise at all are a usual check, and no cause for alarm.
    if fit._uncertainty.exact and goodness.is_noisy(fit._problem, fit.residuals):
        found.append(
            f"The sigma of {', '.join(fit._uncertainty.exact)} has collapsed: those rows are "
            "matched exactly, though others are noisy. If they are rounded or were not measured, "
            "the errors are far too small. Give them a sigma."
        )
    if excess := goodness.excess(fit._problem, fit.residuals, fit._uncertainty.leverage):
        found.append(
            f"The chi-square of {excess.what} is far too large for the given sigmas: "
            f"{excess.chi_square:.4g} on {excess.degrees:.3g} degrees of freedom. The model, some "
            "rows or the sigmas are wrong, or this is a local optimum, so the errors are too "
            "small. Look at the residuals, and use more starts."
        )
    return found


def optimum_concerns(fit: "Fit") -> list[str]:
    """What the profiles so far have shown against this being the best optimum."""
    found = []
    if (better := fit.improved) is not None:
        fall = 2 * (fit._best.value - better._best.value)
        values = ", ".join(f"{name} = {value:.6g}" for name, value in better.values.items())
        found.append(
            f"A profile found a better optimum, lower by {fall:.4g} in -2 log-likelihood, at "
            f"{values}. Profiles are now taken from there, but this fit's values and errors are "
            "not. Use its `improved`, or fit again with more starts."
        )
    for (name, _), profile in fit._profiles.items():
        fall = -float(profile["delta"].min())
        if fall > _NOTABLE_FALL and not fit._noiseless:
            found.append(
                f"The profile of {name} falls {fall:.4g} below its optimum, so its interval is in "
                "doubt. There is a better optimum, or a place where an estimated sigma collapses. "
                "Fit again with more starts, and give any sigma that rests on few rows."
            )
    return list(dict.fromkeys(found))


def _error_notes(fit: "Fit") -> list[str]:
    errors = fit._uncertainty
    if errors.pooled and errors.groups:
        return [
            "This fit was saved by a version that counted degrees of freedom over all rows. Its "
            "errors are too small if an estimated sigma rests on few rows. Fit again to mend them."
        ]
    finite = np.isfinite(list(fit.standard_errors.values()))
    if widened := fit._where(finite & (errors.widening() > 1.01)):
        return [
            f"The standard errors of {', '.join(widened)} are widened, since their noise is "
            "estimated from few rows."
        ]
    return []
