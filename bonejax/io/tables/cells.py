"""Numbers as people type them. One that could be read in two ways is refused, never guessed.

The hard case is `1,250`, which is 1.25 in Germany and 1250 in Britain. Most numbers show which mark
is the decimal one, as `0,5` and `1.250,5` do. So the whole sheet is searched for those first, and
an ambiguous number is read only if its mark is the decimal one, or if the user has said which is.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.sheets import RECALCULATE, Sheet, tidy

_MISSING = {"", ".", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "-", "—"}
# With a decimal point and nothing between the thousands, as `float` reads it.
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
# Such as 1,250, whose one mark could be a decimal mark or a thousands separator.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
# Such as 1 250 000 or 1.250,5: one separator between the thousands, and another mark after them.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}"
    r"(?P<separator>[., '’])\d{3}((?P=separator)\d{3})*"
    r"(?P<fraction>(?!(?P=separator))[.,]\d*)?"
)
PLUS_MINUS = r"(?:±|\+/?-)"
# What stands around the numbers of a cell such as `<0,05` or `0,9 ± 0,1`.
_AROUND_NUMBERS = re.compile(rf" ?(?:[<>≤≥]=?|[%()]|{PLUS_MINUS}) ?")


def is_missing(cell: object) -> bool:
    """Whether a cell says that there is no value."""
    return _normalised(cell) in _MISSING


def is_text(cell: object) -> bool:
    """Whether a cell holds something that is neither a number nor a missing value."""
    text = _normalised(cell)
    return not (text in _MISSING or _is_ungrouped_number(text) or _GROUPED.fullmatch(text))


def is_number(cell: object) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return not (is_text(cell) or is_missing(cell))


def _normalised(cell: object) -> str:
    """A cell in lower case, without typographic signs or a spreadsheet's leading quote."""
    text = tidy(cell).lower().lstrip("'")
    return text.replace("−", "-").replace("–", "-").replace("∞", "inf")


def _is_ungrouped_number(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text.replace(",", ".")))


class Remedies(NamedTuple):
    """What a refusal advises, which depends on what the table is for.

    Attributes:
        ambiguous: For a cell such as `1,250`.
        censored: For one such as `<0.05`.
        text: For any other text.
    """

    ambiguous: str
    censored: str
    text: str

    def for_cell(self, cell: object) -> str:
        """The advice for a cell that is not a number."""
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.timedelta64):
            return "Dates and durations are not read: give a plain number, such as days elapsed."
        text = _normalised(cell)
        if text.startswith("="):
            return RECALCULATE
        return self.censored if text.startswith(("<", ">", "≤", "≥")) else self.text


class NumberReader:
    """Reads a sheet's numbers, with the decimal mark that is given or that the sheet shows.

    Args:
        sheet: The sheet.
        numeric_columns: The columns whose cells may show the mark.
        decimal: The mark, if the user has given it.
        remedies: What to advise about a cell that cannot be read.
    """

    def __init__(
        self, sheet: Sheet, numeric_columns: Iterable[int], decimal: str | None, remedies: Remedies
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal = {decimal!r} is not allowed. Give '.' or ','.")
        self._sheet = sheet
        self._remedies = remedies
        self._decimal_is_given = decimal is not None
        self._decimal = decimal or _infer_decimal_mark(sheet, numeric_columns)

    def column(self, column: int, positions: np.ndarray | None = None) -> np.ndarray:
        """A column's numbers, in some rows or in all, with NaN where one is missing."""
        rows = self._sheet.rows
        values = []
        for position in range(len(rows)) if positions is None else positions.tolist():
            try:
                values.append(self.read(rows[position][column]))
            except (ValueError, OverflowError) as error:
                raise self._sheet.error(position, column, str(error)) from None
        return np.array(values, float)

    def read(self, cell: object) -> float:
        """One cell's number, or NaN if it is missing. Any other cell raises a `ValueError`."""
        # Nearly every cell is a plain number, as text or not, so those take the quick way.
        if isinstance(cell, str):
            if self._decimal == "." and _PLAIN.fullmatch(cell):
                return float(cell)
        elif isinstance(cell, numbers.Real) and not isinstance(cell, bool | np.timedelta64):
            return float(cell)

        text = _normalised(cell)
        if text in _MISSING:
            return math.nan
        text = self._without_thousands_separator(text)
        if not _is_ungrouped_number(text):
            raise ValueError(f"{tidy(cell)!r:.60} is not a number. {self._remedies.for_cell(cell)}")
        return float(text.replace(",", "."))

    def _without_thousands_separator(self, text: str) -> str:
        if ambiguous := _AMBIGUOUS.fullmatch(text):
            mark = ambiguous["mark"]
            if mark == self._decimal:
                return text
            # A mark that was only inferred is too little to make a number a thousand times larger.
            if not self._decimal_is_given:
                raise ValueError(
                    f"{text!r} is ambiguous: it could be {text.replace(',', '.')} or "
                    f"{text.replace(mark, '')}. {self._remedies.ambiguous}"
                )
        if grouped := _GROUPED.fullmatch(text):
            return text.replace(grouped["separator"], "")
        return text


def _infer_decimal_mark(sheet: Sheet, columns: Iterable[int]) -> str | None:
    """The decimal mark that a sheet's numbers show, or None if they show both."""
    shown: set[str] = set()
    for column in columns:
        for cells in sheet.rows:
            cell = cells[column]
            # Only text with a mark that has not been seen yet is worth the slow look.
            if isinstance(cell, str) and any(mark in cell and mark not in shown for mark in ".,"):
                for number in _AROUND_NUMBERS.split(_normalised(cell)):
                    shown |= _decimal_marks_in(number)
    if not shown:
        # Spreadsheets put semicolons between cells where the decimal mark is a comma.
        return "," if sheet.delimiter == ";" else "."
    return shown.pop() if len(shown) == 1 else None


def _decimal_marks_in(text: str) -> set[str]:
    """A number's decimal mark, if it has one and can be read in only one way."""
    if _is_ungrouped_number(text) and not _AMBIGUOUS.fullmatch(text):
        return {mark for mark in ".," if mark in text}
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped["fraction"]:
        return {grouped["fraction"][0]}
    return set()
