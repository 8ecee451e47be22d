"""A maximum-likelihood estimate: a problem, its optimum, and the statistics of the two.

This is the record that profiles, samples, bands, the summary and the saved files all work from.
Users see it through `Fit`, whose docstrings say what each statistic means to them.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bonejax.core.scenario import Scenario
from bonejax.fitting.data import VARYING_NOISE, censoring, has_noise_model, is_measurement
from bonejax.fitting.likelihood import (
    Derivatives,
    derivatives,
    lifted_off_zero,
    log_density,
    misses,
)
from bonejax.fitting.objective import Objective, Point, build_objective
from bonejax.fitting.problem import Problem
from bonejax.fitting.rows import rows_of, variance_floor
from bonejax.fitting.score import noise_at
from bonejax.fitting.search import move_onto_bounds
from bonejax.fitting.step import SearchState
from bonejax.fitting.uncertainty import Uncertainty, by_group, pooled

if TYPE_CHECKING:
    import xarray as xr

# A parameter is on a bound if it is within this share of its range of one.
_BOUND_TOLERANCE = 1e-8
# A target is missed by more sigmas than this.
_MISS_IN_SIGMAS = 2.0
# Or by more than this, where the targets are equations that should be solved exactly.
_EXACT_MISS_IN_SIGMAS = 1e-3
# Data have no noise to speak of if their variance is within this factor of the floor, which is a
# sigma within a hundred times the solver's error.
_NOISELESS_FACTOR = 1e4
# A term of combined noise is reported as zero if it is under this share of the variance of every
# row that bears on the fit.
_NEGLIGIBLE_SHARE = 1e-6
# A parameter has no effect if its whole range moves the residuals by less than this many sigmas.
_NO_EFFECT = 1e-9


class NoiseTerms(NamedTuple):
    """Estimated noise that follows the prediction. Proportional noise has no additive term."""

    additive: float | None
    proportional: float

    def by_kind(self) -> dict[str, float]:
        """The terms that the noise model has."""
        return {kind: term for kind, term in self._asdict().items() if term is not None}

    def sigma(self, predicted: np.ndarray) -> np.ndarray:
        """The standard deviation at some predictions."""
        return np.hypot(self.additive or 0.0, self.proportional * np.asarray(predicted))


class NewNoise(NamedTuple):
    """The noise that new measurements of one observable would have.

    Attributes:
        sigma: That of each, or under log noise of its logarithm. An estimated one is corrected
            for its degrees of freedom.
        group: The position in `Uncertainty.groups` of the rows that it is estimated from, if any.
    """

    sigma: np.ndarray
    group: int | None


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The outcome of a search.

    Attributes:
        problem: What was fitted.
        best: The objective at the best point that was found.
        jacobian: That of the residuals there, from `score.information_root`. It is None in a fit
            that the first release saved.
        converged: Whether that point is an optimum.
        interrupted: Whether Ctrl-C ended the search.
        starts: Each start's outcome, the best first.
        profiles: The profiles taken so far, by parameter and level.
        improvements: The optima that those have come upon, each better than the last.
    """

    problem: Problem
    best: Point
    jacobian: np.ndarray | None
    converged: bool
    interrupted: bool
    starts: pd.DataFrame
    profiles: dict[tuple[str, float], "xr.Dataset"] = dataclasses.field(default_factory=dict)
    improvements: list["Estimate"] = dataclasses.field(default_factory=list)

    def objective(self) -> Objective:
        """The objective, for refits. With the search's own batch size, nothing compiles again."""
        return build_objective(self.problem, len(self.starts))

    def by_name(self, numbers: np.ndarray) -> dict[str, float]:
        """A number for each free parameter, under its name."""
        return dict(zip(self.problem.free, numbers.tolist(), strict=True))

    def names_where(self, flags: np.ndarray) -> tuple[str, ...]:
        """The names of the free parameters whose flags are set."""
        return tuple(name for name, flag in zip(self.problem.free, flags, strict=True) if flag)

    # The optimum

    @property
    def values(self) -> dict[str, float]:
        """The fitted values."""
        return self.by_name(self.problem.box.values(self.best.coordinates))

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """Each condition's scenario at those values."""
        return self.problem.scenarios_at(list(self.values.values()))

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that sit on one of their bounds."""
        room = np.minimum(self.best.coordinates, 1 - self.best.coordinates)
        return self.names_where(room < _BOUND_TOLERANCE)

    @property
    def improved(self) -> "Estimate | None":
        """The best optimum that a profile has found, if any is better than this."""
        return self.improvements[-1] if self.improvements else None

    # Its uncertainty

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The errors in the unit box."""
        if self.jacobian is None:
            return pooled(self.problem, self.best)
        return by_group(self.problem, self.best, self.jacobian)

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard errors, widened where noise is estimated from few rows."""
        return self.by_name(self._plain_errors() * self.uncertainty.widening())

    @property
    def degrees_of_freedom(self) -> dict[str, float]:
        """Those of each value's t distribution."""
        return self.by_name(self.uncertainty.degrees_of_freedom())

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals: each value, give or take a multiple of its plain standard error."""
        gradients = np.eye(len(self.problem.free))
        multiples = self.uncertainty.critical_values(gradients, level)
        half_widths = self.by_name(self._plain_errors() * multiples)
        return {
            name: (value - half_widths[name], value + half_widths[name])
            for name, value in self.values.items()
        }

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlations between the values. Those of one with no finite error are NaN."""
        spread = self.uncertainty.spread
        errors = np.where(np.isinf(self._plain_errors()), np.nan, spread.errors)
        names = list(self.problem.free)
        return pd.DataFrame(spread.covariance / np.outer(errors, errors), names, names)

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The parameters that the data cannot fix. One whose error is unknown is not among them."""
        return self.names_where(self.uncertainty.spread.unidentifiable & ~self.uncertainty.unknown)

    @property
    def without_effect(self) -> tuple[str, ...]:
        """The parameters that move no residual at all."""
        return self.names_where(np.diag(self.best.curvature) < _NO_EFFECT**2)

    @property
    def open_directions(self) -> int:
        """How many combinations of those the data leave open."""
        return min(self.uncertainty.spread.open_directions, len(self.unidentifiable))

    def _plain_errors(self) -> np.ndarray:
        """The standard errors before any widening, taken out of the box by the delta method."""
        spread = self.uncertainty.spread
        errors = spread.errors * self.problem.box.slopes(self.best.coordinates)
        return np.where(spread.unidentifiable | self.uncertainty.unknown, np.inf, errors)

    # Goodness of fit

    @functools.cached_property
    def residuals(self) -> pd.DataFrame:
        """The table's rows, each with its sigma, its prediction and its residual."""
        table = self.problem.table
        # The priors' rows follow the table's, and are left out.
        predicted = self.best.predicted[: len(table)]
        sigma = self.best.sigma[: len(table)]
        residual = 0 - self.row_derivatives.score  # a plain minus would show a match as -0
        shown = table[["condition", "observable", "time", "value"]]
        shown = shown.assign(sigma=sigma, predicted=predicted, residual=residual)
        return shown.assign(censored=table["censored"]) if "censored" in table else shown

    @functools.cached_property
    def row_derivatives(self) -> Derivatives:
        """The score and the weight of each of the table's rows."""
        table = self.problem.table
        low, high, log = (table[name].to_numpy() for name in ("low", "high", "log"))
        censored = censoring(table)
        predicted = lifted_off_zero(self.best.predicted[: len(table)], low, log, censored)
        z = misses(predicted, low, high, log) / self.best.sigma[: len(table)]
        return derivatives(z, censored)

    @property
    def noise(self) -> dict[str, float]:
        """The most likely sigma of each observable that came without one, or else its terms."""
        terms = {
            f"{kind}.{observable}": term
            for observable, its_terms in self.noise_terms.items()
            for kind, term in its_terms.by_kind().items()
        }
        return self.sigmas | terms

    @functools.cached_property
    def sigmas(self) -> dict[str, float]:
        """The most likely sigma of each observable whose estimated noise is constant."""
        table = self.problem.table
        is_constant = table["sigma"].isna().to_numpy() & ~has_noise_model(table, *VARYING_NOISE)
        sigmas = self.best.sigma[: len(table)][is_constant]
        return dict(zip(table["observable"].to_numpy()[is_constant], sigmas.tolist(), strict=True))

    @functools.cached_property
    def noise_terms(self) -> dict[str, NoiseTerms]:
        """The most likely noise of each observable whose sigma follows the prediction."""
        table = self.problem.table
        varying = set(table["observable"][has_noise_model(table, *VARYING_NOISE)])
        if not varying:
            return {}
        combined = set(table["observable"][has_noise_model(table, "combined")])
        with np.errstate(all="ignore"):
            found = noise_at(rows_of(self.problem), self.best.predicted)
        shares = found.shares[: len(table)] * self.row_derivatives.weight[:, None]
        # `shares` has a column for each additive term, and then for each proportional one.
        is_notable = (shares.max(axis=0) > _NEGLIGIBLE_SHARE).reshape(2, -1)
        additive, proportional = (is_notable * [found.additive, found.proportional]).tolist()
        return {
            name: NoiseTerms(additive[index] if name in combined else None, proportional[index])
            for index, name in enumerate(table["observable"].unique())
            if name in varying
        }

    def new_noise(self, observable: str, predicted: np.ndarray) -> NewNoise:
        """The noise around some predictions of a measured observable.

        It is the estimated one, or where every row came with a sigma, the median of those.
        """
        table = self.problem.table
        is_own = (table["observable"] == observable) & is_measurement(table)
        estimated = np.flatnonzero(is_own & table["sigma"].isna())
        rows = estimated if estimated.size else np.flatnonzero(is_own)
        sigma = np.full(np.shape(predicted), np.median(self.uncertainty.sigma[rows]))
        if observable in self.noise_terms and observable not in self.uncertainty.collapsed:
            correction = self.uncertainty.sigma[rows[0]] / self.best.sigma[rows[0]]
            sigma = correction * self.noise_terms[observable].sigma(predicted)
        groups = enumerate(self.uncertainty.groups)
        group = next((position for position, each in groups if rows[0] in each.rows), None)
        return NewNoise(sigma, group)

    @property
    def is_noiseless(self) -> bool:
        """Whether an estimated sigma is so small that the solver's error moves the likelihood."""
        table = self.problem.table
        rows = self.residuals[table["sigma"].isna()]
        variances = (rows["sigma"] ** 2).groupby(rows["observable"]).mean()
        return bool((variances < _NOISELESS_FACTOR * variance_floor(table)[variances.index]).any())

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals, without the priors."""
        return float(np.sum(self.residuals["residual"] ** 2))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._information_criterion(penalty=2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._information_criterion(penalty=np.log(max(self.problem.value_count, 1)))

    def _information_criterion(self, penalty: float) -> float:
        """-2 log-likelihood, plus a penalty for each parameter and each estimated sigma."""
        table = self.problem.table
        density = log_density(
            self.best.predicted[: len(table)],
            self.best.sigma[: len(table)],
            low=table["low"].to_numpy(),
            high=table["high"].to_numpy(),
            log=table["log"].to_numpy(),
            censored=censoring(table),
        )
        deviance = -2 * (density.kernel.sum() + density.constant[table["value"].notna()].sum())
        parameter_count = len(self.problem.free) + len(self.noise)
        return float(deviance + penalty * parameter_count)

    @property
    def missed(self) -> tuple[str, ...]:
        """The names of the targets whose residuals are too large."""
        is_target = ~is_measurement(self.problem.table)
        is_far = np.abs(self.residuals["residual"]) > _allowed_miss(self.problem)
        rows = self.residuals[is_target & is_far]
        names = [
            f"{condition}:{name}" if condition else name
            for condition, name in zip(rows["condition"], rows["observable"], strict=True)
        ]
        return tuple(dict.fromkeys(names))  # an array's target has many rows, and is named once


def _allowed_miss(problem: Problem) -> np.ndarray | float:
    """How many sigmas each row of a target may be off by, and still count as met."""
    table = problem.table
    if is_measurement(table).any() or problem.value_count > len(problem.free):
        return _MISS_IN_SIGMAS
    # There are only targets, and parameters enough to meet them all. A sigma is then often left at
    # its default of 1, which may dwarf the value, so the smaller of the two is the yardstick.
    value_in_sigmas = np.abs(table["value"] / table["sigma"]).to_numpy()
    is_smaller = (value_in_sigmas > 0) & (value_in_sigmas < 1)
    return _EXACT_MISS_IN_SIGMAS * np.where(is_smaller, value_in_sigmas, 1)


def estimate_from_search(
    problem: Problem,
    objective: Objective,
    starts: np.ndarray,
    state: SearchState,
    *,
    interrupted: bool = False,
    polished: bool = True,
) -> Estimate:
    """The estimate at the best point of a search, of whose `starts` at least one was solved.

    `polished` is False if the user's optimiser worked alone. Its answer is then left as it is.
    """
    ranking = np.argsort(state.best.value, kind="stable")
    winner = ranking[0]
    best = state.best.pick(winner)
    converged = bool(state.converged[winner])
    if converged and polished and not interrupted:
        best = move_onto_bounds(objective, best)

    unsolved = ~np.isfinite(state.best.value)
    ends = np.where(unsolved[:, None], starts, state.best.coordinates)
    ends[winner] = best.coordinates
    outcomes = {
        "objective": np.where(unsolved, np.nan, 2 * state.best.value),
        "steps": state.iterations.astype(int),
        "converged": state.converged,
        "failed": unsolved & (state.iterations > 0),  # after Ctrl-C, some may never have run
    }
    values = dict(zip(problem.free, problem.box.values(ends).T, strict=True))
    return Estimate(
        problem=problem,
        best=best,
        jacobian=objective.residual_jacobian(best),
        converged=converged,
        interrupted=interrupted,
        starts=pd.DataFrame(outcomes | values).iloc[ranking].rename_axis("start"),
    )
