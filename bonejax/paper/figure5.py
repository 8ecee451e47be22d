"""Figure 5: a year of a prostate cancer metastasis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax.paper.canvas import sheet
from bonejax.paper.claims import Claim, quoted
from bonejax.paper.solves import tumour_run
from bonejax.plot.style import BLUE, GREEN, GREY, PURPLE, RED


def compute() -> pd.DataFrame:
    """The tumour, what it secretes, and the bone's volume."""
    return tumour_run().drop(columns=["resorption", "formation", "BV_rate"])


def draw(table: pd.DataFrame) -> Figure:
    """Four panels, from cause to effect."""
    figure, axes = sheet(7.4, 5.2, side=2, gap=0.52)
    tumour, signals, wnt, bone = axes
    expression = tumour.twinx()

    def line(ax: Axes, name: str, colour: str, label: str | None = None) -> None:
        ax.plot(table["time"], table[name], color=colour, label=label)

    line(tumour, "PCa", "black", "tumour cells")
    line(expression, "beta_PSA", GREEN, "PSA expression")
    line(expression, "beta_Wnt", BLUE, "Wnt expression")
    line(signals, "PTHrP", RED, "PTHrP")
    line(signals, "PSA", GREEN, "PSA")
    line(wnt, "Wnt", BLUE)
    bone.axhline(0, color=GREY, linewidth=0.6)
    line(bone, "BV_change", PURPLE)
    tumour.set(title="(a)  Tumour", ylabel="Tumour cells (pM)")
    expression.set(ylabel="Expression (1/day)", ylim=(0, 1.15 * table["beta_Wnt"].max()))
    expression.spines["right"].set_visible(True)
    signals.set(title="(b)  PTHrP and PSA", ylabel="Concentration (pM)")
    wnt.set(title="(c)  Wnt", ylabel="Concentration (pM)")
    bone.set(title="(d)  Bone volume", ylabel="Change in bone volume (%)")
    for ax in axes:
        ax.set(xlim=(0, table["time"].max()), xlabel="Time (days)", xticks=[0, 100, 200, 300])
    for ax in (tumour, signals, wnt):
        ax.set_ylim(bottom=0)
    lines = [*tumour.lines, *expression.lines]
    tumour.legend(handles=lines, loc="lower right", handlelength=1, borderaxespad=0, fontsize=7)
    signals.legend(loc="center right")
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The loss that comes first, and the gain that follows."""
    change = table.set_index("time")["BV_change"]
    signs = np.sign(change.iloc[1:])
    phases = signs[signs != signs.shift()]
    words = {-1: "loss", 1: "gain"}
    story = ", then ".join(f"{words.get(s, 'neither')} from day {t:.0f}" for t, s in phases.items())
    lowest = change.idxmin()
    return [
        Claim("Fig. 5: the lesion first loses bone, then gains it", story, list(phases) == [-1, 1]),
        Claim(
            "Fig. 5: bone volume is lowest within a day of day 35",
            f"day {lowest:g}",
            bool(abs(lowest - 35) <= 1),
        ),
        quoted("Fig. 5: the lowest change in bone volume is {}", change.min(), -0.4977, 4, " %"),
        quoted(
            "Fig. 5: on days 100, 200 and 365 the change is {}",
            change[[100.0, 200.0, 365.0]],
            [0.2486, 2.3456, 6.6791],
            4,
            " %",
        ),
    ]
