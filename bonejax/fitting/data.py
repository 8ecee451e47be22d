"""What a fit is given to match, checked against its scenarios and laid out as one table.

The table has a row for each measurement, and then one for each number of each target:

    condition   the name of the scenario that predicts the row
    observable  the observable's full name, or the target's name
    time        the day; infinite for a steady state, and NaN for a target
    value       the number to match, or a censored row's limit; NaN for a target that sets limits
    sigma       the standard deviation of the noise; NaN if it is to be estimated
    low, high   a prediction between these costs nothing; both are `value` if there is one
    log         whether the noise is that of the logarithm
    target      the target's position in the list of them, or `NO_TARGET` for a measurement

Two more columns are there only if some row needs them. Without both, a fit is by least squares.

    censored    1 if the true value is below `value`, -1 if it is above, and otherwise 0
    noise       the noise model, if any estimated noise is proportional or combined

Measurements and targets share one form so that one likelihood serves both.
"""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, resolve
from bonejax.fitting.labels import choose_conditions
from bonejax.fitting.measured import (
    Measurements,
    NoiseModels,
    as_read,
    measurement_rows,
    split_unit,
)
from bonejax.fitting.target import Target, limits_of
from bonejax.io.tables.sheets import key
from bonejax.outputs import trace

_LOG = logging.getLogger("bonejax")

Data: TypeAlias = Measurements | Target | Sequence[Measurements | Target]

# In the column `target`, a measurement. Saved fits hold this number.
NO_TARGET = -1
# The noise models whose sigma follows the prediction.
VARYING_NOISE = ("proportional", "combined")

_COLUMNS = ["condition", "observable", "time", "value", "sigma", "low", "high", "log", "target"]
_OPTIONAL_COLUMNS = ["censored", "noise"]


# Reading the table


def is_measurement(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a fit's table are measurements. The others are numbers of targets."""
    return rows["target"] == NO_TARGET


def is_least_squares(table: pd.DataFrame) -> bool:
    """Whether no row is censored, and no sigma follows the prediction."""
    return not any(name in table for name in _OPTIONAL_COLUMNS)


def censoring(table: pd.DataFrame) -> np.ndarray:
    """The column `censored`, which is all zeros if the table lacks it."""
    return table["censored"].to_numpy(int) if "censored" in table else np.zeros(len(table), int)


def has_noise_model(table: pd.DataFrame, *models: str) -> np.ndarray:
    """Which rows have estimated noise of one of these models, which are among `VARYING_NOISE`."""
    if "noise" not in table:
        return np.zeros(len(table), bool)
    return (table["noise"].isin(models) & table["sigma"].isna()).to_numpy()


def median_sigmas(table: pd.DataFrame) -> pd.Series:
    """The median of the given sigmas, for each measured observable that has any."""
    given = table[is_measurement(table)].dropna(subset="sigma")
    return given.groupby("observable")["sigma"].median()


# Making it


class Tabulated(NamedTuple):
    """What a fit is to match.

    Attributes:
        scenarios: Those of the conditions that are fitted.
        table: The table.
        targets: The targets. One is listed once for each condition that it is on.
    """

    scenarios: dict[str, Scenario]
    table: pd.DataFrame
    targets: list[Target]


def tabulate(
    scenarios: Mapping[str, Scenario],
    data: Data,
    noise: NoiseModels,
    free: Collection[object],
    conditions: str | Iterable[str] | None,
) -> Tabulated:
    """Lay out the data of some conditions, or of all. `free` has the free parameters' names."""
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There is nothing to fit. Give measurements, or a Target.")
    sources = [as_read(item) for item in items if not isinstance(item, Target)]
    given_targets = [item for item in items if isinstance(item, Target)]
    chosen = choose_conditions(scenarios, sources, given_targets, conditions)

    tables = []
    left_out: set[str] = set()
    for source in sources:
        is_fitted = source["condition"].isin(list(chosen.condition_of)).to_numpy()
        left_out.update(source["observable"].to_numpy()[~is_fitted])
        if is_fitted.any():
            fitted = source if is_fitted.all() else source[is_fitted]
            tables.append(measurement_rows(fitted, chosen, noise, free).assign(target=NO_TARGET))
    if isinstance(noise, Mapping):
        _require_measured(noise, tables, left_out)

    targets: list[Target] = []
    for target in given_targets:
        for condition in chosen.of_target(target):
            rows = _target_rows(chosen.scenarios[condition], target)
            tables.append(rows.assign(condition=condition, target=len(targets)))
            targets.append(target)
    if not tables:
        raise InputError(
            f"There is nothing to fit: the data have no rows for {', '.join(chosen.scenarios)}. "
            "Choose other conditions."
        )
    table = _with_censored_sigmas(pd.concat(tables, ignore_index=True))
    return Tabulated(chosen.scenarios, table[_columns_needed(table)], targets)


def _require_measured(
    names: Iterable[str], tables: Iterable[pd.DataFrame], left_out: Iterable[str]
) -> None:
    """Refuse a noise model for what was not measured, or a misspelt one would be ignored."""
    measured: set[str] = set()
    for table in tables:
        measured.update(table["observable"])

    def short_name(label: str) -> str:
        return key(split_unit(str(label))[0].rpartition(".")[2])

    measured_elsewhere = set(map(short_name, left_out)) - set(map(short_name, measured))
    for name in names:
        if short_name(name) not in measured_elsewhere:
            resolve(name, sorted(measured), "measured observable")


def _with_censored_sigmas(table: pd.DataFrame) -> pd.DataFrame:
    """Where only an observable's censored rows lack a sigma, they take the median of the others.

    A table has no standard deviation for what it could not measure, and limits alone give none.
    """
    is_censored = table["censored"] != 0
    if not is_censored.any():
        return table
    is_blank = table["sigma"].isna()
    medians = median_sigmas(table)
    is_alone = ~table["observable"].isin(table["observable"][is_blank & ~is_censored])
    borrows = is_blank & is_alone & table["observable"].isin(medians.index)
    for name in table["observable"][borrows].unique():
        _LOG.warning(
            "The censored rows of %s have no sigma, and were given the median of its others, %.4g.",
            name,
            medians[name],
        )
    borrowed = table["observable"].map(medians).astype(float)
    return table.assign(sigma=table["sigma"].mask(borrows, borrowed))


def _columns_needed(table: pd.DataFrame) -> list[str]:
    """The usual columns, and those of the optional ones that some row needs."""
    observables = table["observable"].to_numpy()
    asked = set(observables[table["noise"].isin(VARYING_NOISE).to_numpy()])
    varying = set(observables[has_noise_model(table, *VARYING_NOISE)]) if asked else set()
    for name in sorted(asked - varying):
        _LOG.warning(
            "Every row of %s has a sigma, so its noise is not estimated. Leave the sigmas out to "
            "fit proportional or combined noise.",
            name,
        )
    is_needed = {"censored": table["censored"].any(), "noise": bool(varying)}
    return _COLUMNS + [name for name in _OPTIONAL_COLUMNS if is_needed[name]]


def _target_rows(scenario: Scenario, target: Target) -> pd.DataFrame:
    """A row for each number of a target's output, whose shape is found without computing it."""
    traced, _ = trace(target.output, scenario)
    if len(traced.results) != 1:
        raise InputError(f'The target on {target.name} needs one array. Pick it, as in run["OBp"].')
    shape = traced.results[0].shape
    try:
        low, high, sigma = (np.broadcast_to(each, shape).ravel() for each in limits_of(target))
    except ValueError:
        raise InputError(
            f"The target on {target.name} does not match its output's shape, {shape}. "
            "Give one number, or an array of that shape."
        ) from None
    return pd.DataFrame(
        {
            "observable": target.name,
            "time": np.nan,
            "value": np.where(low == high, low, np.nan),
            "sigma": sigma,
            "low": low,
            "high": high,
            "log": False,
            "censored": 0,
            "noise": "linear",
        }
    )
