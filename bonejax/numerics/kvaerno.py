"""One step of Kvaerno's fifth-order ESDIRK method, in straight-line scalar code."""

import functools
from collections.abc import Callable
from typing import NamedTuple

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
    at = functools.cache(lambda node: hoist(functools.partial(field, t + node * h), y))
    slopes, stages, unsettled = [slope], [], None
    inverse: Matrix = []
    for lower, predictor, node in zip(
        tableau.LOWER, tableau.PREDICTORS, tableau.NODES, strict=True
    ):
        base = add(y, combine(lower, slopes), h)
        guess = combine(predictor, slopes)
        if not inverse:
            # The first stage is mid-step, so its Jacobian suits all six better than the start's.
            inverse, determinant = _iteration_matrix(
                at(node), add(base, guess, diagonal), diagonal, block
            )
        chord = functools.partial(_chord, at(node), inverse, base, diagonal)
        settled, rough = lanes.twice(chord, (guess, guess))
        slopes.append(settled)
        moved = tuple(map(lax.abs, subtract(settled, rough)))
        unsettled = moved if unsettled is None else tuple(map(lax.max, unsettled, moved))
        stages.append(add(base, settled, diagonal))

    def across(weights: tableau.Weights) -> Vector:
        return tuple(h * x for x in combine(weights, slopes))

    # Filtered, or a fast mode that has long decayed would still limit the step.
    estimates = zip(apply(inverse, across(tableau.ERROR)), unsettled or (), strict=True)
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
    offsets = range(0, len(y), block)
    return [
        {j + offset: x for j, x in row.items()} for offset in offsets for row in rows
    ], determinant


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
