"""One step of each of some starts: by an Optax optimiser at first, then by Levenberg-Marquardt.

Levenberg-Marquardt takes the Gauss-Newton step with a multiple of the identity added to the
curvature, and adapts that damping by how well the last step kept its promise (Nocedal and Wright
2006, sections 4.1 and 10.3). To hold bounds, a parameter that is pressed against one is left out of
the step, and one that nears one is slowed (Coleman and Li, SIAM J. Optimization 6:418, 1996).

Where residuals are large beside a parameter's effect, Gauss-Newton misses part of the curvature.
The damping must then stand in for that part, and it all but stops any parameter with a weak effect,
such as a rate on its way to a bound. So a search that is slow to end adds a secant estimate of the
missing part, as NL2SOL does (Dennis, Gay and Welsch, ACM Trans. Math. Software 7:348, 1981).

Every array has a row for each start.
"""

import contextlib
import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from bonejax.fitting.objective import Objective, Point, in_batches
from bonejax.fitting.optimizers import Optimizer, initial_memories, updates

# A step that gains over the first share of what it promised widens the radius, and one that gains
# under the second narrows it.
_GOOD_GAIN, _POOR_GAIN = 0.6, 0.05
_WIDEN, _NARROW = 5.0, 0.125
# The first damping, as a share of the largest curvature, so that the data's units do not matter.
_FIRST_DAMPING = 1e-3
# A search has converged when chi-square could fall by no more than this: 3 % of a standard error.
_SETTLED = 1e-3
# Most searches end within this many Levenberg-Marquardt steps, and are quickest without the secant.
_PLAIN_STEPS = 20


class Budget(NamedTuple):
    """The most steps in each of the two phases."""

    optax: int
    polish: int


class Search(NamedTuple):
    """The state of each start."""

    best: Point
    trial: np.ndarray
    movable: np.ndarray
    optimizer: Any
    damping: np.ndarray  # is divided by the radius
    radius: np.ndarray
    secant: np.ndarray  # the curvature that Gauss-Newton misses
    steps: np.ndarray
    rejections: np.ndarray
    converged: np.ndarray
    done: np.ndarray


def unstarted(
    goal: Objective, starts: np.ndarray, movable: Any, optimizer: Optimizer, budget: Budget
) -> Search:
    """The state before the first step."""
    count, width = starts.shape
    rows = np.zeros((count, len(goal.rows.sigma)))
    curvature = np.zeros((count, width, width))
    nowhere = Point(
        0 * starts, np.full(count, np.inf), 0 * starts, curvature, rows[:, 0], rows, rows
    )
    initial = functools.partial(initial_memories, optimizer)
    return Search(
        best=nowhere,
        trial=starts,
        movable=np.full(starts.shape, movable),
        optimizer=in_batches(initial, goal.batch, starts) if budget.optax else (),
        damping=np.ones(count),
        radius=np.ones(count),
        secant=np.zeros_like(curvature),
        steps=np.zeros(count, int),
        rejections=np.zeros(count, int),
        converged=np.zeros(count, bool),
        done=np.zeros(count, bool),
    )


def take_step(goal: Objective, optimizer: Optimizer, budget: Budget, state: Search) -> Search:
    """Evaluate each trial point, keep it if it is better, and choose the next."""
    point = goal.at(state.trial)
    improved, polishing = point.value < state.best.value, state.steps > budget.optax
    best = _choose(improved, point, state.best)
    pinned = ((best.unit <= 0) & (best.gradient > 0)) | ((best.unit >= 1) & (best.gradient < 0))
    loose = state.movable & ~pinned

    largest = np.diagonal(best.curvature, axis1=1, axis2=2).max(axis=1)
    damping = np.where(polishing, state.damping, _FIRST_DAMPING * largest + 1e-100)
    factor = _radius_factor(_with_secant(state.best, state.secant), point)
    radius = np.where(polishing, state.radius * factor, 1.0)
    slow = state.steps >= budget.optax + _PLAIN_STEPS
    secant = _updated_secant(state, point, slow)
    trial = best.unit + _newton(_braked(_with_secant(best, secant)), loose, damping / radius)
    memory = state.optimizer
    if (by_optax := state.steps < budget.optax).any():
        stepped, memory = _optax_step(goal, optimizer, state, point, best)
        trial = _choose(by_optax, stepped, trial)
    trial = trial.clip(0, 1)

    # What a full Gauss-Newton step would still gain. The ridge stands for the walls of the box.
    ridge = 1e-2 * np.minimum(best.misfit, 1) + 1e-12 * damping
    gain = -np.vecdot(best.gradient, _newton(best, loose, ridge))
    usable = np.isfinite(best.value)
    rejections = np.where(improved | ~polishing, 0, state.rejections + 1)
    tolerance = _SETTLED * np.maximum(best.misfit / best.sigma.shape[1], 1)
    converged = usable & (gain <= tolerance)
    # The solver's own error ends the descent, with steps that are refused for no better reason.
    stalled = (gain <= 1e-8 * best.misfit) | (converged & (rejections > 2)) | (rejections > 15)
    stalled |= np.abs(trial - best.unit).max(axis=1) < 1e-11
    done = ~usable | (polishing & stalled) | (state.steps >= budget.optax + budget.polish)
    # That step may pass through a wall. It is slower to solve within them, so that is left to last.
    for start in np.flatnonzero(done & usable & ~converged):
        last = jax.tree.map(operator.itemgetter(start), best)
        within = _gain_within_walls(last, state.movable[start], ridge[start])
        converged[start] = within <= tolerance[start]
    return state._replace(
        best=best,
        trial=trial,
        optimizer=memory,
        damping=damping,
        radius=radius,
        secant=secant,
        steps=state.steps + 1,
        rejections=rejections,
        converged=converged,
        done=done,
    )


def _choose(condition: np.ndarray, chosen: Any, otherwise: Any) -> Any:
    """For each start, its row of one of two pytrees."""

    def rows(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(condition.reshape(-1, *[1] * (b.ndim - 1)), a, b).astype(b.dtype)

    return jax.tree.map(rows, chosen, otherwise)


# Levenberg-Marquardt


def _radius_factor(before: Point, tried: Point) -> np.ndarray:
    """How to change the radius, by what a step gained against what the quadratic model promised."""
    step = tried.unit - before.unit
    promised = -np.vecdot(step, before.gradient + 0.5 * np.matvec(before.curvature, step))
    with np.errstate(invalid="ignore"):  # both values are infinite before the first success
        gained = np.where(tried.value < before.value, before.value - tried.value, -np.inf)
    factor = np.where((promised > 0) & (gained > _GOOD_GAIN * promised), _WIDEN, 1.0)
    return np.where(gained >= _POOR_GAIN * promised, factor, _NARROW)


def _braked(point: Point) -> Point:
    """Coleman and Li's term slows a parameter that nears a bound, or early steps end in corners."""
    room = np.where(point.gradient > 0, point.unit, 1 - point.unit) + 1e-12
    brake = 0.5 * np.abs(point.gradient) / room
    return point._replace(curvature=point.curvature + brake[:, None] * np.eye(brake.shape[1]))


def _newton(point: Point, loose: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The damped Gauss-Newton step, in the loose parameters only. It is NaN if there is none."""
    matrices = np.where(loose[:, None] & loose[:, :, None], point.curvature, 0.0)
    matrices += damping[:, None, None] * np.eye(loose.shape[1])
    downhill = np.where(loose, -point.gradient, 0.0)[..., None]
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, downhill)[..., 0]
    # Rounding has lost the damping beside a singular curvature, which must not stop the others.
    steps = np.full(loose.shape, np.nan)
    for start, matrix in enumerate(matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            steps[start] = np.linalg.solve(matrix, downhill[start, :, 0])
    return steps


def _gain_within_walls(point: Point, movable: np.ndarray, ridge: float) -> float:
    """The most that the Gauss-Newton model lets chi-square fall, for one start, inside the box."""
    from scipy.optimize import lsq_linear  # noqa: PLC0415 - slow to import

    unit, gradient = point.unit[movable], point.gradient[movable]
    strengths, directions = np.linalg.eigh(point.curvature[np.ix_(movable, movable)])
    roots = np.sqrt(np.maximum(strengths, 0) + ridge)
    # The model, 2 g.s + s.H.s, is |A s - b|^2 - |b|^2 with these.
    matrix = roots[:, None] * directions.T
    wanted = -(gradient @ directions) / roots
    step = lsq_linear(matrix, wanted, (-unit, 1 - unit), method="bvls").x
    return float(-2 * gradient @ step - np.sum((matrix @ step) ** 2))


# The curvature that Gauss-Newton misses


def _updated_secant(state: Search, tried: Point, wanted: np.ndarray) -> np.ndarray:
    """NL2SOL's update, which makes the whole curvature explain the last change of gradient."""
    if not wanted.any():
        return state.secant
    before = state.best
    step = tried.unit - before.unit
    change = (tried.gradient - before.gradient) * state.movable
    unexplained = change - np.matvec(before.curvature + tried.curvature, step) / 2 * state.movable
    with np.errstate(all="ignore"):  # a failed or null step is passed over below
        # Sizing: the estimate shrinks as the residuals do.
        held = np.vecdot(step, np.matvec(state.secant, step))
        size = np.fmin(np.abs(np.vecdot(step, unexplained) / held), 1)
        secant = size[:, None, None] * state.secant
        miss = unexplained - np.matvec(secant, step)
        bend = np.vecdot(step, change)
        along = change / bend[:, None]
        half = miss - np.vecdot(miss, step)[:, None] * along / 2
        secant = secant + half[:, :, None] * along[:, None] + along[:, :, None] * half[:, None]
    usable = wanted & (bend > 0) & np.isfinite(tried.value) & np.isfinite(secant).all(axis=(1, 2))
    return _choose(usable, secant, state.secant)


def _with_secant(point: Point, secant: np.ndarray) -> Point:
    """The point with the positive part of the secant added, so that steps still go downhill."""
    if not secant.any():
        return point
    strengths, directions = np.linalg.eigh(secant)
    positive = (directions * np.maximum(strengths, 0)[:, None]) @ directions.mT
    return point._replace(curvature=point.curvature + positive)


# Optax


def _optax_step(
    goal: Objective, optimizer: Optimizer, state: Search, point: Point, best: Point
) -> tuple[np.ndarray, Any]:
    """The optimiser's next point and its state. From a failed point, it is halfway to the best."""
    update = functools.partial(updates, goal.model, optimizer, goal.arguments, goal.box, goal.rows)
    held = point._replace(gradient=point.gradient * state.movable)
    changes, memory = in_batches(update, goal.batch, held, state.optimizer)
    sound = np.isfinite(point.value) & np.isfinite(changes).all(axis=1)
    retreat = (state.trial + best.unit) / 2
    return _choose(sound, (state.trial + changes, memory), (retreat, state.optimizer))
