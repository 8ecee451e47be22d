"""The search in the unit box: every start, stepped in groups until each is done."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from bonejax.fitting.objective import Objective, Point
from bonejax.fitting.optimizers import Optimizer, adapt
from bonejax.fitting.step import Budget, Search, take_step, unstarted
from bonejax.numerics.kernel.native import Interruptible
from bonejax.ranges import unit_sample

DEFAULT_OPTIMIZER = Optimizer(optax.adam(0.05))
# A round takes this many steps of at most this many starts, those that have had the fewest.
_ROUND_STEPS, _ROUND_STARTS = 5, 64
# About the error in the objective that the solver causes, for each unit of chi-square.
_SOLVER_ERROR = 1e-6


def start_points(first: np.ndarray, count: int, seed: int) -> np.ndarray:
    """One point of the unit box, then a Latin hypercube, which covers each side evenly."""
    return np.vstack([first, unit_sample("lhs", count - 1, len(first), seed, least=0)])


def search(
    goal: Objective,
    starts: np.ndarray,
    optimizer: Optimizer | optax.GradientTransformation,
    budget: Budget,
    movable: Any = True,
    watch: Callable[[Search], None] = lambda _: None,
) -> Search:
    """Run every start to its end. `watch` sees the state after each round."""
    optimizer = adapt(optimizer, starts.shape[1])
    state = unstarted(goal, starts, movable, optimizer, budget)
    with Interruptible():
        while not state.done.all():
            chosen = np.lexsort((state.steps, state.done))[:_ROUND_STARTS]
            # The state that `watch` saw stays whole, since Ctrl-C may come at any moment.
            state = jax.tree.map(np.copy, state)
            for _ in range(_ROUND_STEPS):
                chosen = chosen[~state.done[chosen]]
                if len(chosen):
                    some = jax.tree.map(functools.partial(_rows, chosen), state)
                    moved = take_step(goal.for_points(chosen), optimizer, budget, some)
                    jax.tree.map(functools.partial(_set_rows, chosen), state, moved)
            watch(state)
    return state


def onto_bounds(goal: Objective, point: Point) -> Point:
    """Move each parameter that is still sliding towards a bound onto it, if that costs nothing.

    Along a valley that flattens out, the search stops wherever the gain is lost in the solver's
    error. The optimum is at the valley's end, and that is where it should be reported.
    """
    for which in range(len(point.unit)):
        wall = float(point.gradient[which] < 0)
        room = abs(wall - point.unit[which])
        if room > 0 and abs(point.gradient[which]) > point.curvature[which, which] * room:
            unit = point.unit.copy()
            unit[which] = wall
            moved = jax.tree.map(operator.itemgetter(0), goal.at(unit[None]))
            if moved.value <= point.value + _SOLVER_ERROR * min(point.misfit, len(point.sigma)):
                point = moved
    return point


def _rows(rows: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array[rows]


def _set_rows(rows: np.ndarray, array: np.ndarray, new: np.ndarray) -> None:
    array[rows] = new
