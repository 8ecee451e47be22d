"""Ranges of parameters, and the unit box that fits and samplers work in."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bonejax.analysis.arguments import scaled_pair
from bonejax.core.declaration import Declaration
from bonejax.errors import InputError


class Range(NamedTuple):
    """From `low` to `high`, evenly or evenly in the logarithm."""

    low: float
    high: float
    log: bool = False


def parse_range(name: str, given: Any, current: float, log_from: float = np.inf) -> Range:
    """A range from `(low, high)`, `(low, high, "log" or "linear")`, or a factor around `current`.

    Without a word, the scale is logarithmic if `high` is at least `log_from` times `low`.
    """
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        if not (1 < float(given) < np.inf and 0 < current < np.inf):
            raise InputError(
                f"A factor of {given} around {name} = {current:g} is no range. The factor must be "
                "above 1, and the value positive and finite; otherwise give (low, high)."
            )
        return Range(current / float(given), current * float(given), True)
    if (pair := scaled_pair(given)) is None:
        raise InputError(
            f"The range {given!r:.80} of {name} cannot be read. Give (low, high), "
            '(low, high, "log"), or a factor around the current value.'
        )
    low, high, log = pair
    if not -np.inf < low < high < np.inf or (log and low <= 0):
        need = "finite, with the lower first" + (", and above 0 for a log scale" if log else "")
        raise InputError(
            f"The range {low:g} to {high:g} of {name} is not allowed: its ends must be {need}."
        )
    return Range(low, high, low > 0 and high >= log_from * low if log is None else log)


def check_allowed(name: str, span: Range, declared: Declaration) -> None:
    """Refuse a range that reaches beyond the parameter's own fixed limits."""
    for rule in declared.rules:
        fixed = not isinstance(rule.bound, str)
        if fixed and not all(rule.holds(end, rule.bound) or end == rule.bound for end in span[:2]):
            raise InputError(
                f"The range {span.low:g} to {span.high:g} of {name} is too wide: it must be "
                f"{declared.allowed}. Narrow the range."
            )


class Box(NamedTuple):
    """Several ranges as arrays, and the map to them from the unit box. It works in JAX too."""

    low: Any
    high: Any
    log: Any

    @classmethod
    def of(cls, ranges: Iterable[Range]) -> "Box":
        """The box with these sides."""
        return cls(*map(np.array, zip(*ranges, strict=True)))

    def values(self, unit: Any) -> Any:
        """The values at points of the unit box. Each end maps exactly to its bound."""
        xp, ratio = unit.__array_namespace__(), self._log_ratio()
        logarithmic = xp.where(
            unit < 0.5, self.low * xp.exp(unit * ratio), self.high * xp.exp((unit - 1) * ratio)
        )
        return xp.where(self.log, logarithmic, (1 - unit) * self.low + unit * self.high)

    def slopes(self, unit: Any) -> Any:
        """The derivative of each value in its unit coordinate."""
        xp = unit.__array_namespace__()
        return xp.where(self.log, self.values(unit) * self._log_ratio(), self.high - self.low)

    def unit(self, values: Any) -> np.ndarray:
        """The points of the unit box that are nearest to some values."""
        values = np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):
            logarithmic = np.log(values / self.low) / self._log_ratio()
        linear = (values - self.low) / (self.high - self.low)
        return np.where(self.log, logarithmic, linear).clip(0, 1)

    def _log_ratio(self) -> Any:
        xp = self.low.__array_namespace__()
        return xp.log(xp.where(self.log, self.high, 1.0) / xp.where(self.log, self.low, 1.0))
