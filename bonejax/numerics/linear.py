"""Linear algebra on a handful of scalars, as straight-line code.

A vector is a tuple of scalars, so `vmap` makes each entry one contiguous array and XLA fuses the
arithmetic. A matrix is a list of rows, each a dict that holds only the entries that can be nonzero.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from bonejax.numerics.staging import dependencies

Vector = tuple[jax.Array, ...]
Matrix = list[dict[int, jax.Array]]


def total(terms: Iterable[Any]) -> jax.Array:
    """A sum that does not start by adding zero."""
    return functools.reduce(operator.add, terms)


def largest(terms: Iterable[Any]) -> jax.Array:
    """The greatest of some scalars."""
    return functools.reduce(lax.max, terms)


def every(conditions: Iterable[Any]) -> jax.Array:
    """Whether all of some scalar conditions hold."""
    return functools.reduce(operator.and_, conditions, jnp.bool_(True))


def combine(weights: Iterable[Any], vectors: Sequence[Vector]) -> Vector:
    """A weighted sum of vectors. A weight that is known to be zero costs nothing."""
    used = [(w, v) for w, v in zip(weights, vectors, strict=True) if isinstance(w, jax.Array) or w]
    return tuple(total(w * vector[i] for w, vector in used) for i in range(len(vectors[0])))


def add(x: Vector, y: Vector, times: Any = None) -> Vector:
    """`x + times * y`."""
    return tuple(a + (b if times is None else times * b) for a, b in zip(x, y, strict=True))


def subtract(x: Vector, y: Vector) -> Vector:
    """`x - y`."""
    return tuple(a - b for a, b in zip(x, y, strict=True))


def apply(matrix: Matrix, x: Vector) -> Vector:
    """The product of a matrix and a vector."""
    return tuple(total(entry * x[j] for j, entry in row.items()) for row in matrix)


def transpose(matrix: Matrix) -> Matrix:
    """A square matrix with its rows as columns."""
    return [{i: row[j] for i, row in enumerate(matrix) if j in row} for j in range(len(matrix))]


def select(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(functools.partial(lax.select, condition), chosen, otherwise)


def jacobian(field: Callable[[Vector], Vector], y: Vector) -> Matrix:
    """The field's Jacobian at `y`, without the entries that are zero by its structure."""
    pattern = dependencies(field, y)
    rows: Matrix = [{} for _ in pattern]
    for j in sorted(set().union(*pattern)):

        def along(value: jax.Array, j: int = j) -> Vector:
            return field((*y[:j], value, *y[j + 1 :]))

        _, column = jax.jvp(along, (y[j],), (jnp.ones_like(y[j]),))
        for row, reads, entry in zip(rows, pattern, column, strict=True):
            if j in reads:
                row[j] = entry
    return rows


def shifted_inverse(matrix: Matrix, factor: jax.Array) -> tuple[Matrix, jax.Array]:
    """The inverse of `I - factor * matrix` by Gauss-Jordan elimination, and its determinant.

    There is no pivoting. A poor pivot spoils an iteration and so rejects a step, and a shorter
    step brings the matrix closer to the identity.
    """
    negated = -factor
    rows = [{j: negated * entry for j, entry in row.items()} for row in matrix]
    determinant = jnp.ones(())
    for k, row in enumerate(rows):
        reciprocal = 1 / (1 + row.pop(k)) if k in row else jnp.ones(())
        determinant *= reciprocal
        row.update({j: entry * reciprocal for j, entry in row.items()})
        for other in rows:
            if other is not row and k in other:
                weight = -other[k]
                for j, entry in row.items():
                    other[j] = other[j] + weight * entry if j in other else weight * entry
                other[k] = weight * reciprocal
        row[k] = reciprocal
    return rows, determinant


def dense(matrix: Matrix) -> jax.Array:
    """A square matrix as one array."""
    return jnp.array([[row.get(j, 0.0) for j in range(len(matrix))] for row in matrix])


def take(table: jax.Array, row: jax.Array) -> jax.Array:
    """`table[row]`, without the handling of negative rows."""
    return lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def put(table: jax.Array, row: jax.Array, value: jax.Array) -> jax.Array:
    """`table.at[row].set(value)`, without the handling of negative rows."""
    return lax.dynamic_update_index_in_dim(table, value, row, 0, allow_negative_indices=False)
