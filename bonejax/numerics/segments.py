"""A whole solve: the smooth stretches between events, and the states saved along the way."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics import stock
from bonejax.numerics.control import OPENING_STEP, Limits
from bonejax.numerics.kvaerno import interpolate
from bonejax.numerics.lanes import Lanes, across_lanes
from bonejax.numerics.linear import Vector, put, take
from bonejax.numerics.stepping import Progress, Recorder, Taken, advance
from bonejax.numerics.stock import Stock
from bonejax.numerics.system import Event, System


class Solution(NamedTuple):
    """The result of a solve. Its states mean nothing unless the status is zero."""

    saved: Vector  # each state, at each time
    steps: jax.Array
    status: jax.Array
    checkpoints: Any  # the states at the start and at the end of each stretch


class Timeline:
    """A system's events in order. Stretch `k` ends at event `k`; the last ends at the horizon."""

    def __init__(self, system: System, horizon: jax.Array) -> None:
        self.times, self.horizon = system.events(), horizon
        self.count = len(self.times) + 1
        if self.count > 2:
            order = jnp.argsort(self.times, stable=True)
            self.rank = jnp.argsort(order)
        else:
            order = self.rank = jnp.arange(len(self.times))
        self.order = jnp.append(order, len(order))
        self.sorted = jnp.append(self.times[order], jnp.inf)
        self.bounds = jnp.append(0.0, jnp.clip(self.sorted, 0.0, horizon))

    def passed(self, k: jax.Array) -> jax.Array:
        """Which events have passed during stretch `k`."""
        return self.rank < k

    def event(self, k: jax.Array) -> Event:
        """The event that ends stretch `k`."""
        time = self.sorted[k]
        # An event at time zero can only be put off, so each counts as the last of them.
        at_zero = self.times <= 0
        before = jnp.where(time == 0, at_zero & (self.rank != k), self.rank < k)
        after = jnp.where(time == 0, at_zero, self.rank <= k)
        return Event(self.order[k], (time >= 0) & (time < self.horizon), before, after)


def integrate(
    method: Stock | None, system: System, times: jax.Array, limits: Limits, status: jax.Array
) -> Solution:
    """Solve from time zero through ascending `times`, unless `status` already says not to.

    Without a stock method, the fused solver runs in its own loop.
    """
    if method is not None:
        return _integrate(method, Lanes(False), system, times, limits, status)
    return across_lanes(functools.partial(_integrate, None), system, times, limits, status)


def _integrate(
    method: Stock | None,
    lanes: Lanes,
    system: System,
    times: jax.Array,
    limits: Limits,
    status: jax.Array,
) -> Solution:
    timeline = Timeline(system, times[-1])
    padded = jnp.append(times, jnp.inf)
    recorder = Recorder(_curve, functools.partial(_save, lanes, padded))

    def stretch(carry: tuple[Progress, Any], k: jax.Array) -> tuple[Any, Any]:
        before, memory = carry
        before = before._replace(t=timeline.bounds[k])
        task = (system, timeline.passed(k), limits, before, timeline.bounds[k + 1])
        if method is None:
            after, memory = advance(lanes, *task, recorder, memory)
        else:
            after, table = stock.advance(method, *task, padded, memory[0])
            memory = (table, *memory[1:])
        jumped = after._replace(y=system.jump(timeline.event(k), after.y))
        return lanes.spread((jumped, memory)), (before.y, after.y)

    y = system.initial()
    first = jnp.sum(times <= 0, dtype=jnp.int32)
    table = jnp.broadcast_to(jnp.stack(y), (len(padded), len(y)))
    progress = Progress(jnp.zeros(()), y, jnp.float64(OPENING_STEP), jnp.int32(0), status)
    carry = lanes.spread((progress, (table, first, padded[first])))
    (progress, (table, *_)), checkpoints = lax.scan(stretch, carry, jnp.arange(timeline.count))
    saved = tuple(table[:-1, i] for i in range(len(y)))
    return Solution(saved, progress.steps, progress.status, checkpoints)


def _curve(taken: Taken) -> tuple[Any, ...]:
    reached = jnp.where(taken.accepted, taken.end, -jnp.inf)
    pace = 1 / (taken.end - taken.start)
    return taken.start, reached, pace, (taken.y, taken.step.stages[-1], taken.step.bends)


def _save(lanes: Lanes, times: jax.Array, memory: Any, curve: tuple[Any, ...]) -> Any:
    """Interpolate to each time that a step has passed."""
    start, reached, pace, (y0, y1, bends) = curve

    def due(memory: Any) -> jax.Array:
        return memory[2] <= reached

    def write(memory: Any) -> Any:
        table, row, time = memory
        y = interpolate(y0, y1, bends, (time - start) * pace)
        # A lane with nothing due writes rubbish to its next row, which it will write again later.
        table = put(table, row, jnp.stack(y))
        row += due(memory)
        return table, row, take(times, row)

    return lanes.loop(due, write, memory)
