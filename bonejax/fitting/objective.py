"""The negative log-likelihood of a fit, with its gradient and Gauss-Newton curvature.

Noise that is not given is set, for each observable, to the value that is most likely at the
current parameters. The gradient is exact all the same, since the likelihood is flat in it there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bonejax.analysis.ranges import Box
from bonejax.analysis.tracing import Traced, trace
from bonejax.fitting.predictions import Predictions
from bonejax.fitting.problem import Problem

# Noise is never estimated below this fraction of the data, which is about the solver's error.
_QUIETEST = 1e-6


class Point(NamedTuple):
    """The objective at one point of the unit box. Its value is infinite where a solve fails."""

    unit: Any
    value: Any  # half of chi-square, plus the priors and the log of each estimated sigma
    gradient: Any
    curvature: Any
    misfit: Any  # chi-square, with the priors
    predicted: Any
    sigma: Any


class _Rows(NamedTuple):
    """What each residual compares with: the table's rows, and then the priors."""

    low: Any
    high: Any
    log: Any
    sigma: Any  # NaN where it is estimated
    group: Any  # the rows that share an estimate
    floor: Any


class Objective(NamedTuple):
    """A traced function from a point of the unit box to a `Point`, and its other arguments."""

    function: Traced
    arguments: tuple[Any, ...]


def objective(problem: Problem) -> Objective:
    """A problem's objective. Another with data of the same shape shares its compilation."""
    predictions, table = Predictions(problem), problem.table
    believed = np.array([list(problem.free).index(name) for name in problem.priors], int)
    mean, sd, log = np.array(list(problem.priors.values()), float).reshape(-1, 3).T
    group, _ = pd.factorize(table["observable"])
    size = np.where(table["log"], 1.0, np.nan_to_num(table["value"]) ** 2)
    floor = _QUIETEST**2 * np.bincount(group, size) / np.bincount(group) + 1e-200
    given = [table[name].to_numpy() for name in ("low", "high", "log", "sigma")]
    more = (mean, mean, log > 0, sd, np.zeros(len(sd), int))
    rows = _Rows(*map(np.append, [*given, group], more), floor=floor)  # type: ignore[misc]

    def evaluate(arrays: Any, rows: _Rows, box: Box, believed: Any, unit: jax.Array) -> Point:
        def modelled(unit: jax.Array) -> jax.Array:
            values = box.values(unit)
            return jnp.append(predictions(arrays, values), values[believed])

        return _assess(modelled, rows, unit)

    arguments = (predictions.arrays, rows, problem.box, believed)
    function, constants = trace(evaluate, *arguments, np.zeros(len(problem.free)))
    return Objective(function, (constants, *jax.device_put(arguments)))


def disturbed(goal: Objective, sigma: np.ndarray, noise: np.ndarray) -> Objective:
    """The objective with these sigmas, and with each row and prior moved by `noise` of them."""
    constants, arrays, rows, *rest = goal.arguments
    log, shift = np.asarray(rows.log), sigma * noise
    factor, shift = np.exp(np.where(log, shift, 0)), np.where(log, 0, shift)
    low, high = (np.asarray(limit) * factor + shift for limit in (rows.low, rows.high))
    low, high, given = jax.device_put((low, high, sigma))
    moved = rows._replace(low=low, high=high, sigma=given)
    return Objective(goal.function, (constants, arrays, moved, *rest))


def deviations(predicted: Any, low: Any, high: Any, log: Any) -> Any:
    """How far each prediction lies beyond its limits, which for a measurement are its value."""
    xp = predicted.__array_namespace__()
    nearest = xp.where(predicted <= low, low, xp.where(predicted >= high, high, predicted))
    ratio = xp.where(log, predicted, 1.0) / xp.where(log, nearest, 1.0)
    return xp.where(log, xp.log(ratio), predicted - nearest)


def _assess(modelled: Callable[[jax.Array], jax.Array], rows: _Rows, unit: jax.Array) -> Point:
    def misses(unit: jax.Array) -> tuple[jax.Array, Any]:
        predicted = modelled(unit)
        miss = deviations(predicted, rows.low, rows.high, rows.log)
        return miss, (miss, predicted)

    jacobian, (miss, predicted) = jax.jacfwd(misses, has_aux=True)(unit)
    estimated = jnp.isnan(rows.sigma)
    squares, counts = (
        jax.ops.segment_sum(jnp.where(estimated, x, 0.0), rows.group, len(rows.floor))
        for x in (miss**2, 1.0)
    )
    variance = squares / jnp.maximum(counts, 1) + rows.floor
    sigma = jnp.where(estimated, jnp.sqrt(variance)[rows.group], rows.sigma)
    residuals, jacobian = miss / sigma, jacobian / sigma[:, None]
    value = jnp.sum(jnp.where(estimated, 0.5 + jnp.log(sigma), residuals**2 / 2))
    curvature = jacobian.T @ jacobian
    sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(curvature))
    gradient, curvature = (jnp.where(sound, x, 0.0) for x in (residuals @ jacobian, curvature))
    value = jnp.where(sound, value, jnp.inf)
    return Point(unit, value, gradient, curvature, residuals @ residuals, predicted, sigma)
