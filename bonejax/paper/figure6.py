"""Figure 6: formation against resorption as the metastasis grows."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bonejax.paper.canvas import note, sheet, turnover_axes
from bonejax.paper.claims import Claim, listed
from bonejax.paper.solves import tumour_run
from bonejax.plot.style import PURPLE

# The days to label, and which way each label shifts to clear the curve.
_SHIFTS = {0: (-18, 4), 7: (8, -9), 14: (22, -2), 28: (22, 1), 70: (20, 6), 364: (-22, 2)}


def compute() -> pd.DataFrame:
    """The two rates through the year."""
    return tumour_run()[["time", "resorption", "formation"]]


def draw(table: pd.DataFrame) -> Figure:
    """The path, with a dot each week."""
    figure, (ax,) = sheet(4.4, 4.3)
    path = table.set_index("time")
    turnover_axes(ax, 1.2 * np.nanmax(path))
    ax.plot(*path.values.T, color=PURPLE)
    weekly = path[path.index % 7 == 0]
    ax.plot(*weekly.values.T, "o", color="black", markersize=2.5, label="one dot a week")
    for day, shift in _SHIFTS.items():
        note(ax, f"day {day}", path["resorption"][day], path["formation"][day], shift)
    ax.legend(loc="lower right")
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The turn from loss to gain, and the turnover at the end."""
    path = table.set_index("time")
    # Day 0 is on the diagonal, so its side is a rounding error.
    sides = np.sign(path["formation"] - path["resorption"]).iloc[1:]
    phases = sides[sides != sides.shift()]
    ratios = path.iloc[-1] / path.iloc[0]
    return [
        Claim(
            "Fig. 6: the path crosses the diagonal once, from loss to gain",
            f"day {listed(phases.index[1:], '.0f')}",
            list(phases) == [-1, 1],
        ),
        Claim(
            "Fig. 6: resorption and formation both end above normal",
            listed(ratios, ".2f", " times normal"),
            bool((ratios > 1).all()),
        ),
    ]
