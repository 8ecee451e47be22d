"""From the unit that a table states to an observable's own, where the two are of one kind.

Amounts, masses, volumes, times and their quotients are known, with the prefixes that laboratories
use. Letter case is ignored, as people write both `ml` and `mL`, so there is no prefix above `k`.
A mass is never turned into an amount, which would take a molar mass.
"""

import re
import unicodedata
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from bonejax.core.equations import Observable
from bonejax.io.tables.sheets import key

_PREFIX_EXPONENTS = {
    **{"": 0, "k": 3, "d": -1, "c": -2, "m": -3, "n": -9, "p": -12, "f": -15},
    **dict.fromkeys(["u", "μ", "mc", "micro"], -6),
    **{"kilo": 3, "deci": -1, "milli": -3, "nano": -9, "pico": -12, "femto": -15},
}
# The dimensions of each unit that takes a prefix.
_BASE_UNITS = {
    **{name: {"amount": 1} for name in ("mol", "mole", "moles")},
    **{name: {"amount": 1, "volume": -1} for name in ("m", "molar")},
    **{name: {"mass": 1} for name in ("g", "gram", "grams")},
    **{name: {"volume": 1} for name in ("l", "litre", "liter")},
}
_DAYS = {
    **dict.fromkeys(["min", "minute"], Fraction(1, 24 * 60)),
    **dict.fromkeys(["h", "hr", "hour"], Fraction(1, 24)),
    **dict.fromkeys(["d", "day"], Fraction(1)),
    **dict.fromkeys(["wk", "week"], Fraction(7)),
}
_PERCENT = 100
_UNKNOWN = "unknown"

# What people write where they state no unit.
_NO_UNIT = {"", "-", "na", "n/a"}
# These four match a unit as `_spelling` gives it, without its spaces.
_RATIO = re.compile(
    r"1|none|unitless|dimensionless|a\.?u\.?|[x×]baseline|/baseline"
    r"|(ratio|fraction|fold(-?change)?|relative|rel\.?|normali[sz]ed)"
    r"((to|of|over|from|vs\.?)?(baseline|bl))?"
)
_ARBITRARY = re.compile(r"a\.?u\.?|arb(\.|itrary)?(u\.?|units?)?|r[fl]u")
_PERCENT_OF_BASELINE = re.compile(r"%(of)?(baseline|bl)")
_PERCENT_CHANGE = re.compile(r"%(change|chg)(from(baseline|bl))?|%from(baseline|bl)|%cfb")
# How an observable's declared meaning says that it is a ratio to baseline.
_MEANS_RATIO = re.compile(r"(ratio to|over|relative to) (its )?baseline")
_MEANS_SIGNED = re.compile(r"\b(log|change|difference)")


class Conversion(NamedTuple):
    """A value in the observable's unit is `factor * value + shift`."""

    factor: float = 1.0
    shift: float = 0.0


def is_ratio_to_baseline(observable: Observable) -> bool:
    """Whether an observable is 1 at baseline and cannot be negative, by what its model declares."""
    meaning = observable.meaning.casefold()
    says_so = bool(_MEANS_RATIO.search(meaning)) and not _MEANS_SIGNED.search(meaning)
    return observable.unit == "1" and says_so


def conversion(stated: str, observable: Observable) -> Conversion | None:
    """How to bring values to an observable's unit, or None if that cannot be done."""
    if key(stated) == key(observable.unit) or key(stated) in _NO_UNIT or not observable.unit:
        return Conversion()
    words = key(_spelling(stated))
    own_words = key(_spelling(observable.unit))
    is_dimensionless = own_words in _NO_UNIT or _RATIO.fullmatch(own_words)
    if is_dimensionless and _RATIO.fullmatch(words):
        return Conversion()
    if is_ratio_to_baseline(observable):
        # A bare % is refused, since it may be of the baseline or a change from it.
        if _PERCENT_OF_BASELINE.fullmatch(words):
            return Conversion(1 / _PERCENT)
        return Conversion(1 / _PERCENT, shift=1) if _PERCENT_CHANGE.fullmatch(words) else None
    if observable.unit == "%" and "change" in f"{observable.name} {observable.meaning}".casefold():
        if _PERCENT_CHANGE.fullmatch(words):
            return Conversion()
        if words == "ratio":  # which is what the reader makes of a percent change
            return Conversion(_PERCENT, shift=-_PERCENT)

    source = _parse(stated)
    wanted = _parse(observable.unit)
    if source.dimensions != wanted.dimensions:
        return None
    return Conversion(float(source.size / wanted.size))


def is_known_to_differ(stated: str, observable: Observable) -> bool:
    """Whether a unit that cannot be converted is surely not the observable's.

    Nothing is sure of arbitrary units, or where the model's own unit is none that is known here.
    """
    words = key(_spelling(stated))
    if _ARBITRARY.fullmatch(words):
        return False
    if is_ratio_to_baseline(observable) or words == "ratio":
        return True
    if observable.unit == "%":
        return "%" not in words
    dimensions = _parse(observable.unit).dimensions
    return bool(dimensions) and not any(name.startswith(_UNKNOWN) for name in dimensions)


def _spelling(unit: str) -> str:
    """A unit in lower case, with one spelling of micro, percent, "per" and exponents."""
    text = unicodedata.normalize("NFKC", unit).casefold().replace("−", "-")
    text = re.sub(r"per ?cent(age)?|pct", "%", text)
    return re.sub(r"\bper\b", "/", text).strip("()[] ")


class _Unit(NamedTuple):
    """A unit's exact size in moles, grams, litres and days, and the power of each dimension."""

    size: Fraction
    dimensions: Counter[str]


def _parse(unit: str) -> _Unit:
    """A product of factors. One divides if it follows a slash or has the exponent -1."""
    size = Fraction(1)
    dimensions: Counter[str] = Counter()
    for slash, written in re.findall(r"(/?)\s*([^\s/·*.]+)", _spelling(unit)):
        name = re.sub(r"\^?-1$", "", written)
        power = -1 if slash or name != written else 1
        factor = _single_unit(name)
        size *= factor.size**power
        dimensions.update({each: power * count for each, count in factor.dimensions.items()})
    return _Unit(size, dimensions)


def _single_unit(name: str) -> _Unit:
    """A unit such as `nmol`. One that is not known is a dimension of its own."""
    if name == "1":
        return _Unit(Fraction(1), Counter())
    if name in _DAYS:
        return _Unit(_DAYS[name], Counter(time=1))
    for prefix, exponent in _PREFIX_EXPONENTS.items():
        if name.startswith(prefix) and name.removeprefix(prefix) in _BASE_UNITS:
            return _Unit(Fraction(10) ** exponent, Counter(_BASE_UNITS[name.removeprefix(prefix)]))
    return _Unit(Fraction(1), Counter({f"{_UNKNOWN} {name}": 1}))
