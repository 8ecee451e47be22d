"""A gradient in any number of parameters, by running a solve's steps backwards.

This is the discrete adjoint of the Runge-Kutta method (Sandu, ICCS 2006), with a checkpoint at each
event. There are three passes:

1. The cotangents of the observed quantities are pulled back to the saved states.
2. From the last segment to the first, each is solved again from its checkpoint, with its steps kept
   on a tape. The steps are then transposed one by one, from the last.
3. What reaches time zero is pulled back through the initial states.

Where a solution is flat its own steps grow huge, and would suit no derivative. So the second solve
carries one forward sensitivity, in a direction that changes every parameter and state. Only its
error control is wanted.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.autodiff.failure import nan_if_used
from bonejax.numerics.autodiff.forward import Direction, Tangent, events_move, magnitude
from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.control import DT_INITIAL, Limits
from bonejax.numerics.integrator.kvaerno import STAGES
from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.segments import Solution, Timeline, Trail
from bonejax.numerics.integrator.stepping import Attempt, Progress, advance
from bonejax.numerics.integrator.system import Event, Scalars, System, as_block, values_of
from bonejax.numerics.kernel import primitive
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import moving_leaves, select

# The steps that a tape holds. A longer segment is solved once more for each further tape's worth.
TAPE_LENGTH = 256
# The probe starts each segment with a change of up to this fraction of each state's size.
_STATE_CHANGE = 0.1

# For each slope, its weight in each implicit stage, leaving out the diagonal.
_USES = np.vstack([kvaerno.LOWER.T, np.zeros(STAGES)])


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

    doses = system.doses and _filled(system.doses.times, jnp.zeros(()))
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
    return [
        _filled(x, alarm, where=failed).rows
        if isinstance(x, Table)
        else jnp.where(failed, alarm, x)
        for x in results
    ]


def _filled(table: Table, value: jax.Array, where: jax.Array | None = None) -> Table:
    """A table with one number in every row. Given `where`, it is left as it is unless that holds."""
    count = jnp.int32(table.length)
    if where is None:
        return Table(jnp.full(table.length, value), table.axis)
    count = jnp.where(where, count, 0)
    return lax.fori_loop(jnp.int32(0), count, lambda row, x: x.with_row(row, value), table)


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


class _Cotangents(NamedTuple):
    """Where the backward pass stands, between two steps."""

    y: jax.Array
    slope: jax.Array  # a step's last slope is the first of the next
    coefficients: list[jax.Array]
    row: jax.Array


class _Field(NamedTuple):
    """The rates within one segment, with all that is constant there gathered as coefficients.

    Cotangents are summed for those, and pulled back to the parameters only once a segment.

    Attributes:
        pullback: From a time, the states and a cotangent of their slope, the cotangents of the
            coefficients and of the states.
    """

    rates: Callable[[list[jax.Array], jax.Array, Scalars], Scalars]
    coefficients: list[jax.Array]
    pullback: Callable[[jax.Array, jax.Array, jax.Array], tuple[list[jax.Array], jax.Array]]


def _field_in_segment(
    setting: _Setting, passed: Scalars, t: jax.Array, y: jax.Array
) -> tuple[_Field, Callable[..., Any]]:
    """The field, and the pullback from its coefficients to the parameters."""
    leaves, rebuild = setting.parameters()

    def coefficients(leaves: list[jax.Array]) -> tuple[list[jax.Array], Any]:
        rates = Program(functools.partial(rebuild(leaves).rates, passed), t, values_of(y)).hoisted()
        traced = rates.traced_constants()
        floats = {i: x for i, x in traced.items() if jnp.issubdtype(x.dtype, jnp.floating)}
        others = [x for i, x in traced.items() if i not in floats]
        numbers = [*(i for i in traced if i not in floats), *floats, *rates.inputs]
        return list(floats.values()), jax.tree_util.Partial(rates.with_inputs(numbers), others)

    values, to_parameters, rates = jax.vjp(coefficients, leaves, has_aux=True)

    @jax.jit  # to trace it once
    def pullback(t: jax.Array, y: jax.Array, cotangent: jax.Array) -> Any:
        return jax.vjp(lambda c, y: as_block(rates(c, t, values_of(y))), values, y)[1](cotangent)

    return _Field(rates, values, pullback), to_parameters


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
    probe, y_probe = _probe(setting, y_start)
    begin = Progress(start, y_probe, state.dt_initial, jnp.int32(0), jnp.int32(0))

    def replay(carry: tuple[jax.Array, _Cotangents, Progress]) -> tuple[Any, ...]:
        """Tape the latest of the steps that are left, and transpose those."""
        steps_left, cotangents, _ = carry
        recorder = functools.partial(_Tape.record, wanted=steps_left)
        finish, tape = advance(probe, passed, setting.limits, begin, end, recorder, _Tape.of(y_end))
        first = jnp.maximum(tape.count - TAPE_LENGTH, 0)

        def pull(done: jax.Array, cotangents: _Cotangents) -> _Cotangents:
            step = tape.at(tape.count - 1 - done)
            return _pull_step(field, system.times, saved_cotangents, step, cotangents)

        cotangents = lax.fori_loop(jnp.int32(0), tape.count - first, pull, cotangents)
        return jnp.where(finish.status == 0, first, 0), cotangents, finish

    at_end = _Cotangents(state.y, jnp.zeros_like(y_end), _zeros_like(field.coefficients), state.row)
    every_step = jnp.where(start < end, jnp.int32(np.iinfo(np.int32).max), 0)
    _, pulled, finish = lax.while_loop(lambda c: c[0] > 0, replay, (every_step, at_end, begin))

    # The first step's first slope belongs to no earlier step. An empty segment has none.
    coefficients, y_bar = field.pullback(start, y_start, pulled.slope)
    (parameters,) = to_parameters(jax.tree.map(lax.add, pulled.coefficients, coefficients))
    summed = jax.tree.map(lax.add, found.parameters, parameters)
    y_bar, parameters = select(start < end, (pulled.y + y_bar, summed), (state.y, found.parameters))
    found = found._replace(parameters=parameters)
    return _Backward(k, y_bar, pulled.row, found, finish.dt_initial, finish.status != 0)


def _pull_event(
    setting: _Setting, event: Event, y: jax.Array, y_bar: jax.Array, found: _Gradient
) -> _Gradient:
    """The transpose of `Tangent.jump`. A dose only adds, so the states' cotangent passes through."""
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


def _probe(setting: _Setting, y: jax.Array) -> tuple[Tangent, jax.Array]:
    """The system with a derivative in no special direction, and its states where `y` are these."""
    random = np.random.default_rng(0)

    def random_change(size: jax.Array) -> jax.Array:
        return size * (random.uniform(0.5, 1, size.shape) * random.choice([-1, 1], size.shape))

    def parameter_change(leaf: jax.Array, moving: bool) -> jax.Array | None:
        return random_change(magnitude(leaf)) if moving else None

    system = setting.system
    changes = jax.tree.map(parameter_change, system.parameters, setting.moves.parameters)
    unchanged = jax.tree.map(lambda _: None, system)
    direction = Direction(dataclasses.replace(unchanged, parameters=changes), jnp.ones(()))
    y_change = random_change(_STATE_CHANGE * (system.scales() + jnp.abs(y)))
    return Tangent(system, (direction,)), jnp.concatenate([y, y_change])


class _TapedStep(NamedTuple):
    start: jax.Array
    end: jax.Array
    stages: jax.Array


class _Tape(NamedTuple):
    """The latest accepted steps, in a ring. Its one spare row takes each attempt until then."""

    spans: Table
    stages: Table
    count: jax.Array

    @classmethod
    def of(cls, y: jax.Array) -> "_Tape":
        spans = Table(lax.empty((TAPE_LENGTH + 1, 2), y.dtype))
        return cls(spans, spans.empty_like(jnp.zeros((STAGES, y.shape[1]))), jnp.int32(0))

    def record(self, attempt: Attempt, wanted: jax.Array) -> "_Tape":
        """Keep an accepted step, if it is among the first `wanted`."""
        row = lax.rem(self.count, jnp.int32(TAPE_LENGTH + 1))
        return _Tape(
            self.spans.with_row(row, jnp.stack([attempt.start, attempt.end])),
            self.stages.with_row(row, attempt.step.stages),
            self.count + (attempt.accepted & (self.count < wanted)),
        )

    def at(self, position: jax.Array) -> _TapedStep:
        row = lax.rem(position, jnp.int32(TAPE_LENGTH + 1))
        start, end = jnp.unstack(self.spans.at(row))
        return _TapedStep(start, end, self.stages.at(row))


def _pull_step(
    field: _Field, times: Table, saved_cotangents: Table, step: _TapedStep, after: _Cotangents
) -> _Cotangents:
    """Pull cotangents from the end of a step to its start, with those of the times that it saved.

    A stage's slope solves `k = f(b + GAMMA h k)`, where `b` is the explicit part. By the implicit
    function theorem, a cotangent of `k` becomes one of `f` when solved with `(I - GAMMA h J)^T`.
    So the iterations that found `k` are never differentiated.
    """
    h = step.end - step.start
    row, (y_bar, end_bar, interpolant_bar) = _pull_saves(times, saved_cotangents, step, after)
    slopes_bar = h * (
        kvaerno.weighted(kvaerno.INTERPOLANT.T, interpolant_bar)
        + kvaerno.SOLUTION[:, None, None] * end_bar
    )
    slopes_bar += (np.arange(STAGES + 1) == STAGES)[:, None, None] * after.slope

    def stage(carry: tuple[Table, Any], inputs: tuple[jax.Array, ...]) -> tuple[Any, None]:
        stages_bar, coefficients_bar = carry
        position, node, uses, slope_bar, y = inputs
        t, rates = step.start + node * h, functools.partial(field.rates, field.coefficients)
        slope_bar += h * kvaerno.weighted(uses, stages_bar.rows)
        matrix = iteration_matrix(
            functools.partial(rates, t), jnp.unstack(y), kvaerno.GAMMA * h, transposed=True
        )
        more, stage_bar = field.pullback(t, y[None], matrix.solve(slope_bar))
        summed = jax.tree.map(lax.add, coefficients_bar, more)
        return (stages_bar.with_row(position, stage_bar), summed), None

    unreached = Table(jnp.zeros((STAGES, *y_bar.shape))), after.coefficients
    inputs = np.arange(STAGES), kvaerno.NODES, _USES[1:], slopes_bar[1:], step.stages
    (stages_bar, coefficients_bar), _ = lax.scan(stage, unreached, inputs, reverse=True)
    return _Cotangents(
        y=y_bar + end_bar + jnp.sum(stages_bar.rows, axis=0),
        slope=slopes_bar[0] + h * kvaerno.weighted(_USES[0], stages_bar.rows),
        coefficients=coefficients_bar,
        row=row,
    )


def _pull_saves(
    times: Table, saved_cotangents: Table, step: _TapedStep, after: _Cotangents
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """Pass the saved times within a step, and give the cotangents of `interpolate`'s arguments."""
    per_time = 1 / (step.end - step.start)

    def is_within(state: tuple[jax.Array, Any]) -> jax.Array:
        row, _ = state
        return (row >= 0) & (times.at(row) > step.start)

    def pull(state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        row, totals = state
        fraction = (times.at(row) - step.start) * per_time
        interpolate = functools.partial(kvaerno.interpolate, s=fraction)
        more = jax.linear_transpose(interpolate, *totals)(saved_cotangents.at(row))
        return row - 1, jax.tree.map(lax.add, totals, more)

    nothing = jnp.zeros_like(after.y), after.y, jnp.zeros((3, *after.y.shape))
    return lax.while_loop(is_within, pull, (after.row, nothing))
