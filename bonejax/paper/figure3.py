"""Figure 3: steady formation against resorption, as proliferation and PTH vary."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax.paper.canvas import note, sheet, turnover_axes
from bonejax.paper.claims import Claim, listed, quoted
from bonejax.paper.solves import steady_rates, zeros
from bonejax.plot.style import BLUE, RED

# Each panel's nu and OBp_sat.
PANELS = {"a": (0.75, 0.005), "b": (0.75, 0.01), "c": (0.75, 0.03), "d": (0.25, 0.03)}
# Each point's factor on P_OBp, and its PTH infusion in pM/day.
_POINTS = {"normal": (1, 0), "A": (0, 0), "B": (2, 0), "C": (1, 400), "D": (2, 200)}
_ORIGINS = {"PTH from normal": 1.0, "PTH from B": 2.0}
# The response saturates, so the rates crowd towards zero.
_INFUSIONS = 3000 * np.linspace(0, 1, 121) ** 2
# Where each label sits to clear the curves, and the exceptions in the crowded panels.
_SHIFTS = {"normal": (24, -1), "A": (7, -1), "B": (-7, 2), "C": (3, -8), "D": (2, 8)}
_CROWDED = {
    "b": {"C": (-5, 7)},
    "c": {"normal": (30, 3), "A": (8, 2), "C": (-5, 6)},
    "d": {"A": (3, -8), "D": (-6, 5)},
}


def compute() -> pd.DataFrame:
    """Three curves and the labelled points, for each panel."""
    panels = {name: _panel(*setting) for name, setting in PANELS.items()}
    table = pd.concat(panels, names=["panel"]).reset_index(["panel", "series"])
    return table.drop(columns="P_OBp_offset").reset_index(drop=True)


def _panel(nu: float, OBp_sat: float) -> pd.DataFrame:
    def crossings(factor: float) -> list[tuple[float, float]]:
        def net(rates: np.ndarray) -> pd.Series:
            return steady_rates(nu, OBp_sat, factor, PTH_rate=rates)["BV_rate"]

        # The normal point lies on the diagonal, and is no crossing.
        return [(factor, rate) for rate in zeros(net, _INFUSIONS[1:])]

    found = [point for factor in _ORIGINS.values() for point in crossings(factor)]
    points = _POINTS | {"E" + "'" * index: point for index, point in enumerate(found)}
    rows = [
        *(("proliferation", factor, 0) for factor in np.linspace(0, 2.2, 111)),
        *((name, factor, rate) for name, factor in _ORIGINS.items() for rate in _INFUSIONS),
        *((name, *point) for name, point in points.items()),
    ]
    series, factors, rates = zip(*rows, strict=True)
    table = steady_rates(nu, OBp_sat, factors, PTH_rate=rates)
    return table.set_axis(pd.Index(series, name="series"))


def draw(table: pd.DataFrame) -> Figure:
    """Four panels, each on a scale of its own."""
    figure, axes = sheet(7.0, 7.0, side=2)
    for ax, (name, (nu, OBp_sat)) in zip(axes, PANELS.items(), strict=True):
        rows = table[table["panel"] == name].set_index("series")[["resorption", "formation"]]
        turnover_axes(ax, 1.2 * np.nanmax(rows))
        ax.set_title(f"({name})  ν = {nu:g}, OBp_sat = {OBp_sat:g} pM")
        ax.plot(*rows.loc["proliferation"].values.T, color=BLUE, label="P_OBp varies")
        for origin, label in zip(
            _ORIGINS, (f"PTH, 0 to {_INFUSIONS[-1]:.0f} pM/day", None), strict=True
        ):
            ax.plot(*rows.loc[origin].values.T, color=RED, label=label)
        points = rows.drop(["proliferation", *_ORIGINS])
        ax.plot(*points.values.T, "o", color="black")
        shifts = _SHIFTS | _CROWDED.get(name, {})
        for point, (x, y) in zip(points.index, points.values, strict=True):
            note(ax, point, x, y, shifts.get(point, (-2, 8)))
        if name == "c":
            _mark_angle(ax, rows.loc["PTH from normal"].values)
    axes[0].legend(loc="upper left")
    return figure


def _mark_angle(ax: Axes, curve: np.ndarray) -> None:
    """An arc from the diagonal to the curve's tangent at the normal point."""
    (x, y), (across, up) = curve[0], curve[1] - curve[0]
    turn, radius = np.linspace(np.pi / 4, np.arctan2(up, across), 21), 0.37 * ax.get_xlim()[1]
    arc = x + radius * np.cos(turn), y + radius * np.sin(turn)
    ax.plot([*arc[0], x], [*arc[1], y], color="black", linewidth=0.6)
    note(ax, "α", arc[0][6], arc[1][6], (5, 5))


def check(table: pd.DataFrame) -> list[Claim]:
    """The sign of the response to PTH in each panel, and where it changes."""
    net = table.set_index(["panel", "series"])["BV_rate"].sort_index()

    def sign(claim: str, point: str, panels: str, direction: int) -> Claim:
        rates = np.concatenate([np.atleast_1d(net[panel, point]) for panel in panels])
        return Claim(claim, listed(rates, "+.4f", " %/day"), bool((direction * rates > 0).all()))

    def crossings(claim: str, panel: str, factors: list[int], expected: list[float]) -> Claim:
        found = table[(table["panel"] == panel) & table["series"].str.startswith("E")]
        result = quoted(claim, found["PTH_rate"], expected, 2, " pM/day")
        return result._replace(holds=result.holds and list(found["P_OBp_factor"]) == factors)

    return [
        sign("Fig. 3: PTH is catabolic at C in (a) and (d)", "C", "ad", -1),
        sign("Fig. 3: PTH is anabolic at C in (b) and (c)", "C", "bc", 1),
        sign("Fig. 3: with doubled proliferation, D in (a) is anabolic", "D", "a", 1),
        crossings("Fig. 3: (a) has one crossing, from B, at {}", "a", [2], [583.58]),
        crossings(
            "Fig. 3: (b) has two crossings, from normal and from B, at {}",
            "b",
            [1, 2],
            [621.65, 1552.49],
        ),
    ]
