"""Figure 4: the PTH-response angle over nu and OBp_sat.

The angle is the one that figure 3 marks in panel (c). It is negative where a little more PTH
(parathyroid hormone) loses bone. The paper calibrates OBp_sat by it.
"""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure

import bonejax as bj
from bonejax.paper.figure3 import PANELS
from bonejax.paper.presentation import (
    Claim,
    format_values,
    label_point,
    new_figure,
    rounds_to,
)
from bonejax.paper.solves import angles, find_zeros

# The angle that the paper aims for, in degrees, and the values of nu at which it does so.
_TARGET_ANGLE = -4.5
_LIKELY_NUS = (0.4, 0.5, 0.6)
_CONTOUR_LEVELS = (-70, -40, -20, -10, _TARGET_ANGLE, -2, 0, 2, 5, 10, 20, 30, 45)
# The axis of OBp_sat, in pM. It starts low enough to show some of the region that is not allowed.
_MIN_OBP_SAT = 7e-4
_MAX_OBP_SAT = 0.04
_OBP_SAT_TICKS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.04)
_GRID_POINTS = 81  # along each axis


def compute() -> pd.DataFrame:
    """The map, the marked points, and where the angle meets the paper's target."""
    model = bj.Buenzli2012()
    nus = np.arange(_GRID_POINTS) / (_GRID_POINTS - 1)
    # The grid starts just inside the allowed region, whose edge is OBp_bar.
    saturations = np.geomspace(1.001 * float(model.OBp_bar), _MAX_OBP_SAT, _GRID_POINTS)

    rows: list[tuple[str, float, float]] = []  # the series, nu and OBp_sat
    rows += [("map", nu, OBp_sat) for OBp_sat in saturations for nu in nus]
    rows += [(f"({name})", panel.nu, panel.OBp_sat) for name, panel in PANELS.items()]
    for nu in _LIKELY_NUS:
        rows += [("target", nu, OBp_sat) for OBp_sat in _on_target(nu, saturations)]
    rows.append(("default", float(model.nu), float(model.OBp_sat)))
    rows.append(("no proliferation", 0.0, float(model.OBp_sat)))

    points = pd.DataFrame(rows, columns=["series", "nu", "OBp_sat"])
    table = angles(points["nu"], points["OBp_sat"])
    table.insert(0, "series", points["series"])
    return table


def _on_target(nu: float, saturations: np.ndarray) -> list[float]:
    """The values of OBp_sat at which the angle is the target."""
    return find_zeros(lambda grid: angles(nu, grid)["pth_angle"] - _TARGET_ANGLE, saturations)


def draw(table: pd.DataFrame) -> Figure:
    """Filled contours, red where PTH is catabolic, with the panels of figure 3 marked."""
    figure, (ax,) = new_figure(5.4, 4.2, right_margin=1.05)
    filled = _draw_contours(ax, table[table["series"] == "map"])

    edge = float(bj.Buenzli2012().OBp_bar)
    ax.axhspan(_MIN_OBP_SAT, edge, color="0.8", linewidth=0)
    middle = np.sqrt(_MIN_OBP_SAT * edge)  # on a logarithmic axis
    label_point(ax, "not allowed: OBp_sat < OBp_bar", 0.5, middle, shift=(0, 0))
    for name, panel in PANELS.items():
        ax.plot(panel.nu, panel.OBp_sat, "o", color="black")
        label_point(ax, f"({name})", panel.nu, panel.OBp_sat, shift=(-11, -1.5))

    ax.set(yscale="log", xlim=(0, 1), ylim=(_MIN_OBP_SAT, _MAX_OBP_SAT))
    ax.set_yticks(_OBP_SAT_TICKS, [_tick_label(tick) for tick in _OBP_SAT_TICKS])
    ax.minorticks_off()
    ax.set(xlabel="Share of new pre-osteoblasts from proliferation, ν", ylabel="OBp_sat (pM)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, borderaxespad=0)

    box = ax.get_position()
    in_margin = figure.add_axes((box.x1 + 0.03, box.y0, 0.03, box.height))
    colour_bar = figure.colorbar(filled, in_margin, label="PTH-response angle α (degrees)")
    colour_bar.set_ticks(_CONTOUR_LEVELS, labels=[_tick_label(level) for level in _CONTOUR_LEVELS])
    return figure


def _draw_contours(ax: Axes, rows: pd.DataFrame) -> QuadContourSet:
    """Bands of colour, and lines at zero and at the target. Returns the bands."""
    grid = rows.pivot(index="OBp_sat", columns="nu", values="pth_angle")
    surface = (grid.columns, grid.index, grid.values)
    # The colour map's white middle is skipped, so that every band shows its sign.
    negative_bands = _CONTOUR_LEVELS.index(0)
    positive_bands = len(_CONTOUR_LEVELS) - 1 - negative_bands
    shades = [*np.linspace(0.05, 0.44, negative_bands), *np.linspace(0.56, 0.9, positive_bands)]
    filled = ax.contourf(*surface, _CONTOUR_LEVELS, colors=colormaps["RdBu"](shades))
    ax.contour(*surface, [_TARGET_ANGLE, 0], colors="black", linewidths=1, linestyles=["--", "-"])
    # Contours make no entry in a legend, so empty lines stand in for them.
    for level, dashes in ((0, "-"), (_TARGET_ANGLE, "--")):
        ax.plot([], [], dashes, color="black", linewidth=1, label=f"{_tick_label(level)}°")
    return filled


def _tick_label(value: float) -> str:
    return f"{value:g}".replace("-", "−")


def check(table: pd.DataFrame) -> list[Claim]:
    """The angle at the marked points, and the limit that the target puts on OBp_sat."""
    angle = table.set_index("series")["pth_angle"]
    at_panels = angle[[f"({name})" for name in PANELS]].to_numpy()
    at_nu_0 = angle["no proliferation"]

    # The largest OBp_sat that reaches the target at a likely nu, on the map or between its rows.
    on_target = table[table["series"] == "target"]
    is_likely = table["nu"].between(min(_LIKELY_NUS), max(_LIKELY_NUS))
    reaching = table[(table["series"] == "map") & is_likely & (table["pth_angle"] <= _TARGET_ANGLE)]
    limit = pd.concat([reaching, on_target])["OBp_sat"].max()
    return [
        Claim(
            "Fig. 4: the angle is negative in (a) and (d), and positive in (b) and (c)",
            format_values(at_panels, "+.2f", "°"),
            list(np.sign(at_panels)) == [-1, 1, 1, -1],
        ),
        Claim(
            "Fig. 4: for nu from 0.4 to 0.6, an angle of -4.5° needs OBp_sat below 0.005 pM",
            f"at most {limit:.5f} pM",
            bool(limit < 0.005),
        ),
        rounds_to(
            "Fig. 4: for nu = 0.4, 0.5 and 0.6, -4.5° lies at OBp_sat = {}",
            on_target["OBp_sat"],
            [0.00441795, 0.00439456, 0.00437914],
            decimals=8,
            unit=" pM",
        ),
        Claim(
            "Fig. 4: at nu = 0 the angle is within a quarter of a degree of -4.5°",
            f"{at_nu_0:.2f}°",
            bool(abs(at_nu_0 - _TARGET_ANGLE) < 0.25),
        ),
        rounds_to(
            "Fig. 4: at nu = 0 and at the defaults, the angles are {}",
            [at_nu_0, angle["default"]],
            [-4.663, -3.091],
            decimals=3,
            unit="°",
        ),
    ]
