"""Jacobians, and the linear solves and stability tests that need them.

A model's Jacobian is usually sparse, and its pattern is known when it is traced. It is then kept
as separate scalars, and factorised in straight-line code that never touches a zero. Where that code
would be too long, the matrix is one array, and is inverted by loops.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.system import Scalars
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program, linear_column
from bonejax.numerics.trees import every

Rates = Callable[[Scalars], Scalars]
# A row is a dict by column, with only the entries that can be nonzero.
Sparse = list[dict[int, Any]]

# The most scalar operations to write out for a Jacobian and its factors.
_STRAIGHT_LINE = 4000
# Up to this size a matrix has short closed forms, which need no pivoting.
CLOSED_FORM = 3


class Factors(NamedTuple):
    """A matrix, ready to solve with.

    Attributes:
        solve: The `x` for which `matrix @ x == b`. If `b` has rows, each is solved.
        is_negative: Whether the determinant is.
    """

    solve: Callable[[jax.Array], jax.Array]
    is_negative: jax.Array


# Jacobians


def _linearised(rates: Rates, y: Scalars) -> Program:
    linear = jax.linearize(lambda y: list(rates(y)), list(y))[1]
    return Program(linear, list(y)).hoisted()


def _sparse(linear: Program) -> Sparse:
    rows: Sparse = [{} for _ in linear.outputs]
    for column in range(len(linear.inputs)):
        for row, entry in linear_column(linear, column).items():
            rows[row][column] = entry
    return rows


def _columns(linear: Program) -> jax.Array:
    """The transposed Jacobian, by a loop over the states."""
    positions = np.arange(len(linear.inputs))

    def column(position: jax.Array) -> jax.Array:
        return jnp.stack(linear(jnp.unstack((positions == position).astype(float))))

    return lax.map(column, positions)


def sparse_jacobian(rates: Rates, y: Scalars) -> Sparse:
    """The Jacobian at `y`, without the entries that are zero by its structure."""
    return _sparse(_linearised(rates, y))


def dense_jacobian(rates: Rates, y: Scalars) -> jax.Array:
    """The Jacobian at `y`, as one array."""
    if len(y) > CLOSED_FORM:
        return _columns(_linearised(rates, y)).T
    rows = sparse_jacobian(rates, y)
    return jnp.array([[row.get(j, 0.0) for j in range(len(y))] for row in rows])


def iteration_matrix(
    rates: Rates, y: Scalars, factor: jax.Array, transposed: bool = False
) -> Factors:
    """The factors of `I - factor * J`, or of its transpose, where `J` is the Jacobian at `y`.

    An entry of `J` that is not finite is left out. An iteration may converge without it, whereas
    an infinite pivot would make every correction and error estimate zero. The transpose is for the
    adjoint, which does not iterate, so there the entry stays.
    """
    linear = _linearised(rates, y)
    usable = (lambda x: x) if transposed else _finite
    pivots, work = _pivot_order(linear.dependencies())
    work += sum(linear.size(linear.reached_from([source])) for source in linear.inputs)
    if work > _STRAIGHT_LINE:
        columns = lax.stop_gradient(jnp.asarray(np.eye(len(y))) - factor * usable(_columns(linear)))
        return dense_factors(columns if transposed else columns.T)

    rows: Sparse = [{i: 1.0} for i in range(len(y))]
    for i, row in enumerate(_sparse(linear)):
        for j, entry in row.items():
            target, column = (rows[j], i) if transposed else (rows[i], j)
            target[column] = _less_product(target.get(column), factor, usable(entry))
    return sparse_factors(rows, pivots)


def _finite(x: jax.Array) -> jax.Array:
    return lax.select(lax.is_finite(x), x, lax.full_like(x, 0))


# Sparse LU factorisation


def _pivot_order(pattern: Sequence[Iterable[int]]) -> tuple[list[int], int]:
    """An order of diagonal pivots that keeps the factors sparse, and the products that it takes.

    Each pivot is the one that updates the fewest entries (Markowitz, Management Science 3, 1957).
    """
    rows = {i: set(columns) - {i} for i, columns in enumerate(pattern)}
    order, work = [], 0
    while rows:
        below = {k: [i for i, row in rows.items() if k in row] for k in rows}
        pivot = min(rows, key=lambda k: len(rows[k]) * len(below[k]))
        beside = rows.pop(pivot)
        for i in below[pivot]:
            rows[i] = (rows[i] | beside) - {i, pivot}
        order.append(pivot)
        work += (len(beside) + 1) * (len(below[pivot]) + 1)
    return order, work


def _less_product(total: Any, a: Any, b: Any) -> jax.Array:
    """`total - a * b`, where a total of None is zero."""
    product = lax.mul(a, b)
    return lax.neg(product) if total is None else lax.sub(total, product)


def sparse_factors(matrix: Sparse, pivots: Sequence[int]) -> Factors:
    """Gaussian elimination, with the diagonal entries as pivots in the order given.

    No row is exchanged. In a step, a poor pivot spoils the iteration and so rejects the step, and
    a shorter one brings the matrix closer to the identity.
    """
    remaining = {i: dict(row) for i, row in enumerate(matrix)}
    lower, upper, is_negative = [], [], jnp.bool_(False)
    for k in pivots:
        pivot_row = remaining.pop(k)
        pivot = pivot_row.pop(k)
        is_negative ^= pivot < 0
        reciprocal = 1 / pivot
        scaled = {j: lax.mul(entry, reciprocal) for j, entry in pivot_row.items()}
        upper.append((k, reciprocal, scaled))
        for i, row in remaining.items():
            if k in row:
                entry_below = row.pop(k)
                lower.append((i, k, lax.mul(entry_below, reciprocal)))
                for j, entry in scaled.items():
                    row[j] = _less_product(row.get(j), entry_below, entry)

    def solve(b: jax.Array) -> jax.Array:
        x = list(jnp.unstack(b, axis=-1))
        for i, k, multiplier in lower:
            x[i] = _less_product(x[i], multiplier, x[k])
        for k, reciprocal, scaled in reversed(upper):
            x[k] = lax.mul(x[k], reciprocal)
            for j, entry in scaled.items():
                x[k] = _less_product(x[k], entry, x[j])
        return jnp.stack(x, axis=-1)

    return Factors(solve, is_negative)


# Dense inversion


class _Elimination(NamedTuple):
    matrix: Table
    order: jax.Array  # which row of the original each row was
    is_negative: jax.Array


def dense_factors(matrix: jax.Array) -> Factors:
    """Gauss-Jordan inversion in place, with partial pivoting (Golub and Van Loan 2013, ch. 3)."""
    positions = np.arange(len(matrix))

    def eliminate(k: jax.Array, state: _Elimination) -> _Elimination:
        column = lax.dynamic_index_in_dim(state.matrix.rows, k, 1, keepdims=False)
        best = jnp.argmax(jnp.where(positions >= k, jnp.abs(column), -1.0))
        pivot = column[best]
        pivot_row = jnp.where(positions == k, 1.0, state.matrix.at(best)) * (1 / pivot)
        swapped = state.matrix.with_row(best, state.matrix.at(k))
        order = jnp.where(positions == best, state.order[k], state.order)
        order = jnp.where(positions == k, state.order[best], order)

        def subtract(i: jax.Array, table: Table) -> Table:
            row = jnp.where(positions == k, 0.0, table.at(i))
            return table.with_row(i, row - table.rows[i, k] * pivot_row)

        reduced = lax.fori_loop(0, len(matrix), subtract, swapped).with_row(k, pivot_row)
        return _Elimination(reduced, order, state.is_negative ^ (pivot < 0) ^ (best != k))

    start = _Elimination(Table(matrix), jnp.asarray(positions), jnp.bool_(False))
    inverse, order, is_negative = lax.fori_loop(0, len(matrix), eliminate, start)

    def solve(b: jax.Array) -> jax.Array:
        return jnp.inner(b.at[..., order].get(mode="promise_in_bounds"), inverse.rows)

    return Factors(solve, is_negative)


# Closed forms


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _minor(matrix: Sparse, rows: Sequence[int], columns: Sequence[int]) -> Any:
    if not rows:
        return 1.0
    terms = [
        (-1) ** k * matrix[rows[0]][j] * _minor(matrix, rows[1:], [c for c in columns if c != j])
        for k, j in enumerate(columns)
        if j in matrix[rows[0]]
    ]
    return _total(terms) if terms else jnp.zeros(())


def solve_by_cofactors(matrix: Sparse, b: Scalars) -> Scalars:
    """The `x` for which `matrix @ x == b`, by Cramer's rule."""
    indices = range(len(b))
    reciprocal = 1 / _minor(matrix, indices, indices)

    def cofactor(i: int, j: int) -> Any:
        rows, columns = ([k for k in indices if k != skipped] for skipped in (i, j))
        return (-1) ** (i + j) * _minor(matrix, rows, columns)

    return [_total(cofactor(i, j) * reciprocal * b[i] for i in indices) for j in indices]


def is_hurwitz(matrix: Sparse) -> jax.Array:
    """Whether every eigenvalue has a negative real part, by Routh and Hurwitz's criterion."""
    size = len(matrix)
    assert size <= CLOSED_FORM
    coefficients = [
        (-1) ** k * _total(_minor(matrix, s, s) for s in itertools.combinations(range(size), k))
        for k in range(1, size + 1)
    ]
    stable = every(coefficient > 0 for coefficient in coefficients)
    if size == 3:
        stable &= coefficients[0] * coefficients[1] > coefficients[2]
    return stable
