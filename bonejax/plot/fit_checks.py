"""Plots that say how far to trust a fit: its residuals, its starts and its profiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bonejax.errors import InputError
from bonejax.plot import arms, doses, layout, style
from bonejax.plot.fit_rows import place_rows, require_fit, select_rows

if TYPE_CHECKING:
    from bonejax.fitting.result import Fit

_SHADE_OPACITY = 0.12  # of a region that lies behind the data
# In a normal distribution, 95 % of residuals lie within this many sigmas.
_NORMAL_95 = 1.96
# More pairs of a condition and an observable than this cannot be told apart on one panel.
_MOST_ON_ONE_PANEL = 12

# A profile's vertical axis, in thresholds. A steep wall would otherwise flatten what matters.
_PROFILE_TOP = 2.8
_PROFILE_MARGIN = 0.1
# With no threshold, the axis is scaled as if the highest point stood at this many.
_PROFILE_PEAK = 2.5


def residuals(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot each residual, in sigmas, against time. About 95 % should lie in the grey band.

    A condition has its colour, and an observable its marker. Of many, each observable gets a panel,
    unless `ax` is given. A censored row is an open triangle.
    """
    estimate = require_fit(best)
    rows = select_rows(estimate)
    positions = arms.positions(estimate.problem.scenarios)
    if ax is not None or rows.groupby(["condition", "observable"]).ngroups <= _MOST_ON_ONE_PANEL:
        panel = style.axes(ax)
        _draw_residuals(panel, rows, positions)
        style.label_axes(panel, y="(measured − fitted) / sigma")
        if ax is None:
            layout.legends_beside([panel])
        else:
            layout.legend_over_data(panel)
        return panel

    def draw(panel: Axes, observable: str, conditions: Sequence[str]) -> list[doses.Marks]:
        is_shown = (rows["observable"] == observable) & rows["condition"].isin(conditions)
        _draw_residuals(panel, rows[is_shown], positions, names_observable=False)
        style.label_axes(panel, y=f"{observable} residual (sigmas)")
        return []

    pairs = zip(rows["condition"], rows["observable"], strict=True)
    return arms.draw_panels(positions, pairs, draw)


def _draw_residuals(
    ax: Axes, rows: pd.DataFrame, positions: Mapping[str, int], names_observable: bool = True
) -> None:
    """Some rows. A label has the condition, and the observable unless the axis names that."""
    ax.axhspan(-_NORMAL_95, _NORMAL_95, color=style.GREY, alpha=_SHADE_OPACITY, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    observables = list(rows["observable"].unique())
    series = dict(list(place_rows(ax, rows).groupby(["condition", "observable"], sort=False)))
    is_crowded = names_observable and len(series) > _MOST_ON_ONE_PANEL
    for (condition, observable), its_rows in series.items():
        variant = observables.index(observable) if names_observable else None
        look = arms.look(positions[condition], variant)
        label = style.series_label(condition, observable if names_observable else "")
        points = {"color": look["color"], "markersize": 4, "linestyle": ""}
        x = its_rows["x"].to_numpy()
        y = its_rows["residual"].to_numpy()
        sides = its_rows["censored"].to_numpy()
        shown_label = "" if is_crowded else label
        ax.plot(x[sides == 0], y[sides == 0], marker=look["marker"], label=shown_label, **points)
        for side, marker in style.CENSORED_MARKERS.items():
            if side in sides:
                ax.plot(x[sides == side], y[sides == side], marker=marker, mfc="none", **points)
    if is_crowded:
        _label_colours_and_markers(ax, list(rows["condition"].unique()), observables, positions)


def _label_colours_and_markers(
    ax: Axes, conditions: Sequence[str], observables: Sequence[str], positions: Mapping[str, int]
) -> None:
    """Entries for a legend that has no room for every pair of the two."""
    for condition in conditions:
        ax.plot([], [], color=style.colour(positions[condition]), linewidth=4, label=condition)
    for index, observable in enumerate(observables):
        marker = arms.look(0, index)["marker"]
        ax.plot([], [], marker=marker, linestyle="", color=style.GREY, label=observable)


def waterfall(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot where each start ended, the best first. A level stretch is one optimum found often."""
    starts = require_fit(best).starts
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
