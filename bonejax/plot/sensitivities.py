"""Plots of what `elasticities`, `sobol`, `morris` and `dgsm` return."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError, require_int
from bonejax.plot import style
from bonejax.plot.selection import choose_output
from bonejax.sensitivity.results import MEASURES, importance

# How many parameters are drawn by default: as many bars as can be labelled legibly, or as many
# lines as there are colours.
_DEFAULT_BARS = 15
_DEFAULT_LINES = len(style.COLOURS)
# The share of a parameter's row that its bars fill together.
_ROW_HEIGHT = 0.8


def sensitivity(
    result: xr.Dataset,
    /,
    ax: Axes | None = None,
    *,
    observe: str | None = None,
    top: int | None = None,
) -> Axes:
    """Draw the `top` parameters that matter most: by default 15 as bars, or 7 as lines.

    Elasticities give a tornado chart, and indices give bars with their intervals. For a time
    course, either is drawn over time. Of several outputs, it draws `observe`, or else the first.
    """
    if not isinstance(result, xr.Dataset) or not any(name in result for name in MEASURES):
        raise InputError(f"This plot takes the result of a sensitivity verb, not {result!r:.60}.")
    measures = [name for name in MEASURES if name in result]
    result = _one_output(result, observe)
    other_dims = [str(dim) for dim in result[measures[0]].dims if dim != "parameter"]
    if len(other_dims) > 1:
        raise InputError(
            f"Choose one value of {other_dims[0]!r} first, with result.sel({other_dims[0]}=...)."
        )
    if top is None:
        top = _DEFAULT_LINES if other_dims else _DEFAULT_BARS
    ranked = _most_important(result, require_int("top", top, 1))

    ax = style.axes(ax)
    if other_dims:
        _draw_lines(ax, ranked, measures[0], along=other_dims[0])
    else:
        _draw_bars(ax, ranked, measures)
    title = str(result["output"].item()) if "output" in result.coords else ""
    ax.set_title(title, **style.PLAIN)
    return ax


def _one_output(result: xr.Dataset, observe: str | None) -> xr.Dataset:
    """The result for one output, without any dimension of length one but the parameters'."""
    if "output" in result.coords:
        name = choose_output(observe, np.ravel(result["output"]).tolist())
        if "output" in result.dims:
            result = result.sel(output=name)
    single = [dim for dim, size in result.sizes.items() if size == 1 and dim != "parameter"]
    return result.squeeze(single)


def _most_important(result: xr.Dataset, count: int) -> xr.Dataset:
    """The parameters that matter most, in order, without those whose measure is undefined."""
    importances = importance(result).values
    is_defined = importances >= 0
    if not is_defined.any():
        raise InputError(
            "There is nothing to draw: the output is zero or constant. See its derivative."
        )
    order = np.argsort(-importances, kind="stable")[:count]
    return result.isel(parameter=order[is_defined[order]])


def _draw_bars(ax: Axes, result: xr.Dataset, measures: list[str]) -> None:
    """A row for each parameter, with a bar for each measure and any confidence interval."""
    rows = np.arange(result.sizes["parameter"])
    bar_height = _ROW_HEIGHT / len(measures)
    for index, measure in enumerate(measures):
        values = result[measure].values
        offset = (index + 0.5) * bar_height - _ROW_HEIGHT / 2
        # Only an elasticity has a sign.
        by_sign = np.where(values < 0, style.RED, style.BLUE)
        colour = by_sign if measure == "elasticity" else style.colour(index)
        bars = ax.barh(rows + offset, values, bar_height, color=colour)
        bars.set_label(MEASURES[measure])
        half_width = result.get(f"{measure}_conf")
        if half_width is not None:
            ax.errorbar(
                values, rows + offset, xerr=half_width.values, fmt="none", color="black", lw=0.8
            )
    ax.set_yticks(rows, result["parameter"].values, **style.PLAIN)
    ax.set_ylim(len(rows) - 0.4, -0.6)  # downwards, so that the first row is at the top
    ax.axvline(0, color="black", lw=0.6)
    if len(measures) == 1:
        style.label_axes(ax, x=MEASURES[measures[0]])
    else:  # Sobol's first-order and total indices
        style.label_axes(ax, x="share of the variance")
        ax.legend(frameon=False, loc="lower right")


def _draw_lines(ax: Axes, result: xr.Dataset, measure: str, along: str) -> None:
    """A line for each parameter along one dimension, in a band for any confidence interval."""
    result = result.sortby(result[along])
    x = result[along]
    for index, parameter in enumerate(result["parameter"].values):
        own = result.isel(parameter=index)
        values = own[measure]
        ax.plot(x, values, label=str(parameter), **style.line_style(index))
        half_width = own.get(f"{measure}_conf")
        if half_width is not None:
            low = values - half_width
            high = values + half_width
            ax.fill_between(x, low, high, color=style.colour(index), alpha=0.2, lw=0)
    style.label_axes(ax, style.label(x), MEASURES[measure])
    style.legend_beside(ax)
