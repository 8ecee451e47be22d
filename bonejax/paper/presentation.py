"""How the paper's results are presented: the look of the figures, and the form of the claims.

Margins are fixed and no label is a formula, because Matplotlib's layout engines and its formula
parser would take longer than all the solves together.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bonejax.plot.style import GREY

# Figures

RC_PARAMS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # left to itself, Matplotlib measures every tick to place a title
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "savefig.dpi": 200,
}
# In inches: room for tick labels and an axis label, or at the top for a title.
_LEFT_MARGIN = 0.75
_BOTTOM_MARGIN = 0.55
_TOP_MARGIN = 0.3
# As a share of a panel's height.
_ROW_GAP = 0.36


def new_figure(
    width: float,
    height: float,
    panels_per_side: int = 1,
    right_margin: float = 0.2,
    column_gap: float = 0.3,
) -> tuple[Figure, list[Axes]]:
    """A figure with a square of panels. Sizes are in inches, and the gap is a share of a panel."""
    figure = Figure((width, height))
    spacing = {
        "left": _LEFT_MARGIN / width,
        "right": 1 - right_margin / width,
        "bottom": _BOTTOM_MARGIN / height,
        "top": 1 - _TOP_MARGIN / height,
        "wspace": column_gap,
        "hspace": _ROW_GAP,
    }
    panels = figure.subplots(panels_per_side, panels_per_side, squeeze=False, gridspec_kw=spacing)
    return figure, list(panels.flat)


def turnover_axes(ax: Axes, rates: pd.DataFrame) -> None:
    """Formation against resorption on equal scales, with the diagonal where they balance."""
    limit = 1.2 * np.nanmax(rates)  # room for labels beyond the furthest point
    ax.plot([0, limit], [0, limit], color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=(0, limit), ylim=(0, limit), aspect="equal")
    ax.set(xlabel="Resorption (%/day)", ylabel="Formation (%/day)")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    for x, y, text in ((0.8, 0.94, "gain"), (0.94, 0.82, "loss")):
        ax.text(x, y, text, color=GREY, ha="center", style="italic", transform=ax.transAxes)


def label_point(ax: Axes, text: str, x: float, y: float, shift: tuple[float, float]) -> None:
    """Text beside a point, shifted right and up by some printer's points."""
    ax.annotate(text, (x, y), shift, textcoords="offset points", ha="center", va="center")


# Claims


class Claim(NamedTuple):
    """What is claimed, the value computed, and whether that bears the claim out."""

    claim: str
    value: str
    holds: bool


def format_values(values: ArrayLike, spec: str, unit: str = "") -> str:
    """Some numbers in one format, and their unit."""
    text = ", ".join(format(value, spec) for value in np.atleast_1d(values))
    return f"{text}{unit}" if text else "none"


def rounds_to(claim: str, values: ArrayLike, quoted: ArrayLike, decimals: int, unit: str) -> Claim:
    """The claim that values round to those quoted, which replace the `{}` in its text."""
    values = np.atleast_1d(values)
    quoted = np.atleast_1d(quoted)
    half_last_digit = 0.5 / 10**decimals
    holds = values.shape == quoted.shape and (abs(values - quoted) <= half_last_digit).all()
    return Claim(
        claim.format(format_values(quoted, f".{decimals}f", unit)),
        format_values(values, f".{decimals + 1}f", unit),  # a digit more, to show how near it is
        bool(holds),
    )


def sign_phases(course: pd.Series) -> pd.Series:
    """Each sign that a time course takes in turn, indexed by the day on which it begins.

    Day 0 is left out: the bone starts in balance, so its sign there is a rounding error.
    """
    signs = np.sign(course.iloc[1:])
    return signs[signs != signs.shift()]
