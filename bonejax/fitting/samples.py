"""Plausible values of the parameters: drawn from the linear approximation, or by a bootstrap.

The bootstrap is parametric: each sample is the best fit to the data with fresh noise added. Draws
from the linear approximation alone leave a curved valley, and then predict what the data rule out.
For a linear model the two have the same distribution.

An estimated sigma is itself uncertain, so each sample has its own, from the scaled inverse
chi-square distribution of its group. For one group, the samples then follow Student's t.

Least squares adds the noise to the data themselves. A censored row has no value to add it to, so
other fits add it to the fitted values, censor the outcome at the data's limits, and estimate again
any noise that is correlated with the parameters.

Every public function here gives a row of coordinates in the unit box for each sample.
"""

import numpy as np
import pandas as pd

from bonejax.fitting.data import VARYING_NOISE, censoring, has_noise_model, is_measurement
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.likelihood import lifted_off_zero, misses
from bonejax.fitting.objective import Objective
from bonejax.fitting.rows import Rows
from bonejax.fitting.search import refit
from bonejax.fitting.uncertainty import Group, Uncertainty, boxed_root
from bonejax.progress import progress_bar

# How many draws are made for each that is wanted, since some fall outside the box.
_DRAWS_PER_SAMPLE = 50
# How often Gibbs sampling redraws every coordinate. More passes forget the starting point better.
_GIBBS_PASSES = 30
# How many samples are refitted side by side, between two reports of progress.
_REFITS_TOGETHER = 64
# Resampled log noise is cut off here, since Student's t has tails that would overflow.
_LARGEST_LOG_NOISE = 100


# The linear approximation


def normal_draws(centre: np.ndarray, uncertainty: Uncertainty, count: int, seed: int) -> np.ndarray:
    """Draws from the normal approximation, as if every sigma were known."""
    random = np.random.default_rng(seed)
    whitened = random.standard_normal((_DRAWS_PER_SAMPLE * count, len(centre)))
    offsets = whitened @ boxed_root(uncertainty.curvature).T
    return _truncate_to_box(centre, offsets, uncertainty.curvature, count, random)


def linear_draws(centre: np.ndarray, uncertainty: Uncertainty, count: int, seed: int) -> np.ndarray:
    """Draws from the linear approximation, with each estimated sigma drawn too.

    An estimate's error is a sum of independent parts: one from each group, which is scaled by that
    group's drawn sigma, and one from the given sigmas, the priors and the box.
    """
    if not uncertainty.groups:
        return normal_draws(centre, uncertainty, count, seed)
    random = np.random.default_rng(seed)
    draw_count = _DRAWS_PER_SAMPLE * count
    root = boxed_root(uncertainty.curvature)
    # From the whitened coordinates of a group's information to those of this root.
    change_of_basis = root.T @ uncertainty.curvature @ uncertainty.spread.root
    remaining_covariance = np.eye(len(centre))
    whitened = np.zeros((draw_count, len(centre)))
    for group in uncertainty.groups:
        remaining_covariance -= change_of_basis @ group.information @ change_of_basis.T
        part = _normal_vectors(random, group.information + group.weighting_error, draw_count)
        whitened += (_sigma_ratios(random, group, draw_count) * part) @ change_of_basis.T
    whitened += _normal_vectors(random, remaining_covariance, draw_count)
    return _truncate_to_box(centre, whitened @ root.T, uncertainty.curvature, count, random)


def _truncate_to_box(
    centre: np.ndarray,
    offsets: np.ndarray,
    curvature: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Rejection sampling: the first `count` offsets from the centre that stay in the box.

    In many dimensions nearly all may fall outside. Any shortfall is made up by Gibbs sampling.
    """
    points = centre + offsets
    is_inside = np.all((points >= 0) & (points <= 1), axis=1)
    accepted = points[is_inside][:count]
    shortfall = count - len(accepted)
    if not shortfall:
        return accepted
    starts = np.resize(accepted if len(accepted) else centre, (shortfall, len(centre)))
    return np.concatenate([accepted, _gibbs_draws(starts, centre, curvature, random)])


def _gibbs_draws(
    starts: np.ndarray, centre: np.ndarray, curvature: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws from the normal approximation within the box, by a Markov chain from each start.

    Each coordinate in turn is redrawn given all the others, from a truncated normal distribution.
    """
    from scipy.stats import truncnorm  # noqa: PLC0415 - slow to import

    precision = curvature + np.eye(len(centre))  # as in `boxed_root`
    points = starts.copy()
    for _ in range(_GIBBS_PASSES):
        for side in range(len(centre)):
            sd = precision[side, side] ** -0.5
            mean = points[:, side] - (points - centre) @ precision[side] * sd**2
            points[:, side] = truncnorm.rvs(
                a=-mean / sd, b=(1 - mean) / sd, loc=mean, scale=sd, random_state=random
            )
    return points.clip(0, 1)


# The bootstrap


def bootstrap(
    estimate: Estimate, starts: np.ndarray, seed: int, progress: bool | None
) -> np.ndarray:
    """From each start, the best fit to the data with fresh noise added.

    The starts should be linear draws. A refit does not move in a direction that the data leave
    open, so that direction keeps the spread that it has among the starts.
    """
    objective = estimate.objective()
    uncertainty = estimate.uncertainty
    random = np.random.default_rng([seed, 1])  # a stream apart from that of the starts
    samples = []
    with progress_bar("Sampling", len(starts), "samples", progress) as advance:
        for first in range(0, len(starts), _REFITS_TOGETHER):
            batch = starts[first : first + _REFITS_TOGETHER]
            noise = _fresh_noise(random, uncertainty, len(batch))
            resampled = objective._replace(rows=_resampled(estimate, objective.rows, noise))
            samples.append(_refit_or_retry(resampled, batch, estimate.best.coordinates))
            advance(len(batch))
    return np.concatenate(samples)


def _refit_or_retry(objective: Objective, starts: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """The optimum from each start, or from `fallback` where a start cannot be solved."""
    optima = refit(objective, starts).best
    failed = np.flatnonzero(~np.isfinite(optima.value))
    if len(failed):
        retried = refit(objective.for_points(failed), np.tile(fallback, (len(failed), 1)))
        optima.coordinates[failed] = retried.best.coordinates
    return optima.coordinates


def _resampled(estimate: Estimate, rows: Rows, noise: np.ndarray) -> Rows:
    """New data for each row of `noise`, which is in sigmas."""
    sigma = estimate.uncertainty.sigma
    # A row with an infinite sigma has no weight, and needs no noise.
    error = np.where(np.isfinite(sigma), sigma, 0) * noise
    if rows.censored is None:
        return _moved(rows, error)._replace(sigma=sigma)

    predicted = lifted_off_zero(estimate.best.predicted, rows.low, rows.log, rows.censored)
    drawn = _moved(rows, misses(predicted, rows.low, rows.high, rows.log) + error)
    table = estimate.problem.table
    priors = (0, len(sigma) - len(table))
    lower = np.pad(_limits(table, side=1), priors, constant_values=-np.inf)
    upper = np.pad(_limits(table, side=-1), priors, constant_values=np.inf)

    is_blank = table["sigma"].isna()
    is_special = (is_blank & (censoring(table) != 0)) | has_noise_model(table, *VARYING_NOISE)
    is_correlated = is_blank & table["observable"].isin(table["observable"][is_special])
    is_estimated = np.pad(is_correlated, priors) & np.isfinite(sigma)
    return drawn._replace(
        low=drawn.low.clip(lower, upper),
        high=drawn.high.clip(lower, upper),
        censored=(drawn.low < lower).astype(int) - (drawn.high > upper),
        sigma=np.where(is_estimated, np.nan, sigma),
    )


def _moved(rows: Rows, error: np.ndarray) -> Rows:
    """The rows with their values moved by an error, on the scale of their noise."""
    log_error = error.clip(-_LARGEST_LOG_NOISE, _LARGEST_LOG_NOISE)
    factor = np.exp(np.where(rows.log, log_error, 0))
    shift = np.where(rows.log, 0, error)
    return rows._replace(low=rows.low * factor + shift, high=rows.high * factor + shift)


def _limits(table: pd.DataFrame, side: int) -> np.ndarray:
    """Each row's lower limit of quantification, or for a side of -1 its upper one.

    A measured row states none. It takes the nearest of its observable's limits that it is within.
    """
    # With the sign turned, an upper limit is a lower one.
    values = side * table["value"].to_numpy()
    is_limit = censoring(table) == side
    limits = np.full(len(table), -np.inf)
    for observable in table["observable"][is_limit].unique():
        is_own = ((table["observable"] == observable) & is_measurement(table)).to_numpy()
        known = np.append(-np.inf, np.unique(values[is_own & is_limit]))
        limits[is_own] = known[np.searchsorted(known, values[is_own], side="right") - 1]
    return side * limits


def _fresh_noise(random: np.random.Generator, uncertainty: Uncertainty, count: int) -> np.ndarray:
    """Noise for each row, in its sigmas, for each of `count` samples."""
    noise = random.standard_normal((count, len(uncertainty.sigma)))
    whitened_jacobian = uncertainty.jacobian @ uncertainty.spread.root
    # The refits keep the fit's weights. The error of those goes in as a shift of the fitted curve.
    shift = np.zeros_like(noise)
    for group in uncertainty.groups:
        ratios = _sigma_ratios(random, group, count)
        noise[:, group.rows] *= ratios
        weighting_error = ratios * _normal_vectors(random, group.weighting_error, count)
        shift += weighting_error @ whitened_jacobian.T
    return noise + shift


# Distributions


def _sigma_ratios(random: np.random.Generator, group: Group, count: int) -> np.ndarray:
    """A column of plausible ratios of a group's true sigma to its estimate."""
    return np.sqrt(group.degrees / random.chisquare(group.degrees, (count, 1)))


def _normal_vectors(random: np.random.Generator, covariance: np.ndarray, count: int) -> np.ndarray:
    """Centred normal vectors, for a covariance that may be singular or empty."""
    variances, directions = np.linalg.eigh(covariance)
    root = directions * np.sqrt(np.maximum(variances, 0))
    return random.standard_normal((count, len(root))) @ root.T
