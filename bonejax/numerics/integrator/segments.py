"""A time course: the segments between events, the states saved on the way, and what is observed.

`integrate` sorts the events into a `Timeline`. It then solves one segment after another, and
applies the event that ends each. So the solver stops at every event. Saved times never shorten a
step: their states come from its interpolant. The observed quantities are computed last, from the
saved states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.stepping import Attempt, Progress, advance
from bonejax.numerics.integrator.system import Event, Scalars, Solvable, System
from bonejax.numerics.kernel import primitive
from bonejax.numerics.kernel.primitive import Table
from bonejax.status import Status, failing, first_failure

# A state that has decayed to exactly zero may still have a derivative as large as this.
_UNDERFLOW = 1e-100


class Saves(NamedTuple):
    """The states at the saved times so far."""

    states: Table
    filled: jax.Array  # how many rows
    next_time: jax.Array  # infinite after the last


# A way to solve one segment, with the signature of `advance_and_save`.
SegmentSolver = Callable[
    [Solvable, Scalars, Limits, Progress, jax.Array, Saves], tuple[Progress, Saves]
]
# For each block, each observed quantity at each saved time.
Observed = tuple[tuple[jax.Array, ...], ...]


class Options(NamedTuple):
    """What must be known to trace a solve.

    Attributes:
        method: What to use in place of `advance_and_save`, if anything. It runs through XLA.
        keeps_record: Whether the solution has a `ForwardRecord`.
    """

    method: SegmentSolver | None = None
    keeps_record: bool = False


class ForwardRecord(NamedTuple):
    """What the adjoint needs of a solve. It holds nothing of the steps."""

    saved: Table  # the states at each saved time
    checkpoints: Table  # the states at the start and at the end of each segment
    segment_count: jax.Array  # how many were solved


class Solution(NamedTuple):
    """The result of a solve."""

    observed: Observed  # all NaN unless the status is zero
    steps: jax.Array
    status: jax.Array
    record: ForwardRecord | None


class Timeline(NamedTuple):
    """A system's events in order, with one at infinity last. Segment `k` ends at event `k`.

    A segment is empty if its event is at the time of the one before, or is not after day 0.
    """

    times: Table
    numbers: Table  # see `Event.number`

    @classmethod
    def of(cls, system: System) -> "Timeline":
        """Sort the events. Those at one time keep the order of their numbers."""
        dose_times = [] if system.doses is None else [system.doses.times.rows]
        times = jnp.hstack([*system.switch_times, *dose_times, jnp.inf])
        numbers = jnp.arange(len(times), dtype=jnp.int32)
        if len(times) > 2:  # one event and infinity are in order already
            times, numbers = lax.sort_key_val(times, numbers, is_stable=True)
        return cls(Table(times, "events"), Table(numbers, "events"))

    def end(self, system: System, k: jax.Array) -> jax.Array:
        """When segment `k` ends."""
        # Not `lax.clamp`, which under `vmap` cannot take a batch of bounds for one number.
        return lax.min(lax.max(self.times.at(k), 0.0), system.horizon())

    def passed(self, system: System, k: jax.Array) -> Scalars:
        """Which switches have passed during segment `k`: those that sort before its event."""
        time = self.times.at(k)
        number = self.numbers.at(k)
        return [
            (switch_time < time) | ((switch_time == time) & (position < number))
            for position, switch_time in enumerate(system.switch_times)
        ]

    def event(self, system: System, k: jax.Array) -> Event:
        """The event that ends segment `k`."""
        time = self.times.at(k)
        number = self.numbers.at(k)
        before = []
        after = []
        for position, passed in enumerate(self.passed(system, k)):
            # An event on day 0 can move only later, past any others on that day. So for the
            # derivative in its time, each counts as the last of them.
            passed = lax.select(time == 0, system.switch_times[position] <= 0, passed)
            before.append(passed & (number != position))
            after.append(passed | (number == position))
        happens = (time >= 0) & (time < system.horizon())
        return Event(number, happens, before, after)


def integrate(options: Options, system: Solvable, limits: Limits, status: jax.Array) -> Solution:
    """Solve from time zero through the system's times, unless `status` is already a failure."""
    timeline = Timeline.of(system.base)
    if options.method is None:
        return primitive.call(_integrate, options, system, timeline, limits, status)
    # Diffrax broadcasts implicitly, which the user may have told JAX to refuse.
    with jax.numpy_rank_promotion("allow"):
        return _integrate(options, system, timeline, limits, status)


class _Loop(NamedTuple):
    """The state of a time course between two segments."""

    segment_count: jax.Array
    progress: Progress
    saves: Saves
    checkpoints: Table | None


def _integrate(
    options: Options, system: Solvable, timeline: Timeline, limits: Limits, status: jax.Array
) -> Solution:
    base = system.base
    solve_segment = options.method or advance_and_save

    def is_running(loop: _Loop) -> jax.Array:
        has_event = loop.segment_count < jnp.int32(timeline.times.length)
        return has_event & (loop.progress.t < base.horizon()) & (loop.progress.status == 0)

    def next_segment(loop: _Loop) -> _Loop:
        k, before, saves, checkpoints = loop
        passed = timeline.passed(base, k)
        end = timeline.end(base, k)
        after, saves = solve_segment(system, passed, limits, before, end, saves)
        if system.order and base.equations.steepness:
            after = _fail_if_infinite(base, passed, before, after, _is_moved_at_zero(after.y))
        if checkpoints is not None:
            checkpoints = checkpoints.with_row(k, jnp.stack([before.y, after.y]))
        y = system.apply_event(timeline.event(base, k), after.y)
        return _Loop(k + 1, after._replace(y=y), saves, checkpoints)

    y = system.initial()
    zero = jnp.int32(0)
    nothing_saved = Saves(base.times.empty_like(y), filled=zero, next_time=base.times.at(zero))
    # A saved time of zero gets the state before any dose on it.
    saves = _save_until(base.times, nothing_saved, jnp.zeros(()), lambda _: y)
    checkpoints = timeline.times.empty_like(jnp.stack([y, y])) if options.keeps_record else None
    first = _Loop(zero, Progress.at_start(y, status), saves, checkpoints)
    last = lax.while_loop(is_running, next_segment, first)

    # An event's time that is NaN ends the loop early, with no other sign of failure.
    is_incomplete = last.saves.filled < jnp.int32(base.times.length)
    status = first_failure(last.progress.status, failing(is_incomplete, Status.NOT_FINITE))
    observed, status = _observe(system, last.saves.states, status)
    record = None
    if last.checkpoints is not None:
        record = ForwardRecord(last.saves.states, last.checkpoints, last.segment_count)
    return Solution(observed, last.progress.steps, status, record)


def _is_moved_at_zero(y: jax.Array) -> jax.Array:
    """Which states are at zero, and yet have a derivative."""
    return (y[0] == 0) & jnp.any(jnp.abs(y[1:]) > _UNDERFLOW, axis=0)


def _fail_if_infinite(
    system: System, passed: Scalars, before: Progress, after: Progress, is_moved: jax.Array
) -> Progress:
    """Fail a segment if a state that has had a derivative ends at zero under a power below one.

    `powers` gives that power a slope of zero, where the true one is infinite.
    """
    is_infinite = jnp.any(is_moved & system.infinitely_steep(passed, after.t, after.y))
    status = failing(is_infinite & (after.t > before.t), Status.NOT_FINITE)
    return after._replace(status=first_failure(after.status, status))


# Saving


class _Watch(NamedTuple):
    """What is saved, and which states have had a derivative while they were at zero."""

    saves: Saves
    was_moved: jax.Array


def advance_and_save(
    system: Solvable,
    passed: Scalars,
    limits: Limits,
    progress: Progress,
    end: jax.Array,
    saves: Saves,
) -> tuple[Progress, Saves]:
    """Solve one segment, and interpolate to each saved time that a step passes."""

    def recorder(saves: Saves, attempt: Attempt) -> Saves:
        until = jnp.where(attempt.accepted, attempt.ends.end.t, -jnp.inf)
        return _save_until(system.base.times, saves, until, attempt.interpolant())

    if not (system.order and system.base.equations.steepness):
        return advance(system, passed, limits, progress, end, recorder, saves)

    # A state may stay at zero throughout, as a drug does on placebo. Its derivative in the dose can
    # decay to nothing before the segment ends, so each step is watched for it.
    def watcher(watch: _Watch, attempt: Attempt) -> _Watch:
        is_moved = attempt.accepted & _is_moved_at_zero(attempt.step.y)
        return _Watch(recorder(watch.saves, attempt), watch.was_moved | is_moved)

    starts_at_zero = progress.y[0] == 0
    watch = _Watch(saves, was_moved=jnp.zeros_like(starts_at_zero))
    after, watch = advance(system, passed, limits, progress, end, watcher, watch)
    was_moved = watch.was_moved & starts_at_zero
    return _fail_if_infinite(system.base, passed, progress, after, was_moved), watch.saves


def _save_until(
    times: Table, saves: Saves, until: jax.Array, state_at: Callable[[jax.Array], jax.Array]
) -> Saves:
    """Save the state at each further time up to and including `until`."""

    def save(saves: Saves) -> Saves:
        states = saves.states.with_row(saves.filled, state_at(saves.next_time))
        filled = saves.filled + 1
        next_time = jnp.where(filled < jnp.int32(times.length), times.at(filled), jnp.inf)
        return Saves(states, filled, next_time)

    return lax.while_loop(lambda saves: saves.next_time <= until, save, saves)


# Observing


class _Observations(NamedTuple):
    """What has been observed at the saved times so far."""

    tables: list[Table]  # one for each quantity of each block, block by block
    fault: jax.Array
    is_finite: jax.Array  # of the values


def _observe(system: Solvable, saved: Table, status: jax.Array) -> tuple[Observed, jax.Array]:
    """Each observed quantity at each time, and the status once they too have been checked."""
    base = system.base
    row_count = jnp.int32(saved.length)
    quantity_count = len(base.equations.observed.outputs)

    def observe(row: jax.Array, so_far: _Observations) -> _Observations:
        t = base.times.at(row)
        y = saved.at(row)
        observed = system.observe(row, y)
        entries = zip(so_far.tables, jnp.unstack(observed.ravel()), strict=True)
        return _Observations(
            tables=[table.with_row(row, entry) for table, entry in entries],
            fault=lax.max(so_far.fault, base.fault(base.passed_by(t), t, base.clipped(y))),
            is_finite=so_far.is_finite & jnp.all(lax.is_finite(observed[0])),
        )

    def fill_with_nan(row: jax.Array, tables: list[Table]) -> list[Table]:
        return [table.with_row(row, jnp.float64(jnp.nan)) for table in tables]

    empty = [saved.empty_like(jnp.zeros(())) for _ in range(system.blocks * quantity_count)]
    nothing = _Observations(empty, fault=jnp.int32(0), is_finite=jnp.bool_(True))
    found = lax.fori_loop(jnp.int32(0), row_count, observe, nothing)
    status = first_failure(status, found.fault, failing(~found.is_finite, Status.NOT_FINITE))
    failed_rows = jnp.where(status == 0, 0, row_count)
    tables = lax.fori_loop(jnp.int32(0), failed_rows, fill_with_nan, found.tables)

    def block(index: int) -> tuple[jax.Array, ...]:
        first = index * quantity_count
        return tuple(table.rows for table in tables[first : first + quantity_count])

    return tuple(map(block, range(system.blocks))), status
