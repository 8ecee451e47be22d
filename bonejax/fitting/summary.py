"""A fit in words: its values, and every reason not to trust them."""

from typing import TYPE_CHECKING

from bonejax.analysis.ranges import describe_scaled, scaled_names

if TYPE_CHECKING:
    from bonejax.fitting.result import Fit


def summary(fit: "Fit") -> str:
    """A table of the values, then the goodness of fit, then the warnings."""
    width = max(map(len, ["parameter", *fit.values]))
    lines = [f"{'parameter':{width}}  {'value':>12}  {'standard error':>14}"]
    for name, value in fit.values.items():
        error = (
            "unidentifiable" if name in fit.unidentifiable else f"{fit.standard_errors[name]:.4g}"
        )
        lines.append(f"{name:{width}}  {value:12.6g}  {error:>14}")
    if scaled := scaled_names(fit._problem.free):
        lines.append(describe_scaled(scaled))
    starts = fit.starts
    reached = int((starts["objective"] < starts["objective"].min() + 0.01).sum())
    lines += [
        "",
        f"chi-square {fit.chi_square:.6g} over {len(fit.residuals)} rows; "
        f"AIC {fit.aic:.6g}; BIC {fit.bic:.6g}",
        f"{reached} of {len(starts)} starts reached this optimum; "
        f"{int(starts['failed'].sum())} failed",
        *(f"estimated sigma of {name}: {sigma:.4g}" for name, sigma in fit.noise.items()),
    ]
    return "\n".join([*lines, *concerns(fit)])


def concerns(fit: "Fit") -> list[str]:
    """What the user must know before using the values."""
    found = []
    if fit.interrupted:
        found.append("The fit was interrupted. These are the best values so far.")
    if not fit.converged:
        found.append(
            "The fit did not converge. Raise polish, use more starts, or narrow the bounds."
        )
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
    return found
