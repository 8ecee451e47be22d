"""The negative log-likelihood of a fit, with its gradient and Gauss-Newton curvature.

Each row of the table has normal noise, on a linear or a log scale, and each prior counts as one
more row. With r the residuals in sigmas, and J their Jacobian in the unit box,

    value = sum(r^2) / 2 + sum(log sigma, over the rows whose sigma is estimated)
    gradient = J^T r
    curvature = J^T J

Noise that is not given is profiled out: for each observable, it is set to the value that is most
likely at the current parameters, which is the root mean square of its misses. The gradient is
exact all the same, since the likelihood is flat in the sigma there.

JAX gives the predictions and their Jacobian. The little that is left is done in NumPy, which needs
no compiling. An optimiser with a line search needs it in JAX too, so it is written for either
library, which is called `xp`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from bonejax.fitting.predictions import Inputs, Predictions
from bonejax.fitting.problem import Problem
from bonejax.outputs import Traced, trace
from bonejax.ranges import Box

_Results = TypeVar("_Results")

# Noise is never estimated below this fraction of the data, which is about the solver's error.
# Without a floor, the likelihood of a perfect match would be infinite.
_LEAST_RELATIVE_SIGMA = 1e-6
# This keeps the floor above zero where the data are all zero.
_LEAST_VARIANCE = 1e-200
# The most points to solve in one call. More would spread the cost of a call further, but waste more
# on padding once most starts are done.
_LARGEST_BATCH = 16
# Resampled log noise is cut off here, since Student's t has tails that would overflow.
_LARGEST_LOG_NOISE = 100


class Point(NamedTuple):
    """The objective at a point of the unit box, or at several along a first axis.

    Its arrays are NumPy's, except inside an Optax optimiser, where JAX traces them.

    Attributes:
        coordinates: Where it is.
        value: The negative log-likelihood, less a constant. It is infinite if the model failed.
        gradient: That of the value, in the coordinates. It is zero if the model failed.
        curvature: The Gauss-Newton approximation to the Hessian. It too is zero then.
        misfit: Chi-square, with the priors.
        predicted: The model's value for each row.
        sigma: Each row's sigma, whether given or estimated.
    """

    coordinates: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    misfit: np.ndarray
    predicted: np.ndarray
    sigma: np.ndarray

    def pick(self, which: int | np.integer) -> "Point":
        """One of several points."""
        return Point(*(field[which] for field in self))

    @property
    def tolerance_scale(self) -> np.ndarray:
        """What a tolerance on chi-square is multiplied by: chi-square per row, if that is over 1.

        Where the sigmas are too small, every difference in chi-square is too large by that much.
        """
        return np.maximum(self.misfit / self.sigma.shape[-1], 1)


class Rows(NamedTuple):
    """What the predictions are compared with: the table's rows, and then the priors.

    Attributes:
        low: The least prediction that costs nothing. It may have a first axis, to give each point
            its own data.
        high: The greatest, likewise.
        log: Whether the noise is that of the logarithm.
        sigma: The given sigma, or NaN where it is estimated.
        membership: For each row and each observable, whether the row is of that observable.
        variance_floor: For each observable, the least variance to estimate.
    """

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray
    sigma: np.ndarray
    membership: np.ndarray
    variance_floor: np.ndarray


class Objective(NamedTuple):
    """A fit's objective.

    Attributes:
        predict_with_jacobian: A function of `arguments`, the free values, and their derivatives in
            their coordinates. It returns the predictions and their Jacobian in the unit box.
        arguments: The problem's numbers, already on the device.
        box: The map from the unit box to the free values.
        rows: The data.
        batch_size: How many points it is compiled for.
    """

    predict_with_jacobian: Traced
    arguments: tuple[PyTree, ...]
    box: Box
    rows: Rows
    batch_size: int

    def at(self, coordinates: np.ndarray) -> Point:
        """The objective at each of some points."""
        predicted, jacobian = self._predict(coordinates)
        with np.errstate(all="ignore"):  # a failed solve gives NaN, which is dealt with there
            return score(self.rows, coordinates, predicted, jacobian)

    def residual_jacobian(self, point: Point) -> np.ndarray:
        """The Jacobian of the residuals at one point, in its sigmas."""
        with np.errstate(all="ignore"):
            predicted, jacobian = self._predict(point.coordinates[None])
            return _residual_jacobian(self.rows, predicted[0], point.sigma, jacobian[0])

    def for_points(self, chosen: np.ndarray) -> "Objective":
        """The objective for some of the points, if each has its own data."""
        if self.rows.low.ndim == 1:
            return self
        rows = self.rows._replace(low=self.rows.low[chosen], high=self.rows.high[chosen])
        return self._replace(rows=rows)

    def with_resampled_data(self, sigma: np.ndarray, noise: np.ndarray) -> "Objective":
        """With these sigmas, and for each row of `noise`, the data moved by that many of them."""
        # A row with an infinite sigma has no weight, and needs no noise.
        error = np.where(np.isfinite(sigma), sigma, 0) * noise
        log_error = error.clip(-_LARGEST_LOG_NOISE, _LARGEST_LOG_NOISE)
        factor = np.exp(np.where(self.rows.log, log_error, 0))
        shift = np.where(self.rows.log, 0, error)
        rows = self.rows._replace(
            low=self.rows.low * factor + shift, high=self.rows.high * factor + shift, sigma=sigma
        )
        return self._replace(rows=rows)

    def _predict(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predict = functools.partial(_predict_batch, self.predict_with_jacobian, self.arguments)
        values = self.box.values(coordinates)
        slopes = self.box.slopes(coordinates)
        return in_batches(predict, self.batch_size, values, slopes)


# Building it


def build_objective(problem: Problem, start_count: int) -> Objective:
    """A problem's objective. Another with data of the same shape shares its compilation."""
    predictions = Predictions(problem)

    def predict_with_jacobian(
        inputs: Inputs, prior_indices: jax.Array, values: jax.Array, slopes: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def predict(values: jax.Array) -> jax.Array:
            # What a prior's row predicts is its parameter's own value.
            return jnp.append(predictions(inputs, values), values[prior_indices])

        def derivative_along(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
            # At each run this meets the rule in `numerics/autodiff/solve.py`, which integrates
            # forward sensitivities beside the states. The solver's loop is never differentiated.
            return jax.jvp(predict, (values,), (tangent,))

        # Forward mode suits few parameters and many rows. Tangents as long as the slopes make the
        # Jacobian that in the coordinates, rather than in the values.
        return jax.vmap(derivative_along, out_axes=(None, 1))(jnp.diag(slopes))

    names = list(problem.free)
    prior_indices = np.array([names.index(name) for name in problem.priors], int)
    arguments = (predictions.inputs, prior_indices)
    example = np.zeros(len(names))
    traced, constants = trace(predict_with_jacobian, *arguments, example, example)
    return Objective(
        predict_with_jacobian=traced,
        arguments=(constants, *jax.device_put(arguments)),
        box=problem.box,
        rows=_rows_of(problem),
        batch_size=min(start_count, _LARGEST_BATCH),
    )


def _rows_of(problem: Problem) -> Rows:
    table = problem.table
    priors = problem.priors.values()
    means = np.array([prior.mean for prior in priors], float)
    table_codes, observables = pd.factorize(table["observable"])
    # A prior's sigma is never estimated, so it does not matter which observable it is put with.
    codes = np.append(table_codes, np.zeros(len(priors), int))
    return Rows(
        low=np.append(table["low"], means),
        high=np.append(table["high"], means),
        log=np.append(table["log"], np.array([prior.log for prior in priors], bool)),
        sigma=np.append(table["sigma"], [prior.sd for prior in priors]),
        membership=codes[:, None] == np.arange(len(observables)),
        variance_floor=variance_floor(table).to_numpy(),
    )


def variance_floor(table: pd.DataFrame) -> pd.Series:
    """For each observable, in the order of the table, the least variance to estimate."""
    # Log noise is relative already, so its rows count as having a size of one.
    squares = (table["value"].fillna(0) ** 2).mask(table["log"], 1.0)
    mean_squares = squares.groupby(table["observable"], sort=False).mean()
    return _LEAST_RELATIVE_SIGMA**2 * mean_squares + _LEAST_VARIANCE


# Calling compiled code


@functools.partial(jax.jit, static_argnums=0)
def _predict_batch(
    predict_with_jacobian: Traced,
    arguments: tuple[PyTree, ...],
    values: jax.Array,
    slopes: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(functools.partial(predict_with_jacobian, *arguments))(values, slopes)


def in_batches(function: Callable[..., _Results], batch_size: int, *arguments: PyTree) -> _Results:
    """Apply a function to pytrees with a row for each point, and give its results in NumPy.

    It always gets `batch_size` rows, so that it is compiled once. The last row is repeated to fill
    a short batch, since a user's code may hang or raise on NaN.
    """
    count = len(jax.tree.leaves(arguments)[0])
    batches = []
    for first in range(0, count, batch_size):
        rows = np.minimum(np.arange(first, first + batch_size), count - 1)
        results = jax.block_until_ready(function(*take_rows(arguments, rows)))
        batches.append(jax.tree.map(np.asarray, results))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *batches)


def take_rows(tree: _Results, rows: np.ndarray) -> _Results:
    """Some rows of every array in a pytree."""
    return jax.tree.map(lambda array: array[rows], tree)


# The likelihood, in NumPy or in JAX


def score(
    rows: Rows, coordinates: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray
) -> Point:
    """The objective, from the predictions and their Jacobian."""
    xp = predicted.__array_namespace__()
    miss = misses(predicted, rows.low, rows.high, rows.log)
    is_estimated = xp.isnan(rows.sigma)
    sigma = xp.where(is_estimated, _most_likely_sigma(rows, is_estimated, miss), rows.sigma)
    residuals = miss / sigma
    # In units of their own root mean square, the squared residuals average 1.
    value = xp.where(is_estimated, 0.5 + xp.log(sigma), residuals**2 / 2).sum(axis=-1)

    jacobian = _residual_jacobian(rows, predicted, sigma, jacobian)
    gradient = (residuals[..., None, :] @ jacobian)[..., 0, :]
    curvature = jacobian.mT @ jacobian
    solved = xp.isfinite(value) & xp.isfinite(curvature).all(axis=(-2, -1))
    return Point(
        coordinates=coordinates,
        value=xp.where(solved, value, xp.inf),
        gradient=xp.where(solved[..., None], gradient, 0.0),
        curvature=xp.where(solved[..., None, None], curvature, 0.0),
        misfit=(residuals**2).sum(axis=-1),
        predicted=predicted,
        sigma=sigma,
    )


def misses(predicted: np.ndarray, low: np.ndarray, high: np.ndarray, log: np.ndarray) -> np.ndarray:
    """How far each prediction lies beyond its limits, which for a measurement are its value."""
    xp = predicted.__array_namespace__()
    nearest = xp.where(predicted <= low, low, xp.where(predicted >= high, high, predicted))
    # A linear row may be zero or negative, so it is kept out of the logarithm.
    ratio = xp.where(log, predicted, 1.0) / xp.where(log, nearest, 1.0)
    return xp.where(log, xp.log(ratio), predicted - nearest)


def _most_likely_sigma(rows: Rows, is_estimated: np.ndarray, miss: np.ndarray) -> np.ndarray:
    """For each row without a sigma, the root mean square miss of its observable's blank rows."""
    xp = miss.__array_namespace__()
    members = xp.where(is_estimated[:, None] & rows.membership, 1.0, 0.0)
    sums_of_squares = xp.where(is_estimated, miss**2, 0.0) @ members
    counts = xp.maximum(members.sum(axis=0), 1)
    variances = sums_of_squares / counts + rows.variance_floor
    return xp.sqrt(variances @ members.T)


def _residual_jacobian(
    rows: Rows, predicted: np.ndarray, sigma: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """The Jacobian of the residuals, from that of the predictions."""
    xp = predicted.__array_namespace__()
    # A limit that holds has no slope. A measurement is always at or beyond one of its limits.
    has_slope = (predicted <= rows.low) | (predicted >= rows.high)
    weights = has_slope / (sigma * xp.where(rows.log, predicted, 1.0))
    return jacobian * weights[..., None]
