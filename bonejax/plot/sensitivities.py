"""Plots of what `elasticities`, `sobol`, `morris` and `dgsm` return."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError, require_int
from bonejax.plot import doses, layout, style
from bonejax.plot.selection import choose_outputs
from bonejax.sensitivity.results import MEASURES, importance

# How many parameters are drawn by default: as many bars as can be labelled legibly, or as many
# lines as there are colours.
_DEFAULT_BARS = 15
_DEFAULT_LINES = len(style.COLOURS)
# The share of a parameter's row that its bars fill together.
_ROW_HEIGHT = 0.8
# In inches, for one of several panels: the height that a parameter's name needs, and the least.
_HEIGHT_PER_NAME = 0.22
_LEAST_HEIGHT = 2.0


def sensitivity(
    result: xr.Dataset,
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    top: int | None = None,
) -> Axes:
    """Draw the `top` parameters that matter most: by default 15 as bars, or 7 as lines.

    Elasticities give a tornado chart, and indices give bars with their intervals. For a time
    course, either is drawn over time. Each output has a panel, or each that `observe` names, and
    the first panel is returned. An `ax` takes one output.
    """
    if not isinstance(result, xr.Dataset) or not any(name in result for name in MEASURES):
        raise InputError(f"This plot takes the result of a sensitivity verb, not {result!r:.60}.")
    measures = [name for name in MEASURES if name in result]
    outputs = _by_output(result, observe, has_one_panel=ax is not None)
    first = next(iter(outputs.values()))
    other_dims = [str(dim) for dim in first[measures[0]].dims if dim != "parameter"]
    if len(other_dims) > 1:
        raise InputError(
            f"Choose one value of {other_dims[0]!r} first, with result.sel({other_dims[0]}=...)."
        )
    if top is None:
        top = _DEFAULT_LINES if other_dims else _DEFAULT_BARS
    top = require_int("top", top, 1)
    ranked = {name: _most_important(each, top) for name, each in outputs.items()}
    # A parameter's place here gives it the same colour in every panel.
    shown = list(dict.fromkeys(x for each in ranked.values() for x in each["parameter"].values))
    if not shown:
        raise InputError(
            "There is nothing to draw: the output is zero or constant. See its derivative."
        )

    row_height = max(_HEIGHT_PER_NAME * min(top, len(shown)), _LEAST_HEIGHT)
    panels = layout.panels_for_outputs(list(ranked), ax, row_height)
    for panel, (name, each) in zip(panels, ranked.items(), strict=True):
        if not each.sizes["parameter"]:
            panel.text(0.5, 0.5, "zero or constant", ha="center", transform=panel.transAxes)
            panel.set_yticks([])
        elif other_dims:
            _draw_lines(panel, each, measures[0], other_dims[0], shown)
        else:
            _draw_bars(panel, each, measures)
        panel.set_title(name, **style.PLAIN)
    if other_dims:
        x = first[other_dims[0]]
        layout.share_time(panels, x)
        if layout.is_in_days(x):
            doses.draw_marks(panels, doses.within(doses.stored_marks(result, style.GREY), x))
        if ax is None:
            layout.legends_beside(panels)
        else:
            style.legend(ax, **layout.BESIDE)
    return panels[0]


def _by_output(
    result: xr.Dataset, observe: str | Sequence[str] | None, has_one_panel: bool
) -> dict[str, xr.Dataset]:
    """Each chosen output's result, without any dimension of length one but the parameters'."""
    single = [dim for dim, size in result.sizes.items() if size == 1 and dim != "parameter"]
    result = result.squeeze(single)
    if "output" not in result.coords:
        return {"": result}
    names = choose_outputs(observe, np.ravel(result["output"]).tolist(), has_one_panel)
    return {name: result.sel(output=name) if "output" in result.dims else result for name in names}


def _most_important(result: xr.Dataset, count: int) -> xr.Dataset:
    """The parameters that matter most, in order, without those whose measure is undefined."""
    importances = importance(result).values
    order = np.argsort(-importances, kind="stable")[:count]
    return result.isel(parameter=order[importances[order] >= 0])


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


def _draw_lines(ax: Axes, result: xr.Dataset, measure: str, along: str, shown: list[str]) -> None:
    """A line for each parameter along one dimension, in a band for any confidence interval."""
    result = result.sortby(result[along])
    x = result[along]
    for index, parameter in enumerate(result["parameter"].values):
        own = result.isel(parameter=index)
        values = own[measure]
        line = style.line_style(shown.index(parameter))
        ax.plot(x, values, label=str(parameter), **line)
        half_width = own.get(f"{measure}_conf")
        if half_width is not None:
            style.draw_band(ax, x, values - half_width, values + half_width, line["color"])
    style.label_axes(ax, y=MEASURES[measure])
