"""Calendar dates as people type them, counted in days from the date of day 0.

The hard case is `01/02/2024`, which is in February in Britain and in January in America. It is read
only if another date in its column, such as `13/02/2024`, shows which number is the day.

The parsers of pandas and dateutil are not used, because they guess that order cell by cell, and
make up whatever a date lacks.
"""

import contextlib
import datetime
import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bonejax.io.tables.sheets import Sheet, tidy

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS_PER_YEAR = len(_MONTH_NAMES)
_YEARS_PER_CENTURY = 100
_DAY = datetime.timedelta(days=1)

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]|$)")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY_OF_MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_MONTH_NAME = r"(?P<month>[a-z]{3,9})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_GAP = r"[-/., ]{0,2}"
_TIME_OF_DAY = (
    r"(?:(?:[t :]|, )(?P<hour>\d\d?)(?P<after_hour>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>am|pm)? ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(_WEEKDAY + date + _TIME_OF_DAY)
    for date in (
        # 2024/1/5, 2024-Jan-05 or 2024年1月5日
        r"(?P<year>\d{4})[-/. 年](?P<month>\d\d?|[a-z]{3,9})[-/. 月](?P<day>\d\d?)日?",
        # 5.1.2024 or 05/01/24, whose day and month may be the other way round
        r"(?P<day>\d\d?)(?P<separator>[-/.]) ?(?P<month>\d\d?)(?P=separator) ?" + _YEAR,
        # 5 Jan 2024, 05-Jan-24 or SAS's 05JAN2024
        _DAY_OF_MONTH + _GAP + _MONTH_NAME + _GAP + _YEAR,
        # Jan 5, 2024
        _MONTH_NAME + _GAP + _DAY_OF_MONTH + r"[-/., ]{1,2}" + _YEAR,
    )
]

_WRITE_ISO = "Write the dates year first, as in 2024-02-01."

_Order = Literal["day first", "month first"]


class _WrittenDate(NamedTuple):
    """A date's parts, before the order of its day and month is known.

    Attributes:
        year: As written, so perhaps without its century.
        month: The month, if the day comes first.
        day: The day, if it comes first.
        time_of_day: In ISO 8601's form, with any time zone.
        separator: What stands between the day and the month. It is empty if their order is certain.
    """

    year: int
    month: int
    day: int
    time_of_day: str
    separator: str

    def order_shown(self) -> _Order | None:
        """The order that this date proves, by a number too large for a month."""
        if not self.separator or (self.day > _MONTHS_PER_YEAR) == (self.month > _MONTHS_PER_YEAR):
            return None
        return "day first" if self.day > _MONTHS_PER_YEAR else "month first"

    def moment(self, order: _Order | None, near_year: int) -> datetime.datetime:
        """The date and time. A year of two digits is the one nearest to `near_year`."""
        # The countries that write points put the day first.
        needs_order = self.separator in ("/", "-") and self.day != self.month
        if needs_order and order is None and max(self.day, self.month) <= _MONTHS_PER_YEAR:
            raise ValueError(f"could have the day or the month first. {_WRITE_ISO}")
        is_swapped = self.separator and order == "month first"
        month, day = (self.day, self.month) if is_swapped else (self.month, self.day)
        year = self.year
        if year < _YEARS_PER_CENTURY:
            year += _YEARS_PER_CENTURY * round((near_year - year) / _YEARS_PER_CENTURY)
        iso_text = f"{year:04}-{month:02}-{day:02}T{self.time_of_day}"
        try:
            return datetime.datetime.fromisoformat(iso_text)
        except ValueError:
            raise ValueError("is not in the calendar. Correct it.") from None


# One date


def is_date(cell: object) -> bool:
    """Whether a cell has the form of a date, with or without a time of day."""
    text = tidy(cell)
    return _from_iso(text) is not None or _split(text) is not None


def read_date(date: object) -> datetime.datetime | None:
    """A date by itself, or None if it is none or could be read in two ways."""
    text = tidy(date)
    written = _split(text)
    # Without another date to go by, a year needs its century.
    if written is not None and written.year >= _YEARS_PER_CENTURY:
        with contextlib.suppress(ValueError):
            return written.moment(written.order_shown(), written.year)
    return _from_iso(text)


def _from_iso(text: str) -> datetime.datetime | None:
    """The quick way, for ISO 8601. The dates of a workbook or a DataFrame print in that form."""
    if _ISO.match(text):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    return None


def _split(text: str) -> _WrittenDate | None:
    lower = text.lower()
    match = next(filter(None, (form.fullmatch(lower) for form in _FORMS)), None)
    month = None if match is None else _month_number(match["month"])
    if match is None or month is None:
        return None
    separator = match.groupdict().get("separator", "")
    return _WrittenDate(int(match["year"]), month, int(match["day"]), _iso_time(match), separator)


def _month_number(month: str) -> int | None:
    """A month's number, from that or from the start of its English name."""
    if month.isdigit():
        return int(month)
    numbers = (number for number, name in enumerate(_MONTH_NAMES, 1) if name.startswith(month))
    return next(numbers, None)


def _iso_time(match: re.Match[str]) -> str:
    if match["hour"] is None:
        return "00:00"
    hour = int(match["hour"])
    if match["half"] == "pm" and hour < 12:
        hour += 12
    elif match["half"] == "am" and hour == 12:
        hour = 0
    zone = match["zone"] or ""
    return f"{hour:02}{match['after_hour']}{'Z' if zone.isalpha() else zone}"


# A column of dates


def days_since(
    origin: datetime.datetime, sheet: Sheet, column: int, positions: np.ndarray
) -> np.ndarray:
    """The days from an origin to the dates in some rows, with NaN where a cell is no date."""
    codes, texts = pd.factorize(sheet.texts(column, positions))
    moments = [_from_iso(text) for text in texts]
    if None in moments:
        written_dates = _written_dates(sheet, column)
        order = _order_shown(sheet, column, written_dates)
        for code, text in enumerate(texts):
            if text not in written_dates:
                continue
            try:
                moments[code] = written_dates[text].moment(order, origin.year)
            except ValueError as error:
                position = positions[np.argmax(codes == code)]
                raise sheet.error(position, column, f"{text!r} {error}") from None
    return np.array(_elapsed_days(origin, moments))[codes]


def _written_dates(sheet: Sheet, column: int) -> dict[str, _WrittenDate]:
    """The dates that are not in ISO's form, by their text. Even a row without a value counts."""
    texts = pd.unique(sheet.texts(column, np.arange(len(sheet.rows))))
    dates = {text: _split(text) for text in texts if _from_iso(text) is None}
    return {text: date for text, date in dates.items() if date is not None}


def _order_shown(sheet: Sheet, column: int, dates: dict[str, _WrittenDate]) -> _Order | None:
    """Whether a column puts the day or the month first, if any of its dates shows that."""
    examples: dict[_Order, str] = {}
    for text, date in dates.items():
        if order := date.order_shown():
            examples.setdefault(order, text)
    if not examples:
        return None

    (order, example), *others = examples.items()
    everywhere = np.arange(len(sheet.rows))
    if others:
        other_order, other_example = others[0]
        problem = f"{{}} has the {other_order}, but {example!r} has the {order}. {_WRITE_ISO}"
        is_other = sheet.texts(column, everywhere) == other_example
        sheet.refuse(column, everywhere, is_other, problem)

    # A spreadsheet that expects the other order turns 01/02/2024 into the wrong date, and leaves
    # 13/02/2024 as text. So none of the dates that it made has a day too large for a month.
    cells = (row[column] for row in sheet.rows)
    converted = [cell for cell in cells if isinstance(cell, datetime.date) and cell is not pd.NaT]
    could_be_swapped = all(date.day <= _MONTHS_PER_YEAR for date in converted)
    if could_be_swapped and any(date.day != date.month for date in converted):
        problem = (
            "{} is text among true dates, so a spreadsheet may have swapped their days and "
            f"months. Check them. {_WRITE_ISO}"
        )
        sheet.refuse(column, everywhere, sheet.texts(column, everywhere) == example, problem)
    return order


def _elapsed_days(
    origin: datetime.datetime, moments: list[datetime.datetime | None]
) -> list[float]:
    """The days to each moment. Whatever has no time zone is in that of the origin.

    An origin that has none takes the zone of the moment nearest to it.
    """
    zoned = [moment for moment in moments if moment is not None and moment.tzinfo is not None]
    local_origin = origin.replace(tzinfo=None)
    if zoned and origin.tzinfo is None:
        nearest = min(zoned, key=lambda moment: abs(moment.replace(tzinfo=None) - local_origin))
        origin = origin.replace(tzinfo=nearest.tzinfo)

    def days_to(moment: datetime.datetime) -> float:
        return (moment - (local_origin if moment.tzinfo is None else origin)) / _DAY

    return [np.nan if moment is None else days_to(moment) for moment in moments]
