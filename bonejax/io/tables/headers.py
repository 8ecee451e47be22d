"""What each column of a table of measurements holds: from its header to its role.

A *long* table has a row for each measurement, with a column that names the observable and one for
the value. PEtab, the format for parameter estimation problems in systems biology, is a long table
under other headers. A *wide* table has a row for each time, and a column for each observable.

`classify` reads one header by itself, `assign_roles` adds the user's options, and `ColumnRoles`
answers for the table as a whole. To accept another spelling of a header, add it to `_SPELLINGS`.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from bonejax.errors import InputError, unknown
from bonejax.io.tables.sheets import Sheet, tidy
from bonejax.io.tables.times import DAYS_PER_UNIT, bare_unit

Role = Literal[
    "time",
    "time_word",  # a unit alone, such as "Week": the time, unless another column is named for that
    "time_unit",  # each row's unit of time
    "observable",
    "value",
    "sigma",
    "condition",
    "other",  # an observable in a wide table; in a long one it is left out, and reported
    "ignored",  # left out without a report
    "unsupported",  # it would change what a row means, so it is refused unless it is empty
]
# The user's `columns` option: from a header to what it holds, or None to leave it out.
ColumnMapping = Mapping[str, str | None]

# The headers of each role, as `key` gives them.
_SPELLINGS: dict[Role, tuple[str, ...]] = {
    "time": ("time", "t"),
    "time_unit": ("timeunit", "timeunits"),
    "observable": ("observable", "observableid"),
    "value": ("value", "measurement"),
    "sigma": ("sigma", "sd", "se", "sem", "stderr", "noiseparameters"),
    "condition": ("condition", "simulationconditionid"),
    "ignored": ("datasetid", "replicateid", "replicate"),
    "unsupported": ("preequilibrationconditionid", "observableparameters"),
}
_ROLE_OF = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}

# The units that mean time even as a whole header. "y", "HR" or "min" may well mean something else.
_TIME_WORDS = {unit for unit in DAYS_PER_UNIT if len(unit) > 2} - {"min", "sec"}

# "time (weeks)" or "t[h]"; "time_days" or "time in weeks".
_TIME_WITH_UNIT = re.compile(
    r"(?:time|t)(?: ?[(\[](?P<bracketed>.+)[)\]]|[ _/,]+(?:in[ _])?(?P<word>\w+))"
)
# "SD CTX"; "CTX sigma" or "CTX (SD)".
_SIGMA_OF_OBSERVABLE = re.compile(
    r"(?:sigma|sd|se|sem)[ _:]+(?P<after>.+)|(?P<before>.+?)[ _]+\(?(?:sigma|sd|se|sem)\)?",
    re.IGNORECASE,
)
_VALUE_WITH_UNIT = re.compile(r"(value|measurement) ?[(\[].*[)\]]")
REMARKS = re.compile(r"comments?|notes?|remarks?", re.IGNORECASE)
_UNNAMED = re.compile(r"Unnamed: \d+")  # pandas's name for a column that has no header


class Column(NamedTuple):
    """What one column holds.

    Attributes:
        role: Its role.
        unit: Of a time, the unit that its header states.
        observable: Of a sigma, or of the role `other`, the observable that its header names.
    """

    role: Role
    unit: str = ""
    observable: str = ""


def key(name: str) -> str:
    """A name as it is compared: without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", tidy(name)).casefold()


# One header


def classify(name: str) -> Column:
    """The role that a header's own text names."""
    lower = name.lower()
    if role := _ROLE_OF.get(key(name)):
        return Column(role)
    if lower in _TIME_WORDS:
        return Column("time_word", unit=lower)
    # Brackets hold a unit, even an unknown one. But the word in "T score" is none.
    time = _TIME_WITH_UNIT.fullmatch(lower)
    if time and (time["bracketed"] or time["word"] in DAYS_PER_UNIT):
        return Column("time", unit=bare_unit(time["bracketed"] or time["word"]))
    if sigma := _SIGMA_OF_OBSERVABLE.fullmatch(name):
        return Column("sigma", observable=sigma["after"] or sigma["before"])
    if _VALUE_WITH_UNIT.fullmatch(lower):
        return Column("value")
    if REMARKS.fullmatch(name) or _UNNAMED.fullmatch(name):
        return Column("other")
    return Column("other", observable=name)


# A row of headers, with the user's options


def assign_roles(
    header: Sequence[str], mapping: ColumnMapping, ignore: Sequence[str]
) -> list[Column]:
    """Each column's role: from the user's mapping, else their `ignore` list, else its header."""
    targets = {key(name): target for name, target in _from_headers(mapping, header).items()}
    claimed = {classify(tidy(target)) for target in targets.values() if target}
    columns = []
    for name in header:
        if key(name) in targets:
            columns.append(_classify_mapped(name, targets[key(name)]))
        elif any(_matches_wildcard(name, pattern) for pattern in ignore):
            columns.append(Column("ignored"))
        else:
            columns.append(_classify_unmapped(name, claimed))

    has_time = any(column.role == "time" for column in columns)
    for index, column in enumerate(columns):
        if column.role == "time_word":
            columns[index] = Column("other") if has_time else Column("time", unit=column.unit)
    return columns


def _from_headers(mapping: ColumnMapping, header: Sequence[str]) -> dict[str, str | None]:
    """The mapping from the file's headers to our names, even if it was written the other way."""
    present = set(map(key, header))
    oriented: dict[str, str | None] = {}
    for name, target in mapping.items():
        if target and key(name) not in present and key(target) in present:
            oriented[target] = name
        else:
            oriented[name] = target
    return oriented


def _classify_mapped(name: str, target: str | None) -> Column:
    """The role that the user gave a column. A time without a unit takes that of its own header."""
    if target is None:
        return Column("ignored")
    column = classify(tidy(target))
    return Column("time", unit=_unit_in(name)) if column == Column("time") else column


def _classify_unmapped(name: str, claimed: set[Column]) -> Column:
    """A column's own role, unless the user gave that to another column."""
    own = classify(name)
    if own.role == "time":
        is_taken = any(column.role in ("time", "time_word") for column in claimed)
    else:
        # Two columns for one observable are replicates, so neither displaces the other.
        is_taken = own.role != "other" and own in claimed
    return Column("other") if is_taken else own


def _unit_in(name: str) -> str:
    """The unit in a header such as `Age (years)` or `study_week`.

    An unknown unit, or several, are returned too, so that they are refused and not taken for days.
    """
    if bracketed := re.search(r"[(\[](.+)[)\]]", name):
        return bare_unit(bracketed[1])
    # Words end at anything but a letter, and at a change of case, as in `StudyWeek`.
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    units = [word for word in words if word in DAYS_PER_UNIT]
    # A lone letter is a unit at the end of `age_d`, but not as the whole header `y`.
    ends_with_unit = len(words) > 1 and words[-1] in DAYS_PER_UNIT
    if not ends_with_unit:
        units = [unit for unit in units if len(unit) > 1]
    return " ".join(units)


def _matches_wildcard(name: str, pattern: str) -> bool:
    # Not fnmatch, for which the brackets in `CTX [ng/mL]` would be special.
    literal_parts = map(re.escape, key(pattern).split("*"))
    return bool(re.fullmatch(".*".join(literal_parts), key(name)))


# The table as a whole


class ColumnRoles:
    """The roles of a sheet's columns. A column is known by its index in the header.

    Attributes:
        columns: What each column holds.
        is_long: Whether the table is long, rather than wide.
        time: The column of times.
    """

    def __init__(self, sheet: Sheet, mapping: ColumnMapping, ignore: Sequence[str]) -> None:
        for name in _from_headers(mapping, sheet.header):
            if key(name) not in map(key, sheet.header):
                raise unknown("column", name, filter(None, sheet.header), f" in {sheet.source}")
        self._source = sheet.source
        self._header = sheet.header
        self.columns = assign_roles(sheet.header, mapping, ignore)
        self.is_long = self.find("observable") is not None or self.find("value") is not None
        time = self.find("time")
        assert time is not None  # or the row would not have been taken for the header
        self.time = time

    def having(self, *roles: Role) -> list[int]:
        """The columns that have any of some roles."""
        return [index for index, column in enumerate(self.columns) if column.role in roles]

    def find(self, role: Role, observable: str | None = None) -> int | None:
        """The one column that has a role, if any does. It may have to name an observable too."""
        found = self.having(role)
        if observable is not None:
            wanted = key(observable)
            found = [index for index in found if key(self.columns[index].observable) == wanted]
        if len(found) > 1:
            both = " and ".join(repr(self._header[index]) for index in found[:2])
            raise InputError(f"{self._source}: {both} both hold the {role}. Ignore one.")
        return found[0] if found else None

    def numeric_columns(self) -> list[int]:
        """The columns that should hold numbers."""
        return self.having("time", "value" if self.is_long else "other", "sigma")

    def value_columns(self) -> list[int]:
        """The columns of measured values: one in a long table, and each observable's in a wide."""
        named = [index for index in self.having("other") if self.columns[index].observable]
        if named and not self.is_long:
            self._check_shared_sigma(named)
            return named
        value = self.find("value")
        if value is None or self.find("observable") is None:
            lacking = "value" if value is None else "observable"
            present = ", ".join(filter(None, self._header))
            raise InputError(
                f"{self._source} has no {lacking} column among {present}. "
                "Map one with the columns option."
            )
        return [value]

    def sigma_column(self, value_column: int) -> int | None:
        """Where the noise of a column's values is: its own sigma column, or else the shared one."""
        own = self.find("sigma", self.columns[value_column].observable)
        return self.find("sigma", observable="") if own is None else own

    def _check_shared_sigma(self, value_columns: list[int]) -> None:
        """Refuse a plain sigma between observables, which may belong to one neighbour only."""
        shared = self.find("sigma", observable="")
        if shared is not None and value_columns[0] < shared < value_columns[-1]:
            name = self._header[shared]
            neighbour = self._header[shared - 1]
            raise InputError(
                f"{self._source}, column {name!r}: it is not clear whose sigma this is. "
                f"Name it '{neighbour} sigma', or put it last if it holds for every observable."
            )
