"""The arms of a trial in a figure: their colours, panels, curves, doses and legends.

An arm's look follows from its position among the fit's conditions, so it is the same in every plot.
A figure has a row for each observable. Once the colours run out it has several columns too, each
with its own arms and legend, so that no two arms on a panel have the same colour.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from bonejax.plot import style

# More arms than this, such as a study's subjects, are a crowd: one column, with no legend.
MOST_NAMED = 28

_MARKERS = "osDPX*hp"  # triangles are kept for limits
_BAND_OPACITY = 0.2
# The share of the data's height that is left free below them, for each row of dose marks.
_ROOM_FOR_DOSES = 0.04

# In inches, for a figure of several columns.
_COLUMN_WIDTH = 4.6
_ROW_HEIGHT = 2.3
_LEGEND_HEIGHT = 1.2
# About how many characters of a legend's small type fit in an inch, and how many a key takes.
_CHARACTERS_PER_INCH = 13
_CHARACTERS_OF_KEY = 8
# A legend with more entries than this needs smaller type, and one with twice as many two columns.
_MOST_IN_SMALL_TYPE = 8


def positions(conditions: Iterable[str]) -> dict[str, int]:
    """The position of each of a fit's conditions."""
    return {condition: position for position, condition in enumerate(conditions)}


def look(position: int, variant: int | None = None) -> dict[str, Any]:
    """The colour, dashes and marker of an arm.

    The last two tell it from other arms of its colour. Or with a `variant`, they tell apart the
    observables that share a panel.
    """
    if variant is None:
        variant = position // len(style.COLOURS)
    return {
        "color": style.colour(position),
        "linestyle": style.line_style(variant * len(style.COLOURS))["linestyle"],
        "marker": _MARKERS[variant % len(_MARKERS)],
    }


def label(condition: str, subject: str) -> str:
    """Both with a colon between them, or whichever is not blank."""
    return ": ".join(filter(None, (condition, subject)))


def draw_panels(
    order: Iterable[str],
    pairs: Iterable[tuple[str, str]],
    draw: Callable[[Axes, str, Sequence[str]], None],
) -> Axes:
    """A new figure for some pairs of an arm and an observable. Returns its last panel.

    The arms fill the columns in their `order`. `draw` is given each panel, its observable, and the
    arms of its column. It should label them all, even one with nothing to show there, since the top
    panel's legend serves the column.
    """
    present = dict.fromkeys(pairs)
    shown = {arm for arm, _ in present}
    names = [arm for arm in order if arm in shown]
    observables = list(dict.fromkeys(observable for _, observable in present))
    column_count = math.ceil(len(names) / len(style.COLOURS)) if len(names) <= MOST_NAMED else 1
    per_column = math.ceil(len(names) / column_count)

    drawn: list[Axes] = []
    for number, panels in enumerate(_columns_of_panels(len(observables), column_count)):
        its_arms = names[number * per_column : (number + 1) * per_column]
        top = len(drawn)
        for panel, observable in zip(panels, observables, strict=True):
            if any((arm, observable) in present for arm in its_arms):
                draw(panel, observable, its_arms)
                drawn.append(panel)
            else:
                panel.remove()
        legend(drawn[top], "above")
    return drawn[-1]


def _columns_of_panels(row_count: int, column_count: int) -> list[list[Axes]]:
    if column_count == 1:
        return [style.panels(row_count)]
    from matplotlib import pyplot  # noqa: PLC0415 - slow to import, and needless for files

    size = (_COLUMN_WIDTH * column_count, _LEGEND_HEIGHT + _ROW_HEIGHT * row_count)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return figure.subplots(row_count, column_count, squeeze=False).T.tolist()


def legend(ax: Axes, place: Literal["above", "beside", "inside"]) -> None:
    """A legend of what is labelled, or a note of how many they are if it cannot hold them."""
    labels = [str(each.get_label()) for each in style.labelled(ax)]
    if len(labels) > MOST_NAMED:
        note = f"{len(labels)} series, too many for a legend"
        ax.set_title(note, loc="left", fontsize="small", color=style.GREY)
    elif labels and place == "above":
        width = _CHARACTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
        columns = max(int(width / (_CHARACTERS_OF_KEY + max(map(len, labels)))), 1)
        style.legend(ax, fontsize="small", ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))
    elif labels:
        options = {
            "fontsize": "small" if len(labels) <= _MOST_IN_SMALL_TYPE else "x-small",
            "ncols": 1 if len(labels) <= 2 * _MOST_IN_SMALL_TYPE else 2,
        }
        if place == "beside":
            style.legend(ax, loc="upper left", bbox_to_anchor=(1, 1), **options)
        else:
            style.legend(ax, frameon=True, **options)


def draw_band(ax: Axes, days: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
    """The band around a curve."""
    ax.fill_between(days, low, high, color=colour, alpha=_BAND_OPACITY, linewidth=0)


def draw_interval(ax: Axes, x: float, low: float, high: float, colour: str) -> None:
    """The interval of a single value, such as a steady state."""
    ax.vlines(x, low, high, color=colour, alpha=_BAND_OPACITY, linewidth=16)


def draw_dashes(ax: Axes, x: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Predicted values that lie on no curve."""
    ax.plot(x, values, color=colour, marker="_", markersize=22, linestyle="")


def draw_doses(
    ax: Axes, doses: Mapping[int, np.ndarray], first_day: float, last_day: float
) -> None:
    """A row of marks below the data for each arm, by its position, that has a dose in this span."""
    shown = {
        position: days[(first_day <= days) & (days <= last_day)] for position, days in doses.items()
    }
    rows = [(position, days) for position, days in shown.items() if len(days)]
    if not rows or len(rows) > len(style.COLOURS):  # more would take the data's room
        return
    bottom, top = ax.dataLim.intervaly
    if ax.get_yscale() == "linear" and np.isfinite([bottom, top]).all():
        room = _ROOM_FOR_DOSES * len(rows) * (top - bottom)
        ax.update_datalim([(first_day, bottom - room)])
    for row, (position, days) in enumerate(reversed(rows)):  # from the top, as in the legend
        style.mark_doses(ax, days, style.colour(position), row)
