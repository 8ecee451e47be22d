"""What models and interventions share: parameters, states and equations."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax

from bonejax.core.arrays import as_leaf, is_traced
from bonejax.core.declaration import Declaration, declarations
from bonejax.core.rules import check
from bonejax.core.terms import State, Values
from bonejax.errors import unknown


class Part(eqx.Module):
    """A module whose fields are declared parameters, held as float64 arrays and kept in range."""

    # The unit and the meaning of each entry in `Terms.observed`.
    observables: ClassVar[Mapping[str, tuple[str, str]]] = {}

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        """Catch a misspelt keyword before Python does, to suggest the right one."""
        for name in keywords:
            if name not in (known := _keywords(cls)) and "**" not in known:
                raise unknown("parameter", name, known, f" of {cls.__name__}")
        return super().__new__(cls)

    def __check_init__(self) -> None:
        for name, declaration in declarations(type(self)).items():
            object.__setattr__(self, name, _leaf(name, declaration, getattr(self, name)))
        check(self)

    def __repr__(self) -> str:
        def shown(value: Any) -> Any:
            return (
                value.tolist() if isinstance(value, jax.Array) and not is_traced(value) else value
            )

        values = [(f, shown(getattr(self, f.name))) for f in dataclasses.fields(self)]
        changed = [f"{f.name}={x!r:.80}" for f, x in values if is_traced(x) or x != f.default]
        return f"{type(self).__name__}({', '.join(changed)})"

    def states(self) -> dict[str, State]:
        """The states, by name."""
        return {}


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
