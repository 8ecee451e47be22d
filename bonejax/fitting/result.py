"""What a fit returns."""

import dataclasses
import functools
import operator
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from bonejax.errors import check_level, require_int, unknown
from bonejax.fitting import goodness, samples, uncertainty
from bonejax.fitting.objective import Objective, Point, noise_floor, objective
from bonejax.fitting.problem import Problem
from bonejax.fitting.search import DEFAULT_OPTIMIZER, onto_bounds, search
from bonejax.fitting.step import Budget, Search
from bonejax.fitting.summary import optimum_concerns, summary
from bonejax.io.files import PathLike

if TYPE_CHECKING:
    import xarray as xr

# A point is a better optimum if it lowers -2 log-likelihood by ten times what convergence allows.
_BETTER = 0.01
# How often a profile moves to a better optimum and starts again.
_MOST_MOVES = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best parameters that a fit found, and how far to trust them. Print it for a summary.

    Attributes:
        converged: Whether no further step could lower chi-square by as much as 0.001.
        interrupted: Whether Ctrl-C ended the search.
        starts: Each start's outcome, the best first: its `objective` (-2 log-likelihood, less a
            constant), `steps`, whether it `converged` or `failed`, and its values.
    """

    _problem: Problem
    _best: Point
    converged: bool
    interrupted: bool
    starts: pd.DataFrame
    _profiles: dict[tuple[str, float], "xr.Dataset"] = dataclasses.field(default_factory=dict)
    # Of the residuals at the optimum. The first release did not save it.
    _jacobian: np.ndarray | None = None
    # The optima that profiles have found, each better than the last.
    _improvements: list["Fit"] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        return summary(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the later fields, which take their defaults. What
        # it had cached is left out, and is computed again.
        fields = (field.name for field in dataclasses.fields(self))
        vars(self).update(vars(Fit(**{name: state[name] for name in fields if name in state})))

    @property
    def values(self) -> dict[str, float]:
        """The fitted values, by name."""
        return self._named(self._problem.box.values(self._best.unit))

    @property
    def scenario(self) -> Any:
        """The scenario at the fitted values, or a dict of them if the fit was given one."""
        scenarios = self._problem.at(list(self.values.values()))
        return scenarios[""] if list(scenarios) == [""] else scenarios

    @property
    def standard_errors(self) -> dict[str, float]:
        """Gauss-Newton standard errors. That of an unidentifiable parameter is infinite.

        Where noise is estimated with under ten degrees of freedom, they are widened, so that the
        value ± 1.96 of them is still about a 95 % interval. For any other level, use `intervals`.
        """
        return self._named(self._plain_errors * self._uncertainty.widening())

    @property
    def degrees_of_freedom(self) -> dict[str, float]:
        """Those of each estimate's t distribution. They are infinite if the sigmas are given."""
        return self._named(self._uncertainty.degrees_of_freedom())

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the estimates. Those of one with no finite error are NaN."""
        spread, names = self._uncertainty.spread, list(self.values)
        errors = np.where(np.isinf(self._plain_errors), np.nan, spread.errors)
        return pd.DataFrame(spread.covariance / np.outer(errors, errors), names, names)

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The parameters that the data cannot fix within their bounds."""
        return self._where(self._uncertainty.spread.unidentifiable & ~self._uncertainty.unknown)

    @property
    def open_directions(self) -> int:
        """The degrees of freedom that are left: combinations that the data do not fix."""
        return min(self._uncertainty.spread.open_directions, len(self.unidentifiable))

    @property
    def collapsed(self) -> tuple[str, ...]:
        """The observables with no degrees of freedom left to estimate their noise.

        A parameter that rests on one has an infinite standard error.
        """
        return self._uncertainty.collapsed

    @property
    def improved(self) -> "Fit | None":
        """The fit at a better optimum, if a profile has found one."""
        return self._improvements[-1] if self._improvements else None

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that sit on one of their bounds."""
        return self._where(np.minimum(self._best.unit, 1 - self._best.unit) < 1e-8)

    @functools.cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each measurement and target, with its `predicted` value and its `residual`.

        The residual is the value less the prediction, in sigmas, on the noise's own scale.
        """
        return goodness.residuals(self._problem, self._best)

    @property
    def noise(self) -> dict[str, float]:
        """The most likely sigma of each observable that came without one."""
        rows = self.residuals[self._problem.table["sigma"].isna()]
        return dict(zip(rows["observable"], rows["sigma"].tolist(), strict=True))

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals. Priors are not in it."""
        return float(np.sum(self.residuals["residual"] ** 2))

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Each estimated sigma counts as a parameter."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._criterion(np.log(max(self._problem.count, 1)))

    @property
    def missed(self) -> tuple[str, ...]:
        """The targets that were not met.

        A target is missed by two sigmas. If there are only targets, and no more of them than free
        parameters, they should be met exactly, and one is missed by a thousandth of a sigma.
        """
        return goodness.missed(self._problem, self.residuals)

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's Wald interval, by Student's t where noise is estimated.

        They are symmetric, and take no account of bounds. A profile does, at the cost of refitting.
        """
        check_level(level)
        reach = self._plain_errors * self._uncertainty.multiples(np.eye(len(self.values)), level)
        pairs = zip(self.values.items(), reach.tolist(), strict=True)
        return {name: (value - half, value + half) for (name, value), half in pairs}

    def profile(self, name: str, *, level: float = 0.95) -> "xr.Dataset":
        """The profile likelihood of one parameter: the others are refitted at each of its values.

        If it comes upon a better optimum, it warns and starts again from there. `improved` is then
        the fit at that optimum.

        Returns:
            `delta`, the rise in -2 log-likelihood along the parameter, and the `refitted` values.
            Its attribute `interval` has an infinite end where the bound is reached first.
        """
        if name not in self.values:
            raise unknown("free parameter", name, self.values)
        check_level(level)
        if (name, level) not in self._profiles:
            self._profiles[name, level] = self._profile_of_best(name, level)
        for message in optimum_concerns(self):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self._profiles[name, level]

    def samples(
        self,
        n: int = 1000,
        *,
        seed: int = 0,
        condition: str | None = None,
        refit: bool = True,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Plausible parameter values, within the bounds, for `sweep(points=...)`.

        They are one condition's parameters, without any fitted scales and offsets. Each is a fit
        to the data with fresh noise added. With `refit=False` they come at once from the linear
        approximation, which strays from the data where parameters trade off along a curve.
        """
        scenarios = self._problem.scenarios
        if condition is None and len(scenarios) == 1:
            (condition,) = scenarios
        if condition not in scenarios:
            raise unknown("condition", condition, scenarios)
        centre, errors = self._best.unit, self._uncertainty
        unit = samples.draws(centre, errors, require_int("n", n, 1), require_int("seed", seed))
        if refit:
            unit = samples.refitted(self._objective(), centre, errors, unit, seed, progress)
        return pd.DataFrame(self._problem.points(condition, self._problem.box.values(unit)))

    def save(self, path: PathLike) -> None:
        """Write a folder with `fit.json`, which `load` opens, the scenario and the residuals."""
        from bonejax.fitting.storage import save_fit  # noqa: PLC0415 - it imports this class

        save_fit(self, path)

    def _objective(self) -> Objective:
        # With the fit's own number of starts, it need not compile again.
        return objective(self._problem, len(self.starts))

    def _profile_of_best(self, name: str, level: float) -> "xr.Dataset":
        """The profile around the best optimum known, which the profile itself may improve on."""
        from bonejax.fitting.profile import profile  # noqa: PLC0415 - slow to import

        problem, goal = self._problem, self._objective()
        for moves_left in reversed(range(_MOST_MOVES + 1)):
            centre = self.improved or self
            others = [fit._best for fit in (self, *self._improvements) if fit is not centre]
            found, lowest = profile(
                problem, goal, centre._best, centre._uncertainty, others, name, level
            )
            tolerance = _BETTER * max(centre._best.misfit / len(centre._best.sigma), 1)
            if found["delta"].min() > -tolerance or not moves_left:
                break
            state = search(goal, lowest[None], DEFAULT_OPTIMIZER, Budget(0, 200))
            better = from_search(problem, goal, lowest[None], state)
            # The likelihood has no upper limit where a sigma collapses, so that is no optimum.
            if better.collapsed or centre._is_within_solver_error_of(better):
                break
            self._improvements.append(better)
            self._profiles.clear()
        return found

    def _is_within_solver_error_of(self, other: "Fit") -> bool:
        return self._noiseless and np.abs(self._best.unit - other._best.unit).max() < 1e-3

    @property
    def _noiseless(self) -> bool:
        """Whether an estimated sigma is so small that the solver's error moves the likelihood."""
        floors = noise_floor(self._problem.table)
        return any(sigma**2 < 1e4 * floors[name] for name, sigma in self.noise.items())

    @functools.cached_property
    def _uncertainty(self) -> uncertainty.Uncertainty:
        if self._jacobian is None:
            return uncertainty.pooled(self._problem, self._best)
        return uncertainty.by_group(self._problem, self._best, self._jacobian)

    @property
    def _plain_errors(self) -> np.ndarray:
        spread = self._uncertainty.spread
        errors = spread.errors * self._problem.box.slopes(self._best.unit)
        return np.where(spread.unidentifiable | self._uncertainty.unknown, np.inf, errors)

    def _criterion(self, penalty: float) -> float:
        deviance = goodness.deviance(self._problem, self.residuals)
        return float(deviance + penalty * (len(self.values) + len(self.noise)))

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self._problem.free, values.tolist(), strict=True))

    def _where(self, flags: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, flag in self._named(flags).items() if flag)


def from_search(
    problem: Problem,
    goal: Objective,
    points: np.ndarray,
    state: Search,
    interrupted: bool = False,
    polished: bool = True,
) -> Fit:
    """The fit at the best point of a search from some `points`, of which one must have solved."""
    failed = ~np.isfinite(state.best.value)
    order = np.argsort(state.best.value, kind="stable")
    best = jax.tree.map(operator.itemgetter(order[0]), state.best)
    converged = bool(state.converged[order[0]])
    if converged and polished and not interrupted:
        best = onto_bounds(goal, best)
    ends = np.where(failed[:, None], points, state.best.unit)
    ends[order[0]] = best.unit
    outcomes = {
        "objective": np.where(failed, np.nan, 2 * state.best.value),
        "steps": state.steps.astype(int),
        "converged": state.converged,
        "failed": failed & (state.steps > 0),
    }
    values = dict(zip(problem.free, problem.box.values(ends).T, strict=True))
    starts = pd.DataFrame(outcomes | values).iloc[order].rename_axis("start")
    return Fit(problem, best, converged, interrupted, starts, _jacobian=goal.jacobian(best))
