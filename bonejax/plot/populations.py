"""The visual predictive check: simulated percentiles, with their bands, over the measured ones."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import doses, layout, style
from bonejax.plot.selection import choose_rows

if TYPE_CHECKING:
    from bonejax.fitting.data import Measurements
    from bonejax.fitting.result import Fit
    from bonejax.populations.predictive_check import PredictiveCheck, Scenarios

_POINT_OPACITY = 0.45
_MOST_COLUMNS = 4
_ROW_HEIGHT = 2.2  # inches
# A lone bin's band has no neighbour to reach to, so it is this share of its day wide on each side.
_LONE_BIN_REACH = 0.05
# By a row's `censored`.
_POINT_LABELS = {0: "measurement", 1: "below the limit", -1: "above the limit"}


def vpc(
    scenario: "Scenarios | Fit | PredictiveCheck",
    /,
    data: "Measurements | Mapping[str, float] | None" = None,
    population: Mapping[str, float] | pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
    observe: str | Sequence[str] | None = None,
    group: str | None = None,
    **options: Any,
) -> Axes:
    """Plot a visual predictive check, with a panel for each observable and group of conditions.

    Black lines are the measured percentiles. Each should lie in its band, which holds that
    percentile in 95 % of simulated replicates of the study. A ring marks one that does not.

    Args:
        scenario: What `bonejax.vpc` returned, or else its first argument.
        data: As for `bonejax.vpc`, like `population` and any further `options`.
        ax: Where to draw, if there is one panel.
        observe: The observables to draw. By default, all that were measured.
        group: The only arm, or group of conditions, to draw.

    Returns:
        The axes. Of several panels it is the last, and `ax.figure.axes` lists them all.
    """
    from bonejax.populations import predictive_check  # noqa: PLC0415 - slow to import

    if ax is not None:
        ax = style.axes(ax)  # a wrong one is refused before the slow solves
    if not isinstance(scenario, predictive_check.PredictiveCheck):
        check = predictive_check.vpc(scenario, data, population, **options)
    elif data is None and population is None and not options:
        check = scenario
    else:
        raise InputError("This check is computed already. Give only ax, observe or group, by name.")

    rows = choose_rows(check.measurements, observe, "group", group, "measured observable")
    observables = list(rows["observable"].unique())
    cells = _cells(observables, list(rows["group"].unique()), ax)
    by_panel = dict(list(rows.groupby(["observable", "group"])))
    panels = []
    first_of_observable: dict[str, Axes] = {}
    for (observable, its_group), panel in cells.items():
        if (observable, its_group) not in by_panel:
            panel.remove()
            continue
        first = first_of_observable.setdefault(observable, panel)
        if panel is not first:  # arms are compared on one scale
            panel.sharey(first)
        _draw_panel(panel, check, by_panel[observable, its_group])
        panels.append(panel)

    layout.wrap_labels(panels)
    if ax is None:
        _add_figure_legend(panels)
    else:
        style.legend(ax, fontsize="small")
    return panels[-1]


def _cells(
    observables: list[str], groups: list[str], ax: Axes | None
) -> dict[tuple[str, str], Axes]:
    """The axes of each observable and group. Where they fit, the groups are the columns."""
    keys = [(observable, group) for observable in observables for group in groups]
    most = layout.MOST_PANELS if ax is None else 1
    if len(keys) > most:
        raise InputError(
            f"This check has {len(keys):,} panels, and there is room for {most}. Choose with "
            "observe and group, or check the conditions together with pool=True."
        )
    if ax is not None:
        return {keys[0]: ax}
    if len(groups) == 1:
        return dict(zip(keys, layout.grid(len(keys), _ROW_HEIGHT), strict=True))
    rows_per_observable = math.ceil(len(groups) / _MOST_COLUMNS)
    columns = math.ceil(len(groups) / rows_per_observable)
    return dict(zip(keys, style.panels(len(keys), columns, _ROW_HEIGHT), strict=True))


def _draw_panel(ax: Axes, check: "PredictiveCheck", rows: pd.DataFrame) -> None:
    """One observable in one group: its rows, its percentiles and its doses."""
    first = rows.iloc[0]
    for censored, points in rows.groupby("censored"):
        ax.plot(
            points["time"],
            points["value"],
            style.CENSORED_MARKERS.get(censored, "o"),
            color=style.GREY,
            alpha=_POINT_OPACITY,
            markersize=3.5,
            fillstyle="none" if censored else "full",
            label=_POINT_LABELS[censored],
        )
    table = check.percentiles
    is_own = (table["observable"] == first["observable"]) & (table["group"] == first["group"])
    _draw_percentiles(ax, table[is_own], check.level)

    style.label_axes(ax, y=style.with_unit(first["observable"], check.units[first["observable"]]))
    style.time_axis(ax, check.measurements["time"].max())
    ax.set_title(first["group"], fontsize="medium", **style.PLAIN)
    doses.draw_marks([ax], _shared_marks(check, rows))


def _draw_percentiles(ax: Axes, table: pd.DataFrame, level: float) -> None:
    for percentile, bins in table.groupby("percentile"):
        is_median = percentile == 50
        colour = style.RED if is_median else style.BLUE
        others = ", ".join(f"{each:g}" for each in table["percentile"].unique() if each != 50)
        name = "median" if is_median else f"percentiles {others}"
        dashes = "-" if is_median else "--"

        days = bins["time"].to_numpy()
        if len(days) == 1:
            days = days + _LONE_BIN_REACH * max(days[0], 1) * np.array([-1, 1])
        low, simulated, high = (np.resize(bins[x], len(days)) for x in ("low", "simulated", "high"))
        label = f"{100 * level:g} % band of simulated {name}"
        style.draw_band(ax, days, low, high, colour).set_label(_once(ax, label))
        ax.plot(days, simulated, dashes, color=colour, lw=0.8)
        label = _once(ax, f"measured {name}")
        ax.plot(bins["time"], bins["measured"], f".{dashes}", color="black", lw=1.2, label=label)

    outside = table[table["outside"]]
    if len(outside):
        label = "outside its band"
        ax.plot(
            outside["time"],
            outside["measured"],
            "o",
            color=style.RED,
            fillstyle="none",
            ms=8,
            label=label,
        )


def _once(ax: Axes, label: str) -> str:
    """A label, or none if the axes have it already."""
    return "" if any(each.get_label() == label for each in style.labelled(ax)) else label


def _shared_marks(check: "PredictiveCheck", rows: pd.DataFrame) -> list[doses.Marks]:
    """The doses of a panel's conditions, or none unless all have them on the same days."""
    span = [0, rows["time"].max()]
    first, *others = (
        doses.within(doses.marks_of(check.scenarios[condition], style.GREY), span)
        for condition in rows["condition"].unique()
    )
    schedule = [each.days.tolist() for each in first]
    is_shared = all([each.days.tolist() for each in marks] == schedule for marks in others)
    return first if is_shared else []


def _add_figure_legend(panels: list[Axes]) -> None:
    """One legend above all the panels. Its labels are our own, and need no escaping."""
    entries = {each.get_label(): each for panel in panels for each in style.labelled(panel)}
    panels[0].figure.legend(
        handles=list(entries.values()),
        loc="outside upper center",
        ncols=2,
        frameon=False,
        fontsize="small",
    )
