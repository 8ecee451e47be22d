"""The arms of a trial in a figure: their colours, markers and panels.

An arm's look follows from its position among the fit's conditions, so it is the same in every plot.
A figure has a row for each observable. Once the colours run out it has several columns too, each
with its own arms, so that no two arms on a panel have the same colour.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bonejax.plot import doses, layout, style

_MARKERS = "osDPX*hp"  # triangles are kept for limits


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
        "linestyle": style.dashes(variant),
        "marker": _MARKERS[variant % len(_MARKERS)],
    }


def draw_panels(
    order: Iterable[str],
    pairs: Iterable[tuple[str, str]],
    draw: Callable[[Axes, str, Sequence[str]], Sequence[doses.Marks]],
) -> Axes:
    """A new figure for some pairs of an arm and an observable. Returns its last panel.

    The arms fill the columns in their `order`. `draw` is given each panel, its observable, and the
    arms of its column that have that, and returns the doses to mark.
    """
    present = dict.fromkeys(pairs)
    shown = {arm for arm, _ in present}
    names = [arm for arm in order if arm in shown]
    observables = list(dict.fromkeys(observable for _, observable in present))
    is_crowd = len(names) > style.MOST_NAMED  # such as a study's subjects
    column_count = 1 if is_crowd else math.ceil(len(names) / len(style.COLOURS))
    per_column = math.ceil(len(names) / column_count)
    columns = [names[start : start + per_column] for start in range(0, len(names), per_column)]

    cells = list(itertools.product(observables, columns))
    marks = {}
    for panel, (observable, column) in zip(
        style.panels(len(cells), len(columns)), cells, strict=True
    ):
        if its_arms := [arm for arm in column if (arm, observable) in present]:
            marks[panel] = draw(panel, observable, its_arms)
        else:
            panel.remove()

    panels = list(marks)
    # Each panel ends with its own data, so one label may not serve them all.
    spans = {(panel.get_xlabel(), *panel.dataLim.intervalx) for panel in panels}
    if len(spans) == 1 and panels[0].get_xlabel().startswith("time"):
        layout.label_lowest_only(panels)
    for panel in panels:
        doses.draw_marks([panel], marks[panel])
    layout.legends_beside(panels)
    return panels[-1]


def draw_interval(ax: Axes, x: float, low: float, high: float, colour: str) -> None:
    """The interval of a single value, such as a steady state."""
    ax.vlines(x, low, high, color=colour, alpha=style.BAND_OPACITY, linewidth=16)


def draw_dashes(ax: Axes, x: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Predicted values that lie on no curve."""
    ax.plot(x, values, color=colour, marker="_", markersize=22, linestyle="")
