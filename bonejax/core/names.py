"""The one scheme of names: `nu`, `cancer.t_Wnt`, `drug.mg[2]` and `initial.OBp`."""

import re

import numpy as np

from bonejax.core.assembly import Assembly, locate, parts, qualified
from bonejax.core.declaration import Declaration, declarations
from bonejax.core.layout import layout
from bonejax.core.lookalikes import stack_shape
from bonejax.errors import InputError, expect, resolve

INITIAL = "initial."
_ELEMENT = re.compile(r"(.+)\[(-?\d+)\]")


def canonical(scenario: Assembly, name: str) -> str:
    """The one full spelling of a name."""
    owner, field, index = address(scenario, name)
    full = owner + field if owner == INITIAL else qualified(owner, field)
    return full if index is None else f"{full}[{index}]"


def declaration(scenario: Assembly, name: str) -> Declaration:
    """The unit, meaning and range of whatever a name addresses."""
    owner, field, _ = address(scenario, name)
    if owner != INITIAL:
        return declarations(type(parts(scenario)[owner]))[field]
    state = layout(scenario).observables[field]
    return Declaration(None, state.unit, f"{state.meaning or field} on day 0")


def derived(scenario: Assembly) -> tuple[str, ...]:
    """The names of the parameters that follow their formulas, because no value was given."""
    model = scenario.model
    return tuple(name for name in declarations(type(model)) if getattr(model, name) is None)


def address(scenario: Assembly, name: str) -> tuple[str, str, int | None]:
    """The owner, field and index that a name stands for."""
    expect(name, str, "A parameter's name is text, such as 'nu'")
    if name.startswith(INITIAL):
        return INITIAL, resolve(name.removeprefix(INITIAL), layout(scenario).kinds, "state"), None
    element = _ELEMENT.fullmatch(name)
    owner, field = locate(parts(scenario), element[1] if element else name)
    if not element:
        return owner, field, None
    value, index = getattr(parts(scenario)[owner], field), int(element[2])
    shape = np.shape(value)[len(stack_shape(scenario)) :]
    if not shape:
        raise InputError(f"{element[1]} is one number, so it takes no index. Drop the brackets.")
    length = shape[-1]
    if not -length <= index < length:
        raise InputError(f"{name} does not exist. Use an index from 0 to {length - 1}.")
    return owner, field, index % length
