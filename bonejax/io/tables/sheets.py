"""A table's header and cells, found among a file's rows before any cell is interpreted.

A row has a *number*, by which the user knows it: its line in a text file, or its row in a workbook.
It also has a *position*, its index in `Sheet.rows`. Code works with positions, and messages give
numbers.
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bonejax.errors import InputError
from bonejax.io.tables.shown import Percentage, Uncalculated

# A cell is text, or from a workbook or a DataFrame whatever that holds.
Cells = Sequence[object]
# A row's number and its cells. A plain pair, because a million of them may be made.
NumberedRow = tuple[int, Cells]
# Whether a row of tidied cells could be the header that the caller is looking for. The answer may
# be a number, which is larger for a surer header, and zero for none.
HeaderTest = Callable[[list[str]], int]

# Every cell is held as a Python object, so a wrong file of any length could exhaust the memory.
MAX_ROWS = 1_000_000
# How many filled rows are searched for the header. Titles and notes may stand above it.
HEADER_SEARCH_ROWS = 100
# A report lists this many rows or columns of each kind, so that it stays on one line.
_MAX_LISTED = 10

# By itself LibreOffice keeps the 0 that XlsxWriter stores for a formula, and saves it as a result.
RECALCULATE = "Open the workbook, recalculate it (Ctrl+Shift+F9 in LibreOffice) and save it."
_UNCALCULATED = "the formula {} was never calculated. " + RECALCULATE

# Loose on purpose: it only tells a row of data from a row of words. `cells` reads the numbers.
_LIKE_A_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
# Tables for `str.translate`. Unicode's NFKC form would narrow full-width characters too, but would
# also turn 10² into 102.
_DROP_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\ufeff"))
_FULL_WIDTH_OFFSET = ord("！") - ord("!")
_NARROW_FULL_WIDTH = {code + _FULL_WIDTH_OFFSET: code for code in range(ord("!"), ord("~") + 1)}
_PLAIN_CHARACTERS = _DROP_INVISIBLE | _NARROW_FULL_WIDTH


def tidy(cell: object) -> str:
    """A cell as text, without stray spaces or invisible characters."""
    if not isinstance(cell, str):
        if pd.isna(cell) is True:  # a list in a cell gives an array
            return ""
        # A spreadsheet keeps 15 digits, so this shows what was typed, and 1.0 as 1.
        cell = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if not cell.isascii() or "\0" in cell:
        cell = unicodedata.normalize("NFC", cell.translate(_PLAIN_CHARACTERS))
    return " ".join(cell.split())


def key(name: object) -> str:
    """A name as it is compared: without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", tidy(name)).casefold()


def by_header(
    mapping: Mapping[str, str | None], headers: Iterable[str], spelling: Callable[[str], str] = key
) -> dict[str, str | None]:
    """A `columns` option from the file's headers to our names, even if written the other way."""
    present = set(map(spelling, headers))
    oriented: dict[str, str | None] = {}
    for name, target in mapping.items():
        if target and spelling(name) not in present and spelling(target) in present:
            oriented[target] = name
        else:
            oriented[name] = target
    return oriented


def counted(what: str, names: Sequence[object]) -> str:
    """A line of a report: what was done, to how many rows or columns, and the first of them."""
    listed = [str(name) for name in names[:_MAX_LISTED]]
    if len(names) > _MAX_LISTED:
        listed.append("...")
    return f"{what} ({len(names)}): {', '.join(listed)}"


class Sheet(NamedTuple):
    """A header, and the rows under it that are not empty.

    Attributes:
        source: What messages call the table, such as its file's name.
        header: Each column's name, tidied. It is empty for a column that has none.
        rows: The cells of each row, which is at least as long as the header.
        row_numbers: The number of each row.
        delimiter: What separates the cells, in a text file. It hints at the decimal mark.
        notes: What the user should know of how the source was read, for the reader's report.
        column_numbers: The number of each column, if that is not simply its place from 1.
        above: The filled rows above the header, tidied: titles, or more rows of the header.
    """

    source: str
    header: list[str]
    rows: list[Cells]
    row_numbers: list[int]
    delimiter: str = ""
    notes: tuple[str, ...] = ()
    column_numbers: tuple[int, ...] = ()
    above: tuple[tuple[int, list[str]], ...] = ()

    def texts(self, column: int, positions: np.ndarray) -> np.ndarray:
        """A column's cells in some rows, tidied."""
        rows = self.rows
        return np.array([tidy(rows[position][column]) for position in positions.tolist()], object)

    def names(self, column: int, positions: np.ndarray) -> np.ndarray:
        """As `texts`, for a column in which any text is valid, so that a formula's would pass."""
        rows = self.rows
        is_formula = [isinstance(rows[each][column], Uncalculated) for each in positions.tolist()]
        self.refuse(column, positions, is_formula, _UNCALCULATED)
        return self.texts(column, positions)

    def shows_percent(self, column: int, positions: np.ndarray) -> np.ndarray:
        """Which of a column's cells a workbook shows as percentages: its -85% holds -0.85."""
        rows = self.rows
        shows = [isinstance(rows[position][column], Percentage) for position in positions.tolist()]
        return np.array(shows, bool)

    def is_filled(self, column: int) -> bool:
        """Whether a column holds anything under its header."""
        return any(tidy(cells[column]) for cells in self.rows)

    def label(self, column: int) -> str:
        """What messages call a column: its name in quotes, or else its number from 1."""
        name = self.header[column] if column < len(self.header) else ""
        number = self.column_numbers[column] if column < len(self.column_numbers) else column + 1
        return repr(name) if name else str(number)

    def describe_rows(self, what: str, positions: np.ndarray) -> str:
        """A line of a report about some rows."""
        return counted(what, [self.row_numbers[position] for position in positions.tolist()])

    def error(self, position: int, column: int, problem: str) -> InputError:
        """An error that says where a cell is."""
        place = f"row {self.row_numbers[position]}, column {self.label(column)}"
        return InputError(f"{self.source}, {place}: {problem}")

    def refuse(self, column: int, positions: np.ndarray, is_bad: ArrayLike, problem: str) -> None:
        """Raise for the first of some rows that is bad. `{}` in `problem` stands for its cell."""
        if np.any(is_bad):
            position = positions[np.argmax(is_bad)]
            cell = tidy(self.rows[position][column])
            raise self.error(position, column, problem.format(repr(cell)))


def check_length(source: str, row_count: int) -> None:
    """Refuse more rows than the limit, with an allowance for those above the header."""
    if row_count > MAX_ROWS + HEADER_SEARCH_ROWS:
        raise InputError(f"{source} is over the limit of {MAX_ROWS:,} rows. Thin or average it.")


def find_sheet(source: str, rows: Iterable[NumberedRow], is_header: HeaderTest) -> Sheet | None:
    """The table under the header, or None if no row is one."""
    filled = _filled_rows(rows)
    top = _top_rows(filled, is_header)
    header_index = find_header(top, is_header)
    if header_index is None:
        return None
    header_number, header = top[header_index]
    for cell in header:
        if isinstance(cell, Uncalculated):
            raise InputError(f"{source}, row {header_number}: {_UNCALCULATED.format(repr(cell))}")
    for number, cells in top[:header_index]:
        if _holds_data(cells):
            raise InputError(
                f"{source}, row {number}: there are data above the header, which is in row "
                f"{header_number}. Move them under it, or delete them."
            )

    above = tuple((number, list(map(tidy, cells))) for number, cells in top[:header_index])
    # A header's second row is the wider one, if the blanks after the last title were not saved.
    for _, cells in top[header_index + 1 : header_index + 2]:
        if _count_numbers(cells) == 0:
            header = [*header, *[""] * (len(cells) - len(header))]

    body: list[Cells] = []
    row_numbers = []
    for number, cells in itertools.chain(top[header_index + 1 :], filled):
        padding = [""] * (len(header) - len(cells))  # some programs drop empty cells at a row's end
        body.append((*cells, *padding))
        row_numbers.append(number)
    return Sheet(source, list(map(tidy, header)), body, row_numbers, above=above)


def header_width(rows: Iterable[NumberedRow], is_header: HeaderTest) -> int:
    """How many cells the header has, or zero if no row is one."""
    top = _top_rows(_filled_rows(rows), is_header)
    header_index = find_header(top, is_header)
    if header_index is None:
        return 0
    _, header = top[header_index]
    return len(header)


def _top_rows(filled: Iterator[NumberedRow], is_header: HeaderTest) -> list[NumberedRow]:
    """The rows that are searched for the header, with one that pandas has split made whole.

    Under columns of several levels, pandas gives the names of the index a row of their own:

        arm         Placebo
        marker      CTX     BMD
        time
    """
    top = list(itertools.islice(filled, HEADER_SEARCH_ROWS))
    for index, ((_, upper), (number, lower)) in enumerate(itertools.pairwise(top)):
        if _count_numbers(lower):
            break
        labels = list(map(tidy, upper))
        names = list(itertools.takewhile(bool, map(tidy, lower)))
        width = len(names)
        if not names or any(labels[: width - 1]) or any(map(tidy, lower[width:])):
            continue
        if is_header(labels) or (is_header(names) and labels[width - 1]):
            continue
        joined = names + labels[width:]
        is_over_data = any(_count_numbers(cells[width:]) for _, cells in top[index + 2 : index + 3])
        if is_over_data and any(labels[width:]) and is_header(joined):
            return [*top[:index], (number, joined), *top[index + 2 :]]
    return top


class _HeaderRank(NamedTuple):
    """How likely a row is to be the header. Ranks compare field by field."""

    has_no_numbers: bool
    sureness: int
    filled_cells: int


def find_header(top: list[NumberedRow], is_header: HeaderTest) -> int | None:
    """The header's index among a table's first rows.

    A title, a row of units or a row of data that says "day" can pass the test too. The header
    is the surest, and then the fullest, such row without numbers before the data begin.
    """
    candidates: dict[int, _HeaderRank] = {}
    for index, (_, cells) in enumerate(top):
        if candidates and _holds_data(cells):
            break
        texts = list(map(tidy, cells))
        if sureness := is_header(texts):
            has_no_numbers = _count_numbers(cells) == 0
            candidates[index] = _HeaderRank(has_no_numbers, sureness, sum(map(bool, texts)))
    return max(candidates, key=lambda index: candidates[index], default=None)


def _filled_rows(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    return ((number, cells) for number, cells in rows if any(map(tidy, cells)))


def _holds_data(cells: Cells) -> bool:
    """A measurement has a time and a value, whereas a title may well have one number."""
    return _count_numbers(cells) > 1


def _count_numbers(cells: Cells) -> int:
    return sum(bool(_LIKE_A_NUMBER.fullmatch(tidy(cell))) for cell in cells)
