"""Figure 6: formation against resorption as the metastasis grows.

It is the run of figure 5, drawn in the plane of figure 3.
"""

import pandas as pd
from matplotlib.figure import Figure

from bonejax.paper.presentation import (
    Claim,
    format_values,
    label_point,
    new_figure,
    sign_phases,
    turnover_axes,
)
from bonejax.paper.solves import tumour_run
from bonejax.plot.style import PURPLE

# The days to label, and which way each label shifts to clear the curve.
_LABEL_SHIFTS = {0: (-18, 4), 7: (8, -9), 14: (22, -2), 28: (22, 1), 70: (20, 6), 364: (-22, 2)}


def compute() -> pd.DataFrame:
    """The two rates through the year."""
    return tumour_run()[["time", "resorption", "formation"]]


def draw(table: pd.DataFrame) -> Figure:
    """The path, with a dot each week."""
    figure, (ax,) = new_figure(4.4, 4.3)
    path = table.set_index("time")
    turnover_axes(ax, path)
    ax.plot(path["resorption"], path["formation"], color=PURPLE)
    weekly = path[path.index % 7 == 0]
    ax.plot(
        weekly["resorption"],
        weekly["formation"],
        "o",
        color="black",
        markersize=2.5,
        label="one dot a week",
    )
    for day, shift in _LABEL_SHIFTS.items():
        label_point(ax, f"day {day}", path["resorption"][day], path["formation"][day], shift)
    ax.legend(loc="lower right")
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The turn from loss to gain, and the turnover at the end."""
    path = table.set_index("time")
    phases = sign_phases(path["formation"] - path["resorption"])
    crossing_days = phases.index[1:]
    end_over_start = path.iloc[-1] / path.iloc[0]
    return [
        Claim(
            "Fig. 6: the path crosses the diagonal once, from loss to gain",
            f"day {format_values(crossing_days, '.0f')}",
            list(phases) == [-1, 1],
        ),
        Claim(
            "Fig. 6: resorption and formation both end above normal",
            format_values(end_over_start, ".2f", " times normal"),
            bool((end_over_start > 1).all()),
        ),
    ]
