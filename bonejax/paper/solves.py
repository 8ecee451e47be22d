"""The three computations behind all the figures, and a search for zeros that suits them.

Each computation compiles once, whatever it is asked, because its scenario always has the same
structure: a perturbation or an infusion that is not wanted is there with no effect.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import bonejax as bj

_RATES = ("resorption", "formation", "BV_rate")
_TUMOUR_OBSERVABLES = ("PCa", "beta_PSA", "beta_Wnt", "PTHrP", "PSA", "Wnt")
_SAMPLES_PER_DAY = 4
# Day 100's volume is close to a rounding boundary of the figure that it is checked against.
_TUMOUR_RTOL = 1e-9
# Two such refinements narrow a bracket 65,000-fold, and a straight line across it finds the zero.
_REFINEMENTS = 2
_POINTS_PER_BRACKET = 256


def steady_rates(
    nu: ArrayLike,
    OBp_sat: ArrayLike,
    factor: ArrayLike = 1.0,
    offset: ArrayLike = 0.0,
    PTH_rate: ArrayLike = 0.0,
) -> pd.DataFrame:
    """Steady rates in %/day, with a row for each point that the arguments broadcast to.

    The proliferation rate is `factor * P_OBp + offset`, where `P_OBp` is the one that keeps bone
    in balance. PTH (parathyroid hormone) is infused at `PTH_rate`, in pM/day.
    """
    scenario = bj.Scenario(
        bj.Buenzli2012(), change=bj.Perturbation("P_OBp"), pth=bj.Infusion("PTH", rate=0.0)
    )
    inputs = _broadcast_columns(
        nu=nu, OBp_sat=OBp_sat, P_OBp_factor=factor, P_OBp_offset=offset, PTH_rate=PTH_rate
    )
    points = {
        "nu": inputs["nu"],
        "OBp_sat": inputs["OBp_sat"],
        "change.factor": inputs["P_OBp_factor"],
        "change.offset": inputs["P_OBp_offset"],
        "pth.rate": inputs["PTH_rate"],
    }
    result = bj.sweep(_rates_at_steady_state, scenario, points=points)
    return pd.DataFrame(inputs | {name: result[name].values for name in _RATES})


def _rates_at_steady_state(scenario: bj.Scenario) -> bj.SteadyState:
    return bj.steady_state(scenario, observe=_RATES)


def angles(nu: ArrayLike, OBp_sat: ArrayLike) -> pd.DataFrame:
    """The PTH-response angle in degrees, with a row for each point."""
    points = _broadcast_columns(nu=nu, OBp_sat=OBp_sat)
    result = bj.sweep(bj.pth_angle, bj.Buenzli2012(), points=points)
    return pd.DataFrame(points | {"pth_angle": result["pth_angle"].values})


def _broadcast_columns(**values: ArrayLike) -> dict[str, np.ndarray]:
    arrays = np.broadcast_arrays(*values.values())
    return {name: array.astype(float).ravel() for name, array in zip(values, arrays, strict=True)}


def tumour_run() -> pd.DataFrame:
    """The first year of the paper's metastasis, with a row every six hours."""
    scenario = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    days = np.arange(_SAMPLES_PER_DAY * 365 + 1) / _SAMPLES_PER_DAY
    observe = (*_TUMOUR_OBSERVABLES, "BV_change", *_RATES)
    run = bj.simulate(scenario, days, observe=observe, rtol=_TUMOUR_RTOL)
    return run.to_pandas().reset_index()


def find_zeros(
    function: Callable[[np.ndarray], ArrayLike], grid: np.ndarray, refinements: int = _REFINEMENTS
) -> list[float]:
    """Each place where a function changes sign between neighbours on a grid.

    The function is a sweep, which takes many points at once. So a bracket is narrowed by a finer
    grid in one call, where bisection would need a call for each halving.
    """
    values = np.asarray(function(grid))
    # A zero that falls on the grid counts for the bracket before it alone.
    rises = (values[:-1] < 0) & (values[1:] >= 0)
    falls = (values[:-1] > 0) & (values[1:] <= 0)
    zeros = []
    for index in np.flatnonzero(rises | falls):
        x0, x1 = grid[index : index + 2]
        y0, y1 = values[index : index + 2]
        if refinements > 0:
            finer_grid = np.linspace(x0, x1, _POINTS_PER_BRACKET)
            zeros += find_zeros(function, finer_grid, refinements - 1)
        else:
            zeros.append(float(x0 - y0 * (x1 - x0) / (y1 - y0)))
    return zeros
