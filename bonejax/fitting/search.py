"""The search in the unit box: every start, stepped in groups until each is done."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from bonejax.analysis.sampling import unit_sample
from bonejax.fitting.objective import Objective
from bonejax.fitting.optimizers import Optimizer, adapt
from bonejax.fitting.step import Budget, Search, take_step, unstarted
from bonejax.numerics.kernel.native import Interruptible

DEFAULT_OPTIMIZER = Optimizer(optax.adam(0.05))
# A round takes this many steps of at most this many starts, those that have had the fewest.
_ROUND_STEPS, _ROUND_STARTS = 5, 64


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


def _rows(rows: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array[rows]


def _set_rows(rows: np.ndarray, array: np.ndarray, new: np.ndarray) -> None:
    array[rows] = new
