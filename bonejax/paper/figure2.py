"""Figure 2: the steady change in bone volume against the proliferation rate."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bonejax as bj
from bonejax.paper.canvas import sheet
from bonejax.paper.claims import Claim, listed
from bonejax.paper.solves import steady_rates
from bonejax.plot.style import GREY, colour

_NUS, _OBP_SAT, _HIGHEST = (0.1, 0.25, 0.5, 0.75, 0.9), 0.04, 0.14


def compute() -> pd.DataFrame:
    """A curve for each nu, and single points at 0, 1 and 2 times each balanced rate."""
    nus = np.array(_NUS)[:, None]
    parts = {
        "curve": steady_rates(nus, _OBP_SAT, 0.0, np.linspace(0, _HIGHEST, 141)),
        "stopped": steady_rates(nus, _OBP_SAT, 0.0),
        "balanced": steady_rates(np.array([*_NUS, 1.0]), _OBP_SAT),
        "doubled": steady_rates(nus, _OBP_SAT, 2.0),
    }
    table = pd.concat(parts, names=["series"]).reset_index("series").reset_index(drop=True)
    balanced = table["nu"].map({nu: _balanced(nu) for nu in (*_NUS, 1.0)})
    table["P_OBp"] = table["P_OBp_factor"] * balanced + table["P_OBp_offset"]
    return table[["series", "nu", "OBp_sat", "P_OBp", "BV_rate"]]


def draw(table: pd.DataFrame) -> Figure:
    """The curves, with a dot where each is in balance."""
    figure, (ax,) = sheet(4.8, 3.6)
    dots = table[table["series"] == "balanced"].set_index("nu")
    ax.axhline(0, color=GREY, linewidth=0.6)
    for index, (nu, curve) in enumerate(table[table["series"] == "curve"].groupby("nu")):
        ax.plot(curve["P_OBp"], curve["BV_rate"], color=colour(index), label=f"ν = {nu:g}")
        ax.plot(dots["P_OBp"][nu], dots["BV_rate"][nu], "o", color=colour(index), zorder=3)
    ax.axvline(dots["P_OBp"][1.0], color=GREY, ls="--", lw=0.8, label="balanced rate at ν = 1")
    ax.set(xlim=(0, _HIGHEST), title=f"OBp_sat = {_OBP_SAT:g} pM")
    ax.set(xlabel="Proliferation rate P_OBp (1/day)", ylabel="Steady change in bone volume (%/day)")
    ax.legend(loc="upper left")
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The bias towards gain, both over the whole figure and for equal steps up and down."""
    rates = {name: rows.set_index("nu")["BV_rate"] for name, rows in table.groupby("series")}
    curves = rates["curve"].groupby("nu")
    gain, loss = (curves.agg(lambda x, s=s: (s * x).max(skipna=False)) for s in (1, -1))
    up, down = rates["doubled"], -rates["stopped"]
    drift = rates["balanced"].abs().max(skipna=False)
    return [
        Claim(
            "Fig. 2: bone volume is steady at each balanced P_OBp",
            f"off by at most {drift:.1g} %/day",
            bool(drift < 1e-10),
        ),
        Claim(
            f"Fig. 2: raising P_OBp to {_HIGHEST:g}/day gains over 10 times the most that "
            "lowering it loses, for each nu",
            listed(gain / loss, ".0f", " times"),
            bool(((loss > 0) & (gain > 10 * loss)).all()),
        ),
        Claim(
            "Fig. 2: doubling P_OBp gains more than stopping it loses, for each nu",
            listed(up / down, ".1f", " times"),
            bool(((down > 0) & (up > down)).all()),
        ),
    ]


def _balanced(nu: float) -> float:
    return float(bj.Scenario(bj.Buenzli2012()).replace({"nu": nu, "OBp_sat": _OBP_SAT})["P_OBp"])
