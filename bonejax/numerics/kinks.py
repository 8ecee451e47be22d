"""Stepping across a kink: a point where a `max`, `abs` or comparison in the field changes side.

No smooth method is accurate across one, so the step that crosses it must be very short. Left to
the usual control, finding that step and then recovering the pace takes dozens of attempts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics import tableau
from bonejax.numerics.linear import Vector, every
from bonejax.numerics.program import Program, run

_KINKS = ("max", "min", "abs", "sign", "lt", "le", "gt", "ge")
# One stage lies beyond the end of a step, and must stay short of the kink too.
_APPROACH = 0.97 / max(tableau.NODES)


class Approach(NamedTuple):
    """What is remembered while a kink is near. Both are zero otherwise."""

    cruise: jax.Array  # the step size before it, to go back to
    crossing: jax.Array  # a step size that should be short enough to cross it


def gaps(function: Callable[..., Any], *arguments: Any) -> Vector:
    """For each kink that the arguments reach, a number that changes sign there."""
    program = Program(function, *arguments, final=True)
    values, moving = run(program.operations, program.values(*arguments)), set(program.inputs)
    found: list[jax.Array] = []
    for operation in program.operations:
        if not moving.isdisjoint(operation.inputs):
            moving.update(operation.outputs)
            if operation.name in _KINKS:
                left, right, *_ = (*(jnp.float64(values[i]) for i in operation.inputs), 0.0)
                found += list(gap.ravel()) if (gap := left - right).ndim else [gap]
    return tuple(found)


def crossed(before: Vector, after: Vector) -> jax.Array:
    """Whether a step with these gaps at its ends has crossed a kink."""
    return ~every((a > 0) == (b > 0) for a, b in zip(before, after, strict=True))


def steer(
    approach: Approach,
    before: Vector,
    after: Vector,
    h: jax.Array,
    ratio: jax.Array,
    usual: jax.Array,
) -> tuple[jax.Array, Approach]:
    """The next step size, after a step of `h` with an error ratio, in place of the `usual` one."""
    if not before:
        return usual, approach
    kinked, accepted = crossed(before, after), ratio <= 1
    # Each gap is taken to close at an even pace. One that is opening is infinitely far.
    shares = (
        jnp.where(a * (a - b) > 0, a / (a - b), jnp.inf) for a, b in zip(before, after, strict=True)
    )
    distance = h * (functools.reduce(lax.min, shares) - accepted)
    met = kinked & ~accepted & (ratio < 1e10)
    cruise = jnp.where(met, lax.max(approach.cruise, h), approach.cruise)
    # The error of a crossing falls as h squared, and that of its derivative only as h.
    root = lax.sqrt(ratio)
    crossing = jnp.where(met, 0.7 * h / (root * lax.sqrt(root)), approach.crossing)
    near = (cruise > 0) & (distance < cruise) & ~(kinked & accepted)
    aimed = lax.max(_APPROACH * distance, crossing)
    wish = jnp.where(met, aimed, jnp.where(near, lax.min(aimed, usual), usual))
    wish = jnp.where(kinked & accepted, lax.max(wish, 0.7 * cruise), wish)
    return wish, Approach(jnp.where(near, cruise, 0.0), jnp.where(near, crossing, 0.0))
