"""A gradient in any number of parameters, by running a solve's steps backwards.

This is the discrete adjoint of the Runge-Kutta method (Sandu, ICCS 2006), with a checkpoint at each
event. There are three passes:

1. The cotangents of the observed quantities are pulled back to the saved states.
2. From the last segment to the first, each is solved again from its checkpoint, with its steps kept
   on a tape. The steps are then transposed one by one, from the last.
3. What reaches time zero is pulled back through the initial states.

The second solve carries a `probe`, so that its steps suit the derivatives too.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.autodiff import saltation
from bonejax.numerics.autodiff.failure import nan_if_used
from bonejax.numerics.autodiff.forward import events_move
from bonejax.numerics.autodiff.probe import probed
from bonejax.numerics.autodiff.reverse_step import (
    Cotangents,
    Field,
    Tape,
    TapedStep,
    pull_step,
)
from bonejax.numerics.integrator.control import DT_INITIAL, Limits
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.segments import Solution, Timeline, Trail
from bonejax.numerics.integrator.stepping import Progress, advance
from bonejax.numerics.integrator.system import Event, Scalars, System, as_block, values_of
from bonejax.numerics.kernel import primitive
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import are_moving, moving_leaves, select

# The cotangent of a state in which the rates are infinitely steep. Unlike infinity, times zero it
# is zero, so it spoils the gradient only in what moves that state.
_INFINITE = 1e200


def gradient(
    moves: Sequence[bool],
    system: System,
    limits: Limits,
    solution: Solution,
    cotangents: Sequence[jax.Array],
) -> list[jax.Array]:
    """The gradient of `sum(cotangents * observed)` in each of the system's marked leaves.

    For a failed solve it is NaN, unless every cotangent is zero.
    """
    tables = [Table(cotangent, system.times.axis) for cotangent in cotangents]
    arguments = system, Timeline.of(system), limits, solution.trail, solution.status, tables
    return primitive.call(_gradient, tuple(moves), *arguments)


class _Setting(NamedTuple):
    """What stays the same throughout the backward pass."""

    system: System
    moves: System  # in its shape, whether each leaf does
    timeline: Timeline
    limits: Limits

    def parameters(self) -> tuple[list[jax.Array], Callable[[list[jax.Array]], System]]:
        """The parameters that move, and a function that gives the system with new ones."""
        moves = jax.tree.leaves(self.moves.parameters)
        leaves, rebuild = moving_leaves(self.system.parameters, moves)
        return leaves, lambda new: dataclasses.replace(self.system, parameters=rebuild(new))


class _Gradient(NamedTuple):
    """The gradient so far, in the parts of a system. Only the moving parameters are in it."""

    parameters: list[jax.Array]
    switch_times: list[jax.Array]
    dose_times: Table | None
    dose_amounts: Table | None


class _Backward(NamedTuple):
    """Where the backward pass stands, between two segments."""

    segments_left: jax.Array
    y: jax.Array  # the cotangent of the states
    row: jax.Array  # the latest saved time that is not yet passed
    gradient: _Gradient
    dt_initial: jax.Array
    failed: jax.Array


def _gradient(
    flags: tuple[bool, ...],
    system: System,
    timeline: Timeline,
    limits: Limits,
    trail: Trail,
    status: jax.Array,
    cotangents: list[Table],
) -> list[jax.Array]:
    moves = jax.tree.unflatten(jax.tree.structure(system), flags)
    setting = _Setting(system, moves, timeline, limits.extended())
    leaves, rebuild = setting.parameters()
    observed = _pull_observed(setting, trail.saved, cotangents)

    doses = Table(jnp.zeros(system.doses.times.length), "doses") if system.doses else None
    switches = [jnp.zeros(())] * len(system.switch_times)
    at_end = _Backward(
        segments_left=jnp.where(status == 0, trail.segments, 0),
        y=jnp.zeros_like(system.initial()),
        row=jnp.int32(system.times.length) - 1,
        gradient=_Gradient(observed.parameters, switches, doses, doses),
        dt_initial=jnp.float64(DT_INITIAL),
        failed=jnp.bool_(False),
    )
    at_start = lax.while_loop(
        lambda state: (state.segments_left > 0) & ~state.failed,
        functools.partial(_pull_segment, setting, trail.checkpoints, observed.states),
        at_end,
    )

    (from_start,) = jax.vjp(lambda x: rebuild(x).initial(), leaves)[1](
        at_start.y + observed.initial
    )
    found = at_start.gradient
    parameters = jax.tree.map(jnp.add, found.parameters, from_start)
    others = found.switch_times, found.dose_times, found.dose_amounts, observed.times
    dose_moves = (moves.doses.times, moves.doses.amounts) if system.doses else ()
    wanted = jax.tree.leaves((moves.switch_times, dose_moves, moves.times))
    tables = jax.tree.leaves(others, is_leaf=lambda node: isinstance(node, Table))
    results = [*parameters, *(x for x, moving in zip(tables, wanted, strict=True) if moving)]

    failed = (status != 0) | at_start.failed
    alarm = nan_if_used(failed, observed.is_used)
    if system.equations.steepness:
        results = [_nan_if_infinite(result, observed.is_used) for result in results]
    return [_alarm_if(failed, alarm, result) for result in results]


def _nan_if_infinite(result: jax.Array | Table, is_used: jax.Array) -> jax.Array | Table:
    """A part of the gradient, with NaN for each number that `_INFINITE` has reached."""

    def marked(x: jax.Array) -> jax.Array:
        return jnp.where(
            jnp.abs(x) > math.sqrt(_INFINITE), nan_if_used(jnp.bool_(True), is_used), x
        )

    def mark_row(row: jax.Array, table: Table) -> Table:
        return table.with_row(row, marked(table.at(row)))

    if not isinstance(result, Table):
        return marked(result)
    return lax.fori_loop(jnp.int32(0), jnp.int32(result.length), mark_row, result)


def _alarm_if(failed: jax.Array, alarm: jax.Array, result: jax.Array | Table) -> jax.Array:
    """A part of the gradient, with `alarm` for each of its numbers after a failure."""
    if not isinstance(result, Table):
        return jnp.where(failed, alarm, result)
    rows = jnp.where(failed, jnp.int32(result.length), 0)
    return lax.fori_loop(jnp.int32(0), rows, lambda row, x: x.with_row(row, alarm), result).rows


# The first pass


class _Observed(NamedTuple):
    """The cotangents that come straight from the observed quantities."""

    states: Table  # at each saved time
    initial: jax.Array  # the sum of those at time zero, which no step reaches
    times: Table
    parameters: list[jax.Array]
    is_used: jax.Array  # whether any cotangent was not zero


def _pull_observed(setting: _Setting, saved: Table, cotangents: list[Table]) -> _Observed:
    system, (leaves, rebuild) = setting.system, setting.parameters()

    def pull(row: jax.Array, total: _Observed) -> _Observed:
        t, y = system.times.at(row), saved.at(row)
        cotangent = jnp.stack([table.at(row) for table in cotangents])[None]
        pullback = jax.vjp(lambda x, t, y: rebuild(x).observe_at(t, y), leaves, t, y)[1]
        parameters, t_bar, y_bar = pullback(cotangent)
        if setting.moves.times.rows:
            t_bar += jnp.sum(y_bar * system.field(system.passed_by(t), t, y))
        return _Observed(
            total.states.with_row(row, y_bar),
            total.initial + jnp.where(t <= 0, y_bar, 0.0),
            total.times.with_row(row, t_bar),
            jax.tree.map(lax.add, total.parameters, parameters),
            total.is_used | jnp.any(cotangent != 0),
        )

    zero = jnp.zeros(saved.rows.shape[1:])
    tables = saved.empty_like(zero), saved.empty_like(jnp.zeros(()))
    nothing = _Observed(tables[0], zero, tables[1], _zeros_like(leaves), jnp.bool_(False))
    return lax.fori_loop(jnp.int32(0), jnp.int32(saved.length), pull, nothing)


def _zeros_like(arrays: Sequence[jax.Array]) -> list[Any]:
    return [np.zeros(jnp.shape(array)) for array in arrays]


# The second pass


class _Replay(NamedTuple):
    """Where the backward pass stands, between two tapes of one segment."""

    steps_left: jax.Array
    cotangents: Cotangents
    parameters: list[jax.Array]  # the gradient so far, apart from the coefficients' share
    finish: Progress  # how the last replay ended


_Pulled = tuple[Cotangents, list[jax.Array]]


def _field_in_segment(
    setting: _Setting, passed: Scalars, t: jax.Array, y: jax.Array
) -> tuple[Field, Callable[..., Any]]:
    """The field, and the pullback from its coefficients to the parameters."""
    leaves, rebuild = setting.parameters()

    def coefficients(leaves: list[jax.Array]) -> tuple[list[jax.Array], Any]:
        rates = Program(functools.partial(rebuild(leaves).rates, passed), t, values_of(y)).hoisted()
        traced = rates.traced_constants()
        # The rates need not have a derivative in the others, such as the shapes of `betainc`.
        moving = dict(itertools.compress(traced.items(), are_moving(list(traced.values()))))
        fixed = {i: x for i, x in traced.items() if i not in moving}
        in_coefficients = rates.with_inputs([*fixed, *moving, *rates.inputs])
        return list(moving.values()), jax.tree_util.Partial(in_coefficients, list(fixed.values()))

    values, to_parameters, rates = jax.vjp(coefficients, leaves, has_aux=True)

    @jax.jit  # to trace it once
    def pullback(t: jax.Array, y: jax.Array, cotangent: jax.Array) -> Any:
        return jax.vjp(lambda c, y: as_block(rates(c, t, values_of(y))), values, y)[1](cotangent)

    return Field(rates, values, pullback), to_parameters


def _pull_segment(
    setting: _Setting, checkpoints: Table, saved_cotangents: Table, state: _Backward
) -> _Backward:
    """Pull the cotangents back across the event that ends a segment, and then to its start."""
    system, timeline, k = setting.system, setting.timeline, state.segments_left - 1
    start = jnp.where(k > 0, timeline.end(system, k - 1), 0.0)
    end, passed = timeline.end(system, k), timeline.passed(system, k)
    y_start, y_end = jnp.unstack(checkpoints.at(k))
    found = _pull_event(setting, timeline.event(system, k), y_end, state.y, state.gradient)

    field, to_parameters = _field_in_segment(setting, passed, start, y_start)
    probe, y_probe = probed(system, setting.moves, passed, (start, y_start), (end, y_end))
    begin = Progress(start, y_probe, state.dt_initial, jnp.int32(0), jnp.int32(0))

    is_long = system.equations.vigilance is Vigilance.DAILY

    def replay(now: _Replay) -> _Replay:
        """Tape the latest of the steps that are left, and transpose those."""
        recorder = functools.partial(Tape.record, wanted=now.steps_left)
        empty = Tape.of(y_end, system.position(passed, end, y_end)[0], is_long)
        finish, tape = advance(probe, passed, setting.limits, begin, end, recorder, empty)
        first = tape.first

        def pull(done: jax.Array, after: _Pulled) -> _Pulled:
            step = tape.at(tape.kept - 1 - done)
            cotangents, parameters = _pull_crossings(setting, passed, field, step, after)
            return pull_step(field, system.times, saved_cotangents, step, cotangents), parameters

        at_last = now.cotangents, now.parameters
        cotangents, parameters = lax.fori_loop(jnp.int32(0), tape.kept - first, pull, at_last)
        return _Replay(jnp.where(finish.status == 0, first, 0), cotangents, parameters, finish)

    y_bar = state.y
    if system.equations.steepness:
        y_bar += jnp.where(system.infinitely_steep(passed, end, y_end), _INFINITE, 0.0)
    at_end = Cotangents(y_bar, jnp.zeros_like(y_end), _zeros_like(field.coefficients), state.row)
    every_step = jnp.where(start < end, jnp.int32(np.iinfo(np.int32).max), 0)
    _, pulled, so_far, finish = lax.while_loop(
        lambda now: now.steps_left > 0, replay, _Replay(every_step, at_end, found.parameters, begin)
    )

    # The first step's first slope belongs to no earlier step. An empty segment has none.
    coefficients, y_bar = field.pullback(start, y_start, pulled.slope)
    (parameters,) = to_parameters(jax.tree.map(lax.add, pulled.coefficients, coefficients))
    summed = jax.tree.map(lax.add, so_far, parameters)
    y_bar, parameters = select(start < end, (pulled.y + y_bar, summed), (state.y, found.parameters))
    found = found._replace(parameters=parameters)
    return _Backward(k, y_bar, pulled.row, found, finish.dt_initial, finish.status != 0)


def _pull_crossings(
    setting: _Setting, passed: Scalars, field: Field, step: TapedStep, after: _Pulled
) -> _Pulled:
    """The transpose of `Tangent.cross`, and of the slope that is taken afresh after it."""
    system, (leaves, rebuild) = setting.system, setting.parameters()
    if not system.equations.switching.has_jumps:
        return after
    (cotangents, parameters), ends = after, (step.start, step.end)

    def pull() -> _Pulled:
        more, from_slope = field.pullback(step.end.t, step.end.y, cotangents.slope)
        y_bar = cotangents.y + from_slope

        def add(total: Any, shift: saltation.Shift) -> Any:
            pullback = jax.vjp(lambda leaves, y: shift(rebuild(leaves), y), leaves, step.end.y)[1]
            return jax.tree.map(lax.add, total, pullback(y_bar))

        summed, y_bar = saltation.over_crossings(system, passed, ends, 1, add, (parameters, y_bar))
        coefficients = jax.tree.map(lax.add, cotangents.coefficients, more)
        return Cotangents(y_bar, jnp.zeros_like(y_bar), coefficients, cotangents.row), summed

    return lax.cond(system.may_have_crossed(*ends), pull, lambda: after)


def _pull_event(
    setting: _Setting, event: Event, y: jax.Array, y_bar: jax.Array, found: _Gradient
) -> _Gradient:
    """The transpose of `Tangent.jump`. A dose only adds, so `y_bar` itself passes through."""
    system, time_bar = setting.system, jnp.zeros(())
    if events_move(jax.tree.map(lambda moving: moving or None, setting.moves)):
        t = jnp.where(event.happens, system.event_time(event.number), 0.0)
        field = jax.jit(lambda *point: system.field(*point))  # noqa: PLW0108 - traces it once
        change = field(event.before, t, y) - field(event.after, t, system.jump(event, y))
        time_bar = jnp.where(event.happens, jnp.sum(y_bar * change), 0.0)
    switches = [
        jnp.where(event.number == position, time_bar, earlier)
        for position, earlier in enumerate(found.switch_times)
    ]
    if system.doses is None or found.dose_times is None or found.dose_amounts is None:
        return found._replace(switch_times=switches)

    row = event.number - len(switches)
    amount_bar = jnp.sum(jnp.where(system.doses.states.at(row) == np.arange(y.shape[1]), y_bar, 0))

    def noted(table: Table, value: jax.Array) -> Table:
        return table.with_row(row, jnp.where(event.happens & (row >= 0), value, table.at(row)))

    doses = noted(found.dose_times, time_bar), noted(found.dose_amounts, amount_bar)
    return _Gradient(found.parameters, switches, *doses)
