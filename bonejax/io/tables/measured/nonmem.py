"""The rows of a NONMEM or Monolix table that are no measurements: comments, doses and the like."""

import re

import numpy as np

from bonejax.io.tables.cells import NumberReader, is_missing, is_number
from bonejax.io.tables.measured.layouts import Layout
from bonejax.io.tables.sheets import Sheet

# What NONMEM's usual IGNORE=C, IGNORE=# and IGNORE=@ pass over.
_COMMENT = re.compile(r"[Cc#@].*")
_WHOLE_NUMBER = re.compile(r"(?P<digits>-?\d+)[.,]0*")
# As NONMEM's own output tables print every number.
_WITH_EXPONENT = re.compile(r"-?\d\.\d{4,}E\+\d{2,3}")


def other_rows(sheet: Sheet, layout: Layout, reader: NumberReader) -> dict[str, np.ndarray]:
    """The positions of the rows that are no measurements, by what the report calls them."""
    if not layout.is_nonmem:
        return {}
    is_comment = _is_comment(sheet, layout.body)
    records = layout.body[~is_comment]

    # The amount decides only where nothing else does, since a dose's row may hold a value too.
    columns = layout.having("event") or layout.having("amount")
    is_other = np.zeros(len(records), bool)
    for column in columns:
        is_other |= np.nan_to_num(reader.column(column, records)) != 0
    headers = " or ".join(sheet.header[column] for column in columns)
    return {
        "rows of comments": layout.body[is_comment],
        f"rows whose {headers} is not 0, which are no measurements": records[is_other],
    }


def _is_comment(sheet: Sheet, positions: np.ndarray) -> np.ndarray:
    texts = sheet.texts(0, positions)
    distinct = set(texts)
    marks = {text for text in distinct if _COMMENT.fullmatch(text)}
    rest = [text for text in distinct - marks if not is_missing(text)]
    # Among subjects called A and B, or C1 and C2, a C starts no comment.
    is_for_comments = sheet.header[0].upper() in ("C", "#")
    if not (is_for_comments or (rest and all(map(is_number, rest)))):
        marks = {text for text in marks if text.startswith("#")} if rest else set()
    return np.array([text in marks for text in texts], bool)


def as_code(text: str) -> str:
    """An ID or a DVID without the `.0` that it gains in a table of floats."""
    if _WITH_EXPONENT.fullmatch(text):
        text = str(float(text))
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole["digits"] if whole else text
