"""Plots that show how far to trust a fit: its residuals, its starts and its profiles."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.fit_rows import place, require_fit, rows_of, short_legend

if TYPE_CHECKING:
    from bonejax.fitting.result import Fit

_MARKERS = "os^Dv"


def residuals(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot each residual, in sigmas, against time. About 95 % should lie in the grey band."""
    rows, beside, ax = rows_of(best), ax is None, style.axes(ax)
    ax.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.12, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    series = place(ax, rows).groupby(["condition", "observable"], sort=False)
    for index, (names, some) in enumerate(series):
        ax.plot(
            some["x"],
            some["residual"],
            _MARKERS[index % len(_MARKERS)],
            markersize=4,
            color=style.colour(index),
            label=": ".join(filter(None, names)),
        )
    style.label_axes(ax, y="(measured − fitted) / sigma")
    short_legend(ax, beside)
    return ax


def waterfall(best: "Fit", /, ax: Axes | None = None) -> Axes:
    """Plot where each start ended, the best first. A level stretch is one optimum found often."""
    starts, ax = require_fit(best).starts, style.axes(ax)
    excess = (starts["objective"] - starts["objective"].min()).to_numpy()
    rank, converged = np.arange(1, len(starts) + 1), starts["converged"].to_numpy(bool)
    kinds = (
        ("converged", converged, "o", style.BLUE),
        ("did not converge", ~converged & np.isfinite(excess), "x", style.RED),
    )
    for label, chosen, marker, colour in kinds:
        if chosen.any():
            ax.plot(rank[chosen], excess[chosen], marker, color=colour, label=label)
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlim=(0.5, len(starts) + 0.5), ylim=(-0.2, max(10, 3 * np.nanmax(excess))))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    failed = int(starts["failed"].sum())
    across = style.with_unit("starts, the best first", f"{failed} failed" if failed else "")
    style.label_axes(ax, across, "−2 log-likelihood above the best")
    style.legend(ax, loc="upper left")
    return ax


def profile(found: xr.Dataset, /, ax: Axes | None = None) -> Axes:
    """Plot what `Fit.profile` returned, with its threshold and its interval."""
    if not (isinstance(found, xr.Dataset) and "delta" in found and "interval" in found.attrs):
        raise InputError(
            f'This plot takes a profile, as best.profile("nu"), not this {type(found).__name__}.'
        )
    ax, delta, threshold = style.axes(ax), found["delta"], found.attrs["threshold"]
    along = found[delta.dims[0]]
    x, (low, high) = along.values, found.attrs["interval"]
    ax.plot(x, delta.values, "o-", markersize=3, color=style.BLUE)
    if np.isfinite(threshold):
        ax.axhline(threshold, color=style.GREY, linestyle="--", linewidth=1)
    else:  # a sigma has collapsed, and no rise rules a value out
        threshold = max(float(delta.max()) / 2.5, 1)
    ends = " to ".join(f"{end:.4g}" if np.isfinite(end) else "no limit" for end in (low, high))
    label = f"{100 * found.attrs['level']:g} % interval: {ends}"
    span = max(low, x.min()), min(high, x.max())
    ax.axvspan(*span, color=style.BLUE, alpha=0.12, linewidth=0, label=label)
    if along.attrs.get("scale") == "log" and x.max() > 10 * x.min():
        ax.set_xscale("log")
    # A steep wall would otherwise flatten the part that matters.
    ax.set_ylim(min(delta.values.min(), 0) - 0.1 * threshold, 2.8 * threshold)
    style.label_axes(ax, style.label(along), "rise in −2 log-likelihood")
    style.legend(ax, loc="upper center")
    return ax
