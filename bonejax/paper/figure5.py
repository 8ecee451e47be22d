"""Figure 5: a year of a prostate cancer metastasis.

The tumour's PTHrP (parathyroid hormone-related protein) first drives resorption. Later its PSA
(prostate-specific antigen) cleaves PTHrP, and its Wnt makes pre-osteoblasts proliferate.
"""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax.paper.presentation import Claim, new_figure, rounds_to, sign_phases
from bonejax.paper.solves import tumour_run
from bonejax.plot.style import BLUE, GREEN, GREY, PURPLE, RED


def compute() -> pd.DataFrame:
    """The tumour, what it secretes, and the bone's volume."""
    return tumour_run().drop(columns=["resorption", "formation", "BV_rate"])


def draw(table: pd.DataFrame) -> Figure:
    """Four panels, from cause to effect."""
    figure, axes = new_figure(7.4, 5.2, panels_per_side=2, column_gap=0.52)
    tumour, signals, wnt, bone = axes

    def plot(ax: Axes, name: str, colour: str, label: str | None = None) -> None:
        ax.plot(table["time"], table[name], color=colour, label=label)

    plot(tumour, "PCa", "black", "tumour cells")
    tumour.set(title="(a)  Tumour", ylabel="Tumour cells (pM)")
    expression = tumour.twinx()
    plot(expression, "beta_PSA", GREEN, "PSA expression")
    plot(expression, "beta_Wnt", BLUE, "Wnt expression")
    expression.set(ylabel="Expression (1/day)", ylim=(0, 1.15 * table["beta_Wnt"].max()))
    expression.spines["right"].set_visible(True)
    lines = [*tumour.lines, *expression.lines]
    tumour.legend(handles=lines, loc="lower right", handlelength=1, borderaxespad=0, fontsize=7)

    plot(signals, "PTHrP", RED, "PTHrP")
    plot(signals, "PSA", GREEN, "PSA")
    signals.set(title="(b)  PTHrP and PSA", ylabel="Concentration (pM)")
    signals.legend(loc="center right")

    plot(wnt, "Wnt", BLUE)
    wnt.set(title="(c)  Wnt", ylabel="Concentration (pM)")

    bone.axhline(0, color=GREY, linewidth=0.6)
    plot(bone, "BV_change", PURPLE)
    bone.set(title="(d)  Bone volume", ylabel="Change in bone volume (%)")

    for ax in axes:
        ax.set(xlim=(0, table["time"].max()), xlabel="Time (days)", xticks=[0, 100, 200, 300])
    for ax in (tumour, signals, wnt):
        ax.set_ylim(bottom=0)
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The loss that comes first, and the gain that follows."""
    change = table.set_index("time")["BV_change"]
    phases = sign_phases(change)
    words = {-1: "loss", 1: "gain"}
    story = ", then ".join(
        f"{words.get(sign, 'neither')} from day {day:.0f}" for day, sign in phases.items()
    )
    lowest_day = change.idxmin()
    return [
        Claim("Fig. 5: the lesion first loses bone, then gains it", story, list(phases) == [-1, 1]),
        Claim(
            "Fig. 5: bone volume is lowest within a day of day 35",
            f"day {lowest_day:g}",
            bool(abs(lowest_day - 35) <= 1),
        ),
        rounds_to(
            "Fig. 5: the lowest change in bone volume is {}",
            change.min(),
            -0.4977,
            decimals=4,
            unit=" %",
        ),
        rounds_to(
            "Fig. 5: on days 100, 200 and 365 the change is {}",
            change[[100.0, 200.0, 365.0]],
            [0.2486, 2.3456, 6.6791],
            decimals=4,
            unit=" %",
        ),
    ]
