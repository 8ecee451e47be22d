"""The transpose of one Kvaerno step, and the tape that keeps steps until they are transposed.

A name that ends in `_bar` is the cotangent of what it names.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.kvaerno import STAGES
from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.stepping import Attempt
from bonejax.numerics.integrator.system import Point, Scalars
from bonejax.numerics.kernel.primitive import Table

# The steps that a tape holds. A longer segment is solved once more for each further tape's worth.
TAPE_LENGTH = 256
# A series or a cycle makes one segment of very many steps. Its tape holds this many for one state.
_LONG_TAPE = 2**15
# For each slope, its weight in each implicit stage, leaving out the diagonal.
_USES = np.vstack([kvaerno.LOWER.T, np.zeros(STAGES)])


class Cotangents(NamedTuple):
    """Where the backward pass stands, between two steps."""

    y: jax.Array
    slope: jax.Array  # a step's last slope is the first of the next
    coefficients: list[jax.Array]
    row: jax.Array  # the latest saved time that is not yet passed


class Field(NamedTuple):
    """The rates within one segment, with all that is constant there gathered as coefficients.

    Cotangents are summed for those, and pulled back to the parameters only once a segment.

    Attributes:
        pullback: From a time, the states and a cotangent of their slope, the cotangents of the
            coefficients and of the states.
    """

    rates: Callable[[list[jax.Array], jax.Array, Scalars], Scalars]
    coefficients: list[jax.Array]
    pullback: Callable[[jax.Array, jax.Array, jax.Array], tuple[list[jax.Array], jax.Array]]


class TapedStep(NamedTuple):
    """All that the transpose needs of a step."""

    start: Point
    end: Point
    stages: jax.Array


class Tape(NamedTuple):
    """The latest accepted steps, in a ring. Its one spare row takes each attempt until then."""

    spans: Table
    stages: Table
    starts: Table  # the values, which like the sides are read only if the rates can jump
    sides: Table | None
    kept: jax.Array

    @classmethod
    def of(cls, y: jax.Array, sides: jax.Array, is_long: bool) -> "Tape":
        """An empty tape, for states and sides like these."""
        length = max(TAPE_LENGTH, is_long * _LONG_TAPE // (y.size + sides.size // 4))
        spans = Table(lax.empty((length + 1, 2), y.dtype))
        stages = spans.empty_like(jnp.zeros((STAGES, y.shape[1])))
        both_sides = spans.empty_like(jnp.stack([sides, sides])) if sides.size else None
        return cls(spans, stages, spans.empty_like(y), both_sides, jnp.int32(0))

    @property
    def first(self) -> jax.Array:
        """The position of the earliest step that it still holds."""
        return jnp.maximum(self.kept - (self.spans.length - 1), 0)

    def record(self, attempt: Attempt, wanted: jax.Array) -> "Tape":
        """Keep an accepted step, if it is among the first `wanted`."""
        row = lax.rem(self.kept, jnp.int32(self.spans.length))
        start, end = attempt.start, attempt.end
        return Tape(
            self.spans.with_row(row, jnp.stack([start.t, end.t])),
            self.stages.with_row(row, attempt.step.stages),
            self.starts.with_row(row, start.y),
            self.sides and self.sides.with_row(row, jnp.stack([start.sides, end.sides])),
            self.kept + (attempt.accepted & (self.kept < wanted)),
        )

    def at(self, position: jax.Array) -> TapedStep:
        """A step, counted from the first of the segment. It must be among the latest."""
        row = lax.rem(position, jnp.int32(self.spans.length))
        start, end = jnp.unstack(self.spans.at(row))
        start_sides, end_sides = jnp.unstack(
            self.sides.at(row) if self.sides else jnp.zeros((2, 0))
        )
        stages = self.stages.at(row)
        return TapedStep(
            Point(start, self.starts.at(row), start_sides),
            Point(end, stages[-1:], end_sides),
            stages,
        )


def pull_step(
    field: Field, times: Table, saved_cotangents: Table, step: TapedStep, after: Cotangents
) -> Cotangents:
    """Pull cotangents from the end of a step to its start, with those of the times that it saved.

    A stage's slope solves `k = f(b + GAMMA h k)`, where `b` is the explicit part. By the implicit
    function theorem, a cotangent of `k` becomes one of `f` when solved with `(I - GAMMA h J)^T`.
    So the iterations that found `k` are never differentiated.
    """
    h = step.end.t - step.start.t
    row, (y_bar, end_bar, interpolant_bar) = _pull_saves(times, saved_cotangents, step, after)
    slopes_bar = h * (
        kvaerno.weighted(kvaerno.INTERPOLANT.T, interpolant_bar)
        + kvaerno.SOLUTION[:, None, None] * end_bar
    )
    slopes_bar += (np.arange(STAGES + 1) == STAGES)[:, None, None] * after.slope

    def stage(carry: tuple[Table, Any], inputs: tuple[Any, ...]) -> tuple[Any, None]:
        stages_bar, coefficients_bar = carry
        position, node, uses, slope_bar, y = inputs
        t, rates = step.start.t + node * h, functools.partial(field.rates, field.coefficients)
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
    return Cotangents(
        y=y_bar + end_bar + jnp.sum(stages_bar.rows, axis=0),
        slope=slopes_bar[0] + h * kvaerno.weighted(_USES[0], stages_bar.rows),
        coefficients=coefficients_bar,
        row=row,
    )


def _pull_saves(
    times: Table, saved_cotangents: Table, step: TapedStep, after: Cotangents
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """Pass the saved times within a step, and give the cotangents of `interpolate`'s arguments."""
    per_time = 1 / (step.end.t - step.start.t)

    def is_within(state: tuple[jax.Array, Any]) -> jax.Array:
        row, _ = state
        return (row >= 0) & (times.at(row) > step.start.t)

    def pull(state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        row, totals = state
        fraction = (times.at(row) - step.start.t) * per_time
        interpolate = functools.partial(kvaerno.interpolate, s=fraction)
        more = jax.linear_transpose(interpolate, *totals)(saved_cotangents.at(row))
        return row - 1, jax.tree.map(lax.add, totals, more)

    nothing = jnp.zeros_like(after.y), after.y, jnp.zeros((3, *after.y.shape))
    return lax.while_loop(is_within, pull, (after.row, nothing))
