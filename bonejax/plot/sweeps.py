"""Plots of sweeps: a line, a family of lines, bands or a contour map, by the result's shape.

A variable has *swept* dimensions, along which the parameters vary, and perhaps an *inner* one that
each solve gives, such as time.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from bonejax.errors import InputError
from bonejax.plot import doses, layout, style
from bonejax.plot.selection import choose_outputs, report_left_off, variable_names

# Over a narrower range, a logarithmic axis looks much like a linear one and has worse ticks.
_MIN_LOG_RATIO = 3
# From this many points on, their markers would blur the line.
_TOO_MANY_TO_MARK = 30
# The percentage of runs in each band, and its opacity. The wider is drawn first, to lie beneath.
_BAND_OPACITIES = {95: 0.2, 50: 0.4}
# Several populations on one panel have only the wider band, and a fainter one.
_OVERLAID_BAND_OPACITIES = {95: 0.15}
_MISSING_GREY = "0.75"
# Up to this many curves each get a colour of their own and an entry in the legend.
_FEW = len(style.COLOURS)
# A legend gives each curve's values of up to this many parameters, to at least this many digits.
_MOST_PARAMETERS_IN_LEGEND = 3
_LABEL_DIGITS = 4
# The dimension of a sweep's list of points. The sweeps, which name it, are slow to import.
_POINT = "point"
# In inches, for one of several maps.
_MAP_HEIGHT = 2.8


class _Output(NamedTuple):
    """A variable, and the roles of its dimensions.

    Attributes:
        along: The dimensions that lie along the horizontal axis of its curves: one, or else none.
        swept: The others, each of whose points has a curve, or a number if there are no curves.
    """

    values: xr.DataArray
    along: list[Hashable]
    swept: list[Hashable]

    @property
    def is_drawable(self) -> bool:
        """Whether any plot shows so many dimensions."""
        return bool(self.swept) and (len(self.along) == 1 if self.along else len(self.swept) <= 2)

    @property
    def is_ensemble(self) -> bool:
        """Whether it has curves that differ in more than the one parameter of a grid."""
        return bool(self.along) and (len(self.swept) > 1 or self.swept == [_POINT])

    @property
    def is_map(self) -> bool:
        """Whether it is one number over two parameters."""
        return not self.along and len(self.swept) == 2


def sweep(
    result: xr.Dataset, /, ax: Axes | None = None, *, observe: str | Sequence[str] | None = None
) -> Axes:
    """Draw each output of a sweep in a panel of its own, as its shape suggests.

    One swept parameter gives a line, and two give a contour map, in which failed points are grey.
    Time courses get a line each: up to seven with a legend, and more with a colour bar. An ensemble
    of them, such as a population's, gives its median, with bands that hold 50 % and 95 % of it.
    Use `result.sel` to cut a larger sweep.

    Args:
        result: What `sweep` returned.
        ax: Where to draw one output. By default, a new figure.
        observe: The outputs to draw. By default all, with a whole run cut down as in `trajectory`.

    Returns:
        The axes of the first output. `ax.figure.axes` lists the others.
    """
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(f"This plot takes the dataset of a sweep, not {result!r:.60}.")
    outputs = _drawable_outputs(result, observe, has_one_panel=ax is not None)
    names = [str(output.values.name) for output in outputs]
    has_maps = any(output.is_map for output in outputs)
    panels = layout.panels_for_outputs(names, ax, _MAP_HEIGHT if has_maps else style.ROW_HEIGHT)

    legend_titles = []
    for panel, name, output in zip(panels, names, outputs, strict=True):
        legend_titles.append(_draw_output(panel, output))
        if len(panels) > 1:
            layout.name_panel(panel, name)
    _finish_curves(panels, outputs, result)
    layout.wrap_labels(panels)
    if ax is None:
        layout.legends_beside(panels, legend_titles)
    elif outputs[0].along and style.labelled(ax):
        style.legend(ax, title=legend_titles[0])
    return panels[0]


def _draw_output(ax: Axes, output: _Output) -> str:
    """Draw one output as its shape suggests. Returns the title for its legend."""
    values, along, swept = output
    if along:
        return _draw_curves(ax, output)
    if output.is_map:
        _draw_map(ax, values.sortby([values[dim] for dim in swept]))
    else:
        _draw_line(ax, values)
    return ""


def _finish_curves(panels: list[Axes], outputs: list[_Output], result: xr.Dataset) -> None:
    """Give curves their horizontal axis. One of time has doses, and is shared if all have it."""
    have_one_axis = all(output.along == outputs[0].along for output in outputs)
    sharing = [panels] if have_one_axis else [[panel] for panel in panels]
    for its_panels, output in zip(sharing, outputs, strict=False):
        if not output.along:
            continue
        x = result[output.along[0]]
        if x.name in result["status"].dims:  # a parameter of the grid
            for panel in its_panels:
                _label_parameter_axis(panel, x)
        elif layout.is_in_days(x):
            layout.share_time(its_panels, x)
            # Any other colour would pass for that of one of the swept values.
            doses.draw_marks(its_panels, doses.within(doses.stored_marks(result, style.GREY), x))


def _drawable_outputs(
    result: xr.Dataset, observe: str | Sequence[str] | None, has_one_panel: bool
) -> list[_Output]:
    """The outputs to draw. One that no plot shows is an error if it was named, or if all are so."""
    names = choose_outputs(observe, variable_names(result), has_one_panel)
    outputs = [_output(result, name) for name in names]
    drawable = [output for output in outputs if output.is_drawable]
    others = [output.values for output in outputs if not output.is_drawable]
    if others and (observe is not None or not drawable):
        raise InputError(
            f"{others[0].name} has the dimensions {others[0].dims}, which no plot shows. Keep one "
            "or two swept ones, and choose a value of the others with result.sel."
        )
    report_left_off([str(values.name) for values in others], "no plot shows so many dimensions")
    if all(output.is_ensemble and output.values.isnull().all() for output in drawable):
        raise InputError(
            "Every point of this sweep failed, so there is nothing to draw. See its status."
        )
    return drawable


def _output(result: xr.Dataset, name: str) -> _Output:
    values = result[name].squeeze()
    # Each point has a status, so the status has just the swept dimensions.
    swept = [dim for dim in values.dims if dim in result["status"].dims]
    inner = [dim for dim in values.dims if dim not in swept]
    if not inner and len(swept) == 2 and _POINT in swept:
        # A list of points has no order to map, so each of them is a curve along the grid.
        return _Output(values, [dim for dim in swept if dim != _POINT], [_POINT])
    return _Output(values, inner, swept)


def _parameter_label(coordinate: xr.DataArray) -> str:
    """A swept parameter goes by its name, which is shorter than its meaning."""
    return style.with_unit(str(coordinate.name), style.unit_of(coordinate))


def _axis_scale(coordinate: xr.DataArray) -> Literal["log", "linear"]:
    """Logarithmic for values that are spaced by a constant ratio."""
    x = np.sort(coordinate.values)
    is_geometric = len(x) > 2 and x[0] > 0 and np.allclose(x[1:] / x[:-1], x[1] / x[0])
    return "log" if is_geometric and x[-1] > _MIN_LOG_RATIO * x[0] else "linear"


def _label_parameter_axis(ax: Axes, coordinate: xr.DataArray) -> None:
    ax.set_xscale(_axis_scale(coordinate))
    style.label_axes(ax, x=_parameter_label(coordinate))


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
    _label_parameter_axis(ax, x)
    style.label_axes(ax, y=style.label(values))


def _draw_curves(ax: Axes, output: _Output) -> str:
    """A curve for each point, or bands if that would be too many. Returns the legend's title."""
    values, (along,), swept = output
    values = values.sortby(values[along])
    x = values[along]
    grid = [dim for dim in swept if dim != _POINT]
    grid_size = math.prod(values.sizes[dim] for dim in grid)
    first_colour = len(ax.lines)  # so that a second call on the same axes takes new colours
    title = ""
    if grid_size * values.sizes.get(_POINT, 1) <= _FEW:
        title, parts = _split(values, swept)
        for index, (label, curve) in enumerate(parts, first_colour):
            ax.plot(x.values, curve.values, label=label, **style.line_style(index))
    elif not output.is_ensemble:
        _draw_family(ax, values, swept[0], along)
    elif 1 < grid_size <= _FEW:  # a population at each of a few values
        title, parts = _split(values, grid)
        title += f"\nmedian and {max(_OVERLAID_BAND_OPACITIES)} % of runs"
        for index, (label, ensemble) in enumerate(parts, first_colour):
            _draw_bands(ax, ensemble, along, style.colour(index), label)
    else:
        _draw_bands(ax, values, along, style.colour(first_colour))

    style.label_axes(ax, style.label(x), style.label(values))
    return title


def _split(
    values: xr.DataArray, dims: list[Hashable]
) -> tuple[str, list[tuple[str, xr.DataArray]]]:
    """A legend's title, and then the label and the values of each point along some dimensions."""
    parameters = [x for x in values.coords.values() if x.ndim and set(x.dims) <= set(dims)]
    if not 0 < len(parameters) <= _MOST_PARAMETERS_IN_LEGEND:
        parameters = [values[dim] for dim in dims]  # a list of points is then known by its numbers
    parts = []
    for position in np.ndindex(*(values.sizes[dim] for dim in dims)):
        where = dict(zip(dims, position, strict=True))
        label = ", ".join(_value_label(x, x.isel(where, missing_dims="ignore")) for x in parameters)
        parts.append((label, values.isel(where)))
    return ", ".join(map(_parameter_label, parameters)), parts


def _value_label(coordinate: xr.DataArray, value: xr.DataArray) -> str:
    """One of a coordinate's values, with as many digits as tell it from the others."""
    if coordinate.dtype.kind != "f":
        return str(value.item())
    distinct = np.unique(coordinate.values)
    digits = _LABEL_DIGITS
    while len({f"{each:.{digits}g}" for each in distinct}) < len(distinct):
        digits += 1
    return f"{value.item():.{digits}g}"


def _draw_family(ax: Axes, values: xr.DataArray, swept: Hashable, along: Hashable) -> None:
    """A curve for each of many values of one parameter, which a colour bar shows."""
    x = values[along]
    parameter = values[swept]
    curves = [np.column_stack([x, row]) for row in values.transpose(swept, along).values]
    lines = LineCollection(curves, array=parameter.values, norm=_axis_scale(parameter))
    ax.add_collection(lines)
    ax.autoscale_view()
    colour_bar = ax.figure.colorbar(lines, ax=ax)
    colour_bar.set_label(_parameter_label(parameter), **style.PLAIN)


def _draw_bands(
    ax: Axes, values: xr.DataArray, along: Hashable, colour: str, name: str = ""
) -> None:
    """The median of many curves, and bands between their percentiles. One of several has a name."""
    x = values[along]
    curves = values.transpose(..., along).values.reshape(-1, len(x))
    solved = curves[~np.isnan(curves).any(axis=1)]
    label = name or f"median of {len(solved):,}"
    if len(solved) < len(curves):
        label += f", without {len(curves) - len(solved):,} that failed"
    if not len(solved):
        ax.plot([], [], color=colour, label=label)
        return
    for percent, opacity in (_OVERLAID_BAND_OPACITIES if name else _BAND_OPACITIES).items():
        low, high = np.percentile(solved, [50 - percent / 2, 50 + percent / 2], axis=0)
        band = ax.fill_between(x, low, high, color=colour, alpha=opacity, lw=0)
        if not name:
            band.set_label(f"{percent} % of runs")
    ax.plot(x, np.median(solved, axis=0), color=colour, label=label)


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
