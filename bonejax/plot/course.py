"""A run's observables against time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import by_unit, choose, group_label, needs_log, peak
from bonejax.solve.results import Run

_USUAL = ("OBp", "OBa", "OCa", "BV_change")
# A figure of our own has room for a legend that hides no line.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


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
    data, time = _timed(run)
    variables = choose(data, observe, _USUAL)
    groups = by_unit(variables)
    if ax is not None and len(groups) > 1:
        ax = style.axes(ax)
        for variable in variables:
            size = peak(variable) or 1.0
            note = f"1 = {size:.3g} {style.unit_of(variable)}".strip()
            _lines(ax, time, variable / size, f"{variable.name} ({note})")
        style.label_axes(ax, style.label(time), "relative to peak")
        style.legend(ax)
        return ax
    column = style.panels(len(groups), sharex=True) if ax is None else [style.axes(ax)]
    for panel, group in zip(column, groups, strict=True):
        for variable in group:
            _lines(panel, time, variable, str(variable.name))
        if needs_log(group):
            panel.set_yscale("log", nonpositive="mask")
        style.label_axes(panel, y=group_label(group))
        style.legend(panel, **(_BESIDE if ax is None else {}))
    style.label_axes(column[-1], x=style.label(time))
    return column[-1]


def _timed(run: Run | xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """A dataset with a time dimension, and its days."""
    data = run.to_xarray() if isinstance(run, Run) else run
    # Runs in a batch that do not share their times keep them under "day".
    names = [n for n in ("day", "time") if isinstance(data, xr.Dataset) and n in data.coords]
    if not names:
        raise InputError(
            f"trajectory takes a run, or a dataset with times, and this {type(run).__name__} has "
            "none. Use simulate, or plot.steady_state for a steady state."
        )
    if "time" not in data.dims:
        data = data.expand_dims("time")
    return data, data[names[0]]


def _lines(ax: Axes, time: xr.DataArray, variable: xr.DataArray, name: str) -> None:
    """One observable, in one colour and under one legend entry however many runs there are."""
    days, values = (
        each.transpose("time", ...).values.reshape(each.sizes["time"], -1)
        for each in xr.broadcast(time, variable)
    )
    order = np.argsort(days, axis=0, kind="stable")
    lines = ax.plot(
        np.take_along_axis(days, order, 0),
        np.take_along_axis(values, order, 0),
        marker="o" if (days == days[0]).all() else "",  # a line through one day has no length
        **style.line_style(len(style.labelled(ax))),
    )
    lines[0].set_label(name)
