"""What models and interventions share: parameters, states and equations."""

import dataclasses
import functools
import inspect
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bonejax.core.declaration import Declaration, Rule, as_leaf, is_traced
from bonejax.errors import InputError, unknown
from bonejax.numerics.linear import every

Values = Mapping[str, Any]
NOTHING: Values = MappingProxyType({})
# A density can regrow from far below normal, and its relative error then grows with it.
DENSITY_FLOOR = 1e-12


class State(NamedTuple):
    """A quantity that a differential equation governs.

    Attributes:
        initial: Its value on day 0.
        unit: Such as `"pM"`.
        meaning: A few words, for tables and files.
        scale: Its usual size, for the solver's tolerances. By default the initial value's
            size, or 1 if that is zero.
        kind: A `"density"` can regrow from a tiny value, so it is solved to a relative accuracy,
            and a steady state needs it positive. An `"amount"` may run down to zero. A `"signed"`
            state may be negative. An `"accumulator"` may be too, feeds back into nothing but
            accumulators, and has no steady value.
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    scale: ArrayLike | None = None
    kind: Literal["density", "amount", "signed", "accumulator"] = "density"


class Terms(NamedTuple):
    """What a part's equations give at one moment.

    Attributes:
        rates: Each state's time derivative, by the state's name.
        observed: Any other quantity that users may ask for, by name.
        inputs: From an intervention, what it adds to the model's inputs, by name.
    """

    rates: Values = NOTHING
    observed: Values = NOTHING
    inputs: Values = NOTHING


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


def declarations(cls: type[Part]) -> dict[str, Declaration]:
    """A class's parameters, by name."""
    return _declarations(cls)


@functools.cache
def _declarations(cls: type[Part]) -> dict[str, Declaration]:
    fields = dataclasses.fields(cls)
    return {f.name: f.metadata["declaration"] for f in fields if "declaration" in f.metadata}


def _leaf(name: str, declaration: Declaration, value: Any) -> jax.Array | None:
    if value is None and declaration.derived:
        return None
    return as_leaf(name, value, declaration.many)


def assigned(module: Any, values: Values) -> Any:
    """A copy of a module with some fields set. Nothing is converted or checked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **values)
    return copy


def _rules(part: Part, names: Collection[str] | None) -> Iterator[tuple[str, Any, Rule, Any]]:
    """Each rule that involves one of the names, with the two values that it compares."""
    for name, declaration in declarations(type(part)).items():
        finite = Rule("finite", lambda x, _: abs(x) < np.inf, 0)
        if declaration.infinite:
            finite = Rule("a number or positive infinity", lambda x, _: x > -np.inf, 0)
        for rule in (finite, *declaration.rules):
            if names is None or name in names or rule.bound in names:
                bound = getattr(part, rule.bound) if isinstance(rule.bound, str) else rule.bound
                if (value := getattr(part, name)) is not None and bound is not None:
                    yield name, value, rule, bound


def in_range(part: Part, names: Collection[str] | None = None) -> jax.Array:
    """Whether the named parameters, or all of them, keep their rules."""
    results = (rule.holds(value, bound) for _, value, rule, bound in _rules(part, names))
    return every(jnp.all(result) if result.ndim else result for result in results)


def check(part: Part, names: Collection[str] | None = None, prefix: str = "") -> None:
    """Raise for the first value that is known now and breaks a rule."""
    for name, value, rule, bound in _rules(part, names):
        if is_traced(value) or is_traced(bound):
            continue
        value, bound = np.asarray(value), np.asarray(bound)
        if not (holds := rule.holds(value, bound)).all():
            index = int(np.argmin(holds))
            declaration = declarations(type(part))[name]
            need = rule.words
            if rule in declaration.rules:
                other = f" {prefix}{rule.bound} =" if isinstance(rule.bound, str) else ""
                need += f"{other} {bound:.12g}"
            raise InputError(
                f"{prefix}{name}{f'[{index}]' if value.ndim else ''} = {value.flat[index]:.12g} "
                f"is not allowed in {type(part).__name__}: it must be {need} "
                f"({declaration.meaning}). Choose a value in that range."
            )
