"""The negative log-likelihood of a fit, with its gradient and Gauss-Newton curvature.

JAX gives the predictions and their Jacobian. The little that is left is done in NumPy, which needs
no compiling.

Noise that is not given is set, for each observable, to the value that is most likely at the
current parameters. The gradient is exact all the same, since the likelihood is flat in it there.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bonejax.fitting.predictions import Predictions
from bonejax.fitting.problem import Problem
from bonejax.outputs import Traced, trace
from bonejax.ranges import Box

# Noise is never estimated below this fraction of the data, which is about the solver's error.
_QUIETEST = 1e-6
# The most points to solve in one call.
_BATCH = 16
# Resampled log noise is cut off here, since Student's t has tails that would overflow.
_FURTHEST = 100


class Point(NamedTuple):
    """The objective at a point of the unit box, or at each of some. It is infinite at a failure."""

    unit: Any
    value: Any  # half of chi-square, plus the priors and the log of each estimated sigma
    gradient: Any
    curvature: Any
    misfit: Any  # chi-square, with the priors
    predicted: Any
    sigma: Any


class Rows(NamedTuple):
    """What each residual compares with: the table's rows, and then the priors."""

    low: Any  # like `high`, it may have a first axis, to give each point its own data
    high: Any
    log: Any
    sigma: Any  # NaN where it is estimated
    groups: Any  # for each row and each observable, whether they share an estimate
    floor: Any  # for each observable, the least variance to estimate


class Objective(NamedTuple):
    """A fit's objective.

    Attributes:
        model: From `arguments`, the values and their slopes in the unit box, the predictions and
            their Jacobian in that box.
        batch: How many points it is compiled for.
    """

    model: Traced
    arguments: tuple[Any, ...]
    box: Box
    rows: Rows
    batch: int

    def at(self, units: np.ndarray) -> Point:
        """The objective at each of some points."""
        solved = self._solve(units)
        with np.errstate(all="ignore"):
            return assess(self.rows, units, *solved)

    def jacobian(self, point: Point) -> np.ndarray:
        """The Jacobian of the residuals at one point, in its sigmas."""
        with np.errstate(all="ignore"):
            predicted, jacobian = self._solve(point.unit[None])
            return _weighted(self.rows, predicted[0], point.sigma, jacobian[0])

    def for_points(self, chosen: np.ndarray) -> "Objective":
        """The objective for some of the points, if each has its own data."""
        if self.rows.low.ndim == 1:
            return self
        rows = self.rows._replace(low=self.rows.low[chosen], high=self.rows.high[chosen])
        return self._replace(rows=rows)

    def with_resampled_data(self, sigma: np.ndarray, noise: np.ndarray) -> "Objective":
        """With these sigmas, and for each row of `noise`, the data moved by that many of them."""
        # A row with an infinite sigma has no weight, and needs no noise.
        moved = np.where(np.isfinite(sigma), sigma, 0) * noise
        factor = np.exp(np.where(self.rows.log, moved.clip(-_FURTHEST, _FURTHEST), 0))
        shift = np.where(self.rows.log, 0, moved)
        low, high = self.rows.low * factor + shift, self.rows.high * factor + shift
        return self._replace(rows=self.rows._replace(low=low, high=high, sigma=sigma))

    def _solve(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solve = functools.partial(_solve_batch, self.model, self.arguments)
        return in_batches(solve, self.batch, self.box.values(units), self.box.slopes(units))


def noise_floor(table: pd.DataFrame) -> pd.Series:
    """For each observable, in the order of the table, the least variance to estimate."""
    size = (table["value"].fillna(0) ** 2).mask(table["log"], 1.0)
    return _QUIETEST**2 * size.groupby(table["observable"], sort=False).mean() + 1e-200


def objective(problem: Problem, starts: int) -> Objective:
    """A problem's objective. Another with data of the same shape shares its compilation."""
    predictions, table = Predictions(problem), problem.table
    prior_indices = np.array([list(problem.free).index(name) for name in problem.priors], int)
    mean, sd, log = np.array(list(problem.priors.values()), float).reshape(-1, 3).T
    group, observables = pd.factorize(table["observable"])
    rows = Rows(
        low=np.append(table["low"], mean),
        high=np.append(table["high"], mean),
        log=np.append(table["log"], log > 0),
        sigma=np.append(table["sigma"], sd),
        groups=np.append(group, np.zeros(len(sd), int))[:, None] == np.arange(len(observables)),
        floor=noise_floor(table).to_numpy(),
    )

    def model(arrays: Any, prior_indices: Any, values: jax.Array, slopes: jax.Array) -> Any:
        def predicted(values: jax.Array) -> jax.Array:
            return jnp.append(predictions(arrays, values), values[prior_indices])

        along = functools.partial(jax.jvp, predicted, (values,))
        return jax.vmap(lambda step: along((step,)), out_axes=(None, 1))(jnp.diag(slopes))

    arguments, example = (predictions.arrays, prior_indices), np.zeros(len(problem.free))
    traced, constants = trace(model, *arguments, example, example)
    on_device = (constants, *jax.device_put(arguments))
    return Objective(traced, on_device, problem.box, rows, min(starts, _BATCH))


@functools.partial(jax.jit, static_argnums=0)
def _solve_batch(model: Traced, arguments: tuple[Any, ...], *batch: jax.Array) -> Any:
    return jax.vmap(functools.partial(model, *arguments))(*batch)


def in_batches(function: Callable[..., Any], batch: int, *arguments: Any) -> Any:
    """A function of pytrees with a row for each point, always called with `batch` rows.

    So it is compiled once. The last row fills a short batch, since a user's code may refuse NaN.
    """
    count, pieces = len(jax.tree.leaves(arguments)[0]), []

    def piece(first: int, array: np.ndarray) -> np.ndarray:
        return array[np.minimum(np.arange(first, first + batch), count - 1)]

    for first in range(0, count, batch):
        results = function(*jax.tree.map(functools.partial(piece, first), arguments))
        pieces.append(jax.tree.map(np.asarray, jax.block_until_ready(results)))
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *pieces)


def deviations(predicted: Any, low: Any, high: Any, log: Any) -> Any:
    """How far each prediction lies beyond its limits, which for a measurement are its value."""
    xp = predicted.__array_namespace__()
    nearest = xp.where(predicted <= low, low, xp.where(predicted >= high, high, predicted))
    ratio = xp.where(log, predicted, 1.0) / xp.where(log, nearest, 1.0)
    return xp.where(log, xp.log(ratio), predicted - nearest)


def _weighted(rows: Rows, predicted: Any, sigma: Any, jacobian: Any) -> Any:
    """The Jacobian of the residuals, from that of the predictions."""
    xp = predicted.__array_namespace__()
    # A limit that holds has no slope.
    pulls = (predicted <= rows.low) | (predicted >= rows.high)
    return jacobian * (pulls / (sigma * xp.where(rows.log, predicted, 1.0)))[..., None]


def assess(rows: Rows, unit: Any, predicted: Any, jacobian: Any) -> Point:
    """The objective, from the predictions and their Jacobian. It works in NumPy and in JAX."""
    xp = predicted.__array_namespace__()
    miss = deviations(predicted, rows.low, rows.high, rows.log)
    estimated = xp.isnan(rows.sigma)
    members = xp.where(estimated[:, None] & rows.groups, 1.0, 0.0)
    squares = xp.where(estimated, miss**2, 0.0) @ members
    variance = squares / xp.maximum(members.sum(axis=0), 1) + rows.floor
    sigma = xp.where(estimated, xp.sqrt(variance @ members.T), rows.sigma)
    residuals = miss / sigma
    value = xp.where(estimated, 0.5 + xp.log(sigma), residuals**2 / 2).sum(axis=-1)

    jacobian = _weighted(rows, predicted, sigma, jacobian)
    gradient = (residuals[..., None, :] @ jacobian)[..., 0, :]
    curvature = jacobian.mT @ jacobian
    sound = xp.isfinite(value) & xp.isfinite(curvature).all(axis=(-2, -1))
    return Point(
        unit=unit,
        value=xp.where(sound, value, xp.inf),
        gradient=xp.where(sound[..., None], gradient, 0.0),
        curvature=xp.where(sound[..., None, None], curvature, 0.0),
        misfit=(residuals**2).sum(axis=-1),
        predicted=predicted,
        sigma=sigma,
    )
