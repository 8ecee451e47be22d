"""Plots of sweeps: lines, contour maps and bands."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.text import Text

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import only


def sweep(result: xr.Dataset, /, ax: Axes | None = None, *, observe: str | None = None) -> Axes:
    """Draw the variable that `observe` names, or else the first, as its shape suggests.

    One swept parameter gives a line, or a line for each value if the variable is a time course.
    Two give a contour map, in which failed points are grey. An ensemble of time courses gives
    its median, with bands that hold 50 % and 95 % of it. Use `result.sel` to cut a larger sweep.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(f"This plot takes the dataset of a sweep, not {result!r:.60}.")
    names = [str(name) for name in result.data_vars if name != "status"]
    values = result[only(observe, names)].squeeze()
    swept = [dim for dim in values.dims if dim in result["status"].dims]
    inner = [dim for dim in values.dims if dim not in swept]
    if not swept or len(inner) > 1 or (len(swept) > 2 and not inner):
        raise InputError(
            f"{values.name} has the dimensions {values.dims}, which no plot shows. Keep one or "
            "two swept ones, and choose a value of the others with result.sel."
        )
    ax = style.axes(ax)
    if inner and (len(swept) > 1 or swept == ["point"]):
        _bands(ax, values.sortby(values[inner[0]]), swept, inner[0])
    elif inner:
        _family(ax, values.sortby(values[inner[0]]), values[swept[0]], values[inner[0]])
    elif len(swept) == 2:
        _map(ax, values.sortby([values[dim] for dim in swept]))
    else:
        _line(ax, values)
    return ax


def _label(coordinate: xr.DataArray) -> str:
    return style.with_unit(str(coordinate.name), style.unit_of(coordinate))


def _scale(coordinate: xr.DataArray) -> Any:
    """Logarithmic for values that are spaced so."""
    x = np.sort(coordinate.values)
    geometric = len(x) > 2 and x[0] > 0 and np.allclose(x[1:] / x[:-1], x[1] / x[0])
    return "log" if geometric and x[-1] > 3 * x[0] else "linear"


def _line(ax: Axes, values: xr.DataArray) -> None:
    along = [coordinate for coordinate in values.coords.values() if coordinate.ndim]
    x = along[0] if along else values[values.dims[0]]
    order = np.argsort(x.values)
    # Where other parameters vary too, the points do not lie on one curve.
    marks = "." if len(along) > 1 else ".-" if len(x) < 30 else "-"
    ax.plot(x.values[order], values.values[order], marks, color=style.BLUE)
    ax.set_xscale(_scale(x))
    style.label_axes(ax, _label(x), style.label(values))


def _family(ax: Axes, values: xr.DataArray, swept: xr.DataArray, x: xr.DataArray) -> None:
    rows, x = values.transpose(*swept.dims, ...).values, values[x.name]
    curves = [np.column_stack([x, row]) for row in rows]
    lines = LineCollection(curves, array=swept.values, norm=_scale(swept))
    ax.add_collection(lines)
    ax.autoscale_view()
    ax.figure.colorbar(lines, ax=ax).set_label(_label(swept), **style.PLAIN)
    style.label_axes(ax, style.label(x), style.label(values))


def _bands(ax: Axes, values: xr.DataArray, swept: list[Any], along: Any) -> None:
    x, rows = values[along], values.transpose(*swept, along).values.reshape(-1, values.sizes[along])
    solved = rows[~np.isnan(rows).any(axis=1)]
    if not len(solved):
        raise InputError(
            "Every point of this sweep failed, so there is nothing to draw. See its status."
        )
    for share, alpha in ((95, 0.2), (50, 0.4)):
        low, high = np.percentile(solved, [50 - share / 2, 50 + share / 2], axis=0)
        ax.fill_between(
            x, low, high, color=style.BLUE, alpha=alpha, lw=0, label=f"{share} % of runs"
        )
    failed = f", without {len(rows) - len(solved):,} that failed" if len(solved) < len(rows) else ""
    ax.plot(
        x, np.median(solved, axis=0), color=style.BLUE, label=f"median of {len(solved):,}{failed}"
    )
    style.label_axes(ax, style.label(x), style.label(values))
    style.legend(ax)


def _map(ax: Axes, values: xr.DataArray) -> None:
    (x, y), z = (values[dim] for dim in values.dims), np.ma.masked_invalid(values.values.T)
    signed = z.count() and z.min() < 0 < z.max()
    # The darkest shades are left out, since they would hide the contours.
    name, first, last = ("RdBu", 0.15, 0.85) if signed else ("GnBu", 0, 0.75)
    shades = colors.ListedColormap(colormaps[name](np.linspace(first, last, 256)))
    norm = colors.TwoSlopeNorm(0) if signed else None
    ax.set(xscale=_scale(x), yscale=_scale(y), facecolor="0.75")
    mesh = ax.pcolormesh(x, y, z, shading="nearest", rasterized=True, cmap=shades, norm=norm)
    # Each sign has half of the colours, however short its range, so each needs its own levels.
    levels = np.union1d(_levels(z.min()), _levels(z.max())) if signed else None
    if z.count() and z.min() < z.max():
        contours = ax.contour(x, y, z, levels=levels, colors="0.15", linewidths=0.6)
        labels = ax.clabel(contours, fontsize="small")
        for label in labels:  # whole at the map's edge, and legible over other contours
            label.set(clip_on=False, bbox={"color": "white", "alpha": 0.85, "pad": 0.5})
        _thin(labels)
    if missing := np.ma.count_masked(z):
        grey = Patch(
            color=ax.get_facecolor(), label=f"no value at {missing:,} of {z.size:,} points"
        )
        ax.legend(handles=[grey], loc="lower left", fontsize="small")
    ax.figure.colorbar(mesh, ax=ax, ticks=levels).set_label(style.label(values), **style.PLAIN)
    style.label_axes(ax, _label(x), _label(y))


def _thin(labels: list[Text]) -> None:
    """Hide each label that would cover another, as where contours crowd along a cliff."""
    shown: list[Any] = []
    for label in labels:
        if (box := label.get_window_extent()).count_overlaps(shown):
            label.set_visible(False)
        else:
            shown.append(box)


def _levels(end: float) -> np.ndarray:
    """Round values from zero towards an end."""
    sizes = np.asarray(ticker.MaxNLocator(4, steps=[1, 2, 4, 5, 10]).tick_values(0, abs(end)))
    return np.sign(end) * sizes[sizes <= abs(end)] + 0.0  # the sum turns -0 into 0
