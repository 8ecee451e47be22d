"""What models and interventions share: parameters, states and equations."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from bonejax.core.arrays import as_leaf, is_traced, require_float64
from bonejax.core.checked import Checked
from bonejax.core.declaration import Declaration, declarations
from bonejax.core.rules import check
from bonejax.core.static import has_stand_ins, is_numeric, with_stand_ins, without_stand_ins
from bonejax.core.terms import State, Values
from bonejax.errors import unknown

# The parts whose constructor has checked them. JAX rebuilds a part around any leaves at all.
CONSTRUCTED = Checked()


class Part(eqx.Module):
    """A module whose fields are declared parameters, held as float64 arrays and kept in range.

    Other fields may hold anything, such as a neural network. Their arrays and floats are leaves,
    and their functions, text and other objects are static.
    """

    # The unit and the meaning of each entry in `Terms.observed`.
    observables: ClassVar[Mapping[str, tuple[str, str]]] = {}

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        """Catch a misspelt keyword before Python does, to suggest the right one."""
        for name in keywords:
            if name not in (known := _keywords(cls)) and "**" not in known:
                raise unknown("parameter", name, known, f" of {cls.__name__}")
        return super().__new__(cls)

    def __check_init__(self) -> None:
        require_float64()
        for name, declaration in declarations(type(self)).items():
            object.__setattr__(self, name, _leaf(name, declaration, getattr(self, name)))
        check(self)
        CONSTRUCTED.add(self)
        if not is_traceable(self):
            vars(self).update(with_stand_ins(_undeclared_values(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # cloudpickle sends a class from a script or a notebook by making an empty one and then
        # filling it in. By then Equinox has told JAX that it has no fields, so JAX would drop them.
        rebuilt = jax.tree.map(lambda leaf: leaf, self)
        if any(field.name not in vars(rebuilt) for field in dataclasses.fields(self)):
            object.__setattr__(self, "__class__", _with_fields_registered(type(self)))

    if not TYPE_CHECKING:  # or a checker would accept any attribute

        def __getattribute__(self, name: str) -> Any:
            # A method is bound to a copy without stand-ins, so that `self.mode is Mode.A` holds.
            found = super().__getattribute__(name)
            if isinstance(found, eqx.Module) and inspect.isfunction(getattr(type(self), name, 0)):
                values = _undeclared_values(self)
                if values and name not in values and has_stand_ins(values):
                    return getattr(assigned(self, without_stand_ins(values)), name)
            return found

    def __repr__(self) -> str:
        changed = []
        for field in dataclasses.fields(self):
            value = shown(getattr(self, field.name))
            if is_traced(value) or (value != field.default) is not False:
                text = repr(value)
                if "\n" in text:  # a network prints every layer
                    text = f"{type(value).__name__}(...)"
                changed.append(f"{field.name}={text:.80}")
        return f"{type(self).__name__}({', '.join(changed)})"

    def states(self) -> dict[str, State]:
        """The states, by name."""
        return {}


def shown(value: Any) -> Any:
    """An array as Python's numbers, which print plainly, if its values are known."""
    is_known_array = isinstance(value, jax.Array | np.ndarray) and not is_traced(value)
    if is_known_array and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.tolist()
    return value


def undeclared_fields(cls: Any) -> tuple[str, ...]:
    """The fields of a class that are neither parameters nor marked as static."""
    dynamic = (field.name for field in dataclasses.fields(cls) if not field.metadata.get("static"))
    return tuple(name for name in dynamic if name not in declarations(cls))


undeclared_fields = functools.cache(undeclared_fields)  # a decorator would hide the signature


def _undeclared_values(part: Part) -> dict[str, Any]:
    names = undeclared_fields(type(part))
    return {name: vars(part)[name] for name in names if name in vars(part)}


def is_traceable(part: Part) -> bool:
    """Whether every leaf is a number or an array."""
    return all(map(is_numeric, jax.tree.leaves(_undeclared_values(part))))


def with_static_fields(part: Part) -> Any:
    """A copy whose only leaves are its parameters, and the arrays and floats in other fields."""
    return assigned(part, with_stand_ins(_undeclared_values(part)))


@functools.cache
def _with_fields_registered(cls: Any) -> Any:
    """A subclass that adds nothing. Equinox registers it with all the fields that it inherits."""
    return type(cls)(cls.__name__, (cls,), {"__module__": cls.__module__})


@functools.cache
def _keywords(cls: type[Part]) -> list[str]:
    arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]
    return ["**" if a.kind is a.VAR_KEYWORD else a.name for a in arguments]


def _leaf(name: str, declaration: Declaration, value: Any) -> jax.Array | None:
    if value is None and declaration.derived:
        return None
    return as_leaf(name, value, declaration.many)


def assigned(module: Any, values: Values) -> Any:
    """A copy of a module with some fields set. Nothing is converted or checked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **values)
    return copy
