"""Samples of the parameters, each the best fit to the data with fresh noise added.

Draws from the normal approximation alone leave a curved valley, and then predict what the data
rule out. For a linear model the two have the same distribution.
"""

import numpy as np

from bonejax.fitting.objective import Point, objective
from bonejax.fitting.problem import Problem
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search
from bonejax.fitting.step import Budget
from bonejax.progress import progress_bar

# How many samples are refitted side by side.
_TOGETHER = 64
_BUDGET = Budget(optax=0, polish=200)


def refitted(
    problem: Problem,
    best: Point,
    sigma: np.ndarray,
    draws: np.ndarray,
    starts: int,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """Refit from each draw, so that a direction that the data leave open keeps its spread.

    Given the fit's own number of `starts`, it need not compile again.
    """
    goal, random, found = objective(problem, starts), np.random.default_rng([seed, 1]), []
    with progress_bar("Sampling", len(draws), "samples", progress) as advance:
        for first in range(0, len(draws), _TOGETHER):
            some = draws[first : first + _TOGETHER]
            noisy = goal.with_resampled_data(sigma, random.standard_normal((len(some), len(sigma))))
            points = search(noisy, some, DEFAULT_OPTIMIZER, _BUDGET).best
            # The optimum serves as the start where a draw cannot be solved.
            if len(failed := np.flatnonzero(~np.isfinite(points.value))):
                again = np.tile(best.unit, (len(failed), 1))
                retried = search(noisy.for_points(failed), again, DEFAULT_OPTIMIZER, _BUDGET)
                points.unit[failed] = retried.best.unit
            found.append(points.unit)
            advance(len(some))
    return np.concatenate(found)
