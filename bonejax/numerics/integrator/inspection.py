"""Looking inside a step for what its stages missed.

A step's error is estimated from the rates at a few moments. Where the states are at rest, steps
grow to hundreds of days, and a pulse that lies between those moments leaves no trace.

So a step that has passed is inspected. At each of many *looks*, the slope of its interpolant is
compared with the rates there. The difference is the defect (Enright, SIAM J Numer Anal 26:588,
1989), and the error that it causes obeys `e' = J e + defect`. That is integrated from look to look
by the implicit Euler method. If it grows large, the step is tried again, and ends at that look.

A look costs about a twentieth of a step. Equations that can hide nothing are not inspected.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from bonejax.numerics.integrator.switching import Bracket, Switching, differ, is_mark, narrowed
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.trees import select

# Any input is felt that is a day wide, or this share of the run. Looks are half as far apart.
_NARROWEST_DAYS, _NARROWEST_SHARE = 1.0, 0.01
# In a run of over a million days, they are further apart.
_MOST_LOOKS = 2e6
# After an event, the next look is this share of the time since, and no sooner than a millisecond.
_SHARE_SINCE_EVENT, _SOONEST = 0.1, 1e-8
# A steep but smooth edge is understated as a kink is, so even a short step has this many.
_LEAST_LOOKS = 4
# Without those, a step has more the further a state moves, up to this many if it starts at zero.
_LOOKS_OVER_RANGE = 24
# The interpolant is of lower order than the step, so its error may be this many tolerances.
_SLACK = 10.0
# A gap's pace is measured over this share of a step. Zero is in reach within this many steps.
_NUDGE, _REACH = 1e-8, 4.0
# As a fraction of the time, the least advance that is sure to move the clock.
_LEAST_TICK = 1e-15

_GRADUAL = "bonejax_gradual"
# Of the states, these make nothing that is both narrow and invisible from afar.
ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "neg", "reciprocal", "square", "sqrt"}
ARITHMETIC |= {"eq", "ne", "and", "or", "not", "select_n", "convert_element_type", "is_finite"}
ARITHMETIC |= {"stack", "unstack", "concatenate", "split", "slice", "squeeze", "reshape", "name"}
ARITHMETIC |= {"broadcast_in_dim", "transpose", "reduce_sum", "dot_general", "stop_gradient"}
_POWERS = {"pow", "integer_pow", "log", "log1p", "rsqrt", "cbrt"}
_GENTLE_POWER = 4


def gradual(x: Any) -> jax.Array:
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
    # A few looks in each step, and one in each piece between changes of a switch's side.
    SOME = enum.auto()
    # Also twice a day, at each saved time, and more often after each event.
    DAILY = enum.auto()


def _marks(switching: Switching) -> set[int]:
    operations = switching.program.operations
    return {id(each) for each in operations if is_mark(each, _GRADUAL) or is_mark(each)}


def vigilance(switching: Switching) -> Vigilance:
    """What the rates do with the time and the states, apart from those that are `gradual`."""
    program, (time, *states) = switching.program, switching.variables
    if time in program.outputs or program.reached_from([time], stops=_marks(switching)):
        return Vigilance.DAILY
    if _divides_by_difference(switching):
        return Vigilance.DAILY
    switches, needed = set(map(id, switching.switches)), Vigilance.NONE
    for operation in program.reached_from(states, stops=_marks(switching)):
        name = operation.name
        is_gentle = name == "integer_pow" and abs(operation.params["y"]) <= _GENTLE_POWER
        if id(operation) in switches or (name in _POWERS and not is_gentle):
            needed = Vigilance.SOME
        elif name not in ARITHMETIC and not is_gentle:
            return Vigilance.DAILY
    return needed


def _divides_by_difference(switching: Switching) -> bool:
    """Whether arithmetic alone could make a narrow band, as `1 / (1 + ((y - a) / b) ** 8)` does."""
    program, marks = switching.program, _marks(switching)
    moving = program.reached_from(switching.variables, stops=marks)
    differences = [i for each in moving if each.name == "sub" for i in each.outputs]
    return any(
        each.name in ("div", "reciprocal", "rsqrt", "pow")
        or (each.name == "integer_pow" and each.params["y"] < 0)
        for each in program.reached_from(differences, stops=marks)
    )


def _watches_switches(switching: Switching) -> bool:
    """Whether any switch moves with something that is not `gradual`."""
    reached = switching.program.reached_from(switching.variables, stops=_marks(switching))
    return not set(map(id, switching.switches)).isdisjoint(map(id, reached))


class Path(NamedTuple):
    """A step's interpolant, and the sides of the switches at its start."""

    start: jax.Array
    end: jax.Array
    state_at: Callable[[jax.Array], jax.Array]
    start_sides: jax.Array


class _Reading(NamedTuple):
    """Where each switch stands at one time."""

    sides: jax.Array
    gaps: jax.Array
    paces: jax.Array  # how much each gap would change in the whole step


class _Trail(NamedTuple):
    """What is known of the switches."""

    reading: _Reading  # at the latest look
    crossing: jax.Array  # the latest that was found. If it is after that look, it is the next.
    sides: jax.Array  # just past that crossing
    crossings: jax.Array


class _Look(NamedTuple):
    t: jax.Array
    row: jax.Array  # of the first saved time after it
    trail: _Trail | None
    error: jax.Array
    has_found: jax.Array


class Inspector(NamedTuple):
    """Inspects the steps of one segment.

    Attributes:
        since: When the segment began.
        times: The saved times.
        field: From a time and the states, their slopes.
        position: From the same, each switch's side and gap.
        relaxation: From those and a span `w`, a function that solves with `I - w J`.
    """

    vigilance: Vigilance
    switching: Switching
    since: jax.Array
    times: Table
    field: Callable[[jax.Array, jax.Array], jax.Array]
    position: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
    relaxation: Callable[[jax.Array, jax.Array, jax.Array], Callable[[jax.Array], jax.Array]]

    def first_miss(
        self, path: Path, error_ratio: Callable[[jax.Array], jax.Array], wanted: jax.Array
    ) -> jax.Array:
        """The first time at which the step is seen to have missed something, or infinity.

        `error_ratio` gives an error's size over what is allowed. Nothing is done unless `wanted`.
        """
        y, spacing = path.state_at(path.start), self._spacing(path)
        relax = self.relaxation(path.start, y, spacing)

        def look(last: _Look) -> _Look:
            t, trail = lax.min(self._next_time(last, spacing), path.end), last.trail
            if trail:
                t, trail = self._following_crossings(path, trail, last.t, t)
            y, slope = jax.jvp(path.state_at, (t,), (jnp.ones(()),))
            # Each look is judged as if its defect lasted a whole spacing, since an extra look may
            # be the only sight of something. But only its true share is carried on.
            error = relax(last.error + spacing * (self.field(t, y) - slope))
            # An interpolant overflows before its step does, and shorter steps would only crawl on.
            is_telling = (t < path.end) & jnp.all(lax.is_finite(slope))
            has_found = is_telling & (error_ratio(lax.abs(error)) > _SLACK)
            carried = last.error + (t - last.t) / spacing * (error - last.error)
            return _Look(t, last.row + (self.times.at(last.row) <= t), trail, carried, has_found)

        trail = None
        if _watches_switches(self.switching):
            reading = self._reading(path, path.start)
            trail = _Trail(reading, path.start, path.start_sides, jnp.int32(0))
        first = _Look(
            t=jnp.where(wanted, path.start, path.end),
            row=_first_row_after(self.times, path.start),
            trail=trail,
            error=jnp.zeros_like(y),
            has_found=jnp.bool_(False),
        )
        last = lax.while_loop(lambda last: (last.t < path.end) & ~last.has_found, look, first)
        return jnp.where(last.has_found, last.t, jnp.inf)

    def _spacing(self, path: Path) -> jax.Array:
        """The usual time between looks."""
        h, horizon = path.end - path.start, self.times.at(jnp.int32(self.times.length) - 1)
        narrowest = lax.min(_NARROWEST_DAYS, _NARROWEST_SHARE * horizon)
        spacing = lax.max(0.5 * narrowest, horizon / _MOST_LOOKS)
        if self.vigilance is Vigilance.DAILY:
            return lax.min(spacing, h / _LEAST_LOOKS)
        first, last = path.state_at(path.start)[0], path.state_at(path.end)[0]
        moved = jnp.max(jnp.abs(last - first) / (jnp.abs(first) + jnp.abs(last) + 1e-300))
        spacing = lax.max(spacing, h / (1 + _LOOKS_OVER_RANGE * moved))
        return lax.min(spacing, h)

    def _next_time(self, last: _Look, spacing: jax.Array) -> jax.Array:
        if self.vigilance is not Vigilance.DAILY:
            return last.t + spacing
        spacing = lax.min(spacing, _SOONEST + _SHARE_SINCE_EVENT * (last.t - self.since))
        return lax.min(last.t + lax.max(spacing, _LEAST_TICK * last.t), self.times.at(last.row))

    def _reading(self, path: Path, t: jax.Array) -> _Reading:
        sides, gaps = self.position(t, path.state_at(t))
        later = t + _NUDGE * (path.end - path.start)
        later_gaps = self.position(later, path.state_at(later))[1]
        return _Reading(sides, gaps, (later_gaps - gaps) * (1 / _NUDGE))

    def _following_crossings(
        self, path: Path, trail: _Trail, since: jax.Array, t: jax.Array
    ) -> tuple[jax.Array, _Trail]:
        """The time for the look after one at `since`. It is `t`, unless a switch changes before.

        If one does, one look is halfway to it, and the next just past it. So there is a look inside
        every piece between two crossings, however narrow.

        A switch may also change side and change back, as at the top of a peak. Its gap then turns
        round, so a turn is searched for in the same way.
        """
        last = trail.reading
        is_in_reach = lax.abs(last.gaps) < _REACH * lax.abs(last.paces)

        def sides_and_turns(reading: _Reading) -> jax.Array:
            has_turned = is_in_reach & (reading.paces * last.paces < 0)
            return jnp.stack([reading.sides, has_turned.astype(float)])

        reading = self._reading(path, t)
        unchanged = jnp.stack([trail.sides, jnp.zeros_like(trail.sides)])
        is_pending = trail.crossing > since
        may_follow = ~is_pending & (trail.crossings < self.switching.most_crossings)
        is_new = may_follow & differ(sides_and_turns(reading), unchanged)

        def detour() -> tuple[jax.Array, _Trail]:
            wide = Bracket(since, t, sides_and_turns(reading))
            found = narrowed(
                lambda t: sides_and_turns(self._reading(path, t)), unchanged, wide, is_new
            )
            longer = _Trail(last, found.far, found.far_sides[0], trail.crossings + 1)
            sooner = jnp.where(is_new, 0.5 * (since + found.near), trail.crossing)
            return sooner, select(is_new, longer, trail)._replace(
                reading=self._reading(path, sooner)
            )

        return lax.cond(is_new | is_pending, detour, lambda: (t, trail._replace(reading=reading)))


def _first_row_after(times: Table, t: jax.Array) -> jax.Array:
    """The first of some ascending times that is later than `t`, or the last, by binary search."""

    def halve(rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = rows
        middle = low + lax.shift_right_logical(high - low, jnp.int32(1))
        is_later = times.at(middle) > t
        return jnp.where(is_later, low, middle + 1), jnp.where(is_later, middle, high)

    every_row = jnp.int32(0), jnp.int32(times.length) - 1
    return lax.while_loop(lambda rows: rows[0] < rows[1], halve, every_row)[0]
