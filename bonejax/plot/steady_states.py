"""The plot of a steady state, as bars."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import layout, style
from bonejax.plot.selection import (
    Group,
    choose_names,
    group_alike,
    group_by_unit,
    group_label,
    needs_log,
    peak,
    variable_names,
)
from bonejax.solve.results import SteadyState


def steady_state(
    state: SteadyState | xr.Dataset,
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
) -> Axes:
    """Plot a bar for each observable, labelled with its value.

    Args:
        state: What `steady_state` returned, or its dataset.
        ax: Where to draw. If the units differ, each bar is relative to the largest of its unit.
            By default, a new figure in which only observables of like unit and size share a panel.
        observe: What to draw. By default, all that the solve was asked to keep. Of one that kept
            everything, resorption and formation, with the markers if it has them or else the cells.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    data = state.to_xarray() if isinstance(state, SteadyState) else state
    if not isinstance(data, xr.Dataset) or "time" in data.coords:
        raise InputError(
            f"plot.steady_state takes a steady state, and this {type(state).__name__} is not one. "
            "Use bonejax.steady_state, or plot.trajectory for a run."
        )
    variables = [data[name] for name in choose_names(observe, variable_names(data))]
    for variable in variables:
        if variable.dims:
            dim = variable.dims[0]
            raise InputError(
                f"plot.steady_state takes one steady state, and this has several along {dim!r}. "
                f"Choose one from its dataset, with isel({dim}=0)."
            )

    groups = group_alike(variables) if ax is None else group_by_unit(variables)
    if ax is not None and len(groups) > 1:
        ax = style.axes(ax)
        _draw_bars(ax, groups, divisors=[max(map(peak, group)) or 1.0 for group in groups])
        style.label_axes(ax, x="relative to the largest of the same unit")
        return ax
    panels = layout.grid(len(groups)) if ax is None else [style.axes(ax)]
    for panel, group in zip(panels, groups, strict=True):
        _draw_bars_of_group(panel, group)
    return panels[-1]


def _draw_bars_of_group(ax: Axes, group: Group) -> None:
    """Observables of one unit, on one scale."""
    _draw_bars(ax, [group], divisors=[1.0])
    if needs_log(group):
        ax.set_xscale("log")
    else:
        ax.locator_params("x", nbins=5)  # small values make long tick labels
    style.label_axes(ax, x=group_label(group))


def _draw_bars(ax: Axes, groups: list[Group], divisors: list[float]) -> None:
    """Bars from the top down, with a colour and a divisor for each group."""
    lengths = []
    colours = []
    labels = []
    for index, (group, divisor) in enumerate(zip(groups, divisors, strict=True)):
        for variable in group:
            value = float(variable)
            lengths.append(value / divisor)
            colours.append(style.colour(index))
            labels.append(f"{variable.name} = {value:.4g} {style.unit_of(variable)}".strip())
    positions = -np.arange(len(lengths))
    ax.barh(positions, lengths, height=0.6, color=colours)
    ax.set_yticks(positions, labels, **style.PLAIN)
