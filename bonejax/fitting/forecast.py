"""`Fit.predict`: its arguments checked, and its curves labelled as a dataset."""

import json
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bonejax.core.arrays import is_traced, numbers
from bonejax.errors import InputError, check_level, resolve
from bonejax.fitting.arms import Arm, Subject, choose_arms
from bonejax.fitting.bands import Band
from bonejax.fitting.curves import (
    AS_MEASURED,
    Request,
    curves,
    dose_days,
    measured_observables,
    unit_of,
)
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.labels import UNNAMED_CONDITION
from bonejax.io import files
from bonejax.machine import require_memory
from bonejax.solve.results import TIME_ATTRIBUTES, accumulates, attributes

# Padding, batches and the search for the intervals hold about this many copies of the gradients.
_COPIES_OF_GRADIENTS = 12


def predict(
    estimate: Estimate,
    times: object,
    subject: Subject | None,
    condition: object,
    observe: str | Sequence[str] | None,
    level: float,
    noise: bool,
) -> xr.Dataset:
    """The dataset that `Fit.predict` describes."""
    days = _checked_times(times)
    check_options(level, noise)
    arms = choose_arms(estimate, subject, condition)
    names = _choose_observables(estimate, arms, observe, days)
    if noise:
        _require_measured(estimate, arms, names)
    gradient_count = sum(map(len, names.values())) * days.size * (1 + len(estimate.problem.free))
    require_memory(
        _COPIES_OF_GRADIENTS * days.itemsize * gradient_count,
        f"A prediction at {days.size:,} times",
        "Ask for fewer times, observables or conditions.",
    )
    for message in dict.fromkeys(each for arm in arms.values() for each in arm.concerns):
        warnings.warn(message, RuntimeWarning, stacklevel=3)

    requests = {
        label: Request(arm, list(names[label].values()), days.ravel())
        for label, arm in arms.items()
    }
    found = curves(estimate, requests, level, noise)
    dataset = _as_dataset(estimate, arms, names, found, days)
    dataset.attrs.update(level=float(level), noise=int(noise))  # NetCDF has no booleans
    if isinstance(subject, Mapping) or len(arms) > 1:
        return dataset
    return dataset.isel(condition=0, drop=UNNAMED_CONDITION in arms)


# Checking what is asked for


def check_options(level: object, noise: object) -> None:
    """Refuse a level or a `noise` that a prediction cannot take."""
    check_level(level)
    if not isinstance(noise, bool | np.bool_):
        raise InputError(
            f"noise = {noise!r:.40} is not allowed. Give True for the interval of a new "
            "measurement, or False for that of the curve."
        )


def _checked_times(times: object) -> np.ndarray:
    days = numbers("times", times)
    if is_traced(days):
        raise InputError("predict takes known times. Under jit or grad, simulate its scenario.")
    if days.ndim > 1 or not days.size:
        problem = f"has shape {days.shape}" if days.size else "is empty"
        raise InputError(f"times {problem}. Give one day, or a flat list of at least one.")
    unusable = np.flatnonzero(~(days >= 0))  # NaN fails every comparison
    if len(unusable):
        raise InputError(
            f"times[{unusable[0]}] = {days.flat[unusable[0]]:g} is not allowed: a time must be at "
            "least 0, or inf for the steady state."
        )
    return days.copy()  # the result keeps them, and the caller may change its own array


def _choose_observables(
    estimate: Estimate,
    arms: Mapping[str, Arm],
    observe: str | Sequence[str] | None,
    days: np.ndarray,
) -> dict[str, dict[str, str]]:
    """For each arm, the full name of each observable that it has, by its label in the result."""
    known = {name: each for arm in arms.values() for name, each in arm.observables.items()}
    if observe is None:
        measured = [
            name
            for wanted in measured_observables(estimate)
            for name in known
            if any(arm.name_in_fit(name) == wanted for arm in arms.values())
        ]
        chosen = {name: name for name in measured or known}
        if np.isinf(days).all():
            chosen = {name: name for name in chosen if not known[name].accumulates} or chosen
    else:
        chosen = {label: resolve(label, known) for label in _labels(observe, list(known))}

    # Of the default ones, an accumulator may be blank at the steady state if it has other times.
    must_be_steady = np.isinf(days).all() if observe is None else np.isinf(days).any()
    for label, name in chosen.items():
        if must_be_steady and known[name].accumulates:
            raise accumulates(label)
    taken = {"time", "condition", *(label + end for label in chosen for end in ("_low", "_high"))}
    if clashes := sorted(taken.intersection(chosen)):
        raise InputError(
            f"The observable {clashes[0]} has a name that a prediction needs for something else. "
            "Leave it out with observe=, or rename it."
        )
    return {
        label: {shown: name for shown, name in chosen.items() if name in arm.observables}
        for label, arm in arms.items()
    }


def _labels(observe: str | Sequence[str], known: Sequence[str]) -> list[str]:
    labels = [observe] if isinstance(observe, str) or not np.iterable(observe) else list(observe)
    if not labels or not all(isinstance(label, str) for label in labels):
        raise InputError(
            f"observe = {observe!r:.60} is not allowed. Leave it out, or choose from: "
            f"{', '.join(known)}."
        )
    return labels


def _require_measured(
    estimate: Estimate, arms: Mapping[str, Arm], names: Mapping[str, Mapping[str, str]]
) -> None:
    measured = measured_observables(estimate)
    for label, arm in arms.items():
        for name in names[label].values():
            if arm.name_in_fit(name) not in measured:
                others = f", or observe only {', '.join(measured)}" if measured else ""
                raise InputError(
                    f"{name} was not measured, so the fit knows nothing of its noise. Leave out "
                    f"noise=True (--noise){others}."
                )


# The result


def _as_dataset(
    estimate: Estimate,
    arms: Mapping[str, Arm],
    names: Mapping[str, Mapping[str, str]],
    found: Mapping[str, Mapping[str, Band]],
    days: np.ndarray,
) -> xr.Dataset:
    """The bands by condition and time. An arm is NaN for an observable that it lacks."""
    time_dims = ["time"] * days.ndim
    variables = {}
    for shown in dict.fromkeys(shown for each in names.values() for shown in each):
        table = np.full((len(Band._fields), len(arms), days.size), np.nan)
        units = set()
        for row, (label, arm) in enumerate(arms.items()):
            if name := names[label].get(shown):
                table[:, row] = found[label][name]
                units.add(unit_of(arm, name))
                meaning = arm.observables[name].meaning
        unit = AS_MEASURED if AS_MEASURED in units else units.pop()
        meanings = {
            shown: meaning,
            f"{shown}_low": f"lower end of the interval of {shown}",
            f"{shown}_high": f"upper end of the interval of {shown}",
        }
        for (key, text), rows in zip(meanings.items(), table, strict=True):
            shaped = rows.reshape(len(arms), *days.shape)
            variables[key] = xr.Variable(["condition", *time_dims], shaped, attributes(unit, text))

    coords = {"condition": list(arms), "time": (time_dims, days, TIME_ATTRIBUTES)}
    last_day = days[np.isfinite(days)].max(initial=0)
    doses = {}
    for label, arm in arms.items():
        given = dose_days(estimate, arm)
        doses[label] = given[given <= last_day].tolist()
    # Plots read these two. They are JSON, which every format can hold as an attribute.
    for_plots = {
        "doses": json.dumps(doses),
        "fitted_conditions": json.dumps(list(estimate.problem.scenarios)),
    }
    return xr.Dataset(variables, coords, {**files.stamp(), **for_plots})
