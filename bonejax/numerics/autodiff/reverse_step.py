"""The reverse of one Kvaerno step, and the tape that keeps steps until they are reversed.

`adjoint` has the account of the method, with the equations of `reverse_step`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics import trees
from bonejax.numerics.autodiff import saltation
from bonejax.numerics.autodiff.activity import ActiveSystem
from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.kvaerno import STAGES
from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.stepping import Attempt
from bonejax.numerics.integrator.system import (
    Equations,
    Moment,
    Scalars,
    StepEnds,
    as_block,
    values_of,
)
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program

# The steps that a tape holds. A longer tape takes more memory, and a shorter one more replays.
TAPE_LENGTH = 256
# A series or a cycle makes one segment of very many steps. Its tape holds this many for one state,
# and fewer for more, so that the memory stays about the same.
_LONG_TAPE_LENGTH = 2**15
# In that reckoning, this many thresholds take the room of one state.
_SIDES_PER_STATE = 4
# For each of the seven slopes, its weight in each implicit stage, leaving out the diagonal.
_WEIGHTS_BY_SLOPE = np.vstack([kvaerno.LOWER.T, np.zeros(STAGES)])


# The tape


class TapedStep(NamedTuple):
    """All that the reverse needs of a step."""

    start_time: jax.Array
    end_time: jax.Array
    stages: jax.Array  # the values at each implicit stage
    ends: StepEnds | None  # only if the rates can jump


class Tape(NamedTuple):
    """The latest accepted steps, in a ring buffer.

    Every attempt is written to the row after the last step kept, and accepting it only moves the
    count on. That needs no branch, and one spare row.

    Attributes:
        spans: The times at which each step starts and ends.
        stages: The values at its implicit stages. The last of them is its end.
        starts: The values at its start, if the rates can jump.
        sides: The thresholds' sides at both ends, if the rates can jump and there are any.
        step_count: How many steps have been kept, with those that have since been written over.
    """

    spans: Table
    stages: Table
    starts: Table | None
    sides: Table | None
    step_count: jax.Array

    @classmethod
    def empty(cls, equations: Equations, y: jax.Array, sides: jax.Array) -> "Tape":
        """A tape for states and sides like these."""
        length = TAPE_LENGTH
        if equations.vigilance is Vigilance.DAILY:
            length = max(length, _LONG_TAPE_LENGTH // (y.size + sides.size // _SIDES_PER_STATE))
        spans = Table(lax.empty((length + 1, 2), y.dtype))
        has_jumps = equations.switching.has_jumps
        return cls(
            spans=spans,
            stages=spans.empty_like(jnp.zeros((STAGES, y.shape[1]))),
            starts=spans.empty_like(y) if has_jumps else None,
            sides=spans.empty_like(jnp.stack([sides, sides])) if has_jumps and sides.size else None,
            step_count=jnp.int32(0),
        )

    @property
    def earliest(self) -> jax.Array:
        """The position of the earliest step that it still holds."""
        return jnp.maximum(self.step_count - (self.spans.length - 1), 0)

    def record(self, attempt: Attempt, most_steps: jax.Array) -> "Tape":
        """Keep an accepted step, if it is among the segment's first `most_steps`."""
        row = self._row(self.step_count)
        start, end = attempt.ends
        return Tape(
            spans=self.spans.with_row(row, jnp.stack([start.t, end.t])),
            stages=self.stages.with_row(row, attempt.step.stages),
            starts=self.starts and self.starts.with_row(row, start.y),
            sides=self.sides and self.sides.with_row(row, jnp.stack([start.sides, end.sides])),
            step_count=self.step_count + (attempt.accepted & (self.step_count < most_steps)),
        )

    def at(self, position: jax.Array) -> TapedStep:
        """A step, counted from the first of the segment. It must be among the latest."""
        row = self._row(position)
        start_time, end_time = jnp.unstack(self.spans.at(row))
        stages = self.stages.at(row)
        if self.starts is None:
            return TapedStep(start_time, end_time, stages, ends=None)
        both_sides = jnp.zeros((2, 0)) if self.sides is None else self.sides.at(row)
        start_sides, end_sides = jnp.unstack(both_sides)
        start = Moment(start_time, self.starts.at(row), start_sides)
        end = Moment(end_time, stages[-1:], end_sides)
        return TapedStep(start_time, end_time, stages, StepEnds(start, end))

    def _row(self, position: jax.Array) -> jax.Array:
        return lax.rem(position, jnp.int32(self.spans.length))


# The rates within a segment


class Field(NamedTuple):
    """The rates within one segment, as a function of *coefficients*.

    Those are whatever the rates compute from the active parameters alone. Cotangents are summed for
    the coefficients at every stage, and pulled back to the parameters only once a segment.

    Attributes:
        rates: From the coefficients, a time and the values, their rates.
        pullback: From a time, the states and a cotangent of their slope, the cotangents of the
            coefficients and of the states.
        to_parameters: From the cotangents of the coefficients, those of the active parameters.
    """

    rates: Callable[[list[jax.Array], jax.Array, Scalars], Scalars]
    coefficients: list[jax.Array]
    pullback: Callable[[jax.Array, jax.Array, jax.Array], tuple[list[jax.Array], jax.Array]]
    to_parameters: Callable[[list[jax.Array]], list[jax.Array]]

    @classmethod
    def of(cls, active: ActiveSystem, passed: Scalars, t: jax.Array, y: jax.Array) -> "Field":
        """The field once the flagged switches have passed. Only the types of `t` and `y` count."""

        def hoist(parameters: list[jax.Array]) -> tuple[list[jax.Array], jax.tree_util.Partial]:
            system = active.with_parameters(parameters)
            program = Program(functools.partial(system.rates, passed), t, values_of(y)).hoisted()
            constants = program.traced_constants()
            # The rates need not have a derivative in the others, such as the shapes of `betainc`.
            is_active = trees.are_active(list(constants.values()))
            coefficients = dict(itertools.compress(constants.items(), is_active))
            fixed = {key: value for key, value in constants.items() if key not in coefficients}
            rates = program.with_inputs([*fixed, *coefficients, *program.inputs])
            return list(coefficients.values()), jax.tree_util.Partial(rates, list(fixed.values()))

        coefficients, hoist_pullback, rates = jax.vjp(hoist, active.parameters, has_aux=True)

        @jax.jit  # to trace it once
        def pullback(
            t: jax.Array, y: jax.Array, slope_bar: jax.Array
        ) -> tuple[list[jax.Array], jax.Array]:
            def slope(coefficients: list[jax.Array], y: jax.Array) -> jax.Array:
                return as_block(rates(coefficients, t, values_of(y)))

            _, slope_pullback = jax.vjp(slope, coefficients, y)
            return slope_pullback(slope_bar)

        def to_parameters(coefficients_bar: list[jax.Array]) -> list[jax.Array]:
            (parameters_bar,) = hoist_pullback(coefficients_bar)
            return parameters_bar

        return cls(rates, coefficients, pullback, to_parameters)


# The reverse of a step


class Cotangents(NamedTuple):
    """Where the backward pass stands, between two steps."""

    y: jax.Array
    slope: jax.Array  # a step's last slope is the first of the next
    coefficients: list[jax.Array]  # summed over the segment so far
    parameters: list[jax.Array]  # the gradient so far, apart from the coefficients' share
    row: jax.Array  # the latest saved time that is not yet passed


class _StagesBar(NamedTuple):
    """The cotangents after the later stages have been reversed."""

    stages: Table  # of each stage's explicit part; zero where it is still to come
    coefficients: list[jax.Array]


class _Stage(NamedTuple):
    """What the reverse of one implicit stage is given. `lax.scan` takes them stacked."""

    position: jax.Array
    node: jax.Array
    later_weights: jax.Array  # of its slope, in each stage
    slope_bar: jax.Array  # apart from what those stages add
    y: jax.Array


def reverse_step(
    field: Field, times: Table, saved_bar: Table, step: TapedStep, after: Cotangents
) -> Cotangents:
    """Pull cotangents from the end of a step to its start, with those of the times that it saved.

    A stage's slope solves `k = f(b + GAMMA h k)`, where `b` is the explicit part. By the implicit
    function theorem, a cotangent of `k` becomes one of `f` when solved with `(I - GAMMA h J)^T`.
    So the iterations that found `k` are never differentiated.
    """
    h = step.end_time - step.start_time
    row, interpolant_bar = _reverse_saves(times, saved_bar, step, after)
    # Each slope is in the interpolant and in the result, and the last also starts the next step.
    slopes_bar = h * (
        kvaerno.weighted_sum(kvaerno.INTERPOLANT.T, interpolant_bar.coefficients)
        + kvaerno.SOLUTION[:, None, None] * interpolant_bar.end
    )
    is_last = np.arange(STAGES + 1) == STAGES
    slopes_bar += is_last[:, None, None] * after.slope

    def reverse_stage(later: _StagesBar, stage: _Stage) -> tuple[_StagesBar, None]:
        t = step.start_time + stage.node * h
        from_later = h * kvaerno.weighted_sum(stage.later_weights, later.stages.rows)
        slope_bar = stage.slope_bar + from_later
        # Nothing iterates here, so each stage needs its own Jacobian.
        rates = functools.partial(field.rates, field.coefficients, t)
        matrix = iteration_matrix(rates, jnp.unstack(stage.y), kvaerno.GAMMA * h, transposed=True)
        coefficients_bar, stage_bar = field.pullback(t, stage.y[None], matrix.solve(slope_bar))
        summed = trees.add(later.coefficients, coefficients_bar)
        return _StagesBar(later.stages.with_row(stage.position, stage_bar), summed), None

    none_reversed = _StagesBar(Table(jnp.zeros((STAGES, *after.y.shape))), after.coefficients)
    stages = _Stage._make(
        [np.arange(STAGES), kvaerno.NODES, _WEIGHTS_BY_SLOPE[1:], slopes_bar[1:], step.stages]
    )
    found, _ = lax.scan(reverse_stage, none_reversed, stages, reverse=True)
    stages_bar = found.stages.rows
    return after._replace(
        y=interpolant_bar.start + interpolant_bar.end + jnp.sum(stages_bar, axis=0),
        slope=slopes_bar[0] + h * kvaerno.weighted_sum(_WEIGHTS_BY_SLOPE[0], stages_bar),
        coefficients=found.coefficients,
        row=row,
    )


class _InterpolantBar(NamedTuple):
    """The cotangents of the arguments of `kvaerno.interpolate`."""

    start: jax.Array
    end: jax.Array
    coefficients: jax.Array


class _SavesBar(NamedTuple):
    row: jax.Array  # the latest saved time that is not yet passed
    interpolant: _InterpolantBar


def _reverse_saves(times: Table, saved_bar: Table, step: TapedStep, after: Cotangents) -> _SavesBar:
    """Go back over the saved times within a step. The cotangent of its end starts as `after.y`."""
    per_time = 1 / (step.end_time - step.start_time)

    def is_within(saves: _SavesBar) -> jax.Array:
        return (saves.row >= 0) & (times.at(saves.row) > step.start_time)

    def reverse_save(saves: _SavesBar) -> _SavesBar:
        fraction = (times.at(saves.row) - step.start_time) * per_time
        interpolate = functools.partial(kvaerno.interpolate, s=fraction)
        transpose = jax.linear_transpose(interpolate, *saves.interpolant)
        from_save = _InterpolantBar(*transpose(saved_bar.at(saves.row)))
        return _SavesBar(saves.row - 1, trees.add(saves.interpolant, from_save))

    without_saves = _InterpolantBar(
        start=jnp.zeros_like(after.y), end=after.y, coefficients=jnp.zeros((3, *after.y.shape))
    )
    return lax.while_loop(is_within, reverse_save, _SavesBar(after.row, without_saves))


def reverse_crossings(
    active: ActiveSystem, passed: Scalars, field: Field, step: TapedStep, after: Cotangents
) -> Cotangents:
    """Pull cotangents back across the jumps in the rates that a step crossed.

    Forwards, those are applied at the step's end, and the slope is then taken afresh. So this
    comes before `reverse_step`, and undoes the slope first.
    """
    ends = step.ends
    if ends is None:
        return after
    t, y, _ = ends.end

    def reverse() -> Cotangents:
        coefficients_bar, from_slope = field.pullback(t, y, after.slope)
        y_bar = after.y + from_slope

        def add_shift(total: _ShiftBar, shift: saltation.Shift) -> _ShiftBar:
            def shifted(parameters: list[jax.Array], y: jax.Array) -> jax.Array:
                return shift(active.with_parameters(parameters), y)

            _, pullback = jax.vjp(shifted, active.parameters, y)
            return trees.add(total, _ShiftBar(*pullback(y_bar)))

        unshifted = _ShiftBar(after.parameters, y_bar)
        total = saltation.fold_crossings(active.system, passed, ends, 1, add_shift, unshifted)
        return after._replace(
            y=total.y,
            slope=jnp.zeros_like(y_bar),
            coefficients=trees.add(after.coefficients, coefficients_bar),
            parameters=total.parameters,
        )

    return lax.cond(active.system.may_have_crossed(ends), reverse, lambda: after)


class _ShiftBar(NamedTuple):
    """The cotangents of what a `saltation.Shift` reads."""

    parameters: list[jax.Array]
    y: jax.Array
