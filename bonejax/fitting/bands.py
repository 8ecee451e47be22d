"""A fit's curves between its measurements, with their 95 % confidence bands.

A band comes from the delta method, which takes each curve to be linear in the parameters. It is
done by sampling: parameters are drawn from the normal approximation, within their bounds, and
brought close to the optimum. The changes that they make to the curve are then scaled back up. At
full size the draws would leave a curved valley, and the band would leave the data.

The draws are solved by a sweep, which bounds the memory and passes over any draw that fails.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from bonejax.core.equations import layout
from bonejax.core.scenario import Scenario
from bonejax.fitting.data import NO_TARGET, is_measurement
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.problem import READOUT_DEFAULTS, Bindings, Problem, Readout
from bonejax.fitting.samples import normal_draws
from bonejax.fitting.uncertainty import NORMAL_95, Uncertainty
from bonejax.outputs import OUTPUTS, known_name
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state
from bonejax.sweeps.sweep import sweep

# Each draw costs a solve. With this many, 25 lie beyond each edge of a band.
_DRAW_COUNT = 1000
# The share of its distance from the optimum that a draw keeps. A smaller one is nearer to linear,
# but magnifies the solver's error more.
_SHRINKAGE = 0.01
_EDGE_PERCENTILES = (2.5, 97.5)


class Series(NamedTuple):
    """Which curve: an observable in one condition, over time or at its steady state."""

    condition: str
    observable: str
    is_steady: bool


class Band(NamedTuple):
    """A fitted curve and its band's edges. For a steady state, each has a single number."""

    curve: np.ndarray
    low: np.ndarray
    high: np.ndarray


def curves(estimate: Estimate, rows: pd.DataFrame, days: np.ndarray) -> dict[Series, Band]:
    """The curves and bands for some of a fit's rows, on the scale of their measurements."""
    measured = rows[is_measurement(rows)]
    by_solve = measured.groupby(["condition", np.isinf(measured["time"])])
    bands = {}
    for (condition, is_steady), its_rows in by_solve:
        observe = sorted(set(its_rows["observable"]))
        its_bands = _bands_of_solve(estimate, condition, observe, None if is_steady else days)
        for observable, band in zip(observe, its_bands, strict=True):
            bands[Series(condition, observable, bool(is_steady))] = band
    return bands


def unit_of(problem: Problem, rows: pd.DataFrame) -> str:
    """The unit of one observable's rows. Under a fitted scale or offset it is the user's own."""
    first = rows.iloc[0]
    if first["target"] != NO_TARGET:
        output = known_name(problem.targets[first["target"]].output)
        return OUTPUTS[output].attrs["units"] if output else ""
    for bindings in problem.bindings.values():
        if any(readout.observable == first["observable"] for readout in bindings.readouts):
            return "as measured"
    unit = layout(problem.scenarios[first["condition"]]).observables[first["observable"]].unit
    return "" if unit == "1" else unit


def _bands_of_solve(
    estimate: Estimate, condition: str, observe: Sequence[str], days: np.ndarray | None
) -> list[Band]:
    """The band of each observable in one condition: on some days, or else at its steady state."""
    problem = estimate.problem
    centre = estimate.best.coordinates
    draws = normal_draws(centre, estimate.uncertainty, _DRAW_COUNT, seed=0)
    # The first row is the optimum itself, which gives the fitted curve.
    coordinates = np.vstack([centre, centre + _SHRINKAGE * (draws - centre)])
    values = problem.box.values(coordinates)

    bands = []
    solved = _solve_draws(problem, condition, observe, days, values)
    for observable, modelled in zip(observe, solved, strict=True):
        scale = _readout(problem.bindings[condition], Readout("scale", observable), values)
        offset = _readout(problem.bindings[condition], Readout("offset", observable), values)
        predicted = scale * modelled + offset
        curve = predicted[0]
        changes = predicted - curve
        edges = np.nanpercentile(changes, _EDGE_PERCENTILES, axis=0) / _SHRINKAGE
        below, above = edges * _widening(estimate.uncertainty, coordinates - centre, changes)
        bands.append(Band(curve, low=curve + below, high=curve + above))
    return bands


def _solve_draws(
    problem: Problem,
    condition: str,
    observe: Sequence[str],
    days: np.ndarray | None,
    values: np.ndarray,
) -> list[np.ndarray]:
    """Each observable's curve at each row of values. If the draws set nothing here, one row."""
    # A sweep refuses an output that is named as a parameter is, which an observable may be.
    labels = {f"curve {position}": name for position, name in enumerate(observe)}

    def output(scenario: Scenario) -> dict[str, jax.Array]:
        if days is None:
            steady = steady_state(scenario, observe=observe)
            return {label: steady[name] for label, name in labels.items()}
        run = simulate(scenario, days, observe=observe, rtol=problem.rtol)
        return {label: run[name] for label, name in labels.items()}

    scenario = problem.scenarios[condition]
    points = problem.sweep_points(condition, values)
    with warnings.catch_warnings():
        # A draw may break a rule between parameters, or fail. The band is of the others.
        warnings.simplefilter("ignore", RuntimeWarning)
        solved = sweep(output, scenario, points=points) if points else output(scenario)
    row_count = len(values) if points else 1
    return [np.asarray(solved[label]).reshape(row_count, -1) for label in labels]


def _readout(bindings: Bindings, readout: Readout, values: np.ndarray) -> np.ndarray | float:
    """A scale or an offset: a column with its value in each draw, or its default."""
    if readout in bindings.readouts:
        return values[:, [bindings.readouts[readout]]]
    return READOUT_DEFAULTS[readout.kind]


def _widening(
    uncertainty: Uncertainty, offsets: np.ndarray, changes: np.ndarray
) -> np.ndarray | float:
    """For each point of a curve, how much wider its band is because sigmas are estimated."""
    if not uncertainty.groups or len(changes) == 1:
        return 1.0
    # That depends on the point's gradient in the parameters, which a regression on the draws gives.
    solved = np.isfinite(changes).all(axis=1)
    gradients = np.linalg.lstsq(offsets[solved], changes[solved])[0].T
    return uncertainty.critical_values(gradients, 0.95) / NORMAL_95
