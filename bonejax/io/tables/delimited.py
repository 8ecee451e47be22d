"""A table in a text file, with any usual encoding and delimiter."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from bonejax.errors import InputError
from bonejax.io.files import decode
from bonejax.io.tables.sheets import (
    TITLE_ROWS,
    HeaderTest,
    Row,
    Sheet,
    check_length,
    filled_rows,
    find_header,
    find_table,
)


def read_delimited(
    source: str, content: bytes, is_header: HeaderTest, encoding: str | None
) -> Sheet | None:
    """The table, under whichever delimiter gives the widest header."""
    check_length(source, max(content.count(b"\n"), content.count(b"\r")))
    try:
        text = decode(content.decode(encoding).encode() if encoding else content)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{source} cannot be read as {encoding}: {error}. Try another.") from None

    def header_width(delimiter: str) -> int:
        rows = _text_rows(source, text[:100_000], delimiter, strict=False)
        top = list(itertools.islice(filled_rows(rows), TITLE_ROWS))
        position = find_header(top, is_header)
        return 0 if position is None else len(top[position][1])

    delimiter = max("\t;,|", key=header_width)
    if not header_width(delimiter):
        return None
    table = find_table(source, _text_rows(source, text, delimiter, strict=True), is_header)
    return None if table is None else table._replace(delimiter=delimiter)


def _text_rows(source: str, text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    # A strict reader refuses spaces after a closing quote.
    lines = io.StringIO(re.sub(f'" +(?=[{delimiter}\n]|$)', '"', text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Check its quotation marks.") from None
