"""What each column of a dose table holds: from its header to its role.

To accept another spelling of a header, add it to `_SPELLINGS`.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

from bonejax.errors import InputError, matches, unknown
from bonejax.io.tables.cells import is_text
from bonejax.io.tables.doses.units import is_mass
from bonejax.io.tables.measured.headers import unit_in
from bonejax.io.tables.sheets import Sheet, by_header, tidy
from bonejax.io.tables.times import DAYS_PER_UNIT

Role = Literal[
    "condition",
    "subject",  # the condition, unless another column holds that
    "treatment",  # the drug or the condition, whichever no other column holds
    "drug",
    "start",
    "visit",  # the start, unless another column holds that
    "stop",
    "time_unit",
    "amount",
    "unit",
    "every",
    "frequency",  # as `every`, but a bare number might be doses a day
    "count",  # how many doses in all
    "duration",  # of an infusion or of a course of doses; neither is read
    # NONMEM's own
    "addl",  # how many doses after the first
    "evid",  # the kind of event
    "ss",  # dosing at steady state
    "rate",  # of an infusion
    "cmt",  # the compartment that is dosed
    "date",  # the day, where TIME is the time of that day
    "comment",  # a mark on the rows that do not count
    # The rest
    "other",  # left out, and reported
    "ignored",  # left out without a report
]

# The headers of each role, as `_spelling` gives them.
_SPELLINGS: dict[Role, str] = {
    "condition": "condition conditionid simulationconditionid experimentid arm armname studyarm "
    "treatmentarm group treatmentgroup dosegroup cohort",
    "subject": "id subject subjectid subjid usubjid patient patientid animal animalid",
    "treatment": "treatment trt",
    "drug": "drug drugname compound medication medicine agent",
    "start": "start starttime startdate from begin firstdose time t dosetime dosedate",
    "visit": "visit avisit timepoint",
    "stop": "stop stoptime stopdate end endtime enddate until to",
    "time_unit": "timeunit timeunits",
    "amount": "amount amt dose dosage doseamount",
    "unit": "unit units doseunit doseunits amountunit amountunits amtunit amtu doseu",
    "every": "every interval doseinterval dosinginterval tau ii",
    "frequency": "frequency freq dosefrequency dosingfrequency schedule",
    "count": "count ndoses numberofdoses dosecount",
    "duration": "duration dur tinf",
    "addl": "addl",
    "evid": "evid",
    "ss": "ss",
    "rate": "rate",
    "cmt": "cmt adm",
    "date": "date dat1 dat2 dat3",
    "comment": "c",
    "ignored": "dv mdv dvid cens lloq limit blq",  # these describe observations
}
_ROLE_OF = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_TIMED_ROLES = ("start", "visit", "stop", "every", "frequency", "duration")
# In a NONMEM table these hold their roles, and a rival such as DOSE, DAY or ARM is a covariate.
_NONMEM_NAMES = ("id", "time", "amt", "ii")
_ONLY_IN_NONMEM = {"evid", "mdv", "dv", "addl", "ii"}
# What may stand before a unit of time in the header of a start, as in "Study day".
_BEFORE_TIME_WORD = ("", "study", "dose", "dosing", "visit")

# In characters. Every cell of the first rows is tried as a header, in a time that grows as the
# square of its length.
_LONGEST_HEADER = 100

_BRACKETED = re.compile(r"[(\[](.*)[)\]]")
# A word ends at anything but a letter or a digit, and at a change of case, as in `StartDay`.
_WORD_BREAK = re.compile(r"[^\w/]+|_|(?<=[a-z])(?=[A-Z])")


class Column(NamedTuple):
    """A column's role, and the unit that its header states."""

    role: Role
    unit: str = ""


class HeaderOptions(NamedTuple):
    """The user's `columns` and `ignore`."""

    mapping: Mapping[str, str | None]
    ignore: Sequence[str]


def _spelling(name: str) -> str:
    """A header as it is compared: without its letter case, or any mark such as that of `#ID`."""
    return re.sub(r"[\W_]", "", tidy(name)).casefold()


# One header


def _classify(name: str) -> Column:
    """The role that a header's own text names, with any unit in brackets or at its end."""
    if len(name) > _LONGEST_HEADER:
        return Column("other")
    bracketed = _BRACKETED.search(name)
    words = _words(_BRACKETED.sub(" ", name))
    for length in range(len(words), -1, -1):
        stem = _spelling("".join(words[:length]))
        ending = " ".join(words[length:]).removeprefix("/").strip().removeprefix("in ")
        if role := _role_with_ending(stem, ending):
            return Column(role, bracketed[1] if bracketed else ending)
    return Column("other")


def own_role(name: str) -> Role:
    """The role that a header names by itself, whichever its column has in the end."""
    return _classify(name).role


def _words(name: str) -> list[str]:
    # The first slash parts a name from its unit, as in `time/h`, unless it is within `mg/day`.
    before, slash, after = name.partition("/")
    parted = f"{before} {after}" if slash and _spelling(before) in _ROLE_OF else name
    return [word.lower() for word in _WORD_BREAK.split(parted) if word]


def _role_with_ending(stem: str, ending: str) -> Role | None:
    """The role of a header that is `stem`, if what follows that could be its unit."""
    role = _ROLE_OF.get(stem)
    if not ending:
        return role
    if _starts_with_mass(ending) and (role == "amount" or not stem):
        return "amount"
    if ending in DAYS_PER_UNIT and role in _TIMED_ROLES:
        return role
    # Alone, "y" or "hr" may well mean something else.
    is_time_word = ending in DAYS_PER_UNIT and len(ending) > len("hr")
    return "start" if is_time_word and stem in _BEFORE_TIME_WORD else None


def _starts_with_mass(text: str) -> bool:
    return is_mass(re.split("[ /]", text)[0])


def _classify_mapped(name: str, target: str | None) -> Column:
    """The role that the user gave a column. Without a unit, it takes that of its own header."""
    if target is None:
        return Column("ignored")
    column = _classify(tidy(target))
    if column.role == "other":
        choices = ("condition", "drug", "start", "stop", "amount", "unit", "every", "count")
        raise unknown("kind of column", target, choices, " in the columns option")
    own_unit = _dose_unit_in(name) if column.role == "amount" else unit_in(name)
    return Column(column.role, column.unit or own_unit)


def _dose_unit_in(name: str) -> str:
    """The unit in a header that is not known, such as `Dosis (mg)` or `given_mg_kg`."""
    if bracketed := _BRACKETED.search(name):
        return bracketed[1]
    words = _words(name)
    endings = (" ".join(words[first:]) for first in range(len(words)))
    return next(filter(_starts_with_mass, endings), "")


# A row of headers, with the user's options


def is_nonmem(header: Sequence[str]) -> bool:
    """Whether a table is in NONMEM's form, in which a row need not be a dose."""
    names = set(map(_spelling, header))
    return bool(names & _ONLY_IN_NONMEM) or {"id", "amt"} <= names


def assign_roles(header: Sequence[str], options: HeaderOptions) -> list[Column]:
    """Each column's role: from the user's mapping, else their `ignore` list, else its header."""
    mapping = by_header(options.mapping, header, _spelling)
    targets = {_spelling(name): target for name, target in mapping.items()}
    ignored = ["*".join(map(_spelling, pattern.split("*"))) for pattern in options.ignore]
    columns = []
    for name in header:
        if _spelling(name) in targets:
            columns.append(_classify_mapped(name, targets[_spelling(name)]))
        elif any(matches(pattern, _spelling(name)) for pattern in ignored):
            columns.append(Column("ignored"))
        else:
            columns.append(_classify(name))

    mapped = [index for index, name in enumerate(header) if _spelling(name) in targets]
    columns = _without_rivals(columns, mapped)
    if is_nonmem(header):
        columns = _with_nonmem_names_first(columns, header, mapped)
    return _with_gaps_filled(columns)


def _without_rivals(columns: list[Column], chosen: Sequence[int]) -> list[Column]:
    """The columns, of which only the chosen ones keep the roles that those have."""
    taken = {columns[index].role for index in chosen} - {"ignored"}
    return [
        Column("other") if column.role in taken and index not in chosen else column
        for index, column in enumerate(columns)
    ]


def _with_nonmem_names_first(
    columns: list[Column], header: Sequence[str], mapped: Sequence[int]
) -> list[Column]:
    """The columns, with NONMEM's own headers in place of their synonyms."""
    stems = [_spelling(re.split(r"[(\[]", name)[0]) for name in header]
    own = [
        index
        for index, stem in enumerate(stems)
        if stem in _NONMEM_NAMES and columns[index].role != "other"
    ]
    has_subject = any(columns[index].role == "subject" for index in own)
    resolved = _without_rivals(columns, own)
    for index, column in enumerate(resolved):
        is_chosen = index in mapped or stems[index] == "condition"
        if has_subject and column.role == "condition" and not is_chosen:
            resolved[index] = Column("other")
    return resolved


def _with_gaps_filled(columns: list[Column]) -> list[Column]:
    """The columns, with each that may stand in for a missing one in that role, or else unread."""
    stand_ins: list[tuple[Role, Role]] = [
        ("date", "start"),
        ("visit", "start"),
        ("subject", "condition"),
        ("treatment", "condition"),
        ("treatment", "drug"),
    ]
    for stand_in, role in stand_ins:
        if all(column.role != role for column in columns):
            columns = [
                each._replace(role=role) if each.role == stand_in else each for each in columns
            ]
    return [Column("other") if each.role in ("visit", "treatment") else each for each in columns]


def find_roles(sheet: Sheet, options: HeaderOptions) -> list[Column]:
    """The roles of a sheet's columns, of which no two are the same."""
    present = set(map(_spelling, sheet.header))
    mapping = by_header(options.mapping, sheet.header, _spelling)
    for name in mapping:
        if _spelling(name) not in present:
            raise unknown("column", name, filter(None, sheet.header), f" in {sheet.source}")

    columns = _without_coded_treatment(assign_roles(sheet.header, options), sheet, mapping)
    holder: dict[Role, int] = {}
    for index, column in enumerate(columns):
        role = "every" if column.role == "frequency" else column.role
        if role in holder and role not in ("other", "ignored"):
            both = f"{sheet.label(holder[role])} and {sheet.label(index)}"
            raise InputError(
                f"{sheet.source}: the columns {both} could both be the {role}. "
                "Choose one with the columns option, or ignore the other."
            )
        holder[role] = index
    return columns


def _without_coded_treatment(
    columns: list[Column], sheet: Sheet, mapped: Collection[str]
) -> list[Column]:
    """The columns, of which a treatment is not taken for the drug if it is a code, as 0 or 1."""
    resolved = list(columns)
    for index, name in enumerate(sheet.header):
        is_stand_in = columns[index].role == "drug" and own_role(name) == "treatment"
        is_mapped = _spelling(name) in map(_spelling, mapped)
        if is_stand_in and not is_mapped and not any(is_text(row[index]) for row in sheet.rows):
            resolved[index] = Column("other")
    return resolved
