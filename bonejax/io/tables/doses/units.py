"""How people write a dose's unit and the interval between doses."""

import re
from typing import NamedTuple

import numpy as np

from bonejax.io.tables.times import DAYS_PER_UNIT

# Powers of ten of a gram. The two letters mu are the micro sign and the Greek one.
_MASS_EXPONENTS = {
    **dict.fromkeys(("g", "gram", "grams"), 0),
    **dict.fromkeys(("mg", "milligram", "milligrams"), -3),
    **dict.fromkeys(("µg", "μg", "ug", "mcg", "microgram", "micrograms"), -6),
    **dict.fromkeys(("ng", "nanogram", "nanograms"), -9),
}
# "Biweekly" and "bimonthly" are left out, because each has two meanings.
_INTERVAL_WORDS = {
    **dict.fromkeys(("bid", "twice daily", "twice a day"), "12 hours"),
    **dict.fromkeys(("daily", "qd", "od"), "1 day"),
    **dict.fromkeys(("qod", "other day"), "2 days"),
    "weekly": "1 week",
    "fortnightly": "2 weeks",
    "monthly": "1 month",
    "quarterly": "3 months",
    **dict.fromkeys(("twice yearly", "twice a year"), "6 months"),
    **dict.fromkeys(("yearly", "annually"), "1 year"),
}
_SINGLE_DOSE_WORDS = ("once", "single", "single dose")
# What a prescription's letter, as in Q6M, or an adverb, as in 6-monthly, says.
_UNIT_OF_LETTER = {"h": "hours", "d": "days", "w": "weeks", "m": "months", "y": "years"}
_UNIT_OF_ADVERB = {"hourly": "hours", "weekly": "weeks", "monthly": "months", "yearly": "years"}

_NUMBER = r"[-+−]?[.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][-+]?\d+)?"
# `[^\W\d_]` is any letter.
_QUANTITY = re.compile(rf"'?(?P<number>{_NUMBER})[ -]?(?P<unit>(?![eE][-+]?\d)[^\W\d_].*)")
_PRESCRIPTION = re.compile(rf"q ?(?P<number>{_NUMBER})? ?(?P<unit>[a-z]+)")
_INTERVAL_OPENING = re.compile(r"^(once )?(every |per |an? )?")
_MASS_AND_REST = re.compile(r"(?P<mass>[^\s/]+) ?(?:/|per )? ?(?P<rest>.*)")


class Quantity(NamedTuple):
    """A cell's number, still as text, and the unit that is written after it."""

    number: str
    unit: str


class DoseUnit(NamedTuple):
    """A unit such as `mg`, or a rate such as `µg/day`.

    Attributes:
        mass: The part that measures the drug, in lower case.
        period: Of a rate, the days in which that much is given. Otherwise NaN.
    """

    mass: str
    period: float = np.nan


def is_mass(text: str) -> bool:
    """Whether some text is a unit of mass."""
    return text.lower() in _MASS_EXPONENTS


def split_quantity(text: str) -> Quantity | None:
    """The two parts of a cell such as `60 mg`, or None if it is not of that form."""
    match = _QUANTITY.fullmatch(text)
    return Quantity(match["number"], match["unit"]) if match else None


def split_interval(text: str) -> Quantity | None:
    """An interval such as `6 months`, `Q6M` or `once daily`, in a unit of `DAYS_PER_UNIT`.

    A word for a single dose has no number. Anything else, a plain number too, gives None.
    """
    text = text.lower()
    if text in _SINGLE_DOSE_WORDS:
        return Quantity("", "")
    text = _INTERVAL_OPENING.sub("", text)
    text = _INTERVAL_WORDS.get(text, text)
    if text in DAYS_PER_UNIT:
        return Quantity("1", text)
    if match := _PRESCRIPTION.fullmatch(text):
        number = match["number"] or "1"
        unit = _UNIT_OF_LETTER.get(match["unit"], match["unit"])
    elif quantity := split_quantity(text):
        number = quantity.number
        unit = _UNIT_OF_ADVERB.get(quantity.unit, quantity.unit)
    else:
        return None
    return Quantity(number, unit) if unit in DAYS_PER_UNIT else None


def parse_dose_unit(text: str) -> DoseUnit:
    """A unit, with its period if it is a rate. `mg/kg` is no rate, so all of it is the mass."""
    text = text.lower().strip("()[]. ")
    match = _MASS_AND_REST.fullmatch(text)
    if not match:
        return DoseUnit(text)
    if match["rest"] in ("", "dose", "injection"):
        return DoseUnit(match["mass"])
    interval = split_interval(match["rest"])
    if interval is None or not interval.number.isdecimal():
        return DoseUnit(text)
    period = float(interval.number) * DAYS_PER_UNIT[interval.unit]
    # An amount for each hour or minute is an infusion, and not a dose that is repeated.
    return DoseUnit(match["mass"], period) if period >= 1 else DoseUnit(text)


def convert(amounts: np.ndarray, mass: str, own_unit: str) -> np.ndarray | None:
    """Amounts in a drug's own unit, or None if the one unit is no fixed multiple of the other."""
    own_unit = own_unit.lower()
    if mass == own_unit:
        return amounts
    if not (is_mass(mass) and is_mass(own_unit)):
        return None
    shift = _MASS_EXPONENTS[mass] - _MASS_EXPONENTS[own_unit]
    # 1000 is exact in binary and 0.001 is not, so dividing keeps round numbers round.
    with np.errstate(over="ignore"):
        return amounts * 10**shift if shift > 0 else amounts / 10**-shift
