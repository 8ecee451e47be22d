"""Scenarios as TOML. A file names classes and never imports them, so it cannot run code."""

import dataclasses
import inspect
import tomllib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import tomli_w

import bonejax
from bonejax.core.arrays import is_traced
from bonejax.core.assembly import given_initial_values
from bonejax.core.parts import Intervention, Model, Part
from bonejax.core.scenario import INITIAL, Scenario
from bonejax.errors import InputError, unknown
from bonejax.io import files
from bonejax.io.files import FORMAT_VERSION, check_version, decode

_SECTIONS = ("format_version", "model", "interventions", "initial")
_MEGABYTES = 10


class UnsavableField(InputError):
    """A part's field holds what a scenario file cannot, such as a neural network."""

    def __init__(self, field: str) -> None:
        super().__init__(field)
        self.field = field

    def __str__(self) -> str:
        return (
            f"{self.field} cannot be saved: a scenario file holds only numbers and text. Make it "
            "a parameter, or a method of the class, or keep the scenario with pickle."
        )


def save_scenario(scenario: Scenario, path: files.PathLike) -> None:
    """Write a scenario. Every value is written, but a derived rate stays a formula."""
    files.write_text(files.require_file(path, (".toml",)), scenario_text(scenario))


def scenario_text(scenario: Scenario) -> str:
    """A scenario as the text of a TOML file."""
    if any(map(is_traced, jax.tree.leaves(scenario))):
        raise InputError("A traced scenario has no values to save. Save it outside jit or vmap.")
    document = {
        "format_version": FORMAT_VERSION,
        "model": _table(scenario.model),
        "interventions": {name: _table(part) for name, part in scenario.interventions.items()},
        "initial": {name: float(value) for name, value in given_initial_values(scenario).items()},
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value})


def _table(part: Part) -> dict[str, Any]:
    table = {"type": type(part).__name__}
    for field in dataclasses.fields(part):
        if (value := getattr(part, field.name)) is not None and field.init:
            plain = _plain(value)
            if plain is None:
                raise UnsavableField(f"{table['type']}.{field.name}")
            table[field.name] = plain
    return table


def _plain(value: Any) -> Any:
    """A value as numbers, text or regular lists of them. None if it is anything else."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # lists of uneven length, or a random key
        return None
    return array.tolist() if array.dtype.kind in "biufU" else None


def load_scenario(path: files.PathLike) -> Scenario:
    """Read a scenario file."""
    return parse_scenario(decode(files.read_bytes(path, _MEGABYTES)), str(path))


def parse_scenario(text: str, source: str) -> Scenario:
    """A scenario from TOML text. Errors name `source`."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # an overlong integer is a plain ValueError
        raise InputError(
            f"{source} is not valid TOML: {error}. Text goes in straight quotes, and a number "
            "takes a decimal point and no unit."
        ) from None
    check_version(document.get("format_version", FORMAT_VERSION), source)
    try:
        for key in document:
            if key not in _SECTIONS:
                raise unknown("section", key, _SECTIONS)
        if "model" not in document:
            raise InputError('There is no model. Add [model], and under it type = "Buenzli2012".')
        tables = _mapping(document.get("interventions", {}), "interventions").items()
        scenario = Scenario(
            _part(document["model"], "model", Model),
            **{name: _part(table, f"interventions.{name}", Intervention) for name, table in tables},
        )
        return scenario.replace(_dotted(_mapping(document.get("initial", {}), "initial"), INITIAL))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OverflowError:
        raise InputError(f"{source} holds a number above 1e308. Give a smaller one.") from None


def _mapping(value: Any, section: str) -> Mapping[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{section} must be a table. Put [{section}] on a line above its keys.")
    return value


def _dotted(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Flatten a table, since TOML reads the key `drug.As` as a table within it."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key
        flat |= _dotted(value, name + ".") if isinstance(value, dict) else {name: value}
    return flat


def _part(table: Any, section: str, base: type[Part]) -> Any:
    values, classes = dict(_mapping(table, section)), _subclasses(base)
    if "type" not in values:
        raise InputError(f'[{section}] needs a type = "...". Choose from: {", ".join(classes)}.')
    if (name := str(values.pop("type"))) not in classes:
        error = unknown("type", name, classes, f" in [{section}]")
        raise InputError(f"{error} A class of your own must be defined before loading.")
    arguments = list(inspect.signature(classes[name].__init__).parameters.values())[1:]
    missing = [a.name for a in arguments if a.default is a.empty and a.name not in values]
    try:
        return classes[name](**values)
    except InputError as error:
        raise InputError(f"in [{section}], {error}") from None
    except TypeError:
        if not missing:
            raise
        raise InputError(f"[{section}] needs a value for {' and '.join(missing)}.") from None


def _subclasses(base: type[Part]) -> dict[str, type[Part]]:
    """Every subclass by name: the latest defined, unless the name is one of bonejax's own."""
    found: dict[str, type[Part]] = {}
    queue = base.__subclasses__()
    for cls in queue:
        queue += cls.__subclasses__()
        if cls.__name__ not in found or not _is_ours(found[cls.__name__]):
            found[cls.__name__] = cls
    # What only serves as a base for our own classes is no type.
    return {
        name: cls for name, cls in found.items() if not _is_ours(cls) or name in bonejax.__all__
    }


def _is_ours(cls: type[Part]) -> bool:
    return cls.__module__.startswith("bonejax.")
