"""Which of a fit's rows to draw, and where along the horizontal axis.

`bonejax.fitting` is slow to import and other plots do not need it, so it is imported late here.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import choose_rows

if TYPE_CHECKING:
    from bonejax.fitting.estimate import Estimate

# Rows with no day go to the right of the others. These places are multiples of the last day.
_DIVIDER_PLACE = 1.05
_UNTIMED_PLACE = 1.14
_RIGHT_EDGE_PLACE = 1.18

# More names than this on an axis cannot be read.
_MOST_NAMES = 12
# More than these need slanting.
_MOST_LEVEL_NAMES = 5


def require_fit(best: object) -> "Estimate":
    """The record behind a fit. Anything but a fit is refused."""
    from bonejax.fitting.result import Fit, estimate_of  # noqa: PLC0415 - slow to import

    if not isinstance(best, Fit):
        raise InputError(f"This plot takes what fit returns, not a {type(best).__name__}.")
    return estimate_of(best)


def select_rows(
    estimate: "Estimate", observe: str | Sequence[str] | None = None, condition: str | None = None
) -> pd.DataFrame:
    """A fit's residuals and limits, for some observables or one condition if they are named."""
    from bonejax.fitting.data import censoring, is_measurement  # noqa: PLC0415 - slow to import

    table = estimate.problem.table
    rows = estimate.residuals.join(table[["low", "high", "log", "target"]])
    rows = rows.assign(is_target=~is_measurement(table), censored=censoring(rows))
    return choose_rows(rows, observe, "condition", condition, "fitted observable")


def place_rows(ax: Axes, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with their place `x` on the horizontal axis, which is labelled to match."""
    if np.isfinite(rows["time"]).any():
        return rows.assign(x=_place_by_day(ax, rows))
    return rows.assign(x=_place_by_name(ax, rows))


def _place_by_day(ax: Axes, rows: pd.DataFrame) -> pd.Series:
    """Each row at its day. Steady states and targets, which have none, go beyond the last."""
    is_timed = np.isfinite(rows["time"])
    last_day = rows["time"][is_timed].max() or 1.0
    untimed_x = _UNTIMED_PLACE * last_day
    style.time_axis(ax, last_day)
    if not is_timed.all():
        ax.axvline(_DIVIDER_PLACE * last_day, color=style.GREY, linestyle=":", linewidth=1)
        # The usual ticks would run on past the divider, as if those rows had days.
        round_days = ax.xaxis.get_major_locator().tick_values(0, last_day)
        ax.set_xticks([day for day in round_days if 0 <= day <= last_day])
        kinds = np.unique(np.where(rows["is_target"][~is_timed], "targets", "at rest"))
        ax.set_xticks([untimed_x], [",\n".join(kinds)], minor=True)
        ax.update_datalim([(_RIGHT_EDGE_PLACE * last_day, 0)], updatey=False)
    return rows["time"].where(is_timed, untimed_x)


def _place_by_name(ax: Axes, rows: pd.DataFrame) -> pd.Series:
    """Places 0, 1, 2, ... for rows of which none has a day, each named if there is room."""
    # Each number of a target has its own place, but replicates of a steady state share one.
    rows = rows.assign(entry=rows.groupby("target").cumcount().where(rows["is_target"], 0))
    x = rows.groupby(["observable", "target", "condition", "entry"], sort=False).ngroup()
    places = rows[~x.duplicated()]
    if len(places) > _MOST_NAMES:
        style.label_axes(ax, x="steady state or target, in the order given")
    else:
        _name_places(ax, places)
    ax.update_datalim([(-0.5, 0), (len(places) - 0.5, 0)], updatey=False)
    return x


def _name_places(ax: Axes, places: pd.DataFrame) -> None:
    array_targets = set(places["target"][places["entry"] > 0])
    names = []
    for place in places.itertuples():
        name = place.condition or ("target" if place.is_target else "at rest")
        names.append(f"{name} [{place.entry}]" if place.target in array_targets else name)
    if len(names) > _MOST_LEVEL_NAMES:
        ax.set_xticks(range(len(names)), names, rotation=30, ha="right", **style.PLAIN)
    else:
        ax.set_xticks(range(len(names)), names, **style.PLAIN)
