"""The derivatives of a failed solve: NaN where they are used, and harmless where they are not.

In a batch, a gradient that gives a failed run no weight must stay finite, even in parameters that
the runs share. Plain arithmetic cannot do that, since zero times NaN is NaN.

So the ordinary derivative of a failed run is cut off, and an *alarm* is added in its place. That is
a linear map with a transpose of our own. It is zero for a run that succeeded. For one that failed,
it is NaN forwards, and backwards it is NaN only if some cotangent is not zero.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from bonejax.numerics.kernel.linear_map import Arrays, linear_map
from bonejax.numerics.trees import Tree, select, split_tangents


def stop_gradient_if_failed(failed: jax.Array, tree: Tree) -> Tree:
    """The same values, but a failed run sends no derivative back through them."""
    return select(failed, lax.stop_gradient(tree), tree)


def nan_if_used(failed: jax.Array, used: jax.Array) -> jax.Array:
    """A gradient's share from a failure: NaN if the run's results were used, and otherwise zero."""
    return jnp.where(failed & used, jnp.nan, 0.0)


def is_used(cotangents: Arrays) -> jax.Array:
    """Whether any cotangent is not zero."""
    return functools.reduce(jnp.logical_or, (jnp.any(each != 0) for each in cotangents))


def alarms(failed: jax.Array, tangents: Arrays, like: Arrays) -> Arrays:
    """Zeros shaped as `like`, or NaN after a failure, as a linear function of some tangents."""
    result_shapes = [jnp.shape(array) for array in like]
    tangent_shapes = [jnp.shape(tangent) for tangent in tangents]

    # A linear map may not close over a traced value, so `failed` comes back as an argument.
    def forward(fixed: Arrays, _tangents: Arrays) -> Arrays:
        (failed,) = fixed
        return [jnp.full(shape, jnp.where(failed, jnp.nan, 0.0)) for shape in result_shapes]

    def backward(fixed: Arrays, cotangents: Arrays) -> Arrays:
        (failed,) = fixed
        alarm = nan_if_used(failed, is_used(cotangents))
        return [jnp.full(shape, alarm) for shape in tangent_shapes]

    return linear_map(forward, backward, [failed], tangents, like)


@jax.custom_jvp
def nan_derivatives_if_failed(failed: jax.Array, values: Arrays, sources: PyTree) -> Arrays:
    """The same values. After a failure, their derivative in each of `sources` is NaN."""
    return list(values)


@functools.partial(nan_derivatives_if_failed.defjvp, symbolic_zeros=True)
def _nan_derivatives_if_failed_jvp(
    primals: tuple[jax.Array, Arrays, PyTree], tangents: PyTree
) -> tuple[Arrays, Arrays]:
    failed, values, _ = primals
    _, value_tangents, source_tangents = tangents
    _, active_tangents = split_tangents(source_tangents)
    if active_tangents:
        pairs = zip(value_tangents, alarms(failed, active_tangents, values), strict=True)
        value_tangents = [
            alarm if isinstance(tangent, SymbolicZero) else tangent + alarm
            for tangent, alarm in pairs
        ]
    return nan_derivatives_if_failed(*primals), list(value_tangents)


def nan_if_failed(failed: jax.Array, values: Sequence[jax.Array], sources: PyTree) -> Arrays:
    """NaN after a failure, and so is the derivative in each of `sources`."""
    return nan_derivatives_if_failed(
        failed, [jnp.where(failed, jnp.nan, value) for value in values], sources
    )
