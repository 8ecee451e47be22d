"""The saltation: the jump in a derivative where the rates jump, at a moment that moves.

Let the rates change from `f-` to `f+` where a threshold's gap `g(t, y, p)` passes zero (see
`switching`). The states are continuous there. But tangents `dy` and `dp` change the gap, and so
delay the crossing by

    delay = -(dg/dy dy + dg/dp dp) / g',    where  g' = dg/dt + dg/dy f-.

The old rates hold for that much longer, so `dy` gains `(f- - f+) delay`. In the states alone, that
multiplies `dy` by the saltation matrix

    S = I + (f+ - f-) dg/dy / g'

(Aizerman and Gantmakher, J Appl Math Mech 22:1065, 1958; for parameters, Galán, Feehery and Barton,
Appl Numer Math 31:17, 1999). Differentiating the rates alone would miss it.

The matrix is never formed. A `Shift` states the gain as a function whose value is zero, and whose
derivatives are the right ones. So JAX gives `S` in forward mode and its transpose in the adjoint.
A shift is right to second order, where a mere kink has a saltation too. Beyond that it is NaN.

`fold_crossings` finds the crossings within one step, and gives its caller a shift for each.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.numerics.integrator.switching import (
    Bracket,
    Reading,
    bisect,
    just_before,
    sides_differ,
)
from bonejax.numerics.integrator.system import (
    Moment,
    Scalars,
    StepEnds,
    System,
    as_block,
    values_of,
)
from bonejax.numerics.trees import select

_HIGHEST_ORDER = 2
# A jump in a rate of less than this, as a share of its state's scale in a day, is rounding.
_ROUNDING = 1e-12
# A change in the rates over a step is a hidden jump if, after this many halvings of the step, one
# piece still has this share of it. A smooth change would have shrunk a millionfold.
_HIDDEN_HALVINGS = 20
_HIDDEN_SHARE = 0.25
# A hidden jump of less than this, as a share of its state's scale in a day, is ignored.
_LEAST_HIDDEN_JUMP = 1e-7

# From a system and its states, what a crossing adds to those. Its value is zero.
Shift = Callable[[System, jax.Array], jax.Array]
Total = TypeVar("Total")


class _Crossing(NamedTuple):
    """One threshold's change of side, between two points that all but coincide."""

    before: Moment
    after: Moment
    is_crossed: jax.Array  # marks it among the thresholds
    jump: jax.Array  # `f- - f+`
    inverse_gap_rate: jax.Array  # `1 / g'`, or zero if the crossing has no effect


# The crossings within a step


class _Walk(NamedTuple):
    """Where a walk along a step stands, just after a crossing."""

    fraction: jax.Array  # of the way through the step
    sides: jax.Array
    place_count: jax.Array  # how many places with a crossing it has passed
    was_crossed_last: jax.Array  # marks one threshold
    has_jumped: jax.Array  # whether the rates did, at any crossing so far
    total: PyTree


def fold_crossings(
    system: System,
    passed: Scalars,
    step: StepEnds,
    order: int,
    add: Callable[[Total, Shift], Total],
    total: Total,
) -> Total:
    """`total = add(total, shift)`, for each crossing within a step in turn.

    The shifts serve derivatives up to `order`. The result is NaN where a jump cannot be followed:
    if there are too many crossings, or if it is hidden.
    """
    switching = system.equations.switching

    def sides_at(fraction: jax.Array) -> jax.Array:
        return system.position(passed, *_along(step, fraction)).sides

    def cross_one(near: Moment, far: Moment, walk: _Walk) -> _Walk:
        """Cross the first threshold, in the order of the equations, that differs from `far`.

        Those that change only because it did, as in a table's search, change with it.
        """
        first = jnp.argmax(walk.sides != far.sides).astype(jnp.int32)
        still_near = Moment(just_before(near.t), near.y, far.sides)
        sides = _held(system, passed, still_near, held_count=first + 1).sides
        before = near._replace(sides=walk.sides)
        # Where one crossing ends, the next begins, or rounding could count a jump twice.
        after = select(sides_differ(sides, far.sides), near._replace(sides=sides), far)
        is_crossed = np.arange(sides.size) == first
        crossing = _measure_crossing(
            system, passed, step, before, after, is_crossed, walk.was_crossed_last, order
        )
        added = add(walk.total, functools.partial(_shift, passed, crossing, order))
        return walk._replace(
            sides=sides,
            was_crossed_last=crossing.is_crossed,
            has_jumped=walk.has_jumped | jnp.any(crossing.jump != 0),
            total=select(crossing.inverse_gap_rate == 0, walk.total, added),
        )

    def cross_next_place(walk: _Walk) -> _Walk:
        """Find the next place where any side changes, and cross its thresholds one by one."""
        remainder = Bracket(walk.fraction, jnp.ones(()), step.end.sides)
        place = bisect(sides_at, walk.sides, remainder)
        near = Moment(*_along(step, place.near), walk.sides)
        far = Moment(*_along(step, place.far), place.far_sides)
        walk = lax.while_loop(
            lambda walk: sides_differ(walk.sides, far.sides),
            functools.partial(cross_one, near, far),
            walk,
        )
        return walk._replace(fraction=place.far, place_count=walk.place_count + 1)

    def has_more(walk: _Walk) -> jax.Array:
        return sides_differ(walk.sides, step.end.sides)

    def may_go_on(walk: _Walk) -> jax.Array:
        return has_more(walk) & (walk.place_count < switching.most_crossings)

    walk = _Walk(
        fraction=jnp.zeros(()),
        sides=step.start.sides,
        place_count=jnp.int32(0),
        was_crossed_last=jnp.zeros(step.start.sides.shape, bool),
        has_jumped=jnp.bool_(False),
        total=total,
    )
    if step.start.sides.size:
        walk = lax.while_loop(may_go_on, cross_next_place, walk)
    gave_up = has_more(walk)
    total = jax.tree.map(lambda leaf: jnp.where(gave_up, jnp.nan, leaf), walk.total)
    if not switching.hidden_sources:
        return total
    is_hidden = ~walk.has_jumped & _has_hidden_jump(system, passed, step)
    return select(is_hidden, add(total, functools.partial(_unknown_shift, passed)), total)


def _along(step: StepEnds, fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The time and the states part of the way through a step, and at one exactly its end.

    Where the rates jump, error control has made the step very short, so it is taken to be straight.
    """
    start, end = step
    t = jnp.where(fraction < 1, start.t + fraction * (end.t - start.t), end.t)
    y = jnp.where(fraction < 1, start.y + fraction * (end.y - start.y), end.y)
    return t, y


def _measure_crossing(
    system: System,
    passed: Scalars,
    step: StepEnds,
    before: Moment,
    after: Moment,
    is_crossed: jax.Array,
    was_crossed_last: jax.Array,
    order: int,
) -> _Crossing:
    """The jump in the rates and the rate of the gap, for the threshold that `is_crossed` marks."""
    # A loop, so that the rates are compiled once.
    points = jax.tree.map(lambda *each: jnp.stack(each), before, after, step.start, step.end)
    old, new, at_start, at_end = lax.map(functools.partial(_rates, system, passed), points)
    jump = jnp.where(jnp.abs(old - new) <= _ROUNDING * system.scales(), 0.0, old - new)
    counts = jnp.any(is_crossed & system.equations.switching.counts_jump)

    def gap_rates_along(slope: jax.Array) -> jax.Array:
        def gaps_after(dt: jax.Array) -> jax.Array:
            return _gaps(system, passed, _moved(before, dt, dt * slope))

        _, gap_rates = jax.jvp(gaps_after, (jnp.zeros(()),), (jnp.ones(()),))
        return gap_rates

    # To first order, all of a step's crossings are met with the slope that it began with.
    # Otherwise, of two comparisons with one level, the first could stop the state short of the
    # second. A state that starts motionless on its threshold has a slope only by the step's end.
    incoming = gap_rates_along(at_start if order == 1 else old)
    gap_rates = jnp.where(incoming == 0, gap_rates_along(at_end), incoming)

    # A threshold whose gap stands still only follows the one before, as the rounding in `t // a`
    # does. Its delay is then that one's.
    own_speed = jnp.abs(_marked(is_crossed, gap_rates))
    last_speed = jnp.abs(_marked(was_crossed_last, gap_rates))
    is_crossed = jnp.where(own_speed < _ROUNDING * last_speed, was_crossed_last, is_crossed)
    gap_rate = _marked(is_crossed, gap_rates)

    is_kink = jnp.all(jump == 0)
    has_no_effect = ~counts | (is_kink & ((order == 1) | (gap_rate == 0)))
    return _Crossing(before, after, is_crossed, jump, jnp.where(has_no_effect, 0.0, 1 / gap_rate))


# The shift of one crossing


def _shift(
    passed: Scalars, crossing: _Crossing, order: int, system: System, y: jax.Array
) -> jax.Array:
    """What the crossing's delay adds to the states `y`, for derivatives up to some order."""
    dy = _variation(y)

    def further_delay(dt: ArrayLike, dy: jax.Array) -> jax.Array:
        """One iteration of Newton's method for the gap's zero, from a point moved this far."""
        gaps = _gaps(system, passed, _moved(crossing.before, dt, dy))
        return -_variation(_marked(crossing.is_crossed, gaps)) * crossing.inverse_gap_rate

    delay = further_delay(0.0, dy)
    if order == 1:
        return delay * crossing.jump
    if order > _HIGHEST_ORDER:
        return jnp.nan * (delay + dy)

    # Go on under the old rates until the crossing, and back under the new, by the midpoint rule.
    old = lax.stop_gradient(_rates(system, passed, crossing.before))
    new = old - crossing.jump
    halfway_on = _moved(crossing.before, delay / 2, dy + delay / 2 * old)
    old_on_the_way = _rates(system, passed, halfway_on)
    halfway_back = _moved(crossing.after, delay / 2, dy + delay * (old - new / 2))
    new_on_the_way = _rates(system, passed, halfway_back)
    delay += further_delay(delay, dy + delay * old_on_the_way)
    return delay * (crossing.jump + _variation(old_on_the_way - new_on_the_way))


def _variation(x: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def _moved(point: Moment, dt: ArrayLike, dy: jax.Array) -> Moment:
    return point._replace(t=point.t + dt, y=point.y + dy)


def _marked(mask: jax.Array, entries: jax.Array) -> jax.Array:
    """The one entry that a mask marks, or zero if it marks none."""
    return jnp.sum(jnp.where(mask, entries, 0.0))


def _held(system: System, passed: Scalars, point: Moment, held_count: ArrayLike) -> Reading:
    """The reading at a point, with the first so many thresholds held on the point's sides."""
    arguments = system.parameters, passed, point.t, values_of(point.y)
    return system.equations.switching.held(arguments, point.sides, held_count)


def _rates(system: System, passed: Scalars, point: Moment) -> jax.Array:
    """The rates, with every threshold held on the point's side."""
    return as_block(_held(system, passed, point, np.int32(point.sides.size)).rates)


def _gaps(system: System, passed: Scalars, point: Moment) -> jax.Array:
    """The gaps, held likewise. The rates are left out, since they may have no derivative."""
    gaps_only = system.equations.switching.held.part(lambda reading: reading.gaps)
    arguments = system.parameters, passed, point.t, values_of(point.y)
    return gaps_only(arguments, point.sides, np.int32(point.sides.size))


# Hidden jumps, which have no gap and so no delay


def _unknown_shift(passed: Scalars, system: System, y: jax.Array) -> jax.Array:
    """A shift whose derivative is NaN in whatever can move a hidden jump, and otherwise zero."""
    arguments = jax.tree.leaves((system.parameters, passed, jnp.zeros(()), values_of(y)))
    positions = system.equations.switching.hidden_sources
    sources = sum((jnp.sum(arguments[position]) for position in positions), jnp.zeros(()))
    return jnp.full_like(y, jnp.nan) * _variation(sources)


class _Piece(NamedTuple):
    """The piece of a step in which the rates change most."""

    ends: jax.Array  # as fractions of the step
    rates: jax.Array  # at each end
    halvings: jax.Array


def _has_hidden_jump(system: System, passed: Scalars, step: StepEnds) -> jax.Array:
    """Whether the change in the rates over a step stays in one piece as the step is halved."""

    def rates_at(fraction: jax.Array) -> jax.Array:
        return system.field(passed, *_along(step, fraction)) / system.scales()

    def change(rates: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(rates[1] - rates[0]))

    def halve(piece: _Piece) -> _Piece:
        middle = jnp.mean(piece.ends)
        rates = rates_at(middle)
        in_first_half = change(piece.rates.at[1].set(rates))
        in_second_half = change(piece.rates.at[0].set(rates))
        is_early = in_first_half > in_second_half
        is_replaced = jnp.stack([~is_early, is_early])
        return _Piece(
            ends=jnp.where(is_replaced, middle, piece.ends),
            rates=jnp.where(is_replaced[:, None, None], rates, piece.rates),
            halvings=piece.halvings + 1,
        )

    ends = jnp.array([0.0, 1.0])
    whole = _Piece(ends, lax.map(rates_at, ends), halvings=jnp.int32(0))
    least_jump = lax.max(_LEAST_HIDDEN_JUMP, _HIDDEN_SHARE * change(whole.rates))

    def is_undecided(piece: _Piece) -> jax.Array:
        return (piece.halvings < _HIDDEN_HALVINGS) & (change(piece.rates) > least_jump)

    last = lax.while_loop(is_undecided, halve, whole)
    return change(last.rates) > least_jump
