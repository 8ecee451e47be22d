"""The doses behind a result, and their marks along the foot of its panels."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bonejax.core import assembly
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.io.scenario_file import parse_scenario
from bonejax.plot import style

# More rows of marks than this would take too much of a panel, so they are merged into one.
_MOST_ROWS = 5
# Matplotlib's usual margin around the curves, to which the marks' own height is added.
_MARGIN = 0.05
# For one run's drugs. Its curves take the palette's first colours, and black would pass for ticks.
_COLOURS = style.COLOURS[3:6]
# In points: how far below the axes the marks are explained, which is level with the axis's label,
# and the distance from each line of that to the next.
_KEY_DEPTH = 22
_KEY_SPACING = 11


class Marks(NamedTuple):
    """The days on which one intervention gives a dose, and the colour to mark them in."""

    name: str
    days: np.ndarray
    colour: str


def stored_marks(data: xr.Dataset, time: xr.DataArray, colour: str = "") -> list[Marks]:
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
    return [marks for marks in marks_of(scenario, time, colour) if marks.name not in moved]


def marks_of(scenario: Scenario, time: xr.DataArray, colour: str = "") -> list[Marks]:
    """The doses of each intervention that fall within some times. A dose of zero is none.

    With no `colour`, each intervention has its own.
    """
    days_by_name: dict[str, np.ndarray] = {}
    for state, days, amounts in assembly.doses(scenario):
        given = np.asarray(days)[np.asarray(amounts) != 0]
        within = given[(given >= float(time.min())) & (given <= float(time.max()))]
        if within.size:
            name = assembly.owner_of(state)
            days_by_name[name] = np.union1d(days_by_name.get(name, []), within)
    return [
        Marks(name, days, colour or _COLOURS[index % len(_COLOURS)])
        for index, (name, days) in enumerate(days_by_name.items())
    ]


def draw_marks(panels: Iterable[Axes], marks: Sequence[Marks], explained: Iterable[Axes]) -> None:
    """Mark doses on some panels, and say what the marks are under those that are `explained`."""
    if not marks:
        return
    rows = _rows(marks)
    for panel in panels:
        for position, row in enumerate(rows):
            style.mark_doses(panel, row.days, row.colour, position)
        panel.set_ymargin(_MARGIN + style.DOSE_ROW_HEIGHT * len(rows))

    colours: dict[str, str] = {}
    for name, _, colour in rows:
        colours[name] = colour if colours.get(name, colour) == colour else style.GREY
    for panel in explained:
        lines_above = sum(text.get_gid() == "doses" for text in panel.texts)  # from earlier plots
        for line, (name, colour) in enumerate(colours.items(), lines_above):
            panel.annotate(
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


def _rows(marks: Sequence[Marks]) -> list[Marks]:
    """A row for each schedule. One that several runs share has no run's colour."""
    rows: dict[tuple[str, bytes], Marks] = {}
    for each in marks:
        key = (each.name, each.days.tobytes())
        rows[key] = each._replace(colour=style.GREY) if key in rows else each
    if len(rows) <= _MOST_ROWS:
        return list(rows.values())
    return [Marks("", np.unique(np.concatenate([each.days for each in marks])), style.GREY)]
