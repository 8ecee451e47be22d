"""Looking inside a step for an input that its stages missed.

A step's error is estimated from the rates at a few moments. At a steady state, steps grow to
hundreds of days, and a pulse that lies between those moments leaves no trace.

So a step that has passed its error test is inspected, by defect control (Enright, SIAM J Numer Anal
26:588, 1989). The *defect* of the step's interpolant `u` is `f(t, u) - u'`: how far it is from
obeying the equations. It is sampled at many times in the step. The error `e` that it causes obeys
`e' = J e + defect`, where `J` is the Jacobian, and that is integrated from sample to sample by the
implicit Euler method. If it grows large, the step is tried again, and ends at that sample.

A sample costs about a twentieth of a step. So `vigilance` first reads the traced equations to see
what they could hide, and those that can hide nothing are not inspected.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from bonejax.numerics.integrator.switching import (
    Bracket,
    Position,
    Switching,
    bisect,
    is_mark,
    sides_differ,
)
from bonejax.numerics.kernel.operations import Operation
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.trees import select

# The promise of docs/numerics.md: any input is felt that is a day wide, or a hundredth of the run.
# Samples are half as far apart.
_NARROWEST_DAYS = 1.0
_NARROWEST_SHARE = 0.01
# This bounds the cost. In a run of over a million days, samples are further apart.
_MOST_SAMPLES = 2e6
# What an event sets off may be brief. So the wait for the next sample is at most this share of the
# time since the event, plus about a millisecond, in days.
_SHARE_SINCE_EVENT = 0.1
_WAIT_AT_EVENT = 1e-8
# A steep but smooth edge is understated as a kink is, so even a short step has this many samples.
_LEAST_SAMPLES = 4
# Under `Vigilance.SOME`, a step has more the further a state moves, up to this many if it starts at
# zero. That is one for each 8 % or so.
_SAMPLES_OVER_RANGE = 24
# The interpolant is of lower order than the step, so its error may be this many tolerances.
_INTERPOLANT_SLACK = 10.0
# A gap's slope is a finite difference over this share of a step, about the root of the rounding.
_DIFFERENCE_SHARE = 1e-8
# A gap's turn is searched for only if, at its slope, it would close within this many steps.
_STEPS_IN_REACH = 4.0
# As a fraction of the time, the least advance that is sure to move the clock.
_LEAST_TICK = 1e-15
# Keeps a divisor above zero.
_TINY = 1e-300

_GRADUAL = "bonejax_gradual"
# Applied to the states, these operations make nothing narrow: no pulse and no band.
ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "neg", "reciprocal", "square", "sqrt"}
ARITHMETIC |= {"eq", "ne", "and", "or", "not", "select_n", "convert_element_type", "is_finite"}
ARITHMETIC |= {"stack", "unstack", "concatenate", "split", "slice", "squeeze", "reshape", "name"}
ARITHMETIC |= {"broadcast_in_dim", "transpose", "reduce_sum", "dot_general", "stop_gradient"}
_POWERS = {"pow", "integer_pow", "log", "log1p", "rsqrt", "cbrt"}
# A whole power up to this one counts as arithmetic. A higher one can be close to a threshold.
_GENTLE_POWER = 4


# What the equations could hide


def gradual(x: ArrayLike | Sequence[ArrayLike]) -> jax.Array:
    """`x`, with your word that the equations make nothing narrow of it: no pulse and no band.

    The solver looks inside its steps twice a day if the rates read the time, or put a state through
    a function such as `exp`. Passing that time or state through `gradual` spares the looks. Use it
    for growth, decay or one lasting rise, in a sweep that has to be quick.

    >>> import jax.numpy as jnp
    >>> class Ageing(bj.Intervention):
    ...     def equations(self, t, y, passed):
    ...         return bj.Terms(inputs={"PTH": 100 * (1 - jnp.exp(-bj.gradual(t) / 3650))})
    """
    return checkpoint_name(jnp.asarray(x), _GRADUAL)


class Vigilance(enum.Enum):
    """How closely some equations' steps must be inspected."""

    NONE = enum.auto()
    # A few samples in each step, and one between any two crossings of a threshold.
    SOME = enum.auto()
    # Also twice a day, at each saved time, and more often after each event.
    DAILY = enum.auto()


def vigilance(switching: Switching) -> Vigilance:
    """Judge by what the rates do with the time and the states, unless those are `gradual`."""
    time, *states = switching.variables
    reads_time = time in switching.program.outputs or _reached_unmarked(switching, [time])
    if reads_time or _divides_by_difference(switching):
        return Vigilance.DAILY

    threshold_ids = set(map(id, switching.thresholds))
    needed = Vigilance.NONE
    for operation in _reached_unmarked(switching, states):
        name = operation.name
        if name == "integer_pow" and abs(operation.params["y"]) <= _GENTLE_POWER:
            continue
        if id(operation) in threshold_ids or name in _POWERS:
            needed = Vigilance.SOME
        elif name not in ARITHMETIC:
            return Vigilance.DAILY
    return needed


def _reached_unmarked(switching: Switching, sources: Sequence[int]) -> list[Operation]:
    """The operations that depend on some values, other than through `gradual` or `unwatched`."""
    program = switching.program
    marks = {id(each) for each in program.operations if is_mark(each, _GRADUAL) or is_mark(each)}
    return program.reached_from(sources, stops=marks)


def _divides_by_difference(switching: Switching) -> bool:
    """Whether arithmetic alone could make a narrow band, as `1 / (1 + ((y - a) / b) ** 8)` does."""
    varying = _reached_unmarked(switching, switching.variables)
    differences = [each.outputs[0] for each in varying if each.name == "sub"]
    return any(map(_may_divide, _reached_unmarked(switching, differences)))


def _may_divide(operation: Operation) -> bool:
    if operation.name == "integer_pow":
        return operation.params["y"] < 0
    return operation.name in ("div", "reciprocal", "rsqrt", "pow")


def _watches_thresholds(switching: Switching) -> bool:
    """Whether any threshold moves with something that is not `gradual`."""
    varying = _reached_unmarked(switching, switching.variables)
    return not set(map(id, switching.thresholds)).isdisjoint(map(id, varying))


# Inspecting a step

LinearSolve = Callable[[jax.Array], jax.Array]


class Path(NamedTuple):
    """A step's times and interpolant, and the sides of the thresholds at its start."""

    start: jax.Array
    end: jax.Array
    state_at: Callable[[jax.Array], jax.Array]
    start_sides: jax.Array


class _Motion(NamedTuple):
    """Where each threshold stands at one time, and where it is heading."""

    sides: jax.Array
    gaps: jax.Array
    gap_slopes: jax.Array  # how much each gap would change in the whole step


class _Watch(NamedTuple):
    """What is known of the thresholds, part of the way through a step."""

    motion: _Motion  # at the latest sample
    crossing_time: jax.Array  # the latest found; if it is after that sample, it is sampled next
    sides: jax.Array  # just past that crossing
    crossing_count: jax.Array


class _Sample(NamedTuple):
    """Where an inspection stands, after one sample of the defect."""

    t: jax.Array
    next_row: jax.Array  # of the first saved time after it
    watch: _Watch | None  # None if there is no threshold to watch
    error: jax.Array  # that the defect has caused so far
    has_missed: jax.Array


class Inspector(NamedTuple):
    """Inspects the steps of one segment.

    Attributes:
        segment_start: When the segment began, which is the time of the latest event.
        times: The saved times.
        field: From a time and the states, their slopes.
        position: From the same, each threshold's side and gap.
        implicit_euler: From those and a span `w`, a function that solves with `I - w J`.
    """

    vigilance: Vigilance
    switching: Switching
    segment_start: jax.Array
    times: Table
    field: Callable[[jax.Array, jax.Array], jax.Array]
    position: Callable[[jax.Array, jax.Array], Position]
    implicit_euler: Callable[[jax.Array, jax.Array, jax.Array], LinearSolve]

    def first_miss(
        self, path: Path, error_ratio: Callable[[jax.Array], jax.Array], enabled: jax.Array
    ) -> jax.Array:
        """The first time at which the step is seen to have missed something, or infinity.

        `error_ratio` gives an error's size over what is allowed. Nothing is done unless `enabled`.
        """
        y_start = path.state_at(path.start)
        spacing = self._spacing(path)
        solve = self.implicit_euler(path.start, y_start, spacing)

        def sample_after(last: _Sample) -> _Sample:
            t = lax.min(self._next_time(last, spacing), path.end)
            watch = last.watch
            if watch is not None:
                t, watch = self._follow_crossings(path, watch, last.t, t)
            y, slope = jax.jvp(path.state_at, (t,), (jnp.ones(()),))
            defect = self.field(t, y) - slope
            # Each sample is judged as if its defect lasted a whole spacing, since an extra sample
            # may be the only sight of something. But only its true share is carried on.
            error = solve(last.error + spacing * defect)
            # An interpolant overflows before its step does, and shorter steps would only crawl on.
            counts = (t < path.end) & jnp.all(lax.is_finite(slope))
            has_missed = counts & (error_ratio(lax.abs(error)) > _INTERPOLANT_SLACK)
            carried = last.error + (t - last.t) / spacing * (error - last.error)
            next_row = last.next_row + (self.times.at(last.next_row) <= t)
            return _Sample(t, next_row, watch, carried, has_missed)

        def is_unfinished(last: _Sample) -> jax.Array:
            return (last.t < path.end) & ~last.has_missed

        watch = None
        if _watches_thresholds(self.switching):
            motion = self._motion(path, path.start)
            watch = _Watch(motion, path.start, path.start_sides, crossing_count=jnp.int32(0))
        first = _Sample(
            t=jnp.where(enabled, path.start, path.end),
            next_row=_first_row_after(self.times, path.start),
            watch=watch,
            error=jnp.zeros_like(y_start),
            has_missed=jnp.bool_(False),
        )
        last = lax.while_loop(is_unfinished, sample_after, first)
        return jnp.where(last.has_missed, last.t, jnp.inf)

    def _spacing(self, path: Path) -> jax.Array:
        """The usual time between samples."""
        h = path.end - path.start
        horizon = self.times.at(jnp.int32(self.times.length) - 1)
        narrowest = lax.min(_NARROWEST_DAYS, _NARROWEST_SHARE * horizon)
        spacing = lax.max(0.5 * narrowest, horizon / _MOST_SAMPLES)
        if self.vigilance is Vigilance.DAILY:
            return lax.min(spacing, h / _LEAST_SAMPLES)
        first = path.state_at(path.start)[0]
        last = path.state_at(path.end)[0]
        movement = jnp.max(jnp.abs(last - first) / (jnp.abs(first) + jnp.abs(last) + _TINY))
        spacing = lax.max(spacing, h / (1 + _SAMPLES_OVER_RANGE * movement))
        return lax.min(spacing, h)

    def _next_time(self, last: _Sample, spacing: jax.Array) -> jax.Array:
        """When to sample next, unless a threshold is crossed before."""
        if self.vigilance is not Vigilance.DAILY:
            return last.t + spacing
        since_event = last.t - self.segment_start
        wait = lax.min(spacing, _WAIT_AT_EVENT + _SHARE_SINCE_EVENT * since_event)
        wait = lax.max(wait, _LEAST_TICK * last.t)
        return lax.min(last.t + wait, self.times.at(last.next_row))

    def _motion(self, path: Path, t: jax.Array) -> _Motion:
        sides, gaps = self.position(t, path.state_at(t))
        later = t + _DIFFERENCE_SHARE * (path.end - path.start)
        later_gaps = self.position(later, path.state_at(later)).gaps
        return _Motion(sides, gaps, (later_gaps - gaps) * (1 / _DIFFERENCE_SHARE))

    def _follow_crossings(
        self, path: Path, watch: _Watch, last_time: jax.Array, planned_time: jax.Array
    ) -> tuple[jax.Array, _Watch]:
        """The time of the next sample. It is the one planned, unless a crossing comes before.

        If one does, one sample is halfway to it, and the next just past it. So there is a sample
        inside every piece between two crossings, however narrow.

        A threshold may also be crossed and crossed back, as at the top of a peak. Its gap then
        turns round, so a turn is searched for in the same way.
        """
        last = watch.motion
        is_in_reach = lax.abs(last.gaps) < _STEPS_IN_REACH * lax.abs(last.gap_slopes)

        def sides_and_turns(motion: _Motion) -> jax.Array:
            has_turned = is_in_reach & (motion.gap_slopes * last.gap_slopes < 0)
            return jnp.stack([motion.sides, has_turned.astype(float)])

        def sides_and_turns_at(t: jax.Array) -> jax.Array:
            return sides_and_turns(self._motion(path, t))

        planned = self._motion(path, planned_time)
        unchanged = jnp.stack([watch.sides, jnp.zeros_like(watch.sides)])
        is_pending = watch.crossing_time > last_time
        may_search = ~is_pending & (watch.crossing_count < self.switching.most_crossings)
        is_new = may_search & sides_differ(sides_and_turns(planned), unchanged)

        def as_planned() -> tuple[jax.Array, _Watch]:
            return planned_time, watch._replace(motion=planned)

        def sooner() -> tuple[jax.Array, _Watch]:
            whole = Bracket(last_time, planned_time, sides_and_turns(planned))
            found = bisect(sides_and_turns_at, unchanged, whole, enabled=is_new)
            with_new = _Watch(last, found.far, found.far_sides[0], watch.crossing_count + 1)
            t = jnp.where(is_new, 0.5 * (last_time + found.near), watch.crossing_time)
            updated = select(is_new, with_new, watch)
            return t, updated._replace(motion=self._motion(path, t))

        return lax.cond(is_new | is_pending, sooner, as_planned)


class _Rows(NamedTuple):
    low: jax.Array
    high: jax.Array


def _first_row_after(times: Table, t: jax.Array) -> jax.Array:
    """The first of some ascending times that is later than `t`, or the last, by binary search."""

    def halve(rows: _Rows) -> _Rows:
        middle = rows.low + lax.shift_right_logical(rows.high - rows.low, jnp.int32(1))
        is_later = times.at(middle) > t
        return _Rows(
            low=jnp.where(is_later, rows.low, middle + 1),
            high=jnp.where(is_later, middle, rows.high),
        )

    every_row = _Rows(jnp.int32(0), jnp.int32(times.length) - 1)
    return lax.while_loop(lambda rows: rows.low < rows.high, halve, every_row).low
