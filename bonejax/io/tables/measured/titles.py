"""What a table's titles and footnotes say of its columns: units, and percent changes."""

import itertools
import re
from collections.abc import Collection

from bonejax.errors import InputError
from bonejax.io.tables.measured.changes import PercentKind, split_percentage
from bonejax.io.tables.measured.headers import MOLAR_UNIT, split_unit
from bonejax.io.tables.measured.readings import is_annotated
from bonejax.io.tables.sheets import Sheet, tidy
from bonejax.io.tables.times import DAYS_PER_UNIT

_UNIT = "|".join(sorted(DAYS_PER_UNIT, key=len, reverse=True))
_PLURAL = "|".join(unit for unit in DAYS_PER_UNIT if len(unit) > 3 and unit.endswith("s"))
# "Time in months", "Time unit: h", "Time after dose (weeks)" or "Weeks on treatment". The unit in
# "Trial 3, week 12" or "12 months after surgery" is not that of the times.
_TIME_UNIT = re.compile(
    r"\b(?:time ?points?|times?|units? of time|follow-up)(?:[ _]units?)?"
    r"(?: (?:after|since|from|post|on) [a-z -]+?(?= ?[(\[]| in ))?"
    rf"[ :=,/(\[]+(?:(?:is|are|given|measured|expressed|in) )*(?P<unit>{_UNIT})\b(?![ -]?\d|')"
    rf"|^[#( \[]*(?P<leading>{_PLURAL})(?:[)\]]?$| (?:after|since|from|post|on|of)\b)",
    re.IGNORECASE,
)
# "Values are ..." or "Note: time in weeks". Other footnotes are about one cell, a test or a source.
_ABOUT_ALL = r"(?:[#*] ?)?(?:notes?[:.] )?(?:all )?(?:values|data|results|concentrations|times?)\b"
_FOOTNOTE = re.compile(_ABOUT_ALL, re.IGNORECASE)
_VALUES_UNIT = re.compile(
    rf"(?i:{_ABOUT_ALL} (?:(?:are|given|expressed) )*in) (?P<unit>{MOLAR_UNIT.pattern})\.?"
)
_OTHER_SCALE = re.compile(r"\b(?:absolute|as (?:an? )?ratios?|ratios? to|fold)\b", re.IGNORECASE)


def footnotes(sheet: Sheet) -> list[str]:
    """The remarks under a table that are about all of it, and so say what a title might."""
    found = []
    for cells in reversed(sheet.rows):
        texts = list(filter(None, map(tidy, cells)))
        if any(map(is_annotated, texts)):  # the last row of data
            break
        text = " ".join(texts)
        if _FOOTNOTE.match(text):
            found.append(text)
    return found


def values_unit_in(titles: list[str]) -> str:
    """The unit in a title such as `All values in nM`, if there is one."""
    return next((found["unit"] for found in map(_VALUES_UNIT.fullmatch, titles) if found), "")


def only_states_time_unit(row: list[str]) -> bool:
    """Whether a row is a title such as `Time unit, weeks`, which looks like a header."""
    text = " ".join(filter(None, row))
    return "unit" in text.lower() and bool(_TIME_UNIT.fullmatch(text))


def time_unit_in(titles: list[str], stated: list[str], sheet: Sheet) -> str:
    """The unit of time that the titles give, if the table has not `stated` one itself."""
    found = [match for title in titles for match in _TIME_UNIT.finditer(title)]
    if stated:
        # "Incubation time in hours" is of another time, and need not agree with the header.
        found = [match for match in found if match.start() == 0 and match["unit"]]
    units = [(match["unit"] or match["leading"]).lower() for match in found]
    if units and len({DAYS_PER_UNIT.get(unit) for unit in units + stated}) > 1:
        raise InputError(
            f"{sheet.source}: the title {found[0].string!r} disagrees with another unit of time in "
            "the table. Correct one of them, or set the time unit option."
        )
    return units[0] if units and not stated else ""


def is_of_two_scales(title: str) -> bool:
    """Whether a title such as `% change in CTX and absolute BMD` is of percentages and more."""
    return bool(split_percentage(title)[1] and _OTHER_SCALE.search(title))


def percentage_in(titles: list[str], observable: str, observables: Collection[str]) -> PercentKind:
    """The kind of percentage that the titles say an observable is in, if any.

    A title that names some of the table's `observables` is about those alone.
    """
    for title in itertools.filterfalse(is_of_two_scales, titles):
        percentage = split_percentage(title)[1]
        if percentage and (
            _mentions(title, observable) or not any(_mentions(title, each) for each in observables)
        ):
            return percentage
    return ""


def _mentions(title: str, observable: str) -> bool:
    name, _ = split_unit(observable)
    return bool(name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", title, re.IGNORECASE))
