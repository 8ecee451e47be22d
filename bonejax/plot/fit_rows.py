"""Which of a fit's rows to draw, and where along the horizontal axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bonejax.errors import InputError, unknown
from bonejax.plot import style
from bonejax.plot.selection import named

if TYPE_CHECKING:
    from bonejax.fitting.result import Fit

# More names than this, on an axis or in a legend, cannot be read.
_MOST_NAMES = 12


def rows_of(
    best: "Fit", observe: str | Sequence[str] | None = None, condition: str | None = None
) -> pd.DataFrame:
    """A fit's residuals and limits, for some observables or one condition if they are named."""
    table = require_fit(best)._problem.table
    rows = best.residuals.join(table[["low", "high", "log", "target"]])
    if condition is not None:
        if condition not in (known := list(rows["condition"].unique())):
            raise unknown("condition", condition, filter(None, known))
        rows = rows[rows["condition"] == condition]
    if observe is not None:
        names = named(observe, list(rows["observable"].unique()), "fitted observable")
        rows = rows[rows["observable"].isin(names)]
    return rows


def require_fit(best: "Fit") -> "Fit":
    """Refuse anything but a fit."""
    from bonejax.fitting.result import Fit  # noqa: PLC0415 - slow, and other plots do not need it

    if not isinstance(best, Fit):
        raise InputError(f"This plot takes what fit returns, not a {type(best).__name__}.")
    return best


def place(ax: Axes, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with their place `x` on the axis, which is labelled to match.

    Rows with no day go beyond the last one. If none has a day, each gets a named place.
    """
    timed = np.isfinite(rows["time"])
    if timed.any():
        last = rows["time"][timed].max() or 1.0
        if not timed.all():
            kinds = np.where(rows["target"][~timed] < 0, "at rest", "targets")
            ax.axvline(1.05 * last, color=style.GREY, linestyle=":", linewidth=1)
            ax.set_xticks([x for x in _round_days(last) if 0 <= x <= last])
            ax.set_xticks([1.14 * last], [",\n".join(np.unique(kinds))], minor=True)
            ax.update_datalim([(1.18 * last, 0)], updatey=False)
        style.label_axes(ax, x="time (day)")
        return rows.assign(x=rows["time"].where(timed, 1.14 * last))
    # Replicates at rest share a place. Each number of a target has its own.
    entry = rows.groupby("target").cumcount().where(rows["target"] >= 0, 0)
    rows = rows.assign(entry=entry)
    x = rows.groupby(["observable", "target", "condition", "entry"], sort=False).ngroup()
    firsts = rows[~x.duplicated()]
    if len(firsts) <= _MOST_NAMES:
        several = rows["target"][rows["entry"] > 0].unique()
        names = [
            (row.condition or ("at rest" if row.target < 0 else "target"))
            + (f" [{row.entry}]" if row.target in several else "")
            for row in firsts.itertuples()
        ]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(names) > 5 else {}
        ax.set_xticks(range(len(names)), names, **slant, **style.PLAIN)
    else:
        style.label_axes(ax, x="steady state or target, in the order given")
    ax.update_datalim([(-0.5, 0), (len(firsts) - 0.5, 0)], updatey=False)
    return rows.assign(x=x)


def _round_days(last: float) -> np.ndarray:
    """Round numbers of days up to the last."""
    return np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, last))


def short_legend(ax: Axes, beside: bool) -> None:
    """A legend, unless it would be too long. A figure of our own has room for it outside."""
    if 0 < (count := len(style.labelled(ax))) <= _MOST_NAMES:
        where = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"frameon": True}
        style.legend(ax, fontsize="small" if count <= 8 else "x-small", **where)
