"""The multi-start search in the unit box: every start, iterated in groups until each is done.

The search goes in rounds. Each gives a few iterations to the starts that have had the fewest, so
all advance together, and the best point so far is worth having if Ctrl-C ends the search.
"""

from collections.abc import Callable

import jax
import numpy as np

from bonejax.fitting.objective import Objective, Point, take_rows
from bonejax.fitting.optimizers import DEFAULT_OPTIMIZER, Optimizer
from bonejax.fitting.step import Budget, SearchState, initial_state, iterate
from bonejax.numerics.kernel.native import Interruptible
from bonejax.ranges import sample_unit_box

# The size of a round. A larger one copies the state less often, but reports progress less often
# too, and more of its work is lost at Ctrl-C.
_ITERATIONS_PER_ROUND = 5
_STARTS_PER_ROUND = 64
# A refit begins near its optimum, where Levenberg-Marquardt needs no help. It gets as many
# iterations of that as a fit does by default.
_REFIT_BUDGET = Budget(optax=0, polish=200)
# About the error that the solver causes in the objective, as a share of chi-square.
_SOLVER_ERROR = 1e-6


def start_points(first: np.ndarray, count: int, seed: int) -> np.ndarray:
    """One point of the unit box, then a Latin hypercube, which covers each side evenly."""
    others = sample_unit_box("lhs", count - 1, len(first), seed, least=0)
    return np.vstack([first, others])


def search(
    objective: Objective,
    starts: np.ndarray,
    optimizer: Optimizer,
    budget: Budget,
    movable: np.ndarray | bool = True,
    after_round: Callable[[SearchState], None] = lambda _: None,
) -> SearchState:
    """Run every start to its end.

    Args:
        objective: What to minimise.
        starts: A row of coordinates for each start.
        optimizer: The optimiser of the first phase.
        budget: The most iterations of each phase.
        movable: Which parameters may change. By default, all.
        after_round: Is shown the state after each round, and may keep it.
    """
    state = initial_state(objective, optimizer, budget, starts, movable)
    with Interruptible():
        while not state.done.all():
            state = _run_round(objective, optimizer, budget, state)
            after_round(state)
    return state


def refit(
    objective: Objective, starts: np.ndarray, movable: np.ndarray | bool = True
) -> SearchState:
    """Search from starts that are near an optimum already, as those of profiles and samples are."""
    return search(objective, starts, DEFAULT_OPTIMIZER, _REFIT_BUDGET, movable)


def _run_round(
    objective: Objective, optimizer: Optimizer, budget: Budget, state: SearchState
) -> SearchState:
    # Unfinished starts come first, and among them those with the fewest iterations.
    chosen = np.lexsort((state.iterations, state.done))[:_STARTS_PER_ROUND]
    # Ctrl-C may come at any moment, so the state that the caller holds is never written to.
    state = jax.tree.map(np.copy, state)
    for _ in range(_ITERATIONS_PER_ROUND):
        chosen = chosen[~state.done[chosen]]
        if not len(chosen):
            break
        advanced = iterate(
            objective.for_points(chosen), optimizer, budget, take_rows(state, chosen)
        )
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(advanced), strict=True):
            whole[chosen] = part
    return state


def move_onto_bounds(objective: Objective, point: Point) -> Point:
    """Move each parameter that is still sliding towards a bound onto it, if that costs nothing.

    Along a valley that flattens out, the search stops wherever the gain is lost in the solver's
    error. The optimum is at the valley's end, and that is where it should be reported.
    """
    for position in range(len(point.coordinates)):
        slope = point.gradient[position]
        bound = 1.0 if slope < 0 else 0.0
        room = abs(bound - point.coordinates[position])
        # It is sliding if a Newton step in this parameter alone would pass the bound.
        is_sliding = room > 0 and abs(slope) > point.curvature[position, position] * room
        if not is_sliding:
            continue
        coordinates = point.coordinates.copy()
        coordinates[position] = bound
        on_bound = objective.at(coordinates[None]).pick(0)
        # The cap keeps a very poor fit from excusing a real rise as the solver's error.
        allowed_rise = _SOLVER_ERROR * np.minimum(point.misfit, len(point.sigma))
        if on_bound.value <= point.value + allowed_rise:
            point = on_bound
    return point
