"""Jacobians and linear solves, against NumPy's."""

import jax.numpy as jnp
import numpy as np
import pytest

from bonejax.numerics.integrator import matrices
from bonejax.numerics.kernel import primitive


def random_sparse(random, size):
    present = (random.random((size, size)) < 0.7) | np.eye(size, dtype=bool)
    array = present * (random.normal(size=(size, size)) - np.eye(size))
    return array, [{j: x for j, x in enumerate(row) if x} for row in array]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_closed_forms(size):
    random = np.random.default_rng(size)
    for _ in range(20):
        (array, matrix), b = random_sparse(random, size), random.random(size)
        found = matrices.solve_by_cofactors(matrix, tuple(b))
        np.testing.assert_allclose(found, np.linalg.solve(array, b))
        assert matrices.is_hurwitz(matrix) == (np.linalg.eigvals(array).real < 0).all()


@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_sparse_factors_in_any_order_of_pivots(size):
    random = np.random.default_rng(size)
    for _ in range(10):
        (array, matrix), b = random_sparse(random, size), random.random((2, size))
        factors = matrices.sparse_factors(matrix, random.permutation(size).tolist())
        np.testing.assert_allclose(factors.solve(b), np.linalg.solve(array, b.T).T)
        assert factors.is_negative == (np.linalg.det(array) < 0)


def solve_densely(_, matrix, b):
    factors = matrices.dense_factors(matrix)
    return factors.solve(b), factors.is_negative


@pytest.mark.parametrize("size", [4, 20])
def test_dense_factors_exchange_rows(size):
    random = np.random.default_rng(size)
    for _ in range(10):
        array, b = random.normal(size=(size, size)) * (1 - np.eye(size)), random.random(size)
        x, is_negative = primitive.call(solve_densely, None, array, b)
        np.testing.assert_allclose(x, np.linalg.solve(array, b), rtol=1e-9)
        assert is_negative == (np.linalg.det(array) < 0)


def solve_iteration(transposed, weights, y, b):
    def rates(y):
        return jnp.unstack(jnp.tanh(weights @ jnp.stack(y)))

    return matrices.iteration_matrix(rates, jnp.unstack(y), 0.1, transposed).solve(b)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("size", [3, 20], ids=["written out", "by loops"])
def test_the_iteration_matrix(size, transposed):
    random = np.random.default_rng(size)
    weights, (y, b) = random.normal(size=(size, size)), random.normal(size=(2, size))
    matrix = np.eye(size) - 0.1 * weights / np.cosh(weights @ y)[:, None] ** 2
    found = primitive.call(solve_iteration, transposed, weights, y, b)
    np.testing.assert_allclose(found, np.linalg.solve(matrix.T if transposed else matrix, b))


def test_a_jacobian_has_only_the_entries_that_its_structure_allows():
    def rates(y):
        return [y[0] * y[1], jnp.sqrt(y[2]), jnp.ones(())]

    found = matrices.sparse_jacobian(rates, list(jnp.array([2.0, 3.0, 4.0])))
    assert found == [{0: 3.0, 1: 2.0}, {2: 0.25}, {}]
