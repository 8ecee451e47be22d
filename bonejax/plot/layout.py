"""Figures of several panels: their arrangement, and labels and legends that fit them."""

import math
import textwrap
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from bonejax.errors import InputError
from bonejax.plot import style

# More panels than this take many seconds to draw, and cannot be read on a screen.
MOST_PANELS = 48
# The most panels that are put in one column, and in two. More go in three.
_COLUMN_LIMITS = (5, 12)

# In inches. A figure of one column has Matplotlib's usual width.
_BASE_WIDTH = 2.0
_WIDTH_PER_COLUMN = 4.4
_BASE_HEIGHT = 2.0
ROW_HEIGHT = 1.7
# As many characters as fit along the side of such a row, and as many entries as fit beside it.
_LABEL_WIDTH = 26
_LEGEND_ROWS = 8


def grid(count: int, columns: int | None = None, row_height: float = ROW_HEIGHT) -> list[Axes]:
    """Panels in a new figure, row by row. A few form one column."""
    from matplotlib import pyplot  # noqa: PLC0415 - slow to import, and needless for files

    if columns is None:
        columns = 1 + sum(count > limit for limit in _COLUMN_LIMITS)
    rows = math.ceil(count / columns)
    size = (_BASE_WIDTH + _WIDTH_PER_COLUMN * columns, _BASE_HEIGHT + row_height * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(cells[position]) for position in range(count)]


def panels_for_outputs(
    names: Sequence[str], ax: Axes | None, row_height: float = ROW_HEIGHT
) -> list[Axes]:
    """A panel for each output, or the axes that were given for one."""
    if ax is None and len(names) > 1:
        return grid(len(names), row_height=row_height)
    if len(names) > 1:
        raise InputError(
            f"One Axes takes one output. Leave out ax, or choose one, as observe={names[0]!r}."
        )
    return [style.axes(ax)]


def share_time(panels: Sequence[Axes], time: xr.DataArray) -> list[Axes]:
    """Give panels one axis of time, labelled under each column. Returns those lowest panels."""
    # An earlier plot on the same axes may have run for longer.
    last_day = max(panel.dataLim.x1 for panel in panels)
    lowest = list({panel.get_position().x0: panel for panel in panels}.values())
    for panel in panels[1:]:
        panel.sharex(panels[0])
    panels[0].autoscale_view()
    for panel in panels:
        if is_in_days(time):
            style.time_axis(panel, last_day)
        else:
            style.label_axes(panel, x=style.label(time))
        if panel not in lowest:
            panel.xaxis.label.set_visible(False)
            panel.tick_params(labelbottom=False)
    return lowest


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
    widths: dict[float, float] = {}
    for panel, title in zip(panels, titles or [""] * len(panels), strict=True):
        if not (count := len(style.labelled(panel))):
            continue
        columns = math.ceil(count / _LEGEND_ROWS)
        box = legend(panel, title, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)
        column = panel.get_position().x0
        widths[column] = max(widths.get(column, 0), box.get_window_extent().width)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    figure.set_figwidth(figure.get_figwidth() + sum(widths.values()) / figure.dpi)


def legend(ax: Axes, title: str = "", **options: object) -> Legend:
    """As `style.legend`, with a title that is plain text too."""
    style.legend(ax, title=title, **options)
    box = ax.get_legend()
    assert box is not None
    box.get_title().set(**style.PLAIN)
    return box
