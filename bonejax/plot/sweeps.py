"""Plots of sweeps: a line, a family of lines, bands or a contour map, by the result's shape.

A variable has *swept* dimensions, along which the parameters vary, and perhaps an *inner* one that
each solve gives, such as time.
"""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from bonejax.errors import InputError
from bonejax.plot import style
from bonejax.plot.selection import choose_output, variable_names

# Over a narrower range, a logarithmic axis looks much like a linear one and has worse ticks.
_MIN_LOG_RATIO = 3
# From this many points on, their markers would blur the line.
_TOO_MANY_TO_MARK = 30
# The percentage of runs in each band, and its opacity. The wider is drawn first, to lie beneath.
_BAND_OPACITIES = {95: 0.2, 50: 0.4}
_MISSING_GREY = "0.75"


def sweep(result: xr.Dataset, /, ax: Axes | None = None, *, observe: str | None = None) -> Axes:
    """Draw the variable that `observe` names, or else the first, as its shape suggests.

    One swept parameter gives a line, or a line for each value if the variable is a time course.
    Two give a contour map, in which failed points are grey. An ensemble of time courses gives
    its median, with bands that hold 50 % and 95 % of it. Use `result.sel` to cut a larger sweep.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(f"This plot takes the dataset of a sweep, not {result!r:.60}.")
    values = result[choose_output(observe, variable_names(result))].squeeze()
    # Each point has a status, so the status has just the swept dimensions.
    swept = [dim for dim in values.dims if dim in result["status"].dims]
    inner = [dim for dim in values.dims if dim not in swept]
    if not swept or len(inner) > 1 or (len(swept) > 2 and not inner):
        raise InputError(
            f"{values.name} has the dimensions {values.dims}, which no plot shows. Keep one or "
            "two swept ones, and choose a value of the others with result.sel."
        )
    ax = style.axes(ax)
    if inner:
        values = values.sortby(values[inner[0]])
        # A colour can stand for the value of one parameter, but not for several.
        is_ensemble = len(swept) > 1 or swept == ["point"]
        if is_ensemble:
            _draw_bands(ax, values, swept, inner[0])
        else:
            _draw_family(ax, values, swept[0], inner[0])
    elif len(swept) == 2:
        _draw_map(ax, values.sortby([values[dim] for dim in swept]))
    else:
        _draw_line(ax, values)
    return ax


def _parameter_label(coordinate: xr.DataArray) -> str:
    """A swept parameter goes by its name, which is shorter than its meaning."""
    return style.with_unit(str(coordinate.name), style.unit_of(coordinate))


def _axis_scale(coordinate: xr.DataArray) -> Literal["log", "linear"]:
    """Logarithmic for values that are spaced by a constant ratio."""
    x = np.sort(coordinate.values)
    is_geometric = len(x) > 2 and x[0] > 0 and np.allclose(x[1:] / x[:-1], x[1] / x[0])
    return "log" if is_geometric and x[-1] > _MIN_LOG_RATIO * x[0] else "linear"


def _draw_line(ax: Axes, values: xr.DataArray) -> None:
    """One number for each point, against the first parameter that varies."""
    varying = [coordinate for coordinate in values.coords.values() if coordinate.ndim]
    x = varying[0] if varying else values[values.dims[0]]
    if len(varying) > 1:
        line_format = "."  # other parameters vary too, so the points do not lie on one curve
    elif len(x) < _TOO_MANY_TO_MARK:
        line_format = ".-"
    else:
        line_format = "-"
    order = np.argsort(x.values)
    ax.plot(x.values[order], values.values[order], line_format, color=style.BLUE)
    ax.set_xscale(_axis_scale(x))
    style.label_axes(ax, _parameter_label(x), style.label(values))


def _draw_family(ax: Axes, values: xr.DataArray, swept: Hashable, inner: Hashable) -> None:
    """A curve for each value of one parameter, which its colour shows."""
    x = values[inner]
    parameter = values[swept]
    curves = [np.column_stack([x, row]) for row in values.transpose(swept, inner).values]
    lines = LineCollection(curves, array=parameter.values, norm=_axis_scale(parameter))
    ax.add_collection(lines)
    ax.autoscale_view()
    colour_bar = ax.figure.colorbar(lines, ax=ax)
    colour_bar.set_label(_parameter_label(parameter), **style.PLAIN)
    style.label_axes(ax, style.label(x), style.label(values))


def _draw_bands(ax: Axes, values: xr.DataArray, swept: list[Hashable], inner: Hashable) -> None:
    """The median of many curves, and bands between their percentiles at each time."""
    x = values[inner]
    curves = values.transpose(*swept, inner).values.reshape(-1, len(x))
    solved = curves[~np.isnan(curves).any(axis=1)]
    if len(solved) == 0:
        raise InputError(
            "Every point of this sweep failed, so there is nothing to draw. See its status."
        )
    for percent, opacity in _BAND_OPACITIES.items():
        low, high = np.percentile(solved, [50 - percent / 2, 50 + percent / 2], axis=0)
        label = f"{percent} % of runs"
        ax.fill_between(x, low, high, color=style.BLUE, alpha=opacity, lw=0, label=label)
    label = f"median of {len(solved):,}"
    if len(solved) < len(curves):
        label += f", without {len(curves) - len(solved):,} that failed"
    ax.plot(x, np.median(solved, axis=0), color=style.BLUE, label=label)
    style.label_axes(ax, style.label(x), style.label(values))
    style.legend(ax)


def _draw_map(ax: Axes, values: xr.DataArray) -> None:
    """One number over two parameters, as colours and contours."""
    x, y = (values[dim] for dim in values.dims)
    z = np.ma.masked_invalid(values.values.T)  # a masked point shows the background
    has_values = z.count() > 0

    # The darkest shades are left out, since they would hide the contours.
    if has_values and z.min() < 0 < z.max():
        shades = _part_of_colour_map("RdBu", 0.15, 0.85)
        # Each sign has half of the colours, however short its range, so each needs its own levels.
        norm = colors.TwoSlopeNorm(0)
        levels = np.union1d(_levels_towards(z.min()), _levels_towards(z.max()))
    else:
        shades = _part_of_colour_map("GnBu", 0, 0.75)
        norm = None
        levels = None

    ax.set(xscale=_axis_scale(x), yscale=_axis_scale(y), facecolor=_MISSING_GREY)
    mesh = ax.pcolormesh(x, y, z, shading="nearest", rasterized=True, cmap=shades, norm=norm)
    if has_values and z.min() < z.max():
        contours = ax.contour(x, y, z, levels=levels, colors="0.15", linewidths=0.6)
        _make_legible(ax.clabel(contours, fontsize="small"))
    if missing := np.ma.count_masked(z):
        label = f"no value at {missing:,} of {z.size:,} points"
        swatch = Patch(color=_MISSING_GREY, label=label)
        ax.legend(handles=[swatch], loc="lower left", fontsize="small")
    colour_bar = ax.figure.colorbar(mesh, ax=ax, ticks=levels)
    colour_bar.set_label(style.label(values), **style.PLAIN)
    style.label_axes(ax, _parameter_label(x), _parameter_label(y))


def _part_of_colour_map(name: str, start: float, stop: float) -> colors.Colormap:
    whole = colormaps[name]
    return colors.ListedColormap(whole(np.linspace(start, stop, whole.N)))


def _levels_towards(end: float) -> np.ndarray:
    """A few round values from zero towards an end."""
    locator = ticker.MaxNLocator(nbins=4, steps=[1, 2, 4, 5, 10])
    magnitudes = np.asarray(locator.tick_values(0, abs(end)))
    return np.sign(end) * magnitudes[magnitudes <= abs(end)] + 0.0  # the sum turns -0 into 0


def _make_legible(contour_labels: list[Text]) -> None:
    """Keep labels whole at the map's edge and clear of lines, and hide any that covers another."""
    shown: list[Bbox] = []
    for label in contour_labels:
        label.set(clip_on=False, bbox={"color": "white", "alpha": 0.85, "pad": 0.5})
        extent = label.get_window_extent()
        if extent.count_overlaps(shown):  # as where contours crowd along a cliff
            label.set_visible(False)
        else:
            shown.append(extent)
