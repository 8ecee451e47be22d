"""A steady state's observables as bars."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import Group, by_unit, choose, group_label, needs_log, peak
from bonejax.solve.results import SteadyState

_USUAL = ("OBp", "OBa", "OCa", "resorption", "formation")


def steady_state(
    rest: SteadyState | xr.Dataset,
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
) -> Axes:
    """Plot a bar for each observable, labelled with its value.

    Args:
        rest: What `steady_state` returned, or its dataset.
        ax: Where to draw. If the units differ, each bar is relative to the largest of its unit.
            By default, a new figure with a panel for each unit.
        observe: What to draw. By default, all of up to six observables; of more, the cell
            densities, resorption and formation.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    data = rest.to_xarray() if isinstance(rest, SteadyState) else rest
    if not isinstance(data, xr.Dataset) or "time" in data.coords:
        raise InputError(
            f"plot.steady_state takes a steady state, and this {type(rest).__name__} is not one. "
            "Use bonejax.steady_state, or plot.trajectory for a run."
        )
    variables = choose(data, observe, _USUAL)
    if dims := [dim for variable in variables for dim in variable.dims]:
        raise InputError(
            f"plot.steady_state takes one steady state, and this has several along {dims[0]!r}. "
            f"Choose one from its dataset, with isel({dims[0]}=0)."
        )
    groups = by_unit(variables)
    if ax is not None and len(groups) > 1:
        ax = style.axes(ax)
        _bars(ax, groups, [max(map(peak, group)) or 1.0 for group in groups])
        style.label_axes(ax, x="relative to the largest of the same unit")
        return ax
    column = style.panels(len(groups)) if ax is None else [style.axes(ax)]
    for panel, group in zip(column, groups, strict=True):
        _bars(panel, [group], [1.0])
        if needs_log(group):
            panel.set_xscale("log")
        else:
            panel.locator_params("x", nbins=5)  # small values make long tick labels
        style.label_axes(panel, x=group_label(group))
    return column[-1]


def _bars(ax: Axes, groups: list[Group], sizes: list[float]) -> None:
    """Bars from the top down, with a colour and a divisor for each group."""
    rows = [(index, variable) for index, group in enumerate(groups) for variable in group]
    heights = -np.arange(len(rows))
    lengths = [float(variable) / sizes[index] for index, variable in rows]
    ax.barh(heights, lengths, 0.6, color=[style.colour(index) for index, _ in rows])
    names = [f"{v.name} = {float(v):.4g} {style.unit_of(v)}".strip() for _, v in rows]
    ax.set_yticks(heights, names, **style.PLAIN)
