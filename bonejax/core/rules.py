"""Whether a part's parameters keep the rules that their declarations give."""

from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import is_traced
from bonejax.core.declaration import Rule, declarations
from bonejax.errors import InputError
from bonejax.numerics.trees import every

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
