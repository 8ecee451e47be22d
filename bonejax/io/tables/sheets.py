"""A table's header and cells, found among rows before any cell is interpreted."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bonejax.errors import InputError

MOST_ROWS, MEGABYTES = 1_000_000, 200
TITLE_ROWS = 100  # how far down the header may be
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.I)
# Invisible characters go, and full-width ones narrow. NFKC would also turn 10² into 102.
_PLAINER = dict.fromkeys([0, 0x200B, 0xFEFF]) | {c + 0xFEE0: c for c in range(0x21, 0x7F)}
Row = tuple[int, Sequence[Any]]
HeaderTest = Callable[[list[str]], bool]


class Sheet(NamedTuple):
    """A header, and the rows under it that are not empty, with their numbers in the file."""

    source: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""

    def error(self, row: int, column: int, problem: str) -> InputError:
        """An error that says where a cell is."""
        name = self.header[column] if column < len(self.header) else ""
        label = repr(name) if name else column + 1
        return InputError(f"{self.source}, row {row}, column {label}: {problem}")


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces."""
    if not isinstance(cell, str):
        if pd.isna(cell) is True:  # a list in a cell gives an array
            return ""
        cell = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    if not cell.isascii() or "\0" in cell:
        cell = unicodedata.normalize("NFC", cell.translate(_PLAINER))
    return " ".join(cell.split())


def check_length(source: str, rows: int) -> None:
    """Refuse more rows than the limit."""
    if rows > MOST_ROWS + TITLE_ROWS:
        raise InputError(f"{source} is over the limit of {MOST_ROWS:,} rows. Thin or average it.")


def filled_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty."""
    return (row for row in rows if any(map(tidy, row[1])))


def _count_numbers(cells: Sequence[Any]) -> int:
    return sum(bool(_NUMBER.fullmatch(tidy(cell))) for cell in cells)


def find_header(top: list[Row], is_header: HeaderTest) -> int | None:
    """The header's position among a table's first rows.

    A title, a row of units or a row of data that says "day" can pass the test too. The header
    is the fullest such row without numbers before the data begin.
    """
    ranks: dict[int, tuple[bool, int]] = {}
    for position, (_, cells) in enumerate(top):
        texts, numbers = list(map(tidy, cells)), _count_numbers(cells)
        if numbers > 1 and ranks:
            break
        if is_header(texts):
            ranks[position] = numbers == 0, sum(map(bool, texts))
    return max(ranks, key=ranks.__getitem__, default=None)


def find_table(source: str, rows: Iterable[Row], is_header: HeaderTest) -> Sheet | None:
    """The table under the header, or None if no row is one."""
    filled = filled_rows(rows)
    top = list(itertools.islice(filled, TITLE_ROWS))
    if (position := find_header(top, is_header)) is None:
        return None
    header_number, header = top[position]
    for number, cells in top[:position]:
        if _count_numbers(cells) > 1:
            raise InputError(
                f"{source}, row {number}: there are data above the header, which is in row "
                f"{header_number}. Move them under it, or delete them."
            )
    width = len(header)
    body: list[Row] = [
        (number, (*cells, *[""] * (width - len(cells))))
        for number, cells in itertools.chain(top[position + 1 :], filled)
    ]
    return Sheet(source, list(map(tidy, header)), body)
