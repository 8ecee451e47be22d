"""What a fit is given to match, checked against its scenarios and laid out as one table."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bonejax.core.equations import layout
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, UnknownName, resolve, unknown
from bonejax.fitting.target import Target
from bonejax.io.tables.headers import key
from bonejax.io.tables.measurements import read_measurements
from bonejax.outputs import trace
from bonejax.solve.results import accumulates

COLUMNS = ["condition", "observable", "time", "value", "sigma", "low", "high", "log", "target"]
Scenarios = Mapping[str, Scenario]


def tabulate(scenarios: Scenarios, data: Any, noise: Any) -> tuple[pd.DataFrame, list[Target]]:
    """A row for each measurement, then one for each number of each target, and those targets."""
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There is nothing to fit. Give measurements, or a Target.")
    tables = [_measured(scenarios, item, noise) for item in items if not isinstance(item, Target)]
    observed = {name for table in tables for name in table["observable"]}
    for name in noise if isinstance(noise, Mapping) else ():
        resolve(name, observed, "measured observable")
    targets: list[Target] = []
    for item in (item for item in items if isinstance(item, Target)):
        chosen = scenarios if item.condition is None else [_condition(item.condition, scenarios)]
        for condition in chosen:
            tables.append(
                _wanted(scenarios[condition], item).assign(condition=condition, target=len(targets))
            )
            targets.append(item)
    return pd.concat([table[COLUMNS] for table in tables], ignore_index=True), targets


def _loosely(name: str, known: Iterable[str]) -> str:
    """The known name that differs only in case or spaces, if there is just one."""
    forms = {form for full in known for form in (full, full.rpartition(".")[2])}
    matches = [form for form in forms if key(form) == key(name)]
    return matches[0] if len(matches) == 1 and name not in forms else name


def _condition(name: str, scenarios: Scenarios) -> str:
    if not name and len(scenarios) == 1:
        return next(iter(scenarios))
    if (found := _loosely(str(name), scenarios)) in scenarios:
        return found
    if not name:
        raise InputError(f"A measurement has no condition. Give one of: {', '.join(scenarios)}.")
    if "" in scenarios:
        raise UnknownName(
            f"Unknown condition {name!r}. Give a scenario for each condition, in a dict or with "
            "--condition NAME=SCENARIO, or ignore that column."
        )
    raise unknown("condition", name, scenarios)


def _observable(name: str, scenario: Scenario, steady: bool) -> str:
    known = layout(scenario).observables
    with_unit = re.fullmatch(r"(.+?) ?[(\[](.+)[)\]]", name)
    found = known[resolve(_loosely(with_unit[1] if with_unit else name, known), known)]
    if with_unit and key(with_unit[2]) != key(found.unit):
        raise InputError(
            f"{name!r} is not in {found.name}'s unit, {found.unit}. Convert it, or rename it to "
            f"{found.name} and free scale.{found.name}."
        )
    if steady and found.accumulates:
        raise accumulates(name)
    return found.name


def _is_log(noise: Any, observable: str) -> bool:
    if isinstance(noise, Mapping):
        noise = noise.get(observable, noise.get(observable.rpartition(".")[2], "linear"))
    if noise not in ("linear", "log"):
        raise unknown("noise scale", noise, ("linear", "log"))
    return noise == "log"


def _is_tidy(item: Any) -> bool:
    """Whether a table is as the reader leaves it, and so need not be read again."""
    if not isinstance(item, pd.DataFrame) or set(item) != set(COLUMNS[:5]) or item.empty:
        return False
    time, value, sigma = (item[name].to_numpy() for name in ("time", "value", "sigma"))
    texts = item["observable"].tolist() + item["condition"].tolist()
    return (
        all(column.dtype.kind == "f" for column in (time, value, sigma))
        and all(isinstance(text, str) for text in texts)
        and bool(np.all((time >= 0) & np.isfinite(value) & ~((sigma <= 0) | np.isinf(sigma))))
    )


def _measured(scenarios: Scenarios, item: Any, noise: Any) -> pd.DataFrame:
    table = item if _is_tidy(item) else read_measurements(item)
    source, headers = table.attrs.get("source", "The DataFrame"), table.attrs.get("headers", {})

    def located(row: int, role: str, error: Any) -> InputError:
        column = headers.get(
            role, table["observable"].iloc[row] if headers and role != "condition" else role
        )
        return InputError(f"{source}, row {table.index[row]}, column {column!r}: {error}")

    steady = np.isinf(table["time"].to_numpy()).tolist()
    keys = list(zip(table["condition"].tolist(), table["observable"].tolist(), steady, strict=True))
    found: dict[Any, tuple[str, str, bool]] = {}
    for row, each in enumerate(keys):
        if each not in found:
            role = "condition"
            try:
                condition, role = _condition(each[0], scenarios), "observable"
                name = _observable(each[1], scenarios[condition], each[2])
            except InputError as error:
                raise located(row, role, error) from None
            found[each] = condition, name, _is_log(noise, name)
    conditions, names, log = zip(*map(found.__getitem__, keys), strict=True)
    values = table["value"].to_numpy()
    if np.any(bad := np.array(log) & (values <= 0)):
        problem = f"{values[bad][0]:g} has no logarithm. Use linear noise for this observable."
        raise located(int(np.argmax(bad)), "value", problem)
    plain = {name: table[name].to_numpy() for name in ("time", "value", "sigma")}
    named = {"condition": conditions, "observable": names, "log": log}
    return pd.DataFrame({**named, **plain, "low": values, "high": values, "target": -1})


def _wanted(scenario: Scenario, target: Target) -> pd.DataFrame:
    result = trace(target.output, scenario)[0].results
    if len(result) != 1:
        raise InputError(f'The target on {target.name} needs one array. Pick it, as in run["OBp"].')
    try:
        low, high, sigma = (np.broadcast_to(x, result[0].shape).ravel() for x in target._limits())
    except ValueError:
        raise InputError(
            f"The target on {target.name} does not match its output's shape, {result[0].shape}. "
            "Give one number, or an array of that shape."
        ) from None
    value = np.where(low == high, low, np.nan)
    numbers = {"time": np.nan, "value": value, "sigma": sigma, "low": low, "high": high}
    return pd.DataFrame({"observable": target.name, **numbers, "log": False})
