"""The doses behind a result, and their marks along the foot of its panels."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bonejax.core import assembly
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.io.scenario_file import parse_scenario
from bonejax.plot import style

# More rows of marks than this would take too much of a panel, so they are merged into one.
_MOST_ROWS = 5
# The share of a panel's height that a row takes.
_ROW_HEIGHT = 0.045
# Across a panel, more marks than this run into each other.
_MOST_MARKS = 80
# Matplotlib's usual margin around the curves, to which the marks' own height is added.
_MARGIN = 0.05
# For one run's drugs. Its curves take the palette's first colours, and black would pass for ticks.
_COLOURS = style.COLOURS[3:6]
# In points: how far below the axes the marks are explained, which is level with the axis's label,
# and the distance from each line of that to the next.
_KEY_DEPTH = 22
_KEY_SPACING = 11


class Marks(NamedTuple):
    """The days of some doses, their intervention's name if it is known, and their colour."""

    name: str
    days: np.ndarray
    colour: str


def stored_marks(data: xr.Dataset, colour: str = "") -> list[Marks]:
    """As `marks_of`, for the scenario that a sweep or a saved result records, if that opens."""
    text = data.attrs.get("scenario")
    if not isinstance(text, str) or "[interventions." not in text:
        return []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when the scenario was first built
            scenario = parse_scenario(text, "The result's scenario")
    except InputError:  # such as a user's class that is not defined here
        return []
    # Where a sweep moves an intervention's days, those of the scenario are no run's.
    in_days = [str(name) for name, x in data.coords.items() if x.attrs.get("units") == "day"]
    moved = set(map(assembly.owner_of, in_days))
    return [marks for marks in marks_of(scenario, colour) if marks.name not in moved]


def marks_of(scenario: Scenario, colour: str = "") -> list[Marks]:
    """The doses of each intervention. A dose of zero is none.

    With no `colour`, each intervention has its own.
    """
    return [
        Marks(name, days, colour or _COLOURS[index % len(_COLOURS)])
        for index, (name, days) in enumerate(assembly.dose_days(scenario).items())
    ]


def within(marks: Iterable[Marks], times: ArrayLike) -> list[Marks]:
    """The doses from the first to the last of some times that are days."""
    days = np.asarray(times, float)
    first = days.min(where=np.isfinite(days), initial=np.inf)
    last = days.max(where=np.isfinite(days), initial=-np.inf)
    cut = [
        each._replace(days=each.days[(first <= each.days) & (each.days <= last)]) for each in marks
    ]
    return [each for each in cut if each.days.size]


def draw_marks(panels: Iterable[Axes], marks: Sequence[Marks]) -> None:
    """Mark doses on some panels, and say what the marks are wherever the time is labelled."""
    if not marks:
        return
    rows = _rows(marks)
    for panel in panels:
        for position, row in enumerate(reversed(rows)):  # the first is on top, as in a legend
            _draw_row(panel, row, position)
        panel.set_ymargin(_MARGIN + _ROW_HEIGHT * len(rows))
        if panel.xaxis.label.get_visible():
            _draw_key(panel, rows)


def _rows(marks: Sequence[Marks]) -> list[Marks]:
    """A row for each schedule. One that several runs share has no run's colour."""
    rows: dict[tuple[str, bytes], Marks] = {}
    for each in marks:
        key = (each.name, each.days.tobytes())
        rows[key] = each._replace(colour=style.GREY) if key in rows else each
    if len(rows) <= _MOST_ROWS:
        return list(rows.values())
    return [Marks("", np.unique(np.concatenate([each.days for each in marks])), style.GREY)]


def _draw_row(ax: Axes, row: Marks, position: int) -> None:
    """Ticks at the foot. Doses too close to be told apart, as daily ones are, join into a bar."""
    height = _ROW_HEIGHT * (position + 0.75)  # the first stands clear of the axis and its ticks
    foot = ax.get_xaxis_transform()
    _, days, colour = row
    if len(days) > _MOST_MARKS:
        span = max(days[-1] - days[0], ax.dataLim.width)
        is_apart = np.diff(days) > span / _MOST_MARKS
        starts = days[np.append(True, is_apart)]
        stops = days[np.append(is_apart, True)]
        ax.hlines(np.full(starts.shape, height), starts, stops, colour, lw=4, transform=foot)
        days = np.union1d(starts, stops)
    ax.scatter(days, np.full(days.shape, height), 25, colour, marker="|", transform=foot)


def _draw_key(ax: Axes, rows: Sequence[Marks]) -> None:
    """A line under the axes for each intervention, in the colour of its marks if they have one."""
    colours: dict[str, str] = {}
    for name, _, colour in rows:
        colours[name] = colour if colours.get(name, colour) == colour else style.GREY
    lines_above = sum(text.get_gid() == "doses" for text in ax.texts)  # from earlier plots
    for line, (name, colour) in enumerate(colours.items(), lines_above):
        ax.annotate(
            f"| {name} doses" if name else "| doses",
            xy=(1, 0),
            xycoords="axes fraction",
            xytext=(0, -_KEY_DEPTH - _KEY_SPACING * line),
            textcoords="offset points",
            color=colour,
            fontsize="small",
            ha="right",
            va="top",
            gid="doses",
            **style.PLAIN,
        )
