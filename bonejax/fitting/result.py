"""What a fit returns: the public face of an `Estimate`, which checks arguments and warns."""

import dataclasses
import html
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import check_level, require_int, unknown
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.forecast import predict
from bonejax.fitting.labels import UNNAMED_CONDITION
from bonejax.fitting.objective import Point
from bonejax.fitting.problem import Problem
from bonejax.fitting.samples import bootstrap, linear_draws
from bonejax.fitting.storage import save_estimate
from bonejax.fitting.summary import profile_concerns, summary
from bonejax.io.files import PathLike

if TYPE_CHECKING:
    import xarray as xr


class _Pickled(TypedDict):
    """What a pickle of a `Fit` holds. Users have such files, so these keys cannot change."""

    _problem: Problem
    _best: Point
    converged: bool
    interrupted: bool
    starts: pd.DataFrame
    _profiles: dict[tuple[str, float], "xr.Dataset"]
    # The first release's pickles lack these two.
    _jacobian: NotRequired[np.ndarray | None]
    _improvements: NotRequired[list["Fit"]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best parameters that a fit found, and how far to trust them. Print it for a summary.

    Attributes:
        converged: Whether no further step could lower chi-square by as much as 0.001. If chi-square
            per row is over 1, that tolerance is multiplied by it.
        interrupted: Whether Ctrl-C ended the search.
        starts: Each start's outcome, the best first: its `objective` (-2 log-likelihood, less a
            constant), `steps`, whether it `converged` or `failed`, and its values.
    """

    _estimate: Estimate
    converged: bool
    interrupted: bool
    starts: pd.DataFrame
    # Kept so that `improved` is the same object until a profile finds another optimum.
    _improved_fits: dict[Estimate, "Fit"] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        # `dataclasses.replace` may set the public fields, and the summary and files must follow.
        changed = {
            name: getattr(self, name)
            for name in ("converged", "interrupted", "starts")
            if getattr(self, name) is not getattr(self._estimate, name)
        }
        if changed:
            vars(self)["_estimate"] = dataclasses.replace(self._estimate, **changed)

    def __repr__(self) -> str:
        return summary(self._estimate)

    def _repr_html_(self) -> str:
        # A notebook would otherwise cut the long warnings off, or scroll them sideways.
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'

    def __getstate__(self) -> _Pickled:
        estimate = self._estimate
        return {
            "_problem": estimate.problem,
            "_best": estimate.best,
            "converged": estimate.converged,
            "interrupted": estimate.interrupted,
            "starts": estimate.starts,
            "_profiles": estimate.profiles,
            "_jacobian": estimate.jacobian,
            "_improvements": [as_fit(better) for better in estimate.improvements],
        }

    def __setstate__(self, state: _Pickled) -> None:
        estimate = Estimate(
            problem=state["_problem"],
            best=state["_best"],
            jacobian=state.get("_jacobian"),
            converged=state["converged"],
            interrupted=state["interrupted"],
            starts=state["starts"],
            profiles=dict(state["_profiles"]),
            improvements=[estimate_of(better) for better in state.get("_improvements", [])],
        )
        vars(self).update(vars(as_fit(estimate)))  # the class is frozen

    # The optimum

    @property
    def values(self) -> dict[str, float]:
        """The fitted values, by name."""
        return self._estimate.values

    @property
    def scenario(self) -> Any:  # with a union, every caller would have to narrow it
        """The scenario at the fitted values, or a dict of them if the fit was given one."""
        scenarios = self._estimate.scenarios
        return scenarios[UNNAMED_CONDITION] if list(scenarios) == [UNNAMED_CONDITION] else scenarios

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that sit on one of their bounds."""
        return self._estimate.at_bound

    @property
    def improved(self) -> "Fit | None":
        """The fit at a better optimum, if a profile has found one."""
        better = self._estimate.improved
        if better is None:
            return None
        return self._improved_fits.setdefault(better, as_fit(better))

    # Goodness of fit

    @property
    def residuals(self) -> pd.DataFrame:
        """A row for each measurement and target, with its `predicted` value and its `residual`.

        The residual is the value less the prediction, in sigmas, on the noise's own scale. If any
        row is censored, the column `censored` is 1 below a limit and -1 above one. Such a row's
        `value` is its limit, and its residual is the mean of those of values beyond the limit.
        """
        return self._estimate.residuals

    @property
    def noise(self) -> dict[str, float]:
        """The most likely sigma of each observable that came without one.

        Combined noise has two entries, as `additive.CTX` and `proportional.CTX`, and proportional
        noise has the second.
        """
        return self._estimate.noise

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals. Priors are not in it."""
        return self._estimate.chi_square

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Each entry of `noise` counts as a parameter."""
        return self._estimate.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._estimate.bic

    @property
    def missed(self) -> tuple[str, ...]:
        """The targets that were not met.

        A target is missed by two sigmas. If there are only targets, and no more of them than free
        parameters, they should be met exactly, and one is missed by a thousandth of a sigma.
        """
        return self._estimate.missed

    # Uncertainty

    @property
    def standard_errors(self) -> dict[str, float]:
        """Gauss-Newton standard errors. That of an unidentifiable parameter is infinite.

        Where noise is estimated with under ten degrees of freedom, they are widened, so that the
        value ± 1.96 of them is still about a 95 % interval. For any other level, use `intervals`.
        """
        return self._estimate.standard_errors

    @property
    def degrees_of_freedom(self) -> dict[str, float]:
        """Those of each estimate's t distribution. They are infinite if the sigmas are given."""
        return self._estimate.degrees_of_freedom

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the estimates. Those of one with no finite error are NaN."""
        return self._estimate.correlations

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The parameters that the data cannot fix within their bounds."""
        return self._estimate.unidentifiable

    @property
    def open_directions(self) -> int:
        """The degrees of freedom that are left: combinations that the data do not fix."""
        return self._estimate.open_directions

    @property
    def collapsed(self) -> tuple[str, ...]:
        """The observables with no degrees of freedom left to estimate their noise.

        A parameter that depends on one has an infinite standard error.
        """
        return self._estimate.uncertainty.collapsed

    def intervals(self, *, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Each parameter's Wald interval, by Student's t where noise is estimated.

        They are symmetric, and take no account of bounds. A profile does, at the cost of refitting.
        """
        check_level(level)
        return self._estimate.intervals(level)

    def profile(self, name: str, *, level: float = 0.95) -> "xr.Dataset":
        """The profile likelihood of one parameter: the others are refitted at each of its values.

        If it comes upon a better optimum, it warns and starts again from there. `improved` is then
        the fit at that optimum.

        Returns:
            `delta`, the rise in -2 log-likelihood along the parameter, and the `refitted` values.
            Its attribute `interval` has an infinite end where the bound is reached first.
        """
        from bonejax.fitting.profile import take_profile  # noqa: PLC0415 - xarray is slow to import

        estimate = self._estimate
        if name not in estimate.problem.free:
            raise unknown("free parameter", name, estimate.problem.free)
        check_level(level)
        if (name, level) not in estimate.profiles:
            estimate.profiles[name, level] = take_profile(estimate, name, level)
        for message in profile_concerns(estimate):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return estimate.profiles[name, level]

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

        They are one condition's parameters, without any fitted scales and offsets. They come from
        a parametric bootstrap: each is a fit to the data with fresh noise added. With `refit=False`
        they come at once from the linear approximation, which strays from the data where parameters
        trade off along a curve.
        """
        estimate = self._estimate
        problem = estimate.problem
        if condition is not None:
            condition = str(condition)  # as `fit` takes any key of a dict
        elif len(problem.scenarios) == 1:
            (condition,) = problem.scenarios
        if condition not in problem.scenarios:
            raise unknown("condition", condition, problem.scenarios)
        count = require_int("n", n, 1)
        seed = require_int("seed", seed)
        coordinates = linear_draws(estimate.best.coordinates, estimate.uncertainty, count, seed)
        if refit:
            coordinates = bootstrap(estimate, coordinates, seed, progress)
        return pd.DataFrame(problem.sweep_points(condition, problem.box.values(coordinates)))

    def predict(
        self,
        times: ArrayLike,
        scenario: Scenario | Model | Mapping[str, Scenario | Model] | None = None,
        condition: str | None = None,
        observe: str | Sequence[str] | None = None,
        level: float = 0.95,
        noise: bool = False,
    ) -> "xr.Dataset":
        """Observables at the fitted values, with their intervals by the delta method.

        Args:
            times: The days, in any order: one number, or a list. `inf` is the steady state.
            scenario: A new scenario, or a dict of them. It gets the fitted values of the shared
                free parameters, scales and offsets, and is otherwise run as it is.
            condition: A fitted arm. With `scenario`, the arm whose own fitted values that gets too.
                With neither, every arm is predicted.
            observe: The observables. By default those that were measured, or all if none was.
            level: The probability that an interval holds the truth.
            noise: Whether the interval is that of a new measurement, rather than of the curve.

        Returns:
            A dataset with `CTX`, `CTX_low` and `CTX_high` over `time`, and so for each observable.
            For several arms, or a dict of scenarios, each has a `condition` dimension first.

        Raises:
            InputError: For a value or name that cannot be used.
            SolveError: For a failed solve.
        """
        return predict(self._estimate, times, scenario, condition, observe, level, noise)

    def save(self, path: PathLike) -> None:
        """Write a folder with `fit.json`, which `load` opens, the scenario and the residuals."""
        save_estimate(self._estimate, path)


def as_fit(estimate: Estimate) -> Fit:
    """An estimate as users see it."""
    return Fit(estimate, estimate.converged, estimate.interrupted, estimate.starts)


def estimate_of(fit: Fit) -> Estimate:
    """The record behind a fit, for other modules. As a member of `Fit` it would be public."""
    return fit._estimate
