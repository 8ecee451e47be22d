"""Figures of several panels: their arrangement, and labels and legends that fit them."""

import math
import textwrap
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from bonejax.errors import InputError
from bonejax.plot import style

# More panels than this take many seconds to draw, and cannot be read on a screen.
MOST_PANELS = 48
# The most panels that are put in one column, and in two. More go in three.
_COLUMN_LIMITS = (5, 12)

# As many characters as fit along the side of a row.
_LABEL_WIDTH = 26
# As many entries of a legend as fit beside a row, and beside a panel that has the figure to itself.
_LEGEND_ROWS = 8
_LEGEND_ROWS_ALONE = 14
# Keywords for a legend to the right of its axes, where it hides no line.
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


def grid(count: int, row_height: float = style.ROW_HEIGHT) -> list[Axes]:
    """Panels in a new figure, in as many columns as their number calls for."""
    columns = 1 + sum(count > limit for limit in _COLUMN_LIMITS)
    return style.panels(count, columns, row_height)


def panels_for_outputs(
    names: Sequence[str], ax: Axes | None, row_height: float = style.ROW_HEIGHT
) -> list[Axes]:
    """A panel for each output, or the axes that were given for one."""
    if ax is None and len(names) > 1:
        return grid(len(names), row_height)
    if len(names) > 1:
        raise InputError(
            f"One Axes takes one output. Leave out ax, or choose one, as observe={names[0]!r}."
        )
    return [style.axes(ax)]


def share_time(panels: Sequence[Axes], time: xr.DataArray) -> None:
    """Give panels one axis of time, labelled under each column."""
    # An earlier plot on the same axes may have run for longer.
    last_day = max(panel.dataLim.x1 for panel in panels)
    for panel in panels[1:]:
        panel.sharex(panels[0])
    panels[0].autoscale_view()
    for panel in panels:
        if is_in_days(time):
            style.time_axis(panel, last_day)
        else:
            style.label_axes(panel, x=style.label(time))
    label_lowest_only(panels)


def label_lowest_only(panels: Sequence[Axes]) -> None:
    """Hide the horizontal axis's text in all but the last panel of each column."""
    lowest = {panel.get_position().x0: panel for panel in panels}.values()
    for panel in panels:
        if panel not in lowest:
            panel.xaxis.label.set_visible(False)
            panel.tick_params(which="both", labelbottom=False)


def is_in_days(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is a run's time. A user's own dataset may have another unit."""
    is_time = str(coordinate.name).startswith(("time", "day"))
    return is_time and coordinate.attrs.get("units") == "day"


def name_panel(ax: Axes, name: str) -> None:
    """Title a panel with what it shows, unless its label has that name already."""
    if name not in ax.get_ylabel():
        ax.set_title(name, loc="left", fontsize="medium", **style.PLAIN)


def wrap_labels(panels: Sequence[Axes]) -> None:
    """Break the vertical labels of several panels into lines, so that they do not overlap."""
    if len(panels) > 1:
        for panel in panels:
            lines = textwrap.wrap(panel.get_ylabel(), _LABEL_WIDTH, break_long_words=False)
            style.label_axes(panel, y="\n".join(lines))


def legends_beside(panels: Sequence[Axes], titles: Sequence[str] = ()) -> None:
    """A legend to the right of each panel of our own figure, which is widened to hold them."""
    rows = _LEGEND_ROWS if len(panels) > 1 else _LEGEND_ROWS_ALONE
    widths: dict[float, float] = {}
    for panel, title in zip(panels, titles or [""] * len(panels), strict=True):
        if not (count := _count_entries(panel)):
            continue
        box = style.legend(panel, title=title, ncols=math.ceil(count / rows), **BESIDE)
        column = panel.get_position().x0
        widths[column] = max(widths.get(column, 0), box.get_window_extent().width)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    figure.set_figwidth(figure.get_figwidth() + sum(widths.values()) / figure.dpi)


def legend_over_data(ax: Axes) -> None:
    """A compact, framed legend, for a user's axes that are crowded with points."""
    if count := _count_entries(ax):
        size = "small" if count <= _LEGEND_ROWS else "x-small"
        style.legend(ax, frameon=True, fontsize=size, ncols=math.ceil(count / _LEGEND_ROWS_ALONE))


def _count_entries(ax: Axes) -> int:
    """The length of a legend. If it would be too long it is zero, and a note says so."""
    count = len(style.labelled(ax))
    if count <= style.MOST_NAMED:
        return count
    note = f"{count} series, too many for a legend"
    ax.set_title(note, loc="right", fontsize="small", color=style.GREY)
    return 0
