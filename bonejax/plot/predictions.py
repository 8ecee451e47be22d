"""The plot of what `Fit.predict` returns: curves with their bands."""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import arms, doses, layout, style
from bonejax.plot.fit_rows import place_rows
from bonejax.plot.selection import named, split_conditions

_ENDS = ("", "_low", "_high")


class _Series(NamedTuple):
    """The prediction for one arm.

    Attributes:
        data: Its variables, over times that are in order.
        position: Its place among the conditions of its fit, or else one that is not in use.
    """

    data: xr.Dataset
    dose_days: np.ndarray
    position: int

    def has(self, observable: str) -> bool:
        return observable in self.data and bool(self.data[observable].notnull().any())


def prediction(
    result: xr.Dataset | Mapping[str, xr.Dataset],
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
) -> Axes:
    """Plot what `Fit.predict` returned, with its bands. A fitted arm keeps its colour.

    Args:
        result: A prediction, or a dict of them by their labels.
        ax: Where to draw one observable. By default, a new figure with a panel for each.
        observe: The observables to draw. By default, all of them.

    Returns:
        The axes. Of several panels it is the last, and `ax.figure.axes` lists them all.
    """
    series = _split_into_series(result)
    known = list(dict.fromkeys(name for each in series.values() for name in _names(each.data)))
    observables = known if observe is None else named(observe, known)
    pairs = [
        (label, name) for name in observables for label, each in series.items() if each.has(name)
    ]
    if not pairs:
        raise InputError(f"There is nothing to plot: this prediction has no {observables[0]}.")

    def draw(panel: Axes, observable: str, labels: Sequence[str]) -> list[doses.Marks]:
        return _draw_panel(panel, observable, {label: series[label] for label in labels})

    if ax is None:
        return arms.draw_panels(series, pairs, draw)
    ax = style.axes(ax)
    if len(observables) > 1:
        raise InputError(
            f"One set of axes takes one observable, and there are {len(observables)}. Choose one, "
            f"as observe={observables[0]!r}, or leave out ax."
        )
    doses.draw_marks([ax], draw(ax, observables[0], [label for label, _ in pairs]))
    layout.legend_over_data(ax)
    return ax


def _names(data: xr.Dataset) -> list[str]:
    """The observables that have an interval."""
    return [str(name) for name in data if all(f"{name}{end}" in data for end in _ENDS)]


def _split_into_series(result: object) -> dict[str, _Series]:
    """Each arm of each prediction, by its label."""
    is_dict = isinstance(result, Mapping) and not isinstance(result, xr.Dataset) and len(result) > 0
    results: Mapping[object, object] = result if is_dict else {"": result}  # type: ignore[assignment]
    found = {}
    fitted_count = 0
    positions: dict[str, int] = {}
    for key, data in results.items():
        if not (isinstance(data, xr.Dataset) and "time" in data.coords and _names(data)):
            raise InputError(
                "This plot takes what a fit's predict returns, or a dict of those, not this "
                f"{type(data).__name__}."
            )
        dose_days = json.loads(data.attrs.get("doses", "{}"))
        fitted = arms.positions(filter(None, json.loads(data.attrs.get("fitted_conditions", "[]"))))
        fitted_count = max(fitted_count, len(fitted))
        for condition, label, own in split_conditions(_in_order_of_time(data), str(key)):
            found[label] = (own, np.array(dose_days.get(condition, []), float))
            if condition in fitted and fitted[condition] not in positions.values():
                positions[label] = fitted[condition]

    # A new scenario comes after the fitted arms, in a colour that is not in the figure if it can.
    for label in found:
        if label not in positions:
            positions[label] = _unused_position(list(positions.values()), fitted_count)
    return {label: _Series(*found[label], positions[label]) for label in found}


def _in_order_of_time(data: xr.Dataset) -> xr.Dataset:
    if "time" not in data.dims:
        data = data.expand_dims("time")
    return data.isel(time=np.argsort(data["time"].values, kind="stable"))


def _unused_position(taken: Sequence[int], first: int) -> int:
    colours = {style.colour(position) for position in taken}
    has_spare_colour = len(colours) < len(style.COLOURS)
    return next(
        position
        for position in itertools.count(first)
        if position not in taken and not (has_spare_colour and style.colour(position) in colours)
    )


def _draw_panel(ax: Axes, observable: str, series: Mapping[str, _Series]) -> list[doses.Marks]:
    """One observable of some series. Returns their doses."""
    tables = [
        pd.DataFrame({"condition": label, "time": each.data["time"].values})
        for label, each in series.items()
    ]
    rows = pd.concat(tables, ignore_index=True)
    rows = place_rows(ax, rows.assign(observable=observable, is_target=False, target=0))
    places = dict(list(rows.groupby("condition")["x"]))

    colours: list[str] = []
    for label, each in series.items():
        # A line is dashed only if its colour is on the panel already.
        look = arms.look(each.position, variant=colours.count(style.colour(each.position)))
        look["marker"] = ""
        colours.append(look["color"])
        x = places[label].to_numpy()
        value, low, high = (each.data[observable + end].values for end in _ENDS)
        is_timed = np.isfinite(each.data["time"].values)
        is_on_curve = is_timed & (len(np.unique(x[is_timed])) > 1)  # one day makes no line
        ax.plot(x[is_on_curve], value[is_on_curve], label=label, **look)
        if is_on_curve.any() and len(series) <= style.MOST_NAMED:
            style.draw_band(ax, x[is_on_curve], low[is_on_curve], high[is_on_curve], look["color"])
        for alone in np.flatnonzero(~is_on_curve):
            arms.draw_dashes(ax, x[[alone]], value[[alone]], look["color"])
            arms.draw_interval(ax, x[alone], low[alone], high[alone], look["color"])

    variable = next(iter(series.values())).data[observable]
    style.label_axes(ax, y=style.with_unit(observable, style.unit_of(variable)))
    marks = [
        doses.Marks("", each.dose_days, style.colour(each.position)) for each in series.values()
    ]
    return doses.within(marks, rows["time"])
