"""Linear solves and stability tests: in closed form up to three states, by LAPACK beyond.

The closed forms need no pivoting, and they vectorise.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.numerics.linear import Matrix, Vector, dense, every, total

_CLOSED_FORM = 3


def solve_linear(matrix: Matrix, b: Vector) -> Vector:
    """The `x` for which `matrix @ x == b`."""
    indices = range(len(b))
    if len(b) > _CLOSED_FORM:
        return tuple(jnp.linalg.solve(dense(matrix), jnp.stack(b)))
    reciprocal = 1 / _minor(matrix, indices, indices)

    def cofactor(i: int, j: int) -> Any:
        rows, columns = ([k for k in indices if k != skipped] for skipped in (i, j))
        return (-1) ** (i + j) * _minor(matrix, rows, columns)

    return tuple(total(cofactor(i, j) * reciprocal * b[i] for i in indices) for j in indices)


def is_stable(matrix: Matrix) -> jax.Array:
    """Whether every eigenvalue has a negative real part, by Routh and Hurwitz's criterion."""
    size = len(matrix)
    if size > _CLOSED_FORM:
        array = dense(matrix)
        return jnp.all(jnp.linalg.eigvals(jnp.where(jnp.isfinite(array), array, 0.0)).real < 0)
    coefficients = [
        (-1) ** k * total(_minor(matrix, s, s) for s in itertools.combinations(range(size), k))
        for k in range(1, size + 1)
    ]
    stable = every(coefficient > 0 for coefficient in coefficients)
    if size == 3:
        stable &= coefficients[0] * coefficients[1] > coefficients[2]
    return stable


def _minor(matrix: Matrix, rows: Sequence[int], columns: Sequence[int]) -> Any:
    if not rows:
        return 1.0
    terms = [
        (-1) ** k * matrix[rows[0]][j] * _minor(matrix, rows[1:], [c for c in columns if c != j])
        for k, j in enumerate(columns)
        if j in matrix[rows[0]]
    ]
    return total(terms) if terms else jnp.zeros(())
