"""Step control: the tolerances, how large a step's error is, and how long the next step should be.

A step's *error ratio* is its estimated error over what is allowed, in the state where that is
worst. State `i` is allowed `atol[i] + rtol |y[i]|`. A step is accepted if the ratio is at most one.

The estimate grows as `h^5`. So whether or not the step is accepted, the next size to try is about

    h * 0.9 * ratio^(-1/5).

That is the integral controller (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations
I, 1993, II.4). It assumes smooth rates, so near a threshold `steering` takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.system import Solvable, System

# The first step to try, in days. The controller mends a poor guess within a few attempts.
DT_INITIAL = 0.05
# The error ratio of a step that is not finite.
HUGE_RATIO = 1e10

# Derivatives are allowed this many times the relative error of values. They get less where there
# may be a pulse: the derivative in its day swings far out as it rises, and back as it falls.
_DERIVATIVE_SLACK = 50.0
_DERIVATIVE_SLACK_IF_INSPECTED = 3.0
# An error in a state that places a jump moves the jump, which the other states then magnify. So it
# counts this many times.
_STRICTNESS_AT_JUMP = 10.0
# An error in a derivative below this, for a tangent of relative size one, may be only rounding.
_ROUNDING = 1e-12
# However low a power of it is taken, a state's relative error counts only down to this.
_LOWEST_FLOOR = 1e-12
# Keeps a tolerance above zero.
_TINY = 1e-200
# Keeps an error ratio above zero, since its root is a divisor.
_LEAST_RATIO = 1e-30

# The controller aims a little short, since a rejected step is wasted.
_SAFETY = 0.9
# An error estimate says little about a step of quite another size, so the change is bounded.
_LEAST_FACTOR = 0.1
_GREATEST_FACTOR = 6.0
# The shortest step: a few units in the last place of the time, or at day 0 a fixed number of days.
_DT_MIN_RELATIVE = 2e-15
_DT_MIN_AT_ZERO = 1e-25
# A solve that repeats another for its derivatives has a stricter error test, so it is allowed this
# many times the steps.
_EXTENSION = 4

# From a step's first states, its last states and the sizes of their errors, its error ratio.
ErrorNorm = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class Limits(NamedTuple):
    """How hard to try. These are arrays, so that changing one does not compile again."""

    rtol: jax.Array
    atol: jax.Array  # as a fraction of each state's scale; negative for the states' own floors
    max_steps: jax.Array
    max_step: jax.Array  # the longest, in days

    def extended(self) -> "Limits":
        """For a solve with derivatives, which may need more steps than the one that it follows."""
        return self._replace(max_steps=_EXTENSION * self.max_steps)


def absolute_tolerances(
    system: System, limits: Limits, least_exponents: jax.Array | np.ndarray
) -> jax.Array:
    """The error allowed in each state when it is zero, given `System.least_exponents`."""
    floors: jax.Array | np.ndarray = np.array(system.equations.floors)
    scales = system.scales()
    if system.equations.steepness:
        # An error of `rtol ** (1 / n)` in a state near zero is one of `rtol` in its power `n`.
        needed = limits.rtol ** (1 / least_exponents - 1)
        floors = jnp.clip(needed, _LOWEST_FLOOR, floors)
    return scales * jnp.where(limits.atol < 0, limits.rtol * floors, limits.atol) + _TINY


def error_norm(system: Solvable, rtol: jax.Array, atol: jax.Array) -> ErrorNorm:
    """The function that gives a step's error ratio: the worst of the values' and each derivative's.

    `atol` is each state's absolute tolerance.
    """
    equations = system.base.equations
    scales = system.base.scales()
    noises = [_ROUNDING * size + _TINY for size in system.tangent_sizes()]
    is_inspected = equations.vigilance is not Vigilance.NONE
    slack = _DERIVATIVE_SLACK_IF_INSPECTED if is_inspected else _DERIVATIVE_SLACK
    strictness = np.where(equations.switching.places_jump, _STRICTNESS_AT_JUMP, 1.0)

    def error_ratio(start: jax.Array, end: jax.Array, errors: jax.Array) -> jax.Array:
        value_size, *derivative_sizes = jnp.unstack(lax.max(lax.abs(start), lax.abs(end)))
        value_error, *derivative_errors = jnp.unstack(errors)
        worst = jnp.max(strictness * value_error / (atol + rtol * value_size))

        # A derivative passes through zero freely, so it cannot be judged against itself. Each is
        # taken relative to its state, and the largest in its block sets what is allowed.
        per_state = 1 / (scales + value_size)
        for noise, size, error in zip(noises, derivative_sizes, derivative_errors, strict=True):
            allowed = noise + slack * rtol * jnp.max(size * per_state)
            worst = lax.max(worst, jnp.max(error * per_state) / allowed)
        # NaN fails the comparison too.
        return jnp.where(worst < HUGE_RATIO, worst, HUGE_RATIO)

    return error_ratio


class Roots(NamedTuple):
    """Roots of an error ratio. Its other powers are made of these, which are quicker than `pow`."""

    square: jax.Array
    fourth: jax.Array

    @classmethod
    def of(cls, error_ratio: jax.Array) -> "Roots":
        """Those of this ratio."""
        square = lax.sqrt(error_ratio + _LEAST_RATIO)
        return cls(square, lax.sqrt(square))


def next_step_size(h: jax.Array, roots: Roots) -> jax.Array:
    """The integral controller, with an exponent of 3/16, which square roots give, for 1/5."""
    sixteenth_root = lax.sqrt(lax.sqrt(roots.fourth))
    factor = sixteenth_root * (_SAFETY / roots.fourth)
    return h * lax.clamp(_LEAST_FACTOR, factor, _GREATEST_FACTOR)


def retry_size(h: jax.Array, dt_wanted: jax.Array) -> jax.Array:
    """The size wanted for another try, but surely shorter than the step `h` that was rejected."""
    return lax.min(dt_wanted, _SAFETY * h)


def dt_min(t: jax.Array) -> jax.Array:
    """The shortest step to try. The clock cannot place a jump any better than this."""
    return _DT_MIN_RELATIVE * t + _DT_MIN_AT_ZERO


def is_minimal_step(t: jax.Array, h: jax.Array) -> jax.Array:
    """Whether a step is as short as it can be, allowing for the rounding of `t + h`."""
    return h <= 2 * dt_min(t)
