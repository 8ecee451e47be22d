"""The numbers of a visual predictive check (VPC): do simulated subjects differ as measured ones do?

The measurements are divided into bins of time, and each bin has its percentiles. The whole study
is then simulated many times, with the same subjects' regimens and sampling times, and the same
percentiles are taken in each replicate. Their spread over the replicates is a band, in which the
measured percentile should lie if the model is right. This is the confidence-interval VPC of
Karlsson and Holford (PAGE 17, abstract 1434, 2008).

Leaving out the rows below a limit of quantification would raise every measured percentile. So they
keep their rank, and a percentile that falls among them is not given (Bergstrand and Karlsson,
AAPS J. 11:371, 2009).
"""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bonejax.core.arrays import numbers
from bonejax.core.equations import layout
from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError, check_level, require_int, resolve
from bonejax.fitting.curves import AS_MEASURED
from bonejax.fitting.data import censoring, is_measurement, tabulate
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.labels import UNNAMED_CONDITION
from bonejax.fitting.measured import Measurements, as_read
from bonejax.fitting.result import Fit, estimate_of
from bonejax.populations.bins import Bins, bin_times, parse_bins
from bonejax.populations.replicates import parse_population, simulate_replicates
from bonejax.populations.subjects import Correlations
from bonejax.solve.settings import RTOL

Scenarios: TypeAlias = Scenario | Model | Mapping[str, Scenario | Model]
# A standard deviation, or its additive and proportional parts.
Sigma: TypeAlias = float | tuple[float, float]

_LOG = logging.getLogger("bonejax")

_MOST_REPLICATES = 100_000
# Conditions are taken for subjects if fewer than this share of the rows repeat another's condition,
# observable and time. A subject may have a sample assayed twice, but an arm of two repeats half.
_MOST_REPEATS_OF_SUBJECTS = 0.25
# It stands for infinity, which NumPy's interpolation between ranks would turn into NaN.
_BEYOND_ANY_VALUE = 1e300


class PredictiveCheck(NamedTuple):
    """What `vpc` returns, and `plot.vpc` draws."""

    percentiles: pd.DataFrame
    measurements: pd.DataFrame
    scenarios: dict[str, Scenario]
    units: dict[str, str]
    level: float

    def __repr__(self) -> str:
        known = self.percentiles.dropna(subset="measured")
        verdict = f"{known['outside'].sum()} of {len(known)} percentiles lie outside"
        return (
            f"<PredictiveCheck: {verdict} their {100 * self.level:g} % bands>\n{self.percentiles}"
        )


def vpc(
    scenario: Scenarios | Fit,
    data: Measurements | Mapping[str, float] | None = None,
    population: Mapping[str, float] | pd.DataFrame | None = None,
    *,
    correlations: Correlations | None = None,
    sigma: Sigma | Mapping[str, Sigma] | None = None,
    noise: str | Mapping[str, str] | None = None,
    percentiles: Sequence[float] = (5, 50, 95),
    bins: Bins = None,
    pool: bool | Mapping[str, str] | None = None,
    replicates: int = 500,
    level: float = 0.95,
    seed: int = 0,
) -> PredictiveCheck:
    """The numbers of a visual predictive check: measured percentiles, and simulated bands for them.

    Args:
        scenario: A scenario, or one for each condition, as `fit` takes them. A `Fit` brings its own
            data and noise, so the population comes next: `vpc(best, {"denosumab.CL": 0.3})`.
        data: Measurements of single subjects, as a file or a DataFrame.
        population: CVs by name, as `population` takes them, or a DataFrame of subjects.
        correlations: Those of the CVs' parameters.
        sigma: The noise of a measurement, for all observables or by name: a standard deviation, or
            a pair `(additive, proportional)`. By default the fit's or the table's, or else none.
        noise: `"linear"`, the default, or `"log"` if `sigma` is that of the logarithm.
        percentiles: Those to compare, from 0 to 100.
        bins: A number of bins of about equal counts, or their edges in days. By default, each time
            or cluster of times has its own.
        pool: Whether the conditions are checked together, or by condition the name of its group.
            By default they are if each has one row at a time, as a subject does.
        replicates: How many times the study is simulated.
        level: The share of the replicates that a band holds.
        seed: The seed of the subjects and of the noise.

    Returns:
        A record whose `percentiles` has a row for each group, observable, bin and percentile, with
        the `measured` value, the replicates' median `simulated`, their band from `low` to `high`,
        and whether the value is `outside` it. Its `measurements` has the rows of the data, each
        with its `group` and `bin`.
    """
    percents = _checked_percentiles(percentiles)
    bins = parse_bins(bins)
    replicates = require_int("replicates", replicates, 2, _MOST_REPLICATES)
    check_level(level)
    random = np.random.default_rng(require_int("seed", seed))
    given: object = population
    if not isinstance(scenario, Fit):
        study = _given_study(scenario, data, noise)
    elif noise is None and (data is None or population is None):
        study = _fitted_study(scenario)
        if population is None:  # a fit stands for the data too, so the population may come second
            given = data
    else:
        raise InputError(
            "A fit has its own data and scale of noise. For others, give its scenarios instead."
        )
    subjects = parse_population(given, correlations, study.scenarios.values())
    rows = _arranged(_timed_measurements(study.table), pool, bins)
    sigmas = _parse_sigmas(sigma, list(rows["observable"].unique()))

    simulated = simulate_replicates(study.scenarios, rows, subjects, replicates, random)
    if study.estimate is not None:
        _apply_readouts(simulated, rows, study.estimate)
    _add_noise(simulated, rows, sigmas, study.estimate, random)

    shown = ["group", "condition", "observable", "time", "bin", "value", "censored"]
    compared = _compare(rows, simulated, percents, level)
    return PredictiveCheck(compared, rows[shown], study.scenarios, _units(study, rows), level)


def _checked_percentiles(given: object) -> np.ndarray:
    percents = np.unique(numbers("percentiles", given))
    if not percents.size or not np.all((percents >= 0) & (percents <= 100)) or percents[-1] < 1:
        raise InputError(
            f"percentiles = {given!r:.60} is not allowed. Give them from 0 to 100, as (5, 50, 95)."
        )
    return percents


# The study that was measured


class _Study(NamedTuple):
    """Each condition's scenario, a fit's table of the data, and the fit if there was one."""

    scenarios: dict[str, Scenario]
    table: pd.DataFrame
    estimate: Estimate | None = None


def _fitted_study(best: Fit) -> _Study:
    estimate = estimate_of(best)
    return _Study(estimate.scenarios, estimate.problem.table, estimate)


def _given_study(given: Scenarios, data: object, noise: str | Mapping[str, str] | None) -> _Study:
    if not isinstance(data, pd.DataFrame | str | os.PathLike):
        raise InputError(
            "After the scenario come the measurements, as a file or a DataFrame, and then the "
            f"population. These measurements are {data!r:.60}."
        )
    if noise is None:
        noise = "linear"
    scales = noise.values() if isinstance(noise, Mapping) else [noise]
    if not all(scale in ("linear", "log") for scale in scales):
        raise InputError(
            'noise is a scale, "linear" or "log". Give its size as sigma, which for proportional '
            "or combined noise is a pair (additive, proportional)."
        )

    if isinstance(given, Mapping):
        scenarios = {str(condition): as_scenario(each) for condition, each in given.items()}
    else:
        data = as_read(data)
        scenarios = dict.fromkeys(_conditions_of_one_scenario(data), as_scenario(given))
    table = tabulate(scenarios, data, noise, free=(), conditions=None).table
    return _Study(scenarios, table)


def _conditions_of_one_scenario(data: pd.DataFrame) -> list[str]:
    """Subjects who all had the same regimen need only one scenario, but arms need one each."""
    return list(data["condition"].unique()) if _are_subjects(data) else [UNNAMED_CONDITION]


def _units(study: _Study, rows: pd.DataFrame) -> dict[str, str]:
    """Each observable's unit, which under a fitted scale or offset is the user's own."""
    units = {}
    for observable, condition in rows.groupby("observable")["condition"].first().items():
        unit = layout(study.scenarios[condition]).observables[observable].unit
        units[observable] = "" if unit == "1" else unit
    if study.estimate is not None:
        for bindings in study.estimate.problem.bindings.values():
            units |= {readout.observable: AS_MEASURED for readout in bindings.readouts}
    return units


def _are_subjects(rows: pd.DataFrame) -> bool:
    """Whether each condition is one subject, as NONMEM's are, and not an arm of several."""
    repeats = rows.duplicated(["condition", "observable", "time"])
    return rows["condition"].nunique() > 1 and repeats.mean() < _MOST_REPEATS_OF_SUBJECTS


def _timed_measurements(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a fit's table that were measured on some day, each marked as censored or not."""
    rows = table[is_measurement(table) & np.isfinite(table["time"])].reset_index(drop=True)
    if rows.empty:
        raise InputError("A predictive check needs measurements over time, and there are none.")
    if left_out := len(table) - len(rows):
        _LOG.warning("The check leaves out %d rows of steady states or targets.", left_out)
    return rows.assign(censored=censoring(rows))


def _arranged(rows: pd.DataFrame, pool: object, bins: Bins) -> pd.DataFrame:
    """The rows with their `group`, their `bin` in it, and their `subject` in their condition."""
    are_subjects = _are_subjects(rows)
    if pool is None:
        pool = are_subjects
    rows = rows.assign(group=_groups(rows["condition"], pool))
    times = rows.groupby(["group", "observable"])["time"]
    rows["bin"] = times.transform(lambda its_times: bin_times(its_times.to_numpy(), bins))
    if are_subjects and pool is not False:
        return rows.assign(subject=0)
    # An arm's rows do not say whose they are, so those of one bin are taken as different subjects'.
    # Who is who between bins does not matter, since each band is of one bin.
    return rows.assign(subject=rows.groupby(["condition", "observable", "bin"]).cumcount())


def _groups(conditions: pd.Series, pool: object) -> pd.Series:
    """The name of each row's group. That of all the conditions together is blank."""
    if isinstance(pool, bool | np.bool_):
        return pd.Series("", conditions.index) if pool else conditions
    if not isinstance(pool, Mapping):
        raise InputError(f"pool takes True, False, or each condition's group, not {pool!r:.60}.")
    groups = {str(condition): str(group) for condition, group in pool.items()}
    for condition in conditions.unique():
        if condition not in groups:
            raise InputError(f"pool has no group for the condition {condition!r}. Give it one.")
    return conditions.map(groups)


# From simulated values to simulated measurements


def _apply_readouts(values: np.ndarray, rows: pd.DataFrame, estimate: Estimate) -> None:
    """Put the values on the scale of their measurements, by any fitted scale and offset."""
    fitted = list(estimate.values.values())
    for (condition, observable), own in rows.groupby(["condition", "observable"]).indices.items():
        scale, offset = estimate.problem.bindings[condition].scale_and_offset(observable, fitted)
        values[:, own] = scale * values[:, own] + offset


def _parse_sigmas(given: object, observables: list[str]) -> dict[str, np.ndarray]:
    """The additive and the proportional part of each noise that was given, by observable."""
    if given is None:
        return {}
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(observables, given)
    sigmas = {}
    for name, sigma in by_name.items():
        parts = numbers("sigma", sigma)
        if parts.shape not in ((), (2,)) or not np.all((parts >= 0) & (parts < np.inf)):
            raise InputError(
                f"sigma = {sigma!r:.60} is not allowed. Give a standard deviation of at least 0, "
                "or a pair (additive, proportional)."
            )
        observable = resolve(name, observables, "measured observable")
        sigmas[observable] = parts if parts.ndim else np.append(parts, 0.0)
    return sigmas


def _add_noise(
    values: np.ndarray,
    rows: pd.DataFrame,
    sigmas: Mapping[str, np.ndarray],
    estimate: Estimate | None,
    random: np.random.Generator,
) -> None:
    """Add to each value the noise that was given, or else the fit's, or else that of its row."""
    for observable, own in rows.groupby("observable").indices.items():
        exact = values[:, own]
        is_log = rows["log"].iloc[own[0]]
        sigma: ArrayLike = rows["sigma"].iloc[own].to_numpy()
        if observable in sigmas:
            additive, proportional = sigmas[observable]
            if is_log and proportional:
                raise InputError(f"{observable} has log noise, so its sigma is one number.")
            sigma = np.hypot(additive, proportional * exact)
        elif estimate is not None:
            sigma = np.where(np.isnan(sigma), estimate.new_noise(observable, exact).sigma, sigma)
        errors = np.nan_to_num(sigma) * random.standard_normal(exact.shape)
        values[:, own] = exact * np.exp(errors) if is_log else exact + errors


# The percentiles


def _compare(
    rows: pd.DataFrame, simulated: np.ndarray, percents: np.ndarray, level: float
) -> pd.DataFrame:
    """For each bin, its measured percentiles, and the median and the band of the simulated ones."""
    tables = []
    for (group, observable), series in rows.groupby(["group", "observable"], sort=False):
        for number, in_bin in series.groupby("bin"):
            by_replicate = np.percentile(simulated[:, in_bin.index], percents, axis=1)
            shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
            low, median, high = np.quantile(by_replicate, shares, axis=1)
            columns = {
                "group": group,
                "observable": observable,
                "bin": number,
                "time": in_bin["time"].median(),
                "count": len(in_bin),
                "percentile": percents,
                "measured": _measured_percentiles(in_bin, percents),
                "simulated": median,
                "low": low,
                "high": high,
            }
            tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    # Where every subject has the same value, as at baseline, rounding alone must not count.
    excess = np.maximum(table["low"] - table["measured"], table["measured"] - table["high"])
    return table.assign(outside=excess > RTOL * table["measured"].abs())


def _measured_percentiles(rows: pd.DataFrame, percents: np.ndarray) -> np.ndarray:
    """The percentiles of some rows. One that depends on where a censored value lies is NaN."""
    values = rows["value"].to_numpy()  # of a censored row, its limit
    censored = rows["censored"].to_numpy()
    at_least = np.percentile(np.where(censored > 0, -_BEYOND_ANY_VALUE, values), percents)
    at_most = np.percentile(np.where(censored < 0, _BEYOND_ANY_VALUE, values), percents)
    return np.where(at_least == at_most, at_least, np.nan)
