"""The discrete adjoint: a gradient in any number of parameters, by running a solve backwards.

The idea
--------
We want the gradient of one number `L`, such as a loss, made from a solve of `y' = f(t, y, p)`.
Write `x_bar` for `dL/dx`, the *cotangent* of `x`. A solve is a chain of steps `y1 = step(y0, p)`,
so the chain rule carries cotangents from its end to its start:

    y0_bar = (d step / d y0)^T y1_bar        p_bar += (d step / d p)^T y1_bar

That costs a few solves however many parameters there are, where forward sensitivities cost one
for each. It is the *discrete* adjoint, because it differentiates the Runge-Kutta steps themselves,
with their sizes held fixed (Hager, Numer Math 87:247, 2000; Sandu, ICCS 2006). A continuous adjoint
would solve a second differential equation backwards. Here the states are never integrated
backwards, which a stiff system would make unstable.

Checkpoints and replay
----------------------
Reversing a step needs its stages, but memory is fixed before the number of steps is known. So we
recompute them (Griewank and Walther, Evaluating Derivatives, 2008, ch. 12). The forward solve
records only the states at the saved times, and a *checkpoint* at both ends of each segment, the
span between two events (switches or doses). Then `gradient` makes three passes:

1. Pull the cotangents of the observed quantities back to the saved states.
2. For each segment, from the last: reverse the event that ends it; *replay* it, which is to solve
   it again from its checkpoint while a *tape* keeps each accepted step's times and stage values;
   and reverse the taped steps, from the last.
3. Pull what reaches time zero back through the initial states, which depend on the parameters.

All replays of a segment take the same steps, but not those of the forward solve: see "Error
control". A tape is a ring that holds the latest 256 steps, or more for a small system whose rates
read the time. If a segment has more, it is replayed again. Each replay solves the whole segment,
but tapes only steps that are not yet reversed, so `n` steps cost about `n^2 / tape length`.

The reverse of a step
---------------------
A step of size `h` (see `kvaerno`) has a slope `k[0]` from the step before, and six implicit stages:

    Y[i] = y0 + h sum(A[i, j] k[j] for j < i) + GAMMA h k[i]        k[i] = f(t[i], Y[i], p)
    y1 = y0 + h sum(b[i] k[i])

With `J[i] = df/dy` at the taped `Y[i]`, its reverse takes the stages from the last to the first:

    k_bar[i] = h b[i] y1_bar + h sum(A[j, i] Y_bar[j] for j > i)
    solve  (I - GAMMA h J[i])^T u = k_bar[i]
    Y_bar[i] = J[i]^T u        p_bar += (df/dp)^T u

and ends with `y0_bar = y1_bar + sum(Y_bar)`. The linear solve is the implicit function theorem, so
the Newton iterations that found a stage are never differentiated. `k_bar[0]` is handed to the step
before, and is added to that of its last slope. The code is in `reverse_step`.

What the backward pass meets
----------------------------
- A saved time. Its state came from a step's interpolant, which is linear in `y0`, `y1` and the
  slopes, so its cotangent is added to theirs. If the time itself is differentiated, it gains
  `y_bar . f`. A time of zero is in no step, and goes straight to the initial states. A time on
  which a dose falls sees the state before the dose.
- A dose. It adds to one state, so `y_bar` passes unchanged, and the amount's gradient is that
  state's entry of `y_bar`.
- A switch. The states are continuous, so `y_bar` passes unchanged here too. But an event of either
  kind that comes later leaves the old rates in force for longer. So the gradient in its time is
  `y_bar . (f_before - f_after)`, with `f_after` taken once any dose is added (Galán, Feehery and
  Barton, Appl Numer Math 31:17, 1999).
- A jump in the rates, where some `g(t, y, p)` passes zero, as in `where(y > level, a, b)`. The
  states and the parameters move that moment. So with `w = y_bar . (f_after - f_before) / g'`, where
  `g' = dg/dt + dg/dy . f_before`, we add `w dg/dy` to `y_bar` and `w dg/dp` to `p_bar`. That is
  the transpose of the saltation matrix (see `saltation`). A mere kink, as in `max`, adds nothing.

Error control
-------------
The backward pass has no error estimate: it is as accurate as the steps that it reverses. Steps that
suit the states may not suit a derivative. At a steady state they grow huge, though a change in a
parameter would set off a quick response. So the replay does not repeat the forward solve's steps.
It carries a *probe*, a forward sensitivity in a random direction, whose error also counts when
steps are chosen. If the equations could hold a brief pulse of input, a second one favours the
parameters that seem to do nothing, such as the height of a pulse that is zero. The probe's values
are thrown away. The gradient is thus that of the replay, which agrees with the forward solve to
within the tolerance.

Failure
-------
If the forward solve failed, no segment is replayed. A replay can fail too, though each is allowed
four times `max_steps`, and that ends the pass. Either way the whole gradient is NaN, as it is if
one step crosses too many jumps to follow.

Two things give NaN in only the entries that they touch. One is a jump for which no `g` can be
written, as in a sort. The other is a state at zero under a power below one, where the true
derivative is infinite: see `_INFINITE`.

If every cotangent given was zero, the gradient is zero in all of these cases. So a run that a loss
leaves out does not spoil the gradient of its batch (see `failure`).

Words in the code
-----------------
States have the shape `(1, states)`. An *active* leaf of the system is one whose gradient is wanted.
`passed` has a flag for each switch, and `sides` says on which side of each kink or jump a point
lies. *Coefficients* are what the rates compute from the parameters alone. A `Table` is an array
whose number of rows a kernel need not know when it is compiled.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics import trees
from bonejax.numerics.autodiff.activity import ActiveSystem
from bonejax.numerics.autodiff.failure import nan_if_used
from bonejax.numerics.autodiff.probe import Checkpoint, with_probe
from bonejax.numerics.autodiff.reverse_step import (
    Cotangents,
    Field,
    Tape,
    reverse_crossings,
    reverse_step,
)
from bonejax.numerics.integrator.control import DT_INITIAL, Limits
from bonejax.numerics.integrator.segments import ForwardRecord, Solution, Timeline
from bonejax.numerics.integrator.stepping import Progress, advance
from bonejax.numerics.integrator.system import Event, Scalars, System
from bonejax.numerics.kernel import primitive
from bonejax.numerics.kernel.primitive import Table

# Stands for the infinite cotangent of a state at zero under a power below one. Unlike infinity,
# times zero it is zero, so it reaches only the entries of the gradient that move that state.
_INFINITE = 1e200
# An entry above this was reached by `_INFINITE`. That is renewed at each step for as long as the
# state stays at zero, and this leaves room for the factors between the state and a parameter.
_REACHED_BY_INFINITE = math.sqrt(_INFINITE)
# A segment's first replay does not yet know how many steps there are.
_ALL_STEPS = np.iinfo(np.int32).max


def gradient(
    is_active: Sequence[bool],
    system: System,
    limits: Limits,
    solution: Solution,
    cotangents: Sequence[jax.Array],
) -> list[jax.Array]:
    """The gradient of `sum(cotangents * observed)` in each of the system's active leaves.

    Args:
        is_active: For each leaf of the system, whether its gradient is wanted.
        system: What was solved.
        limits: Those of the forward solve.
        solution: The forward solve's, with its `ForwardRecord`.
        cotangents: For each observed quantity, its cotangent at each saved time.
    """
    tables = [Table(cotangent, system.times.axis) for cotangent in cotangents]
    arguments = system, Timeline.of(system), limits, solution.record, solution.status, tables
    return primitive.call(_gradient, tuple(is_active), *arguments)


class _Context(NamedTuple):
    """What stays the same throughout the second pass."""

    active: ActiveSystem
    timeline: Timeline
    limits: Limits
    checkpoints: Table
    saved_bar: Table  # the cotangent of the states at each saved time


class _Gradient(NamedTuple):
    """The gradient so far, in the parts of a system. Only the active parameters are in it."""

    parameters: list[jax.Array]
    switch_times: list[jax.Array]
    dose_times: Table | None
    dose_amounts: Table | None


class _Backward(NamedTuple):
    """Where the second pass stands, between two segments."""

    segments_left: jax.Array
    y_bar: jax.Array
    row: jax.Array  # the latest saved time that is not yet passed
    gradient: _Gradient
    dt_initial: jax.Array  # the size that the next replay starts with
    failed: jax.Array


def _gradient(
    is_active: tuple[bool, ...],
    system: System,
    timeline: Timeline,
    limits: Limits,
    record: ForwardRecord,
    status: jax.Array,
    cotangents: list[Table],
) -> list[jax.Array]:
    """The three passes, which are compiled as one kernel."""
    active = ActiveSystem(system, is_active)

    # 1. From the observed quantities to the saved states.
    observed = _reverse_observations(active, record.saved, cotangents)

    # 2. From the last segment to the first.
    context = _Context(active, timeline, limits.extended(), record.checkpoints, observed.saved)
    per_dose = Table(jnp.zeros(system.doses.times.length), "doses") if system.doses else None
    per_switch = [jnp.zeros(())] * len(system.switch_times)
    at_end = _Backward(
        segments_left=jnp.where(status == 0, record.segment_count, 0),
        y_bar=jnp.zeros_like(system.initial()),
        row=jnp.int32(system.times.length) - 1,
        gradient=_Gradient(observed.parameters, per_switch, per_dose, per_dose),
        dt_initial=jnp.float64(DT_INITIAL),
        failed=jnp.bool_(False),
    )
    at_start = lax.while_loop(
        lambda state: (state.segments_left > 0) & ~state.failed,
        functools.partial(_reverse_segment, context),
        at_end,
    )

    # 3. From the initial states to the parameters.
    _, pullback = jax.vjp(lambda p: active.with_parameters(p).initial(), active.parameters)
    (from_initial,) = pullback(at_start.y_bar + observed.initial)
    parameters = jax.tree.map(jnp.add, at_start.gradient.parameters, from_initial)

    parts = [*parameters, *_active_times_and_doses(active, at_start.gradient, observed.times)]
    # A run whose results were not used gets zeros, whatever NaN its backward pass has met.
    is_void = (status != 0) | at_start.failed | ~observed.is_used
    may_be_infinite = system.equations.steepness is not None
    nan_or_zero = nan_if_used(jnp.bool_(True), observed.is_used)
    return [_mark_invalid(part, nan_or_zero, is_void, may_be_infinite) for part in parts]


def _active_times_and_doses(
    active: ActiveSystem, found: _Gradient, saved_times_bar: Table
) -> list[jax.Array | Table]:
    """The gradient in each active leaf that follows the parameters, in the system's order."""
    parts: list[jax.Array | Table] = [*found.switch_times]
    is_active = [*active.is_active.switch_times]
    if found.dose_times is not None and found.dose_amounts is not None:
        parts += [found.dose_times, found.dose_amounts]
        is_active += [active.is_active.doses.times.rows, active.is_active.doses.amounts.rows]
    parts.append(saved_times_bar)
    is_active.append(active.moves_saved_times)
    return list(itertools.compress(parts, is_active))


def _mark_invalid(
    part: jax.Array | Table, nan_or_zero: jax.Array, is_void: jax.Array, may_be_infinite: bool
) -> jax.Array:
    """Put `nan_or_zero` in all of a void part of the gradient, or where `_INFINITE` reached."""

    def mark(entries: jax.Array) -> jax.Array:
        is_invalid = is_void
        if may_be_infinite:
            is_invalid |= jnp.abs(entries) > _REACHED_BY_INFINITE
        return jnp.where(is_invalid, nan_or_zero, entries)

    def mark_row(row: jax.Array, table: Table) -> Table:
        return table.with_row(row, mark(table.at(row)))

    if not isinstance(part, Table):
        return mark(part)
    rows_to_check = jnp.where(is_void | may_be_infinite, jnp.int32(part.length), 0)
    return lax.fori_loop(jnp.int32(0), rows_to_check, mark_row, part).rows


# The first pass


class _ObservedBar(NamedTuple):
    """The cotangents that come straight from the observed quantities."""

    saved: Table  # of the states at each saved time
    initial: jax.Array  # the sum of those at time zero, which no step reaches
    times: Table
    parameters: list[jax.Array]
    is_used: jax.Array  # whether any cotangent was not zero


def _reverse_observations(
    active: ActiveSystem, saved: Table, cotangents: list[Table]
) -> _ObservedBar:
    system = active.system

    def observe(parameters: list[jax.Array], t: jax.Array, y: jax.Array) -> jax.Array:
        return active.with_parameters(parameters).observe_at(t, y)

    def reverse_row(row: jax.Array, total: _ObservedBar) -> _ObservedBar:
        t = system.times.at(row)
        y = saved.at(row)
        cotangent = jnp.stack([table.at(row) for table in cotangents])[None]
        _, pullback = jax.vjp(observe, active.parameters, t, y)
        parameters_bar, t_bar, y_bar = pullback(cotangent)
        if active.moves_saved_times:
            t_bar += jnp.sum(y_bar * system.field(system.passed_by(t), t, y))
        return _ObservedBar(
            saved=total.saved.with_row(row, y_bar),
            initial=total.initial + jnp.where(t <= 0, y_bar, 0.0),
            times=total.times.with_row(row, t_bar),
            parameters=trees.add(total.parameters, parameters_bar),
            is_used=total.is_used | jnp.any(cotangent != 0),
        )

    zero_states = jnp.zeros(saved.rows.shape[1:])
    nothing = _ObservedBar(
        saved=saved.empty_like(zero_states),
        initial=zero_states,
        times=saved.empty_like(jnp.zeros(())),
        parameters=_zeros_like(active.parameters),
        is_used=jnp.bool_(False),
    )
    return lax.fori_loop(jnp.int32(0), jnp.int32(saved.length), reverse_row, nothing)


def _zeros_like(arrays: Sequence[jax.Array]) -> list[jax.Array]:
    # NumPy's zeros are constants, where JAX's would each be an operation to trace.
    return jax.tree.map(lambda array: np.zeros(jnp.shape(array)), list(arrays))


# The second pass


def _reverse_segment(context: _Context, state: _Backward) -> _Backward:
    """Pull the cotangents back across the event that ends a segment, and then to its start."""
    active = context.active
    timeline = context.timeline
    system = active.system
    k = state.segments_left - 1
    passed = timeline.passed(system, k)
    y_start, y_end = jnp.unstack(context.checkpoints.at(k))
    start = Checkpoint(jnp.where(k > 0, timeline.end(system, k - 1), 0.0), y_start)
    end = Checkpoint(timeline.end(system, k), y_end)

    gradient = _reverse_event(active, timeline.event(system, k), end.y, state.y_bar, state.gradient)

    y_bar = state.y_bar
    ends_steep = None
    if system.equations.steepness:  # the rates take a power of some state that may be below one
        ends_steep = system.infinitely_steep(passed, end.t, end.y)
        y_bar += jnp.where(ends_steep, _INFINITE, 0.0)
    field = Field.of(active, passed, start.t, start.y)
    at_end = Cotangents(
        y=y_bar,
        slope=jnp.zeros_like(y_bar),
        coefficients=_zeros_like(field.coefficients),
        parameters=gradient.parameters,
        row=state.row,
    )
    replay = _replay_and_reverse(
        context, passed, field, start, end, state.dt_initial, at_end, ends_steep
    )
    at_start = replay.cotangents

    # The first step's first slope belongs to no earlier step: it is `f` at the checkpoint.
    coefficients_bar, from_slope = field.pullback(start.t, start.y, at_start.slope)
    from_coefficients = field.to_parameters(trees.add(at_start.coefficients, coefficients_bar))
    parameters = trees.add(at_start.parameters, from_coefficients)
    # Between two events at one time the rates never acted, and may not even be finite.
    has_steps = start.t < end.t
    parameters = trees.select(has_steps, parameters, gradient.parameters)
    return _Backward(
        segments_left=k,
        y_bar=lax.select(has_steps, at_start.y + from_slope, state.y_bar),
        row=at_start.row,
        gradient=gradient._replace(parameters=parameters),
        dt_initial=replay.progress.dt_initial,
        failed=replay.progress.status != 0,
    )


class _Replay(NamedTuple):
    """Where the second pass stands, between two replays of one segment."""

    steps_left: jax.Array  # the segment's first so many are still to be reversed
    cotangents: Cotangents
    progress: Progress  # how the last replay ended


def _replay_and_reverse(
    context: _Context,
    passed: Scalars,
    field: Field,
    start: Checkpoint,
    end: Checkpoint,
    dt_initial: jax.Array,
    at_end: Cotangents,
    ends_steep: jax.Array | None,
) -> _Replay:
    """Reverse all of a segment's steps, a tape at a time.

    `ends_steep` says which states end at zero under a power below one, if the rates take any power.
    """
    active = context.active
    system = active.system
    probed, y_probed = with_probe(active, passed, start, end)
    # Every replay starts from this, so each takes the same steps.
    begin = Progress(start.t, y_probed, dt_initial, steps=jnp.int32(0), status=jnp.int32(0))

    def one_tape(replay: _Replay) -> _Replay:
        """Tape the latest of the steps that are left, and reverse those."""
        recorder = functools.partial(Tape.record, most_steps=replay.steps_left)
        empty = Tape.empty(system.equations, end.y, system.position(passed, end.t, end.y).sides)
        progress, tape = advance(probed, passed, context.limits, begin, end.t, recorder, empty)
        earliest = tape.earliest

        def reverse_next(steps_done: jax.Array, cotangents: Cotangents) -> Cotangents:
            step = tape.at(tape.step_count - 1 - steps_done)
            if ends_steep is not None:
                # Renew `_INFINITE` for a state that stays at zero, or it would decay as states do.
                is_infinite = ends_steep & (start.y == 0) & (step.stages[-1:] == 0)
                y_bar = cotangents.y + jnp.where(is_infinite, _INFINITE, 0.0)
                cotangents = cotangents._replace(y=y_bar)
            cotangents = reverse_crossings(active, passed, field, step, cotangents)
            return reverse_step(field, system.times, context.saved_bar, step, cotangents)

        steps_on_tape = tape.step_count - earliest
        cotangents = lax.fori_loop(jnp.int32(0), steps_on_tape, reverse_next, replay.cotangents)
        return _Replay(jnp.where(progress.status == 0, earliest, 0), cotangents, progress)

    steps_left = jnp.where(start.t < end.t, jnp.int32(_ALL_STEPS), 0)
    first = _Replay(steps_left, at_end, begin)
    return lax.while_loop(lambda replay: replay.steps_left > 0, one_tape, first)


def _reverse_event(
    active: ActiveSystem, event: Event, y: jax.Array, y_bar: jax.Array, gradient: _Gradient
) -> _Gradient:
    """Fill in the gradient in an event's time and amount, from the states `y` just before it.

    It is the transpose of `SensitivitySystem.apply_event`.
    """
    system = active.system
    time_bar = jnp.zeros(())
    if active.moves_events:
        t = jnp.where(event.happens, system.event_time(event.number), 0.0)
        field = jax.jit(lambda *point: system.field(*point))  # noqa: PLW0108 - traces it once
        slope_before = field(event.before, t, y)
        slope_after = field(event.after, t, system.apply_event(event, y))
        time_bar = jnp.where(event.happens, jnp.sum(y_bar * (slope_before - slope_after)), 0.0)
    switch_times = [
        jnp.where(event.number == position, time_bar, so_far)
        for position, so_far in enumerate(gradient.switch_times)
    ]
    if system.doses is None or gradient.dose_times is None or gradient.dose_amounts is None:
        return gradient._replace(switch_times=switch_times)

    row = event.number - len(switch_times)
    is_dose = event.happens & (row >= 0)
    is_dosed = system.doses.states.at(row) == np.arange(y.shape[1])
    amount_bar = jnp.sum(jnp.where(is_dosed, y_bar, 0))

    def with_entry(table: Table, value: jax.Array) -> Table:
        return table.with_row(row, jnp.where(is_dose, value, table.at(row)))

    return gradient._replace(
        switch_times=switch_times,
        dose_times=with_entry(gradient.dose_times, time_bar),
        dose_amounts=with_entry(gradient.dose_amounts, amount_bar),
    )
