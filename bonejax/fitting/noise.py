"""The most likely noise of each observable's blank rows, at given predictions.

With constant noise and no censoring, that is the root mean square of the misses. Otherwise there
is no closed form. With f the prediction, every noise model is then a case of

    sigma^2 = additive^2 + (proportional f)^2 = scale^2 (share + (1 - share) (f / size)^2)

where `size` is the root mean square of the data. The additive share is 1 for linear and log noise,
0 for proportional noise, and is estimated for combined noise. Two searches are nested:

1. At a given share, minus the log-likelihood is convex in 1 / scale (Olsen, Econometrica 46:1211,
   1978), so it has one minimum, which Newton's method finds.
2. It may have several minima in the share, and one at either end. So a grid is scanned, and
   Newton's method refines the best of it. Both work on the crossover, log(additive / (proportional
   size)), which is the logarithm of the relative prediction at which the two terms are equal.

All observables are solved side by side, along a last axis, in NumPy or in JAX.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from bonejax.fitting.likelihood import derivatives, log_kernel
from bonejax.fitting.rows import Rows

# The crossovers to scan. One term takes over from the other within a decade, so half a decade
# misses no minimum. At the ends, the lesser term is nothing beside the solver's error.
_GRID_SPACING = math.log(10) / 2
_CROSSOVERS = _GRID_SPACING * np.arange(-18, 11)  # from 1e-9 to 1e5
# The grid is scanned in pieces of at most about this many numbers, which bounds the memory.
_LARGEST_SCAN = 10**6
# Newton's method ends after a step this short, which leaves an error of about its square.
_LAST_STEP = 1e-7
# Or at a slope this small, which is rounding: the likelihood is flat where a term has vanished.
_FLAT_SLOPE = 1e-11
# Bisection alone would be done by then.
_MOST_ITERATIONS = 60
# Proportional noise vanishes at a prediction of zero. That suits a censored row, whose relative
# variance is kept above this so that its miss in sigmas is finite.
_LEAST_CENSORED_VARIANCE = 1e-60


def root_mean_square(rows: Rows, is_estimated: np.ndarray, miss: np.ndarray) -> np.ndarray:
    """For each row without a sigma, the root mean square miss of its observable's blank rows."""
    xp = miss.__array_namespace__()
    members = xp.where(is_estimated[:, None] & rows.membership, 1.0, 0.0)
    sums_of_squares = xp.where(is_estimated, miss**2, 0.0) @ members
    counts = xp.maximum(members.sum(axis=0), 1)
    variances = sums_of_squares / counts + rows.variance_floor
    return xp.sqrt(variances @ members.T)


class Noise(NamedTuple):
    """The most likely noise.

    Attributes:
        additive: Each observable's additive term.
        proportional: Each observable's proportional term.
        sigma: Each row's sigma, whether given or estimated.
        log_sigma_slope: The derivative of each row's log sigma in its prediction.
        shares: The share of each row's variance that is due to each estimated term: every
            observable's additive term, and then every one's proportional term.
        cost: What the estimated sigmas add to minus the log-likelihood, beside the rows' kernels.
    """

    additive: np.ndarray
    proportional: np.ndarray
    sigma: np.ndarray
    log_sigma_slope: np.ndarray
    shares: np.ndarray
    cost: np.ndarray


def most_likely_noise(rows: Rows, predicted: np.ndarray, miss: np.ndarray) -> Noise:
    """The noise that maximises the likelihood, for rows that least squares cannot serve."""
    xp = miss.__array_namespace__()
    blank = _BlankRows(rows, predicted, miss)
    crossover = xp.zeros((*miss.shape[:-1], len(rows.variance_floor)))
    if rows.is_combined is not None:
        crossover = _best_crossover(blank)
    shape = blank.shape_at(crossover)
    log_scale = _best_log_scale(blank, shape)

    scale = xp.exp(log_scale)
    proportional = scale * xp.sqrt(shape.proportional_weight / rows.mean_squares)
    sigma = xp.where(blank.is_estimated, blank.to_rows(scale) * shape.relative_sigma, rows.sigma)
    additive_shares = shape.additive_share[..., None] * blank.members
    return Noise(
        additive=scale * xp.sqrt(shape.additive_weight),
        proportional=proportional,
        sigma=sigma,
        log_sigma_slope=blank.to_rows(proportional**2) * predicted / sigma**2,
        shares=xp.concatenate([additive_shares, blank.members - additive_shares], axis=-1),
        cost=blank.cost(shape, log_scale).sum(axis=-1),
    )


# The likelihood, as a function of the noise alone


class _Shape(NamedTuple):
    """How sigma varies from row to row, whatever its scale.

    Attributes:
        additive_weight: The additive share at a prediction of the data's size, by observable.
        proportional_weight: One less that, which is kept apart so that it too may be tiny.
        relative_sigma: Each row's sigma over the scale.
        additive_share: The share of each row's variance that is additive.
    """

    additive_weight: np.ndarray
    proportional_weight: np.ndarray
    relative_sigma: np.ndarray
    additive_share: np.ndarray


class _BlankRows:
    """The rows whose sigma is estimated, with their misses. Other rows are masked out."""

    def __init__(self, rows: Rows, predicted: np.ndarray, miss: np.ndarray) -> None:
        assert rows.censored is not None
        self.xp = xp = miss.__array_namespace__()
        self.rows = rows
        self.is_estimated = xp.isnan(rows.sigma)
        self.members = xp.where(self.is_estimated[:, None] & rows.membership, 1.0, 0.0)
        self.censored = rows.censored
        self.is_measured = rows.censored == 0
        self.miss = xp.where(self.is_estimated, miss, 0.0)
        squares = predicted**2 / (rows.membership @ rows.mean_squares)
        self.relative_squares = xp.where(self.is_estimated, squares, 1.0)
        self.measured_count = self.total(xp.where(self.is_measured, 1.0, 0.0))

    def total(self, by_row: np.ndarray) -> np.ndarray:
        """The sum over each observable's blank rows."""
        return by_row @ self.members

    def to_rows(self, by_observable: np.ndarray) -> np.ndarray:
        """Each blank row's number from those of the observables, and zero for any other row."""
        return by_observable @ self.members.T

    def shape_at(self, crossover: np.ndarray) -> _Shape:
        """The shape of the noise. Only that of combined noise depends on the crossover."""
        xp = self.xp
        is_combined = False if self.rows.is_combined is None else self.rows.is_combined
        fixed = xp.where(self.rows.is_proportional, 0.0, 1.0)
        additive_weight = xp.where(is_combined, 1 / (1 + xp.exp(-2 * crossover)), fixed)
        proportional_weight = xp.where(is_combined, 1 / (1 + xp.exp(2 * crossover)), 1 - fixed)

        additive = xp.where(self.is_estimated, self.to_rows(additive_weight), 1.0)
        variance = additive + self.to_rows(proportional_weight) * self.relative_squares
        variance += xp.where(self.is_measured, 0.0, _LEAST_CENSORED_VARIANCE)
        return _Shape(additive_weight, proportional_weight, xp.sqrt(variance), additive / variance)

    def z(self, shape: _Shape, log_scale: np.ndarray) -> np.ndarray:
        """Each miss in sigmas."""
        return self.miss / shape.relative_sigma * self.to_rows(self.xp.exp(-log_scale))

    def relative_floor(self, log_scale: np.ndarray) -> np.ndarray:
        """What the floor adds to each measured z^2, just as it does in `root_mean_square`."""
        return self.rows.variance_floor * self.xp.exp(-2 * log_scale)

    def cost(self, shape: _Shape, log_scale: np.ndarray) -> np.ndarray:
        """For each observable, the sum of its measured rows' log sigmas, with the floor."""
        log_shapes = self.xp.where(self.is_measured, self.xp.log(shape.relative_sigma), 0.0)
        of_each_row = log_scale + self.relative_floor(log_scale) / 2
        return self.total(log_shapes) + self.measured_count * of_each_row

    def in_log_sigma(self, shape: _Shape, log_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and curvature of minus each row's log density, in its log sigma."""
        z = self.z(shape, log_scale)
        score, weight = derivatives(z, self.censored)
        return self.is_measured - score * z, (weight * z + score) * z


def _best_log_scale(blank: _BlankRows, shape: _Shape) -> np.ndarray:
    """The logarithm of each observable's most likely scale."""
    xp = blank.xp
    # An observable with no measured blank row gets one that is matched exactly, to be solvable.
    count = xp.maximum(blank.measured_count, 1)

    def slope_and_curvature(log_scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, curvatures = blank.in_log_sigma(shape, log_scale)
        floor = count * blank.relative_floor(log_scale)
        slope = blank.total(slopes) + (count - blank.measured_count) - floor
        return slope, blank.total(curvatures) + 2 * floor

    # The start takes a prediction on the wrong side of its limit to miss by that much. Without
    # censoring, it is the answer.
    squares = (blank.miss / shape.relative_sigma) ** 2
    floor = count * blank.rows.variance_floor
    of_measured = blank.total(xp.where(blank.is_measured, squares, 0.0)) + floor
    of_wrong_side = blank.total(xp.where(blank.censored * blank.miss > 0, squares, 0.0))
    start = (of_measured + of_wrong_side) / count
    # These bracket the variance, since a censored row's slope lies from -z^2 - 0.8 |z| to 0.3.
    all_count = xp.maximum(blank.members.sum(axis=0), 1)
    low = of_measured / all_count
    high = 2 * start * all_count / count
    return _minimise(slope_and_curvature, *(xp.log(each) / 2 for each in (start, low, high)))


def _best_crossover(blank: _BlankRows) -> np.ndarray:
    """Each observable's most likely crossover, with the best scale for each that is tried."""
    xp = blank.xp

    def values_at(crossovers: np.ndarray) -> np.ndarray:
        shape = blank.shape_at(xp.asarray(crossovers).reshape(-1, *[1] * blank.miss.ndim))
        log_scale = _best_log_scale(blank, shape)
        kernels = log_kernel(blank.z(shape, log_scale), blank.censored)
        return blank.cost(shape, log_scale) - blank.total(kernels)

    def slope_and_curvature(crossover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = blank.shape_at(crossover)
        log_scale = _best_log_scale(blank, shape)
        slopes, curvatures = blank.in_log_sigma(shape, log_scale)
        # The first two derivatives of each row's log sigma in the crossover.
        share = shape.additive_share
        weight = blank.to_rows(shape.additive_weight)
        first = share - weight
        second = 2 * share * (1 - share) - 2 * weight * (1 - weight)
        at_fixed_scale = blank.total(curvatures * first**2 + slopes * second)
        # The scale follows the crossover, which takes a Schur complement off the curvature.
        floor = xp.maximum(blank.measured_count, 1) * blank.relative_floor(log_scale)
        followed = blank.total(curvatures * first) ** 2 / (blank.total(curvatures) + 2 * floor)
        return blank.total(slopes * first), at_fixed_scale - followed

    piece_count = min(
        math.ceil(len(_CROSSOVERS) * blank.miss.size / _LARGEST_SCAN), len(_CROSSOVERS)
    )
    values = xp.concatenate([values_at(each) for each in np.array_split(_CROSSOVERS, piece_count)])
    start = xp.asarray(_CROSSOVERS)[xp.argmin(_with_vertices(values), axis=0)]
    low = xp.maximum(start - _GRID_SPACING, _CROSSOVERS[0])
    high = xp.minimum(start + _GRID_SPACING, _CROSSOVERS[-1])
    return _minimise(slope_and_curvature, start, low, high)


def _with_vertices(values: np.ndarray) -> np.ndarray:
    """Values along a grid, with each dip lowered to the vertex of a parabola through it.

    A narrow minimum between two points would otherwise lose to a slightly worse one at an end.
    """
    xp = values.__array_namespace__()
    rise_before = values[:-2] - values[1:-1]
    rise_after = values[2:] - values[1:-1]
    is_dip = (rise_before > 0) & (rise_after > 0)
    second_difference = xp.where(is_dip, rise_after + rise_before, xp.inf)
    depth = (rise_after - rise_before) ** 2 / (8 * second_difference)
    return xp.concatenate([values[:1], values[1:-1] - depth, values[-1:]])


# Many minima of one variable each. SciPy's solvers would not run inside JAX.


class _Bracket(NamedTuple):
    """The state of `_minimise`: its guess, the ends that hold the minimum, and its progress."""

    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    last_step: np.ndarray
    iterations: int


def _minimise(
    slope_and_curvature: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Newton's method, with bisection wherever a step would leave the bracket. NaN stays NaN."""
    xp = start.__array_namespace__()

    def is_moving(state: _Bracket) -> np.bool:
        return (state.last_step > _LAST_STEP).any() & (state.iterations < _MOST_ITERATIONS)

    def step(state: _Bracket) -> _Bracket:
        slope, curvature = slope_and_curvature(state.guess)
        low = xp.where(slope < 0, state.guess, state.low)
        high = xp.where(slope > 0, state.guess, state.high)
        newton = state.guess - slope / curvature
        is_usable = (curvature > 0) & (low <= newton) & (newton <= high)
        proposed = xp.where(is_usable, newton, (low + high) / 2)
        guess = xp.where(xp.abs(slope) > _FLAT_SLOPE, proposed, state.guess)
        return _Bracket(guess, low, high, xp.abs(guess - state.guess), state.iterations + 1)

    state = _Bracket(start, low, high, last_step=xp.full_like(start, xp.inf), iterations=0)
    if not isinstance(start, np.ndarray):
        return cast(_Bracket, jax.lax.while_loop(is_moving, step, state)).guess
    while is_moving(state):
        state = step(state)
    return state.guess
