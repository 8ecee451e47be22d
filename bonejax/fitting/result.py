"""What a fit returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bonejax.analysis.arguments import check_level, whole
from bonejax.errors import unknown
from bonejax.fitting import goodness, uncertainty
from bonejax.fitting.objective import Point
from bonejax.fitting.problem import Problem
from bonejax.fitting.refits import refitted
from bonejax.fitting.summary import summary
from bonejax.io.files import PathLike

if TYPE_CHECKING:
    import xarray as xr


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

    def __repr__(self) -> str:
        return summary(self)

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
        """Gauss-Newton standard errors. That of an unidentifiable parameter is infinite."""
        errors = self._spread.errors * self._problem.box.slopes(self._best.unit)
        return self._named(np.where(self._spread.unidentifiable, np.inf, errors))

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the estimates. Those of an unidentifiable one are NaN."""
        spread, names = self._spread, list(self.values)
        errors = np.where(spread.unidentifiable, np.nan, spread.errors)
        return pd.DataFrame(spread.covariance / np.outer(errors, errors), names, names)

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The parameters that the data cannot fix within their bounds."""
        return self._where(self._spread.unidentifiable)

    @property
    def open_directions(self) -> int:
        """The degrees of freedom that are left: combinations that the data do not fix."""
        return self._spread.open_directions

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

    def profile(self, name: str, *, level: float = 0.95) -> "xr.Dataset":
        """The profile likelihood of one parameter: the others are refitted at each of its values.

        Returns:
            `delta`, the rise in -2 log-likelihood along the parameter, and the `refitted` values.
            Its attribute `interval` has an infinite end where the bound is reached first.
        """
        from bonejax.fitting.profile import profile  # noqa: PLC0415 - slow to import

        if name not in self.values:
            raise unknown("free parameter", name, self.values)
        check_level(level)
        if (name, level) not in self._profiles:
            widths = np.where(self._spread.unidentifiable, 1, self._spread.errors)
            found = profile(self._problem, self._best, widths, len(self.starts), name, level)
            self._profiles[name, level] = found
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
        to the data with fresh noise added. With `refit=False` they come at once from the normal
        approximation, which strays from the data where parameters trade off along a curve.
        """
        scenarios = self._problem.scenarios
        if condition is None and len(scenarios) == 1:
            (condition,) = scenarios
        if condition not in scenarios:
            raise unknown("condition", condition, scenarios)
        unit = self._draws(n, seed)
        if refit:
            sigma = self._best.sigma / np.sqrt(self._confidence)
            unit = refitted(
                self._problem, self._best, sigma, unit, len(self.starts), seed, progress
            )
        return pd.DataFrame(self._problem.points(condition, self._problem.box.values(unit)))

    def save(self, path: PathLike) -> None:
        """Write a folder with `fit.json`, which `load` opens, the scenario and the residuals."""
        from bonejax.fitting.storage import save_fit  # noqa: PLC0415 - it imports this class

        save_fit(self, path)

    def _draws(self, n: int, seed: int) -> np.ndarray:
        """Points of the unit box, from the normal approximation."""
        return uncertainty.draws(
            self._best.unit, self._curvature, whole("n", n, 1), whole("seed", seed)
        )

    @property
    def _confidence(self) -> float:
        # The most likely noise is too small, by the degrees of freedom that the fit has used.
        problem = self._problem
        return problem.spare / problem.count if problem.estimates_noise else 1.0

    @property
    def _curvature(self) -> np.ndarray:
        return self._best.curvature * self._confidence

    @functools.cached_property
    def _spread(self) -> uncertainty.Spread:
        return uncertainty.spread(self._curvature)

    def _criterion(self, penalty: float) -> float:
        deviance = goodness.deviance(self._problem, self.residuals)
        return float(deviance + penalty * (len(self.values) + len(self.noise)))

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self._problem.free, values.tolist(), strict=True))

    def _where(self, flags: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, flag in self._named(flags).items() if flag)
