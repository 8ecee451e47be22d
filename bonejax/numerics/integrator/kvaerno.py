"""One step of Kvaerno's method of order five, and an interpolant for it.

The method is an ESDIRK: a Runge-Kutta method whose first stage is explicit and whose other six are
implicit, each with the same diagonal coefficient. It is L-stable, and its last stage is the step's
result (Kværnø, BIT Numerical Mathematics 44:489, 2004). Stage `i` solves

    k[i] = f(t + c[i] h, y + h sum(A[i, j] k[j] for j < i) + GAMMA h k[i])

by two chord iterations: Newton's method with one matrix `I - GAMMA h J` for the whole step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator.matrices import iteration_matrix
from bonejax.numerics.integrator.system import Scalars, values_of
from bonejax.numerics.kernel.primitive import Table

ORDER = 5
GAMMA = 0.26
STAGES = 6  # the implicit ones


def _square(rows: list[list[float]]) -> np.ndarray:
    return np.array([row + [0.0] * (STAGES - len(row)) for row in rows])


# For each implicit stage, the weights of the earlier slopes: A below its diagonal.
LOWER = _square(
    [
        [GAMMA],
        [0.13, 0.84033320996790809],
        [0.22371961478320505, 0.47675532319799699, -0.06470895363112615],
        [0.16648564323248321, 0.10450018841591720, 0.03631482272098715, -0.13090704451073998],
        [0.13855640231268224, 0, -0.04245337201752043, 0.02446657898003141, 0.61943039072480676],
        [
            *(0.13659751177640291, 0, -0.05496908796538376, -0.04118626728321046),
            *(0.62993304899016403, 0.06962479448202728),
        ],
    ]
)
NODES = np.append(LOWER[:-2].sum(axis=1) + GAMMA, [1.0, 1.0])
# The weights of all seven slopes in the step, and in the embedded method of order four.
SOLUTION = np.append(LOWER[-1], GAMMA)
_EMBEDDED = np.append(LOWER[-2, :-1], [GAMMA, 0])
_ERROR = SOLUTION - _EMBEDDED
# Each stage's first guess at its slope, extrapolated from the earlier ones. These are the
# predictors that Diffrax's Kvaerno5 uses.
_PREDICTORS = _square(
    [
        [1.0],
        [-1.366025403784441, 2.3660254037844357],
        [-0.19650552613122207, 0.8113579546496623, 0.38514757148155954],
        [0.10375304369958693, 0.937994698066431, -0.04174774176601781],
        [-0.17281112873898072, 0.6235784481025847, 0.5492326806363959],
        list(_EMBEDDED[:-1]),
    ]
)

# The first slope counts this many times more in a step than in its error estimate. So the
# estimate understates by as much the error from a kink that comes before the first stage.
KINK_UNDERESTIMATE = float(abs(SOLUTION[0] / _ERROR[0]))
# The share of its last correction that a chord iteration is taken to leave as error.
_CONTRACTION = 0.1
_FORCE_REJECTION = 1e12
# Up to this many states, the stages are worth writing out. A kernel judges that for itself.
_MOST_UNROLLED = 4


def _interpolant() -> np.ndarray:
    """The weights of the seven slopes in each of the three coefficients of `interpolate`.

    Five conditions give order four (Hairer, Nørsett and Wanner 1993, II.6). The sixth leaves out
    the sixth slope, which nearly repeats the last. The seventh is that a very stiff state follows a
    quartic exactly.
    """
    a = np.diag([0.0, *[GAMMA] * STAGES])
    a[1:, :-1] += LOWER
    c = a.sum(axis=1)
    quartic = np.append(0, np.linalg.solve(a[1:, 1:], c[1:] ** 4))
    conditions = np.array([c**0, c, c**2, c**3, a @ c**2, np.eye(STAGES + 1)[5], quartic])
    # Each condition asks for a multiple of one power of the step's fraction s.
    powers = [(1, 1), (2, 1 / 2), (3, 1 / 3), (4, 1 / 4), (4, 1 / 12), (1, 0), (4, 1)]
    # s^n = s - s (1 - s) (1 + s + ... + s^(n-2))
    wanted = np.array([[-size * (j < n - 1) for j in range(3)] for n, size in powers])
    weights = np.linalg.solve(conditions, wanted).T
    return np.where(np.abs(weights) < 1e-12, 0, weights)


INTERPOLANT = _interpolant()


class Step(NamedTuple):
    """A proposed step. Each array has the shape of the states, after any axis named here."""

    y: jax.Array  # at the end
    slope: jax.Array  # at the end
    error: jax.Array  # in size; large too if an iteration has not converged
    interpolant_coefficients: jax.Array  # three
    stages: jax.Array  # the values at each implicit stage, without any derivatives


class _Stages(NamedTuple):
    """What is known after some of the stages."""

    earlier_slopes: Table  # zero where they are still to come
    slope: jax.Array
    y: jax.Array
    newton_residual: jax.Array  # the largest last correction of any stage


def step(
    field: Callable[[jax.Array, jax.Array], jax.Array],
    rates: Callable[[jax.Array, Scalars], Scalars],
    t: jax.Array,
    h: jax.Array,
    y: jax.Array,
    slope: jax.Array,
) -> Step:
    """Step from `y`, whose slope is given, over `h`.

    `field` takes every block of the states, and `rates` only the values. Derivatives obey the
    values' linearised equations, so the one Jacobian serves every block.
    """
    diagonal = GAMMA * h
    # The first stage is mid-step, so its Jacobian suits all six better than the start's.
    to_middle = NODES[0] * h
    middle = values_of(y + to_middle * slope)
    matrix = iteration_matrix(lambda y: rates(t + to_middle, y), middle, diagonal)

    def stage(known: _Stages, coefficients: tuple[Any, ...]) -> tuple[_Stages, jax.Array]:
        position, node, weights, predictor = coefficients
        slopes = known.earlier_slopes.with_row(position, known.slope)
        explicit_part = y + h * weighted(weights, slopes.rows)

        def chord(iterate: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, None]:
            k, _correction = iterate
            correction = matrix.solve(field(t + node * h, explicit_part + diagonal * k) - k)
            return (k + correction, correction), None

        guess = weighted(predictor, slopes.rows)
        (k, correction), _ = lax.scan(chord, (guess, guess), length=2)
        state = explicit_part + diagonal * k
        residual = lax.max(known.newton_residual, lax.abs(correction))
        return _Stages(slopes, k, state, residual), lax.index_in_dim(state, 0, keepdims=False)

    before = _Stages(Table(jnp.zeros((STAGES, *y.shape))), slope, y, jnp.zeros(y.shape))
    rows = np.arange(STAGES), NODES, LOWER, _PREDICTORS
    after, stages = lax.scan(stage, before, rows, unroll=y.size <= _MOST_UNROLLED)

    def across_step(weights: np.ndarray) -> jax.Array:
        earlier = weighted(weights[..., :-1], after.earlier_slopes.rows)
        return h * (earlier + weights[..., -1, None, None] * after.slope)

    # The estimate is filtered through the matrix, or a fast mode that has long decayed would still
    # limit the step (Shampine; see Hairer and Wanner 1996, IV.8).
    truncation = lax.abs(matrix.solve(across_step(_ERROR)))
    iteration = _CONTRACTION * diagonal * after.newton_residual
    # det(I - GAMMA h J) turns negative once a real eigenvalue exceeds 1 / (GAMMA h). The method
    # then damps a mode that should grow, and its error estimate looks small. Inflate it, so that
    # the step is rejected.
    instability_penalty = jnp.where(matrix.is_negative, _FORCE_REJECTION, 1.0)
    error = instability_penalty * lax.max(truncation, iteration)
    return Step(after.y, after.slope, error, across_step(INTERPOLANT), stages)


def weighted(weights: jax.Array | np.ndarray, rows: jax.Array) -> jax.Array:
    """The sum of some rows, each times its weight. Weights in rows give a sum for each."""
    columns = jnp.unstack(jnp.expand_dims(weights, (-2, -1)), axis=-3)
    return functools.reduce(lax.add, map(jnp.multiply, columns, jnp.unstack(rows)))


def interpolate(
    start: jax.Array, end: jax.Array, coefficients: jax.Array, s: jax.Array
) -> jax.Array:
    """The state a fraction `s` of the way through a step, to fourth order."""
    p0, p1, p2 = jnp.unstack(coefficients)
    return start + s * (end - start + (1 - s) * (p0 + s * (p1 + s * p2)))
