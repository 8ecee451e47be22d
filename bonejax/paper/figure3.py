"""Figure 3: steady formation against resorption, as proliferation and PTH vary.

Above the diagonal bone is gained, and below it lost. A lasting infusion of PTH (parathyroid
hormone) is anabolic if it moves the steady state above the diagonal, and catabolic if below.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bonejax.paper.presentation import (
    Claim,
    format_values,
    label_point,
    new_figure,
    rounds_to,
    turnover_axes,
)
from bonejax.paper.solves import find_zeros, steady_rates
from bonejax.plot.style import BLUE, RED


class Panel(NamedTuple):
    """The parameters that tell one panel from another."""

    nu: float
    OBp_sat: float


class _Point(NamedTuple):
    """The inputs of one steady state: a factor on P_OBp, and an infusion of PTH in pM/day."""

    factor: float
    PTH_rate: float


PANELS = {
    "a": Panel(nu=0.75, OBp_sat=0.005),
    "b": Panel(nu=0.75, OBp_sat=0.01),
    "c": Panel(nu=0.75, OBp_sat=0.03),
    "d": Panel(nu=0.25, OBp_sat=0.03),
}
_LABELLED_POINTS = {
    "normal": _Point(factor=1, PTH_rate=0),
    "A": _Point(factor=0, PTH_rate=0),
    "B": _Point(factor=2, PTH_rate=0),
    "C": _Point(factor=1, PTH_rate=400),
    "D": _Point(factor=2, PTH_rate=200),
}
# The curve without PTH runs from A to a little beyond B.
_FACTORS = np.linspace(0, 2.2, 111)
# Along each of these curves PTH rises, at this factor on P_OBp.
_PTH_CURVES = {"PTH from normal": 1.0, "PTH from B": 2.0}
# The response saturates, so the rates crowd towards zero.
_PTH_RATES = 3000 * np.linspace(0, 1, 121) ** 2

# Where each label sits to clear the curves, and the exceptions in the crowded panels.
_LABEL_SHIFTS = {"normal": (24, -1), "A": (7, -1), "B": (-7, 2), "C": (3, -8), "D": (2, 8)}
_CROSSING_LABEL_SHIFT = (-2, 8)
_LABEL_SHIFTS_BY_PANEL = {
    "b": {"C": (-5, 7)},
    "c": {"normal": (30, 3), "A": (8, 2), "C": (-5, 6)},
    "d": {"A": (3, -8), "D": (-6, 5)},
}


def compute() -> pd.DataFrame:
    """Three curves and the labelled points, for each panel."""
    tables = {name: _compute_panel(panel) for name, panel in PANELS.items()}
    table = pd.concat(tables, names=["panel"]).reset_index(["panel", "series"])
    return table.drop(columns="P_OBp_offset").reset_index(drop=True)


def _compute_panel(panel: Panel) -> pd.DataFrame:
    rows = [("proliferation", _Point(factor, 0)) for factor in _FACTORS]
    crossings = []
    for name, factor in _PTH_CURVES.items():
        rows += [(name, _Point(factor, rate)) for rate in _PTH_RATES]
        crossings += _crossings(panel, factor)
    rows += _LABELLED_POINTS.items()
    rows += [("E" + "'" * index, point) for index, point in enumerate(crossings)]  # E, E', ...

    factors = [point.factor for _, point in rows]
    rates = [point.PTH_rate for _, point in rows]
    table = steady_rates(panel.nu, panel.OBp_sat, factors, PTH_rate=rates)
    return table.set_axis(pd.Index([series for series, _ in rows], name="series"))


def _crossings(panel: Panel, factor: float) -> list[_Point]:
    """Where a curve of rising PTH crosses the diagonal."""

    def bone_gain(rates: np.ndarray) -> pd.Series:
        return steady_rates(panel.nu, panel.OBp_sat, factor, PTH_rate=rates)["BV_rate"]

    # The normal point lies on the diagonal, and is no crossing.
    return [_Point(factor, rate) for rate in find_zeros(bone_gain, _PTH_RATES[1:])]


def draw(table: pd.DataFrame) -> Figure:
    """Four panels, each on a scale of its own."""
    figure, axes = new_figure(7.0, 7.0, panels_per_side=2)
    for ax, name in zip(axes, PANELS, strict=True):
        rows = table[table["panel"] == name].set_index("series")
        _draw_panel(ax, name, rows[["resorption", "formation"]])
    axes[0].legend(loc="upper left")
    return figure


def _draw_panel(ax: Axes, name: str, rates: pd.DataFrame) -> None:
    def plot(rows: pd.DataFrame, colour: str, style: str = "-", label: str | None = None) -> None:
        ax.plot(rows["resorption"], rows["formation"], style, color=colour, label=label)

    turnover_axes(ax, rates)
    panel = PANELS[name]
    ax.set_title(f"({name})  ν = {panel.nu:g}, OBp_sat = {panel.OBp_sat:g} pM")
    plot(rates.loc["proliferation"], BLUE, label="P_OBp varies")
    plot(rates.loc["PTH from normal"], RED, label=f"PTH, 0 to {_PTH_RATES[-1]:.0f} pM/day")
    plot(rates.loc["PTH from B"], RED)

    points = rates.drop(["proliferation", *_PTH_CURVES])
    plot(points, "black", "o")
    shifts = _LABEL_SHIFTS | _LABEL_SHIFTS_BY_PANEL.get(name, {})
    for label, x, y in points.itertuples():
        label_point(ax, label, x, y, shifts.get(label, _CROSSING_LABEL_SHIFT))
    if name == "c":
        _mark_angle(ax, rates.loc["PTH from normal"].values)


def _mark_angle(ax: Axes, curve: np.ndarray) -> None:
    """The PTH-response angle: an arc from the diagonal to a curve's tangent at its first point."""
    x, y = curve[0]
    dx, dy = curve[1] - curve[0]
    directions = np.linspace(np.pi / 4, np.arctan2(dy, dx), 21)
    radius = 0.37 * ax.get_xlim()[1]
    arc_x = x + radius * np.cos(directions)
    arc_y = y + radius * np.sin(directions)
    ax.plot([*arc_x, x], [*arc_y, y], color="black", linewidth=0.6)  # and back along the tangent
    label_point(ax, "α", arc_x[6], arc_y[6], shift=(5, 5))


def check(table: pd.DataFrame) -> list[Claim]:
    """The sign of the response to PTH in each panel, and where it changes."""
    bone_gain = table.set_index(["panel", "series"])["BV_rate"].sort_index()

    def has_sign(claim: str, point: str, panels: list[str], sign: int) -> Claim:
        rates = np.concatenate([np.atleast_1d(bone_gain[panel, point]) for panel in panels])
        return Claim(claim, format_values(rates, "+.4f", " %/day"), bool((sign * rates > 0).all()))

    def crosses_at(claim: str, panel: str, factors: list[int], rates: list[float]) -> Claim:
        found = table[(table["panel"] == panel) & table["series"].str.startswith("E")]
        result = rounds_to(claim, found["PTH_rate"], rates, decimals=2, unit=" pM/day")
        on_right_curves = list(found["P_OBp_factor"]) == factors
        return result._replace(holds=result.holds and on_right_curves)

    return [
        has_sign("Fig. 3: PTH is catabolic at C in (a) and (d)", "C", ["a", "d"], sign=-1),
        has_sign("Fig. 3: PTH is anabolic at C in (b) and (c)", "C", ["b", "c"], sign=1),
        has_sign("Fig. 3: with doubled proliferation, D in (a) is anabolic", "D", ["a"], sign=1),
        crosses_at("Fig. 3: (a) has one crossing, from B, at {}", "a", factors=[2], rates=[583.58]),
        crosses_at(
            "Fig. 3: (b) has two crossings, from normal and from B, at {}",
            "b",
            factors=[1, 2],
            rates=[621.65, 1552.49],
        ),
    ]
