"""What the curvature at an optimum says of each parameter, in the unit box."""

from typing import NamedTuple

import numpy as np

# With each parameter's own effect scaled to one, a combination with less effect than this has
# none: the derivatives are not more exact.
_NO_EFFECT = 1e-5
# A standard error above this share of a range leaves the whole range inside the 95 % interval.
_WIDEST = 0.5


class Spread(NamedTuple):
    """The covariance, with the parameters and the number of directions that the data leave open."""

    covariance: np.ndarray
    unidentifiable: np.ndarray
    open_directions: int

    @property
    def errors(self) -> np.ndarray:
        """Each parameter's standard error, which means nothing if it is unidentifiable."""
        return np.sqrt(np.diag(self.covariance))


def spread(curvature: np.ndarray) -> Spread:
    """Invert the curvature where it can be inverted."""
    effects = np.sqrt(np.diag(curvature))
    # A column of rounding errors would look like information once it was scaled up.
    idle = effects <= max(1e-10 * effects.max(), 1e-6)
    scale = np.where(idle, 0, 1 / np.where(idle, 1, effects))
    strengths, directions = np.linalg.eigh(curvature * np.outer(scale, scale))
    flat = strengths < _NO_EFFECT**2
    kept = directions[:, ~flat] * scale[:, None] / np.sqrt(strengths[~flat])
    covariance = kept @ kept.T
    structural = np.linalg.norm(directions[:, flat], axis=1) > 100 * _NO_EFFECT
    unfixed = structural | (np.diag(covariance) > _WIDEST**2)
    # Flat directions are among the weak ones, unless rounding hides them beside a very strong one.
    weak = int(np.sum(np.linalg.eigvalsh(curvature) < _WIDEST**-2))
    return Spread(covariance, unfixed, min(max(weak, int(flat.sum()), 1), int(unfixed.sum())))


def draws(centre: np.ndarray, curvature: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Points from the normal approximation, cut off at the walls of the box.

    A little more curvature keeps an open direction to about the box's width. A point that falls
    outside is moved by Gibbs sampling, since in many dimensions nearly all may.
    """
    from scipy.stats import truncnorm  # noqa: PLC0415 - slow to import

    random, precision = np.random.default_rng(seed), curvature + np.eye(len(centre))
    strengths, directions = np.linalg.eigh(precision)
    root = directions / np.sqrt(np.maximum(strengths, 1))
    points = centre + random.standard_normal((50 * count, len(centre))) @ root.T
    inside = np.all((points >= 0) & (points <= 1), axis=1)
    found = points[inside][:count]
    rest = np.resize(found if len(found) else centre, (count - len(found), len(centre)))
    passes = 30 if len(rest) else 0
    for i in np.tile(np.arange(len(centre)), passes):
        sd = precision[i, i] ** -0.5
        mean = rest[:, i] - (rest - centre) @ precision[i] * sd**2
        rest[:, i] = truncnorm.rvs(-mean / sd, (1 - mean) / sd, mean, sd, random_state=random)
    return np.concatenate([found, rest.clip(0, 1)])
