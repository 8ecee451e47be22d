"""One iteration of the search: by an Optax optimiser at first, then by Levenberg-Marquardt.

An iteration evaluates the trial point, keeps it if it is the best so far, proposes the next trial,
and decides whether to stop. Every array has a row for each start. Points are coordinates in the
unit box, and the objective is the negative log-likelihood, which is about half of chi-square.

With g the gradient and H the Gauss-Newton curvature at the best point, the Levenberg-Marquardt
step s solves

    (H + S + B + (damping / radius) I) s = -g

The radius plays the part of a trust region's. It grows when a step gains about what the quadratic
model promised, and shrinks when it does not, so steps range from Gauss-Newton's to short ones
down the gradient (Nocedal and Wright, Numerical Optimization, 2006, sections 4.1 and 10.3).

B holds the bounds. It is diagonal, and slows a parameter as it nears the bound that it is heading
for (Coleman and Li, SIAM J. Optimization 6:418, 1996). A parameter that is pressed against a bound
is left out of the step altogether, and the trial is clipped to the box.

S is zero for most searches. Where residuals are large beside a parameter's effect, Gauss-Newton
misses part of the curvature. The damping must then stand in for that part, and it all but stops
any parameter with a weak effect, such as a rate on its way to a bound. So a search that is slow to
end adds a secant estimate S of the missing part, much as NL2SOL does (Dennis, Gay and Welsch, ACM
Trans. Math. Software 7:348, 1981). Only the positive part of S is used.
"""

import contextlib
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from bonejax.fitting.objective import Objective, Point
from bonejax.fitting.optimizers import Memory, Optimizer, initial_memories, propose_step

_Tree = TypeVar("_Tree")

# The trust region. The gain ratio is what a step gained over what the model promised. Larger
# factors find the right radius in fewer iterations, but overshoot it further.
_GOOD_GAIN_RATIO = 0.6  # above this, the radius grows
_POOR_GAIN_RATIO = 0.05  # below this, it shrinks
_GROWTH_FACTOR = 5.0
_SHRINK_FACTOR = 0.125
# The first damping, as a share of the largest curvature, so that the data's units do not matter.
_FIRST_DAMPING_SHARE = 1e-3
# This keeps the step's equations solvable where the curvature is zero, as when all limits hold.
_LEAST_DAMPING = 1e-100
# The weight of Coleman and Li's term. A larger one keeps more steps out of the box's corners, but
# is slower to reach an optimum that does lie on a bound.
_BOUND_BRAKING = 0.5
# This keeps that term finite for a parameter that is on its bound.
_LEAST_ROOM = 1e-12
# Most searches end within this many Levenberg-Marquardt iterations, and are quickest without S.
_ITERATIONS_BEFORE_SECANT = 20

# A search has converged when chi-square could fall by no more than this: 3 % of a standard error.
_CONVERGED_GAIN = 1e-3
# That possible gain is found with a ridge added to the curvature. It stands for the walls of the
# box: without it, a flat direction would promise a gain from a step of any length.
_RIDGE = 1e-2
# Below a chi-square of 1 the ridge shrinks with it. This share of the damping keeps it above zero.
_RIDGE_SHARE_OF_DAMPING = 1e-12

# Levenberg-Marquardt stops at any of the following, converged or not. Each trades iterations
# against the last digits of the optimum. A start whose first point fails stops at once.
_NEGLIGIBLE_GAIN_SHARE = 1e-8  # of chi-square
_NEGLIGIBLE_STEP = 1e-11  # of a side of the box
# Near an optimum, the solver's own error gets steps rejected however short they are.
_MOST_REJECTIONS_IF_CONVERGED = 2  # in a row
_MOST_REJECTIONS = 15  # in a row, by when the radius has shrunk by a factor of over 1e13


class Budget(NamedTuple):
    """The most iterations in each of the two phases."""

    optax: int
    polish: int  # of Levenberg-Marquardt


class TrustRegion(NamedTuple):
    """What Levenberg-Marquardt carries from one iteration to the next.

    Attributes:
        damping: The damping at a radius of one. It is fixed when the phase begins.
        radius: How far the quadratic model is trusted, relative to the first step.
        secant: S, the estimate of the curvature that Gauss-Newton misses.
    """

    damping: np.ndarray
    radius: np.ndarray
    secant: np.ndarray


class SearchState(NamedTuple):
    """The state of each start.

    Attributes:
        best: The lowest point so far. Its value is infinite until a point has been solved.
        trial: The coordinates to evaluate next.
        movable: Which parameters the search may change. A profile holds one of them fixed.
        memory: The Optax optimiser's, or None if the budget gives it no iterations.
        region: Levenberg-Marquardt's.
        iterations: How many have been taken, in both phases together.
        rejections: How many Levenberg-Marquardt steps in a row have failed to improve on `best`.
        converged: Whether `best` is an optimum, to within the tolerance.
        done: Whether the start has ended, converged or not.
    """

    best: Point
    trial: np.ndarray
    movable: np.ndarray
    memory: Memory | None
    region: TrustRegion
    iterations: np.ndarray
    rejections: np.ndarray
    converged: np.ndarray
    done: np.ndarray


def initial_state(
    objective: Objective,
    optimizer: Optimizer,
    budget: Budget,
    starts: np.ndarray,
    movable: np.ndarray | bool,
) -> SearchState:
    """The state before the first iteration, whose trial points are the starts themselves."""
    count, width = starts.shape
    row_count = len(objective.rows.sigma)
    unsolved = Point(
        coordinates=np.zeros((count, width)),
        value=np.full(count, np.inf),
        gradient=np.zeros((count, width)),
        curvature=np.zeros((count, width, width)),
        misfit=np.zeros(count),
        predicted=np.zeros((count, row_count)),
        sigma=np.zeros((count, row_count)),
    )
    return SearchState(
        best=unsolved,
        trial=starts,
        movable=np.full(starts.shape, movable),
        memory=initial_memories(objective, optimizer, starts) if budget.optax else None,
        region=TrustRegion(
            damping=np.ones(count), radius=np.ones(count), secant=np.zeros((count, width, width))
        ),
        iterations=np.zeros(count, int),
        rejections=np.zeros(count, int),
        converged=np.zeros(count, bool),
        done=np.zeros(count, bool),
    )


def iterate(
    objective: Objective, optimizer: Optimizer, budget: Budget, state: SearchState
) -> SearchState:
    """Evaluate each trial point, keep it if it is better, and choose the next."""
    tried = objective.at(state.trial)
    improved = tried.value < state.best.value
    best = _choose(improved, tried, state.best)

    # Starts may be in different phases, so both kinds of step are found, and each takes its own.
    region = _updated_region(state, budget, tried, best)
    unblocked = state.movable & ~_is_pressed_on_bound(best)
    trial = best.coordinates + _levenberg_marquardt_step(best, unblocked, region)
    memory = state.memory
    in_optax_phase = state.iterations < budget.optax
    if in_optax_phase.any():
        optax_trial, memory = _optax_trial(objective, optimizer, state, tried, best)
        trial = _choose(in_optax_phase, optax_trial, trial)

    rejected = _is_polishing(state, budget) & ~improved
    moved = state._replace(
        best=best,
        trial=trial.clip(0, 1),
        memory=memory,
        region=region,
        rejections=np.where(rejected, state.rejections + 1, 0),
    )
    converged, done = _check_termination(moved, budget, unblocked)
    return moved._replace(iterations=state.iterations + 1, converged=converged, done=done)


def _is_polishing(state: SearchState, budget: Budget) -> np.ndarray:
    """Whether the point that this iteration evaluates was proposed by Levenberg-Marquardt."""
    return state.iterations > budget.optax


def _choose(condition: np.ndarray, if_true: _Tree, if_false: _Tree) -> _Tree:
    """`np.where` for pytrees: each start takes its whole row from one of the two."""

    def choose_rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        by_row = condition.reshape((-1,) + (1,) * (second.ndim - 1))
        return np.where(by_row, first, second).astype(second.dtype)

    return jax.tree.map(choose_rows, if_true, if_false)


# Optax


def _optax_trial(
    objective: Objective, optimizer: Optimizer, state: SearchState, tried: Point, best: Point
) -> tuple[np.ndarray, Memory | None]:
    """The optimiser's next point, and its memory. It goes on from the point tried, even uphill."""
    assert state.memory is not None
    held_fixed = tried._replace(gradient=tried.gradient * state.movable)
    change, memory = propose_step(objective, optimizer, held_fixed, state.memory)
    # A failed point has no gradient to follow, so the search goes back halfway to the best one.
    usable = np.isfinite(tried.value) & np.isfinite(change).all(axis=1)
    halfway_back = (state.trial + best.coordinates) / 2
    trial = _choose(usable, state.trial + change, halfway_back)
    return trial, _choose(usable, memory, state.memory)


# Levenberg-Marquardt


def _levenberg_marquardt_step(
    best: Point, unblocked: np.ndarray, region: TrustRegion
) -> np.ndarray:
    """The step s of the equation at the top of this file."""
    curvature = _curvature_with_secant(best, region.secant) + _bound_curvature(best)
    return _damped_newton_step(best.gradient, curvature, unblocked, region.damping / region.radius)


def _is_pressed_on_bound(point: Point) -> np.ndarray:
    """The active set: the parameters that are on a bound, with downhill leading out of the box."""
    on_lower = (point.coordinates <= 0) & (point.gradient > 0)
    on_upper = (point.coordinates >= 1) & (point.gradient < 0)
    return on_lower | on_upper


def _bound_curvature(point: Point) -> np.ndarray:
    """B, which grows as the room downhill runs out. Without it, early steps end in corners."""
    room = np.where(point.gradient > 0, point.coordinates, 1 - point.coordinates) + _LEAST_ROOM
    diagonal = _BOUND_BRAKING * np.abs(point.gradient) / room
    return diagonal[:, None] * np.eye(diagonal.shape[1])


def _damped_newton_step(
    gradient: np.ndarray, curvature: np.ndarray, unblocked: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """Solve (curvature + damping I) s = -gradient in the unblocked parameters, or give NaN."""
    matrices = np.where(unblocked[:, None] & unblocked[:, :, None], curvature, 0.0)
    matrices += damping[:, None, None] * np.eye(unblocked.shape[1])
    downhill = np.where(unblocked, -gradient, 0.0)[..., None]
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, downhill)[..., 0]
    # Rounding has lost one start's damping beside a singular curvature. That must not stop the
    # others, so each is solved by itself.
    step = np.full(unblocked.shape, np.nan)
    for start, matrix in enumerate(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            step[start] = np.linalg.solve(matrix, downhill[start, :, 0])
    return step


def _updated_region(state: SearchState, budget: Budget, tried: Point, best: Point) -> TrustRegion:
    """Learn from the step just tried. Until Levenberg-Marquardt has taken one, start afresh."""
    polishing = _is_polishing(state, budget)
    largest_curvature = np.diagonal(best.curvature, axis1=1, axis2=2).max(axis=1)
    first_damping = _FIRST_DAMPING_SHARE * largest_curvature + _LEAST_DAMPING
    is_slow = state.iterations >= budget.optax + _ITERATIONS_BEFORE_SECANT
    return TrustRegion(
        damping=np.where(polishing, state.region.damping, first_damping),
        radius=np.where(polishing, state.region.radius * _radius_factor(state, tried), 1.0),
        secant=_updated_secant(state, tried, is_slow),
    )


def _radius_factor(state: SearchState, tried: Point) -> np.ndarray:
    """How to change the radius, by what a step gained against what the quadratic model promised."""
    before = state.best
    step = tried.coordinates - before.coordinates
    curvature = _curvature_with_secant(before, state.region.secant)
    promised = -np.vecdot(step, before.gradient + 0.5 * np.matvec(curvature, step))
    with np.errstate(invalid="ignore"):  # both values are infinite before the first success
        gained = np.where(tried.value < before.value, before.value - tried.value, -np.inf)
    is_good = (promised > 0) & (gained > _GOOD_GAIN_RATIO * promised)
    is_acceptable = gained >= _POOR_GAIN_RATIO * promised
    return np.where(is_acceptable, np.where(is_good, _GROWTH_FACTOR, 1.0), _SHRINK_FACTOR)


# The curvature that Gauss-Newton misses


def _updated_secant(state: SearchState, tried: Point, wanted: np.ndarray) -> np.ndarray:
    """A secant update of S, which makes the whole curvature explain the last change of gradient.

    With s the step and y the change of gradient, S should give z = y - H s, the part that
    Gauss-Newton leaves unexplained. H is the mean of its values at the step's two ends; NL2SOL
    itself takes z from the change in the Jacobian. With m = z - S s and v = y / (y.s), the update

        S + m v^T + v m^T - (m.s) v v^T

    does so (Nocedal and Wright 2006, section 10.3). It needs y.s > 0, and is skipped otherwise.
    """
    secant = state.region.secant
    if not wanted.any():
        return secant
    before = state.best
    step = tried.coordinates - before.coordinates
    gradient_change = (tried.gradient - before.gradient) * state.movable
    explained = np.matvec(before.curvature + tried.curvature, step) / 2 * state.movable
    unexplained = gradient_change - explained
    with np.errstate(all="ignore"):  # a failed or null step is passed over below
        # Sizing: S should vanish with the residuals, so it is first shrunk to what this step saw.
        secant_along_step = np.vecdot(step, np.matvec(secant, step))
        sizing = np.fmin(np.abs(np.vecdot(step, unexplained) / secant_along_step), 1)
        sized = sizing[:, None, None] * secant

        m = unexplained - np.matvec(sized, step)
        y_dot_s = np.vecdot(step, gradient_change)
        v = gradient_change / y_dot_s[:, None]
        # Each of the two outer products carries half of the formula's last term.
        w = m - np.vecdot(m, step)[:, None] * v / 2
        updated = sized + w[:, :, None] * v[:, None] + v[:, :, None] * w[:, None]
    is_finite = np.isfinite(tried.value) & np.isfinite(updated).all(axis=(1, 2))
    return _choose(wanted & (y_dot_s > 0) & is_finite, updated, secant)


def _curvature_with_secant(point: Point, secant: np.ndarray) -> np.ndarray:
    """H + S, with only the positive part of S, so that steps still go downhill."""
    if not secant.any():
        return point.curvature
    eigenvalues, eigenvectors = np.linalg.eigh(secant)
    positive_part = (eigenvectors * np.maximum(eigenvalues, 0)[:, None]) @ eigenvectors.mT
    return point.curvature + positive_part


# When to stop


def _check_termination(
    state: SearchState, budget: Budget, unblocked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each start has converged, and whether it is done.

    The test is on the Newton decrement g^T H^-1 g, which is what a full Gauss-Newton step would
    take off chi-square. Unlike the size of the gradient, it does not depend on anything's units.
    """
    best = state.best
    solved = np.isfinite(best.value)
    ridge = _RIDGE * np.minimum(best.misfit, 1) + _RIDGE_SHARE_OF_DAMPING * state.region.damping
    full_step = _damped_newton_step(best.gradient, best.curvature, unblocked, ridge)
    possible_gain = -np.vecdot(best.gradient, full_step)
    tolerance = _CONVERGED_GAIN * best.tolerance_scale
    converged = solved & (possible_gain <= tolerance)

    stalled = (
        (possible_gain <= _NEGLIGIBLE_GAIN_SHARE * best.misfit)
        | (converged & (state.rejections > _MOST_REJECTIONS_IF_CONVERGED))
        | (state.rejections > _MOST_REJECTIONS)
        | (np.abs(state.trial - best.coordinates).max(axis=1) < _NEGLIGIBLE_STEP)
    )
    out_of_budget = state.iterations >= budget.optax + budget.polish
    done = ~solved | (_is_polishing(state, budget) & stalled) | out_of_budget

    # The full step may pass through a wall, and so promise a gain that cannot be had. Solving
    # within the walls is slower, so it is done only for a start that would end unconverged.
    for start in np.flatnonzero(done & solved & ~converged):
        gain = _gain_within_box(best.pick(start), state.movable[start], ridge[start])
        converged[start] = gain <= tolerance[start]
    return converged, done


def _gain_within_box(point: Point, movable: np.ndarray, ridge: float) -> float:
    """The most that the Gauss-Newton model lets chi-square fall, for one start, inside the box.

    The model's change in chi-square is 2 g.s + s.H.s. With A^T A = H and A^T b = -g, that is
    |A s - b|^2 - |b|^2, so this is a problem of bounded-variable least squares (BVLS).
    """
    from scipy.optimize import lsq_linear  # noqa: PLC0415 - slow to import

    coordinates = point.coordinates[movable]
    gradient = point.gradient[movable]
    eigenvalues, eigenvectors = np.linalg.eigh(point.curvature[np.ix_(movable, movable)])
    roots = np.sqrt(np.maximum(eigenvalues, 0) + ridge)
    a = roots[:, None] * eigenvectors.T
    b = -(gradient @ eigenvectors) / roots
    step = lsq_linear(a, b, bounds=(-coordinates, 1 - coordinates), method="bvls").x
    return float(-2 * gradient @ step - np.sum((a @ step) ** 2))
