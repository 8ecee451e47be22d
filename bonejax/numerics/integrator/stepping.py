"""The adaptive loop over one segment: a span of time in which no event happens."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator import control, kvaerno
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.system import Scalars, Solvable, System, as_block, values_of
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import select
from bonejax.status import Status, failing, first_failure

# A step may be this much longer than proposed, so that no sliver is left before the end.
_OVERREACH = 1.05
# As fractions of the time: a step that no longer moves the clock, and the least to start with.
_DT_STUCK, _DT_LEAST_INITIAL = 4e-16, 1e-12
# A state may be this many tolerances below zero before that counts as the equations' fault.
_NEGATIVE_SLACK = 100


class Progress(NamedTuple):
    """Where a solve stands."""

    t: jax.Array
    y: jax.Array
    dt_initial: jax.Array  # the step size that suited the start of the last segment
    steps: jax.Array
    status: jax.Array

    @classmethod
    def at_start(cls, y: jax.Array, status: jax.Array) -> "Progress":
        """At time zero."""
        return cls(jnp.zeros(()), y, jnp.float64(control.DT_INITIAL), jnp.int32(0), status)


class Attempt(NamedTuple):
    """A step that was tried from `y`, as it is shown to a recorder."""

    accepted: jax.Array
    start: jax.Array
    end: jax.Array
    y: jax.Array
    step: kvaerno.Step


class _Loop(NamedTuple):
    progress: Progress
    slope: jax.Array
    gaps: jax.Array
    dt_proposed: jax.Array
    approach: control.Approach
    record: Any


def advance(
    system: Solvable,
    passed: Scalars,
    limits: Limits,
    progress: Progress,
    end: jax.Array,
    recorder: Callable[[Any, Attempt], Any] = lambda record, _: record,
    record: Any = None,
) -> tuple[Progress, Any]:
    """Step until `end` or a failure. `recorder` adds each attempt to `record`."""
    start, base = progress.t, system.base
    values = values_of(progress.y)
    rates = Program(functools.partial(base.rates, passed), start, values).hoisted()
    # `jit` only spares tracing the field twice.
    if system is base:
        field = jax.jit(lambda t, y: as_block(rates(t, values_of(y))))
    else:
        field = jax.jit(
            Program(functools.partial(system.field, passed), start, progress.y).hoisted()
        )
    gaps = control.gaps(rates, start, values)
    fault = Program(functools.partial(faults, base, passed, limits), start, progress.y).hoisted()
    error_ratio = control.error_norm(system, limits)

    def is_running(now: Progress) -> jax.Array:
        return (now.t < end) & (now.status == 0)

    def attempt(loop: _Loop) -> _Loop:
        now = loop.progress
        reaches_end = now.t + _OVERREACH * loop.dt_proposed >= end
        step_end = lax.select(reaches_end, end, now.t + loop.dt_proposed)
        h = step_end - now.t
        step = kvaerno.step(field, rates, now.t, h, now.y, loop.slope)

        end_gaps = gaps(step_end, values_of(step.y))
        has_kink = control.crossed(loop.gaps, end_gaps)
        ratio = error_ratio(now.y, step) * jnp.where(has_kink, kvaerno.KINK_UNDERESTIMATE, 1.0)
        accepted = ratio <= 1
        dt_proposed, approach = control.steer(loop.approach, loop.gaps, end_gaps, h, ratio)
        t, y, slope, new_gaps = select(
            accepted,
            (step_end, step.y, step.slope, end_gaps),
            (now.t, now.y, loop.slope, loop.gaps),
        )

        unfinished, steps = t < end, now.steps + 1
        stuck = unfinished & (dt_proposed <= _DT_STUCK * t + 1e-30)
        status = first_failure(
            jnp.where(accepted, fault(step_end, step.y), 0),
            failing(stuck & ~jnp.all(lax.is_finite(step.y)), Status.NOT_FINITE),
            failing(stuck, Status.STEP_TOO_SMALL),
            failing(unfinished & (steps >= limits.max_steps), Status.MAX_STEPS),
        )
        was_first = accepted & (now.t == start) & unfinished
        after = Progress(t, y, lax.select(was_first, dt_proposed, now.dt_initial), steps, status)
        record = recorder(loop.record, Attempt(accepted, now.t, step_end, now.y, step))
        return _Loop(after, slope, new_gaps, dt_proposed, approach, record)

    slope = field(start, progress.y)
    at_start = first_failure(
        fault(start, progress.y), failing(~jnp.all(lax.is_finite(slope)), Status.NOT_FINITE)
    )
    first = _Loop(
        progress._replace(status=lax.select(is_running(progress), at_start, progress.status)),
        slope,
        gaps(start, values),
        lax.max(progress.dt_initial, _DT_LEAST_INITIAL * start),
        control.Approach(jnp.zeros(()), jnp.zeros(())),
        record,
    )
    last = lax.while_loop(lambda loop: is_running(loop.progress), attempt, first)
    return last.progress, last.record


def faults(
    system: System, passed: Scalars, limits: Limits, t: jax.Array, y: jax.Array
) -> jax.Array:
    """The system's own fault, or a state further below zero than the solver's error explains."""
    lowest = -_NEGATIVE_SLACK * lax.max(limits.rtol, limits.atol) * system.scales()
    is_negative = jnp.any((y[0] < lowest) & ~np.array(system.equations.signed))
    return first_failure(system.fault(passed, t, y), failing(is_negative, Status.NEGATIVE_STATE))
