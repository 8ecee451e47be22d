"""A row of headers, with the user's options for it, and what its cells show about each other."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bonejax.errors import matches
from bonejax.io.tables.measured.headers import (
    CONTROL_ARM,
    Column,
    Rank,
    Role,
    as_name,
    classify,
    molar_unit,
    split_unit,
    unit_in,
)
from bonejax.io.tables.sheets import by_header, key, tidy

# A sigma that repeats its values' header in full, whatever that is: "SD CTX (pM)" or "CTX (SD)".
_SIGMA_OF_HEADER = re.compile(
    r"(?:sigma|sd|se|sem)[ _:]+(?P<after>.+)|(?P<before>.+?)[ _]+\(?(?:sigma|sd|se|sem)\)?",
    re.IGNORECASE,
)
# pandas calls the second "CTX" of a file "CTX.1".
_NUMBERED_COPY = re.compile(r"(?P<original>.+)\.\d+")

# Beside `Mean` and `SD`, these are more statistics of the same sample. Elsewhere a model may
# well have a state of such a name.
_BESIDE_MEANS: dict[str, Role] = {
    "count": "count",
    "min": "error_bar",
    "max": "error_bar",
    "median": "error_bar",
}


class Naming(NamedTuple):
    """What the user says of a table's names.

    Attributes:
        columns: From a header to what it holds, or None to leave it out.
        ignore: Patterns of headers to leave out.
        renames: From an observable's `key` to its new name, or None to leave it out.
    """

    columns: Mapping[str, str | None]
    ignore: Sequence[str]
    renames: Mapping[str, str | None]

    def ignores(self, header: str) -> bool:
        """Whether a header matches a pattern to ignore."""
        return any(matches(key(pattern), key(header)) for pattern in self.ignore)


def classify_row(texts: Sequence[str], naming: Naming) -> list[Column]:
    """What each cell says: by the user's mapping, else their `ignore` list, else its text."""
    targets = {key(name): target for name, target in by_header(naming.columns, texts).items()}
    claimed = [_classify_mapped("", target) for target in targets.values() if target]
    present = set(texts)
    columns = []
    for text in texts:
        if key(text) in targets:
            columns.append(_classify_mapped(text, targets[key(text)]))
        elif naming.ignores(text):
            columns.append(Column("ignored", title=text))
        else:
            columns.append(_classify_unmapped(text, present, claimed))

    has_mean = any(column.is_mean and not column.observable for column in columns)
    if has_mean and any(column.spread in ("sd", "se") for column in columns):
        for index, column in enumerate(columns):
            word = key(original_header(column.title))
            is_own = column.role in ("name", "value") and key(column.title) not in naming.renames
            if word in _BESIDE_MEANS and is_own and key(texts[index]) not in targets:
                columns[index] = Column(_BESIDE_MEANS[word], title=column.title)

    if any(column.role == "name" and CONTROL_ARM.search(column.title) for column in columns):
        # Beside "Placebo", the headers "Treatment", "Low" and "High dose" are names of arms too.
        for index, column in enumerate(columns):
            if column.role in ("condition", "error_bar", "dose") and column.rank < Rank.PROPER:
                columns[index] = as_name(column)
    return _with_repeated_headers(columns)


def original_header(title: str) -> str:
    """A header without the number that pandas may have added to it."""
    copy = _NUMBERED_COPY.fullmatch(title)
    return copy["original"] if copy else title


def _classify_mapped(text: str, target: str | None) -> Column:
    """The role that the user gave a column. It keeps the unit that its own header states."""
    if target is None:
        return Column("ignored", title=text)
    column = classify(tidy(target))
    if key(target) == "n" or column.role in ("error_bar", "dose"):
        # Nobody maps a column in order to have it left out, so this is a state of their model.
        column = as_name(column)
    if column.role == "time":
        return column._replace(rank=Rank.PROPER, unit=column.unit or unit_in(text))
    if column.role not in ("name", "value"):
        return column._replace(rank=Rank.PROPER)
    if split_unit(column.title)[1]:
        return column
    own = classify(text)
    return column._replace(
        unit=molar_unit(text),
        percentage=column.percentage or own.percentage,
        spread=own.spread,
    )


def _classify_unmapped(text: str, present: set[str], claimed: list[Column]) -> Column:
    """A column's own role, unless the user gave that to another column."""
    original = original_header(text)
    own = classify(original if original in present else text)._replace(title=text)
    # Two columns for one observable are replicates, so neither displaces the other.
    is_taken = own.role not in ("name", "blank") and any(
        (other.role, other.observable) == (own.role, own.observable) for other in claimed
    )
    return Column("unread", title=text) if is_taken else own


def _with_repeated_headers(columns: list[Column]) -> list[Column]:
    """Settle the headers that hold another whole header, as `CTX SD` and `CTX mean` hold `CTX`."""
    may_be_values = ("name", "value", "count", "error_bar")  # a model may have a state called N
    values = {key(column.title): column for column in columns if column.role in may_be_values}
    settled = []
    for column in columns:
        sigma = _SIGMA_OF_HEADER.fullmatch(column.title) if column.role != "ignored" else None
        owner = values.get(key(sigma["after"] or sigma["before"])) if sigma else None
        is_derived = column.role == "value" or (column.role == "name" and column.percentage)
        if owner is not None and owner.rank < Rank.PROPER and column.role != "unread":
            spread = column.spread or "sigma"
            settled.append(Column("sigma", Rank.PROPER, column.title, owner.title, spread=spread))
        elif is_derived and column.observable and key(column.observable) in values:
            # Worked out from the column `CTX`, so it must not be counted as more of the same.
            settled.append(as_name(column))
        else:
            settled.append(column)
    return settled
