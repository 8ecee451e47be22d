"""The derivatives of a failed solve: NaN where they are used, and harmless where they are not.

In a batch, a gradient that gives a failed run no weight must stay finite, even in parameters that
the runs share. Plain arithmetic cannot do that, since zero times NaN is NaN.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from bonejax.numerics.kernel.linear_map import Arrays, linear_map
from bonejax.numerics.trees import select, split_tangents


def stop_gradient_if_failed(failed: jax.Array, tree: Any) -> Any:
    """The same values, but a failed run sends no derivative back through them."""
    return select(failed, lax.stop_gradient(tree), tree)


def nan_if_used(failed: jax.Array, used: jax.Array) -> jax.Array:
    """A gradient's share from a failure: NaN if the run's results were used, and otherwise zero."""
    return jnp.where(failed & used, jnp.nan, 0.0)


def is_used(cotangents: Arrays) -> jax.Array:
    """Whether any cotangent is not zero."""
    return functools.reduce(jnp.logical_or, (jnp.any(each != 0) for each in cotangents))


def alarms(failed: jax.Array, changes: Arrays, like: Arrays) -> Arrays:
    """Zeros shaped as `like`, or NaN after a failure, as a linear function of some changes."""
    result_shapes = [jnp.shape(array) for array in like]
    change_shapes = [jnp.shape(change) for change in changes]

    def forward(fixed: Arrays, _: Arrays) -> Arrays:
        return [jnp.full(shape, jnp.where(fixed[0], jnp.nan, 0.0)) for shape in result_shapes]

    def backward(fixed: Arrays, cotangents: Arrays) -> Arrays:
        alarm = nan_if_used(fixed[0], is_used(cotangents))
        return [jnp.full(shape, alarm) for shape in change_shapes]

    return linear_map(forward, backward, [failed], changes, like)


@jax.custom_jvp
def with_alarms(failed: jax.Array, values: Arrays, sources: Any) -> Arrays:
    """The same values. After a failure, their derivative in each of `sources` is NaN."""
    return list(values)


@functools.partial(with_alarms.defjvp, symbolic_zeros=True)
def _with_alarms_jvp(primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
    failed, values, _ = primals
    changes, source_changes = list(tangents[1]), split_tangents(tangents[2])[1]
    if source_changes:
        pairs = zip(changes, alarms(failed, source_changes, values), strict=True)
        changes = [alarm if isinstance(x, SymbolicZero) else x + alarm for x, alarm in pairs]
    return with_alarms(*primals), changes


def nan_if_failed(failed: jax.Array, values: Sequence[jax.Array], sources: Any) -> Arrays:
    """NaN after a failure, and so is the derivative in each of `sources`."""
    return with_alarms(failed, [jnp.where(failed, jnp.nan, value) for value in values], sources)
