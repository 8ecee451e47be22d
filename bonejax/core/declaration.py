"""A parameter's one declaration: its default, unit, meaning and allowed range."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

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
