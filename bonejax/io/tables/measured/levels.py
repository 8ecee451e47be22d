"""Which rows next to a table's header are more levels of it, and which are only titles.

A row under the header is a level if it has words, no numbers and no time. A row above it is one if
it says something that the header cannot do without: it tells apart columns that would be pooled,
names the observables or a control arm, or gives units. A title may look like that too. If taking
it for one would pool columns, and nothing shows which it is, it is refused.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from bonejax.errors import InputError
from bonejax.io.tables.cells import is_missing, is_number, is_text
from bonejax.io.tables.dates import is_date
from bonejax.io.tables.measured.changes import split_percentage
from bonejax.io.tables.measured.headers import (
    CONTROL_ARM,
    SUBJECT,
    Column,
    Rank,
    Role,
    as_name,
    classify,
)
from bonejax.io.tables.measured.naming import Naming, classify_row
from bonejax.io.tables.measured.readings import is_annotated
from bonejax.io.tables.sheets import Sheet, key, tidy
from bonejax.io.tables.times import DAYS_PER_UNIT, bare_unit, is_time

# The roles of the columns that a title can span. The others say what a row is, and end a span.
_SPANNED: tuple[Role, ...] = (
    *("name", "blank", "value", "sigma", "count", "error_bar"),
    *("unit", "censored", "lloq", "uloq", "limit"),
)
# Under the header there may be observables, statistics and units.
_MAX_LEVELS_BELOW = 3

_UNIT = re.compile(
    r"\([^)]*\)|\[[^\]]*\]|%(?! ?CV).*|(?i:percent|ratio|fold(?:[ -]change)?|a\.?u\.?)"
    r"|[fpnuµμm](?:M|mol|g)"
    # Not "PTH 80 µg/kg", which is an arm.
    r"|(?!.*\d ?(?i:[nuµμm]?g|mcg|i?u|[pnuµμm]mol) ?/)"
    r"[^\d/][^/]*/ ?(?i:[uµμmdk]?[lg]|[cm]m\S*|mmol.*|day|d|h)"
)
SAMPLE_SIZE = re.compile(r"[ ,;]*[(\[]?\bn ?= ?(?P<count>\d+)[)\]]?$", re.IGNORECASE)
# "Rep 2", "Mouse 7", or Prism's "A:Y1": it tells columns apart that are to be pooled.
_REPLICATE = re.compile(
    rf"(?:rep(?:licate)?\.?|{SUBJECT}|well|(?:\w:)?y|#)[ _#]*\d+", re.IGNORECASE
)
# The usual markers of bone. They only tell a row of observables from one of arms, or a title.
LIKE_AN_OBSERVABLE = re.compile(
    r"\b(?:[su]?[cn]tx|p[1i]np|bs?al?p|bmd|trac?p\w*|osteocalcin|o[bc][uap]?|pth|rankl|opg|bv\w*)\b",
    re.IGNORECASE,
)


class Level(NamedTuple):
    """One row of a header.

    Attributes:
        number: Its row's number, or None for the header itself.
        cells: What each cell says.
        label: The role that a word at its left, such as `Group`, gives to all its names.
        time_unit: The unit that it has in the time's column, if any.
    """

    number: int | None
    cells: list[Column]
    label: Role = "blank"
    time_unit: str = ""


def stacks_of(levels: list[Level], spanned: list[int]) -> dict[int, list[Column]]:
    """The cells over each spanned column that has any. Above its first, its neighbour's hold."""
    stacks: dict[int, list[Column]] = {}
    left = [Column("blank")] * len(levels)
    is_spanned = set(spanned)
    for index in range(len(levels[0].cells)):
        own = [level.cells[index] for level in levels]
        filled = [depth for depth, cell in enumerate(own) if cell.role != "blank"]
        if index not in is_spanned:
            # A title runs on over a column of remarks, but not into another block of times.
            if any(cell.role == "time" for cell in own):
                left = [Column("blank")] * len(levels)
        elif filled:
            left = left[: filled[0]] + own[filled[0] :]
            stacks[index] = left
    return stacks


class LevelFinder:
    """Collects the levels of a header, from the header outwards.

    Attributes:
        main: What each cell of the header itself says.
        spanned: The columns that a title can span.
        levels: The levels so far, from the top.
        other_texts: The cells of the levels other than the header itself.
        left_out: Lines for the report.
    """

    def __init__(self, sheet: Sheet, naming: Naming) -> None:
        self._sheet = sheet
        self._naming = naming
        self.main = classify_row(sheet.header, naming)
        times = [index for index, column in enumerate(self.main) if column.role == "time"]
        self._time = max(times, key=lambda index: self.main[index].rank)
        # Blanks at the far left stand over row numbers, or over nothing.
        first = next(index for index, column in enumerate(self.main) if column.role != "blank")
        self.spanned = [
            index
            for index, column in enumerate(self.main)
            if index >= first and (column.role in _SPANNED or self._is_ignored_title(index))
        ]
        self.levels = [Level(None, self.main)]
        self.other_texts: list[str] = []
        self.left_out: list[str] = []

    def _is_ignored_title(self, index: int) -> bool:
        """Whether the user leaves out a header, and so all the columns that it spans."""
        is_ignored = self.main[index].role == "ignored"
        return is_ignored and classify(self._sheet.header[index]).role in _SPANNED

    def add_levels_below(self) -> int:
        """Take the levels from among the sheet's first rows, and say how many there were."""
        for position, row in enumerate(self._sheet.rows[:_MAX_LEVELS_BELOW]):
            texts = self._texts(row)
            time_text = texts[self._time]
            time_unit = _time_unit_in(time_text)
            is_repeat = time_text == self._sheet.header[self._time]
            says_more = time_unit or any(_is_word(texts[index]) for index in self.spanned)
            is_beside_time = time_unit or is_repeat or is_missing(time_text)
            if any(map(is_number, texts)) or not (says_more and is_beside_time):
                return position

            number = self._sheet.row_numbers[position]
            level = Level(number, self._classify(texts), time_unit=time_unit)
            has_names = any(self._is_new_name(level, index) for index in self.spanned)
            if has_names and not self._divides_a_title(level):
                if not time_unit:
                    return position
                # Beside a unit of time, any unknown word is a unit too.
                level = level._replace(cells=list(map(_as_unit, texts)))
            cells = [level.cells[index] for index in self.spanned]
            has_statistics = any(cell.role in ("value", "sigma") for cell in cells)
            if not (has_statistics or any(cell.observable or cell.sample_size for cell in cells)):
                self.left_out.append(f"left out the row of units (1): {number}")
            self._add(level, texts, at=len(self.levels))
        return min(len(self._sheet.rows), _MAX_LEVELS_BELOW)

    def add_levels_above(self) -> list[str]:
        """Take the levels from among the rows above the header, and return the titles."""
        titles = []
        for number, row in reversed(self._sheet.above):
            texts = self._texts(row)
            self._refuse_measurement(number, texts)
            level = self._level_above(number, texts)
            if level is None:
                titles.append(" ".join(filter(None, row)))
            else:
                self._add(level, texts, at=0)
        return titles

    def _refuse_measurement(self, number: int, texts: list[str]) -> None:
        """Refuse a row such as `Baseline, 1`, which has too few numbers for `sheets` to notice."""
        time = texts[self._time]
        others = [texts[index] for index in self.spanned if texts[index]]
        if is_time(time) and not is_date(time) and others and all(map(is_annotated, others)):
            raise InputError(
                f"{self._sheet.source}, row {number}: there are data above the header. Move them "
                "under it, or delete them."
            )

    def _level_above(self, number: int, texts: list[str]) -> Level | None:
        """The level that a row above the header is, or None if it is a title."""
        over_data = [index for index in self.spanned if texts[index]]
        # "Placebo:, Drug:" heads columns, whereas "Study:, ABC, Site:, X" is a title.
        if len(over_data) > 1 and all(texts[index].endswith(":") for index in over_data):
            texts = [text.removesuffix(":") for text in texts]
        if not over_data or any(texts[index].endswith(":") for index in over_data):
            return None
        # A word at the left may say what the row holds, unless it heads a column of its own.
        at_left = enumerate(texts[: over_data[0]])
        corner = [text for index, text in at_left if text and not self._heads_a_column(index, text)]
        label = classify(corner[-1].rstrip(": ") if corner else "")
        if label.role in ("subject", "ignored"):
            return None

        time_unit = _time_unit_in(texts[self._time])
        level = Level(number, self._classify(texts), label.role, time_unit)
        names = {level.cells[index].observable for index in over_data} - {""}
        has_control_arm = len(names) > 1 and any(map(CONTROL_ARM.search, names))
        is_over_time = time_unit or (label.role == "time" and label.rank == Rank.PROPER)
        could_be_level = label.role in ("blank", "condition", "observable") or is_over_time

        if self._tells_twins_apart(level):
            if could_be_level or (has_control_arm and not corner[-1].endswith(":")):
                return level
            raise InputError(
                f"{self._sheet.source}, row {number}, column {over_data[0] + 1}: "
                f"{texts[over_data[0]]!r} could be part of a title, or name an arm that would "
                f"otherwise be pooled with the rest. If the row names arms, write Group in place "
                f"of {corner[-1]!r}; if not, delete the row."
            )
        if not could_be_level:
            return None
        cells = [level.cells[index] for index in over_data]
        is_units = not names and any(cell.unit or cell.sample_size for cell in cells)
        if has_control_arm or is_units or self._supplies_observables(names):
            return level
        if label.role == "blank" and over_data[0] > 0:
            self.left_out.append(f"left out the title above the header (1): {number}")
        return None

    def _add(self, level: Level, texts: list[str], at: int) -> None:
        self.levels.insert(at, level)
        self.other_texts += texts
        for index, cell in enumerate(level.cells):
            # A column such as `Group` may have its header in any level.
            if self.main[index].role == "blank" and cell.role not in (*_SPANNED, "ignored", "dose"):
                self.main[index] = cell
                self.spanned = [each for each in self.spanned if each != index]

    def _texts(self, row: Sequence[object]) -> list[str]:
        """A row's cells, as many as the header has."""
        width = len(self.main)
        texts = [tidy(cell) for cell in row[:width]] + [""] * (width - len(row))
        return ["" if classify(text).role == "blank" else text for text in texts]

    def _classify(self, texts: list[str]) -> list[Column]:
        """What a row's cells say, if it is a level other than the header itself."""
        cells = classify_row(texts, self._naming)
        for index in set(range(len(cells))) - set(self.spanned):
            if cells[index].role == "name":  # such as a unit of time, or the start of a title
                cells[index] = Column("blank")
        has_statistics = any(cell.role in ("value", "sigma") for cell in cells)
        for index in self.spanned:
            text = texts[index]
            if cells[index].role == "ignored" and text:
                continue
            if is_missing(text):
                cells[index] = Column("blank")
            elif size := SAMPLE_SIZE.fullmatch(text):
                cells[index] = Column("name", sample_size=int(size["count"]))
            elif _UNIT.fullmatch(text):
                cells[index] = _as_unit(text)
            elif _REPLICATE.fullmatch(text):
                cells[index] = Column("value", title=text)
            elif self.main[index].role != "blank" or index > self._time:
                # With no `Mean` or `SD` beside them, `Low`, `N` and `Treatment` are plain names.
                is_statistic = has_statistics and cells[index].role in _SPANNED
                if not is_statistic and cells[index].role not in ("name", "unread"):
                    cells[index] = as_name(cells[index])
        return cells

    def _is_new_name(self, level: Level, index: int) -> bool:
        """Whether a cell has a name, other than the header's own, merged downwards."""
        name = level.cells[index].observable
        return bool(name) and name != self.main[index].observable

    def _heads_a_column(self, index: int, text: str) -> bool:
        """Whether a cell above the header repeats it, or stands in for a blank left of the time."""
        is_over_blank = self.main[index].role == "blank" and index < self._time
        return text == self._sheet.header[index] or (
            is_over_blank and classify(text).role != "name"
        )

    def _divides_a_title(self, level: Level) -> bool:
        """Whether a level gives different names to columns that have the same cells above it."""
        stacks = stacks_of([*self.levels, level], self.spanned)
        names = defaultdict(set)
        for *upper, own in stacks.values():
            names[_meaning(upper)].add(own.observable)
        return any(len(each - {""}) > 1 for each in names.values())

    def _tells_twins_apart(self, level: Level) -> bool:
        """Whether a level differs over columns that have the same cells under it."""
        stacks = stacks_of([level, *self.levels], self.spanned)
        meanings = defaultdict(set)
        left: list[Column] = []
        for index, (own, *under) in stacks.items():
            # Without this level, a column with nothing under it would be its neighbour's replicate.
            is_replicate = all(cell.role == "blank" for cell in under) and self._sheet.is_filled(
                index
            )
            lower = left[1:] if is_replicate and left and left[0].observable else under
            left = [own, *lower]
            if any(cell.role in ("name", "value") for cell in lower):
                meanings[_meaning(lower)].add((own.observable, own.role == "sigma"))
        return any(len(each) > 1 for each in meanings.values())

    def _supplies_observables(self, names: set[str]) -> bool:
        """Whether some names say what the levels so far, with only statistics or arms, are of."""
        renames = self._naming.renames
        cells = [cell for level in self.levels for cell in level.cells]
        if any(cell.role == "observable" or key(cell.title) in renames for cell in cells):
            return False
        below = [cell.observable for cell in cells if cell.observable]
        if below and not any(map(CONTROL_ARM.search, below)):
            return False
        return any(LIKE_AN_OBSERVABLE.match(name) or key(name) in renames for name in names)


def _is_word(text: str) -> bool:
    return is_text(text) and not is_annotated(text)


def _time_unit_in(text: str) -> str:
    unit = bare_unit(text)
    return unit if unit in DAYS_PER_UNIT else ""


def _as_unit(text: str) -> Column:
    if is_missing(text):
        return Column("blank")
    is_bracketed = text[0] in "([" and text[-1] in ")]"
    unit, percentage = split_percentage(text[1:-1].strip() if is_bracketed else text)
    return Column("name", title=text, unit="" if percentage else unit, percentage=percentage)


def is_row_of_units(texts: Sequence[str]) -> bool:
    """Whether a row holds nothing but units, as `weeks, pM` does."""
    return all(_UNIT.fullmatch(text) or _time_unit_in(text) for text in texts if text)


def _meaning(cells: Sequence[Column]) -> tuple[tuple[Role, str], ...]:
    return tuple((cell.role, key(cell.observable or cell.title)) for cell in cells)
