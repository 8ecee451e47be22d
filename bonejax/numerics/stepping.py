"""The adaptive loop over one smooth stretch of time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics import kinks, kvaerno, tableau
from bonejax.numerics.control import Limits, allowance, error_ratio, growth
from bonejax.numerics.lanes import Lanes
from bonejax.numerics.linear import Vector, every, select
from bonejax.numerics.staging import hoist
from bonejax.numerics.system import Sizes, System
from bonejax.status import Status, failing, first_failure


class Progress(NamedTuple):
    """Where a solve stands."""

    t: jax.Array
    y: Vector
    opening: jax.Array  # the step size that suited the start of the last stretch
    steps: jax.Array
    status: jax.Array


class Taken(NamedTuple):
    """A step as it is shown to a recorder."""

    accepted: jax.Array
    start: jax.Array
    end: jax.Array
    y: Vector
    step: kvaerno.Step


class Recorder(NamedTuple):
    """What to note of each step, and how to fold that into a memory. Nothing else is computed."""

    note: Callable[[Taken], Any] = lambda _: None
    keep: Callable[[Any, Any], Any] = lambda memory, _: memory


def advance(
    lanes: Lanes,
    system: System,
    passed: jax.Array,
    limits: Limits,
    progress: Progress,
    end: jax.Array,
    recorder: Recorder = Recorder(),
    memory: Any = None,
) -> tuple[Progress, Any]:
    """Step until `end` or a failure, and fold each step into `memory`."""
    start, sizes = progress.t, system.sizes()
    allowed = allowance(sizes, limits)
    field = hoist(functools.partial(system.field, passed), start, progress.y)
    fault = hoist(functools.partial(faults, system, passed, sizes, limits), start, progress.y)
    gaps = hoist(functools.partial(kinks.gaps, field), start, progress.y)

    def busy(now: Progress) -> jax.Array:
        return (now.t < end) & (now.status == 0)

    def attempt(now: Progress, wish: jax.Array, slope: Vector, approach: kinks.Approach) -> Any:
        # A step may overreach a little, so that no sliver is left before the end.
        reached = jnp.where(now.t + 1.05 * wish >= end, end, now.t + wish)
        h = reached - now.t
        step = kvaerno.step(lanes, field, now.t, h, now.y, slope, len(sizes.scales))
        y = step.stages[-1]
        sides = gaps(now.t, now.y), gaps(reached, y)
        ratio = error_ratio(step.error, allowed(now.y, y))
        ratio *= jnp.where(kinks.crossed(*sides), tableau.KINK_BLINDNESS, 1.0)
        accepted = busy(now) & (ratio <= 1)
        t = lax.select(accepted, reached, now.t)
        wish, approach = kinks.steer(approach, *sides, h, ratio, h * growth(ratio))
        stuck = (t < end) & (wish <= 4e-16 * t + 1e-30)
        status = first_failure(
            jnp.where(accepted, fault(reached, y), 0),
            failing(stuck & ~every(map(lax.is_finite, y)), Status.NOT_FINITE),
            failing(stuck, Status.STEP_TOO_SMALL),
            failing((t < end) & (now.steps + 1 >= limits.max_steps), Status.MAX_STEPS),
        )
        opening = lax.select(accepted & (now.t == start) & (t < end), wish, now.opening)
        status = lax.select(busy(now), status, now.status)
        y, slope = select(accepted, (y, step.slope), (now.y, slope))
        after = Progress(t, y, opening, now.steps + busy(now), status)
        taken = Taken(accepted, now.t, reached, now.y, step)
        return (after, wish, slope, approach), recorder.note(taken)

    def body(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, note = lanes.kernel(attempt, *carry[0])
        return state, recorder.keep(carry[1], note)

    slope = field(start, progress.y)
    at_start = first_failure(
        fault(start, progress.y), failing(~every(map(lax.is_finite, slope)), Status.NOT_FINITE)
    )
    progress = progress._replace(status=jnp.where(busy(progress), at_start, progress.status))
    clear = kinks.Approach(jnp.zeros(()), jnp.zeros(()))
    # Far from time zero, a remembered opening step could be too short to move the clock.
    state = (progress, jnp.maximum(progress.opening, 1e-12 * start), slope, clear)
    (progress, *_), memory = lanes.loop(lambda carry: busy(carry[0][0]), body, (state, memory))
    return progress, memory


def faults(
    system: System, passed: jax.Array, sizes: Sizes, limits: Limits, t: jax.Array, y: Vector
) -> jax.Array:
    """The system's own fault, or a state further below zero than the solver's error explains."""
    slack = -100 * jnp.maximum(limits.rtol, limits.atol)
    triples = zip(y, sizes.scales, sizes.signed, strict=False)
    sound = every(~(x < slack * scale) for x, scale, signed in triples if not signed)
    return first_failure(system.fault(passed, t, y), failing(~sound, Status.NEGATIVE_STATE))
