"""The three computations behind all the figures. Each compiles once, whatever it is asked."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import bonejax as bj

_RATES = ("resorption", "formation", "BV_rate")
_TUMOUR = ("PCa", "beta_PSA", "beta_Wnt", "PTHrP", "PSA", "Wnt")
# Two such passes narrow a bracket 65,000-fold, and a straight line across it gives the rest.
_PASSES, _POINTS = 2, 256


def steady_rates(
    nu: ArrayLike,
    OBp_sat: ArrayLike,
    factor: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    PTH_rate: ArrayLike = 0.0,
) -> pd.DataFrame:
    """Steady rates in %/day, under `factor * P_OBp + offset` and a PTH infusion, a row a point."""
    pth = bj.Infusion("PTH", rate=0.0)
    scenario = bj.Scenario(bj.Buenzli2012(), change=bj.Perturbation("P_OBp"), pth=pth)
    columns = _flat(nu, OBp_sat, factor, offset, PTH_rate)
    names = ("nu", "OBp_sat", "change.factor", "change.offset", "pth.rate")
    rest = bj.sweep(_rest, scenario, points=dict(zip(names, columns, strict=True)))
    headings = ("nu", "OBp_sat", "P_OBp_factor", "P_OBp_offset", "PTH_rate")
    inputs = dict(zip(headings, columns, strict=True))
    return pd.DataFrame(inputs | {name: rest[name].values for name in _RATES})


def angles(nu: ArrayLike, OBp_sat: ArrayLike) -> pd.DataFrame:
    """The PTH-response angle in degrees, a row a point."""
    points = dict(zip(("nu", "OBp_sat"), _flat(nu, OBp_sat), strict=True))
    result = bj.sweep(bj.pth_angle, bj.Buenzli2012(), points=points)
    return pd.DataFrame(points | {"pth_angle": result["pth_angle"].values})


def tumour_run() -> pd.DataFrame:
    """The first year of the paper's metastasis, a row every six hours."""
    scenario = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    days = np.arange(4 * 365 + 1) / 4
    # Day 100's volume is close to a rounding boundary of the figure that it is checked against.
    run = bj.simulate(scenario, days, observe=(*_TUMOUR, "BV_change", *_RATES), rtol=1e-9)
    return run.to_pandas().reset_index()


def zeros(function: Callable[[np.ndarray], ArrayLike], grid: np.ndarray) -> list[float]:
    """Each place where a function of many points changes sign between neighbours on a grid."""

    def search(x: np.ndarray, passes: int) -> list[float]:
        y = np.asarray(function(x))
        changes = np.flatnonzero(((y[:-1] < 0) & (y[1:] >= 0)) | ((y[:-1] > 0) & (y[1:] <= 0)))
        if not passes:
            return [float(x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])) for i in changes]
        finer = (np.linspace(x[i], x[i + 1], _POINTS) for i in changes)
        return [zero for bracket in finer for zero in search(bracket, passes - 1)]

    return search(grid, _PASSES)


def _rest(scenario: bj.Scenario) -> bj.SteadyState:
    return bj.steady_state(scenario, observe=_RATES)


def _flat(*values: ArrayLike) -> list[np.ndarray]:
    return [column.astype(float).ravel() for column in np.broadcast_arrays(*values)]
