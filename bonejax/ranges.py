"""Ranges of parameters, and the unit box that fits and samplers work in.

The unit box has a side from 0 to 1 for each range, and a point in it is called its `coordinates`.
Working there puts parameters of any size and physical unit on an equal footing.

A range gives one number at a time, but a parameter may be a list, as a schedule's doses are. Under
a factor, that number is the list's mean and the entries keep their proportions. Otherwise it is
given to every entry. The two agree for a list whose entries are all the same.
"""

import numbers
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bonejax.core.parameters import Declaration
from bonejax.core.scenario import (
    Address,
    Scenario,
    canonical,
    declaration_at,
    derived,
    replace_at,
    value_at,
)
from bonejax.errors import InputError, require_int, unknown
from bonejax.machine import require_memory

# For a function that takes the arrays of NumPy or of JAX, and returns the same kind.
ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)

_SAMPLERS = ("sobol", "lhs")
# SciPy's Sobol sequence has 30 bits by default, and so no more distinct points than this.
_MOST_POINTS = 2**30
# Drawing a sample holds about three arrays of float64 that are as large as the result.
BYTES_PER_COORDINATE = 3 * 8


class Range(NamedTuple):
    """From `low` to `high`, evenly or evenly in the logarithm."""

    low: float
    high: float
    log: bool = False
    scales_list: bool = False  # whether it is the range of an uneven list's mean


# Reading ranges as users write them


def parse_ranges(
    scenario: Scenario, ranges: object, followers: Collection[str] = ()
) -> dict[str, Range]:
    """Each parameter's range. One factor stands for every positive number that is not derived.

    `followers` are parameters that the caller derives itself.
    """
    if isinstance(ranges, numbers.Real):
        ranges = dict.fromkeys(_scalable_parameters(scenario, followers), ranges)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError(
            f'ranges takes a dict such as {{"nu": (0.1, 0.8)}}, or a factor, not {ranges!r:.60}.'
        )
    require_distinct(scenario, ranges)
    spans = {}
    for name, given in ranges.items():
        value = np.asarray(scenario[name])
        span = parse_range(name, given, value.mean())
        spans[name] = span._replace(scales_list=scales_list(given, value))
    return spans


def _scalable_parameters(scenario: Scenario, followers: Collection[str]) -> list[str]:
    """The single numbers that a factor can vary: positive, finite, and set by no formula."""
    from_formulas = {*derived(scenario), *followers}
    return [
        name
        for name, value in scenario.parameters.items()
        if value.ndim == 0 and 0 < value < np.inf and name not in from_formulas
    ]


def require_distinct(scenario: Scenario, names: Iterable[str]) -> None:
    """Refuse a name that is unknown, or that addresses the same value as another."""
    seen: set[str] = set()
    for name in names:
        full_name = canonical(scenario, name)
        if full_name in seen:
            raise InputError(f"{name} is given twice. Give each parameter once.")
        seen.add(full_name)


def parse_range(name: str, given: object, current: float, log_from: float = np.inf) -> Range:
    """A range from `(low, high)`, `(low, high, "log" or "linear")`, or a factor around `current`.

    Without a word, the scale is logarithmic if `high` is at least `log_from` times `low`.
    """
    if _is_factor(given):
        factor = float(given)
        if not (1 < factor < np.inf and 0 < current < np.inf):
            raise InputError(
                f"A factor of {given} around {name} = {current:g} is no range. The factor must be "
                "above 1, and the value positive and finite; otherwise give (low, high)."
            )
        return Range(current / factor, current * factor, log=True)

    pair = parse_pair(given)
    if pair is None:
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
    if log is None:
        log = low > 0 and high >= log_from * low
    return Range(low, high, log)


def _is_factor(given: object) -> TypeGuard[numbers.Real]:
    return isinstance(given, numbers.Real) and not isinstance(given, bool)


class Pair(NamedTuple):
    """Two numbers and a scale, which is how both a range and a prior are written."""

    first: float
    second: float
    log: bool | None  # None if no word says which scale


def parse_pair(given: object) -> Pair | None:
    """Read `(a, b)`, `(a, b, "log")` or `(a, b, "linear")`. Anything else gives None."""
    is_log = {(): None, ("log",): True, ("linear",): False}
    if isinstance(given, str):  # "12" would unpack into two numbers
        return None
    try:
        # Unpacking is the test of whether it is a sequence, so its type is not known yet.
        first, second, *words = given  # type: ignore[misc]
        return Pair(float(first), float(second), is_log[tuple(words)])  # type: ignore[has-type]
    except (TypeError, ValueError, KeyError):
        return None


def check_allowed(name: str, span: Range, declared: Declaration, value: ArrayLike = 1.0) -> None:
    """Refuse a range that takes a parameter, or any entry of a list, beyond its fixed limits."""
    shares = proportions(value) if span.scales_list else 1.0
    ends = np.outer((span.low, span.high), shares)
    for rule in declared.rules:
        if isinstance(rule.bound, str):  # another parameter, whose value may vary too
            continue
        # A range may end on a limit that is itself ruled out, as (0, 1) does for a positive rate.
        allowed = rule.holds(ends, rule.bound) | (ends == rule.bound)
        if not np.all(allowed):
            raise InputError(
                f"The range {span.low:g} to {span.high:g} of {name} is too wide: it must be "
                f"{declared.allowed}. Narrow the range."
            )


# Parameters that are lists


def scales_list(given: object, value: ArrayLike) -> bool:
    """Whether a range, as it was given, scales a parameter that has this value."""
    return _is_factor(given) and _is_uneven(value)


def _is_uneven(value: ArrayLike) -> bool:
    entries = np.ravel(value)
    return bool(np.any(entries != entries[:1]))


def scaled_names(ranges: Mapping[str, Range]) -> tuple[str, ...]:
    """The names whose values are the means of lists."""
    return tuple(name for name, span in ranges.items() if span.scales_list)


def describe_scaled(names: Iterable[str]) -> str:
    """What a result's values of scaled lists mean, in words."""
    return " ".join(
        f"{name} is the mean of its list, whose entries keep their proportions." for name in names
    )


def proportions(entries: ArrayLike) -> jax.Array:
    """A list over its mean. One with no positive mean, such as a placebo's doses, is made even."""
    mean = jnp.mean(entries)
    # Dividing by zero would make the derivative NaN, even in the branch that is not taken.
    divisor = jnp.where(mean > 0, mean, 1.0)
    return jnp.where(mean > 0, entries / divisor, 1.0)


def with_values(
    scenario: Scenario, values: Mapping[str, ArrayLike], scaled: Collection[str]
) -> Scenario:
    """As `scenario.replace`, but each list in `scaled` is scaled to have its value as its mean."""
    lists = {
        name: mean * proportions(scenario[name]) for name, mean in values.items() if name in scaled
    }
    return scenario.replace({**values, **lists})


def with_values_at(
    scenario: Scenario, values: Mapping[Address, ArrayLike], scaled: Collection[Address]
) -> Scenario:
    """As `with_values`, for names that are already parsed."""
    lists = {where: values[where] * proportions(value_at(scenario, where)) for where in scaled}
    return replace_at(scenario, {**values, **lists})


def warn_if_flattened(scenario: Scenario, names: Mapping[Address, str], stacklevel: int) -> None:
    """Warn of each uneven list that one number for each of these addresses would make even.

    `names` has each address's name as it was written. `stacklevel` is the caller's.
    """
    for where, name in names.items():
        if where.entry is not None or not declaration_at(scenario, where).many:
            continue
        entries = np.ravel(value_at(scenario, where))
        # Entries are set after their list, so if all are named, the list's one number is lost.
        all_named = all(where._replace(entry=i) in names for i in range(len(entries)))
        if _is_uneven(entries) and not all_named:
            warnings.warn(
                f"{name} is a list from {min(entries):g} to {max(entries):g}, and all its entries "
                "are being set to one number. To scale the list, give a factor as its range. To "
                f"vary one entry, name it, as {name}[0].",
                RuntimeWarning,
                stacklevel=stacklevel + 1,
            )


# The unit box


class Box(NamedTuple):
    """Several ranges as arrays, and the map to them from the unit box. It works in JAX too.

    A coordinate u gives (1 - u) low + u high on a linear side, and low (high / low)^u on a
    logarithmic one. The last axis of any coordinates or values runs over the sides.
    """

    low: np.ndarray
    high: np.ndarray
    log: np.ndarray

    @classmethod
    def of(cls, ranges: Iterable[Range]) -> "Box":
        """The box with these sides."""
        sides = list(ranges)
        return cls(
            low=np.array([side.low for side in sides]),
            high=np.array([side.high for side in sides]),
            log=np.array([side.log for side in sides]),
        )

    def values(self, coordinates: ArrayT) -> ArrayT:
        """The values at points of the unit box. Each end maps exactly to its bound."""
        xp = coordinates.__array_namespace__()
        log_ratio = self._log_ratio()
        # Each half is measured from its own end, or rounding could take a value past its bound.
        from_low = self.low * xp.exp(coordinates * log_ratio)
        from_high = self.high * xp.exp((coordinates - 1) * log_ratio)
        logarithmic = xp.where(coordinates < 0.5, from_low, from_high)
        linear = (1 - coordinates) * self.low + coordinates * self.high
        return xp.where(self.log, logarithmic, linear)

    def slopes(self, coordinates: ArrayT) -> ArrayT:
        """The derivative of each value in its coordinate."""
        xp = coordinates.__array_namespace__()
        logarithmic = self.values(coordinates) * self._log_ratio()
        return xp.where(self.log, logarithmic, self.high - self.low)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The points of the unit box that are nearest to some values."""
        values = np.clip(values, self.low, self.high)
        with np.errstate(all="ignore"):  # a linear side may have no logarithm, and needs none
            logarithmic = np.log(values / self.low) / self._log_ratio()
        linear = (values - self.low) / (self.high - self.low)
        return np.where(self.log, logarithmic, linear).clip(0, 1)

    def _log_ratio(self) -> np.ndarray:
        """log(high / low) of each logarithmic side, and 0 for the others."""
        xp = self.low.__array_namespace__()
        return xp.log(xp.where(self.log, self.high, 1.0) / xp.where(self.log, self.low, 1.0))


def as_points(ranges: Mapping[str, Range], coordinates: np.ndarray) -> dict[str, np.ndarray]:
    """Each parameter's values at rows of the unit box."""
    return {
        name: Box.of([span]).values(column)
        for (name, span), column in zip(ranges.items(), coordinates.T, strict=True)
    }


def sample_unit_box(
    sampler: str, n: object, width: int, seed: object, least: int = 2
) -> np.ndarray:
    """Points that cover the unit box more evenly than random ones do, as rows.

    Args:
        sampler: `"sobol"` for a scrambled Sobol sequence, or `"lhs"` for a Latin hypercube.
        n: The number of points, as the user gave it.
        width: The number of sides.
        seed: The seed, as the user gave it.
        least: The smallest `n` to accept.
    """
    count = require_int("n", n, least, _MOST_POINTS)
    seed = require_int("seed", seed)
    if sampler not in _SAMPLERS:
        raise unknown("sampler", sampler, _SAMPLERS)
    if sampler == "sobol" and count.bit_count() > 1:
        lower = 2 ** (count.bit_length() - 1)
        raise InputError(
            f"n = {count} is not a power of two, and a Sobol sequence is even only at those "
            f"lengths. Use {lower} or {2 * lower}."
        )
    size = BYTES_PER_COORDINATE * count * width
    require_memory(size, f"Drawing {count:,} points", "Use a smaller n, or a grid.")
    if sampler == "lhs":
        return _latin_hypercube(count, width, seed)
    from scipy.stats import qmc  # noqa: PLC0415 - slow to import

    return qmc.Sobol(width, rng=seed).random(count)


def _latin_hypercube(count: int, width: int, seed: int) -> np.ndarray:
    """Cut each side into `count` equal strata, and put one point at random in each stratum.

    This is the design of McKay, Beckman and Conover (Technometrics 21:239, 1979). The points are
    those that SciPy's sampler draws, but importing that would take longer than a small fit.
    """
    (random,) = np.random.default_rng(seed).spawn(1)
    within_stratum = random.uniform(size=(count, width))
    strata = np.column_stack([random.permutation(count) + 1 for _ in range(width)])
    return (strata - within_stratum) / max(count, 1)
