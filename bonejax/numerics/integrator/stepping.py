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
from bonejax.numerics.integrator.inspection import Inspector, Path, Vigilance
from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.switching import just_before
from bonejax.numerics.integrator.system import Point, Scalars, Solvable, System, as_block, values_of
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import select
from bonejax.status import Status, failing, first_failure

# A step may be this much longer than proposed, so that no sliver is left before the end.
_OVERREACH = 1.05
# The least step to start a segment with, as a fraction of the time.
_DT_LEAST_INITIAL = 1e-12
# As a share of a state's scale, the error that is excused in the shortest step that there can be.
_HOP_ERROR = 1e-10
# A state starts a step near zero if it is below this share of what it ends with.
_NEAR_ZERO = 0.2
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
    start: Point
    end: Point
    y: jax.Array
    step: kvaerno.Step

    def interpolant(self) -> Callable[[jax.Array], jax.Array]:
        """The states, as a function of a time within the step."""
        per_time = 1 / (self.end.t - self.start.t)
        ends = self.y, self.step.y, self.step.interpolant_coefficients
        return lambda t: kvaerno.interpolate(*ends, (t - self.start.t) * per_time)


class Segment:
    """A system's functions within one segment, with the work that is constant there already done.

    Attributes:
        rates: From the time and the values as separate numbers, their rates.
        field: From the time and the states, their slopes. `position` and `fault` take the same.
        error_ratio: See `control.error_norm`.
        inspector: Of the steps, if they need one.
    """

    def __init__(self, system: Solvable, passed: Scalars, limits: Limits, start: Progress) -> None:
        base, equations = system.base, system.base.equations
        self.system, self.passed = system, passed

        def hoisted(function: Callable[..., Any], *first: Any) -> Program:
            return Program(functools.partial(function, *first), start.t, start.y).hoisted()

        rates = Program(
            functools.partial(base.rates, passed), start.t, values_of(start.y)
        ).hoisted()
        self.rates = rates
        # `jit` only spares tracing the field again.
        if system is base:
            self.field = jax.jit(lambda t, y: as_block(rates(t, values_of(y))))
        else:
            self.field = jax.jit(hoisted(system.field, passed))
        self.position = hoisted(base.position, passed)
        self.fault = hoisted(faults, base, passed, limits)
        self.error_ratio = control.error_norm(system, limits)
        self._is_steep = base.least_exponents() < 1
        self.inspector = None
        # The way to a steady state has no saved times, and only its end matters.
        if base.times is not None and equations.vigilance is not Vigilance.NONE:
            self.inspector = Inspector(
                vigilance=equations.vigilance,
                switching=equations.switching,
                since=start.t,
                times=base.times,
                field=self.field,
                position=self.position,
                relaxation=self._relaxation,
            )

    def first_position(self, t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The sides and gaps to start from.

        A jump exactly on day 0 can only be put off. So for a derivative it is still to be crossed,
        whether it is written `t > day` or `t >= day`.
        """
        now = self.position(t, y)
        if not (self.system.order and self.system.base.equations.switching.has_jumps):
            return now
        earlier = self.position(just_before(t), y)
        is_defined = jnp.all(lax.is_finite(earlier[1]) == lax.is_finite(now[1]))
        return select(is_defined, earlier, now)

    def may_be_rough(self, start: jax.Array, end: jax.Array) -> jax.Array:
        """Whether a step that crosses no switch may still understate its error as if it did.

        It may cross a hidden jump, or take a state from near zero under a power below one.
        """
        equations = self.system.base.equations
        if equations.switching.hidden_sources or equations.steepness is None:
            return jnp.bool_(bool(equations.switching.hidden_sources))
        return jnp.any(self._is_steep & (start[0] < _NEAR_ZERO * end[0]) & (end[0] > 0))

    def excusing_hop(self, error: jax.Array, is_hop: jax.Array) -> jax.Array:
        """A step's error. For a hop it leaves out what no shorter step could mend, and is tiny.

        A density that grows from zero is held to a relative error, which a power of the time since
        then never meets.
        """
        is_tiny = error <= _HOP_ERROR * self.system.base.scales()
        return jnp.where(is_hop & is_tiny, 0.0, error)

    def _relaxation(self, t: jax.Array, y: jax.Array, span: jax.Array) -> Callable[..., jax.Array]:
        return iteration_matrix(functools.partial(self.rates, t), values_of(y), span).solve


class _Loop(NamedTuple):
    progress: Progress
    slope: jax.Array
    sides: jax.Array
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
    start, segment = progress.t, Segment(system, passed, limits, progress)

    def is_running(now: Progress) -> jax.Array:
        return (now.t < end) & (now.status == 0)

    def iterate(loop: _Loop) -> _Loop:
        now = loop.progress
        reaches_end = now.t + lax.min(_OVERREACH * loop.dt_proposed, limits.max_step) >= end
        step_end = lax.select(reaches_end, end, now.t + lax.min(loop.dt_proposed, limits.max_step))
        attempt, end_gaps, dt_proposed, approach = _try_step(segment, loop, step_end)
        accepted, step = attempt.accepted, attempt.step
        t, y, slope, sides, gaps = select(
            accepted,
            (step_end, *_next_start(segment, attempt), attempt.end.sides, end_gaps),
            (now.t, now.y, loop.slope, loop.sides, loop.gaps),
        )

        unfinished, steps = t < end, now.steps + 1
        stuck = ~accepted & control.is_hop(t, step_end - t)
        status = first_failure(
            jnp.where(accepted, segment.fault(step_end, step.y), 0),
            failing(stuck & ~jnp.all(lax.is_finite(step.y)), Status.NOT_FINITE),
            failing(stuck, Status.STEP_TOO_SMALL),
            failing(unfinished & (steps >= limits.max_steps), Status.MAX_STEPS),
        )
        was_first = accepted & (now.t == start) & unfinished
        after = Progress(t, y, lax.select(was_first, dt_proposed, now.dt_initial), steps, status)
        record = recorder(loop.record, attempt)
        return _Loop(after, slope, sides, gaps, dt_proposed, approach, record)

    slope = segment.field(start, progress.y)
    at_start = first_failure(
        segment.fault(start, progress.y), failing(~jnp.all(lax.is_finite(slope)), Status.NOT_FINITE)
    )
    sides, gaps = segment.first_position(start, progress.y)
    first = _Loop(
        progress._replace(status=lax.select(is_running(progress), at_start, progress.status)),
        slope,
        sides,
        gaps,
        lax.max(progress.dt_initial, _DT_LEAST_INITIAL * start),
        control.Approach(jnp.zeros(()), jnp.zeros(())),
        record,
    )
    last = lax.while_loop(lambda loop: is_running(loop.progress), iterate, first)
    return last.progress, last.record


def _try_step(
    segment: Segment, loop: _Loop, end: jax.Array
) -> tuple[Attempt, jax.Array, jax.Array, control.Approach]:
    """A step and the verdict on it, the gaps at its end, the next step size, and the approach."""
    t, y = loop.progress.t, loop.progress.y
    h = end - t
    step = kvaerno.step(segment.field, segment.rates, t, h, y, loop.slope)
    end_sides, end_gaps = segment.position(end, step.y)
    is_crossed = loop.sides != end_sides
    has_kink = jnp.any(is_crossed)

    error_ratio = functools.partial(segment.error_ratio, y, step.y)
    is_hop, error = control.is_hop(t, h), step.error
    if segment.inspector:
        error = segment.excusing_hop(error, is_hop)
    is_rough = has_kink | (segment.may_be_rough(y, step.y) & ~is_hop)
    ratio = error_ratio(error) * jnp.where(is_rough, kvaerno.KINK_UNDERESTIMATE, 1.0)
    accepted = ratio <= 1
    if is_crossed.size:
        is_at_kink = has_kink | control.is_beside_kink(loop.gaps, end_gaps)
        accepted |= is_hop & is_at_kink & jnp.all(lax.is_finite(step.y))
    trial = control.Trial(h, ratio, accepted, loop.gaps, end_gaps, is_crossed)
    dt_proposed, approach = control.steer(loop.approach, trial)
    ends = Point(t, y[:1], loop.sides), Point(end, step.y[:1], end_sides)
    attempt = Attempt(accepted, *ends, y, step)

    if segment.inspector:
        path = Path(t, end, attempt.interpolant(), loop.sides)
        missed_at = segment.inspector.first_miss(path, error_ratio, accepted & ~is_hop)
        has_missed = missed_at < jnp.inf
        attempt = attempt._replace(accepted=accepted & ~has_missed)
        again = control.shortened(h, missed_at - t), loop.approach
        dt_proposed, approach = select(has_missed, again, (dt_proposed, approach))
    return attempt, end_gaps, lax.max(dt_proposed, control.hop(t)), approach


def after_crossings(
    segment: Segment, ends: tuple[Point, Point], y: jax.Array, has_crossed: jax.Array
) -> jax.Array:
    """The states to go on from, after a step that ended at `y`."""
    return lax.cond(has_crossed, lambda: segment.system.cross(segment.passed, ends, y), lambda: y)


def _next_start(segment: Segment, attempt: Attempt) -> tuple[jax.Array, jax.Array]:
    """The states and slopes to go on from. A time saved within the step comes before any jump."""
    step, ends = attempt.step, (attempt.start, attempt.end)
    if not segment.system.feels_crossings:
        return step.y, step.slope
    has_crossed = attempt.accepted & segment.system.base.may_have_crossed(*ends)
    y = after_crossings(segment, ends, step.y, has_crossed)
    return y, lax.cond(has_crossed, lambda: segment.field(attempt.end.t, y), lambda: step.slope)


def faults(
    system: System, passed: Scalars, limits: Limits, t: jax.Array, y: jax.Array
) -> jax.Array:
    """The system's own fault, or a state further below zero than the solver's error explains."""
    lowest = -_NEGATIVE_SLACK * lax.max(limits.rtol, limits.atol) * system.scales()
    is_negative = jnp.any((y[0] < lowest) & ~np.array(system.equations.signed))
    return first_failure(system.fault(passed, t, y), failing(is_negative, Status.NEGATIVE_STATE))
