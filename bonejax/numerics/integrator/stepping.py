"""The adaptive loop over one segment: a span of time in which no event happens.

Each turn of the loop in `advance` is one attempt:

1. Take a step (`kvaerno`).
2. Accept or reject it by its error (`control`), allowing for any threshold that it met.
3. Propose the next size (`steering`).
4. If the equations could hide an input, look inside the step, and perhaps reject it after all
   (`inspection`).
5. Show it to a recorder, which saves states for a time course, or tapes stages for the adjoint.

A failure is a status that ends the loop, since compiled code cannot raise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from bonejax.numerics.integrator import control, kvaerno, steering
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.inspection import Inspector, LinearSolve, Path, Vigilance
from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.switching import Position, just_before
from bonejax.numerics.integrator.system import (
    Moment,
    Scalars,
    Solvable,
    StepEnds,
    System,
    as_block,
    values_of,
)
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import select
from bonejax.status import Status, failing, first_failure

# A step may be this much longer than proposed, so that no sliver is left before the end.
_OVERREACH = 1.05
# The least step to start a segment with, as a fraction of the time, so that it moves the clock.
_DT_LEAST_INITIAL = 1e-12
# As a share of a state's scale, the error that is excused in a step of the least size.
_EXCUSED_ERROR = 1e-10
# A state starts a step near zero if it is below this share of what it ends with.
_NEAR_ZERO = 0.2
# A state may be this many tolerances below zero before that counts as the equations' fault.
_NEGATIVE_SLACK = 100

Record = TypeVar("Record")


class Progress(NamedTuple):
    """Where a solve stands."""

    t: jax.Array
    y: jax.Array
    dt_initial: jax.Array  # the step size that suited the start of the last segment
    steps: jax.Array  # attempted, whether or not they were accepted
    status: jax.Array

    @classmethod
    def at_start(cls, y: jax.Array, status: jax.Array) -> "Progress":
        """At time zero."""
        return cls(jnp.zeros(()), y, jnp.float64(control.DT_INITIAL), jnp.int32(0), status)


class Attempt(NamedTuple):
    """A step that was tried, as it is shown to a recorder."""

    accepted: jax.Array
    ends: StepEnds
    y_start: jax.Array  # every block, where `ends` has only the values
    step: kvaerno.Step

    def interpolant(self) -> Callable[[jax.Array], jax.Array]:
        """The states, as a function of a time within the step."""
        start, end = self.ends
        per_time = 1 / (end.t - start.t)
        coefficients = self.step.interpolant_coefficients

        def state_at(t: jax.Array) -> jax.Array:
            fraction = (t - start.t) * per_time
            return kvaerno.interpolate(self.y_start, self.step.y, coefficients, fraction)

        return state_at


class Roughness(NamedTuple):
    """What a step met that is not smooth, and so how to read its error estimate.

    Attributes:
        is_crossed: For each threshold, whether its side changed.
        understates_error: Whether the estimate must be multiplied by `KINK_UNDERESTIMATE`.
        is_unavoidable: Whether it is a step of the least size at a threshold. No shorter one could
            do better, so it is accepted if it is finite, whatever its error.
    """

    is_crossed: jax.Array
    understates_error: jax.Array
    is_unavoidable: jax.Array


class Segment:
    """A system's functions within one segment, with the work that is constant there already done.

    Our loop and Diffrax's both judge their steps with it.

    Attributes:
        rates: From the time and the values as separate numbers, their rates.
        field: From the time and the states, their slopes.
        position: From the same, each threshold's side and gap.
        fault: From the same, the status that `faults` gives.
        atol: Each state's absolute tolerance.
        error_ratio: See `control.error_norm`.
        inspector: Of the steps, if they need one.
    """

    def __init__(self, system: Solvable, passed: Scalars, limits: Limits, start: Progress) -> None:
        base = system.base
        self.system = system
        self.passed = passed

        def hoisted(function: Callable[..., PyTree], y: PyTree = start.y) -> Program:
            """`function(t, y)`, with all that depends on neither computed now, outside the loop."""
            return Program(function, start.t, y).hoisted()

        rates = hoisted(functools.partial(base.rates, passed), values_of(start.y))
        self.rates = rates
        # `jit` only spares tracing the field again.
        if system is base:
            self.field = jax.jit(lambda t, y: as_block(rates(t, values_of(y))))
        else:
            self.field = jax.jit(hoisted(functools.partial(system.field, passed)))
        self.position = hoisted(functools.partial(base.position, passed))
        self.fault = hoisted(functools.partial(faults, base, passed, limits))

        least_exponents = base.least_exponents()
        self._is_steep = least_exponents < 1
        self.atol = control.absolute_tolerances(base, limits, least_exponents)
        self.error_ratio = control.error_norm(system, limits.rtol, self.atol)

        self.inspector = None
        # The way to a steady state has no saved times, and only its end matters.
        if base.times is not None and base.equations.vigilance is not Vigilance.NONE:
            self.inspector = Inspector(
                vigilance=base.equations.vigilance,
                switching=base.equations.switching,
                segment_start=start.t,
                times=base.times,
                field=self.field,
                position=self.position,
                implicit_euler=self._implicit_euler,
            )

    def first_position(self, t: jax.Array, y: jax.Array) -> Position:
        """The sides and gaps to start from.

        A jump exactly on day 0 can move only later. So for a derivative it is still to be crossed,
        whether it is written `t > day` or `t >= day`.
        """
        now = self.position(t, y)
        if not (self.system.order and self.system.base.equations.switching.has_jumps):
            return now
        earlier = self.position(just_before(t), y)
        is_defined = jnp.all(lax.is_finite(earlier.gaps) == lax.is_finite(now.gaps))
        return select(is_defined, earlier, now)

    def roughness(
        self,
        y_start: jax.Array,
        y_end: jax.Array,
        start: Position,
        end: Position,
        is_minimal: jax.Array,
    ) -> Roughness:
        """What a step between these states and positions met, given whether it is of least size."""
        is_crossed = start.sides != end.sides
        has_kink = jnp.any(is_crossed)
        understates_error = has_kink | (self._may_hide_kink(y_start, y_end) & ~is_minimal)
        if not is_crossed.size:
            return Roughness(is_crossed, understates_error, is_unavoidable=has_kink)
        is_at_kink = has_kink | steering.is_beside_kink(start.gaps, end.gaps)
        return Roughness(is_crossed, understates_error, is_unavoidable=is_minimal & is_at_kink)

    def excuse_tiny_errors(self, error: jax.Array, is_minimal: jax.Array) -> jax.Array:
        """A step's error, without the entries that are tiny if no shorter step could mend them.

        A density that grows from zero is held to a relative error, which a power of the time since
        then never meets.
        """
        is_tiny = error <= _EXCUSED_ERROR * self.system.base.scales()
        return jnp.where(is_minimal & is_tiny, 0.0, error)

    def after_crossings(self, ends: StepEnds, y: jax.Array, has_crossed: jax.Array) -> jax.Array:
        """The states `y` at the end of a step, with the jumps that crossings give derivatives."""
        return lax.cond(
            has_crossed, lambda: self.system.apply_crossings(self.passed, ends, y), lambda: y
        )

    def _may_hide_kink(self, y_start: jax.Array, y_end: jax.Array) -> jax.Array:
        """Whether a step that crosses no threshold may still understate its error as if it did.

        It may cross a hidden jump, or take a state from near zero under a power below one.
        """
        equations = self.system.base.equations
        if equations.switching.hidden_sources:
            return jnp.bool_(True)
        if equations.steepness is None:
            return jnp.bool_(False)
        starts_near_zero = y_start[0] < _NEAR_ZERO * y_end[0]
        return jnp.any(self._is_steep & starts_near_zero & (y_end[0] > 0))

    def _implicit_euler(self, t: jax.Array, y: jax.Array, span: jax.Array) -> LinearSolve:
        return iteration_matrix(functools.partial(self.rates, t), values_of(y), span).solve


class _StepStart(NamedTuple):
    """What a step starts from."""

    t: jax.Array
    y: jax.Array
    slope: jax.Array
    position: Position


class _Loop(NamedTuple):
    """The state of `advance` between two attempts."""

    progress: Progress
    slope: jax.Array
    position: Position
    dt_proposed: jax.Array
    approach: steering.Approach
    record: PyTree


class _Outcome(NamedTuple):
    """An attempt, and what the next one needs of it."""

    attempt: Attempt
    end_position: Position
    dt_proposed: jax.Array
    approach: steering.Approach


def advance(
    system: Solvable,
    passed: Scalars,
    limits: Limits,
    progress: Progress,
    end: jax.Array,
    recorder: Callable[[Record, Attempt], Record],
    record: Record,
) -> tuple[Progress, Record]:
    """Step until `end` or a failure. `recorder` adds each attempt to `record`, accepted or not."""
    start = progress.t
    segment = Segment(system, passed, limits, progress)

    def is_running(now: Progress) -> jax.Array:
        return (now.t < end) & (now.status == 0)

    def iterate(loop: _Loop) -> _Loop:
        now = loop.progress
        here = _StepStart(now.t, now.y, loop.slope, loop.position)
        reaches_end = now.t + lax.min(_OVERREACH * loop.dt_proposed, limits.max_step) >= end
        step_end = lax.select(reaches_end, end, now.t + lax.min(loop.dt_proposed, limits.max_step))
        outcome = _try_step(segment, here, step_end, loop.approach)
        attempt = outcome.attempt
        reached = select(attempt.accepted, _next_start(segment, outcome), here)

        is_unfinished = reached.t < end
        steps = now.steps + 1
        is_stuck = ~attempt.accepted & control.is_minimal_step(reached.t, step_end - reached.t)
        status = first_failure(
            jnp.where(attempt.accepted, segment.fault(step_end, attempt.step.y), 0),
            failing(is_stuck & ~jnp.all(lax.is_finite(attempt.step.y)), Status.NOT_FINITE),
            failing(is_stuck, Status.STEP_TOO_SMALL),
            failing(is_unfinished & (steps >= limits.max_steps), Status.MAX_STEPS),
        )
        # Segments tend to start alike, as after each of a series of doses. So the size that the
        # first step suggests is kept for the next segment, unless the end cut that step short.
        was_first = attempt.accepted & (now.t == start) & is_unfinished
        dt_initial = lax.select(was_first, outcome.dt_proposed, now.dt_initial)
        return _Loop(
            progress=Progress(reached.t, reached.y, dt_initial, steps, status),
            slope=reached.slope,
            position=reached.position,
            dt_proposed=outcome.dt_proposed,
            approach=outcome.approach,
            record=recorder(loop.record, attempt),
        )

    slope = segment.field(start, progress.y)
    start_status = first_failure(
        segment.fault(start, progress.y), failing(~jnp.all(lax.is_finite(slope)), Status.NOT_FINITE)
    )
    position = segment.first_position(start, progress.y)
    status = lax.select(is_running(progress), start_status, progress.status)
    first = _Loop(
        progress=progress._replace(status=status),
        slope=slope,
        position=position,
        dt_proposed=lax.max(progress.dt_initial, _DT_LEAST_INITIAL * start),
        approach=steering.Approach.none(),
        record=record,
    )
    last = lax.while_loop(lambda loop: is_running(loop.progress), iterate, first)
    return last.progress, last.record


def _try_step(
    segment: Segment, here: _StepStart, end: jax.Array, approach: steering.Approach
) -> _Outcome:
    """Take one step as far as `end`, judge it, and propose the size of the next."""
    t, y, slope, position = here
    h = end - t
    step = kvaerno.step(segment.field, segment.rates, t, h, y, slope)
    end_position = segment.position(end, step.y)

    is_minimal = control.is_minimal_step(t, h)
    roughness = segment.roughness(y, step.y, position, end_position, is_minimal)
    error = segment.excuse_tiny_errors(step.error, is_minimal) if segment.inspector else step.error
    error_ratio = functools.partial(segment.error_ratio, y, step.y)
    understatement = jnp.where(roughness.understates_error, kvaerno.KINK_UNDERESTIMATE, 1.0)
    ratio = error_ratio(error) * understatement
    accepted = ratio <= 1
    if roughness.is_crossed.size:
        accepted |= roughness.is_unavoidable & jnp.all(lax.is_finite(step.y))

    trial = steering.Trial(
        h, ratio, accepted, position.gaps, end_position.gaps, roughness.is_crossed
    )
    dt_proposed, next_approach = steering.steer(approach, trial)
    ends = StepEnds(Moment(t, y[:1], position.sides), Moment(end, step.y[:1], end_position.sides))
    attempt = Attempt(accepted, ends, y, step)

    if segment.inspector:
        path = Path(t, end, attempt.interpolant(), position.sides)
        missed_at = segment.inspector.first_miss(path, error_ratio, accepted & ~is_minimal)
        has_missed = missed_at < jnp.inf
        attempt = attempt._replace(accepted=accepted & ~has_missed)
        dt_proposed = lax.select(has_missed, control.retry_size(h, missed_at - t), dt_proposed)
        next_approach = select(has_missed, approach, next_approach)
    return _Outcome(attempt, end_position, lax.max(dt_proposed, control.dt_min(t)), next_approach)


def _next_start(segment: Segment, outcome: _Outcome) -> _StepStart:
    """What to go on from if the attempt is accepted.

    Derivatives jump here for any threshold that it crossed, and the slope is then taken afresh. A
    time that is saved within the step comes before that jump.
    """
    accepted, ends, _, step = outcome.attempt
    t = ends.end.t
    if not segment.system.feels_crossings:
        return _StepStart(t, step.y, step.slope, outcome.end_position)
    has_crossed = accepted & segment.system.base.may_have_crossed(ends)
    y = segment.after_crossings(ends, step.y, has_crossed)
    slope = lax.cond(has_crossed, lambda: segment.field(t, y), lambda: step.slope)
    return _StepStart(t, y, slope, outcome.end_position)


def faults(
    system: System, passed: Scalars, limits: Limits, t: jax.Array, y: jax.Array
) -> jax.Array:
    """The system's own fault, or a state further below zero than the solver's error explains."""
    lowest = -_NEGATIVE_SLACK * lax.max(limits.rtol, limits.atol) * system.scales()
    is_negative = jnp.any((y[0] < lowest) & ~np.array(system.equations.signed))
    return first_failure(system.fault(passed, t, y), failing(is_negative, Status.NEGATIVE_STATE))
