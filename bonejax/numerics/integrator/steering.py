"""Kink steering: choosing step sizes so that a kink or a jump is crossed by one very short step.

A Runge-Kutta method has its order only where the rates are smooth. The error of a step across a
kink falls as `h^2`, and across a jump as `h`, where the usual controller expects `h^5`. Left to
itself, that controller takes dozens of attempts to find a step short enough, and then to lengthen
the steps again (Gear and Østerby, ACM TOMS 10:23, 1984).

Each threshold has a gap that is zero where it is crossed (see `switching`). So, like Esposito and
Kumar (ACM TOMACS 17, 2007), we choose the step from the gap, and close in from one side:

1. Detect. A step crosses a threshold and fails the error test. Remember its size, `dt_before_kink`.
   From its error, estimate a size `dt_crossing` that would have passed.
2. Approach. Extend each gap as a straight line through its values at the two ends of the last
   attempt. That is the secant method, and it gives the distance to the nearest crossing. Aim the
   next step so that all of its stages fall just short of that. Such a step is smooth, and leaves
   about a fifth of the distance.
3. Cross. No step is aimed shorter than `dt_crossing`, unless the usual controller asks for less, so
   in the end one goes across. It faces the error test like any other, and if it fails we are back
   at 1 with a shorter one.
4. Resume. Once across, go straight back to a step of at least 70 % of `dt_before_kink`.

No root is located and the equations are never changed, so accuracy rests on the error test alone.
Steering always makes progress, because `stepping` accepts a step of the least size at a threshold,
whatever its error, if it is finite. In the names here, "kink" stands for a jump too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.integrator import control, kvaerno

# The share of the distance to a kink that a step aims to cover. One stage lies beyond the end of a
# step, and must stay short of the kink too, by a margin of 3 % for the secant's error.
_APPROACH_SHARE = 0.97 / kvaerno.NODES.max()
# The margin on a step size that is estimated for a crossing, or resumed after one.
_CAUTION = 0.7
# A step is beside a kink if it is within this many of its own lengths.
_STEPS_BESIDE = 4.0


class Approach(NamedTuple):
    """What is remembered while a kink is near. Both are zero otherwise."""

    dt_before_kink: jax.Array  # the size to resume afterwards
    dt_crossing: jax.Array  # should be short enough to cross it

    @classmethod
    def none(cls) -> "Approach":
        """When no kink is near."""
        return cls(jnp.zeros(()), jnp.zeros(()))


class Trial(NamedTuple):
    """What the controller is told of a step."""

    h: jax.Array
    error_ratio: jax.Array
    accepted: jax.Array
    start_gaps: jax.Array
    end_gaps: jax.Array
    is_crossed: jax.Array  # for each threshold


def steer(approach: Approach, trial: Trial) -> tuple[jax.Array, Approach]:
    """The next step size, and what to remember. Away from kinks it is the usual controller's."""
    roots = control.Roots.of(trial.error_ratio)
    dt_usual = control.next_step_size(trial.h, roots)
    if not trial.is_crossed.size:
        return dt_usual, approach

    # Detect. A step that is not finite says nothing about where a kink is.
    has_kink = jnp.any(trial.is_crossed)
    is_detected = has_kink & ~trial.accepted & (trial.error_ratio < control.HUGE_RATIO)
    is_across = has_kink & trial.accepted
    distance = _distance_to_kink(trial)
    longest = lax.max(approach.dt_before_kink, trial.h)
    dt_before_kink = jnp.where(is_detected, longest, approach.dt_before_kink)
    # The error at a kink falls as h squared, but at a jump or in a sensitivity only as h. The power
    # 3/4 lies between the 1/2 and the 1 that those call for.
    dt_passing = _CAUTION * trial.h / (roots.square * roots.fourth)
    dt_crossing = jnp.where(is_detected, dt_passing, approach.dt_crossing)

    # Approach, and cross. After a detection `dt_usual` reflects the kink's error, so it is ignored.
    is_near = (dt_before_kink > 0) & (distance < dt_before_kink) & ~is_across
    dt_aimed = lax.max(_APPROACH_SHARE * distance, dt_crossing)
    dt_proposed = jnp.where(is_near, lax.min(dt_aimed, dt_usual), dt_usual)
    dt_proposed = jnp.where(is_detected, dt_aimed, dt_proposed)

    # Resume.
    dt_resumed = lax.max(dt_proposed, _CAUTION * dt_before_kink)
    dt_proposed = jnp.where(is_across, dt_resumed, dt_proposed)
    remembered = Approach(
        dt_before_kink=jnp.where(is_near, dt_before_kink, 0.0),
        dt_crossing=jnp.where(is_near, dt_crossing, 0.0),
    )
    return dt_proposed, remembered


def _distance_to_kink(trial: Trial) -> jax.Array:
    """The time from where the next step will start until the first gap closes, by the secant."""
    closing = trial.start_gaps - trial.end_gaps
    is_closing = trial.start_gaps * closing > 0
    steps_away = jnp.where(is_closing, trial.start_gaps / closing, jnp.inf)
    # A threshold that was crossed lies within the step, whatever the secant says. It is then at the
    # start if its gap began at zero, and is otherwise guessed to be in the middle.
    guess = jnp.where(trial.start_gaps == 0, 0.0, 0.5)
    within_step = jnp.where(steps_away <= 1, steps_away, guess)
    nearest = jnp.min(jnp.where(trial.is_crossed, within_step, steps_away))
    # An accepted step moves the start on by one step.
    return trial.h * (nearest - trial.accepted)


def is_beside_kink(start_gaps: jax.Array, end_gaps: jax.Array) -> jax.Array:
    """Whether a step lies within a few of its own lengths of a kink.

    One stage lies beyond the step, and rounding can put the rates on another side than the gap. So
    a step of the least size can feel a kink that it does not seem to cross.
    """
    return jnp.any(lax.abs(start_gaps) <= _STEPS_BESIDE * lax.abs(start_gaps - end_gaps))
