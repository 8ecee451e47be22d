"""Samples of the parameters, each the best fit to the data with fresh noise added.

Draws from the normal approximation alone leave a curved valley, and then predict what the data
rule out. For a linear model the two have the same distribution.
"""

import numpy as np

from bonejax.fitting.objective import Point, disturbed, objective
from bonejax.fitting.problem import Problem
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search
from bonejax.fitting.step import Budget
from bonejax.progress import progress_bar


def refitted(
    problem: Problem,
    best: Point,
    sigma: np.ndarray,
    draws: np.ndarray,
    batch: int,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """Refit from each draw, so that a direction that the data leave open keeps its spread.

    Each fills a `batch` of the fit's own size, so that it need not compile again.
    """
    goal, random, found = objective(problem), np.random.default_rng([seed, 1]), []
    with progress_bar("Sampling", len(draws), "samples", progress) as advance:
        for draw in draws:
            noisy = disturbed(goal, sigma, random.standard_normal(len(sigma)))
            for start in (draw, best.unit):  # the second serves if the draw cannot be solved
                starts = np.tile(start, (batch, 1))
                point = search(noisy, starts, DEFAULT_OPTIMIZER, Budget(0, 200)).best
                if np.isfinite(point.value[0]):
                    break
            found.append(point.unit[0])
            advance(1)
    return np.array(found)
