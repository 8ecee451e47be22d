"""What the curvature at an optimum says of each parameter, in the unit box.

With given sigmas, the covariance is the inverse of the curvature, and intervals are normal. The
remainder of this file is for sigmas that are estimated. The rows of an observable that came
without a sigma are a group, and share one estimate of it.

1. The fit spends a group's leverage, the trace of its block of the hat matrix, on following its
   noise. The group's rows less that are its degrees of freedom, and its variance is its sum of
   squares over them.
2. An estimate's variance has a share from each group. The Welch-Satterthwaite formula then gives
   the degrees of freedom of its t distribution (Satterthwaite, Biometrics Bulletin 2:110, 1946).
3. Where groups compete to fix the same thing, one that is quiet by chance gets too much weight.
   That adds variance (Kenward and Roger, Biometrics 53:983, 1997), and for groups of a few rows
   much more than their first-order term: see `_build_groups`.

For one group and a linear model, this is the t interval of ordinary regression.

Censored rows add information, but say little of a sigma, so only a group's measured rows count
towards its degrees of freedom. Combined noise spends one more on its second term, and leaves fewer
to a quantity that rests on its largest or smallest values: see `_term_contrast`. The Jacobian then
has two blocks of rows (see `score.py`), and each row of the table has a row in both.

Steps 2 and 3 work in whitened coordinates, in which the plain covariance is the identity.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bonejax.fitting.data import censoring, has_noise_model, is_least_squares
from bonejax.fitting.objective import Point
from bonejax.fitting.problem import Problem
from bonejax.fitting.rows import variance_floor

# How many standard deviations of a normal distribution hold 95 % of it: about 1.96.
NORMAL_95 = special.ndtri(0.975)

# Identifiability. A parameter's effect is how far its whole range moves the residuals, in sigmas.
# An effect under either of these is taken for rounding.
_LEAST_EFFECT = 1e-6
_LEAST_SHARE_OF_LARGEST_EFFECT = 1e-10
# With each parameter's own effect scaled to one, a combination with less effect than this has
# none: the derivatives are not more exact.
_NO_EFFECT = 1e-5
# A parameter is part of such a combination if its weight in it is well clear of that error.
_LEAST_WEIGHT_IN_FLAT_DIRECTION = 100 * _NO_EFFECT
# A standard error above this share of a range leaves the whole range inside the 95 % interval.
_WIDEST_ERROR = 0.5

# With fewer degrees of freedom a group has none to speak of: t's 95 % point is over 160.
_FEWEST_DEGREES = 0.5
# Rows are matched exactly if their variance is within this factor of the floor, which is a sigma
# within ten times the solver's error.
_EXACT_MATCH_FACTOR = 100
# Such rows matter if the fit spends over half a parameter on them.
_NOTABLE_LEVERAGE = 0.5
# A parameter depends on a collapsed sigma if those rows remove over this share of its variance.
_NOTABLE_VARIANCE_SHARE = 0.01
# In finding that share, singular values under this fraction of the largest are taken for rounding.
_RANK_TOLERANCE = 1e-10

# From ten degrees of freedom, 1.96 plain standard errors hold the truth 92 % of the time or more.
# Standard errors are left plain there, and widened in full from five down.
_FEW_DEGREES = 5
_ENOUGH_DEGREES = 10
# Beyond this many, Student's t is taken to be the normal distribution.
_NORMAL_DEGREES = 1e9
# An estimated weight has no finite mean at two degrees of freedom or fewer, so such a group counts
# as having this many. It was set by simulation: from 2.25 to 2.5, coverage moves by about a point.
_FEWEST_DEGREES_FOR_WEIGHT = 2.25
# Each reweighting is one small linear solve, so a fixed number is simpler than a test to stop.
_REWEIGHTINGS = 30


# The covariance


class Spread(NamedTuple):
    """The covariance, and what the data leave open.

    Attributes:
        root: Times its transpose, the covariance. It has no column for a flat direction, and maps
            whitened coordinates to those of the box.
        unidentifiable: Whether the data fail to fix each parameter within its range.
        open_directions: How many combinations of those parameters the data leave open.
    """

    root: np.ndarray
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


def _invert_curvature(curvature: np.ndarray) -> Spread:
    """Invert the curvature in the directions where it can be inverted.

    A parameter is unidentifiable structurally if it is part of a direction with no effect at all,
    and practically if its standard error spans its range.
    """
    # Scale each parameter's effect to one, so that a weak parameter is not mistaken for a flat
    # direction. But not one with no effect: scaled up, rounding errors would look like information.
    effects = np.sqrt(np.diag(curvature))
    has_no_effect = effects <= max(_LEAST_SHARE_OF_LARGEST_EFFECT * effects.max(), _LEAST_EFFECT)
    scale = np.where(has_no_effect, 0, 1 / np.where(has_no_effect, 1, effects))
    eigenvalues, eigenvectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    is_flat = eigenvalues < _NO_EFFECT**2
    root = eigenvectors[:, ~is_flat] * scale[:, None] / np.sqrt(eigenvalues[~is_flat])

    structural = np.linalg.norm(eigenvectors[:, is_flat], axis=1) > _LEAST_WEIGHT_IN_FLAT_DIRECTION
    practical = np.linalg.norm(root, axis=1) > _WIDEST_ERROR
    unidentifiable = structural | practical

    # Flat directions are among the weak ones, unless rounding hides them beside a very strong one.
    weak_count = int(np.sum(np.linalg.eigvalsh(curvature) < _WIDEST_ERROR**-2))
    open_count = max(weak_count, int(is_flat.sum()), 1)
    return Spread(root, unidentifiable, min(open_count, int(unidentifiable.sum())))


def boxed_root(curvature: np.ndarray) -> np.ndarray:
    """A root of the covariance, with enough curvature added to keep each direction to the box.

    Adding the identity is a normal prior as wide as the box, so a flat direction stays finite.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(curvature + np.eye(len(curvature)))
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, 1))


# Groups of rows with an estimated sigma


class Group(NamedTuple):
    """Rows that share an estimated sigma.

    Attributes:
        rows: Their positions in the table.
        size: How many of them are measured, and not censored.
        degrees: Their degrees of freedom.
        information: Their part of the curvature, in whitened coordinates. An eigenvalue is the
            share of the weight that they have in some direction.
        weighting_error: The covariance that comes of weighing them by an estimate, in the same
            coordinates. A profile sees the misfit of their rivals, and needs only `kenward_roger`.
        imbalance: Their information, with each row weighted by its `_term_contrast`. It is zero
            unless the noise is combined.
    """

    rows: np.ndarray
    size: int
    degrees: float
    information: np.ndarray
    weighting_error: np.ndarray
    imbalance: np.ndarray

    def kenward_roger(self) -> np.ndarray:
        """The covariance that comes of weighing the group by an estimate, to first order."""
        return _matrix_function(self.information, lambda w: 4 * w * (1 - w)) / self.degrees


class _Members(NamedTuple):
    """The first fields of a `Group`, its rows of the Jacobian, and their `_term_contrast`."""

    rows: np.ndarray
    size: int
    degrees: float
    jacobian_rows: np.ndarray
    contrast: np.ndarray


def _term_contrast(predicted: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """How an error in the ratio of combined noise's two terms moves each row's log variance.

    The variance is linear in 1 and f^2, so the errors of the log variances lie in the plane of
    1 / sigma^2 and f^2 / sigma^2. One direction there is the common scale. This is the other, with
    a mean of 0 and a mean square of 1, so that its error is independent and as large.
    """
    squares = predicted**2
    across = (squares - squares.mean()) / sigma**2  # unlike either term, it varies if one is zero
    size = across.std()
    return (across - across.mean()) / size if size > 0 else np.zeros_like(across)


def _build_groups(members: Sequence[_Members], whitened: np.ndarray) -> list[Group]:
    """A group for each set of rows, from the whitened Jacobian.

    On average an estimated weight is too large by a = degrees / (degrees - 2). Where many like
    groups share a parameter, the curvature is too large by that factor, and the estimate also
    varies by that factor more than with known weights (Neyman and Scott, Econometrica 16:1, 1948).
    So the plain variance is short by a^2: by 4 for groups of four rows, where first order gives 2.

    For shares w of the weight, the variance therefore gains w_g w_h (a_g a_h - 1) for each ordered
    pair of different groups, with a = 1 for given sigmas and priors. That joins three known cases:
    nothing for a group without a rival, Kenward and Roger's term for large groups, and a^2 for many
    small ones. Of a pair's two terms, group g is charged w_g w_h (a_g - 1) (a_h + 1).
    """
    own_rows = [each.jacobian_rows for each in members]
    shares = [whitened[rows].T @ whitened[rows] for rows in own_rows]  # w
    biases = [2 / (max(each.degrees, _FEWEST_DEGREES_FOR_WEIGHT) - 2) for each in members]  # a - 1
    # The sum of (a + 1) w over all rows, whose shares add up to the identity.
    total = 2 * np.eye(whitened.shape[1])
    for share, bias in zip(shares, biases, strict=True):
        total += bias * share

    groups = []
    for each, share, bias in zip(members, shares, biases, strict=True):
        rivals = total - (bias + 2) * share
        # A root on each side keeps the product symmetric and positive, as a covariance must be.
        root = _matrix_function(share, np.sqrt)
        weighting_error = bias * root @ rivals @ root
        own = whitened[each.jacobian_rows]
        imbalance = own.T @ (each.contrast[:, None] * own)
        groups.append(Group(each.rows, each.size, each.degrees, share, weighting_error, imbalance))
    return groups


def _matrix_function(
    matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A function of a symmetric matrix whose eigenvalues lie from 0 to 1, but for rounding."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * function(eigenvalues.clip(0, 1))) @ eigenvectors.T


# Intervals


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of a fit's estimates. Its rows are those of the table, and then the priors.

    Attributes:
        sigma: Each row's, corrected for its degrees of freedom. It is infinite if it collapsed.
        jacobian: That of the residuals, in those sigmas. Of two blocks, it is the first.
        curvature: The Gauss-Newton curvature, in those sigmas.
        spread: Its inverse.
        leverage: How far the fit follows each row, from 0 to 1.
        groups: The rows of each estimated sigma that has not collapsed.
        collapsed: The observables that have no degrees of freedom left for their sigma.
        exact: The others whose rows fix some parameter, and are matched to the solver's error.
        unknown: The parameters that depend on a collapsed sigma, and so have no known error.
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
        degrees = self._satterthwaite(self._parameter_directions(), self._full_weights())
        return np.where(self.unknown, 0, degrees)

    def critical_values(self, gradients: np.ndarray, level: float) -> np.ndarray:
        """How many plain standard errors an interval reaches, for the quantity of each gradient."""
        return self._critical_values(self._directions(gradients), level, self._full_weights())

    def widening(self) -> np.ndarray:
        """What each plain standard error is multiplied by, so that 1.96 of them do not mislead."""
        if self.pooled or not self.groups:
            return np.ones(len(self.curvature))
        degrees = [group.degrees for group in self.groups]
        weights = np.interp(degrees, [_FEW_DEGREES, _ENOUGH_DEGREES], [1, 0])
        # Only a group's own degrees count here, so that stored fits keep their standard errors.
        groups = [each._replace(imbalance=0 * each.imbalance) for each in self.groups]
        balanced = dataclasses.replace(self, groups=groups)
        return balanced._critical_values(self._parameter_directions(), 0.95, weights) / NORMAL_95

    def profile_threshold(self, position: int, level: float) -> float:
        """The rise in -2 log-likelihood at the ends of one parameter's profile interval.

        It is the rise that a linear model would have at t standard errors from the optimum, with
        the other parameters refitted. For one group, this is the F test.
        """
        if self.unknown[position]:
            return np.inf
        direction = self._directions(np.eye(len(self.curvature))[position])
        added_variance = sum(_along(direction, group.kenward_roger()) for group in self.groups)
        degrees = self._satterthwaite(direction, self._full_weights())
        distance = float(_student_t(degrees, level) * np.sqrt(1 + added_variance))
        if not self.groups or not direction.any():
            return distance**2
        return self._linear_profile(direction, distance)

    def _linear_profile(self, direction: np.ndarray, distance: float) -> float:
        """The least rise of a linear model's -2 log-likelihood, at a distance along a direction.

        A step adds q to each group's sum of squares, and so size * log(1 + q / degrees) to the
        rise. That is minimised by iteratively reweighted least squares: a group that takes up
        misfit gets a larger sigma, and so takes up more.
        """
        of_given_sigmas = np.eye(len(direction)) - sum(group.information for group in self.groups)
        step = distance * direction
        for _ in range(_REWEIGHTINGS):
            rise = _along(step, of_given_sigmas)
            curvature = of_given_sigmas.copy()
            for group in self.groups:
                squares = _along(step, group.information)
                rise += group.size * np.log1p(squares / group.degrees)
                curvature += group.size / (group.degrees + squares) * group.information
            step = np.linalg.solve(curvature, direction)
            step *= distance / (step @ direction)
        return float(rise)

    def _directions(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients as unit vectors in whitened coordinates, or zero if there is no effect."""
        vectors = gradients @ self.spread.root
        lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
        return vectors / np.where(lengths > 0, lengths, 1)

    def _parameter_directions(self) -> np.ndarray:
        return self._directions(np.eye(len(self.curvature)))

    def _full_weights(self) -> np.ndarray:
        """A weight says how far a group's sigma counts as estimated. At 0, it counts as given."""
        return np.ones(len(self.groups))

    def _satterthwaite(self, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Degrees of freedom: 1 / sum(share^2 / degrees), over the groups' shares of a variance."""
        reciprocal = np.zeros(directions.shape[:-1])
        for group, weight in zip(self.groups, weights, strict=True):
            share = _along(directions, group.information)
            imbalance = _along(directions, group.imbalance)
            reciprocal += weight * (share**2 + imbalance**2) / group.degrees
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / reciprocal

    def _critical_values(
        self, directions: np.ndarray, level: float, weights: np.ndarray
    ) -> np.ndarray:
        variance = np.ones(directions.shape[:-1])
        for group, weight in zip(self.groups, weights, strict=True):
            variance += weight * _along(directions, group.weighting_error)
        return _student_t(self._satterthwaite(directions, weights), level) * np.sqrt(variance)


def _along(directions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The quadratic form d^T M d, for each direction d."""
    return np.vecdot(directions @ matrix, directions)


def _student_t(degrees: np.ndarray, level: float) -> np.ndarray:
    """The point of Student's t that leaves `level` between it and its negative."""
    quantile = (1 + level) / 2
    is_normal = degrees > _NORMAL_DEGREES
    finite_degrees = np.where(is_normal, 1, degrees)
    return np.where(is_normal, special.ndtri(quantile), special.stdtrit(finite_degrees, quantile))


# From an optimum to its uncertainty


def by_group(problem: Problem, best: Point, jacobian: np.ndarray) -> Uncertainty:
    """The uncertainty at an optimum, from the Jacobian of its residuals."""
    table = problem.table
    row_count = len(best.sigma)
    block_count = len(jacobian) // row_count
    # The search's curvature is an expected information, which is this only for least squares.
    information = best.curvature if is_least_squares(table) else jacobian.T @ jacobian
    # The diagonal of the hat matrix, J (J^T J)^-1 J^T.
    leverage = np.sum((jacobian @ _invert_curvature(information).root) ** 2, axis=1)
    leverage = leverage.reshape(block_count, row_count).sum(axis=0)
    floors = variance_floor(table)
    is_uncensored = censoring(table) == 0
    is_combined = has_noise_model(table, "combined")

    # The most likely sigma is too small, since the fit has followed some of the noise.
    correction = np.ones(row_count)
    members = []
    collapsed = []
    exact = []
    for observable, blank in table[table["sigma"].isna()].groupby("observable", sort=False):
        rows = blank.index.to_numpy()
        measured = rows[is_uncensored[rows]]
        degrees = len(measured) - leverage[measured].sum() - is_combined[rows[0]]
        is_matched = np.mean(best.sigma[measured] ** 2) < _EXACT_MATCH_FACTOR * floors[observable]
        is_interpolated = is_matched and _has_no_spare_rows(jacobian[measured], leverage[measured])
        if degrees < _FEWEST_DEGREES or is_interpolated:
            collapsed.append(str(observable))
            correction[rows] = np.inf  # which leaves these rows no weight
            continue
        jacobian_rows = np.add.outer(row_count * np.arange(block_count), rows).ravel()
        contrast = np.zeros((block_count, row_count))
        if is_combined[rows[0]]:
            contrast[:, measured] = _term_contrast(best.predicted[measured], best.sigma[measured])
        members.append(
            _Members(rows, len(measured), degrees, jacobian_rows, contrast[:, rows].ravel())
        )
        correction[rows] = np.sqrt(len(measured) / degrees)
        if is_matched and leverage[rows].sum() > _NOTABLE_LEVERAGE:
            exact.append(str(observable))

    divisors = np.tile(correction, block_count)
    corrected = jacobian / divisors[:, None]
    curvature = corrected.T @ corrected
    spread = _invert_curvature(curvature)
    return Uncertainty(
        sigma=best.sigma * correction,
        jacobian=corrected[:row_count],
        curvature=curvature,
        spread=spread,
        leverage=leverage,
        groups=_build_groups(members, corrected @ spread.root),
        collapsed=tuple(collapsed),
        exact=tuple(exact),
        unknown=_parameters_fixed_by(jacobian[np.isinf(divisors)], curvature),
    )


def _has_no_spare_rows(jacobian: np.ndarray, leverage: np.ndarray) -> bool:
    """Whether rows that are matched exactly would be so whatever their noise.

    A copy of another row, or a baseline that no parameter moves, only seems to be spare.
    """
    responsive = jacobian[leverage > _NO_EFFECT**2]
    distinct_count = len(np.unique(responsive, axis=0))
    return bool(distinct_count > 0 and distinct_count - leverage.sum() < _FEWEST_DEGREES)


def _parameters_fixed_by(jacobian: np.ndarray, curvature_of_others: np.ndarray) -> np.ndarray:
    """Whether some exactly matched rows fix each parameter notably better than the others do."""
    root = boxed_root(curvature_of_others)
    if not len(jacobian):
        return np.zeros(len(root), bool)
    # Exact rows remove all the variance in the directions that they see, so project onto those.
    effects = jacobian @ root
    removed = root @ np.linalg.pinv(effects, rtol=_RANK_TOLERANCE) @ effects
    return np.sum(removed**2, axis=1) > _NOTABLE_VARIANCE_SHARE * np.sum(root**2, axis=1)


def pooled(problem: Problem, best: Point) -> Uncertainty:
    """The uncertainty of a fit that was saved without its Jacobian, as it was reported then.

    All rows are one group, with as many degrees of freedom as values less parameters.
    """
    row_count = len(best.sigma)
    parameter_count = len(best.coordinates)
    degrees = max(problem.value_count - parameter_count, 1)
    weight = degrees / problem.value_count if problem.estimates_noise else 1.0
    curvature = best.curvature * weight
    spread = _invert_curvature(curvature)
    identity = np.eye(spread.root.shape[1])
    all_rows = Group(
        rows=np.arange(row_count),
        size=problem.value_count,
        degrees=degrees,
        information=identity,
        weighting_error=np.zeros_like(identity),
        imbalance=np.zeros_like(identity),
    )
    return Uncertainty(
        sigma=best.sigma / np.sqrt(weight),
        jacobian=np.zeros((row_count, parameter_count)),
        curvature=curvature,
        spread=spread,
        leverage=np.full(row_count, min(parameter_count / row_count, 1)),
        groups=[all_rows] if problem.estimates_noise else [],
        collapsed=(),
        exact=(),
        unknown=np.zeros(parameter_count, bool),
        pooled=True,
    )
