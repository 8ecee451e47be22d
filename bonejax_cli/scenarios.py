"""The scenario that a command names, with its `--set` flags applied."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bonejax as bj
from bonejax.errors import unknown
from bonejax.io.scenario_file import load_scenario
from bonejax_cli.parsing import number, pairs
from bonejax_cli.printing import say

_PRESETS: dict[str, Callable[[], dict[str, bj.Intervention]]] = {
    "healthy": dict,
    "prostate-cancer": lambda: {"cancer": bj.ProstateCancer()},
    "continuous-pth": lambda: {"pth": bj.Infusion("PTH", rate=400)},
}


def scenario(name: str, settings: Sequence[str] | None) -> bj.Scenario:
    """A preset or a file, with each `--set` applied."""
    if name in _PRESETS:
        chosen = bj.Scenario(bj.Buenzli2012(), **_PRESETS[name]())
    elif Path(name).suffix or os.path.exists(name):
        chosen = load_scenario(name)
    else:
        raise bj.InputError(f"{unknown('scenario', name, _PRESETS)} Or give a TOML file.")
    return chosen.replace(changes(settings))


def changes(settings: Sequence[str] | None) -> dict[str, Any]:
    """The values of each `--set`, by name."""
    return {name: _value(name, text) for name, text in pairs("--set", settings, "nu=0.6")}


def _value(name: str, text: str) -> Any:
    if text.lower() == "none":
        return None
    if text.startswith("[") and text.endswith("]"):
        return [number(part, f"--set {name}") for part in text[1:-1].split(",")]
    return number(text, f"--set {name}")


def by_condition(
    name: str, conditions: Sequence[str] | None, settings: Sequence[str] | None, tables: list[Any]
) -> Any:
    """One scenario, or one for each condition. A setting goes to each that has its parameter."""
    named = dict(pairs("--condition", conditions, "treated=drug.toml"))
    if not named:
        return scenario(name, settings)
    seen = {condition for table in tables for condition in table["condition"]}
    others = sorted(c for c in seen if c.casefold() not in map(str.casefold, named))
    if others:
        say(f"Using {name} for the conditions {', '.join(map(repr, others))}")
    chosen = {c: scenario(each, None) for c, each in (dict.fromkeys(others, name) | named).items()}
    entries_last = sorted(changes(settings).items(), key=lambda pair: pair[0].endswith("]"))
    for key, value in entries_last:  # or a whole list would overwrite one of its entries
        for c in [c for c in chosen if key in chosen[c]] or chosen:
            chosen[c] = chosen[c].replace({key: value})
    return chosen
