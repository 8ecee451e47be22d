"""Scenarios as TOML. A file names classes and never imports them, so it cannot run code.

Each part of a scenario is a table. Its `type` names the class, and its other keys are that class's
keyword arguments, so this file is `Scenario(Buenzli2012(nu=0.6), cancer=ProstateCancer())`:

    [model]
    type = "Buenzli2012"
    nu = 0.6

    [interventions.cancer]
    type = "ProstateCancer"

A table `[from_steady_state]` holds the arguments of that method, such as `under = ["cancer"]`.

The values are checked by the classes themselves, just as if they had been given in Python.
"""

import dataclasses
import inspect
import tomllib
from collections.abc import Mapping
from typing import TypeVar, get_origin

import jax
import numpy as np
import tomli_w

from bonejax.core.arrays import is_traced
from bonejax.core.assembly import given_initial_values, steady_start_of, with_steady_start
from bonejax.core.parts import Intervention, Model, Part, is_built_in
from bonejax.core.scenario import INITIAL, Scenario
from bonejax.core.steady_start import parse_history
from bonejax.errors import InputError, unknown
from bonejax.interventions.denosumab import Denosumab
from bonejax.interventions.infusion import Infusion
from bonejax.interventions.perturbation import Perturbation
from bonejax.interventions.prostate_cancer import ProstateCancer
from bonejax.interventions.teriparatide import Teriparatide
from bonejax.interventions.varying_infusion import VaryingInfusion
from bonejax.io import files
from bonejax.models.buenzli2012 import Buenzli2012
from bonejax.models.lemaire2004 import Lemaire2004
from bonejax.models.pivonka2008 import Pivonka2008
from bonejax.models.postmenopausal import Postmenopausal

PartT = TypeVar("PartT", bound=Part)
Table = Mapping[str, object]

# The classes of bonejax's own that a file may name. The others only serve as their bases.
BUILT_IN_TYPES = {
    *(Buenzli2012, Lemaire2004, Pivonka2008, Postmenopausal),
    *(Denosumab, Infusion, Perturbation, ProstateCancer, Teriparatide, VaryingInfusion),
}
# It is a section of its own because a release that does not know a section refuses the file.
_STEADY_START = "from_steady_state"
_SECTIONS = ("format_version", "model", "interventions", _STEADY_START, "initial")
# A usual scenario takes a few kilobytes, so a file beyond this is most likely the wrong one.
_MAX_MEGABYTES = 10


# Reading


def load_scenario(path: files.PathLike) -> Scenario:
    """Read a scenario file."""
    text = files.decode(files.read_bytes(path, _MAX_MEGABYTES))
    return parse_scenario(text, str(path))


def parse_scenario(text: str, source: str) -> Scenario:
    """A scenario from TOML text. Errors name `source`."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # an overlong integer is a plain ValueError
        raise InputError(
            f"{source} is not valid TOML: {error}. Text goes in straight quotes, and a number "
            "takes a decimal point and no unit."
        ) from None
    # People write these files by hand too, so the version may be left out.
    files.check_version(document.get("format_version", files.FORMAT_VERSION), source)
    try:
        return _build_scenario(document)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OverflowError:
        raise InputError(f"{source} holds a number above 1e308. Give a smaller one.") from None


def _build_scenario(document: Table) -> Scenario:
    for section in document:
        if section not in _SECTIONS:
            raise unknown("section", section, _SECTIONS)
    if "model" not in document:
        raise InputError('There is no model. Add [model], and under it type = "Buenzli2012".')
    intervention_tables = _require_table(document.get("interventions", {}), "interventions")

    model = _build_part(document["model"], "model", Model)
    interventions = {
        name: _build_part(table, f"interventions.{name}", Intervention)
        for name, table in intervention_tables.items()
    }
    if _STEADY_START in document:
        scenario = _from_steady_state(model, interventions, document[_STEADY_START])
    else:
        scenario = Scenario(model, **interventions)

    initial_values = _require_table(document.get("initial", {}), "initial")
    return scenario.replace(_flatten(initial_values, prefix=INITIAL))


def _from_steady_state(
    model: Model, interventions: Mapping[str, Intervention], table: object
) -> Scenario:
    arguments = _require_table(table, _STEADY_START)
    for key in arguments:
        if key != "under":
            raise unknown("key", key, ["under"], f" in [{_STEADY_START}]")
    try:
        start = parse_history(arguments.get("under"), interventions)
    except InputError as error:
        raise InputError(f"in [{_STEADY_START}], {error}") from None
    # The start is set before its history is added, so that no switch before day 0 is warned of.
    return Scenario(with_steady_start(Scenario(model), start), **interventions)


def _build_part(table: object, section: str, base: type[PartT]) -> PartT:
    """A model or an intervention: the class that its table names, called with the other keys."""
    arguments = dict(_require_table(table, section))
    classes = _classes_by_name(base)
    if "type" not in arguments:
        raise InputError(f'[{section}] needs a type = "...". Choose from: {", ".join(classes)}.')
    type_name = str(arguments.pop("type"))
    if type_name not in classes:
        error = unknown("type", type_name, classes, f" in [{section}]")
        raise InputError(f"{error} A class of your own must be defined before loading.")

    cls = classes[type_name]
    for field in dataclasses.fields(cls):
        if field.name in arguments and _holds_static_tuple(field):
            arguments[field.name] = _as_tuples(arguments[field.name])
    try:
        return cls(**arguments)
    except InputError as error:
        raise InputError(f"in [{section}], {error}") from None
    except TypeError:
        missing = [name for name in _required_arguments(cls) if name not in arguments]
        if not missing:
            raise  # the fault is in the class, and not in the file
        raise InputError(f"[{section}] needs a value for {' and '.join(missing)}.") from None


def _holds_static_tuple(field: dataclasses.Field[object]) -> bool:
    """Whether a static field is declared as a tuple, or has one as its default.

    TOML has only lists. A static field is part of the structure, where a list is not that tuple.
    """
    is_tuple = tuple in (field.type, get_origin(field.type), type(field.default))
    return is_tuple and field.metadata.get("static", False)


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _require_table(value: object, section: str) -> Table:
    if not isinstance(value, dict):
        raise InputError(f"{section} must be a table. Put [{section}] on a line above its keys.")
    return value


def _flatten(table: Table, prefix: str) -> dict[str, object]:
    """A table's values under dotted names, since TOML reads the key `drug.As` as a nested table."""
    flat: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def _required_arguments(cls: type[Part]) -> list[str]:
    _self, *arguments = inspect.signature(cls.__init__).parameters.values()
    return [argument.name for argument in arguments if argument.default is argument.empty]


def _classes_by_name(base: type[PartT]) -> dict[str, type[PartT]]:
    """The subclasses that a file may name: the built-in ones, and all that the user has defined.

    Of two with one name the later is taken, as when a notebook's cell is run again. But nothing
    displaces a class of bonejax's own, so that a file's built-in types always mean the same.
    """
    found: dict[str, type[PartT]] = {}
    queue = base.__subclasses__()
    for cls in queue:  # breadth first: the queue grows as it is read
        queue += cls.__subclasses__()
        namesake = found.get(cls.__name__)
        if namesake is None or not is_built_in(namesake):
            found[cls.__name__] = cls
    return {
        name: cls for name, cls in found.items() if cls in BUILT_IN_TYPES or not is_built_in(cls)
    }


# Writing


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
    path = files.require_file(path, (".toml",))
    files.write_text(path, scenario_text(scenario))


def scenario_text(scenario: Scenario) -> str:
    """A scenario as the text of a TOML file."""
    if any(map(is_traced, jax.tree.leaves(scenario))):
        raise InputError("A traced scenario has no values to save. Save it outside jit or vmap.")
    start = steady_start_of(scenario)
    document = {
        "format_version": files.FORMAT_VERSION,
        "model": _table_of(scenario.model),
        "interventions": {name: _table_of(part) for name, part in scenario.interventions.items()},
        _STEADY_START: {"under": list(start.history)} if start else {},
        "initial": {name: float(value) for name, value in given_initial_values(scenario).items()},
    }
    return tomli_w.dumps({section: content for section, content in document.items() if content})


def _table_of(part: Part) -> Table:
    type_name = type(part).__name__
    table: dict[str, object] = {"type": type_name}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        # A derived rate that follows its formula is None, and is so again if it is left out.
        if value is not None and field.init:
            table[field.name] = _toml_value(value, f"{type_name}.{field.name}")
    return table


def _toml_value(value: object, field_name: str) -> object:
    """A field's value as a number, text, or regular lists of them."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # lists of uneven length, or a random key
        raise UnsavableField(field_name) from None
    if array.dtype.kind not in "biufU":  # booleans, signed and unsigned integers, floats, text
        raise UnsavableField(field_name)
    if isinstance(value, list | tuple):
        # Entry by entry, because an array has one type: it would make ("a", 1) into ("a", "1").
        return [_toml_value(entry, field_name) for entry in value]
    return array.tolist()
