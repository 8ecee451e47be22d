"""Jacobians, and the linear solves and stability tests that need them.

A model's Jacobian is usually sparse, and its pattern is known when it is traced. It is then kept
as separate scalars, and factorised in straight-line code that never touches a zero. Where that code
would be too long, the matrix is one array, and is inverted by loops.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.system import Scalars
from bonejax.numerics.kernel.primitive import Table
from bonejax.numerics.kernel.program import Program, linear_column
from bonejax.numerics.trees import every

Rates = Callable[[Scalars], Scalars]
# An entry of a matrix, which is a float if it is known while tracing.
Entry = jax.Array | float
# A row is a dict by column, with only the entries that can be nonzero.
Sparse = list[dict[int, Entry]]

# The most scalar operations to write out for a Jacobian and its factors. Written out they run
# faster, and in loops they compile faster.
_MOST_WRITTEN_OUT = 4000
# Up to this size a matrix has short closed forms, which need no pivoting.
CLOSED_FORM = 3


class Factors(NamedTuple):
    """A matrix, ready to solve with.

    Attributes:
        solve: The `x` for which `matrix @ x == b`. If `b` has rows, each is solved.
        is_negative: Whether the determinant is negative.
    """

    solve: Callable[[jax.Array], jax.Array]
    is_negative: jax.Array


# Jacobians


def _linearised(rates: Rates, y: Scalars) -> Program:
    """The product of the Jacobian at `y` with a vector, as a program."""
    _, linear = jax.linearize(lambda y: list(rates(y)), list(y))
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
        unit_vector = (positions == position).astype(float)
        return jnp.stack(linear(jnp.unstack(unit_vector)))

    return lax.map(column, positions)


def sparse_jacobian(rates: Rates, y: Scalars) -> Sparse:
    """The Jacobian at `y`, without the entries that are zero by its structure."""
    return _sparse(_linearised(rates, y))


def dense_jacobian(rates: Rates, y: Scalars) -> jax.Array:
    """The Jacobian at `y`, as one array."""
    if len(y) > CLOSED_FORM:
        return _columns(_linearised(rates, y)).T
    rows = sparse_jacobian(rates, y)
    columns = range(len(y))
    return jnp.array([[row.get(j, 0.0) for j in columns] for row in rows])


def iteration_matrix(
    rates: Rates, y: Scalars, factor: jax.Array, transposed: bool = False
) -> Factors:
    """The factors of `I - factor * J`, or of its transpose, where `J` is the Jacobian at `y`.

    An entry of `J` that is not finite is left out. An iteration may converge without it, whereas
    an infinite pivot would make every correction and error estimate zero. The transpose is for the
    adjoint, which does not iterate, so there the entry stays.
    """
    linear = _linearised(rates, y)

    def usable(entries: Entry) -> Entry:
        if transposed:
            return entries
        return lax.select(lax.is_finite(entries), entries, lax.full_like(entries, 0))

    pivots, factoring_work = _pivot_order(linear.dependencies())
    jacobian_work = sum(linear.size(linear.reached_from([source])) for source in linear.inputs)
    if factoring_work + jacobian_work > _MOST_WRITTEN_OUT:
        identity = jnp.asarray(np.eye(len(y)))
        columns = lax.stop_gradient(identity - factor * usable(_columns(linear)))
        return dense_factors(columns if transposed else columns.T)

    matrix: Sparse = [{i: 1.0} for i in range(len(y))]
    for i, jacobian_row in enumerate(_sparse(linear)):
        for j, entry in jacobian_row.items():
            row, column = (j, i) if transposed else (i, j)
            matrix[row][column] = _minus_product(matrix[row].get(column), factor, usable(entry))
    return sparse_factors(matrix, pivots)


# Sparse LU factorisation


def _pivot_order(pattern: Sequence[Iterable[int]]) -> tuple[list[int], int]:
    """An order of diagonal pivots that keeps the factors sparse, and the products that it takes.

    Each pivot is the one that updates the fewest entries (Markowitz, Management Science 3, 1957).
    """
    # For each row that is still to be eliminated, its columns off the diagonal.
    remaining = {i: set(columns) - {i} for i, columns in enumerate(pattern)}

    def rows_below(k: int) -> list[int]:
        return [i for i, columns in remaining.items() if k in columns]

    order = []
    work = 0
    while remaining:
        pivot = min(remaining, key=lambda k: len(remaining[k]) * len(rows_below(k)))
        below = rows_below(pivot)
        beside = remaining.pop(pivot)
        for i in below:
            remaining[i] = (remaining[i] | beside) - {i, pivot}
        order.append(pivot)
        work += (len(beside) + 1) * (len(below) + 1)
    return order, work


def _minus_product(total: Entry | None, a: Entry, b: Entry) -> jax.Array:
    """`total - a * b`, where a total of None is zero."""
    product = lax.mul(a, b)
    return lax.neg(product) if total is None else lax.sub(total, product)


class _LowerEntry(NamedTuple):
    """One elimination: `multiplier` times the pivot's row is taken from `row`."""

    row: int
    pivot: int
    multiplier: jax.Array


class _UpperRow(NamedTuple):
    """A pivot's row of the upper factor."""

    pivot: int
    reciprocal: Entry  # of the pivot's value
    scaled: dict[int, jax.Array]  # the other entries, times that


def sparse_factors(matrix: Sparse, pivots: Sequence[int]) -> Factors:
    """Gaussian elimination, with the diagonal entries as pivots in the order given.

    No row is exchanged. In a step, a poor pivot spoils the iteration and so rejects the step, and
    a shorter one brings the matrix closer to the identity.
    """
    remaining = {i: dict(row) for i, row in enumerate(matrix)}
    lower: list[_LowerEntry] = []
    upper: list[_UpperRow] = []
    is_negative = jnp.bool_(False)
    for k in pivots:
        pivot_row = remaining.pop(k)
        pivot = pivot_row.pop(k)
        is_negative ^= pivot < 0
        reciprocal = 1 / pivot
        scaled = {j: lax.mul(entry, reciprocal) for j, entry in pivot_row.items()}
        upper.append(_UpperRow(k, reciprocal, scaled))
        for i, row in remaining.items():
            if k in row:
                entry_below = row.pop(k)
                lower.append(_LowerEntry(i, k, lax.mul(entry_below, reciprocal)))
                for j, entry in scaled.items():
                    row[j] = _minus_product(row.get(j), entry_below, entry)

    def solve(b: jax.Array) -> jax.Array:
        x = list(jnp.unstack(b, axis=-1))
        for i, k, multiplier in lower:  # forward substitution
            x[i] = _minus_product(x[i], multiplier, x[k])
        for k, reciprocal, scaled in reversed(upper):  # back substitution
            x[k] = lax.mul(x[k], reciprocal)
            for j, entry in scaled.items():
                x[k] = _minus_product(x[k], entry, x[j])
        return jnp.stack(x, axis=-1)

    return Factors(solve, is_negative)


# Dense inversion


class _Elimination(NamedTuple):
    """A matrix whose first columns have been replaced by those of its inverse."""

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
        # The determinant is the product of the pivots, and each exchange of rows flips its sign.
        is_negative = state.is_negative ^ (pivot < 0) ^ (best != k)
        return _Elimination(reduced, order, is_negative)

    start = _Elimination(Table(matrix), jnp.asarray(positions), jnp.bool_(False))
    inverse, order, is_negative = lax.fori_loop(0, len(matrix), eliminate, start)

    def solve(b: jax.Array) -> jax.Array:
        exchanged = b.at[..., order].get(mode="promise_in_bounds")
        return jnp.inner(exchanged, inverse.rows)

    return Factors(solve, is_negative)


# Closed forms


def _total(terms: Iterable[Entry]) -> jax.Array:
    """The sum, without the addition to zero that `sum` would trace."""
    return jnp.asarray(functools.reduce(operator.add, terms))


def _without(indices: Sequence[int], dropped: int) -> list[int]:
    return [index for index in indices if index != dropped]


def _minor(matrix: Sparse, rows: Sequence[int], columns: Sequence[int]) -> Entry:
    """The determinant of some rows and columns, by Laplace's expansion along the first row."""
    if not rows:
        return 1.0
    first_row = matrix[rows[0]]
    terms = [
        (-1) ** k * first_row[j] * _minor(matrix, rows[1:], _without(columns, j))
        for k, j in enumerate(columns)
        if j in first_row
    ]
    return _total(terms) if terms else jnp.zeros(())


def solve_by_cofactors(matrix: Sparse, b: Scalars) -> Scalars:
    """The `x` for which `matrix @ x == b`, by Cramer's rule."""
    indices = range(len(b))
    reciprocal = 1 / _minor(matrix, indices, indices)

    def cofactor(i: int, j: int) -> Entry:
        return (-1) ** (i + j) * _minor(matrix, _without(indices, i), _without(indices, j))

    def unknown(j: int) -> jax.Array:
        return _total(cofactor(i, j) * reciprocal * b[i] for i in indices)

    return [unknown(j) for j in indices]


def is_hurwitz(matrix: Sparse) -> jax.Array:
    """Whether every eigenvalue has a negative real part, by Routh and Hurwitz's criterion.

    Write the characteristic polynomial as `x^n + a1 x^(n-1) + ... + an`. Every coefficient must be
    positive, and for `n = 3` also `a1 a2 > a3`.
    """
    size = len(matrix)
    assert size <= CLOSED_FORM

    def coefficient(k: int) -> jax.Array:
        """Up to its sign, the sum of the principal minors of size `k`."""
        subsets = itertools.combinations(range(size), k)
        return (-1) ** k * _total(_minor(matrix, subset, subset) for subset in subsets)

    coefficients = [coefficient(k) for k in range(1, size + 1)]
    is_stable = every(each > 0 for each in coefficients)
    if size == 3:
        a1, a2, a3 = coefficients
        is_stable &= a1 * a2 > a3
    return is_stable
