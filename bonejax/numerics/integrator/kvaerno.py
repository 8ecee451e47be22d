"""One step of Kvaerno's method of order five, and an interpolant for it.

The method is an ESDIRK, a singly diagonally implicit Runge-Kutta method with an explicit first
stage (Kværnø, BIT Numerical Mathematics 44:489, 2004). For `y' = f(t, y)` and a step of size `h`,
it finds seven slopes. The first is `k[0] = f(t, y)`, and each of the other six solves

    k[i] = f(t + c[i] h, Y[i]),  where  Y[i] = y + h sum(A[i, j] k[j] for j < i) + GAMMA h k[i].

- The last stage's value `Y[6]` is the step's result, so its slope is the first of the next step.
- The stage before it is a result of order four. The difference of the two estimates the error.
- The method is L-stable: a mode that decays much faster than the step is damped to nothing, so
  stiffness does not limit the step.
- All six stages have the same `GAMMA`, so one factorisation of `I - GAMMA h J` serves them all,
  where `J` is the Jacobian of `f`. Newton's method with a fixed matrix is the chord iteration.

Each stage takes exactly two chord iterations, so a step has no branch, and the runs of a batch stay
together. There is no test of convergence. Instead the last correction counts as error, so a step
that has not converged is rejected and shortened like any other.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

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
    """A lower triangle, filled out with zeros."""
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
# Each implicit stage's time, as a fraction of the step: c. One of them is beyond the end.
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
_CHORD_ITERATIONS = 2
# The share of its last correction that a chord iteration is taken to leave as error.
_CONTRACTION = 0.1
# A factor on an error estimate that puts it beyond any tolerance.
_FORCE_REJECTION = 1e12
# Up to this many states, the stages are worth writing out. A kernel judges that for itself.
_MOST_UNROLLED = 4
# A weight of the interpolant that is below this is a zero, apart from rounding.
_ROUNDING = 1e-12


def _interpolant() -> np.ndarray:
    """The weights of the seven slopes in each of the three coefficients of `interpolate`.

    Five conditions give order four (Hairer, Nørsett and Wanner 1993, II.6). The sixth leaves out
    the sixth slope, which nearly repeats the last. The seventh is that a very stiff state follows a
    quartic exactly.
    """
    a = np.diag([0.0, *[GAMMA] * STAGES])
    a[1:, :-1] += LOWER
    c = a.sum(axis=1)
    stiff_quartic = np.append(0, np.linalg.solve(a[1:, 1:], c[1:] ** 4))
    sixth_slope = np.eye(STAGES + 1)[5]
    # Each condition is `vector @ b(s) = size * s^power`, where `b(s)` weighs the slopes at the
    # fraction `s` of the step.
    vectors, powers, sizes = zip(
        (c**0, 1, 1),
        (c, 2, 1 / 2),
        (c**2, 3, 1 / 3),
        (c**3, 4, 1 / 4),
        (a @ c**2, 4, 1 / 12),
        (sixth_slope, 1, 0),
        (stiff_quartic, 4, 1),
        strict=True,
    )
    # In the form of `interpolate`, s^n = s - s (1 - s) (1 + s + ... + s^(n-2)).
    has_term = np.arange(3) < np.array(powers)[:, None] - 1
    wanted = -np.array(sizes)[:, None] * has_term
    weights = np.linalg.solve(np.array(vectors), wanted).T
    return np.where(np.abs(weights) < _ROUNDING, 0, weights)


INTERPOLANT = _interpolant()


class Step(NamedTuple):
    """A proposed step. Each array has the shape of the states, after any axis named here."""

    y: jax.Array  # at the end
    slope: jax.Array  # at the end
    error: jax.Array  # in size; large too if an iteration has not converged
    interpolant_coefficients: jax.Array  # three, for `interpolate`
    stages: jax.Array  # the values at each implicit stage, without any derivatives


class _Stages(NamedTuple):
    """What is known after some of the stages."""

    earlier_slopes: Table  # zero where they are still to come
    slope: jax.Array  # of the latest
    y: jax.Array  # at the latest
    newton_residual: jax.Array  # the largest last correction of any stage


class _TableauRow(NamedTuple):
    """The coefficients of one implicit stage. `lax.scan` takes them stacked."""

    position: jax.Array
    node: jax.Array
    weights: jax.Array
    predictor: jax.Array


class _Iterate(NamedTuple):
    """A stage's slope during the chord iteration, and the correction that gave it."""

    slope: jax.Array
    correction: jax.Array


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

    def stage(known: _Stages, row: _TableauRow) -> tuple[_Stages, jax.Array]:
        slopes = known.earlier_slopes.with_row(row.position, known.slope)
        explicit_part = y + h * weighted_sum(row.weights, slopes.rows)

        def chord(iterate: _Iterate, _: None) -> tuple[_Iterate, None]:
            k = iterate.slope
            correction = matrix.solve(field(t + row.node * h, explicit_part + diagonal * k) - k)
            return _Iterate(k + correction, correction), None

        guess = weighted_sum(row.predictor, slopes.rows)
        # The first correction is never read, so any array of the right shape will do.
        found, _ = lax.scan(chord, _Iterate(guess, guess), length=_CHORD_ITERATIONS)
        stage_y = explicit_part + diagonal * found.slope
        residual = lax.max(known.newton_residual, lax.abs(found.correction))
        values = lax.index_in_dim(stage_y, 0, keepdims=False)
        return _Stages(slopes, found.slope, stage_y, residual), values

    before = _Stages(Table(jnp.zeros((STAGES, *y.shape))), slope, y, jnp.zeros(y.shape))
    tableau = _TableauRow._make([np.arange(STAGES), NODES, LOWER, _PREDICTORS])
    after, stages = lax.scan(stage, before, tableau, unroll=y.size <= _MOST_UNROLLED)

    def across_step(weights: np.ndarray) -> jax.Array:
        """`h` times a weighted sum of all seven slopes."""
        earlier = weighted_sum(weights[..., :-1], after.earlier_slopes.rows)
        return h * (earlier + weights[..., -1, None, None] * after.slope)

    # The estimate is filtered through the matrix, or a fast mode that has long decayed would still
    # limit the step (Shampine; see Hairer and Wanner 1996, IV.8).
    truncation_error = lax.abs(matrix.solve(across_step(_ERROR)))
    iteration_error = _CONTRACTION * diagonal * after.newton_residual
    # det(I - GAMMA h J) turns negative once a real eigenvalue exceeds 1 / (GAMMA h). The method
    # then damps a mode that should grow, and its error estimate looks small. Inflate it, so that
    # the step is rejected.
    instability_penalty = jnp.where(matrix.is_negative, _FORCE_REJECTION, 1.0)
    error = instability_penalty * lax.max(truncation_error, iteration_error)
    return Step(after.y, after.slope, error, across_step(INTERPOLANT), stages)


def weighted_sum(weights: jax.Array | np.ndarray, rows: jax.Array) -> jax.Array:
    """The sum of some rows, each times its weight. A matrix of weights gives several sums.

    It is written term by term, since XLA makes a call for each small matrix product.
    """
    columns = jnp.unstack(jnp.expand_dims(weights, (-2, -1)), axis=-3)
    return functools.reduce(lax.add, map(jnp.multiply, columns, jnp.unstack(rows)))


def interpolate(
    start: jax.Array, end: jax.Array, coefficients: jax.Array, s: jax.Array
) -> jax.Array:
    """The state a fraction `s` of the way through a step, to fourth order."""
    p0, p1, p2 = jnp.unstack(coefficients)
    return start + s * (end - start + (1 - s) * (p0 + s * (p1 + s * p2)))
