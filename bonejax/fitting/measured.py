"""One table of measurements as rows of a fit: matched to observables, in their units, and checked.

The table is what `read_measurements` gives, which knows no model. All that takes one is done here.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bonejax.core.equations import Observable, layout
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, UnknownName, resolve, unknown
from bonejax.fitting.labels import Conditions, error_in_cell, known_spelling, source_of
from bonejax.fitting.units import Conversion, conversion, is_known_to_differ, is_ratio_to_baseline
from bonejax.io.files import PathLike
from bonejax.io.tables.measurements import read_measurements
from bonejax.solve.results import accumulates

_LOG = logging.getLogger("bonejax")

Measurements: TypeAlias = pd.DataFrame | PathLike
# One of NOISE_MODELS, for all observables or by name.
NoiseModels = str | Mapping[str, str]
NOISE_MODELS = ("linear", "log", "proportional", "combined")

# The columns that `read_measurements` always gives, and those that it adds if some row needs them.
_READ_COLUMNS = {"condition", "observable", "time", "value", "sigma"}
_OPTIONAL_COLUMNS = {"censored", "unit"}
# A name with a unit in round or square brackets, as in "OCa (pM)".
_NAME_AND_UNIT = re.compile(r"(?P<name>.+?) ?[(\[](?P<unit>.+)[)\]]")

# Additive noise may take a ratio to baseline a little below zero. It does not take one value below
# the first of these, nor half of them below the second, by more than a few of any given sigmas.
_LOWEST_RATIO = -2.0
_LOWEST_MEDIAN_RATIO = -0.25
_SIGMAS_ALLOWED = 2


def as_read(source: Measurements) -> pd.DataFrame:
    """A file or a DataFrame, as `read_measurements` gives it."""
    return source if _is_already_read(source) else read_measurements(source)


def _is_already_read(source: Measurements) -> bool:
    """Whether a table is as `read_measurements` leaves it, and so need not be read again."""
    if not isinstance(source, pd.DataFrame) or source.empty or not source.columns.is_unique:
        return False
    if set(source.columns) - _OPTIONAL_COLUMNS != _READ_COLUMNS:
        return False
    time = source["time"].to_numpy()
    value = source["value"].to_numpy()
    sigma = source["sigma"].to_numpy()
    if any(column.dtype.kind != "f" for column in (time, value, sigma)):
        return False
    if "censored" in source and not source["censored"].isin([-1, 0, 1]).all():
        return False
    names = source["observable"].tolist() + source["condition"].tolist() + _stated_units(source)
    if not all(isinstance(name, str) for name in names):
        return False
    bad_sigma = (sigma <= 0) | np.isinf(sigma)  # NaN is a blank, which is allowed
    return bool(np.all((time >= 0) & np.isfinite(value) & ~bad_sigma))


def _stated_units(table: pd.DataFrame) -> list[str]:
    return table["unit"].tolist() if "unit" in table else [table.attrs.get("unit", "")] * len(table)


def _current_units(table: pd.DataFrame) -> list[str]:
    """Each row's stated unit, or none if its values have been rescaled since they were read.

    A program may convert the values itself, or divide them by their baseline, and leave the unit.
    Most of them then lie outside the range that was read, and must not be converted again.
    """
    units = np.array(_stated_units(table), object)
    values = table["value"].to_numpy()
    for unit, (lowest, highest) in table.attrs.get("ranges", {}).items():
        has_unit = units == unit
        is_outside = (values[has_unit] < lowest) | (values[has_unit] > highest)
        if unit and 2 * is_outside.sum() > has_unit.sum():
            note = "%s: the values that were read in %s have changed, and are fitted as they stand"
            _LOG.warning(note, source_of(table), unit)
            units[has_unit] = ""
    return units.tolist()


def measurement_rows(
    table: pd.DataFrame, conditions: Conditions, noise: NoiseModels, free: Collection[object]
) -> pd.DataFrame:
    """The rows of a table whose conditions are all fitted. `free` has the free names."""
    matches, which = _match_rows(table, conditions, noise, free)

    def by_row(by_match: list[object]) -> np.ndarray:
        return np.array(by_match)[which]

    models = by_row([match.noise for match in matches])
    log = models == "log"
    factor, shift = by_row([match.conversion for match in matches]).T
    values = table["value"].to_numpy()
    if any(match.conversion != Conversion() for match in matches):
        values = values * factor + shift
    rows = pd.DataFrame(
        {
            "condition": by_row([match.condition for match in matches]).tolist(),
            "observable": by_row([match.observable.name for match in matches]).tolist(),
            "time": table["time"].to_numpy(),
            "value": values,
            # The sigma of a logarithm has no unit.
            "sigma": table["sigma"].to_numpy() * np.where(log, 1.0, factor),
            "low": values,
            "high": values,
            "log": log,
            "censored": table["censored"].to_numpy(int) if "censored" in table else 0,
            "noise": models.tolist(),
        }
    )
    _refuse_negative_ratios(table, rows, by_row([match.is_ratio for match in matches]))
    _refuse_what_noise_cannot_give(table, rows)
    _refuse_misread_log_sigmas(table, rows)
    _report_units(table, matches)
    return rows


# What each row measures


class _Label(NamedTuple):
    """What a row says that it measures, in the user's spelling."""

    condition: str
    observable: str
    unit: str
    is_steady: bool


class _Match(NamedTuple):
    """What a label stands for in the fit's scenarios.

    Attributes:
        condition: The scenario's name.
        observable: What it measures there.
        noise: The noise model.
        unit: The unit that the table states, if any.
        conversion: From that unit to the one that is fitted.
        has_scale: Whether the observable's scale is free, so that the unit is the user's own.
        is_ratio: Whether the values are fitted as ratios to baseline, with no free scale or offset.
    """

    condition: str
    observable: Observable
    noise: str
    unit: str
    conversion: Conversion
    has_scale: bool
    is_ratio: bool


def _match_rows(
    table: pd.DataFrame, conditions: Conditions, noise: NoiseModels, free: Collection[object]
) -> tuple[list[_Match], np.ndarray]:
    """The match of each distinct label, and which is each row's. Many rows share a label."""
    labels = map(
        _Label,
        table["condition"].tolist(),
        table["observable"].tolist(),
        _current_units(table),
        np.isinf(table["time"].to_numpy()).tolist(),
    )
    matches: list[_Match] = []
    positions: dict[_Label, int] = {}
    which = []
    for row, label in enumerate(labels):
        if label not in positions:
            positions[label] = len(matches)
            matches.append(_match_label(table, row, label, conditions, noise, free))
        which.append(positions[label])
    return matches, np.array(which)


def _match_label(
    table: pd.DataFrame,
    row: int,
    label: _Label,
    conditions: Conditions,
    noise: NoiseModels,
    free: Collection[object],
) -> _Match:
    """What a label stands for, or an error that points at the row in which it first appears."""
    condition = conditions.condition_of[label.condition]
    try:
        observable = _match_observable(label, conditions.scenarios[condition])
    except InputError as error:
        reason = str(error)
        if isinstance(error, UnknownName):
            reason += " To rename it, use read_measurements(observables=...) or --observable."
        raise error_in_cell(table, row, "observable", reason) from None

    _, unit_in_name = split_unit(label.observable)
    unit = label.unit or unit_in_name
    has_scale = _is_free("scale", observable.name, condition, free)
    found = Conversion() if has_scale else conversion(unit, observable)
    if found is None:
        if unit_in_name or is_known_to_differ(unit, observable):
            column = "unit" if label.unit else "observable"
            raise error_in_cell(table, row, column, _wrong_unit(unit, observable))
        # Programs fit tables with a column of units, which once was left out, to their own models.
        note = "%s: fitted %s as it stands, though the table has it in %s and the model in %s"
        _LOG.warning(note, source_of(table), observable.name, unit, observable.unit)
        found = Conversion()
    # The reader gives the unit `ratio` to what it converted, whatever the name says.
    is_stated_twice = unit_in_name and label.unit not in ("", "ratio")
    if is_stated_twice and not has_scale and conversion(unit_in_name, observable) != found:
        reason = f"{unit!r} is not the unit that {label.observable!r} states. Correct one of them."
        raise error_in_cell(table, row, "unit", reason)

    has_readout = has_scale or _is_free("offset", observable.name, condition, free)
    is_ratio = is_ratio_to_baseline(observable) and not has_readout
    model = _noise_model(observable.name, noise)
    return _Match(condition, observable, model, unit, found, has_scale, is_ratio)


def split_unit(label: str) -> tuple[str, str]:
    """An observable's name, and the unit that follows it in brackets, if any."""
    with_unit = _NAME_AND_UNIT.fullmatch(label)
    return (with_unit["name"], with_unit["unit"]) if with_unit else (label, "")


def _match_observable(label: _Label, scenario: Scenario) -> Observable:
    known = layout(scenario).observables
    name, _ = split_unit(label.observable)
    observable = known[resolve(known_spelling(name, known), known)]
    if label.is_steady and observable.accumulates:
        raise accumulates(label.observable)
    return observable


def _is_free(kind: str, observable: str, condition: str, free: Collection[object]) -> bool:
    """Whether an observable's scale or offset is free in a condition, by any of its names."""
    names = (f"{kind}.{observable}", f"{kind}.{observable.rpartition('.')[2]}")
    return any(name in free or f"{condition}:{name}" in free for name in names)


def _noise_model(observable: str, noise: NoiseModels) -> str:
    if isinstance(noise, Mapping):
        short_name = observable.rpartition(".")[2]
        model = noise.get(observable, noise.get(short_name, "linear"))
    else:
        model = noise
    if model not in NOISE_MODELS:
        raise unknown("noise scale", model, NOISE_MODELS)
    return model


# Units


def _wrong_unit(unit: str, observable: Observable) -> str:
    name = observable.name
    if not is_ratio_to_baseline(observable):
        return (
            f"{unit!r} is not in {name}'s unit, {observable.unit}, and cannot be converted to it. "
            f"Convert the values and state that unit, or free scale.{name} to fit the factor."
        )
    return (
        f"{name} is a ratio to baseline, and {unit!r} cannot be converted to that. Divide by the "
        "baseline and state the unit 'ratio'; read percent changes with percent_change=True "
        f"(--percent-change); or free scale.{name} to fit the baseline."
    )


def _report_units(table: pd.DataFrame, matches: list[_Match]) -> None:
    notes = [
        f"converted {match.observable.name} from {match.unit} to "
        + ("a ratio to baseline" if match.observable.unit == "1" else match.observable.unit)
        for match in matches
        if match.conversion != Conversion()
    ]
    own_units: dict[str, set[str]] = defaultdict(set)
    for match in matches:
        if match.has_scale and match.unit:
            own_units[match.observable.name].add(match.unit)
    notes += [
        f"{name} is in {' and '.join(sorted(units))}, which are not converted under a free scale"
        for name, units in own_units.items()
        if len(units) > 1
    ]
    for note in dict.fromkeys(notes):
        _LOG.warning("%s: %s", source_of(table), note)


# Values that cannot be


def _refuse_negative_ratios(table: pd.DataFrame, rows: pd.DataFrame, is_ratio: np.ndarray) -> None:
    """Refuse what looks like percent changes. Those that are all positive cannot be told."""
    if not np.any(is_ratio & (rows["value"].to_numpy() < 0)):
        return
    allowance = _SIGMAS_ALLOWED * rows["sigma"].fillna(0).mask(rows["log"], 0)
    highest = (rows["value"] + allowance)[is_ratio]
    for observable, values in highest.groupby(rows["observable"], sort=False):
        if values.min() < _LOWEST_RATIO or values.median() < _LOWEST_MEDIAN_RATIO:
            row = int(values.idxmin())
            reason = (
                f"{observable} is a ratio to baseline, and a ratio cannot be negative, as "
                f"{rows['value'][row]:g} is. If these are percent changes, read them with "
                "read_measurements(..., percent_change=True), or --percent-change. For another "
                f"scale, free scale.{observable} and offset.{observable}."
            )
            raise error_in_cell(table, row, "value", reason)


def _refuse_what_noise_cannot_give(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    values = rows["value"].to_numpy()
    has_no_logarithm = rows["log"].to_numpy() & (values <= 0)
    if has_no_logarithm.any():
        row = int(np.argmax(has_no_logarithm))
        reason = f"{values[row]:g} has no logarithm. Use linear noise for this observable."
        raise error_in_cell(table, row, "value", reason)
    is_estimated = np.isnan(rows["sigma"].to_numpy())
    has_no_noise = (rows["noise"].to_numpy() == "proportional") & is_estimated & (values == 0)
    if has_no_noise.any():
        reason = (
            "0 cannot have proportional noise. Use combined noise for this observable, or if the "
            "value is below a limit of quantification, give that limit, as in <0.05."
        )
        raise error_in_cell(table, int(np.argmax(has_no_noise)), "value", reason)


def _refuse_misread_log_sigmas(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Refuse to take a sigma for a value's own where PEtab's tables say it is the logarithm's."""
    stated = table.attrs.get("noise")
    if not stated:
        return
    is_of_logarithm = (table["observable"].map(stated) == "log") & table["sigma"].notna()
    is_misread = is_of_logarithm.to_numpy() & ~rows["log"].to_numpy()
    if is_misread.any():
        reason = f"this sigma is that of the logarithm. Fit with noise={stated}."
        raise error_in_cell(table, int(np.argmax(is_misread)), "sigma", reason)
