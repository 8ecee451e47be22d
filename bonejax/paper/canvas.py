"""The look of the paper's figures.

Margins are fixed and no label is a formula, because Matplotlib's layout engines and its formula
parser would take longer than all the solves together.
"""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax.plot.style import GREY

SETTINGS: dict[Any, Any] = {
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


def sheet(
    width: float, height: float, side: int = 1, right: float = 0.2, gap: float = 0.3
) -> tuple[Figure, list[Axes]]:
    """A figure with `side` by `side` axes. Its size and right margin are in inches."""
    figure = Figure((width, height))
    margins = {
        "left": 0.75 / width,
        "right": 1 - right / width,
        "bottom": 0.55 / height,
        "top": 1 - 0.3 / height,
    }
    spacing = {**margins, "wspace": gap, "hspace": 0.36}
    return figure, list(figure.subplots(side, side, squeeze=False, gridspec_kw=spacing).flat)


def turnover_axes(ax: Axes, limit: float) -> None:
    """Formation against resorption on equal scales, with the diagonal where they balance."""
    ax.plot([0, limit], [0, limit], color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=(0, limit), ylim=(0, limit), aspect="equal")
    ax.set(xlabel="Resorption (%/day)", ylabel="Formation (%/day)")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    for x, y, text in ((0.8, 0.94, "gain"), (0.94, 0.82, "loss")):
        ax.text(x, y, text, color=GREY, ha="center", style="italic", transform=ax.transAxes)


def note(ax: Axes, text: str, x: float, y: float, shift: tuple[float, float]) -> None:
    """Text beside a point, shifted by some printer's points."""
    ax.annotate(text, (x, y), shift, textcoords="offset points", ha="center", va="center")
