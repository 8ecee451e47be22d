"""Figure 4: the PTH-response angle over nu and OBp_sat."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

import bonejax as bj
from bonejax.paper.canvas import note, sheet
from bonejax.paper.claims import Claim, listed, quoted
from bonejax.paper.figure3 import PANELS
from bonejax.paper.solves import angles, zeros

_TARGET, _LIKELY_NUS = -4.5, (0.4, 0.5, 0.6)
_LEVELS = (-70, -40, -20, -10, _TARGET, -2, 0, 2, 5, 10, 20, 30, 45)
_LOWEST, _HIGHEST = 7e-4, 0.04


def compute() -> pd.DataFrame:
    """The map, the marked points, and where the angle meets the paper's target."""
    model = bj.Buenzli2012()
    # The grid starts just inside the allowed region, whose edge is OBp_bar.
    saturations = np.geomspace(1.001 * float(model.OBp_bar), _HIGHEST, 81)

    def on_target(nu: float) -> list[tuple[float, float]]:
        found = zeros(lambda sats: angles(nu, sats)["pth_angle"] - _TARGET, saturations)
        return [(nu, OBp_sat) for OBp_sat in found]

    rows = [
        *(("map", nu, OBp_sat) for OBp_sat in saturations for nu in np.arange(81) / 80),
        *((f"({name})", *setting) for name, setting in PANELS.items()),
        *(("target", *point) for nu in _LIKELY_NUS for point in on_target(nu)),
        ("default", float(model.nu), float(model.OBp_sat)),
        ("no proliferation", 0.0, float(model.OBp_sat)),
    ]
    series, nus, sats = zip(*rows, strict=True)
    table = angles(nus, sats)
    table.insert(0, "series", series)
    return table


def draw(table: pd.DataFrame) -> Figure:
    """Filled contours, red where PTH is catabolic."""
    figure, (ax,) = sheet(5.4, 4.2, right=1.05)
    grid = table[table["series"] == "map"].pivot(index="OBp_sat", columns="nu", values="pth_angle")
    surface = (grid.columns, grid.index, grid.values)
    side = _LEVELS.index(0)
    shades = [*np.linspace(0.05, 0.44, side), *np.linspace(0.56, 0.9, len(_LEVELS) - 1 - side)]
    filled = ax.contourf(*surface, _LEVELS, colors=colormaps["RdBu"](shades))
    ax.contour(*surface, [_TARGET, 0], colors="black", linewidths=1, linestyles=["--", "-"])
    for level, dashes in ((0, "-"), (_TARGET, "--")):
        ax.plot([], [], dashes, color="black", linewidth=1, label=f"{level:g}°".replace("-", "−"))
    edge = float(bj.Buenzli2012().OBp_bar)
    ax.axhspan(_LOWEST, edge, color="0.8", linewidth=0)
    note(ax, "not allowed: OBp_sat < OBp_bar", 0.5, np.sqrt(_LOWEST * edge), (0, 0))
    for name, (nu, OBp_sat) in PANELS.items():
        ax.plot(nu, OBp_sat, "o", color="black")
        note(ax, f"({name})", nu, OBp_sat, (-11, -1.5))
    ticks = [0.001, 0.002, 0.005, 0.01, 0.02, 0.04]
    ax.set(yscale="log", xlim=(0, 1), ylim=(_LOWEST, _HIGHEST))
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set(xlabel="Share of new pre-osteoblasts from proliferation, ν", ylabel="OBp_sat (pM)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, borderaxespad=0)
    box = ax.get_position()
    bar = figure.add_axes((box.x1 + 0.03, box.y0, 0.03, box.height))
    scale = figure.colorbar(filled, bar, label="PTH-response angle α (degrees)")
    scale.set_ticks(_LEVELS, labels=[f"{level:g}".replace("-", "−") for level in _LEVELS])
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The angle at the marked points, and the limit that the target puts on OBp_sat."""
    angle = table.set_index("series")["pth_angle"]
    panels = angle[[f"({name})" for name in PANELS]].to_numpy()
    targets = table[table["series"] == "target"]
    region = table[(table["series"] == "map") & table["nu"].between(0.4, 0.6)]
    # The largest allowed OBp_sat on the map, or between its rows, that reaches the target.
    limit = pd.concat([region[region["pth_angle"] <= _TARGET], targets])["OBp_sat"].max()
    without = angle["no proliferation"]
    return [
        Claim(
            "Fig. 4: the angle is negative in (a) and (d), and positive in (b) and (c)",
            listed(panels, "+.2f", "°"),
            list(np.sign(panels)) == [-1, 1, 1, -1],
        ),
        Claim(
            "Fig. 4: for nu from 0.4 to 0.6, an angle of -4.5° needs OBp_sat below 0.005 pM",
            f"at most {limit:.5f} pM",
            bool(limit < 0.005),
        ),
        quoted(
            "Fig. 4: for nu = 0.4, 0.5 and 0.6, -4.5° lies at OBp_sat = {}",
            targets["OBp_sat"],
            [0.00441795, 0.00439456, 0.00437914],
            8,
            " pM",
        ),
        Claim(
            "Fig. 4: at nu = 0 the angle is within a quarter of a degree of -4.5°",
            f"{without:.2f}°",
            bool(abs(without - _TARGET) < 0.25),
        ),
        quoted(
            "Fig. 4: at nu = 0 and at the defaults, the angles are {}",
            [without, angle["default"]],
            [-4.663, -3.091],
            3,
            "°",
        ),
    ]
