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
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.system import Solvable, System

DT_INITIAL = 0.05
# The error ratio of a step that is not finite.
HUGE_RATIO = 1e10
# Derivatives are allowed this many times the relative error of values. They get less where there
# may be a pulse: the derivative in its day swings far out as it rises, and back as it falls.
_DERIVATIVE_SLACK, _DERIVATIVE_SLACK_IF_INSPECTED = 50.0, 3.0
# An error in a state that places a jump moves the jump, which the other states then magnify. So it
# counts this many times.
_STRICTNESS_AT_JUMP = 10.0
# An error in a derivative below this, for a relative change of one, may be only rounding.
_ROUNDING = 1e-12
# However low a power of it is taken, a state's relative error counts only down to this.
_LOWEST_FLOOR = 1e-12
# Keeps a tolerance above zero.
_TINY = 1e-200
# The controller aims this far below the tolerance, and changes a step by no more than these.
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.1, 6.0


class Limits(NamedTuple):
    """How hard to try. These are arrays, so that changing one does not compile again."""

    rtol: jax.Array
    atol: jax.Array  # as a fraction of each state's scale; negative for the states' own floors
    max_steps: jax.Array
    max_step: jax.Array  # the longest, in days

    def extended(self) -> "Limits":
        """For a solve with derivatives, which may need more steps than the one that it follows."""
        return self._replace(max_steps=4 * self.max_steps)


def absolute_tolerances(system: System, limits: Limits) -> jax.Array:
    """The error allowed in each state when it is zero."""
    floors: Any = np.array(system.equations.floors)
    scales = system.scales()
    if system.equations.steepness:
        # An error of `rtol ** (1 / n)` in a state near zero is one of `rtol` in its power `n`.
        needed = limits.rtol ** (1 / system.least_exponents() - 1)
        floors = jnp.clip(needed, _LOWEST_FLOOR, floors)
    return scales * jnp.where(limits.atol < 0, limits.rtol * floors, limits.atol) + _TINY


def error_norm(system: Solvable, limits: Limits) -> Callable[..., jax.Array]:
    """From a step's first and last states and their errors, the worst over what is allowed."""
    absolute, scales = absolute_tolerances(system.base, limits), system.base.scales()
    noises = [_ROUNDING * weight + _TINY for weight in system.weights()]
    is_inspected = system.base.equations.vigilance is not Vigilance.NONE
    slack = _DERIVATIVE_SLACK_IF_INSPECTED if is_inspected else _DERIVATIVE_SLACK
    strictness = np.where(system.base.equations.switching.places_jump, _STRICTNESS_AT_JUMP, 1.0)

    def ratio(start: jax.Array, end: jax.Array, errors: jax.Array) -> jax.Array:
        size, *derivative_sizes = jnp.unstack(lax.max(lax.abs(start), lax.abs(end)))
        error, *derivative_errors = jnp.unstack(errors)
        worst = jnp.max(strictness * error / (absolute + limits.rtol * size))
        per_span = 1 / (scales + size)
        for noise, size, error in zip(noises, derivative_sizes, derivative_errors, strict=True):
            # A derivative passes through zero freely, so its block's largest entry sets the size.
            allowed = noise + slack * limits.rtol * jnp.max(size * per_span)
            worst = lax.max(worst, jnp.max(error * per_span) / allowed)
        return jnp.where(worst < HUGE_RATIO, worst, HUGE_RATIO)

    return ratio


def growth(fourth_root: jax.Array) -> jax.Array:
    """The factor on the step size, from the error ratio's fourth root.

    Square roots are quick, so the exponent is 3/16, not 1/5.
    """
    factor = lax.sqrt(lax.sqrt(fourth_root)) * (_SAFETY / fourth_root)
    return lax.clamp(_LEAST_FACTOR, factor, _GREATEST_FACTOR)


# No smooth method is accurate across a kink or a jump in the rates, so the step that crosses one
# must be very short. Left to the usual control, finding that step and then recovering the pace
# takes dozens of attempts.
#
# So after a step across one is rejected, the next are aimed just short of where its gap would close
# (see `switching`). Then one short step crosses, and the old pace is resumed.

# One stage lies beyond the end of a step, and must stay short of the kink too.
_APPROACH = 0.97 / kvaerno.NODES.max()
# The margin on a step size that is estimated for a crossing, or resumed after one.
_CAUTION = 0.7
# As a fraction of the time, a few units in its last place.
_HOP = 2e-15
_BESIDE = 4.0


class Approach(NamedTuple):
    """What is remembered while a kink is near. Both are zero otherwise."""

    dt_before_kink: jax.Array
    dt_crossing: jax.Array  # should be short enough to cross it


def hop(t: jax.Array) -> jax.Array:
    """The shortest step to try. The clock cannot place a jump any better than this."""
    return _HOP * t + 1e-25


def is_hop(t: jax.Array, h: jax.Array) -> jax.Array:
    """Whether a step is so short that it may cross a jump whatever its error."""
    return h <= 2 * hop(t)


def is_beside_kink(start_gaps: jax.Array, end_gaps: jax.Array) -> jax.Array:
    """Whether a step lies within a few of its own lengths of a kink.

    The last stage lies beyond the step, and rounding can put the rates on another side than the
    gap. So a hop can feel a kink that it does not seem to cross.
    """
    return jnp.any(lax.abs(start_gaps) <= _BESIDE * lax.abs(start_gaps - end_gaps))


def shortened(h: jax.Array, wanted: jax.Array) -> jax.Array:
    """A size near the one wanted, for another try after a step of `h` was rejected."""
    return lax.min(wanted, _SAFETY * h)


class Trial(NamedTuple):
    """What the controller is told of a step."""

    h: jax.Array
    ratio: jax.Array  # of its error to what is allowed
    accepted: jax.Array
    start_gaps: jax.Array
    end_gaps: jax.Array
    is_crossed: jax.Array  # for each switch


def steer(approach: Approach, trial: Trial) -> tuple[jax.Array, Approach]:
    """The next step size, and what to remember."""
    h, ratio, accepted = trial.h, trial.ratio, trial.accepted
    root = lax.sqrt(ratio + 1e-30)
    fourth_root = lax.sqrt(root)
    dt_usual = h * growth(fourth_root)
    if not trial.is_crossed.size:
        return dt_usual, approach
    has_kink = jnp.any(trial.is_crossed)
    newly_met = has_kink & ~accepted & (ratio < HUGE_RATIO)
    just_passed = has_kink & accepted

    # Each gap is taken to close at an even pace. One that is opening is infinitely far. One that
    # was crossed lies within the step, even if it began at zero or did not change evenly.
    closing = trial.start_gaps - trial.end_gaps
    steps_away = jnp.where(trial.start_gaps * closing > 0, trial.start_gaps / closing, jnp.inf)
    within = jnp.where(steps_away <= 1, steps_away, jnp.where(trial.start_gaps == 0, 0.0, 0.5))
    distance = h * (jnp.min(jnp.where(trial.is_crossed, within, steps_away)) - accepted)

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
