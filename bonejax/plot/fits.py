"""Plots of a fit: its curves, and the residuals, starts and profiles that say how far to trust it.

`bonejax.fitting` is slow to import and other plots do not need it, so it is imported late here.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bonejax.errors import InputError, unknown
from bonejax.plot import style
from bonejax.plot.selection import named

if TYPE_CHECKING:
    from bonejax.fitting.bands import Band, Series
    from bonejax.fitting.estimate import Estimate
    from bonejax.fitting.result import Fit

# The number of days on which a fitted curve is solved. More are smoother, but slower.
_CURVE_POINTS = 200
_BAND_OPACITY = 0.25
_SHADE_OPACITY = 0.12  # of a region that lies behind the data
_MARKERS = "os^Dv"
# In a normal distribution, 95 % of residuals lie within this many sigmas.
_NORMAL_95 = 1.96

# Rows with no day go to the right of the others. These places are multiples of the last day.
_DIVIDER_PLACE = 1.05
_UNTIMED_PLACE = 1.14
_RIGHT_EDGE_PLACE = 1.18

# More names than this, on an axis or in a legend, cannot be read.
_MOST_NAMES = 12
# More than these need slanting on an axis, and smaller type in a legend.
_MOST_LEVEL_NAMES = 5
_MOST_NAMES_IN_SMALL_TYPE = 8

# A profile's vertical axis, in thresholds. A steep wall would otherwise flatten what matters.
_PROFILE_TOP = 2.8
_PROFILE_MARGIN = 0.1
# With no threshold, the axis is scaled as if the highest point stood at this many.
_PROFILE_PEAK = 2.5


# The data and the fitted curves


class _Curves(NamedTuple):
    """A fit's curves and bands, and the days on which they were solved."""

    days: np.ndarray
    bands: Mapping["Series", "Band"]


def fit(
    best: "Fit",
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    condition: str | None = None,
) -> Axes:
    """Plot the data, one sigma either side, with the fitted curve and its 95 % band.

    The band is the curve's uncertainty, without the noise. A sigma that was estimated is drawn at
    its most likely value. For a steady state or a target, the fitted value is a dash. A target's
    limit is a triangle that points to the side allowed.

    Args:
        best: What `fit` returned.
        ax: Where to draw. Several observables are each divided by their peak, which the legend
            gives. By default, a new figure with a panel for each observable.
        observe: The observables or targets to draw. By default, all of them.
        condition: The only condition to draw.

    Returns:
        The axes. Of several panels it is the lowest, and `ax.figure.axes` lists them all.
    """
    from bonejax.fitting import bands  # noqa: PLC0415 - slow to import

    estimate = _require_fit(best)
    rows = _select_rows(estimate, observe, condition)
    if ax is not None:
        ax = style.axes(ax)  # a wrong one is refused before the slow solves
    last_day = max(rows["time"][np.isfinite(rows["time"])], default=0) or 1
    days = np.linspace(0, last_day, _CURVE_POINTS)
    curves = _Curves(days, bands.curves(estimate, rows, days))
    units = {
        observable: bands.unit_of(estimate.problem, its_rows)
        for observable, its_rows in rows.groupby("observable", sort=False)
    }
    conditions = list(rows["condition"].unique())

    if ax is not None:
        _draw_panel(ax, rows, curves, units, conditions)
        _add_legend(ax, beside=False)
        return ax
    panels = style.panels(len(units))
    for panel, observable in zip(panels, units, strict=True):
        _draw_panel(panel, rows[rows["observable"] == observable], curves, units, conditions)
        _add_legend(panel, beside=True)
    return panels[-1]


def _draw_panel(
    ax: Axes,
    rows: pd.DataFrame,
    curves: _Curves,
    units: Mapping[str, str],
    conditions: Sequence[str],
) -> None:
    """Draw some rows. `conditions` are the whole figure's, so each keeps its colour throughout."""
    rows = _place_rows(ax, rows)
    observables = list(rows["observable"].unique())
    is_shared = len(observables) > 1
    for index, observable in enumerate(observables):
        its_rows = rows[rows["observable"] == observable]
        peak = 1.0
        note = ""
        if is_shared:
            peak = its_rows[["value", "predicted"]].abs().max(axis=None) or 1.0
            note = style.with_unit(observable, f"1 = {peak:.3g} {units[observable]}".strip())
        for condition, series in its_rows.groupby("condition", sort=False):
            line = style.line_style(index * len(conditions) + conditions.index(condition))
            _draw_data(ax, series, peak, line["color"], _legend_label(condition, note))
            _draw_fitted(ax, series, peak, line, curves)
    if is_shared:
        style.label_axes(ax, y="relative to peak")
    else:
        style.label_axes(ax, y=style.with_unit(observables[0], units[observables[0]]))


def _draw_data(ax: Axes, rows: pd.DataFrame, peak: float, colour: str, label: str) -> None:
    """Each value with a bar of one sigma, and each limit as a triangle."""
    value = rows["value"].to_numpy()
    sigma = rows["sigma"].to_numpy()
    is_log = rows["log"].to_numpy()
    # Under log noise a bar runs from value * exp(-sigma) to value * exp(sigma).
    log_sigma = np.where(is_log, sigma, 0)
    log_bars = value * np.abs(np.expm1([-log_sigma, log_sigma]))
    ax.errorbar(
        rows["x"].to_numpy(),
        value / peak,
        yerr=np.where(is_log, log_bars, sigma) / peak,
        label=label or "_nolegend_",
        fmt="o",
        markersize=3.5,
        elinewidth=0.8,
        color=colour,
    )
    for side, marker in (("low", "^"), ("high", "v")):
        limits = rows[np.isnan(value) & np.isfinite(rows[side])]
        if len(limits):
            ax.plot(limits["x"], limits[side] / peak, marker, color=colour)


def _draw_fitted(
    ax: Axes, rows: pd.DataFrame, peak: float, line: Mapping[str, Any], curves: _Curves
) -> None:
    """One observable in one condition: its curve and band, and a dash for each row with no day."""
    from bonejax.fitting.bands import Series  # noqa: PLC0415 - slow to import

    condition = rows["condition"].iloc[0]
    observable = rows["observable"].iloc[0]
    colour = line["color"]
    timed = rows[np.isfinite(rows["time"])]
    untimed = rows[~np.isfinite(rows["time"])]
    steady = rows[np.isinf(rows["time"])]
    if len(timed):
        band = curves.bands[Series(condition, observable, is_steady=False)]
        # Another panel may run for longer, and this one ends just after its own data.
        end = np.searchsorted(curves.days, timed["time"].max()) + 1
        days = curves.days[:end]
        curve, low, high = (each[:end] / peak for each in band)
        ax.plot(days, curve, **line)
        ax.fill_between(days, low, high, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    if len(untimed):
        fitted = untimed["predicted"] / peak
        ax.plot(untimed["x"], fitted, color=colour, marker="_", markersize=22, linestyle="")
    if len(steady):
        band = curves.bands[Series(condition, observable, is_steady=True)]
        x = steady["x"].iloc[0]
        ax.vlines(
            x, band.low / peak, band.high / peak, color=colour, alpha=_BAND_OPACITY, linewidth=16
        )


# Checks on a fit


def residuals(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot each residual, in sigmas, against time. About 95 % should lie in the grey band."""
    rows = _select_rows(_require_fit(best))
    is_own_figure = ax is None
    ax = style.axes(ax)
    ax.axhspan(-_NORMAL_95, _NORMAL_95, color=style.GREY, alpha=_SHADE_OPACITY, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    by_series = _place_rows(ax, rows).groupby(["condition", "observable"], sort=False)
    for index, ((condition, observable), series) in enumerate(by_series):
        ax.plot(
            series["x"],
            series["residual"],
            _MARKERS[index % len(_MARKERS)],
            markersize=4,
            color=style.colour(index),
            label=_legend_label(condition, observable),
        )
    style.label_axes(ax, y="(measured − fitted) / sigma")
    _add_legend(ax, beside=is_own_figure)
    return ax


def waterfall(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot where each start ended, the best first. A level stretch is one optimum found often."""
    starts = _require_fit(best).starts
    ax = style.axes(ax)
    rank = np.arange(1, len(starts) + 1)
    excess = (starts["objective"] - starts["objective"].min()).to_numpy()
    converged = starts["converged"].to_numpy(bool)
    unconverged = ~converged & np.isfinite(excess)  # a failed start has no height to draw
    if converged.any():
        ax.plot(rank[converged], excess[converged], "o", color=style.BLUE, label="converged")
    if unconverged.any():
        label = "did not converge"
        ax.plot(rank[unconverged], excess[unconverged], "x", color=style.RED, label=label)

    # The best start is at zero, and the worst may be many decades above. The axis reaches at least
    # 10, so that differences too small to matter look level.
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlim=(0.5, len(starts) + 0.5), ylim=(-0.2, max(10, 3 * np.nanmax(excess))))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    failed = int(starts["failed"].sum())
    x_label = style.with_unit("starts, the best first", f"{failed} failed" if failed else "")
    style.label_axes(ax, x_label, "−2 log-likelihood above the best")
    style.legend(ax, loc="upper left")
    return ax


def profile(found: xr.Dataset, /, ax: Axes | None = None) -> Axes:
    """Plot what `Fit.profile` returned, with its threshold and its interval."""
    if not (isinstance(found, xr.Dataset) and "delta" in found and "interval" in found.attrs):
        raise InputError(
            f'This plot takes a profile, as best.profile("nu"), not this {type(found).__name__}.'
        )
    ax = style.axes(ax)
    parameter = found[found["delta"].dims[0]]
    values = parameter.values
    rises = found["delta"].values
    ax.plot(values, rises, "o-", markersize=3, color=style.BLUE)

    threshold = found.attrs["threshold"]
    if np.isfinite(threshold):
        ax.axhline(threshold, color=style.GREY, linestyle="--", linewidth=1)
        height = threshold
    else:  # a sigma has collapsed, and no rise rules a value out
        height = max(float(found["delta"].max()) / _PROFILE_PEAK, 1)
    _shade_interval(ax, values, found.attrs["interval"], found.attrs["level"])

    spans_a_decade = values.max() > 10 * values.min()
    if parameter.attrs.get("scale") == "log" and spans_a_decade:
        ax.set_xscale("log")
    ax.set_ylim(min(rises.min(), 0) - _PROFILE_MARGIN * height, _PROFILE_TOP * height)
    style.label_axes(ax, style.label(parameter), "rise in −2 log-likelihood")
    style.legend(ax, loc="upper center")
    return ax


def _shade_interval(ax: Axes, values: np.ndarray, interval: Sequence[float], level: float) -> None:
    """Shade a profile's interval. An open end is shaded as far as the profile goes."""
    low, high = interval
    ends = " to ".join(f"{end:.4g}" if np.isfinite(end) else "no limit" for end in interval)
    ax.axvspan(
        max(low, values.min()),
        min(high, values.max()),
        color=style.BLUE,
        alpha=_SHADE_OPACITY,
        linewidth=0,
        label=f"{100 * level:g} % interval: {ends}",
    )


# Which rows to draw, and where along the horizontal axis


def _require_fit(best: object) -> "Estimate":
    """The record behind a fit. Anything but a fit is refused."""
    from bonejax.fitting.result import Fit, estimate_of  # noqa: PLC0415 - slow to import

    if not isinstance(best, Fit):
        raise InputError(f"This plot takes what fit returns, not a {type(best).__name__}.")
    return estimate_of(best)


def _select_rows(
    estimate: "Estimate", observe: str | Sequence[str] | None = None, condition: str | None = None
) -> pd.DataFrame:
    """A fit's residuals and limits, for some observables or one condition if they are named."""
    from bonejax.fitting.data import is_measurement  # noqa: PLC0415 - slow to import

    table = estimate.problem.table
    rows = estimate.residuals.join(table[["low", "high", "log", "target"]])
    rows = rows.assign(is_target=~is_measurement(table))
    if condition is not None:
        known = list(rows["condition"].unique())
        if condition not in known:
            raise unknown("condition", condition, filter(None, known))
        rows = rows[rows["condition"] == condition]
    if observe is not None:
        names = named(observe, list(rows["observable"].unique()), "fitted observable")
        rows = rows[rows["observable"].isin(names)]
    return rows


def _place_rows(ax: Axes, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with their place `x` on the horizontal axis, which is labelled to match."""
    if np.isfinite(rows["time"]).any():
        return rows.assign(x=_place_by_day(ax, rows))
    return rows.assign(x=_place_by_name(ax, rows))


def _place_by_day(ax: Axes, rows: pd.DataFrame) -> pd.Series:
    """Each row at its day. Steady states and targets, which have none, go beyond the last."""
    is_timed = np.isfinite(rows["time"])
    last_day = rows["time"][is_timed].max() or 1.0
    untimed_x = _UNTIMED_PLACE * last_day
    if not is_timed.all():
        ax.axvline(_DIVIDER_PLACE * last_day, color=style.GREY, linestyle=":", linewidth=1)
        # Matplotlib's own ticks would run on past the divider, as if those rows had days.
        round_days = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, last_day)
        ax.set_xticks([day for day in round_days if 0 <= day <= last_day])
        kinds = np.unique(np.where(rows["is_target"][~is_timed], "targets", "at rest"))
        ax.set_xticks([untimed_x], [",\n".join(kinds)], minor=True)
        ax.update_datalim([(_RIGHT_EDGE_PLACE * last_day, 0)], updatey=False)
    style.label_axes(ax, x="time (day)")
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


# Legends


def _legend_label(condition: str, subject: str) -> str:
    """Both with a colon between them, or whichever is not blank."""
    return ": ".join(filter(None, (condition, subject)))


def _add_legend(ax: Axes, beside: bool) -> None:
    """A legend, unless it would be too long. A figure of our own has room for it outside."""
    count = len(style.labelled(ax))
    if not 0 < count <= _MOST_NAMES:
        return
    fontsize = "small" if count <= _MOST_NAMES_IN_SMALL_TYPE else "x-small"
    if beside:
        style.legend(ax, fontsize=fontsize, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        style.legend(ax, fontsize=fontsize, frameon=True)
