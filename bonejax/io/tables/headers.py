"""What each column of a table of measurements holds."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bonejax.errors import InputError, unknown
from bonejax.io.tables.sheets import tidy

DAYS = {
    name: days
    for days, names in {
        1 / 86400: "s sec second seconds",
        1 / 1440: "min mins minute minutes",
        1 / 24: "h hr hrs hour hours",
        1.0: "d day days",
        7.0: "w wk wks week weeks",
        365.25 / 12: "mo month months",
        365.25: "y yr yrs year years",
    }.items()
    for name in names.split()
}
_ROLES = {
    spelling: role
    for role, spellings in {
        "time": "time t",
        "observable": "observable observableid",
        "value": "value measurement",
        "sigma": "sigma sd se sem stderr noiseparameters",
        "condition": "condition simulationconditionid",
        "time_unit": "timeunit timeunits",
        "ignored": "datasetid replicateid replicate",
        # PEtab columns that change what a row means, so they cannot be passed over.
        "unsupported": "preequilibrationconditionid observableparameters",
    }.items()
    for spelling in spellings.split()
}
_TIME = re.compile(r"(?:time|t)(?: ?[(\[](?P<bracketed>.+)[)\]]|[ _/,]+(?:in[ _])?(?P<word>\w+))")
_SIGMA = re.compile(r"(?:sigma|sd|se|sem)[ _:]+(.+)|(.+?)[ _]+\(?(?:sigma|sd|se|sem)\)?", re.I)
REMARKS = re.compile(r"(?i:comments?|notes?|remarks?)")
# The second is pandas's name for a column that has no header.
_NO_OBSERVABLE = re.compile(rf"{REMARKS.pattern}|Unnamed: \d+")


class Column(NamedTuple):
    """A column's role. `other` is an observable in a wide table, and is left out of a long one."""

    role: str
    detail: str = ""  # a time's unit, or the observable that a column belongs to


def key(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", tidy(name)).casefold()


def bare_unit(text: str) -> str:
    """A unit as `DAYS` spells it, from a form such as `(in Weeks)`."""
    return text.lower().strip("()[]. ").removeprefix("in ")


def classify(name: str) -> Column:
    """The role that a header's text names."""
    lower = name.lower()
    if role := _ROLES.get(key(name)):
        return Column(role)
    if lower in DAYS and len(lower) > 2 and lower not in ("min", "sec"):
        return Column("time_word", lower)
    if (time := _TIME.fullmatch(lower)) and (time["bracketed"] or time["word"] in DAYS):
        return Column("time", bare_unit(time["bracketed"] or time["word"]))
    if sigma := _SIGMA.fullmatch(name):
        return Column("sigma", sigma[1] or sigma[2])
    if re.fullmatch(r"(value|measurement) ?[(\[].*[)\]]", lower):
        return Column("value")
    return Column("other", "" if _NO_OBSERVABLE.fullmatch(name) else name)


def roles(
    header: Sequence[str], mapping: Mapping[str, str | None], ignore: Sequence[str]
) -> list[Column]:
    """Each column's role, after the user's mapping."""
    targets = {key(name): target for name, target in turned(header, mapping).items()}
    claimed = {classify(tidy(target)) for target in targets.values() if target}
    columns = []
    for name in header:
        if key(name) in targets:
            columns.append(_mapped(name, targets[key(name)]))
        elif any(_matches(name, pattern) for pattern in ignore):
            columns.append(Column("ignored"))
        else:
            columns.append(_unmapped(name, claimed))
    # "Week" is the time only where no column is named for it.
    timed = any(column.role == "time" for column in columns)
    for i, column in enumerate(columns):
        if column.role == "time_word":
            columns[i] = Column("other") if timed else Column("time", column.detail)
    return columns


def _mapped(name: str, target: str | None) -> Column:
    if target is None:
        return Column("ignored")
    column = classify(tidy(target))
    return Column("time", _unit_in(name)) if column == Column("time") else column


def _unmapped(name: str, claimed: set[Column]) -> Column:
    """A column's own role, unless the user gave that to another column."""
    own = classify(name)
    if own.role == "time":
        taken = any(column.role in ("time", "time_word") for column in claimed)
    else:
        taken = own.role != "other" and own in claimed
    return Column("other") if taken else own


def _unit_in(name: str) -> str:
    """The unit in a header such as `Age (years)` or `study_week`, even an unknown one."""
    if bracketed := re.search(r"[(\[](.+)[)\]]", name):
        return bare_unit(bracketed[1])
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    units = [word.lower() for word in words if word.lower() in DAYS]
    # A lone letter is a unit at the end of `age_d`, but not as the whole header `y`.
    if len(words) < 2 or words[-1].lower() not in DAYS:
        units = [unit for unit in units if len(unit) > 1]
    return " ".join(units)


def turned(header: Sequence[str], mapping: Mapping[str, str | None]) -> dict[str, str | None]:
    """The mapping from the file's names to ours, even if it was written the other way round."""
    present = set(map(key, header))
    forwards: dict[str, str | None] = {}
    for name, target in mapping.items():
        if target and key(name) not in present and key(target) in present:
            name, target = target, name
        forwards[name] = target
    return forwards


def check_mapping(source: str, header: Sequence[str], mapping: Mapping[str, str | None]) -> None:
    """Refuse a mapping that names a column which is not there."""
    for name in turned(header, mapping):
        if key(name) not in map(key, header):
            raise unknown("column", name, filter(None, header), f" in {source}")


def days_in(unit: str, where: str) -> float:
    """The length of a unit of time."""
    if (name := bare_unit(str(unit))) not in DAYS:
        raise InputError(
            f"{where}: {unit!r} is not a unit of time. Set the time unit option to minutes, "
            "hours, days, weeks, months or years."
        )
    return DAYS[name]


def _matches(name: str, pattern: str) -> bool:
    # Not fnmatch, for which the brackets in `CTX [ng/mL]` would be special.
    return bool(re.fullmatch(".*".join(map(re.escape, key(pattern).split("*"))), key(name)))
