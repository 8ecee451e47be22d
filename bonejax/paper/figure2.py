"""Figure 2: the steady change in bone volume against the proliferation rate.

For each nu, the share of new pre-osteoblasts that comes from proliferation, one rate P_OBp keeps
bone in balance. The paper's point is that raising it gains far more bone than lowering it loses.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bonejax as bj
from bonejax.paper.presentation import (
    Claim,
    format_values,
    new_figure,
)
from bonejax.paper.solves import steady_rates
from bonejax.plot.style import GREY, colour

_NUS = (0.1, 0.25, 0.5, 0.75, 0.9)
_OBP_SAT = 0.04  # pM
_MAX_P_OBP = 0.14  # 1/day
# In %/day. Balance is exact in the equations, so this allows only for the error of the solve.
_BALANCE_TOLERANCE = 1e-10


def compute() -> pd.DataFrame:
    """A curve for each nu, and single points at 0, 1 and 2 times each balanced rate."""
    nu_column = np.array(_NUS)[:, None]
    # The balanced rate at nu = 1 is drawn too, as the limit of the others.
    nus_and_limit = (*_NUS, 1.0)
    proliferation_rates = np.linspace(0, _MAX_P_OBP, 141)
    series = {
        "curve": steady_rates(nu_column, _OBP_SAT, factor=0.0, offset=proliferation_rates),
        "stopped": steady_rates(nu_column, _OBP_SAT, factor=0.0),
        "balanced": steady_rates(np.array(nus_and_limit), _OBP_SAT),
        "doubled": steady_rates(nu_column, _OBP_SAT, factor=2.0),
    }
    table = pd.concat(series, names=["series"]).reset_index("series").reset_index(drop=True)
    balanced = table["nu"].map({nu: _balanced_rate(nu) for nu in nus_and_limit})
    table["P_OBp"] = table["P_OBp_factor"] * balanced + table["P_OBp_offset"]
    return table[["series", "nu", "OBp_sat", "P_OBp", "BV_rate"]]


def _balanced_rate(nu: float) -> float:
    scenario = bj.Scenario(bj.Buenzli2012()).replace({"nu": nu, "OBp_sat": _OBP_SAT})
    return float(scenario["P_OBp"])


def draw(table: pd.DataFrame) -> Figure:
    """The curves, with a dot where each is in balance."""
    figure, (ax,) = new_figure(4.8, 3.6)
    curves = table[table["series"] == "curve"].groupby("nu")
    balanced = table[table["series"] == "balanced"].set_index("nu")
    ax.axhline(0, color=GREY, linewidth=0.6)
    for index, (nu, curve) in enumerate(curves):
        ax.plot(curve["P_OBp"], curve["BV_rate"], color=colour(index), label=f"ν = {nu:g}")
        ax.plot(balanced["P_OBp"][nu], balanced["BV_rate"][nu], "o", color=colour(index), zorder=3)
    ax.axvline(balanced["P_OBp"][1.0], color=GREY, ls="--", lw=0.8, label="balanced rate at ν = 1")
    ax.set(xlim=(0, _MAX_P_OBP), title=f"OBp_sat = {_OBP_SAT:g} pM")
    ax.set(xlabel="Proliferation rate P_OBp (1/day)", ylabel="Steady change in bone volume (%/day)")
    ax.legend(loc="upper left")
    return figure


def check(table: pd.DataFrame) -> list[Claim]:
    """The bias towards gain, both over the whole figure and for equal changes up and down."""
    rates = {name: rows.set_index("nu")["BV_rate"] for name, rows in table.groupby("series")}
    # A failed solve is NaN. It is not skipped, so that it fails the claim.
    drift = rates["balanced"].abs().max(skipna=False)
    curves = rates["curve"].groupby("nu")
    most_gained = curves.agg(lambda curve: curve.max(skipna=False))
    most_lost = curves.agg(lambda curve: -curve.min(skipna=False))
    gained_by_doubling = rates["doubled"]
    lost_by_stopping = -rates["stopped"]
    return [
        Claim(
            "Fig. 2: bone volume is steady at each balanced P_OBp",
            f"off by at most {drift:.1g} %/day",
            bool(drift < _BALANCE_TOLERANCE),
        ),
        Claim(
            f"Fig. 2: raising P_OBp to {_MAX_P_OBP:g}/day gains over 10 times the most that "
            "lowering it loses, for each nu",
            format_values(most_gained / most_lost, ".0f", " times"),
            bool(((most_lost > 0) & (most_gained > 10 * most_lost)).all()),
        ),
        Claim(
            "Fig. 2: doubling P_OBp gains more than stopping it loses, for each nu",
            format_values(gained_by_doubling / lost_by_stopping, ".1f", " times"),
            bool(((lost_by_stopping > 0) & (gained_by_doubling > lost_by_stopping)).all()),
        ),
    ]
