"""What every plot shares: axes, labels, colours and saving."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from bonejax.errors import InputError
from bonejax.io import files
from bonejax.io.tables.times import DAYS_PER_UNIT

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PURPLE = COLOURS[:4]
GREY = "#777777"
# Keywords for any text that a user wrote, so that "$5 to $10" is not read as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
# A censored row is drawn at its limit, as an open triangle that points to where the truth lies.
CENSORED_MARKERS = {1: "v", -1: "^"}
BAND_OPACITY = 0.2

_DASHES = ("-", "--", ":", "-.")
# No more series than this can each have a line of their own.
MOST_NAMED = len(COLOURS) * len(_DASHES)
# The labels that Matplotlib itself gives to what was drawn without one.
_AUTOMATIC_LABEL = re.compile(r"_child\d+|_nolegend_")
# In inches. A figure of one column has Matplotlib's usual width.
_BASE_WIDTH = 2.0
_WIDTH_PER_COLUMN = 4.4
_BASE_HEIGHT = 2.0
ROW_HEIGHT = 1.7

_YEAR = DAYS_PER_UNIT["year"]
# A run that is longer than this many days, which is two years, has its time in years.
_LONGEST_IN_DAYS = 731


def colour(index: int) -> str:
    """The colour of a plot's series, counted from zero."""
    return COLOURS[index % len(COLOURS)]


def dashes(index: int) -> str:
    """One of the styles of line, counted from zero, which is solid."""
    return _DASHES[index % len(_DASHES)]


def line_style(index: int) -> dict[str, Any]:
    """Keywords for a series' line: a colour, and dashes that change as the colours run out."""
    times_round_palette = index // len(COLOURS)
    return {"color": colour(index), "linestyle": dashes(times_round_palette)}


def panels(count: int, columns: int = 1, row_height: float = ROW_HEIGHT) -> list[Axes]:
    """Axes, row by row, in a new figure that `pyplot.show` and notebooks display."""
    from matplotlib import pyplot  # noqa: PLC0415 - slow to import, and needless for files

    rows = math.ceil(count / columns)
    size = (_BASE_WIDTH + _WIDTH_PER_COLUMN * columns, _BASE_HEIGHT + row_height * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(rows, columns)
    return [figure.add_subplot(cells[position]) for position in range(count)]


def axes(ax: Axes | None) -> Axes:
    """The axes given, or new ones."""
    if ax is None:
        return panels(1)[0]
    if not isinstance(ax, Axes):
        raise InputError(f"ax takes one Matplotlib Axes, or None, not {ax!r:.80}.")
    return ax


def unit_of(variable: xr.DataArray) -> str:
    """A variable's unit. A pure number has none."""
    unit = str(variable.attrs.get("units", ""))
    return "" if unit == "1" else unit


def with_unit(text: str, unit: str) -> str:
    """Text with its unit in brackets, if it has one."""
    return f"{text} ({unit})" if unit else text


def label(variable: xr.DataArray) -> str:
    """An axis label from a variable's attributes, such as "time (day)"."""
    return with_unit(str(variable.attrs.get("long_name", variable.name)), unit_of(variable))


def series_label(group: str, subject: str) -> str:
    """Both with a colon between them, as in "placebo: CTX", or whichever is not blank."""
    return ": ".join(filter(None, (group, subject)))


def relative_label(name: str, peak: float, unit: str) -> str:
    """The label of a series that has been divided by its peak."""
    return with_unit(name, f"1 = {peak:.3g} {unit}".strip())


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Label either axis, or both, as plain text."""
    if x is not None:
        ax.set_xlabel(x, **PLAIN)
    if y is not None:
        ax.set_ylabel(y, **PLAIN)


class _YearLocator(MaxNLocator):
    """Ticks at round numbers of years, on an axis whose data are days."""

    def tick_values(self, vmin: float, vmax: float) -> Any:  # Matplotlib's stubs deny it an array
        years = super().tick_values(vmin / _YEAR, vmax / _YEAR)
        return _YEAR * np.asarray(years)


def time_axis(ax: Axes, last_day: float) -> None:
    """Label the horizontal axis as the time, in years if the run is long.

    The data stay in days, so whatever a user adds to the axes is in days too.
    """
    if last_day <= _LONGEST_IN_DAYS:
        label_axes(ax, x="time (day)")
        return
    ax.xaxis.set_major_locator(_YearLocator("auto", steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda day, _: f"{day / _YEAR:g}"))
    label_axes(ax, x="time (year)")


def draw_band(ax: Axes, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str) -> Artist:
    """The band around a curve."""
    return ax.fill_between(x, low, high, color=colour, alpha=BAND_OPACITY, linewidth=0)


def labelled(ax: Axes) -> list[Artist | Container]:
    """What has been drawn with a label. Matplotlib's own list drops any that start with `_`."""
    drawn: list[Artist | Container] = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    return [
        each
        for each in drawn
        if each.get_label() and not _AUTOMATIC_LABEL.fullmatch(str(each.get_label()))
    ]


def legend(ax: Axes, **options: Any) -> Legend:
    """A legend of everything that has a label, as plain text. `options` are `Axes.legend`'s."""
    handles = labelled(ax)
    # The labels are put in afterwards, since a legend too may drop any that start with `_`.
    placeholders = ["entry"] * len(handles)
    box = ax.legend(handles, placeholders, **{"frameon": False, **options})
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
    box.get_title().set(**PLAIN)
    return box


def save_figure(figure: Figure, path: files.PathLike, *more: files.PathLike) -> None:
    """Write a figure atomically, in the format that each extension names, and close it."""
    try:
        targets = [files.require_file(each, SUFFIXES) for each in (path, *more)]
        for target in targets:
            with files.replacing(target) as draft:
                figure.savefig(draft, format=target.suffix[1:].lower())
    finally:
        if figure.canvas.manager is not None:  # pyplot keeps its figures until they are closed
            from matplotlib import pyplot  # noqa: PLC0415 - loaded already, as it owns the figure

            pyplot.close(figure)
