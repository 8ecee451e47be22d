"""What each column of a table of measurements holds."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bonejax.errors import InputError, unknown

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
_TIME = re.compile(r"(?:time|t) ?(?:[(\[] ?(?:in )?(.+?) ?[)\]]|[_/,] ?(\w+)| (?:in )?(\w+))")
_SIGMA = re.compile(r"(?:sigma|sd|se|sem)[ _:]+(.+)|(.+?)[ _]+\(?(?:sigma|sd|se|sem)\)?", re.I)


class Column(NamedTuple):
    """A column's role. `other` is an observable in a wide table, and is left out of a long one."""

    role: str
    detail: str = ""  # a time's unit, or the observable that a column belongs to


def key(name: str) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", name).casefold()


def classify(name: str) -> Column:
    """The role that a header's text names."""
    if role := _ROLES.get(key(name)):
        return Column(role)
    if len(name) > 2 and name.lower() in DAYS and name.lower() not in ("min", "sec"):
        return Column("time_word", name.lower())
    if (time := _TIME.fullmatch(name.lower())) and (time[1] or (time[2] or time[3]) in DAYS):
        return Column("time", time[1] or time[2] or time[3])
    if sigma := _SIGMA.fullmatch(name):
        return Column("sigma", sigma[1] or sigma[2])
    if plain := re.fullmatch(r"(value|measurement) ?[(\[].*[)\]]", name.lower()):
        return Column(_ROLES[plain[1]])
    return Column("other", "" if re.fullmatch(r"Unnamed: \d+", name) else name)


def roles(
    header: Sequence[str], mapping: Mapping[str, str | None], ignore: Sequence[str]
) -> list[Column]:
    """Each column's role, after the user's mapping."""
    targets = {key(name): target for name, target in turned(header, mapping).items()}
    columns, claimed = [], {classify(t) for t in targets.values() if t}
    for name in header:
        own, target = classify(name), targets.get(key(name), name)
        if target is None or (key(name) not in targets and _ignored(name, ignore)):
            columns.append(Column("ignored"))
        elif key(name) not in targets:
            # A role that the user gave to another column is no longer this one's.
            taken = Column(own.role.removesuffix("_word")) in claimed and own.role != "other"
            columns.append(
                Column("other") if taken and (not own.detail or "time" in own.role) else own
            )
        elif (new := classify(target)) == Column("time"):
            unit = (
                own.detail
                if "time" in own.role
                else re.split(r"[(\[]", name)[-1].strip(")] ").lower()
            )
            columns.append(Column("time", unit if unit in DAYS else ""))
        else:
            columns.append(new)
    # "Week" is the time only where no column is named for it.
    word = "other" if any(column.role == "time" for column in columns) else "time"
    return [
        Column(word, c.detail * (word == "time")) if c.role == "time_word" else c for c in columns
    ]


def turned(header: Sequence[str], mapping: Mapping[str, str | None]) -> dict[str, str | None]:
    """The mapping from the file's names to ours, even if it was written the other way round."""
    present = set(map(key, header))
    backwards = {
        t: n for n, t in mapping.items() if t and key(n) not in present and key(t) in present
    }
    return {n: t for n, t in mapping.items() if n not in backwards.values()} | backwards


def check_mapping(source: str, header: Sequence[str], mapping: Mapping[str, str | None]) -> None:
    """Refuse a mapping that names a column which is not there."""
    for name in turned(header, mapping):
        if key(name) not in map(key, header):
            raise unknown("column", name, filter(None, header), f" in {source}")


def days_in(unit: str, where: str) -> float:
    """The length of a unit of time."""
    if (name := str(unit).strip().lower()) not in DAYS:
        raise InputError(
            f"{where}: {unit!r} is not a unit of time. Set the time unit option to minutes, "
            "hours, days, weeks, months or years."
        )
    return DAYS[name]


def _ignored(name: str, patterns: Sequence[str]) -> bool:
    return any(key(name) == key(p) or fnmatch.fnmatchcase(key(name), key(p)) for p in patterns)
