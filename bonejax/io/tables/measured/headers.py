"""The words of headers: what one cell says of the column under it.

A cell such as `CTX SD (pM)` is taken apart into a role, an observable and a unit. Each role has
*proper names*, which always mean it, and *synonyms*, which mean it only if the rest of the table
agrees; `roles` decides that. To accept another spelling, add it to one of the tables below.
"""

import re
from enum import IntEnum
from typing import Literal, NamedTuple

from bonejax.io.tables.cells import PLUS_MINUS
from bonejax.io.tables.measured.changes import PercentKind, split_percentage, without
from bonejax.io.tables.sheets import key
from bonejax.io.tables.times import DAYS_PER_UNIT, bare_unit

Role = Literal[
    # What a row is
    "time",
    "time_unit",
    "observable",
    "condition",
    "subject",
    "event",  # NONMEM's EVID and MDV, which are 0 for a measurement
    "amount",  # NONMEM's AMT
    "unsupported",  # it would change what a row means, so it is refused unless it is empty
    # A value, and what belongs to one
    "value",
    "sigma",
    "count",  # the sample size behind a mean
    "unit",
    "censored",  # a flag for a value beyond a limit of quantification
    "lloq",
    "uloq",
    "limit",  # either the lower limit, or in Monolix the far end of a censored interval
    "error_bar",  # of an unknown kind, and so no sigma
    # The rest
    "dose",
    "name",  # no known word: an observable in a wide table, or an arm in a header of two rows
    "blank",
    "unread",  # left out, and reported
    "ignored",  # left out without a report
]
# The kind of a spread. "sigma" is one that does not say, and "other" an interval or a range.
Spread = Literal["", "sd", "se", "sigma", "other"]


class Rank(IntEnum):
    """How surely a header means its role. Of the columns for one role, the surest has it."""

    FALLBACK = 1
    SYNONYM = 2
    PROPER = 3


class Column(NamedTuple):
    """What a column holds, as far as its header says.

    Attributes:
        role: Its role.
        rank: How surely it has that role.
        title: The header's text, by which the user knows the column.
        observable: The observable that it belongs to, or empty for any.
        condition: The arm that it belongs to, or empty for any.
        unit: The unit of its times or values.
        percentage: The kind of percentage of baseline that it holds, if any.
        is_mean: Whether its values are called means.
        spread: The kind of a sigma, or of the spread that shares a cell with each value.
        sample_size: That of its means, if a header such as `Placebo (n = 46)` gives it.
    """

    role: Role
    rank: Rank = Rank.SYNONYM
    title: str = ""
    observable: str = ""
    condition: str = ""
    unit: str = ""
    percentage: PercentKind = ""
    is_mean: bool = False
    spread: Spread = ""
    sample_size: int = 0


# Whole headers, as `key` gives them.
_PROPER_NAMES: dict[Role, str] = {
    "time": "time t",
    "time_unit": "timeunit timeunits",
    "observable": "observable observableid",
    "value": "value measurement",
    "sigma": "sigma sd se sem stderr noiseparameters",
    "condition": "condition simulationconditionid",
    "ignored": "datasetid replicateid replicate",
    "unsupported": "preequilibrationconditionid observableparameters",
}
_SYNONYMS: dict[Role, str] = {
    "time": "visit avisit date timepoint timepoints studyday studyweek studymonth ady",
    "observable": "marker biomarker analyte parameter variable celltype paramcd dvid ytype obsid",
    "value": "result concentration conc dv aval observation",
    "condition": "group arm treatment cohort trt treatmentgroup treatmentarm dosegroup studyarm "
    "trta trtp trt01a trt01p experimentid exptid",
    "event": "evid mdv",
    "amount": "amt",
    "unit": "amountunit amountunits valueunit valueunits avalu",
    "count": "samplesize",
    "limit": "limit",
}
_FALLBACKS: dict[Role, str] = {
    "observable": "cmt param",
    "value": "y",
    "condition": "armcd actarm",
}
_WHOLE_HEADERS = {
    spelling: Column(role, rank)
    for rank, table in zip(Rank, (_FALLBACKS, _SYNONYMS, _PROPER_NAMES), strict=True)
    for role, spellings in table.items()
    for spelling in spellings.split()
}

# Words for a statistic, which stand alone, or before or after an observable's name.
_SD = r"sd|s\.d\.?|std|std?\.?[ _]?dev\.?|standard[ _]deviation"
_SE = r"sem?|s\.e\.(?:m\.?)?|std\.?[ _]?err(?:or)?|standard[ _]error(?: of (?:the )?mean)?"
_SIDE = r"(?:low(?:er)?|high(?:er)?|upper|lo|hi)"
_INTERVAL = r"(?:(?:\d\d ?% ?)?ci(?:[ _]?\d\d%?)?|[+-]?err(?:or)?(?:[ _]bars?)?|iqr|range)"
_STATISTICS = {
    _SD: Column("sigma", spread="sd"),
    _SE: Column("sigma", spread="se"),
    r"sigma": Column("sigma", spread="sigma"),
    rf"{PLUS_MINUS}$": Column("sigma", spread="sigma"),
    rf"{_INTERVAL}(?:[ _]?{_SIDE})?|{_SIDE}(?:[ _]?(?:{_INTERVAL}|limit|bound))?|[lu]cl|q[13]"
    r"|%? ?cv ?%?": Column("error_bar"),
    r"mean|average|avg": Column("value", is_mean=True),
    r"median": Column("value"),
    r"n|sample[ _]size": Column("count"),
    r"units?": Column("unit"),
    r"cens|censored|censoring|blq|bql|bloq": Column("censored"),
    r"ll?oq|lod": Column("lloq"),
    r"uloq": Column("uloq"),
}
_NAMED_STATISTICS = {
    re.compile(
        rf"(?:± ?)?(?:{words})|(?:{words})[ _:]+(?:of )?(?P<after>.+)"
        rf"|(?P<before>.+?)(?:[ _,:-]+(?:{words})|[ _]*[(\[](?:{words})[)\]])",
        re.IGNORECASE,
    ): column
    for words, column in _STATISTICS.items()
}
# "CTX ± SD", "Mean ± SEM" or "Mean (SD)": each cell holds a value and its spread.
_SPREAD_IN_CELLS = re.compile(
    rf"(?:(?<=.){PLUS_MINUS} ?|(?:(?<=mean)|(?<=median)) ?(?P<bracket>\())"
    rf"(?:(?P<sd>{_SD})|(?P<se>{_SE})|{_INTERVAL}|[\d.]+[ x×*]*(?:{_SD}|{_SE}))"
    r"(?![a-z])(?(bracket)\))",
    re.IGNORECASE,
)

# The units that mean time even as a whole header. "y", "HR" or "min" may well mean something else.
_TIME_WORDS = {unit for unit in DAYS_PER_UNIT if len(unit) > 2} - {"min", "sec"}
# "time (weeks)" or "t[h]"; "time_days" or "time in weeks".
_TIME_WITH_UNIT = re.compile(
    r"(?:time|t)(?: ?[(\[](?P<bracketed>.+)[)\]]|[ _/,]+(?:in[ _])?(?P<word>\w+))"
)
_WITH_UNIT = re.compile(r"(?P<name>.+?) ?[(\[](?P<unit>.*)[)\]]")
# The concentrations that would be off by powers of ten if they were taken for the models' pM.
MOLAR_UNIT = re.compile(r"[fnuµμm](?:M|mol/[lL])")
# Units of time in German, French and Spanish, for a header that the user maps to the time.
_TRANSLATED_UNITS = {
    word: unit
    for unit, words in {
        "hours": "stunde stunden heure heures hora horas",
        "weeks": "woche wochen semaine semaines semana semanas",
        "months": "monat monate mois mes meses",
        "years": "jahr jahre",
    }.items()
    for word in words.split()
}
SUBJECT = r"(?:subject|subj|patient|participant|mouse|rat|animal|donor|sample)"
_SUBJECT_COLUMN = re.compile(rf"[#@]?id|usubjid|{SUBJECT}(?:id|no\.?|number|#)?")
_DOSE = re.compile(
    r"(?:medication|dose|dosage)\b.*|.* dose(?: ?[(\[].*)?|dose_[mu]g", re.IGNORECASE
)
REMARKS = re.compile(r"comments?|notes?|remarks?", re.IGNORECASE)
# pandas's name for a column that has no header.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")
CONTROL_ARM = re.compile(
    r"\b(placebo|pbo|control|ctrl|vehicle|veh|sham|untreated)\b", re.IGNORECASE
)


def split_unit(name: str) -> tuple[str, str]:
    """A name such as `OCa (pM)`, as the name and the unit. The unit is empty if there is none."""
    with_unit = _WITH_UNIT.fullmatch(name)
    return (with_unit["name"], with_unit["unit"].strip()) if with_unit else (name, "")


def molar_unit(name: str) -> str:
    """The unit in a name such as `Cells (nM)`, which must outlast a renaming.

    Other brackets go with the old name, since they may hold anything, as in `BMD (total hip)`.
    """
    _, unit = split_unit(name)
    return unit if MOLAR_UNIT.fullmatch(unit) else ""


def as_name(column: Column) -> Column:
    """A column whose header is no more than an observable's name, whatever it looked like."""
    return Column("name", title=column.title, observable=column.title, condition=column.condition)


def classify(text: str) -> Column:
    """What a header's own text says."""
    column = _classify_time(text) or _classify_whole(text) or _classify_parts(text)
    return column._replace(title=text)


def is_time_word(column: Column) -> bool:
    """Whether a time's header is a unit alone, such as `Week`, which yields to `Time`."""
    return column.role == "time" and column.title.lower() in _TIME_WORDS


def _classify_time(text: str) -> Column | None:
    lower = text.lower()
    if lower in _TIME_WORDS:
        return Column("time", Rank.PROPER, unit=lower)
    # Brackets hold a unit, even an unknown one. But the word in "T score" is none.
    time = _TIME_WITH_UNIT.fullmatch(lower)
    if time and (time["bracketed"] or time["word"] in DAYS_PER_UNIT):
        return Column("time", Rank.PROPER, unit=bare_unit(time["bracketed"] or time["word"]))
    name, _ = split_unit(text)
    if _WHOLE_HEADERS.get(key(name)) == Column("time", Rank.SYNONYM):
        # The brackets after "Date" hold its format.
        return Column("time", unit="" if key(name) == "date" else unit_in(text))
    return None


def _classify_whole(text: str) -> Column | None:
    """The role of a header that is one known word."""
    if not text or _UNNAMED.fullmatch(text):
        return Column("blank")
    if REMARKS.fullmatch(text):
        return Column("unread")
    if _SUBJECT_COLUMN.fullmatch(key(text)):
        return Column("subject")
    column = _WHOLE_HEADERS.get(key(text))
    if column and column.role == "sigma":
        statistic = _classify_statistic(key(text))
        return column._replace(spread=statistic.spread if statistic else "sigma")
    return column or (Column("dose") if _DOSE.fullmatch(text) else None)


def _classify_parts(text: str) -> Column:
    """A header of several parts: any of an observable, a statistic, a spread and a unit."""
    rest, percentage = split_percentage(text)
    spread = spread_in_cells(rest)
    if spread:
        rest = without(_SPREAD_IN_CELLS, rest)

    name, unit = split_unit(rest)
    whole = _WHOLE_HEADERS.get(key(name))
    if not rest:
        column = Column("value", Rank.FALLBACK)
    elif whole and whole.role == "value":
        column = whole._replace(unit=unit)
    elif unit and (statistic := _classify_statistic(name)):
        column = statistic._replace(unit=unit)
    else:
        column = _classify_statistic(rest) or Column("name", observable=rest)
    return column._replace(percentage=percentage, spread=spread or column.spread)


def _classify_statistic(text: str) -> Column | None:
    for pattern, column in _NAMED_STATISTICS.items():
        if found := pattern.fullmatch(text):
            observable = found["after"] or found["before"] or ""
            return column._replace(observable=observable)
    return None


def spread_in_cells(text: str) -> Spread:
    """The kind of spread that a header or a title promises beside each value, if any."""
    found = _SPREAD_IN_CELLS.search(text)
    if found is None:
        return ""
    return "sd" if found["sd"] else "se" if found["se"] else "other"


def unit_in(text: str) -> str:
    """The unit of time in a header such as `Age (years)` or `study_week`.

    An unknown unit, or several, are returned too, so that they are refused and not taken for days.
    """
    if bracketed := re.search(r"[(\[](.+)[)\]]", text):
        unit = bare_unit(bracketed[1])
        return _TRANSLATED_UNITS.get(unit, unit)
    # Words end at anything but a letter, and at a change of case, as in `StudyWeek`.
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)]
    words = [_TRANSLATED_UNITS.get(word, word) for word in words]
    units = [word for word in words if word in DAYS_PER_UNIT]
    # A lone letter is a unit at the end of `age_d`, but not as the whole header `y`.
    ends_with_unit = len(words) > 1 and words[-1] in DAYS_PER_UNIT
    if not ends_with_unit:
        units = [unit for unit in units if len(unit) > 1]
    return " ".join(units)
