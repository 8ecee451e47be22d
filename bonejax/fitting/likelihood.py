"""The log density of one row, given its prediction and its sigma, and that density's derivatives.

Noise is normal, on a linear or a log scale. A row's miss is its prediction less its value on that
scale, and z is the miss in sigmas. With Phi the normal distribution function, a row contributes

    measured             -z^2 / 2 - log(sigma sqrt(2 pi))
    below a limit        log Phi(-z)
    above a limit        log Phi(z)

A censored row's value is its limit, and it counts as the probability of lying beyond it. That is
the Tobit model, and Beal's method M3 (J. Pharmacokinet. Pharmacodyn. 28:481, 2001). As in Monolix,
`censored` is 1 below a limit, -1 above one, and 0 for a measured value.

Each function takes the arrays of either NumPy or JAX, whichever library is then called `xp`.
"""

import math
from typing import NamedTuple, cast

import jax.scipy.special
import numpy as np
import scipy.special

# A prediction under this share of a lower limit is as surely below it as zero would be.
_LEAST_SHARE_OF_LIMIT = 1e-30
# From this many sigmas on the wrong side of a limit, the inverse Mills ratio comes from its series.
# The direct formula loses digits as the square of the distance. Here both are good to 1e-9.
_FAR_TAIL = 100.0
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


# From a prediction to its miss


def misses(predicted: np.ndarray, low: np.ndarray, high: np.ndarray, log: np.ndarray) -> np.ndarray:
    """How far each prediction lies beyond its limits, which for a measurement are its value."""
    xp = predicted.__array_namespace__()
    nearest = xp.where(predicted <= low, low, xp.where(predicted >= high, high, predicted))
    # A linear row may be zero or negative, so it is kept out of the logarithm.
    ratio = xp.where(log, predicted, 1.0) / xp.where(log, nearest, 1.0)
    return xp.where(log, xp.log(ratio), predicted - nearest)


def lifted_off_zero(
    predicted: np.ndarray, limit: np.ndarray, log: np.ndarray, censored: np.ndarray
) -> np.ndarray:
    """The predictions, kept just above zero where a row with log noise is below its limit.

    Before the first dose, a drug is rightly predicted to be absent, though 0 has no logarithm.
    """
    xp = predicted.__array_namespace__()
    least = xp.where(log & (censored > 0), _LEAST_SHARE_OF_LIMIT * limit, -xp.inf)
    return xp.maximum(predicted, least)


# The density


class LogDensity(NamedTuple):
    """Each row's log density, which is the sum of these two parts.

    Attributes:
        kernel: The part that depends on the miss. It is at most zero.
        constant: The normalising constant. A censored row has none, nor has a target's limit.
    """

    kernel: np.ndarray
    constant: np.ndarray


def log_density(
    predicted: np.ndarray,
    sigma: np.ndarray,
    *,
    low: np.ndarray,
    high: np.ndarray,
    log: np.ndarray,
    censored: np.ndarray,
) -> LogDensity:
    """The log density of some rows, whose keyword arguments are columns of a fit's table."""
    xp = predicted.__array_namespace__()
    z = misses(lifted_off_zero(predicted, low, log, censored), low, high, log) / sigma
    has_value = (low == high) & (censored == 0)
    # Under log noise the density is still that of the value, not of its logarithm. Fits with
    # different noise scales can then be compared.
    width = sigma * xp.where(log, low, 1.0)
    constant = xp.where(has_value, -xp.log(2 * xp.pi * width**2) / 2, 0.0)
    return LogDensity(log_kernel(z, censored), constant)


def log_kernel(z: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The log density without its normalising constant, at a miss of z sigmas."""
    xp = z.__array_namespace__()
    return xp.where(censored == 0, -(z**2) / 2, _log_normal_cdf(-censored * z))


def _log_normal_cdf(x: np.ndarray) -> np.ndarray:
    """log Phi, which stays exact far into the tail where Phi itself is rounded to zero."""
    if isinstance(x, np.ndarray):
        return scipy.special.log_ndtr(x)
    return cast(np.ndarray, jax.scipy.special.log_ndtr(x))


# Its derivatives


class Derivatives(NamedTuple):
    """The first two derivatives of minus the log kernel, in z.

    Attributes:
        score: The first. It is z for a measured row. For a censored one it is the mean of z over
            the values beyond the limit, which is known as the generalised residual.
        weight: The second. It is 1 for a measured row. For a censored one it is the share of a
            measurement's information that is left: near 0 if the prediction is well beyond the
            limit too, and near 1 if it is far on the other side.
    """

    score: np.ndarray
    weight: np.ndarray


def derivatives(z: np.ndarray, censored: np.ndarray) -> Derivatives:
    """Each row's derivatives at a miss of z sigmas."""
    xp = z.__array_namespace__()
    margin = -censored * z  # how far the prediction is beyond the limit, on the side of the value

    # The inverse Mills ratio is phi / Phi at the margin. Far on the wrong side it tends to minus
    # the margin, and the excess over that would be lost in rounding.
    near = xp.maximum(margin, -_FAR_TAIL)
    near_ratio = xp.exp(-(near**2) / 2 - _LOG_ROOT_TWO_PI - _log_normal_cdf(near))
    reciprocal = 1 / xp.maximum(-margin, _FAR_TAIL)
    far_excess = reciprocal * (1 - 2 * reciprocal**2)
    is_far = margin < -_FAR_TAIL
    mills_ratio = xp.where(is_far, far_excess - margin, near_ratio)
    excess = xp.where(is_far, far_excess, near_ratio + margin)

    return Derivatives(
        score=xp.where(censored == 0, z, censored * mills_ratio),
        weight=xp.where(censored == 0, 1.0, mills_ratio * excess),
    )
