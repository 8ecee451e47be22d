"""One step of Kvaerno's fifth-order ESDIRK method, in straight-line scalar code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics import tableau
from bonejax.numerics.lanes import Lanes
from bonejax.numerics.linear import (
    Matrix,
    Vector,
    add,
    apply,
    combine,
    jacobian,
    shifted_inverse,
    subtract,
)
from bonejax.numerics.staging import hoist

Field = Callable[[jax.Array, Vector], Vector]

# The share of its last correction that a chord iteration is taken to leave as error.
_CONTRACTION = 0.1
# Written out, the six stages run faster, but take several times as long to compile.
_MOST_UNROLLED, _MOST_UNROLLED_ALONE = 12, 4


class Step(NamedTuple):
    """A proposed step. Each vector has one scalar for each state."""

    stages: tuple[Vector, ...]  # the state at each implicit stage; the last ends the step
    slope: Vector  # at the end
    error: Vector  # in size; large too if the iteration has not converged
    bends: tuple[Vector, ...]  # how the interpolant departs from a straight line


def step(
    lanes: Lanes, field: Field, t: jax.Array, h: jax.Array, y: Vector, slope: Vector, block: int
) -> Step:
    """Step from `y`, whose slope is given, over `h`.

    Any states after the first `block` are derivatives of those, and share their Jacobian.
    """
    diagonal = tableau.GAMMA * h

    def at_time(node: Any) -> Callable[[Vector], Vector]:
        return hoist(functools.partial(field, t + node * h), y)

    at = functools.cache(at_time)
    # The first stage is mid-step, so its Jacobian suits all six better than the start's.
    middle = add(y, slope, tableau.NODES[0] * h)
    inverse, determinant = _iteration_matrix(at(tableau.NODES[0]), middle, diagonal, block)

    def stage(state: Any, rates: Any, lower: tableau.Weights, predictor: tableau.Weights) -> Any:
        """Add one stage's slope to the earlier ones, and note how far its last iteration moved."""
        slopes, unsettled = state
        base, guess = add(y, combine(lower, slopes), h), combine(predictor, slopes)
        chord = functools.partial(_chord, rates, inverse, base, diagonal)
        settled, rough = lanes.twice(chord, (guess, guess))
        moved = map(lax.abs, subtract(settled, rough))
        return [*slopes, settled], tuple(map(lax.max, unsettled, moved))

    def looped(state: Any, row: Any) -> tuple[Any, None]:
        """The same, on a queue of six slopes that starts as zeros and the first slope."""
        node, lower, predictor = row[0], tuple(row[1]), tuple(row[2])
        slopes, unsettled = lanes.kernel(lambda: stage(state, at_time(node), lower, predictor))
        return (slopes[1:], unsettled), None

    zeros = tuple(map(jnp.zeros_like, y))
    if len(y) <= (_MOST_UNROLLED if lanes.many else _MOST_UNROLLED_ALONE):
        slopes, unsettled = [slope], zeros
        for node, *weights in zip(tableau.NODES, tableau.LOWER, tableau.PREDICTORS, strict=True):
            slopes, unsettled = stage((slopes, unsettled), at(node), *weights)
    else:
        (later, unsettled), _ = lax.scan(looped, ([*[zeros] * 5, slope], zeros), tableau.PADDED)
        slopes = [slope, *later]
    stages = [
        add(add(y, combine(lower, slopes[:i]), h), slopes[i], diagonal)
        for i, lower in enumerate(tableau.LOWER, start=1)
    ]

    def across(weights: tableau.Weights) -> Vector:
        return tuple(h * x for x in combine(weights, slopes))

    # Filtered, or a fast mode that has long decayed would still limit the step.
    estimates = zip(apply(inverse, across(tableau.ERROR)), unsettled, strict=True)
    # A step that outruns a growing mode damps it instead, and then seems to have no error.
    doubt = jnp.where(determinant < 0, 1e12, 1.0)
    return Step(
        stages=tuple(stages),
        slope=slopes[-1],
        error=tuple(doubt * lax.max(lax.abs(e), _CONTRACTION * diagonal * u) for e, u in estimates),
        bends=tuple(map(across, tableau.INTERPOLANT)),
    )


def interpolate(start: Vector, end: Vector, bends: tuple[Vector, ...], s: jax.Array) -> Vector:
    """The state a fraction `s` of the way through a step, to fourth order."""
    return tuple(
        y0 + s * (y1 - y0 + (1 - s) * (p0 + s * (p1 + s * p2)))
        for y0, y1, p0, p1, p2 in zip(start, end, *bends, strict=True)
    )


def _iteration_matrix(
    field: Callable[[Vector], Vector], y: Vector, diagonal: jax.Array, block: int
) -> tuple[Matrix, jax.Array]:
    """The inverse of `I - diagonal * J`, repeated down the diagonal, and its determinant."""
    matrix = jacobian(lambda z: field(z + y[block:])[:block], y[:block])
    rows, determinant = shifted_inverse(matrix, diagonal)
    repeated = [{j + k: x for j, x in row.items()} for k in range(0, len(y), block) for row in rows]
    return repeated, determinant


def _chord(
    field: Callable[[Vector], Vector],
    inverse: Matrix,
    base: Vector,
    diagonal: jax.Array,
    iterates: tuple[Vector, Vector],
) -> tuple[Vector, Vector]:
    """Improve a stage's slope `k`, which should equal `field(base + diagonal * k)`."""
    k, _ = iterates
    return add(k, apply(inverse, subtract(field(add(base, k, diagonal)), k))), k
