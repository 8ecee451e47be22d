"""A gradient in any number of parameters, by running a solve's steps backwards.

Each stretch is solved again from its checkpoint with its steps kept on a tape. That solve carries
one derivative, in a direction that stirs every parameter and state, so that its steps suit the
gradient even where the solution is flat.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.control import OPENING_STEP, Limits
from bonejax.numerics.lanes import Lanes, across_lanes
from bonejax.numerics.linear import Vector, add, put, select, take
from bonejax.numerics.partial import moving_leaves
from bonejax.numerics.reversal import Pulled, entry_shape, reverse_step, tape_entry
from bonejax.numerics.segments import Solution, Timeline
from bonejax.numerics.staging import constants
from bonejax.numerics.stepping import Progress, Recorder, Taken, advance
from bonejax.numerics.system import System, Tangent, crossing, magnitude


def gradient(
    moves: Sequence[bool],
    system: System,
    times: jax.Array,
    limits: Limits,
    solution: Solution,
    cotangents: Vector,
) -> list[jax.Array]:
    """The gradient of `sum(cotangents * solution.saved)` in each of the marked leaves."""
    work = functools.partial(_gradient, moves)
    return across_lanes(work, system, times, limits, solution, jnp.stack(cotangents, -1))


def _gradient(
    moves: Sequence[bool],
    lanes: Lanes,
    system: System,
    times: jax.Array,
    limits: Limits,
    solution: Solution,
    cotangents: jax.Array,
) -> list[jax.Array]:
    leaves, rebuild = moving_leaves(system, moves)
    timeline, count = Timeline(system, times[-1]), cotangents.shape[-1]
    probe, shares = _probe(system, moves, count)
    # A longer stretch is solved once more for each further tape's worth of steps.
    capacity = 128 if lanes.many else 512
    # Row 0 is a stop before the first time.
    saves = jnp.append(-1.0, times), jnp.concatenate([jnp.zeros((1, count)), cotangents])

    def stretch(carry: Any, inputs: Any) -> tuple[Any, None]:
        totals, y_bar, row, tape, opening, failed = carry
        k, (y_start, y_end) = inputs
        start, end, passed = timeline.bounds[k], timeline.bounds[k + 1], timeline.passed(k)
        crossed = crossing(system, timeline.event(k), y_end)
        from_event, y_bar = jax.vjp(lambda x, y: crossed(rebuild(x), y), leaves, y_end)[1](y_bar)

        def prepare(leaves: list[jax.Array]) -> tuple[list[jax.Array], Any]:
            field, values = constants(
                functools.partial(rebuild(leaves).field, passed), start, y_end
            )
            return values, jax.tree_util.Partial(field)

        values, unprepare, field = jax.vjp(prepare, leaves, has_aux=True)
        spans = zip(shares, itertools.cycle(system.sizes().scales), y_start, strict=False)
        stirred = tuple(share * (scale + jnp.abs(y)) for share, scale, y in spans)
        begin = Progress(start, y_start + stirred, opening, jnp.int32(0), solution.status)

        def replay(state: Any) -> Any:
            wanted, pulled, tape, _ = state
            record = Recorder(functools.partial(_note, count), functools.partial(_keep, wanted))
            memory = (tape, jnp.int32(0))
            task = (probe, passed, roomy, begin, jnp.where(wanted > 0, end, start))
            finish, (tape, taken) = advance(lanes, *task, record, memory)
            first = jnp.maximum(taken - capacity, 0)
            pulled = _unwind(lanes, field, values, saves, tape, first, taken, pulled)
            return first, pulled, tape, select(wanted > 0, finish, state[3])

        zeros = tuple(map(jnp.zeros_like, y_bar))
        pulled = Pulled(y_bar, zeros, list(map(jnp.zeros_like, values)), row)
        state = (jnp.int32(2**31 - 1), pulled, tape, begin)
        _, pulled, tape, finish = lanes.loop(lambda state: state[0] > 0, replay, state)
        # The first step's opening slope belongs to no earlier step.
        opened = jax.vjp(lambda c, y: field(c, start, y), values, y_start)[1](pulled.slope)
        (from_field,) = unprepare(jax.tree.map(jnp.add, pulled.values, opened[0]))
        totals = jax.tree.map(lambda a, b, c: a + b + c, totals, from_event, from_field)
        y_bar, failed = add(pulled.y, opened[1]), failed | (finish.status != 0)
        return lanes.spread((totals, y_bar, pulled.row, tape, finish.opening, failed)), None

    roomy = limits._replace(max_steps=4 * limits.max_steps)
    y = system.initial()
    carry = (
        list(map(jnp.zeros_like, leaves)),
        tuple(map(jnp.zeros_like, y)),
        jnp.int32(len(times)),
        jnp.zeros((capacity + 1, *entry_shape(count))),
        jnp.float64(OPENING_STEP),
        jnp.bool_(False),
    )
    stretches = (jnp.arange(timeline.count), solution.checkpoints)
    (totals, y_bar, *_, failed), _ = lax.scan(stretch, lanes.spread(carry), stretches, reverse=True)
    y_bar = add(y_bar, tuple(jnp.sum(jnp.where(times[:, None] <= 0, cotangents, 0), axis=0)))
    (from_start,) = jax.vjp(lambda x: rebuild(x).initial(), leaves)[1](y_bar)
    return [jnp.where(failed, jnp.nan, a + b) for a, b in zip(totals, from_start, strict=True)]


def _probe(system: System, moves: Sequence[bool], count: int) -> tuple[System, Vector]:
    """The system with one derivative in no special direction, and its start, as shares of y."""
    random = np.random.default_rng(0)

    def stir(size: jax.Array) -> jax.Array:
        return size * random.uniform(0.5, 1, size.shape) * random.choice([-1, 1], size.shape)

    pairs = zip(jax.tree.leaves(system), moves, strict=True)
    direction = tuple(stir(magnitude(leaf)) if moving else None for leaf, moving in pairs)
    return Tangent(system, (direction,)), tuple(0.1 * stir(jnp.ones(count)))


def _note(count: int, taken: Taken) -> tuple[jax.Array, Vector]:
    return taken.accepted, tape_entry(taken, count)


def _keep(wanted: jax.Array, memory: Any, note: tuple[jax.Array, Vector]) -> Any:
    """Keep the latest of the first `wanted` steps, in a ring whose last row takes the rest."""
    tape, used = memory
    capacity, keep = len(tape) - 1, note[0] & (used < wanted)
    entry = jnp.stack(note[1])
    return put(
        tape, jnp.where(keep, lax.rem(used, jnp.int32(capacity)), capacity), entry
    ), used + keep


def _unwind(
    lanes: Lanes,
    field: Callable[..., Vector],
    values: list[jax.Array],
    saves: tuple[jax.Array, jax.Array],
    tape: jax.Array,
    first: jax.Array,
    taken: jax.Array,
    pulled: Pulled,
) -> Pulled:
    """Pull the cotangents back through the taped steps, from the last to `first`."""

    def back(state: tuple[jax.Array, Pulled]) -> tuple[jax.Array, Pulled]:
        left, pulled = state
        entry = take(tape, lax.rem(jnp.maximum(left - 1, 0), jnp.int32(len(tape) - 1)))
        busy = left > first
        return left - busy, reverse_step(lanes, field, values, saves, entry, busy, pulled)

    return lanes.loop(lambda state: state[0] > first, back, (taken, pulled))[1]
