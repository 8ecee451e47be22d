"""Numbers as people type them. One that could be read in two ways is refused, never guessed."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bonejax.errors import InputError
from bonejax.io.tables.sheets import Sheet, tidy

_MISSING = {"", ".", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "-", "—"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or a thousands one?
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?P<fraction>(?!\1)[.,]\d*)?")


def is_missing(cell: Any) -> bool:
    """Whether a cell says that there is no value."""
    return _text(cell) in _MISSING


def is_text(cell: Any) -> bool:
    """Whether a cell holds something that is neither a number nor a missing value."""
    text = _text(cell)
    return not (text in _MISSING or _is_plain(text) or _GROUPED.fullmatch(text))


def _text(cell: Any) -> str:
    """A cell without typographic signs, or the quote that marks text in a spreadsheet."""
    text = tidy(cell).lower().lstrip("'")
    return text.replace("−", "-").replace("–", "-").replace("∞", "inf")


def _is_plain(text: str) -> bool:
    return bool(_PLAIN.fullmatch(text.replace(",", ".")))


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the numbers that can be read in only one way."""
    marks: set[str] = set()
    for cell in cells:
        if not any(mark in cell and mark not in marks for mark in ".,"):
            continue
        text = _text(cell)
        if _is_plain(text) and not _EITHER.fullmatch(text):
            marks.update(mark for mark in ".," if mark in text)
        elif (grouped := _GROUPED.fullmatch(text)) and grouped["fraction"]:
            marks.add(grouped["fraction"][0])
    return marks


class Remedies(NamedTuple):
    """What a refusal advises, which depends on what the table is for."""

    ambiguous: str
    text: str
    limit: str  # for a cell such as <0.05

    def for_cell(self, cell: Any) -> str:
        """The advice for a cell that is not a number."""
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta | np.timedelta64):
            return "Dates and durations are not read: give a plain number, such as days elapsed."
        if _text(cell).startswith("="):
            return "Open and save the workbook in a spreadsheet program, to calculate it."
        return self.limit if _text(cell).startswith(("<", ">", "≤", "≥")) else self.text


class Numbers:
    """Reads a sheet's numbers, with the decimal mark that is given or that the sheet shows."""

    def __init__(
        self, sheet: Sheet, columns: Iterable[int], decimal: str | None, remedies: Remedies
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal = {decimal!r} is not allowed. Give '.' or ','.")
        self.sheet, self.stated, self.remedies = sheet, decimal is not None, remedies
        cells = (row[i] for i in columns for _, row in sheet.rows if isinstance(row[i], str))
        shown = _marks_shown(cells) or {"," if sheet.delimiter == ";" else "."}
        self.decimal = decimal or (shown.pop() if len(shown) == 1 else None)

    def column(self, column: int, rows: Iterable[int] | None = None) -> np.ndarray:
        """A column's numbers, at some positions or all, with NaN where one is missing."""
        chosen = self.sheet.rows if rows is None else (self.sheet.rows[i] for i in rows)
        values = []
        for number, cells in chosen:
            try:
                values.append(self._read(cells[column]))
            except (ValueError, OverflowError) as error:
                raise self.sheet.error(number, column, str(error)) from None
        return np.array(values, float)

    def _read(self, cell: Any) -> float:
        if isinstance(cell, str):
            if self.decimal == "." and _PLAIN.fullmatch(cell):  # nearly every cell, so kept quick
                return float(cell)
        elif isinstance(cell, numbers.Real) and not isinstance(cell, bool | np.timedelta64):
            return float(cell)
        if (text := _text(cell)) in _MISSING:
            return math.nan
        either, grouped = _EITHER.fullmatch(text), _GROUPED.fullmatch(text)
        if either and either[1] != self.decimal and not self.stated:
            raise ValueError(
                f"{text!r} is ambiguous: it could be {text.replace(',', '.')} or "
                f"{text.replace(either[1], '')}. {self.remedies.ambiguous}"
            )
        if grouped and not (either and either[1] == self.decimal):
            text = text.replace(grouped[1], "")
        if not _is_plain(text):
            raise ValueError(f"{tidy(cell)!r:.60} is not a number. {self.remedies.for_cell(cell)}")
        return float(text.replace(",", "."))
