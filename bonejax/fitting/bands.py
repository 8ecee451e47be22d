"""The interval of a prediction, from its gradient in the unit box.

This is the delta method: a prediction is taken to be linear in the parameters, and its interval is
t standard errors either side. Equivalently, it is the range of the prediction over the ellipsoid of
parameters that lie within t standard errors of the optimum.

That second form can respect the bounds. Where the ellipsoid leaves the box, the range is taken over
the part that is inside. A prediction that moves along an unidentifiable direction is then as
uncertain as the bounds allow, one that does not keeps its usual interval, and a parameter on its
bound moves a prediction only one way.

The ellipsoid is the same whether a prediction is linear in a parameter or in its logarithm, but the
bounds are not. On a logarithmic side each is put at the further of its two places: see `_room`.

The noise of a new measurement is one more independent error. For one group of rows and a linear
model, the two intervals are the confidence and prediction intervals of ordinary regression.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from bonejax.fitting.estimate import Estimate, NewNoise
from bonejax.fitting.uncertainty import Spread, Uncertainty
from bonejax.ranges import Box

# This much curvature is added to every direction, so that a flat one has an ellipsoid too. Across
# the whole box it raises chi-square by a millionth.
_ADDED_CURVATURE = 1e-6
# The search for an extreme usually holds or frees each parameter once at most. More passes than
# this for each are rounding, which frees and holds the same one for ever.
_MOST_PASSES_PER_PARAMETER = 4
# On a log scale, the parameters' error is trusted to raise a prediction tenfold. Beyond that the
# exponential goes on along its tangent, or an unidentifiable direction would reach 1e30.
_TRUSTED_LOG_RISE = np.log(10)


class Band(NamedTuple):
    """Predictions, and the ends of their intervals."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def band(
    estimate: Estimate,
    values: np.ndarray,
    gradients: np.ndarray,
    level: float,
    log: bool = False,
    noise: NewNoise | None = None,
) -> Band:
    """The intervals of some predictions.

    Args:
        estimate: The fit.
        values: The predictions.
        gradients: A row for each, in the unit box.
        level: The probability that an interval should hold.
        log: Whether to work with their logarithms, where they are positive.
        noise: That of new measurements, if the intervals are to hold those.
    """
    uncertainty = estimate.uncertainty
    multiples = uncertainty.critical_values(gradients, level)
    lowest, highest = _room(estimate.problem.box, estimate.best.coordinates)
    ellipsoid = _BoxedEllipsoid(uncertainty, lowest, highest)
    # Each array of reaches has two rows: how far the interval goes down, and how far up.
    reaches = np.array([ellipsoid.reach(sign * gradients, multiples) for sign in (-1, 1)])

    has_logarithm = log & (values > 0)
    reaches /= np.where(has_logarithm, values, 1)
    of_parameters = reaches
    if noise is not None:
        # Log noise is a share of the value, so it adds nothing to a value of zero.
        sigma = np.where(log & ~has_logarithm, 0, noise.sigma)
        errors = reaches / multiples
        with_noise = _reach_with_noise(uncertainty, gradients, errors, sigma, noise.group, level)
        # Satterthwaite's degrees of freedom can rise by enough to make an interval narrower.
        reaches = np.maximum(reaches, with_noise)

    down, up = reaches
    untrusted = np.maximum(of_parameters[1] - _TRUSTED_LOG_RISE, 0)
    with np.errstate(over="ignore", invalid="ignore"):  # in the branch that is not taken
        low = np.where(has_logarithm, values * np.exp(-down), values - down)
        factor = np.exp(up - untrusted) * (1 + untrusted)
        high = np.where(has_logarithm, values * factor, values + up)
    return Band(values, low, high)


def _reach_with_noise(
    uncertainty: Uncertainty,
    gradients: np.ndarray,
    errors: np.ndarray,
    sigma: np.ndarray,
    group: int | None,
    level: float,
) -> np.ndarray:
    """The half-width for the sum of a prediction's error and a new measurement's noise.

    The noise is one more whitened coordinate, which belongs wholly to the group of rows that its
    sigma comes from. The degrees of freedom then follow as they do for any other quantity.
    """
    if np.isinf(sigma).any():  # it has collapsed
        return np.full_like(errors, np.inf)
    whitened = gradients @ uncertainty.spread.root
    lengths = np.linalg.norm(whitened, axis=-1, keepdims=True)
    directions = whitened / np.where(lengths > 0, lengths, 1)

    groups = []
    for position, each in enumerate(uncertainty.groups):
        information = np.pad(each.information, (0, 1))
        information[-1, -1] = position == group
        extended_group = each._replace(
            information=information,
            weighting_error=np.pad(each.weighting_error, (0, 1)),
            imbalance=np.pad(each.imbalance, (0, 1)),
        )
        groups.append(extended_group)
    size = whitened.shape[-1] + 1
    spread = Spread(np.eye(size), unidentifiable=np.zeros(size, bool), open_directions=0)
    extended = dataclasses.replace(uncertainty, spread=spread, groups=groups)

    multiples = [
        extended.critical_values(np.column_stack([side[:, None] * directions, sigma]), level)
        for side in errors
    ]
    return np.array(multiples) * np.hypot(errors, sigma)


def _room(box: Box, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest step from the optimum that each parameter's bounds allow.

    Near the foot of a logarithmic side, the gradient is tiny only because the value is. Followed to
    the top of the unit box, it would miss nearly all that the parameter can do. So the way up is
    measured along the tangent, which on a linear side is the same.
    """
    to_the_top = (box.high - box.values(centre)) / box.slopes(centre)
    return -centre, np.maximum(to_the_top, 1 - centre)


class _BoxedEllipsoid:
    """The steps d from the optimum with |W d| <= radius that stay in the box.

    W is a root of the curvature. The greatest g . d among those steps is found by the primal
    active-set method (Nocedal and Wright, Numerical Optimization, 2006, section 16.5): head for the
    extreme of the ellipsoid, hold any parameter that meets its bound, and free one that its bound
    no longer holds back. If the ellipsoid is inside the box, the first step ends the search.
    """

    def __init__(self, uncertainty: Uncertainty, lowest: np.ndarray, highest: np.ndarray) -> None:
        # Going through the covariance's root leaves out what rounding put in the flat directions.
        whitening = uncertainty.spread.root.T @ uncertainty.curvature
        added = np.diag(np.sqrt(_ADDED_CURVATURE) / (highest - lowest))
        self.root = np.vstack([whitening, added])
        self.lowest = lowest
        self.highest = highest

    def reach(self, gradients: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The greatest g . d, for each gradient g and its radius."""
        steps = np.zeros_like(gradients)
        held = np.zeros(gradients.shape, bool)
        searching = np.flatnonzero(gradients.any(axis=1))
        for _ in range(_MOST_PASSES_PER_PARAMETER * gradients.shape[1]):
            if not len(searching):
                break
            # Neighbouring times mostly hold the same parameters, and so share a factorisation.
            patterns, pattern_of = np.unique(held[searching], axis=0, return_inverse=True)
            unfinished = []
            for number, is_held in enumerate(patterns):
                rows = searching[pattern_of == number]
                steps[rows], held[rows] = self._advance(
                    gradients[rows], radii[rows], steps[rows], is_held
                )
                unfinished.append(rows[(held[rows] != is_held).any(axis=1)])
            searching = np.concatenate(unfinished)
        return np.maximum(np.vecdot(gradients, steps), 0)

    def _advance(
        self, gradients: np.ndarray, radii: np.ndarray, steps: np.ndarray, is_held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass, for searches that hold the same parameters: the new steps, and what is held."""
        targets, multipliers = self._extremes(gradients, radii, steps, is_held)
        moves = targets - steps
        room = np.where(moves > 0, self.highest, self.lowest) - steps
        shares = np.divide(room, moves, out=np.full_like(moves, np.inf), where=moves != 0)
        share = shares.min(axis=1)
        is_blocked = share < 1
        steps = steps + share.clip(0, 1)[:, None] * moves

        held = np.tile(is_held, (len(steps), 1))
        held[is_blocked, shares.argmin(axis=1)[is_blocked]] = True
        # A Lagrange multiplier that points into the box says that leaving the bound gains more.
        inwards = np.sign((self.lowest + self.highest) / 2 - steps)
        gains = np.where(is_held, multipliers * inwards, 0)
        can_gain = ~is_blocked & (gains.max(axis=1) > 0)
        held[can_gain, gains.argmax(axis=1)[can_gain]] = False
        return steps, held

    def _extremes(
        self, gradients: np.ndarray, radii: np.ndarray, steps: np.ndarray, is_held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best steps if only the held parameters had bounds, and the multipliers of those."""
        is_free = ~is_held
        basis, triangle = np.linalg.qr(self.root[:, is_free])
        inverse = np.linalg.inv(triangle)
        # The free parameters make up for what they can of the misfit that the held ones cause.
        # What is left of the radius is then theirs to spend.
        misfits = steps[:, is_held] @ self.root[:, is_held].T
        made_up = misfits @ basis
        remaining = misfits - made_up @ basis.T
        spare = np.sqrt(np.maximum(radii**2 - np.vecdot(remaining, remaining), 0))

        whitened = gradients[:, is_free] @ inverse
        errors = np.linalg.norm(whitened, axis=1)
        spent = whitened * (spare / np.where(errors > 0, errors, 1))[:, None]
        targets = steps.copy()
        targets[:, is_free] = (spent - made_up) @ inverse.T

        # At the extreme, g = price * W^T W d + multipliers.
        price = errors / np.where(spare > 0, spare, np.inf)
        pull = (remaining + spent @ basis.T) @ self.root
        return targets, gradients - price[:, None] * pull
