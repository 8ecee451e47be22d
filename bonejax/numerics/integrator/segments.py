"""A time course: the segments between events, the states saved on the way, and what is observed.

The solver stops at every event. Saved times never shorten a step: they come from its interpolant.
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


class Options(NamedTuple):
    """What must be known to trace a solve.

    Attributes:
        method: What to use in place of `advance_and_save`, if anything. That runs through XLA.
        keeps_trail: Whether the solution has what the adjoint needs.
    """

    method: Callable[..., tuple[Progress, "Saves"]] | None = None
    keeps_trail: bool = False


class Trail(NamedTuple):
    """What the adjoint needs of a solve."""

    saved: Table  # the states at each saved time
    checkpoints: Table  # the states at the start and at the end of each segment
    segments: jax.Array  # how many were solved


class Solution(NamedTuple):
    """The result of a solve."""

    # For each block, each observed quantity at each time. All are NaN unless the status is zero.
    observed: tuple[tuple[jax.Array, ...], ...]
    steps: jax.Array
    status: jax.Array
    trail: Trail | None


class Timeline(NamedTuple):
    """A system's events in order, with one at infinity last. Segment `k` ends at event `k`."""

    times: Table
    numbers: Table

    @classmethod
    def of(cls, system: System) -> "Timeline":
        """Sort the events. Those at one time keep the order of their numbers."""
        doses = [] if system.doses is None else [system.doses.times.rows]
        times = jnp.hstack([*system.switch_times, *doses, jnp.inf])
        numbers = jnp.arange(len(times), dtype=jnp.int32)
        if len(times) > 2:
            times, numbers = lax.sort_key_val(times, numbers, is_stable=True)
        return cls(Table(times, "events"), Table(numbers, "events"))

    def end(self, system: System, k: jax.Array) -> jax.Array:
        """When segment `k` ends."""
        # Not `lax.clamp`, which under `vmap` cannot take a batch of bounds for one number.
        return lax.min(lax.max(self.times.at(k), 0.0), horizon(system))

    def passed(self, system: System, k: jax.Array) -> Scalars:
        """Which switches have passed during segment `k`."""
        time, number = self.times.at(k), self.numbers.at(k)
        return [
            (switch_time < time) | ((switch_time == time) & (position < number))
            for position, switch_time in enumerate(system.switch_times)
        ]

    def event(self, system: System, k: jax.Array) -> Event:
        """The event that ends segment `k`."""
        time, number = self.times.at(k), self.numbers.at(k)
        before, after = [], []
        for position, passed in enumerate(self.passed(system, k)):
            # An event at time zero can only be put off, so each counts as the last of them.
            passed = lax.select(time == 0, system.switch_times[position] <= 0, passed)
            before.append(passed & (number != position))
            after.append(passed | (number == position))
        return Event(number, (time >= 0) & (time < horizon(system)), before, after)


def horizon(system: System) -> jax.Array:
    """The last saved time, where the solve ends."""
    return system.times.at(jnp.int32(system.times.length) - 1)


def integrate(options: Options, system: Solvable, limits: Limits, status: jax.Array) -> Solution:
    """Solve from time zero through the system's times, unless `status` already says not to."""
    arguments = system, Timeline.of(system.base), limits, status
    if options.method is not None:
        with jax.numpy_rank_promotion("allow"):
            return _integrate(options, *arguments)
    return primitive.call(_integrate, options, *arguments)


class Saves(NamedTuple):
    """The states at the saved times so far."""

    states: Table
    filled: jax.Array
    next_time: jax.Array  # infinite after the last


def save_until(
    times: Table, saves: Saves, until: jax.Array, state_at: Callable[[jax.Array], jax.Array]
) -> Saves:
    """Save the state at each further time up to `until`."""

    def save(saves: Saves) -> Saves:
        states = saves.states.with_row(saves.filled, state_at(saves.next_time))
        count = saves.filled + 1
        next_time = jnp.where(count < jnp.int32(times.length), times.at(count), jnp.inf)
        return Saves(states, count, next_time)

    return lax.while_loop(lambda saves: saves.next_time <= until, save, saves)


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
        until = jnp.where(attempt.accepted, attempt.end.t, -jnp.inf)
        return save_until(system.base.times, saves, until, attempt.interpolant())

    return advance(system, passed, limits, progress, end, recorder, saves)


class _Segments(NamedTuple):
    solved: jax.Array
    progress: Progress
    saves: Saves
    checkpoints: Table | None


def _integrate(
    options: Options, system: Solvable, timeline: Timeline, limits: Limits, status: jax.Array
) -> Solution:
    base, method = system.base, options.method or advance_and_save

    def is_running(state: _Segments) -> jax.Array:
        has_event = state.solved < jnp.int32(timeline.times.length)
        return has_event & (state.progress.t < horizon(base)) & (state.progress.status == 0)

    def segment(state: _Segments) -> _Segments:
        k, before, checkpoints = state.solved, state.progress, state.checkpoints
        passed, end = timeline.passed(base, k), timeline.end(base, k)
        after, saves = method(system, passed, limits, before, end, state.saves)
        if system.order and base.equations.steepness:
            is_moved = jnp.any(jnp.abs(after.y[1:]) > _UNDERFLOW, axis=0)
            is_infinite = jnp.any(is_moved & base.infinitely_steep(passed, end, after.y))
            status = failing(is_infinite & (end > before.t), Status.NOT_FINITE)
            after = after._replace(status=first_failure(after.status, status))
        if checkpoints is not None:
            checkpoints = checkpoints.with_row(k, jnp.stack([before.y, after.y]))
        jumped = after._replace(y=system.jump(timeline.event(base, k), after.y))
        return _Segments(k + 1, jumped, saves, checkpoints)

    y, zero = system.initial(), jnp.int32(0)
    # A time of zero gets the state before any dose on it.
    nothing_saved = Saves(base.times.empty_like(y), zero, base.times.at(zero))
    saves = save_until(base.times, nothing_saved, jnp.zeros(()), lambda _: y)
    checkpoints = timeline.times.empty_like(jnp.stack([y, y])) if options.keeps_trail else None
    first = _Segments(zero, Progress.at_start(y, status), saves, checkpoints)
    last = lax.while_loop(is_running, segment, first)

    # An event's time that is NaN ends the loop early, with no other sign of failure.
    is_incomplete = last.saves.filled < jnp.int32(base.times.length)
    status = first_failure(last.progress.status, failing(is_incomplete, Status.NOT_FINITE))
    observed, status = _observe(system, last.saves.states, status)
    trail = Trail(last.saves.states, last.checkpoints, last.solved) if last.checkpoints else None
    return Solution(observed, last.progress.steps, status, trail)


class _Observations(NamedTuple):
    tables: list[Table]
    fault: jax.Array
    is_finite: jax.Array


def _observe(
    system: Solvable, saved: Table, status: jax.Array
) -> tuple[tuple[tuple[jax.Array, ...], ...], jax.Array]:
    """Each observed quantity at each time, and the status once they too have been checked."""
    base, count = system.base, jnp.int32(saved.length)
    blocks, quantities = saved.rows.shape[1], len(base.equations.observed.outputs)

    def observe(row: jax.Array, found: _Observations) -> _Observations:
        t, y = base.times.at(row), saved.at(row)
        observed = system.observe(row, y)
        entries = zip(found.tables, jnp.unstack(observed.ravel()), strict=True)
        return _Observations(
            [table.with_row(row, entry) for table, entry in entries],
            lax.max(found.fault, base.fault(base.passed_by(t), t, base.clipped(y))),
            found.is_finite & jnp.all(lax.is_finite(observed[0])),
        )

    def blank(row: jax.Array, tables: list[Table]) -> list[Table]:
        return [table.with_row(row, jnp.float64(jnp.nan)) for table in tables]

    empty = [saved.empty_like(jnp.zeros(())) for _ in range(blocks * quantities)]
    nothing = _Observations(empty, jnp.int32(0), jnp.bool_(True))
    found = lax.fori_loop(jnp.int32(0), count, observe, nothing)
    status = first_failure(status, found.fault, failing(~found.is_finite, Status.NOT_FINITE))
    tables = lax.fori_loop(jnp.int32(0), jnp.where(status == 0, 0, count), blank, found.tables)
    rows = [table.rows for table in tables]
    return tuple(tuple(rows[i * quantities : (i + 1) * quantities]) for i in range(blocks)), status
