"""A fit's curves between its measurements, with their uncertainty."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bonejax.core.equations import layout
from bonejax.core.scenario import Scenario
from bonejax.fitting.problem import READOUTS, Use
from bonejax.fitting.result import Fit
from bonejax.fitting.samples import normal_draws
from bonejax.outputs import OUTPUTS, known_name
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state
from bonejax.sweeps.sweep import sweep

_DRAWS = 1000
# Draws are brought this much nearer the optimum, and their effect is scaled back up. That is the
# delta method. At full size they would leave a curved valley, and the band would leave the data.
_NEAR = 0.01
# By condition, observable and whether at rest: the fitted curve, and its band's two edges.
Curves = dict[tuple[str, str, bool], np.ndarray]


def curves(fit: Fit, rows: pd.DataFrame, days: np.ndarray) -> Curves:
    """The curves and 95 % bands for some of a fit's rows, on the scale of their measurements."""
    measured, found = rows[rows["target"] < 0], {}
    for (condition, rest), some in measured.groupby(["condition", np.isinf(measured["time"])]):
        observe = sorted(set(some["observable"]))
        for name, band in _bands(fit, condition, observe, None if rest else days).items():
            found[condition, name, bool(rest)] = band
    return found


def unit(fit: Fit, rows: pd.DataFrame) -> str:
    """The unit of one observable's rows. Under a fitted scale or offset it is the user's own."""
    problem, first = fit._problem, rows.iloc[0]
    name, uses = first["observable"], problem.uses()
    if first["target"] >= 0:
        known = known_name(problem.targets[first["target"]].output)
        return OUTPUTS[known].attrs["units"] if known else ""
    if any(Use(each, readout, name) in uses for each in problem.scenarios for readout in READOUTS):
        return "as measured"
    found = layout(problem.scenarios[first["condition"]]).observables[name].unit
    return "" if found == "1" else found


def _bands(
    fit: Fit, condition: str, observe: Sequence[str], days: np.ndarray | None
) -> dict[str, np.ndarray]:
    problem, uses = fit._problem, fit._problem.uses()
    centre = fit._best.unit
    near = centre + _NEAR * (normal_draws(centre, fit._uncertainty, _DRAWS, 0) - centre)
    units = np.vstack([centre, near])
    values = problem.box.values(units)
    scenario = problem.scenarios[condition]

    def output(scenario: Scenario) -> dict[str, Any]:
        result = (
            steady_state(scenario, observe=observe)
            if days is None
            else simulate(scenario, days, observe=observe, rtol=problem.rtol)
        )
        # By position, since an observable may share its name with a parameter.
        return {f"curve {i}": result[name] for i, name in enumerate(observe)}

    own = problem.points(condition, values)
    with warnings.catch_warnings():
        # A draw may break a rule between parameters, or fail. The band is of the others.
        warnings.simplefilter("ignore", RuntimeWarning)
        solved: Any = sweep(output, scenario, points=own) if own else output(scenario)

    found = {}
    for i, name in enumerate(observe):
        scale, offset = (
            values[:, [uses[use]]] if (use := Use(condition, readout, name)) in uses else usual
            for readout, usual in READOUTS.items()
        )
        lanes = np.reshape(np.asarray(solved[f"curve {i}"]), (len(values) if own else 1, -1))
        lanes = scale * lanes + offset
        reach = np.nanpercentile(lanes - lanes[0], [2.5, 97.5], axis=0) / _NEAR
        reach *= _widening(fit, units - centre, lanes - lanes[0])
        found[name] = np.vstack([lanes[0], lanes[0] + reach])
    return found


def _widening(fit: Fit, steps: np.ndarray, changes: np.ndarray) -> np.ndarray | float:
    """For each point of a curve, how much wider its band is because sigmas are estimated."""
    if not fit._uncertainty.groups or len(changes) == 1:
        return 1.0
    solved = np.isfinite(changes).all(axis=1)
    gradients = np.linalg.lstsq(steps[solved], changes[solved])[0].T
    return fit._uncertainty.multiples(gradients, 0.95) / special.ndtri(0.975)
