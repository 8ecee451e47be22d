"""A fit's data, with the fitted curves and their bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bonejax.plot import style
from bonejax.plot.fit_rows import place, rows_of, short_legend

if TYPE_CHECKING:
    from bonejax.fitting.bands import Curves
    from bonejax.fitting.result import Fit

_DAYS = 200
_FITTED: dict[str, Any] = {"marker": "_", "markersize": 22, "linestyle": ""}


def fit(
    best: "Fit",
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    condition: str | None = None,
) -> Axes:
    """Plot the data, one sigma either side, with the fitted curve and its 95 % band.

    The band is the curve's uncertainty, without the noise. For a steady state or a target, the
    fitted value is a dash. A target's limit is a triangle that points to the side allowed.

    Args:
        best: What `fit` returned.
        ax: Where to draw. Several observables are each divided by their peak, which the legend
            gives. By default, a new figure with a panel for each observable.
        observe: The observables or targets to draw. By default, all of them.
        condition: The only condition to draw.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    from bonejax.fitting import bands  # noqa: PLC0415 - slow, and other plots do not need it

    rows = rows_of(best, observe, condition)
    names, conditions = list(rows["observable"].unique()), list(rows["condition"].unique())
    given = None if ax is None else style.axes(ax)
    days = np.linspace(0, max(rows["time"][np.isfinite(rows["time"])], default=0) or 1, _DAYS)
    curves = bands.curves(best, rows, days)
    column = style.panels(len(names)) if given is None else [given]
    groups = [[name] for name in names] if given is None else [names]
    for panel, group in zip(column, groups, strict=True):
        shown = place(panel, rows[rows["observable"].isin(group)])
        for index, name in enumerate(group):
            own = shown[shown["observable"] == name]
            size, note, unit = 1.0, "", bands.unit(best, own)
            if len(group) > 1:
                size = own[["value", "predicted"]].abs().max(axis=None) or 1.0
                note = style.with_unit(name, f"1 = {size:.3g} {unit}".strip())
            for each, series in own.groupby("condition", sort=False):
                look = style.line_style(index * len(conditions) + conditions.index(each))
                _measured(panel, series, size, look, ": ".join(filter(None, (each, note))))
                _fitted(panel, series, size, look, curves, days)
        title = "relative to peak" if len(group) > 1 else style.with_unit(group[0], unit)
        style.label_axes(panel, y=title)
        short_legend(panel, beside=given is None)
    return column[-1]


def _measured(ax: Axes, rows: pd.DataFrame, size: float, look: dict[str, Any], label: str) -> None:
    x, value, sigma, log = (rows[name].to_numpy() for name in ("x", "value", "sigma", "log"))
    relative = np.where(log, sigma, 0)
    reach = np.where(log, value * np.abs(np.expm1([-relative, relative])), sigma) / size
    dots = {"fmt": "o", "markersize": 3.5, "elinewidth": 0.8, "color": look["color"]}
    ax.errorbar(x, value / size, reach, label=label or "_nolegend_", **dots)
    for side, marker in (("low", "^"), ("high", "v")):
        if len(limits := rows[np.isnan(value) & np.isfinite(rows[side])]):
            ax.plot(limits["x"], limits[side] / size, marker, color=look["color"])


def _fitted(
    ax: Axes,
    rows: pd.DataFrame,
    size: float,
    look: dict[str, Any],
    curves: "Curves",
    days: np.ndarray,
) -> None:
    key, colour = (rows["condition"].iloc[0], rows["observable"].iloc[0]), look["color"]
    if (timed := np.isfinite(rows["time"])).any():
        # Another panel may run for longer, and this one ends just after its own data.
        count = np.searchsorted(days, rows["time"][timed].max()) + 1
        curve, low, high = curves[*key, False][:, :count] / size
        ax.plot(days[:count], curve, **look)
        ax.fill_between(days[:count], low, high, color=colour, alpha=0.25, linewidth=0)
    if not timed.all():
        ax.plot(rows["x"][~timed], rows["predicted"][~timed] / size, color=colour, **_FITTED)
    if len(resting := rows["x"][np.isinf(rows["time"])]):
        _, low, high = curves[*key, True] / size
        ax.vlines(resting.iloc[0], low, high, color=colour, alpha=0.25, linewidth=16)
