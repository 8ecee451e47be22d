"""Plots of a solve's observables: a run's against time, and a steady state's as bars."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import (
    Group,
    choose_observables,
    group_by_unit,
    group_label,
    needs_log,
    peak,
)
from bonejax.solve.results import Run, SteadyState

# What is drawn of a run that has too many observables to draw them all.
_USUAL_OF_RUN = ("OBp", "OBa", "OCa", "BV_change")


def trajectory(
    run: Run | xr.Dataset, /, ax: Axes | None = None, *, observe: str | Sequence[str] | None = None
) -> Axes:
    """Plot observables against time. A batch of runs gets a line for each.

    Args:
        run: What `simulate` returned, or its dataset.
        ax: Where to draw. If the units differ, each observable is divided by its peak, which the
            legend gives. By default, a new figure with a panel for each unit.
        observe: What to draw. By default, all of up to six observables; of more, the cell
            densities and bone volume.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    data, time = _dataset_and_days(run)
    variables = choose_observables(data, observe, _USUAL_OF_RUN)
    groups = group_by_unit(variables)
    if ax is None:
        panels = style.panels(len(groups), sharex=True)
        for panel, group in zip(panels, groups, strict=True):
            _draw_lines_of_group(panel, time, group)
            style.legend_beside(panel)  # a figure of our own has room for that
        ax = panels[-1]
    else:
        ax = style.axes(ax)
        if len(groups) == 1:
            _draw_lines_of_group(ax, time, groups[0])
        else:
            _draw_relative_to_peaks(ax, time, variables)
        style.legend(ax)
    style.label_axes(ax, x=style.label(time))
    return ax


def _dataset_and_days(run: Run | xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """A dataset with a time dimension, and its days."""
    data = run.to_xarray() if isinstance(run, Run) else run
    if not isinstance(data, xr.Dataset) or not ("day" in data.coords or "time" in data.coords):
        raise InputError(
            f"trajectory takes a run, or a dataset with times, and this {type(run).__name__} has "
            "none. Use simulate, or plot.steady_state for a steady state."
        )
    # Runs in a batch that do not share their times keep them under "day".
    name = "day" if "day" in data.coords else "time"
    if "time" not in data.dims:  # a run of one day
        data = data.expand_dims("time")
    return data, data[name]


def _draw_lines_of_group(ax: Axes, time: xr.DataArray, group: Group) -> None:
    """Observables of one unit, on one scale."""
    for variable in group:
        _draw_observable(ax, time, variable, str(variable.name))
    if needs_log(group):
        ax.set_yscale("log", nonpositive="mask")
    style.label_axes(ax, y=group_label(group))


def _draw_relative_to_peaks(ax: Axes, time: xr.DataArray, variables: list[xr.DataArray]) -> None:
    """Observables of several units on one axis, each divided by its peak."""
    for variable in variables:
        divisor = peak(variable) or 1.0
        scale = f"1 = {divisor:.3g} {style.unit_of(variable)}".strip()
        _draw_observable(ax, time, variable / divisor, f"{variable.name} ({scale})")
    style.label_axes(ax, y="relative to peak")


def _draw_observable(ax: Axes, time: xr.DataArray, variable: xr.DataArray, label: str) -> None:
    """One observable, in one colour and under one legend entry however many runs there are."""
    days, values = map(_column_per_run, xr.broadcast(time, variable))
    order = np.argsort(days, axis=0, kind="stable")  # a run keeps its days in the order asked for
    # The count goes on from what the axes already show, so that a second call takes new colours.
    series_index = len(style.labelled(ax))
    lines = ax.plot(
        np.take_along_axis(days, order, axis=0),
        np.take_along_axis(values, order, axis=0),
        marker="o" if (days == days[0]).all() else "",  # a line through one day has no length
        **style.line_style(series_index),
    )
    lines[0].set_label(label)


def _column_per_run(array: xr.DataArray) -> np.ndarray:
    return array.transpose("time", ...).values.reshape(array.sizes["time"], -1)


# What is drawn of a state that has too many observables to draw them all.
_USUAL_OF_STEADY_STATE = ("OBp", "OBa", "OCa", "resorption", "formation")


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
            By default, a new figure with a panel for each unit.
        observe: What to draw. By default, all of up to six observables; of more, the cell
            densities, resorption and formation.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    data = state.to_xarray() if isinstance(state, SteadyState) else state
    if not isinstance(data, xr.Dataset) or "time" in data.coords:
        raise InputError(
            f"plot.steady_state takes a steady state, and this {type(state).__name__} is not one. "
            "Use bonejax.steady_state, or plot.trajectory for a run."
        )
    variables = choose_observables(data, observe, _USUAL_OF_STEADY_STATE)
    for variable in variables:
        if variable.dims:
            dim = variable.dims[0]
            raise InputError(
                f"plot.steady_state takes one steady state, and this has several along {dim!r}. "
                f"Choose one from its dataset, with isel({dim}=0)."
            )

    groups = group_by_unit(variables)
    if ax is not None and len(groups) > 1:
        ax = style.axes(ax)
        _draw_bars(ax, groups, divisors=[max(map(peak, group)) or 1.0 for group in groups])
        style.label_axes(ax, x="relative to the largest of the same unit")
        return ax
    panels = style.panels(len(groups)) if ax is None else [style.axes(ax)]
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
