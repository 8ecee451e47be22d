"""The jump in a derivative where the rates jump, at a moment that moves.

Let the rates change from `f-` to `f+` where a gap `g(t, y, p)` passes zero. A change in the states
or the parameters delays that by `delay = -dg / g'`, and the old rates then hold for that much
longer. So the states' derivative jumps by `(f- - f+) delay`. This is the saltation (Aizerman and
Gantmakher, J Appl Math Mech 22:1065, 1958; Galán, Feehery and Barton 1999, for parameters).

A `Shift` states that as a function whose value is zero, so both modes of differentiation come from
JAX. It is right to second order, where a mere kink has a saltation too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.switching import Bracket, Reading, differ, just_before, narrowed
from bonejax.numerics.integrator.system import Point, Scalars, System, as_block, values_of
from bonejax.numerics.trees import select

_HIGHEST_ORDER = 2
# A jump in a rate of less than this, as a share of its state's scale in a day, is rounding.
_ROUNDING = 1e-12
# In a loop, one of this size that stays whole through this many halvings of a step is a jump.
_HIDDEN_JUMP, _HIDDEN_HALVINGS = 1e-7, 20


# From a system and its states, what a crossing adds to those. Its value is zero.
Shift = Callable[[System, jax.Array], jax.Array]


class _Crossing(NamedTuple):
    """One switch's change of side, between two points that all but coincide."""

    before: Point
    after: Point
    is_switch: jax.Array  # marks it among the switches
    jump: jax.Array  # the rates before, less those after
    per_pace: jax.Array  # the reciprocal of the gap's rate of change


def _shift(
    passed: Scalars, crossing: _Crossing, order: int, system: System, y: jax.Array
) -> jax.Array:
    """What the crossing's delay adds to the states `y`, for derivatives up to some order."""
    before, after = crossing.before, crossing.after
    dy = _change_in(y)

    def delay_from(dt: Any, dy: jax.Array) -> jax.Array:
        gap = _marked(crossing.is_switch, _gaps(system, passed, _moved(before, dt, dy)))
        return -_change_in(gap) * crossing.per_pace

    delay = delay_from(0.0, dy)
    if order == 1:
        return delay * crossing.jump
    if order > _HIGHEST_ORDER:
        return jnp.nan * (delay + dy)

    # Go on under the old rates until the crossing, and back under the new, by the midpoint rule.
    old = lax.stop_gradient(_rates(system, passed, before))
    new = old - crossing.jump
    old_on_the_way = _rates(system, passed, _moved(before, delay / 2, dy + delay / 2 * old))
    new_on_the_way = _rates(system, passed, _moved(after, delay / 2, dy + delay * (old - new / 2)))
    delay += delay_from(delay, dy + delay * old_on_the_way)  # a second step of Newton's method
    return delay * (crossing.jump + _change_in(old_on_the_way - new_on_the_way))


def _change_in(x: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `x`."""
    return x - lax.stop_gradient(x)


def _moved(point: Point, dt: Any, dy: jax.Array) -> Point:
    return point._replace(t=point.t + dt, y=point.y + dy)


def _held(system: System, passed: Scalars, point: Point, count: Any = None) -> Reading:
    """The reading at a point, with the first switches, or all, held on the point's sides."""
    arguments = system.parameters, passed, point.t, values_of(point.y)
    count = np.int32(point.sides.size) if count is None else count
    return system.equations.switching.held(arguments, point.sides, count)


def _rates(system: System, passed: Scalars, point: Point) -> jax.Array:
    return as_block(_held(system, passed, point).rates)


def _gaps(system: System, passed: Scalars, point: Point) -> jax.Array:
    # Only the gaps are computed, since the rest of the rates may have no derivative.
    gaps_only = system.equations.switching.held.part(lambda reading: reading.gaps)
    arguments = system.parameters, passed, point.t, values_of(point.y)
    return gaps_only(arguments, point.sides, np.int32(point.sides.size))


def _marked(is_switch: jax.Array, entries: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(is_switch, entries, 0.0))


class _Walk(NamedTuple):
    fraction: jax.Array  # of the way through the step
    sides: jax.Array
    crossings: jax.Array
    is_latest: jax.Array  # marks the switch that was crossed last
    has_jumped: jax.Array
    total: Any


def over_crossings(
    system: System,
    passed: Scalars,
    step: tuple[Point, Point],
    order: int,
    add: Callable[[Any, Shift], Any],
    total: Any,
) -> Any:
    """`total = add(total, shift)`, for each crossing within a step in turn.

    Where the rates jump, error control has made the step very short, so it is taken to be straight.
    The result is NaN where a jump cannot be followed.
    """
    start, end = step
    switching = system.equations.switching

    def point_at(fraction: jax.Array, sides: Any) -> Point:
        t = jnp.where(fraction < 1, start.t + fraction * (end.t - start.t), end.t)
        return Point(
            t, jnp.where(fraction < 1, start.y + fraction * (end.y - start.y), end.y), sides
        )

    def sides_at(fraction: jax.Array) -> jax.Array:
        t, y, _ = point_at(fraction, None)
        return system.position(passed, t, y)[0]

    def next_place(walk: _Walk) -> _Walk:
        bracket = narrowed(sides_at, walk.sides, Bracket(walk.fraction, jnp.ones(()), end.sides))
        near, far = point_at(bracket.near, walk.sides), point_at(bracket.far, bracket.far_sides)

        # Switches that change together are crossed one by one, in the order of the equations.
        # Those that change only because an earlier one did, as in a table's search, follow it.
        def next_switch(walk: _Walk) -> _Walk:
            first = jnp.argmax(walk.sides != far.sides).astype(jnp.int32)
            still_near = Point(just_before(near.t), near.y, far.sides)
            sides = _held(system, passed, still_near, first + 1).sides
            # Where one crossing ends, the next begins, or rounding could count a jump twice.
            after = select(differ(sides, far.sides), near._replace(sides=sides), far)
            points = near._replace(sides=walk.sides), after
            switches = np.arange(sides.size) == first, walk.is_latest
            crossing = _crossing(system, passed, step, points, switches, order)
            added = add(walk.total, functools.partial(_shift, passed, crossing, order))
            return walk._replace(
                sides=sides,
                is_latest=crossing.is_switch,
                has_jumped=walk.has_jumped | jnp.any(crossing.jump != 0),
                total=select(crossing.per_pace == 0, walk.total, added),
            )

        walk = lax.while_loop(lambda walk: differ(walk.sides, far.sides), next_switch, walk)
        return walk._replace(fraction=bracket.far, crossings=walk.crossings + 1)

    def is_unfinished(walk: _Walk) -> jax.Array:
        return differ(walk.sides, end.sides) & (walk.crossings < switching.most_crossings)

    none = jnp.zeros(start.sides.shape, bool)
    walk = _Walk(jnp.zeros(()), start.sides, jnp.int32(0), none, jnp.bool_(False), total)
    if start.sides.size:
        walk = lax.while_loop(is_unfinished, next_place, walk)
    total = jax.tree.map(lambda x: jnp.where(differ(walk.sides, end.sides), jnp.nan, x), walk.total)
    if not switching.hidden_sources:
        return total
    is_hidden = ~walk.has_jumped & _has_hidden_jump(system, passed, point_at)
    return select(is_hidden, add(total, functools.partial(_unknown_shift, passed)), total)


def _unknown_shift(passed: Scalars, system: System, y: jax.Array) -> jax.Array:
    """A shift whose derivative is NaN in whatever can move a hidden jump, and otherwise zero."""
    arguments = jax.tree.leaves((system.parameters, passed, jnp.zeros(()), values_of(y)))
    moving = (jnp.sum(arguments[i]) for i in system.equations.switching.hidden_sources)
    return jnp.full_like(y, jnp.nan) * _change_in(sum(moving, jnp.zeros(())))


def _crossing(
    system: System,
    passed: Scalars,
    step: tuple[Point, Point],
    points: tuple[Point, Point],
    switches: tuple[jax.Array, jax.Array],
    order: int,
) -> _Crossing:
    """`switches` mark the switch that changes side, and the one that did before it."""
    (before, after), (is_switch, is_previous) = points, switches
    # A loop, so that the rates are compiled once.
    stacked = jax.tree.map(lambda *each: jnp.stack(each), before, after, *step)
    old, new, at_start, at_end = lax.map(lambda point: _rates(system, passed, point), stacked)
    jump = jnp.where(jnp.abs(old - new) <= _ROUNDING * system.scales(), 0.0, old - new)
    counts = jnp.any(is_switch & system.equations.switching.counts_jump)

    def paces(slope: jax.Array) -> jax.Array:
        def gaps(dt: jax.Array) -> jax.Array:
            return _gaps(system, passed, _moved(before, dt, dt * slope))

        return jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))[1]

    # To first order, all of a step's crossings are met at the pace that it began with. Or the
    # first of two comparisons with one threshold could stop the state before the second. A state
    # that starts at rest on its threshold has a pace only by the step's end.
    incoming = paces(at_start if order == 1 else old)
    every_pace = jnp.where(incoming == 0, paces(at_end), incoming)
    # A switch whose gap stands still only follows the one before, as the rounding in `t // a` does.
    is_follower = jnp.abs(_marked(is_switch, every_pace)) < _ROUNDING * jnp.abs(
        _marked(is_previous, every_pace)
    )
    is_switch = jnp.where(is_follower, is_previous, is_switch)
    gap_pace = _marked(is_switch, every_pace)
    is_idle = ~counts | (jnp.all(jump == 0) & ((order == 1) | (gap_pace == 0)))
    return _Crossing(before, after, is_switch, jump, jnp.where(is_idle, 0.0, 1 / gap_pace))


class _Span(NamedTuple):
    ends: jax.Array  # as fractions of the step
    rates: jax.Array  # at each end
    halvings: jax.Array


def _has_hidden_jump(
    system: System, passed: Scalars, point_at: Callable[[jax.Array, Any], Point]
) -> jax.Array:
    """Whether the change in the rates over a step stays together however the step is halved."""

    def rates_at(fraction: jax.Array) -> jax.Array:
        t, y, _ = point_at(fraction, None)
        return system.field(passed, t, y) / system.scales()

    def change(rates: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(rates[1] - rates[0]))

    def halve(span: _Span) -> _Span:
        middle = jnp.mean(span.ends)
        rates = rates_at(middle)
        is_early = change(span.rates.at[1].set(rates)) > change(span.rates.at[0].set(rates))
        is_replaced = jnp.stack([~is_early, is_early])
        return _Span(
            jnp.where(is_replaced, middle, span.ends),
            jnp.where(is_replaced[:, None, None], rates, span.rates),
            span.halvings + 1,
        )

    ends = jnp.array([0.0, 1.0])
    whole = _Span(ends, lax.map(rates_at, ends), jnp.int32(0))
    least = lax.max(_HIDDEN_JUMP, 0.25 * change(whole.rates))
    last = lax.while_loop(
        lambda span: (span.halvings < _HIDDEN_HALVINGS) & (change(span.rates) > least), halve, whole
    )
    return change(last.rates) > least
