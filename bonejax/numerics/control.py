"""Judging a step: how large its error is, and how long the next one should be."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.linear import Vector, largest
from bonejax.numerics.system import Sizes

OPENING_STEP = 0.05
# Derivatives are allowed this many times the relative error of values.
_DERIVATIVE_SLACK = 50.0
# An error in a derivative below this, for a relative change of one, may be only rounding.
_ROUNDING = 1e-12


class Limits(NamedTuple):
    """How hard to try. These are arrays, so that changing one does not compile again."""

    rtol: jax.Array
    atol: jax.Array  # as a fraction of each state's scale; negative for the states' own floors
    max_steps: jax.Array


def absolute_tolerances(sizes: Sizes, limits: Limits) -> Vector:
    """The error allowed in each state when it is zero."""
    return tuple(
        scale * jnp.where(limits.atol < 0, limits.rtol * floor, limits.atol) + 1e-200
        for scale, floor in zip(sizes.scales, sizes.floors, strict=True)
    )


def allowance(sizes: Sizes, limits: Limits) -> Callable[[Vector, Vector], Vector]:
    """A function from the states at the two ends of a step to the error allowed in each."""
    count, absolute = len(sizes.scales), absolute_tolerances(sizes, limits)
    noises = [_ROUNDING * weight + 1e-200 for weight in sizes.weights]

    def allowed(start: Vector, end: Vector) -> Vector:
        size = [lax.max(lax.abs(a), lax.abs(b)) for a, b in zip(start, end, strict=True)]
        result = tuple(a + limits.rtol * x for a, x in zip(absolute, size[:count], strict=True))
        spans = [scale + x for scale, x in zip(sizes.scales, size, strict=False)]
        for block, noise in enumerate(noises, start=1):
            # A derivative passes through zero freely, so its block's largest entry sets the size.
            entries = zip(size[block * count : (block + 1) * count], spans, strict=True)
            shared = noise + _DERIVATIVE_SLACK * limits.rtol * largest(x / s for x, s in entries)
            result += tuple(shared * span for span in spans)
        return result

    return allowed


def error_ratio(error: Vector, allowed: Vector) -> jax.Array:
    """The worst error as a multiple of what is allowed: huge for a step that is not finite."""
    ratio = largest(e / a for e, a in zip(error, allowed, strict=True))
    return lax.select(ratio < 1e10, ratio, jnp.full_like(ratio, 1e10))


def growth(ratio: jax.Array) -> jax.Array:
    """The factor on the step size. Square roots vectorise, so the exponent is 3/16, not 1/5."""
    quarter = lax.sqrt(lax.sqrt(ratio + 1e-30))
    return lax.clamp(0.1, 0.9 * lax.sqrt(lax.sqrt(quarter)) / quarter, 6.0)
