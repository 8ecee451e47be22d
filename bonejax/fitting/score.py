"""Minus the log-likelihood of all rows, with its gradient and Gauss-Newton curvature.

Noise that is not given is profiled out: it is set to what is most likely at the current parameters.
The gradient is exact all the same, since the likelihood is flat in the noise there.

Most fits are by least squares. With z the misses in sigmas, and J their Jacobian in the unit box,

    value = sum(z^2) / 2 + sum(log sigma, over the rows whose sigma is estimated)
    gradient = J^T z
    curvature = J^T J

Censored rows, and a sigma that follows the prediction, change three things:

- A row has the score and the weight of `likelihood.derivatives`, in place of z and 1.
- The parameters move each log sigma too. So J has a second block, with a row for each of those.
- The noise is correlated with the parameters. So the directions in which it can follow them are
  projected out of J, and J^T J is then the Schur complement of the joint curvature.

JAX gives the predictions and their Jacobian. The little that is left is done in NumPy, which needs
no compiling. An optimiser with a line search needs it in JAX too, so it is written for either
library, which is called `xp`.
"""

import math
from typing import NamedTuple

import numpy as np

from bonejax.fitting.likelihood import derivatives, lifted_off_zero, log_kernel, misses
from bonejax.fitting.noise import Noise, most_likely_noise, root_mean_square
from bonejax.fitting.rows import Rows

# A term of the noise with less information than this has gone to zero, and is held there.
_LEAST_NOISE_INFORMATION = 1e-9


class Score(NamedTuple):
    """The objective at some predictions. `objective.Point` describes the fields."""

    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    misfit: np.ndarray
    sigma: np.ndarray


def score(rows: Rows, predicted: np.ndarray, jacobian: np.ndarray) -> Score:
    """The objective, from the predictions and their Jacobian. It is NaN where the model failed."""
    if rows.censored is None:
        return _least_squares(rows, predicted, jacobian)
    return _maximum_likelihood(rows, predicted, jacobian)


def information_root(
    rows: Rows, predicted: np.ndarray, sigma: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """J at an optimum, such that J^T J is the information on the parameters.

    With two blocks it is the observed information, but for second derivatives. For a linear model
    with constant noise that is exact, censored or not, since z is linear in Olsen's parameters.
    """
    if rows.censored is None:
        return _miss_jacobian(rows, predicted, sigma, jacobian)
    local = _linearise(rows, predicted, jacobian)
    return _without_noise(local, local.z, np.where(local.has_log_sigma, 1.0, 0.0))


def noise_at(rows: Rows, predicted: np.ndarray) -> Noise:
    """The most likely noise at some predictions, in a fit that is not by least squares."""
    return _linearise(rows, predicted, np.zeros((len(predicted), 0))).noise


def _miss_jacobian(
    rows: Rows, predicted: np.ndarray, sigma: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """The Jacobian of the misses, in fixed sigmas, from that of the predictions."""
    xp = predicted.__array_namespace__()
    # A limit that holds has no slope. A measurement is always at or beyond one of its limits.
    has_slope = (predicted <= rows.low) | (predicted >= rows.high)
    weights = has_slope / (sigma * xp.where(rows.log, predicted, 1.0))
    return jacobian * weights[..., None]


def _least_squares(rows: Rows, predicted: np.ndarray, jacobian: np.ndarray) -> Score:
    xp = predicted.__array_namespace__()
    miss = misses(predicted, rows.low, rows.high, rows.log)
    is_estimated = xp.isnan(rows.sigma)
    sigma = xp.where(is_estimated, root_mean_square(rows, is_estimated, miss), rows.sigma)
    z = miss / sigma
    jacobian = _miss_jacobian(rows, predicted, sigma, jacobian)
    return Score(
        # In units of their own root mean square, the squared misses average 1.
        value=xp.where(is_estimated, 0.5 + xp.log(sigma), z**2 / 2).sum(axis=-1),
        gradient=(z[..., None, :] @ jacobian)[..., 0, :],
        curvature=jacobian.mT @ jacobian,
        misfit=(z**2).sum(axis=-1),
        sigma=sigma,
    )


# Censored rows, and a sigma that follows the prediction


class _Linearised(NamedTuple):
    """Each row at the most likely noise, and how the parameters move it while that is held.

    Attributes:
        noise: That noise.
        z: The miss in sigmas.
        score: The slope of minus the log kernel in z.
        weight: Its curvature.
        has_log_sigma: Whether the row's log sigma is in the value: it is measured and estimated.
        is_censored: Whether the row is censored.
        miss_jacobian: That of the miss, in sigmas.
        log_sigma_jacobian: That of the log sigma.
    """

    noise: Noise
    z: np.ndarray
    score: np.ndarray
    weight: np.ndarray
    has_log_sigma: np.ndarray
    is_censored: np.ndarray
    miss_jacobian: np.ndarray
    log_sigma_jacobian: np.ndarray


def _linearise(rows: Rows, predicted: np.ndarray, jacobian: np.ndarray) -> _Linearised:
    assert rows.censored is not None
    xp = predicted.__array_namespace__()
    lifted = lifted_off_zero(predicted, rows.low, rows.log, rows.censored)
    jacobian = xp.where((lifted > predicted)[..., None], 0.0, jacobian)
    miss = misses(lifted, rows.low, rows.high, rows.log)
    noise = most_likely_noise(rows, lifted, miss)
    z = miss / noise.sigma
    row_score, weight = derivatives(z, rows.censored)
    return _Linearised(
        noise=noise,
        z=z,
        score=row_score,
        weight=weight,
        has_log_sigma=xp.isnan(rows.sigma) & (rows.censored == 0),
        is_censored=rows.censored != 0,
        miss_jacobian=_miss_jacobian(rows, lifted, noise.sigma, jacobian),
        log_sigma_jacobian=jacobian * noise.log_sigma_slope[..., None],
    )


def _maximum_likelihood(rows: Rows, predicted: np.ndarray, jacobian: np.ndarray) -> Score:
    assert rows.censored is not None
    xp = predicted.__array_namespace__()
    local = _linearise(rows, predicted, jacobian)
    in_log_sigma = local.has_log_sigma - local.score * local.z
    by_row = (
        local.score[..., None] * local.miss_jacobian
        + in_log_sigma[..., None] * local.log_sigma_jacobian
    )
    # Far from the optimum the misses are not noise, and the observed information would make steps
    # up to twice too long. So measured rows take their expected information, as in Fisher scoring:
    # z counts as 0, and its variance of 1 joins the 1 that the log sigma has of its own.
    root = _without_noise(
        local,
        z=xp.where(local.is_censored, local.z, 0.0),
        log_sigma_root=xp.where(local.has_log_sigma, math.sqrt(2), 0.0),
    )
    return Score(
        value=local.noise.cost - log_kernel(local.z, rows.censored).sum(axis=-1),
        gradient=by_row.sum(axis=-2),
        curvature=root.mT @ root,
        # For a censored row, this is the mean of z^2 over the values beyond its limit.
        misfit=(local.score**2 + 1 - local.weight).sum(axis=-1),
        sigma=local.noise.sigma,
    )


def _without_noise(local: _Linearised, z: np.ndarray, log_sigma_root: np.ndarray) -> np.ndarray:
    """The two blocks of J, less their regression on the same blocks for the terms of the noise."""
    xp = z.__array_namespace__()

    def blocks(of_miss: np.ndarray | float, of_log_sigma: np.ndarray) -> np.ndarray:
        of_z = of_miss - z[..., None] * of_log_sigma
        first = xp.sqrt(local.weight)[..., None] * of_z
        return xp.concatenate([first, log_sigma_root[..., None] * of_log_sigma], axis=-2)

    of_parameters = blocks(local.miss_jacobian, local.log_sigma_jacobian)
    # The derivative of a log sigma in the logarithm of a term is that term's share of the variance.
    of_noise = blocks(0.0, local.noise.shares)
    information = of_noise.mT @ of_noise + _LEAST_NOISE_INFORMATION * xp.eye(of_noise.shape[-1])
    return of_parameters - of_noise @ xp.linalg.solve(information, of_noise.mT @ of_parameters)
