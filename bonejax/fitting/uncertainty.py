"""What the curvature at an optimum says of each parameter, in the unit box.

The rows of an observable that came without a sigma are a group, and share one estimate of it.

1. The fit spends a group's leverage, the trace of its block of the hat matrix, on following its
   noise. The group's rows less that are its degrees of freedom, and its variance is its sum of
   squares over them.
2. An estimate's variance has a share from each group. The Welch-Satterthwaite formula then gives
   the degrees of freedom of its t distribution (Satterthwaite, Biometrics Bulletin 2:110, 1946).
3. Where groups compete to fix the same thing, one that is quiet by chance gets too much weight.
   That adds variance (Kenward and Roger, Biometrics 53:983, 1997), and for groups of a few rows
   much more than their first-order term: see `_groups`.

For one group and a linear model, this is the t interval of ordinary regression.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bonejax.fitting.objective import Point, noise_floor
from bonejax.fitting.problem import Problem

# With each parameter's own effect scaled to one, a combination with less effect than this has
# none: the derivatives are not more exact.
_NO_EFFECT = 1e-5
# A standard error above this share of a range leaves the whole range inside the 95 % interval.
_WIDEST = 0.5
# With fewer degrees of freedom a group has none to speak of: t's 95 % point is over 160.
_FEWEST_DEGREES = 0.5
# From ten degrees of freedom, 1.96 plain standard errors hold the truth 92 % of the time or more.
# Standard errors are left plain there, and widened in full from five down.
_FEW_DEGREES, _ENOUGH_DEGREES = 5, 10
# An estimated weight has no finite mean at two degrees of freedom or fewer, so such a group counts
# as having this many. It was set by simulation: from 2.25 to 2.5, coverage moves by about a point.
_FEWEST_FOR_WEIGHT = 2.25
_REWEIGHTINGS = 30


class Spread(NamedTuple):
    """The covariance, with the parameters and the number of directions that the data leave open."""

    root: np.ndarray  # times its transpose, the covariance. It has no column for a flat direction
    unidentifiable: np.ndarray
    open_directions: int

    @property
    def covariance(self) -> np.ndarray:
        """The inverse of the curvature, where it has one."""
        return self.root @ self.root.T

    @property
    def errors(self) -> np.ndarray:
        """Each parameter's plain standard error, which means nothing if it is unidentifiable."""
        return np.linalg.norm(self.root, axis=1)


def spread(curvature: np.ndarray) -> Spread:
    """Invert the curvature where it can be inverted."""
    effects = np.sqrt(np.diag(curvature))
    # A column of rounding errors would look like information once it was scaled up.
    idle = effects <= max(1e-10 * effects.max(), 1e-6)
    scale = np.where(idle, 0, 1 / np.where(idle, 1, effects))
    strengths, directions = np.linalg.eigh(curvature * np.outer(scale, scale))
    flat = strengths < _NO_EFFECT**2
    root = directions[:, ~flat] * scale[:, None] / np.sqrt(strengths[~flat])
    structural = np.linalg.norm(directions[:, flat], axis=1) > 100 * _NO_EFFECT
    unfixed = structural | (np.linalg.norm(root, axis=1) > _WIDEST)
    # Flat directions are among the weak ones, unless rounding hides them beside a very strong one.
    weak = int(np.sum(np.linalg.eigvalsh(curvature) < _WIDEST**-2))
    return Spread(root, unfixed, min(max(weak, int(flat.sum()), 1), int(unfixed.sum())))


def boxed_root(curvature: np.ndarray) -> np.ndarray:
    """A root of the covariance, with enough curvature added to keep each direction to the box."""
    strengths, directions = np.linalg.eigh(curvature + np.eye(len(curvature)))
    return directions / np.sqrt(np.maximum(strengths, 1))


class Group(NamedTuple):
    """Rows that share an estimated sigma.

    Attributes:
        size: How many they are.
        degrees: Their degrees of freedom.
        information: Their part of the curvature, in coordinates where the whole is the identity.
            An eigenvalue is the share of the weight that they have in some direction.
        weighting_error: The covariance that comes of weighing them by an estimate, in the same
            coordinates. A profile sees the misfit of their rivals, and needs only `kenward_roger`.
    """

    rows: np.ndarray
    size: int
    degrees: float
    information: np.ndarray
    weighting_error: np.ndarray

    def kenward_roger(self) -> np.ndarray:
        """The covariance that comes of weighing the group by an estimate, to first order."""
        return of_eigenvalues(self.information, lambda w: 4 * w * (1 - w)) / self.degrees


def _groups(members: list[tuple[np.ndarray, float]], basis: np.ndarray) -> list[Group]:
    """A group for each set of rows and its degrees of freedom, from the orthonormal Jacobian.

    On average an estimated weight is too large by a = degrees / (degrees - 2). Where many like
    groups share a parameter, the curvature is too large by that factor, and the estimate also
    varies by that factor more than with known weights (Neyman and Scott, Econometrica 16:1, 1948).
    So the plain variance is short by a^2: by 4 for groups of four rows, where first order gives 2.

    For shares w of the weight, the variance therefore gains w_g w_h (a_g a_h - 1) for each ordered
    pair of different groups, with a = 1 for given sigmas and priors. That joins three known cases:
    nothing for a group without a rival, Kenward and Roger's term for large groups, and a^2 for many
    small ones. Of a pair's two terms, group g is charged w_g w_h (a_g - 1) (a_h + 1).
    """
    informations = [basis[rows].T @ basis[rows] for rows, _ in members]
    excesses = [2 / (max(degrees, _FEWEST_FOR_WEIGHT) - 2) for _, degrees in members]  # a - 1
    # The sum of (a + 1) w over all rows, whose shares add up to the identity.
    everyone = 2 * np.eye(basis.shape[1])
    for information, excess in zip(informations, excesses, strict=True):
        everyone += excess * information

    groups = []
    for (rows, degrees), information, excess in zip(members, informations, excesses, strict=True):
        rivals = everyone - (excess + 2) * information
        # A root on each side keeps the product symmetric and positive, as a covariance must be.
        root = of_eigenvalues(information, np.sqrt)
        groups.append(Group(rows, len(rows), degrees, information, excess * root @ rivals @ root))
    return groups


def of_eigenvalues(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A function of a symmetric matrix whose eigenvalues lie from 0 to 1, but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values.clip(0, 1))) @ vectors.T


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of a fit's estimates. Its rows are those of the table, and then the priors.

    Attributes:
        sigma: Each row's, corrected for its degrees of freedom. It is infinite if it collapsed.
        jacobian: Of the residuals in those sigmas.
        leverage: How far the fit follows each row, from 0 to 1.
        collapsed: The observables that have no degrees of freedom left for their sigma.
        exact: The others whose rows fix some parameter, and are matched to the solver's error.
        unknown: The parameters that rest on a collapsed sigma, and so have no known error.
        pooled: Whether the degrees of freedom are those of all rows together.
    """

    sigma: np.ndarray
    jacobian: np.ndarray
    curvature: np.ndarray
    spread: Spread
    leverage: np.ndarray
    groups: list[Group]
    collapsed: tuple[str, ...]
    exact: tuple[str, ...]
    unknown: np.ndarray
    pooled: bool = False

    def degrees_of_freedom(self) -> np.ndarray:
        """Each parameter's. They are infinite if only given sigmas bear on it."""
        directions = self._directions(np.eye(len(self.curvature)))
        return np.where(self.unknown, 0, self._satterthwaite(directions, self._in_full))

    def multiples(self, gradients: np.ndarray, level: float) -> np.ndarray:
        """How many plain standard errors an interval reaches, for the quantity of each gradient."""
        return self._multiples(self._directions(gradients), level, self._in_full)

    def widening(self) -> np.ndarray:
        """What each plain standard error is multiplied by, so that 1.96 of them do not mislead."""
        if self.pooled or not self.groups:
            return np.ones(len(self.curvature))
        degrees = [group.degrees for group in self.groups]
        small = np.interp(degrees, [_FEW_DEGREES, _ENOUGH_DEGREES], [1, 0])
        directions = self._directions(np.eye(len(self.curvature)))
        return self._multiples(directions, 0.95, small) / special.ndtri(0.975)

    def threshold(self, which: int, level: float) -> float:
        """The rise in -2 log-likelihood at the ends of one parameter's profile interval.

        It is the rise that a linear model would have at t standard errors from the optimum, with
        the other parameters refitted. For one group, this is the F test.
        """
        if self.unknown[which]:
            return np.inf
        direction = self._directions(np.eye(len(self.curvature))[which])
        added = sum(_along(direction, group.kenward_roger()) for group in self.groups)
        degrees = self._satterthwaite(direction, self._in_full)
        reach = float(_student(degrees, level) * np.sqrt(1 + added))
        if not self.groups or not direction.any():
            return reach**2
        given = np.eye(len(direction)) - sum(group.information for group in self.groups)
        step = reach * direction
        # Iteratively reweighted least squares: a group that takes up misfit gets a larger sigma.
        for _ in range(_REWEIGHTINGS):
            rise = _along(step, given)
            curvature = given.copy()
            for group in self.groups:
                squares = _along(step, group.information)
                rise += group.size * np.log1p(squares / group.degrees)
                curvature += group.size / (group.degrees + squares) * group.information
            step = np.linalg.solve(curvature, direction)
            step *= reach / (step @ direction)
        return float(rise)

    @functools.cached_property
    def _in_full(self) -> np.ndarray:
        return np.ones(len(self.groups))

    def _directions(self, gradients: np.ndarray) -> np.ndarray:
        """Unit vectors in the coordinates of `Group.information`, or zero if there is no effect."""
        vectors = gradients @ self.spread.root
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        return vectors / np.where(lengths > 0, lengths, 1)

    def _satterthwaite(self, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Degrees of freedom. A group with a weight of 0 counts as if its sigma were given."""
        inverse = np.zeros(directions.shape[:-1])
        for group, weight in zip(self.groups, weights, strict=True):
            inverse += weight * _along(directions, group.information) ** 2 / group.degrees
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / inverse

    def _multiples(self, directions: np.ndarray, level: float, weights: np.ndarray) -> np.ndarray:
        variance = np.ones(directions.shape[:-1])
        for group, weight in zip(self.groups, weights, strict=True):
            variance += weight * _along(directions, group.weighting_error)
        return _student(self._satterthwaite(directions, weights), level) * np.sqrt(variance)


def _along(directions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.vecdot(directions @ matrix, directions)


def _student(degrees: np.ndarray, level: float) -> np.ndarray:
    """The point of Student's t that leaves `level` between it and its negative."""
    tail = (1 + level) / 2
    normal = degrees > 1e9
    return np.where(
        normal, special.ndtri(tail), special.stdtrit(np.where(normal, 1, degrees), tail)
    )


def by_group(problem: Problem, best: Point, jacobian: np.ndarray) -> Uncertainty:
    """The uncertainty at an optimum, from the Jacobian of its weighted residuals."""
    table = problem.table
    leverage = np.sum((jacobian @ spread(best.curvature).root) ** 2, axis=1)
    floors = noise_floor(table)
    correction = np.ones(len(jacobian))
    kept, collapsed, exact = [], [], []
    for name, some in table[table["sigma"].isna()].groupby("observable", sort=False):
        rows = some.index.to_numpy()
        degrees = len(rows) - leverage[rows].sum()
        on_floor = best.sigma[rows[0]] ** 2 < 100 * floors[name]
        if degrees < _FEWEST_DEGREES or (
            on_floor and _interpolated(jacobian[rows], leverage[rows])
        ):
            collapsed.append(str(name))
            correction[rows] = np.inf
        else:
            kept.append((rows, degrees))
            correction[rows] = np.sqrt(len(rows) / degrees)
            if on_floor and leverage[rows].sum() > 0.5:
                exact.append(str(name))

    corrected = jacobian / correction[:, None]
    curvature = corrected.T @ corrected
    found = spread(curvature)
    basis = corrected @ found.root
    return Uncertainty(
        sigma=best.sigma * correction,
        jacobian=corrected,
        curvature=curvature,
        spread=found,
        leverage=leverage,
        groups=_groups(kept, basis),
        collapsed=tuple(collapsed),
        exact=tuple(exact),
        unknown=_resting_on(jacobian[np.isinf(correction)], curvature),
    )


def _interpolated(jacobian: np.ndarray, leverage: np.ndarray) -> bool:
    """Whether rows that are matched exactly would be so whatever their noise.

    A copy of another row, or a baseline that no parameter moves, only seems to be spare.
    """
    responsive = jacobian[leverage > _NO_EFFECT**2]
    distinct = len(np.unique(responsive, axis=0))
    return bool(distinct > 0 and distinct - leverage.sum() < _FEWEST_DEGREES)


def _resting_on(jacobian: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The parameters that some exactly matched rows fix by over 1 % more than the others do."""
    root = boxed_root(others)
    if not len(jacobian):
        return np.zeros(len(root), bool)
    effects = jacobian @ root
    fixed = root @ np.linalg.pinv(effects, rtol=1e-10) @ effects
    return np.sum(fixed**2, axis=1) > 0.01 * np.sum(root**2, axis=1)


def pooled(problem: Problem, best: Point) -> Uncertainty:
    """The uncertainty of a fit that was saved without its Jacobian, as it was reported then."""
    count, size = len(best.sigma), len(best.unit)
    spare = max(problem.count - size, 1)
    confidence = spare / problem.count if problem.estimates_noise else 1.0
    found = spread(best.curvature * confidence)
    whole = np.eye(found.root.shape[1])
    everything = Group(np.arange(count), problem.count, spare, whole, np.zeros_like(whole))
    return Uncertainty(
        sigma=best.sigma / np.sqrt(confidence),
        jacobian=np.zeros((count, size)),
        curvature=best.curvature * confidence,
        spread=found,
        leverage=np.full(count, min(size / count, 1)),
        groups=[everything] if problem.estimates_noise else [],
        collapsed=(),
        exact=(),
        unknown=np.zeros(size, bool),
        pooled=True,
    )
