"""A parameter's one declaration: its default, unit, meaning and allowed range."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bonejax.core.arrays import is_traced
from bonejax.errors import InputError
from bonejax.numerics.trees import every

# A field takes any number and holds an array. No one type says both, so checkers are told nothing.
if TYPE_CHECKING:
    Scalar = Any
else:
    Scalar = Float[Array, ""]
Bound = float | str | None


class Rule(NamedTuple):
    """A comparison with a number, or with another parameter of the same part."""

    words: str
    holds: Callable[[Any, Any], Any]
    bound: float | str


@dataclasses.dataclass(frozen=True)
class Declaration:
    """All that is known of a parameter apart from its value."""

    default: Any
    unit: str
    meaning: str
    rules: tuple[Rule, ...] = ()
    infinite: bool = False
    many: bool = False
    ascending: bool = False

    @property
    def derived(self) -> bool:
        """Whether a formula gives the value unless the user does."""
        return self.default is None

    @property
    def allowed(self) -> str:
        """The allowed range, in words."""
        words = [
            f"{r.words} {r.bound if isinstance(r.bound, str) else f'{r.bound:g}'}"
            for r in self.rules
        ]
        return " and ".join(words) or "any"


def parameter(
    default: Any,
    unit: str,
    meaning: str,
    *,
    above: Bound = None,
    at_least: Bound = None,
    below: Bound = None,
    at_most: Bound = None,
    infinite: bool = False,
    many: bool = False,
    ascending: bool = False,
) -> Any:
    """Declare a field of a model or an intervention as a parameter.

    Args:
        default: A number; `None` for a value that the model's `derive` gives; or `...` for one
            that the user must give.
        unit: Such as `"pM"` or `"1/day"`; `"1"` for a pure number.
        meaning: A few words, for tables and files.
        above: A bound, like `at_least`, `below` and `at_most`: a number, or another parameter's
            name.
        infinite: Whether positive infinity is a value.
        many: Whether it holds a list of numbers, such as the days of a schedule.
        ascending: Whether each entry of that list must be above the one before it.

    >>> class Decay(bj.Model):
    ...     rate: bj.Scalar = bj.parameter(0.1, "1/day", "rate of loss", above=0)
    """
    rules = (
        ("above", operator.gt, above),
        ("at least", operator.ge, at_least),
        ("below", operator.lt, below),
        ("at most", operator.le, at_most),
    )
    given = tuple(Rule(words, holds, bound) for words, holds, bound in rules if bound is not None)
    declaration = Declaration(default, unit, meaning, given, infinite, many, ascending)
    optional = {} if default is ... else {"default": default}
    return eqx.field(metadata={"declaration": declaration}, **optional)


def declarations(cls: Any) -> dict[str, Declaration]:
    """A class's parameters, by name."""
    fields = dataclasses.fields(cls)
    return {f.name: f.metadata["declaration"] for f in fields if "declaration" in f.metadata}


declarations = functools.cache(declarations)  # as a decorator, it would hide the signature


_FINITE = Rule("finite", lambda x, _: abs(x) < np.inf, 0)
_A_NUMBER = Rule("a number or positive infinity", lambda x, _: x > -np.inf, 0)
_SPOILT_INFINITY = (
    "Arithmetic on a whole scenario, such as an optimiser's weight decay, turns infinity into "
    "NaN. Train only the parameters that you choose: keep them in a dict, and call "
    "scenario.replace(values) inside the loss."
)
_ASCENDING = Rule("above the entry before it", lambda x, _: _ascends(x), 0)


def _ascends(entries: Any) -> Any:
    """Whether each entry is above the one before it. NumPy's arrays stay NumPy's."""
    if not entries.ndim:
        return np.True_
    positions = np.arange(len(entries))
    return (positions == 0) | (entries > entries[positions - 1])


def _rules(part: Any, names: Collection[str] | None) -> Iterator[tuple[str, Any, Rule, Any]]:
    """Each rule that involves one of the names, with the two values that it compares."""
    for name, declaration in declarations(type(part)).items():
        order = [_ASCENDING] if declaration.ascending else []
        for rule in (_A_NUMBER if declaration.infinite else _FINITE, *declaration.rules, *order):
            if names is None or name in names or rule.bound in names:
                bound = getattr(part, rule.bound) if isinstance(rule.bound, str) else rule.bound
                if (value := getattr(part, name)) is not None and bound is not None:
                    yield name, value, rule, bound


def in_range(part: Any, names: Collection[str] | None = None) -> jax.Array:
    """Whether the named parameters, or all of them, keep their rules."""
    results = (rule.holds(value, bound) for _, value, rule, bound in _rules(part, names))
    return every(jnp.all(result) if result.ndim else result for result in results)


def check(part: Any, names: Collection[str] | None = None, prefix: str = "") -> None:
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
            is_spoilt_infinity = declaration.infinite and np.isnan(value.flat[index])
            remedy = _SPOILT_INFINITY if is_spoilt_infinity else "Choose a value in that range."
            raise InputError(
                f"{prefix}{name}{f'[{index}]' if value.ndim else ''} = {value.flat[index]:.12g} "
                f"is not allowed in {type(part).__name__}: it must be {need} "
                f"({declaration.meaning}). {remedy}"
            )
