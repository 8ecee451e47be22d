"""Numbers as people type them. One that could be read in two ways is refused, never guessed."""

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from bonejax.errors import InputError
from bonejax.io.sheets import Sheet, tidy

_MISSING = {"", ".", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "-", "–", "—"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or a thousands one?
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*(?P<fraction>(?!\1)[.,]\d*)?")


def is_missing(cell: Any) -> bool:
    """Whether a cell says that there is no value."""
    return tidy(cell).lower() in _MISSING


def _text(cell: Any) -> str:
    return tidy(cell).lower().replace("−", "-").replace("∞", "inf").lstrip("'")


class Numbers:
    """Reads a sheet's numbers, with the decimal mark that is given or that the sheet shows."""

    def __init__(self, sheet: Sheet, columns: Iterable[int], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal = {decimal!r} is not allowed. Give '.' or ','.")
        self.sheet, self.stated = sheet, decimal is not None
        cells = {row[i] for i in columns for _, row in sheet.rows if isinstance(row[i], str)}
        marked = (x for x in map(_text, cells) if not _EITHER.fullmatch(x))
        seen = {m for x in marked if _PLAIN.fullmatch(x.replace(",", ".")) for m in ".," if m in x}
        shown = seen or {"," if sheet.delimiter == ";" else "."}
        self.decimal = decimal or (shown.pop() if len(shown) == 1 else None)

    def column(self, column: int, rows: Iterable[int] | None = None) -> np.ndarray:
        """A column's numbers, at some positions or all, with NaN where one is missing."""
        chosen = self.sheet.rows if rows is None else (self.sheet.rows[i] for i in rows)
        values = []
        for number, cells in chosen:
            try:
                values.append(self._read(cells[column]))
            except ValueError as error:
                raise self.sheet.error(number, column, str(error)) from None
        return np.array(values, float)

    def _read(self, cell: Any) -> float:
        if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
            return float(cell)
        if (text := _text(cell)) in _MISSING:
            return math.nan
        either, grouped = _EITHER.fullmatch(text), _GROUPED.fullmatch(text)
        if either and either[1] != self.decimal and not self.stated:
            raise ValueError(
                f"{text!r} is ambiguous: it could be {text.replace(',', '.')} or "
                f"{text.replace(either[1], '')}. Set the decimal option to '.' or ','."
            )
        if grouped and not (either and either[1] == self.decimal):
            text = text.replace(grouped[1], "")
        if not _PLAIN.fullmatch(text := text.replace(",", ".")):
            remedy = "Write a plain number, or NA if there is none."
            if text.startswith(("<", ">", "≤", "≥")):
                remedy = "A value beyond a detection limit cannot be fitted: give a number, or NA."
            elif text.startswith("="):
                remedy = "Open and save the workbook in a spreadsheet program, to calculate it."
            raise ValueError(f"{tidy(cell)!r:.60} is not a number. {remedy}")
        return float(text)
