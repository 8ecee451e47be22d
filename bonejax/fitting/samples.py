"""Plausible values of the parameters: drawn from the linear approximation, or by a bootstrap.

The bootstrap is parametric: each sample is the best fit to the data with fresh noise added. Draws
from the linear approximation alone leave a curved valley, and then predict what the data rule out.
For a linear model the two have the same distribution.

An estimated sigma is itself uncertain, so each sample has its own, from the scaled inverse
chi-square distribution of its group. For one group, the samples then follow Student's t.
"""

import numpy as np

from bonejax.fitting.objective import Objective
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search
from bonejax.fitting.step import Budget
from bonejax.fitting.uncertainty import Group, Uncertainty, boxed_root
from bonejax.progress import progress_bar

# How many samples are refitted side by side.
_TOGETHER = 64
_BUDGET = Budget(optax=0, polish=200)
# How many draws are made for each that is wanted, since some fall outside the box.
_SURPLUS = 50
_GIBBS_PASSES = 30


def normal_draws(centre: np.ndarray, errors: Uncertainty, count: int, seed: int) -> np.ndarray:
    """Points of the unit box from the normal approximation, as if every sigma were known."""
    random = np.random.default_rng(seed)
    steps = random.standard_normal((_SURPLUS * count, len(centre))) @ boxed_root(errors.curvature).T
    return _inside(centre, steps, errors.curvature, count, random)


def draws(centre: np.ndarray, errors: Uncertainty, count: int, seed: int) -> np.ndarray:
    """Points of the unit box from the linear approximation, with each estimated sigma drawn too."""
    if not errors.groups:
        return normal_draws(centre, errors, count, seed)
    random = np.random.default_rng(seed)
    many = _SURPLUS * count
    root = boxed_root(errors.curvature)
    # From the coordinates of a group's information to those of this root.
    change = root.T @ errors.curvature @ errors.spread.root
    given = np.eye(len(centre))
    whitened = np.zeros((many, len(centre)))
    for group in errors.groups:
        given -= change @ group.information @ change.T
        own = _normal(random, group.information + group.weighting_error, many)
        whitened += (_sigma_ratios(random, group, many) * own) @ change.T
    whitened += _normal(random, given, many)
    return _inside(centre, whitened @ root.T, errors.curvature, count, random)


def refitted(
    goal: Objective,
    centre: np.ndarray,
    errors: Uncertainty,
    starts: np.ndarray,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """Refit from each draw, so that a direction that the data leave open keeps its spread."""
    random = np.random.default_rng([seed, 1])
    found = []
    with progress_bar("Sampling", len(starts), "samples", progress) as advance:
        for first in range(0, len(starts), _TOGETHER):
            some = starts[first : first + _TOGETHER]
            noisy = goal.with_resampled_data(errors.sigma, _noise(random, errors, len(some)))
            points = search(noisy, some, DEFAULT_OPTIMIZER, _BUDGET).best
            # The optimum serves as the start where a draw cannot be solved.
            if len(failed := np.flatnonzero(~np.isfinite(points.value))):
                again = np.tile(centre, (len(failed), 1))
                retried = search(noisy.for_points(failed), again, DEFAULT_OPTIMIZER, _BUDGET)
                points.unit[failed] = retried.best.unit
            found.append(points.unit)
            advance(len(some))
    return np.concatenate(found)


def _noise(random: np.random.Generator, errors: Uncertainty, count: int) -> np.ndarray:
    """Fresh noise for each row, in its sigmas, for each of `count` samples."""
    noise = random.standard_normal((count, len(errors.sigma)))
    basis = errors.jacobian @ errors.spread.root
    # The refits keep the fit's weights. The error of those goes in as a shift of the fitted curve.
    shift = np.zeros_like(noise)
    for group in errors.groups:
        ratios = _sigma_ratios(random, group, count)
        noise[:, group.rows] *= ratios
        shift += (ratios * _normal(random, group.weighting_error, count)) @ basis.T
    return noise + shift


def _sigma_ratios(random: np.random.Generator, group: Group, count: int) -> np.ndarray:
    """A column of plausible ratios of a group's true sigma to its estimate."""
    return np.sqrt(group.degrees / random.chisquare(group.degrees, (count, 1)))


def _normal(random: np.random.Generator, covariance: np.ndarray, count: int) -> np.ndarray:
    """Centred normal vectors, for a covariance that may be singular or empty."""
    variances, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(np.maximum(variances, 0))
    return random.standard_normal((count, len(root))) @ root.T


def _inside(
    centre: np.ndarray,
    steps: np.ndarray,
    curvature: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """The first `count` steps from the centre that stay in the box.

    In many dimensions nearly all may fall outside. The rest then come from Gibbs sampling of the
    normal approximation.
    """
    from scipy.stats import truncnorm  # noqa: PLC0415 - slow to import

    precision = curvature + np.eye(len(centre))
    points = centre + steps
    found = points[np.all((points >= 0) & (points <= 1), axis=1)][:count]
    rest = np.resize(found if len(found) else centre, (count - len(found), len(centre)))
    passes = _GIBBS_PASSES if len(rest) else 0
    for i in np.tile(np.arange(len(centre)), passes):
        sd = precision[i, i] ** -0.5
        mean = rest[:, i] - (rest - centre) @ precision[i] * sd**2
        rest[:, i] = truncnorm.rvs(-mean / sd, (1 - mean) / sd, mean, sd, random_state=random)
    return np.concatenate([found, rest.clip(0, 1)])
