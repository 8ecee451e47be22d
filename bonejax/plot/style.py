"""What every plot shares: axes, labels, colours and saving."""

import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from bonejax.errors import InputError
from bonejax.io import files

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PURPLE = COLOURS[:4]
GREY = "#777777"
# Keywords for any text that a user wrote, so that "$5 to $10" is not read as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")

_DASHES = ("-", "--", ":", "-.")
# The labels that Matplotlib itself gives to what was drawn without one.
_AUTOMATIC_LABEL = re.compile(r"_child\d+|_nolegend_")
# In inches: Matplotlib's usual width, and a height that grows with the number of panels.
_FIGURE_WIDTH = 6.4
_BASE_HEIGHT = 2.0
_HEIGHT_PER_PANEL = 1.7

DAYS_PER_YEAR = 365.25
# A run that is longer than this many days, which is two years, has its time in years.
_LONGEST_IN_DAYS = 731
# Across a panel, more marks than this run into each other.
_MOST_DOSE_MARKS = 80
# The share of a panel's height that a row of them takes.
DOSE_ROW_HEIGHT = 0.045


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


def panels(count: int, *, sharex: bool = False) -> list[Axes]:
    """A column of axes in a new figure, which `pyplot.show` and notebooks display."""
    from matplotlib import pyplot  # noqa: PLC0415 - slow to import, and needless for files

    height = _BASE_HEIGHT + _HEIGHT_PER_PANEL * count
    figure = pyplot.figure(figsize=(_FIGURE_WIDTH, height), layout="constrained")
    return list(figure.subplots(count, sharex=sharex, squeeze=False)[:, 0])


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


def label_axes(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Label either axis, or both, as plain text."""
    if x is not None:
        ax.set_xlabel(x, **PLAIN)
    if y is not None:
        ax.set_ylabel(y, **PLAIN)


class _YearLocator(MaxNLocator):
    """Ticks at round numbers of years, on an axis whose data are days."""

    def tick_values(self, vmin: float, vmax: float) -> Any:  # Matplotlib's stubs deny it an array
        years = super().tick_values(vmin / DAYS_PER_YEAR, vmax / DAYS_PER_YEAR)
        return DAYS_PER_YEAR * np.asarray(years)


def time_axis(ax: Axes, last_day: float) -> None:
    """Label the horizontal axis as the time, in years if the run is long.

    The data stay in days, so whatever a user adds to the axes is in days too.
    """
    if last_day <= _LONGEST_IN_DAYS:
        label_axes(ax, x="time (day)")
        return
    ax.xaxis.set_major_locator(_YearLocator("auto", steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda day, _: f"{day / DAYS_PER_YEAR:g}"))
    label_axes(ax, x="time (year)")


def mark_doses(ax: Axes, days: ArrayLike, colour: str, row: int = 0) -> None:
    """Mark doses along the foot of the axes. Each `row` is drawn above the one before.

    Doses that come too close together to be told apart, as daily ones do, are joined into a bar.
    """
    height = DOSE_ROW_HEIGHT * (row + 0.75)  # the first stands clear of the axis and its ticks
    foot = ax.get_xaxis_transform()
    marks = np.sort(np.ravel(days))
    if len(marks) > _MOST_DOSE_MARKS:
        span = max(marks[-1] - marks[0], ax.dataLim.width)
        is_apart = np.diff(marks) > span / _MOST_DOSE_MARKS
        starts = marks[np.append(True, is_apart)]
        stops = marks[np.append(is_apart, True)]
        ax.hlines(np.full(starts.shape, height), starts, stops, colour, lw=4, transform=foot)
        marks = np.union1d(starts, stops)
    ax.scatter(marks, np.full(marks.shape, height), 25, colour, marker="|", transform=foot)


def labelled(ax: Axes) -> list[Artist | Container]:
    """What has been drawn with a label. Matplotlib's own list drops any that start with `_`."""
    drawn: list[Artist | Container] = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    return [
        each
        for each in drawn
        if each.get_label() and not _AUTOMATIC_LABEL.fullmatch(str(each.get_label()))
    ]


def legend(ax: Axes, **options: Any) -> None:
    """A legend of everything that has a label, as plain text. `options` are `Axes.legend`'s."""
    handles = labelled(ax)
    # The labels are put in afterwards, since a legend too may drop any that start with `_`.
    placeholders = ["entry"] * len(handles)
    box = ax.legend(handles, placeholders, **{"frameon": False, **options})
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)


def legend_beside(ax: Axes) -> None:
    """A legend to the right of the axes, where it hides no line."""
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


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
