"""Ranges of parameters, and the unit box that fits and samplers work in.

A range gives one number at a time, but a parameter may be a list, as a schedule's doses are. Under
a factor, that number is the list's mean and the entries keep their proportions. Otherwise it is
given to every entry. The two agree for a list whose entries are all the same.
"""

import numbers
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bonejax.core.parameters import Declaration
from bonejax.core.scenario import Scenario, canonical, declaration, derived
from bonejax.errors import InputError, require_int, unknown
from bonejax.machine import require_memory


class Range(NamedTuple):
    """From `low` to `high`, evenly or evenly in the logarithm."""

    low: float
    high: float
    log: bool = False
    scales_list: bool = False  # whether it is the range of an uneven list's mean


def parse_range(name: str, given: Any, current: float, log_from: float = np.inf) -> Range:
    """A range from `(low, high)`, `(low, high, "log" or "linear")`, or a factor around `current`.

    Without a word, the scale is logarithmic if `high` is at least `log_from` times `low`.
    """
    if _is_factor(given):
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


def _is_factor(given: Any) -> bool:
    return isinstance(given, numbers.Real) and not isinstance(given, bool)


def _is_uneven(value: Any) -> bool:
    entries = np.ravel(value)
    return bool(np.any(entries != entries[:1]))


def scales_list(given: Any, value: Any) -> bool:
    """Whether a range, as it was given, scales a parameter that has this value."""
    return _is_factor(given) and _is_uneven(value)


def scaled_names(ranges: Mapping[str, Range]) -> tuple[str, ...]:
    """The names whose values are the means of lists."""
    return tuple(name for name, span in ranges.items() if span.scales_list)


def proportions(entries: Any) -> Any:
    """A list over its mean. One with no positive mean, such as a placebo's doses, is made even."""
    mean = jnp.mean(entries)
    return jnp.where(mean > 0, entries / jnp.where(mean > 0, mean, 1.0), 1.0)


def with_values(scenario: Scenario, values: Mapping[str, Any], scaled: Collection[str]) -> Scenario:
    """As `scenario.replace`, but each list in `scaled` is scaled to have its value as its mean."""
    lists = {name: values[name] * proportions(scenario[name]) for name in values if name in scaled}
    return scenario.replace({**values, **lists})


def describe_scaled(names: Iterable[str]) -> str:
    """What a result's values of scaled lists mean, in words."""
    return " ".join(
        f"{name} is the mean of its list, whose entries keep their proportions." for name in names
    )


def warn_if_flattened(scenario: Scenario, names: Iterable[str], stacklevel: int) -> None:
    """Warn of each uneven list that these names would make even. `stacklevel` is the caller's."""
    spellings = {canonical(scenario, name): name for name in names}
    for full, name in spellings.items():
        if full.endswith("]") or not declaration(scenario, full).many:
            continue
        entries = np.ravel(scenario[full])
        set_singly = all(f"{full}[{i}]" in spellings for i in range(len(entries)))
        if _is_uneven(entries) and not set_singly:
            warnings.warn(
                f"{name} is a list from {min(entries):g} to {max(entries):g}, and all its entries "
                "are being set to one number. To scale the list, give a factor as its range. To "
                f"vary one entry, name it, as {name}[0].",
                RuntimeWarning,
                stacklevel=stacklevel + 1,
            )


def check_allowed(name: str, span: Range, declared: Declaration, value: Any = 1.0) -> None:
    """Refuse a range that takes a parameter, or any entry of a list, beyond its fixed limits."""
    ends = np.outer(span[:2], proportions(value) if span.scales_list else 1.0)
    for rule in declared.rules:
        fixed = not isinstance(rule.bound, str)
        if fixed and not np.all(rule.holds(ends, rule.bound) | (ends == rule.bound)):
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
        sides = [(span.low, span.high, span.log) for span in ranges]
        return cls(*map(np.array, zip(*sides, strict=True)))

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

    def coordinates(self, values: Any) -> np.ndarray:
        """The points of the unit box that are nearest to some values."""
        values = np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):
            logarithmic = np.log(values / self.low) / self._log_ratio()
        linear = (values - self.low) / (self.high - self.low)
        return np.where(self.log, logarithmic, linear).clip(0, 1)

    def _log_ratio(self) -> Any:
        xp = self.low.__array_namespace__()
        return xp.log(xp.where(self.log, self.high, 1.0) / xp.where(self.log, self.low, 1.0))


def parse_ranges(
    scenario: Scenario, ranges: Any, followers: Collection[str] = ()
) -> dict[str, Range]:
    """Each parameter's range. One factor stands for every positive number that is not derived.

    `followers` are parameters that the caller derives itself.
    """
    if isinstance(ranges, numbers.Real):
        values, formulas = scenario.parameters, {*derived(scenario), *followers}
        usable = (
            n for n, x in values.items() if not x.ndim and 0 < x < np.inf and n not in formulas
        )
        ranges = dict.fromkeys(usable, ranges)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f'ranges takes a dict such as {{"nu": (0.1, 0.8)}}, or a factor, not {ranges!r:.60}.'
        )
    distinct(scenario, ranges)
    spans = {}
    for name, given in ranges.items():
        value = np.asarray(scenario[name])
        span = parse_range(name, given, value.mean())
        spans[name] = span._replace(scales_list=scales_list(given, value))
    return spans


def unit_sample(sampler: str, n: Any, width: int, seed: Any, least: int = 2) -> np.ndarray:
    """`n` points in the unit box: a scrambled Sobol sequence, or a Latin hypercube."""
    n, seed = require_int("n", n, least, 2**30), require_int("seed", seed)
    if sampler not in ("sobol", "lhs"):
        raise unknown("sampler", sampler, ("sobol", "lhs"))
    if sampler == "sobol" and n & (n - 1):
        lower = 1 << (n.bit_length() - 1)
        raise InputError(
            f"n = {n} is not a power of two, and a Sobol sequence is even only at those lengths. "
            f"Use {lower} or {2 * lower}."
        )
    require_memory(24 * n * width, f"Drawing {n:,} points", "Use a smaller n, or a grid.")
    if sampler == "lhs":
        return _latin_hypercube(n, width, seed)
    from scipy.stats import qmc  # noqa: PLC0415 - slow to import

    return qmc.Sobol(width, rng=seed).random(n)


def _latin_hypercube(n: int, width: int, seed: int) -> np.ndarray:
    """The points that SciPy's sampler draws. Importing that would take longer than a small fit."""
    (random,) = np.random.default_rng(seed).spawn(1)
    within = random.uniform(size=(n, width))
    strata = np.column_stack([random.permutation(n) + 1 for _ in range(width)])
    return (strata - within) / max(n, 1)


def as_points(ranges: Mapping[str, Range], unit: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter's values at rows of the unit box."""
    return {
        name: Box.of([span]).values(x)
        for (name, span), x in zip(ranges.items(), unit.T, strict=True)
    }


def scaled_pair(given: Any) -> tuple[float, float, bool | None] | None:
    """Two numbers, and whether a last word says "log" or "linear". None for anything else."""
    scales = {(): None, ("log",): True, ("linear",): False}
    if isinstance(given, str):
        return None
    try:
        first, second, *word = given
        return float(first), float(second), scales[tuple(word)]
    except (TypeError, ValueError, KeyError):
        return None


def distinct(scenario: Scenario, names: Any) -> None:
    """Refuse a name that is unknown, or that addresses the same value as another."""
    seen: set[str] = set()
    for name in names:
        if (full := canonical(scenario, name)) in seen:
            raise InputError(f"{name} is given twice. Give each parameter once.")
        seen.add(full)
