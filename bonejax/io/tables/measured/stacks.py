"""A header of several rows, read as one description of each column.

The row that names the time is *the* header. Rows next to it may be more *levels* of it: arms above
observables, `Mean` and `SD` under a title, a row of units. Each column's *stack* of cells is read
from the top, and a blank continues the cell to its left, which is how a merged cell is saved:

            Placebo                 Denosumab
    Day     CTX         BMD         CTX         BMD
            Mean  SD    Mean  SD    Mean  SD    Mean  SD

The other rows above the header are titles, as `levels` finds. They may give the unit of time, or
say that the values are percent changes, but they never name an arm.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bonejax.errors import InputError, unknown
from bonejax.io.tables.cells import is_number
from bonejax.io.tables.measured.headers import CONTROL_ARM, Column, Rank, as_name, spread_in_cells
from bonejax.io.tables.measured.levels import (
    LIKE_AN_OBSERVABLE,
    SAMPLE_SIZE,
    Level,
    LevelFinder,
    stacks_of,
)
from bonejax.io.tables.measured.naming import Naming
from bonejax.io.tables.measured.titles import footnotes
from bonejax.io.tables.sheets import Sheet, by_header, key

# Evidence for which of two levels has the arms, and which the observables.
_LIKE_AN_ARM = re.compile(
    rf"{CONTROL_ARM.pattern}|\b(?:treated|treatment|drug|active|dose|group|arm|cohort|ovx|wt|ko)\b"
    r"|\d ?[mµμu]g\b|(?:mab|dronate|paratide)\b",
    re.IGNORECASE,
)


class Header(NamedTuple):
    """All that stands above a table's data.

    Attributes:
        columns: What each column holds. One with no header at all has the role `blank`.
        time_units: The units that stand above or under the header of a time.
        titles: The text of each row above the header that is no level of it, and the footnotes.
        depth: How many of the sheet's first rows are levels of the header.
        left_out: Lines for the report.
    """

    columns: list[Column]
    time_units: tuple[str, ...]
    titles: list[str]
    depth: int
    left_out: list[str]


def read_header(sheet: Sheet, naming: Naming) -> Header:
    """Find the levels of a sheet's header, and describe each column by its stack."""
    finder = LevelFinder(sheet, naming)
    depth = finder.add_levels_below()
    titles = finder.add_levels_above() + footnotes(sheet)
    levels = finder.levels

    texts = [*sheet.header, *finder.other_texts]
    for name in by_header(naming.columns, texts):
        if key(name) not in map(key, texts):
            raise unknown("column", name, filter(None, texts), f" in {sheet.source}")

    if len(levels) == 1:
        columns = finder.main
    else:
        stacks = stacks_of(_with_words_as_names(levels), finder.spanned)
        observable_level = _find_observable_level(sheet, levels, stacks, naming)
        columns = [
            _describe(stacks[index], observable_level, own) if index in stacks else own
            for index, own in enumerate(finder.main)
        ]
        if observable_level is not None:
            _require_observables(sheet, columns, depth)
    for spread in filter(None, map(spread_in_cells, titles)):  # as in "Values are mean ± SD"
        columns = [
            column._replace(spread=spread)
            if column.role in ("name", "value") and not column.spread
            else column
            for column in columns
        ]
    time_units = tuple(level.time_unit for level in levels if level.time_unit)
    return Header(columns, time_units, titles, depth, finder.left_out)


def _require_observables(sheet: Sheet, columns: list[Column], depth: int) -> None:
    """Refuse a column of numbers that has an arm above it, but no observable as the others do."""
    for index, column in enumerate(columns):
        if column.role == "name" and column.condition and not column.observable:
            positions = np.arange(depth, len(sheet.rows))
            is_value = list(map(is_number, sheet.texts(index, positions)))
            problem = "{} has an arm above it, but no observable. Add one, or ignore the column."
            sheet.refuse(index, positions, is_value, problem)


def _with_words_as_names(levels: list[Level]) -> list[Level]:
    """Where two levels have names, a word such as `Concentration` among them is one more."""
    has_names = [any(cell.observable for cell in level.cells) for level in levels]
    if sum(has_names) < 2:
        return levels

    def is_word(cell: Column) -> bool:
        is_synonym = cell.role == "value" and cell.rank < Rank.PROPER
        return is_synonym and not (cell.observable or cell.is_mean or cell.percentage)

    return [
        level._replace(cells=[as_name(cell) if is_word(cell) else cell for cell in level.cells])
        if is_named
        else level
        for level, is_named in zip(levels, has_names, strict=True)
    ]


def _find_observable_level(
    sheet: Sheet, levels: list[Level], stacks: dict[int, list[Column]], naming: Naming
) -> int | None:
    """The depth of the level that names the observables. Any other with names has the arms."""
    names: dict[int, list[Column]] = defaultdict(list)
    for stack in stacks.values():
        for depth, cell in _names_in(stack).items():
            names[depth].append(cell)
    evidence = {depth: _evidence(levels[depth], cells, naming) for depth, cells in names.items()}

    if len(evidence) <= 1:
        # The one level has arms if the values are called `Mean`, say, and not by an observable.
        cells = [cell for stack in stacks.values() if _names_in(stack) for cell in stack]
        words = [cell for cell in cells if cell.role == "value" and not cell.observable]
        is_renamed = any(key(cell.title) in naming.renames for cell in words)
        are_arms = words and (is_renamed or min(evidence.values(), default=(0, 0)) < (0, 0))
        return None if are_arms else next(iter(evidence), None)

    best, second = sorted(evidence, key=lambda depth: evidence[depth], reverse=True)[:2]
    if evidence[best] == evidence[second]:
        upper, lower = (names[depth][0].observable for depth in sorted((best, second)))
        number = levels[best].number or levels[second].number
        raise InputError(
            f"{sheet.source}, row {number}: it is not clear which of {upper!r} and {lower!r} is "
            f"an observable, and which an arm. Name one observable with the observables option, "
            f"as in observables={{{lower!r}: {lower!r}}}."
        )
    return best


def _evidence(level: Level, cells: list[Column], naming: Naming) -> tuple[int, int]:
    """How much says that a level's names are observables: the user's word, and then their look."""
    names = [cell.observable for cell in cells]
    spellings = {key(text) for cell in cells for text in (cell.title, cell.observable)}
    is_named = level.label == "observable" or not spellings.isdisjoint(naming.renames)
    look_measured = any(map(LIKE_AN_OBSERVABLE.search, names))
    look_treated = any(map(_LIKE_AN_ARM.search, names)) or any(map(SAMPLE_SIZE.search, names))
    return is_named - (level.label == "condition"), look_measured - look_treated


def _names_in(stack: list[Column]) -> dict[int, Column]:
    """A stack's cells with names, by depth. A cell that was merged downwards counts once."""
    names: dict[int, Column] = {}
    for depth, cell in enumerate(stack):
        if cell.observable and all(cell.title != other.title for other in names.values()):
            names[depth] = cell
    return names


def _describe(stack: list[Column], observable_level: int | None, own: Column) -> Column:
    """One description from a column's stack. `own` is its cell in the header itself."""
    if any(cell.role == "ignored" for cell in stack):
        return Column("ignored", title=own.title)
    statistics = [cell for cell in stack if cell.role not in ("name", "blank", "value")]
    values = [cell for cell in stack if cell.role == "value"]
    column = next(iter(statistics + values), Column("name"))

    names = _names_in(stack)
    observable = names.pop(observable_level, None) if observable_level is not None else None
    arm = " ".join(cell.observable for cell in names.values())
    in_arm = SAMPLE_SIZE.search(arm)
    sample_size = int(in_arm["count"]) if in_arm else max(cell.sample_size for cell in stack)
    return column._replace(
        # Only the header itself can be sure of a role, or make a table long.
        rank=own.rank if own.role == column.role else Rank.SYNONYM,
        title=column.title if statistics else own.title or (observable or column).title,
        observable=observable.observable if observable else "",
        condition=SAMPLE_SIZE.sub("", arm),
        sample_size=sample_size,
        unit=next((cell.unit for cell in reversed(stack) if cell.unit), ""),
        percentage=next((cell.percentage for cell in stack if cell.percentage), ""),
        spread=column.spread or next((cell.spread for cell in stack if cell.spread), ""),
        is_mean=any(cell.is_mean for cell in stack),
    )
