"""Parameters: declaring one, and checking a value against its declaration.

A parameter's default, unit, meaning and allowed range are written once, in its model's class.
Errors, files, tables and the reference all read them from there.

The same rules are checked in two ways. `check` raises, for a value that is known. `in_range` gives
an array, for a value that is traced.
"""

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
    """A comparison with a number, or with another parameter of the same part.

    Attributes:
        words: Such as "at least", for messages.
        holds: From a value and the bound's value, whether the rule is kept. It takes arrays of
            NumPy or of JAX, and gives the same kind.
        bound: A number, or the other parameter's name.
    """

    words: str
    holds: Callable[[Scalar, Scalar], Scalar]
    bound: float | str


@dataclasses.dataclass(frozen=True)
class Declaration:
    """All that is known of a parameter apart from its value. `parameter` explains the fields."""

    default: Scalar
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
        phrases = []
        for rule in self.rules:
            bound = rule.bound if isinstance(rule.bound, str) else f"{rule.bound:g}"
            phrases.append(f"{rule.words} {bound}")
        return " and ".join(phrases) or "any"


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

    >>> class Clearance(bj.Model):
    ...     rate: bj.Scalar = bj.parameter(0.1, "1/day", "rate of loss", above=0)
    """
    limits = (
        ("above", operator.gt, above),
        ("at least", operator.ge, at_least),
        ("below", operator.lt, below),
        ("at most", operator.le, at_most),
    )
    rules = tuple(Rule(words, holds, bound) for words, holds, bound in limits if bound is not None)
    metadata = {
        "declaration": Declaration(default, unit, meaning, rules, infinite, many, ascending)
    }
    if default is ...:
        return eqx.field(metadata=metadata)
    return eqx.field(metadata=metadata, default=default)


def declarations(cls: type[eqx.Module]) -> dict[str, Declaration]:
    """A class's parameters, by name."""
    return {
        field.name: field.metadata["declaration"]
        for field in dataclasses.fields(cls)
        if "declaration" in field.metadata
    }


declarations = functools.cache(declarations)  # as a decorator, it would hide the signature


def _ascends(entries: Scalar, _bound: Scalar) -> Scalar:
    """Whether each entry is above the one before it."""
    if not entries.ndim:
        return np.True_
    positions = np.arange(len(entries))
    return (positions == 0) | (entries > entries[positions - 1])


# Rules that a declaration implies. They ignore their bound, and NaN fails each of them.
_FINITE = Rule("finite", lambda value, _: abs(value) < np.inf, 0)
_FINITE_OR_INFINITY = Rule("a number or positive infinity", lambda value, _: value > -np.inf, 0)
_ASCENDING = Rule("above the entry before it", _ascends, 0)

_SPOILT_INFINITY = (
    "Arithmetic on a whole scenario, such as an optimiser's weight decay, turns infinity into "
    "NaN. Train only the parameters that you choose: keep them in a dict, and call "
    "scenario.replace(values) inside the loss."
)


class _Comparison(NamedTuple):
    """One rule of one parameter, with the two values that it compares."""

    name: str
    rule: Rule
    value: Scalar
    bound: Scalar


def _comparisons(part: eqx.Module, names: Collection[str] | None) -> Iterator[_Comparison]:
    """The rules that involve any of the named parameters, on either side. None names them all."""
    for name, declaration in declarations(type(part)).items():
        rules = [_FINITE_OR_INFINITY if declaration.infinite else _FINITE, *declaration.rules]
        if declaration.ascending:
            rules.append(_ASCENDING)
        for rule in rules:
            if names is None or name in names or rule.bound in names:
                value = getattr(part, name)
                bound = getattr(part, rule.bound) if isinstance(rule.bound, str) else rule.bound
                if value is not None and bound is not None:  # None is yet to be derived
                    yield _Comparison(name, rule, value, bound)


def in_range(part: eqx.Module, names: Collection[str] | None = None) -> jax.Array:
    """Whether the named parameters, or all of them, keep their rules."""
    verdicts = []
    for _, rule, value, bound in _comparisons(part, names):
        holds = rule.holds(value, bound)
        verdicts.append(jnp.all(holds) if holds.ndim else holds)
    return every(verdicts)


def check(part: eqx.Module, names: Collection[str] | None = None, prefix: str = "") -> None:
    """Raise for the first value that is known now and breaks a rule.

    Args:
        part: A model or an intervention.
        names: The parameters to check. By default, all of them.
        prefix: What goes before their names in a scenario, such as "cancer.".
    """
    for name, rule, value, bound in _comparisons(part, names):
        if is_traced(value) or is_traced(bound):
            continue
        value = np.asarray(value)
        bound = np.asarray(bound)
        holds = rule.holds(value, bound)
        if not holds.all():
            broken = _Comparison(name, rule, value, bound)
            raise _out_of_range(type(part), broken, int(np.argmin(holds)), prefix)


def _out_of_range(
    cls: type[eqx.Module], broken: _Comparison, entry: int, prefix: str
) -> InputError:
    """The error for a broken rule. `entry` is the first of a list's entries to break it."""
    name, rule, value, bound = broken
    declaration = declarations(cls)[name]
    label = f"{prefix}{name}[{entry}]" if value.ndim else f"{prefix}{name}"
    number = value.flat[entry]

    if rule not in declaration.rules:
        need = rule.words
    elif isinstance(rule.bound, str):
        need = f"{rule.words} {prefix}{rule.bound} = {bound:.12g}"
    else:
        need = f"{rule.words} {bound:.12g}"

    is_spoilt_infinity = declaration.infinite and np.isnan(number)
    remedy = _SPOILT_INFINITY if is_spoilt_infinity else "Choose a value in that range."
    return InputError(
        f"{label} = {number:.12g} is not allowed in {cls.__name__}: it must be {need} "
        f"({declaration.meaning}). {remedy}"
    )
