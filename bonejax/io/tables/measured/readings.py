"""A measured value as people write it: a number, or `0.9 ± 0.1`, `-85%`, `<0.05` or `BLQ`."""

import math
import re
from typing import NamedTuple

import numpy as np

from bonejax.io.tables.cells import PLUS_MINUS, NumberReader, is_number
from bonejax.io.tables.sheets import Sheet, tidy

# Where the true value lies, if it was beyond a limit of quantification. These are Monolix's codes.
BELOW = 1
ABOVE = -1

# Loose, since `NumberReader` reads what it finds.
_NUMBER = r"[-+−–]?[.,]?\d(?:[\d.,'’ ]*\d)?\.?(?:e[-+]?\d+)?"
_LOWER_LIMIT = r"(?:l?loq|lod|dl|lql)"
_BELOW_WORDS = (
    rf"(?:blq|bql|bll?oq|blod|bdl|(?:<=?|≤|below) ?{_LOWER_LIMIT}"
    r"|below (?:the )?(?:limit of \w+|detection(?: limit)?))"
)
_ABOVE_WORDS = r"(?:alq|aql|aloq|(?:>=?|≥|above) ?u?loq)"
_WITHOUT_NUMBER = re.compile(rf"(?P<below>{_BELOW_WORDS})|{_ABOVE_WORDS}", re.IGNORECASE)
# "<0.05", "BLQ (<0.05)" or "<LLOQ (0.05)".
_WITH_LIMIT = re.compile(
    rf"(?:(?P<below>{_BELOW_WORDS} ?\(?<?|<=?|≤)|{_ABOVE_WORDS} ?\(?>?|>=?|≥) ?"
    rf"(?P<value>{_NUMBER}) ?(?P<percent>%)?\)?",
    re.IGNORECASE,
)
# "-85%", "0.9 ± 0.1" or "0.9 (0.1)".
_WITH_SPREAD = re.compile(
    rf"(?P<value>{_NUMBER}) ?(?P<percent>%)?"
    rf"(?: ?(?:{PLUS_MINUS}|(?P<bracket>\()) ?(?P<spread>{_NUMBER}) ?(?P<spread_percent>%)?"
    r"(?(bracket)\)))?",
    re.IGNORECASE,
)


class Readings(NamedTuple):
    """What some cells of a column say.

    Attributes:
        values: Each value or limit. It is NaN if the cell is missing, or is a word such as `BLQ`.
        spreads: The number after `±`, or NaN.
        censored: `BELOW`, `ABOVE`, or 0 for a value that was measured.
        has_percent_sign: Whether the cell has one.
    """

    values: np.ndarray
    spreads: np.ndarray
    censored: np.ndarray
    has_percent_sign: np.ndarray


def is_annotated(text: str) -> bool:
    """Whether a cell has one of the forms of a value, with or without its annotations."""
    return any(form.fullmatch(text) for form in (_WITH_SPREAD, _WITH_LIMIT, _WITHOUT_NUMBER))


def read_values(
    sheet: Sheet, reader: NumberReader, column: int, positions: np.ndarray, *, has_spreads: bool
) -> Readings:
    """A column's cells in some rows. `0.9 (0.1)` is read only if its header promises spreads."""
    count = len(positions)
    values = []
    spreads = np.full(count, np.nan)
    censored = np.zeros(count, np.int8)
    has_percent_sign = np.zeros(count, bool)
    rows = sheet.rows
    for index, position in enumerate(positions.tolist()):
        cell = rows[position][column]
        try:
            values.append(reader.read(cell))
        except (ValueError, OverflowError) as refusal:
            text = tidy(cell)
            if is_number(text) or not is_annotated(text):
                raise sheet.error(position, column, str(refusal)) from None
            try:
                value, spreads[index], censored[index] = _read_annotated(text, reader, has_spreads)
            except ValueError as error:
                raise sheet.error(position, column, str(error)) from None
            values.append(value)
            has_percent_sign[index] = "%" in text
    return Readings(np.array(values, float), spreads, censored, has_percent_sign)


def as_shown(
    sheet: Sheet, column: int, positions: np.ndarray, numbers: np.ndarray, is_in_percent: np.ndarray
) -> np.ndarray:
    """A column's numbers, with those that are in percent as a workbook shows them."""
    shown = numbers.copy()
    indices = np.flatnonzero(is_in_percent)
    shown[indices[sheet.shows_percent(column, positions[indices])]] *= 100
    return shown


def _read_annotated(text: str, reader: NumberReader, has_spreads: bool) -> tuple[float, float, int]:
    """A cell's value, spread and censoring."""
    if word := _WITHOUT_NUMBER.fullmatch(text):
        return math.nan, math.nan, BELOW if word["below"] else ABOVE
    if limit := _WITH_LIMIT.fullmatch(text):
        return reader.read(limit["value"]), math.nan, BELOW if limit["below"] else ABOVE

    parts = _WITH_SPREAD.fullmatch(text)
    assert parts is not None  # it is annotated, and this is the only form left
    if parts["bracket"] and not has_spreads:
        raise ValueError(
            f"{text!r} is not a number. If the brackets hold a spread, say which in the header, "
            "as in 'CTX mean (SD)' or 'CTX mean (SE)'."
        )
    return reader.read(parts["value"]), reader.read(parts["spread"] or ""), 0
