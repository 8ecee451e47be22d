"""The straight-line linear algebra, against NumPy's."""

import numpy as np
import pytest

from bonejax.numerics.linear import dense, shifted_inverse
from bonejax.numerics.small_matrices import is_stable, solve_linear


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_sparse_matrices(size):
    random = np.random.default_rng(size)
    for _ in range(20):
        present = (random.random((size, size)) < 0.7) | np.eye(size, dtype=bool)
        array, b = present * (random.normal(size=(size, size)) - np.eye(size)), random.random(size)
        matrix = [{j: x for j, x in enumerate(row) if x} for row in array]
        np.testing.assert_allclose(solve_linear(matrix, tuple(b)), np.linalg.solve(array, b))
        inverse = np.linalg.inv(np.eye(size) - 0.1 * array)
        np.testing.assert_allclose(dense(shifted_inverse(matrix, 0.1)[0]), inverse, atol=1e-12)
        assert is_stable(matrix) == (np.linalg.eigvals(array).real < 0).all()
