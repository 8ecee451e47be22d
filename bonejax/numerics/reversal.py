"""The transpose of one Kvaerno step, by the implicit function theorem at each stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics import tableau
from bonejax.numerics.kvaerno import interpolate
from bonejax.numerics.lanes import Lanes
from bonejax.numerics.linear import (
    Vector,
    add,
    apply,
    combine,
    jacobian,
    select,
    shifted_inverse,
    take,
    transpose,
)
from bonejax.numerics.stepping import Taken

_STAGES = len(tableau.NODES)


class Pulled(NamedTuple):
    """Cotangents at one moment of the backward pass."""

    y: Vector
    slope: Vector  # a step's last slope is the first of the next
    values: list[jax.Array]  # the constants of the field
    row: jax.Array  # the latest saved time not yet passed


def entry_shape(count: int) -> tuple[int]:
    """The shape of a step on the tape."""
    return (2 + _STAGES * count,)


def tape_entry(taken: Taken, count: int) -> Vector:
    """All that the transpose needs of a step: its ends in time, and its stages."""
    return (taken.start, taken.end, *(x for y in taken.step.stages for x in y[:count]))


def reverse_step(
    lanes: Lanes,
    field: Callable[..., Vector],
    values: list[jax.Array],
    saves: tuple[jax.Array, jax.Array],
    entry: jax.Array,
    busy: jax.Array,
    pulled: Pulled,
) -> Pulled:
    """Pull cotangents from the end of a step to its start, with those of the times it saved."""
    start, end, count = entry[0], entry[1], len(pulled.y)
    h, zeros = end - start, tuple(map(jnp.zeros_like, pulled.y))
    diagonal = tableau.GAMMA * h

    def gather(state: Any) -> Any:
        row, sums = state
        fraction = (take(saves[0], row) - start) / h
        weigh = jax.linear_transpose(
            lambda ends: interpolate(ends[0], ends[1], ends[2], fraction), sums
        )
        more = jax.tree.map(jnp.add, sums, weigh(tuple(take(saves[1], row)))[0])
        return row - due(state), select(due(state), more, sums)

    def due(state: Any) -> jax.Array:
        return busy & (take(saves[0], state[0]) > start)

    row, (y_bar, end_bar, bends_bar) = lanes.loop(
        due, gather, (pulled.row, (zeros, pulled.y, (zeros,) * 3))
    )
    slopes_bar = [
        tuple(h * x for x in combine(w, bends_bar)) if w.any() else zeros
        for w in tableau.INTERPOLANT.T[::-1]
    ]
    slopes_bar[0] = add(slopes_bar[0], pulled.slope)

    def stage(carry: Any, inputs: Any) -> tuple[Any, None]:
        (k_bar, *earlier), direct, y_bar, values_bar = carry
        node, weights, stacked = inputs
        t, y = start + node * h, tuple(stacked)

        def solve() -> Vector:
            inverse, _ = shifted_inverse(jacobian(lambda y: field(values, t, y), y), diagonal)
            return apply(transpose(inverse), add(k_bar, direct, diagonal))

        def pull(cotangent: Vector) -> Any:
            more, stage_bar = jax.vjp(lambda c, y: field(c, t, y), values, y)[1](cotangent)
            summed = jax.tree.map(jnp.add, values_bar, more)
            return select(busy, summed, values_bar), add(stage_bar, direct)

        values_bar, stage_bar = lanes.kernel(lambda: pull(solve()))
        earlier = [add(k, stage_bar, h * w) for k, w in zip(earlier, weights, strict=True)]
        return ([*earlier, zeros], zeros, add(y_bar, stage_bar), values_bar), None

    nodes, weights, _ = tableau.PADDED
    stages = (nodes, weights[:, ::-1], entry[2:].reshape(_STAGES, count))
    carry = lanes.spread((slopes_bar, end_bar, y_bar, pulled.values))
    (slopes_bar, _, y_bar, values_bar), _ = lax.scan(stage, carry, stages, reverse=True)
    y_bar, slope_bar = select(busy, (y_bar, slopes_bar[0]), (pulled.y, pulled.slope))
    return Pulled(y_bar, slope_bar, values_bar, row)
