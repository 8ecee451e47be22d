"""The plot of a fit: its data, under the curves and bands that `Fit.predict` gives.

`bonejax.fitting` is slow to import and other plots do not need it, so it is imported late here.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bonejax.outputs import OUTPUTS, known_name
from bonejax.plot import arms, doses, layout, style
from bonejax.plot.fit_rows import place_rows, require_fit, select_rows

if TYPE_CHECKING:
    from bonejax.fitting.bands import Band
    from bonejax.fitting.estimate import Estimate
    from bonejax.fitting.result import Fit

# The number of evenly spaced days on a curve. More are smoother, but slower.
_CURVE_POINTS = 200
_CURVE_POINTS_IN_CROWD = 60
# A curve is also solved at these shares of the way from each dose to the next. They crowd towards
# the dose, since a drug acts far faster than it wears off.
_AFTER_DOSE = np.concatenate([[0], np.geomspace(1e-3, 0.1, 9), np.linspace(0.15, 0.95, 17)])
# With more doses than this, a figure is too narrow to show what happens between two.
_MOST_DOSES_RESOLVED = 100
_MARKER_SIZE = 3.5


class _Curve(NamedTuple):
    """One observable in one condition: at some days in order, and last at any steady state."""

    days: np.ndarray
    band: "Band"


class _Fitted(NamedTuple):
    """All that the panels draw beside the data.

    Attributes:
        curves: By condition and observable.
        dose_days: The days of each condition's doses.
        units: Each observable's.
        positions: Each condition's among those of the fit.
        is_crowd: Whether the conditions are too many for bands and error bars.
    """

    curves: Mapping[tuple[str, str], _Curve]
    dose_days: Mapping[str, np.ndarray]
    units: Mapping[str, str]
    positions: Mapping[str, int]
    is_crowd: bool


def fit(
    best: "Fit",
    /,
    ax: Axes | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    condition: str | None = None,
    level: float = 0.95,
    noise: bool = False,
) -> Axes:
    """Plot the data, one sigma either side, with the curves and bands of `Fit.predict`.

    A sigma that was estimated is drawn at its most likely value. For a steady state or a target,
    the fitted value is a dash. A target's limit is a triangle that points to the side allowed, and
    a censored row is an open one. Doses are marked along the foot. Over 28 conditions are drawn
    without bands, bars or a legend.

    Args:
        best: What `fit` returned.
        ax: Where to draw. Several observables are each divided by their peak, which the legend
            gives. By default, a new figure with a row of panels for each observable, and a column
            for every seven conditions.
        observe: The observables or targets to draw. By default, all of them.
        condition: The only condition to draw.
        level: The probability that the band holds the truth.
        noise: Whether the band is that of a new measurement, rather than of the curve.

    Returns:
        The axes. Of several panels it is the last, and `ax.figure.axes` lists them all.
    """
    estimate = require_fit(best)
    rows = select_rows(estimate, observe, condition)
    if ax is not None:
        ax = style.axes(ax)  # a wrong one is refused before the slow solves
    fitted = _predict(estimate, rows, level, noise)

    if ax is not None:
        doses.draw_marks([ax], _draw_panel(ax, rows, fitted))
        layout.legend_over_data(ax)
        return ax

    def draw(panel: Axes, observable: str, conditions: Sequence[str]) -> list[doses.Marks]:
        is_shown = (rows["observable"] == observable) & rows["condition"].isin(conditions)
        return _draw_panel(panel, rows[is_shown], fitted)

    pairs = zip(rows["condition"], rows["observable"], strict=True)
    return arms.draw_panels(fitted.positions, pairs, draw)


# Solving for the curves


def _predict(estimate: "Estimate", rows: pd.DataFrame, level: float, noise: bool) -> _Fitted:
    """A curve for each observable that a condition has measured, as far as its last row."""
    from bonejax.fitting import curves  # noqa: PLC0415 - slow to import
    from bonejax.fitting.arms import fitted_arm  # noqa: PLC0415
    from bonejax.fitting.bands import Band  # noqa: PLC0415
    from bonejax.fitting.forecast import check_options  # noqa: PLC0415

    check_options(level, noise)
    is_crowd = rows["condition"].nunique() > style.MOST_NAMED
    dose_days = {}
    days = {}
    requests = {}
    for condition, own in rows[~rows["is_target"]].groupby("condition", sort=False):
        arm = fitted_arm(estimate.problem, condition)
        dose_days[condition] = curves.dose_days(estimate, arm)
        its_days = {
            observable: _curve_days(times.to_numpy(), dose_days[condition], is_crowd)
            for observable, times in own.groupby("observable", sort=False)["time"]
        }
        all_days = np.unique(np.concatenate(list(its_days.values())))
        requests[condition] = curves.Request(arm, list(its_days), all_days)
        days[condition] = its_days

    found = {}
    for condition, bands in curves.curves(estimate, requests, level, noise).items():
        for observable, band in bands.items():
            wanted = days[condition][observable]
            chosen = np.searchsorted(requests[condition].times, wanted)
            found[condition, observable] = _Curve(wanted, Band(*(each[chosen] for each in band)))

    units = {}
    for row in rows.drop_duplicates(["condition", "observable"]).itertuples():
        if row.is_target:
            output = known_name(estimate.problem.targets[row.target].output)
            unit = OUTPUTS[output].attrs["units"] if output else ""
        else:
            unit = curves.unit_of(requests[row.condition].arm, row.observable)
        if row.observable not in units or unit == curves.AS_MEASURED:
            units[row.observable] = "" if unit == "1" else unit
    return _Fitted(found, dose_days, units, arms.positions(estimate.problem.scenarios), is_crowd)


def _curve_days(times: np.ndarray, dose_days: np.ndarray, is_crowd: bool) -> np.ndarray:
    """The days that draw a curve through some rows' times, and `inf` if one is at rest."""
    timed = times[np.isfinite(times)]
    if not len(timed):
        return np.unique(times)
    last_day = timed.max() or 1.0
    even = np.linspace(0, last_day, _CURVE_POINTS_IN_CROWD if is_crowd else _CURVE_POINTS)
    dose_days = dose_days[dose_days < last_day]
    if len(dose_days) <= _MOST_DOSES_RESOLVED:
        gaps = np.diff(dose_days, append=last_day)
        shares = _AFTER_DOSE[::4] if is_crowd else _AFTER_DOSE
        after_doses = dose_days[:, None] + gaps[:, None] * shares
        return np.unique(np.concatenate([even, after_doses.ravel(), times]))
    # Even days would meet each cycle at another phase, and draw a wave that is not there. So each
    # moves back to the dose before it, if that is near, and the curve is that of the troughs.
    previous = dose_days[np.maximum(np.searchsorted(dose_days, even, side="right") - 1, 0)]
    is_between_doses = (previous <= even) & (even - previous <= np.median(np.diff(dose_days)))
    troughs = np.where(is_between_doses, previous, even)
    return np.unique(np.concatenate([troughs, times]))


# Drawing


def _draw_panel(ax: Axes, rows: pd.DataFrame, fitted: _Fitted) -> list[doses.Marks]:
    """Draw some rows with their curves. Returns the doses of their conditions."""
    rows = place_rows(ax, rows)
    observables = list(rows["observable"].unique())
    is_shared = len(observables) > 1
    for index, observable in enumerate(observables):
        its_rows = rows[rows["observable"] == observable]
        peak = 1.0
        note = ""
        if is_shared:
            peak = its_rows[["value", "predicted"]].abs().max(axis=None) or 1.0
            note = style.relative_label(observable, peak, fitted.units[observable])
        for condition, own in its_rows.groupby("condition", sort=False):
            look = arms.look(fitted.positions[condition], index if is_shared else None)
            if len(fitted.positions) == 1:  # with one arm, the colours are free for the observables
                look = arms.look(index)
            curve = fitted.curves.get((condition, observable))
            label = style.series_label(condition, note)
            has_curve = np.isfinite(own["time"]).any()
            # Programs find these in `ax.lines` by their order, so it must stay.
            _draw_data(ax, own, peak, look, "" if has_curve else label, fitted.is_crowd)
            if curve is not None and has_curve:
                _draw_curve(ax, curve, peak, look, label, fitted.is_crowd)
            _draw_untimed(ax, own, curve, peak, look["color"])

    if is_shared:
        style.label_axes(ax, y="relative to peak")
    else:
        style.label_axes(ax, y=style.with_unit(observables[0], fitted.units[observables[0]]))
    timed = rows[np.isfinite(rows["time"])]
    marks = [
        doses.Marks("", fitted.dose_days[condition], style.colour(fitted.positions[condition]))
        for condition in timed["condition"].unique()
    ]
    return doses.within(marks, [0, timed["time"].max()])


def _draw_curve(
    ax: Axes, curve: _Curve, peak: float, look: Mapping[str, Any], label: str, is_crowd: bool
) -> None:
    """A curve and its band."""
    is_timed = np.isfinite(curve.days)
    days = curve.days[is_timed]
    value, low, high = (each[is_timed] / peak for each in curve.band)
    # Its markers show only in the legend.
    markers: dict[str, Any] = {"markevery": [], "markersize": _MARKER_SIZE}
    ax.plot(days, value, label=label, linewidth=0.5 if is_crowd else 1.3, **markers, **look)
    if not is_crowd:
        style.draw_band(ax, days, low, high, look["color"])


def _draw_data(
    ax: Axes, rows: pd.DataFrame, peak: float, look: Mapping[str, Any], label: str, is_crowd: bool
) -> None:
    """Each value with a bar of one sigma, and each limit as a triangle."""
    x = rows["x"].to_numpy()
    value = rows["value"].to_numpy() / peak
    sides = rows["censored"].to_numpy()
    is_measured = sides == 0
    points = {"color": look["color"], "linestyle": ""}
    if is_crowd:
        ax.plot(x[is_measured], value[is_measured], **points, marker=".", label=label)
    else:
        sigma = rows["sigma"].to_numpy()
        is_log = rows["log"].to_numpy()
        # Under log noise a bar runs from value * exp(-sigma) to value * exp(sigma).
        log_sigma = np.where(is_log, sigma, 0)
        log_bars = np.abs(value * np.expm1([-log_sigma, log_sigma]))
        bars = np.where(is_log, log_bars, sigma / peak)[:, is_measured]
        with_bars = {"marker": look["marker"], "markersize": _MARKER_SIZE, "elinewidth": 0.8}
        with_bars["label"] = label or "_nolegend_"
        ax.errorbar(x[is_measured], value[is_measured], bars, **points, **with_bars)

    for side, marker in style.CENSORED_MARKERS.items():
        if side in sides:
            ax.plot(x[sides == side], value[sides == side], marker=marker, mfc="none", **points)
    for column, marker in (("low", "^"), ("high", "v")):
        limits = rows[column].to_numpy() / peak
        is_limit = np.isnan(value) & np.isfinite(limits)
        if is_limit.any():
            ax.plot(x[is_limit], limits[is_limit], marker=marker, **points)


def _draw_untimed(
    ax: Axes, rows: pd.DataFrame, curve: _Curve | None, peak: float, colour: str
) -> None:
    """A dash at the fitted value of each row that has no day, and a steady state's interval."""
    times = rows["time"].to_numpy()
    x = rows["x"].to_numpy()
    is_untimed = ~np.isfinite(times)
    if is_untimed.any():
        arms.draw_dashes(ax, x[is_untimed], rows["predicted"].to_numpy()[is_untimed] / peak, colour)
    if curve is not None and np.isinf(times).any():
        _, low, high = (each[-1] / peak for each in curve.band)
        arms.draw_interval(ax, x[np.isinf(times)][0], low, high, colour)
