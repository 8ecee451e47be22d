"""What a fit is given to match, checked against its scenarios and laid out as one table.

The table has a row for each measurement, and then one for each number of each target:

    condition   the name of the scenario that predicts the row
    observable  the observable's full name, or the target's name
    time        the day; infinite for a steady state, and NaN for a target
    value       the number to match; NaN for a target that only sets limits
    sigma       the standard deviation of the noise; NaN if it is to be estimated
    low, high   a prediction between these costs nothing; both are `value` if there is one
    log         whether the noise is that of the logarithm
    target      the target's position in the list of them, or `NO_TARGET` for a measurement

Measurements and targets share one form so that one likelihood serves both.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bonejax.core.equations import layout
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, UnknownName, resolve, unknown
from bonejax.fitting.target import Target, limits_of
from bonejax.io.files import PathLike
from bonejax.io.tables.headers import key
from bonejax.io.tables.measurements import read_measurements
from bonejax.outputs import trace
from bonejax.solve.results import accumulates

Measurements: TypeAlias = pd.DataFrame | PathLike
Data: TypeAlias = Measurements | Target | Sequence[Measurements | Target]
# "linear" or "log", for all observables or by name.
NoiseScales = str | Mapping[str, str]

# The name of the only condition, in a fit that was given one scenario and not a dict.
UNNAMED_CONDITION = ""
# In the column `target`, a measurement. Saved fits hold this number.
NO_TARGET = -1

# The columns that `read_measurements` gives, and then all those of a fit's table.
_MEASURED_COLUMNS = ["condition", "observable", "time", "value", "sigma"]
_COLUMNS = [*_MEASURED_COLUMNS, "low", "high", "log", "target"]
_NOISE_SCALES = ("linear", "log")
# A name with a unit in round or square brackets, as in "OCa (pM)".
_NAME_AND_UNIT = re.compile(r"(?P<name>.+?) ?[(\[](?P<unit>.+)[)\]]")


def is_measurement(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a fit's table are measurements. The others are numbers of targets."""
    return rows["target"] == NO_TARGET


def tabulate(
    scenarios: Mapping[str, Scenario], data: Data, noise: NoiseScales
) -> tuple[pd.DataFrame, list[Target]]:
    """A fit's table, and its targets. A target is listed once for each condition that it is on."""
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There is nothing to fit. Give measurements, or a Target.")

    tables = [
        _measurement_rows(scenarios, item, noise) for item in items if not isinstance(item, Target)
    ]
    if isinstance(noise, Mapping):
        _require_measured(noise, tables)

    targets: list[Target] = []
    for item in items:
        if not isinstance(item, Target):
            continue
        for condition in _conditions_of(item, scenarios):
            rows = _target_rows(scenarios[condition], item)
            tables.append(rows.assign(condition=condition, target=len(targets)))
            targets.append(item)
    return pd.concat([table[_COLUMNS] for table in tables], ignore_index=True), targets


def _require_measured(names: Iterable[str], tables: Iterable[pd.DataFrame]) -> None:
    """Refuse a noise scale for what was not measured, or a misspelt one would be ignored."""
    measured: set[str] = set()
    for table in tables:
        measured.update(table["observable"])
    for name in names:
        resolve(name, sorted(measured), "measured observable")


# Measurements


class _Label(NamedTuple):
    """What a row says that it measures, in the user's spelling."""

    condition: str
    observable: str
    is_steady: bool


class _Match(NamedTuple):
    """What a label stands for in the fit's scenarios."""

    condition: str
    observable: str
    log: bool


def _measurement_rows(
    scenarios: Mapping[str, Scenario], source: Measurements, noise: NoiseScales
) -> pd.DataFrame:
    """The rows of one file or DataFrame."""
    table: pd.DataFrame = source if _is_already_read(source) else read_measurements(source)
    matches = _match_rows(table, scenarios, noise)
    log = np.array([match.log for match in matches])
    values = table["value"].to_numpy()
    has_no_logarithm = log & (values <= 0)
    if has_no_logarithm.any():
        row = int(np.argmax(has_no_logarithm))
        reason = f"{values[row]:g} has no logarithm. Use linear noise for this observable."
        raise _error_in_cell(table, row, "value", reason)
    return pd.DataFrame(
        {
            "condition": [match.condition for match in matches],
            "observable": [match.observable for match in matches],
            "time": table["time"].to_numpy(),
            "value": values,
            "sigma": table["sigma"].to_numpy(),
            "low": values,
            "high": values,
            "log": log,
            "target": NO_TARGET,
        }
    )


def _is_already_read(source: Measurements) -> bool:
    """Whether a table is as `read_measurements` leaves it, and so need not be read again."""
    if not isinstance(source, pd.DataFrame) or source.empty:
        return False
    if set(source.columns) != set(_MEASURED_COLUMNS):
        return False
    time = source["time"].to_numpy()
    value = source["value"].to_numpy()
    sigma = source["sigma"].to_numpy()
    if any(column.dtype.kind != "f" for column in (time, value, sigma)):
        return False
    names = source["observable"].tolist() + source["condition"].tolist()
    if not all(isinstance(name, str) for name in names):
        return False
    bad_sigma = (sigma <= 0) | np.isinf(sigma)  # NaN is a blank, which is allowed
    return bool(np.all((time >= 0) & np.isfinite(value) & ~bad_sigma))


def _match_rows(
    table: pd.DataFrame, scenarios: Mapping[str, Scenario], noise: NoiseScales
) -> list[_Match]:
    """What each row measures. Many rows share a label, so each label is looked up only once."""
    is_steady = np.isinf(table["time"].to_numpy()).tolist()
    labels = list(map(_Label, table["condition"].tolist(), table["observable"].tolist(), is_steady))
    matches: dict[_Label, _Match] = {}
    for row, label in enumerate(labels):
        if label in matches:
            continue
        try:
            condition = _match_condition(label.condition, scenarios)
        except InputError as error:
            raise _error_in_cell(table, row, "condition", str(error)) from None
        try:
            observable = _match_observable(label, scenarios[condition])
        except InputError as error:
            raise _error_in_cell(table, row, "observable", str(error)) from None
        matches[label] = _Match(condition, observable, _has_log_noise(observable, noise))
    return [matches[label] for label in labels]


def _error_in_cell(table: pd.DataFrame, row: int, column: str, reason: str) -> InputError:
    """An error that points into the user's own file, by what `read_measurements` noted of it."""
    source = table.attrs.get("source", "The DataFrame")
    headers = table.attrs.get("headers", {})
    if column in headers:
        header = headers[column]
    elif headers and column != "condition":
        # The file is in wide form: a value stands in the column that is named for its observable.
        header = table["observable"].iloc[row]
    else:
        header = column
    return InputError(f"{source}, row {table.index[row]}, column {header!r}: {reason}")


def _has_log_noise(observable: str, noise: NoiseScales) -> bool:
    if isinstance(noise, Mapping):
        short_name = observable.rpartition(".")[2]
        scale = noise.get(observable, noise.get(short_name, "linear"))
    else:
        scale = noise
    if scale not in _NOISE_SCALES:
        raise unknown("noise scale", scale, _NOISE_SCALES)
    return scale == "log"


# Names, as people write them in tables


def _match_condition(name: str, scenarios: Mapping[str, Scenario]) -> str:
    """The condition that a name stands for. A blank one stands for the only condition."""
    if not name and len(scenarios) == 1:
        return next(iter(scenarios))
    condition = _known_spelling(str(name), scenarios)
    if condition in scenarios:
        return condition
    if not name:
        raise InputError(f"A measurement has no condition. Give one of: {', '.join(scenarios)}.")
    if UNNAMED_CONDITION in scenarios:
        raise UnknownName(
            f"Unknown condition {name!r}. Give a scenario for each condition, in a dict or with "
            "--condition NAME=SCENARIO, or ignore that column."
        )
    raise unknown("condition", name, scenarios)


def _match_observable(label: _Label, scenario: Scenario) -> str:
    """The full name of a label's observable. A unit after the name must be the model's own."""
    known = layout(scenario).observables
    with_unit = _NAME_AND_UNIT.fullmatch(label.observable)
    name = with_unit["name"] if with_unit else label.observable
    observable = known[resolve(_known_spelling(name, known), known)]
    if with_unit and key(with_unit["unit"]) != key(observable.unit):
        raise InputError(
            f"{label.observable!r} is not in {observable.name}'s unit, {observable.unit}. Convert "
            f"it, or rename it to {observable.name} and free scale.{observable.name}."
        )
    if label.is_steady and observable.accumulates:
        raise accumulates(label.observable)
    return observable.name


def _known_spelling(name: str, known: Iterable[str]) -> str:
    """The one known name that differs only in case or spaces, or else the name as it is."""
    spellings: set[str] = set()
    for full_name in known:
        short_name = full_name.rpartition(".")[2]
        spellings.update((full_name, short_name))
    if name in spellings:
        return name
    alike = [spelling for spelling in spellings if key(spelling) == key(name)]
    return alike[0] if len(alike) == 1 else name


# Targets


def _conditions_of(target: Target, scenarios: Mapping[str, Scenario]) -> list[str]:
    if target.condition is None:
        return list(scenarios)
    return [_match_condition(target.condition, scenarios)]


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
        }
    )
