"""The negative log-likelihood of a fit, at any points of the unit box.

JAX gives the predictions and their Jacobian, in one compiled function that runs on a batch of
points. `score.py` turns those into the value, the gradient and the curvature. Each prior counts as
one more row, whose prediction is its parameter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from bonejax.fitting.jobs import with_jacobian
from bonejax.fitting.predictions import Inputs, Predictions
from bonejax.fitting.problem import Problem
from bonejax.fitting.rows import Rows, rows_of
from bonejax.fitting.score import information_root, score
from bonejax.outputs import Traced, trace
from bonejax.ranges import Box

_Results = TypeVar("_Results")

# The most points to solve in one call. More would spread the cost of a call further, but waste more
# on padding once most starts are done.
_LARGEST_BATCH = 16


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
            return point_from(self.rows, coordinates, predicted, jacobian)

    def residual_jacobian(self, point: Point) -> np.ndarray:
        """The Jacobian of the residuals at an optimum, as `information_root` describes it."""
        with np.errstate(all="ignore"):
            predicted, jacobian = self._predict(point.coordinates[None])
            return information_root(self.rows, predicted[0], point.sigma, jacobian[0])

    def for_points(self, chosen: np.ndarray) -> "Objective":
        """The objective for some of the points, if each has its own data."""
        return self._replace(rows=self.rows.for_points(chosen))

    def _predict(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predict = functools.partial(_predict_batch, self.predict_with_jacobian, self.arguments)
        values = self.box.values(coordinates)
        slopes = self.box.slopes(coordinates)
        return in_batches(predict, self.batch_size, values, slopes)


def point_from(
    rows: Rows, coordinates: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray
) -> Point:
    """The objective, from the predictions and their Jacobian, in NumPy or in JAX."""
    xp = predicted.__array_namespace__()
    found = score(rows, predicted, jacobian)
    solved = xp.isfinite(found.value) & xp.isfinite(found.curvature).all(axis=(-2, -1))
    return Point(
        coordinates=coordinates,
        value=xp.where(solved, found.value, xp.inf),
        gradient=xp.where(solved[..., None], found.gradient, 0.0),
        curvature=xp.where(solved[..., None, None], found.curvature, 0.0),
        misfit=found.misfit,
        predicted=predicted,
        sigma=found.sigma,
    )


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

        return with_jacobian(predict, values, slopes)

    names = list(problem.free)
    prior_indices = np.array([names.index(name) for name in problem.priors], int)
    arguments = (predictions.inputs, prior_indices)
    example = np.zeros(len(names))
    traced, constants = trace(predict_with_jacobian, *arguments, example, example)
    return Objective(
        predict_with_jacobian=traced,
        arguments=(constants, *jax.device_put(arguments)),
        box=problem.box,
        rows=rows_of(problem),
        batch_size=min(start_count, _LARGEST_BATCH),
    )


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
