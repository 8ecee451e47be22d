"""Judging a step: how large its error is, and how long the next one should be.

The usual rule is the integral controller (Hairer, Nørsett and Wanner 1993, II.4). Near a kink, the
steering at the end of this file takes over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.system import Solvable, System
from bonejax.numerics.kernel.program import Program

DT_INITIAL = 0.05
# The error ratio of a step that is not finite.
HUGE_RATIO = 1e10
# Derivatives are allowed this many times the relative error of values.
_DERIVATIVE_SLACK = 50.0
# An error in a derivative below this, for a relative change of one, may be only rounding.
_ROUNDING = 1e-12
# Keeps a tolerance above zero.
_TINY = 1e-200
# The controller aims this far below the tolerance, and changes a step by no more than these.
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.1, 6.0


class Limits(NamedTuple):
    """How hard to try. These are arrays, so that changing one does not compile again."""

    rtol: jax.Array
    atol: jax.Array  # as a fraction of each state's scale; negative for the states' own floors
    max_steps: jax.Array

    def extended(self) -> "Limits":
        """For a solve with derivatives, which may need more steps than the one that it follows."""
        return self._replace(max_steps=4 * self.max_steps)


def absolute_tolerances(system: System, limits: Limits) -> jax.Array:
    """The error allowed in each state when it is zero."""
    floors = limits.rtol * np.array(system.equations.floors)
    return system.scales() * jnp.where(limits.atol < 0, floors, limits.atol) + _TINY


def error_norm(system: Solvable, limits: Limits) -> Callable[[jax.Array, kvaerno.Step], jax.Array]:
    """A function from a step, and where it began, to its worst error over what is allowed."""
    absolute, scales = absolute_tolerances(system.base, limits), system.base.scales()
    noises = [_ROUNDING * weight + _TINY for weight in system.weights()]

    def ratio(start: jax.Array, step: kvaerno.Step) -> jax.Array:
        size, *derivative_sizes = jnp.unstack(lax.max(lax.abs(start), lax.abs(step.y)))
        error, *derivative_errors = jnp.unstack(step.error)
        worst = jnp.max(error / (absolute + limits.rtol * size))
        per_span = 1 / (scales + size)
        for noise, size, error in zip(noises, derivative_sizes, derivative_errors, strict=True):
            # A derivative passes through zero freely, so its block's largest entry sets the size.
            allowed = noise + _DERIVATIVE_SLACK * limits.rtol * jnp.max(size * per_span)
            worst = lax.max(worst, jnp.max(error * per_span) / allowed)
        return jnp.where(worst < HUGE_RATIO, worst, HUGE_RATIO)

    return ratio


def growth(fourth_root: jax.Array) -> jax.Array:
    """The factor on the step size, from the error ratio's fourth root.

    Square roots are quick, so the exponent is 3/16, not 1/5.
    """
    factor = lax.sqrt(lax.sqrt(fourth_root)) * (_SAFETY / fourth_root)
    return lax.clamp(_LEAST_FACTOR, factor, _GREATEST_FACTOR)


# A kink is a point where a `max`, `abs` or comparison in the equations changes side. No smooth
# method is accurate across one, so the step that crosses it must be very short. Left to the usual
# control, finding that step and then recovering the pace takes dozens of attempts.
#
# So each kink is given a switching function, here called its gap, which changes sign there (Gear
# and Østerby, ACM TOMS 10:23, 1984). After a step across one is rejected, the next are aimed just
# short of where the gap would close. Then one short step crosses, and the old pace is resumed.

_KINKS = ("max", "min", "abs", "sign", "lt", "le", "gt", "ge")
# One stage lies beyond the end of a step, and must stay short of the kink too.
_APPROACH = 0.97 / kvaerno.NODES.max()
# The margin on a step size that is estimated for a crossing, or resumed after one.
_CAUTION = 0.7


class Approach(NamedTuple):
    """What is remembered while a kink is near. Both are zero otherwise."""

    dt_before_kink: jax.Array
    dt_crossing: jax.Array  # should be short enough to cross it


def gaps(function: Callable[..., Any], *examples: Any) -> Callable[..., jax.Array]:
    """A function of the same arguments that gives a gap for each kink that they reach."""
    program = Program(function, *examples, final=True)
    kinks = [each.inputs for each in program.reached_from(program.inputs) if each.name in _KINKS]
    sides = program.with_outputs(list(dict.fromkeys(kinks)))

    def all_gaps(*arguments: Any) -> jax.Array:
        found = [jnp.zeros(0)]
        for operands in sides(*arguments):
            left, right, *_ = (*(jnp.asarray(x).real.astype(float) for x in operands), 0.0)
            found.append(jnp.ravel(left - right))
        return jnp.concatenate(found)

    return all_gaps


def crossed(before: jax.Array, after: jax.Array) -> jax.Array:
    """Whether a step with these gaps at its ends has crossed a kink."""
    return jnp.any((before > 0) != (after > 0))


def steer(
    approach: Approach, before: jax.Array, after: jax.Array, h: jax.Array, ratio: jax.Array
) -> tuple[jax.Array, Approach]:
    """The next step size, after a step of `h` with these gaps at its ends and this error ratio."""
    root = lax.sqrt(ratio + 1e-30)
    fourth_root = lax.sqrt(root)
    dt_usual = h * growth(fourth_root)
    if not before.size:
        return dt_usual, approach
    has_kink, accepted = crossed(before, after), ratio <= 1
    newly_met = has_kink & ~accepted & (ratio < HUGE_RATIO)
    just_passed = has_kink & accepted

    # Each gap is taken to close at an even pace. One that is opening is infinitely far.
    closing = before - after
    steps_to_kink = jnp.min(jnp.where(before * closing > 0, before / closing, jnp.inf))
    distance = h * (steps_to_kink - accepted)

    dt_before = jnp.where(newly_met, lax.max(approach.dt_before_kink, h), approach.dt_before_kink)
    # The error of a crossing falls as h squared, and that of its derivative only as h.
    dt_crossing = jnp.where(newly_met, _CAUTION * h / (root * fourth_root), approach.dt_crossing)
    is_near = (dt_before > 0) & (distance < dt_before) & ~just_passed

    dt_aimed = lax.max(_APPROACH * distance, dt_crossing)
    dt_proposed = jnp.where(is_near, lax.min(dt_aimed, dt_usual), dt_usual)
    dt_proposed = jnp.where(newly_met, dt_aimed, dt_proposed)
    dt_proposed = jnp.where(just_passed, lax.max(dt_proposed, _CAUTION * dt_before), dt_proposed)
    remembered = Approach(jnp.where(is_near, dt_before, 0.0), jnp.where(is_near, dt_crossing, 0.0))
    return dt_proposed, remembered
