"""Times as people write them: visits by name, durations and dates."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bonejax as bj
from bonejax.io.tables import dates, times

MONTH = 30.4375
NEW_YEAR = "2024-01-01"


def days(*cells, header="time", **options):
    table = pd.DataFrame({header: pd.Series(cells, dtype=object), "CTX": 1})
    return bj.read_measurements(table, **options)["time"].tolist()


# Visits and durations


def test_a_table_of_visits(read):
    frame = read("Time,CTX\nBaseline,1\nMonth 1,0.15\nMonth 6,0.3\n")
    assert (frame["time"].tolist(), frame.attrs["left_out"]) == ([0, MONTH, 182.625], [])


SPELLINGS = {
    0: ["Baseline", "BL", "Pre-dose", "predose", "Day 0", "Visit 2 (Baseline)"],
    0.25: ["6h", "6 hrs", "Hour 6", "360 min", "6 h post-dose", datetime.timedelta(hours=6)],
    1.5: ["1.5 d", "1,5 days", "1 days 12:00:00", "1 day, 12:00:00", pd.Timedelta(hours=36)],
    14: ["Day 14", "D14", "day_14", "DAY14", "Day 14 pre-dose", np.timedelta64(2, "W")],
    84: ["Week 12", "W12", "Wk. 12", "12 wk", "12w", "Visit 3 (Week 12)", "V3: W12"],
    6 * MONTH: ["Month 6", "M6", "6 months", "6 mo", "6 mths", "6-month visit", "0.5 y"],
    730.5: ["Year 2", "Y2", "2 yrs"],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_a_time_with_its_own_unit(expected):
    cells = SPELLINGS[expected]
    assert days(*cells) == pytest.approx([expected] * len(cells))
    assert all(map(times.is_time, cells))


@pytest.mark.parametrize(
    "cell",
    [
        *("Visit 3", "V3", "S1", "Screening", "End of study", "Week", "Weeks 1-2", "Jan 2024"),
        *("Day-7", "1,000 h", "Visit 3 (pre-dose)", "2 h pre-dose", "60 mg"),
    ],
)
def test_a_visit_without_a_certain_time_is_refused(cell):
    with pytest.raises(bj.InputError, match=r"row 1, column 'time': .*Write its time") as error:
        days("Baseline", cell)
    assert repr(cell) in str(error.value)
    assert not times.is_time(cell)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["Baseline", 30, "Day 60"], {}, [0, 30, 60]),
        ([0, "Week 2", "inf"], {}, [0, 14, math.inf]),
        (["Day 1", 2, "Month 1"], {"header": "Week"}, [1, 14, MONTH]),
        (["Day 1", 2], {"header": "Time (h)", "time_unit": "weeks"}, [1, 14]),
        (["Day 1", "Day 8"], {"time_origin": 1}, [0, 7]),
        (["Baseline", "Week 4"], {"time_origin": -2}, [14, 42]),
        (["Week 7", "Day 50"], {"time_origin": 49, "time_unit": "days"}, [0, 1]),
        (["Day -7", "Day −1", "Day 1"], {"drop_earlier": True}, [1]),
        (["6 m"], {"header": "Time (months)"}, [6 * MONTH]),
        (["6 m"], {"time_unit": "min"}, [6 / 1440]),
        (["2 w", "6M", "1 y"], {}, [14, 6 * MONTH, 365.25]),
        (["6 m", "30 min", "2 h"], {}, [6 / 1440, 30 / 1440, 2 / 24]),
        (["12:30", datetime.time(6), 48], {"time_unit": "hours"}, [12.5 / 24, 0.25, 2]),
    ],
)
def test_the_column_and_the_options_settle_the_rest(cells, options, expected):
    assert days(*cells, **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["Baseline", "6 m"], {}, "row 1.*'6 m' could be minutes or months"),
        (["24 h", "6 m"], {}, "row 1.*'6 m' could be minutes or months"),
        (["2 h", "1 wk", "6 m"], {}, "row 2.*'6 m' could be minutes or months"),
        (["Week 4", 8], {}, "row 1.*'8' has no unit.*time unit option"),
        (["12:30"], {}, "row 0.*'12:30' could be a time of day.*time unit option"),
        ([datetime.time(12, 30)], {}, "row 0.*could be a time of day"),
        (["Day 1", "Week 4"], {"time_origin": 1}, "mixes units"),
        (["Day -7"], {}, "row 0.*'Day -7' is negative"),
        (["Baseline", None], {}, "row 1.*needs its time"),
        (["Baseline", "=A2+7"], {}, "row 1.*recalculate"),
    ],
)
def test_what_is_not_settled_is_refused(cells, options, message):
    with pytest.raises(bj.InputError, match=message):
        days(*cells, **options)


def test_only_plain_numbers_need_a_unit_beside_them(read):
    frame = read("time,time_unit,CTX\nBaseline,,1\n2,weeks,1\nDay 20,,1\n")
    assert frame["time"].tolist() == [0, 14, 20]


@pytest.mark.parametrize(
    "rows", ["Day 1,1\nWeek 1,\nWeek 2,1", "0,1\nBaseline,NA\n14,1", "BL,1\nDay 7\nD14,1"]
)
def test_a_missed_visit_is_no_heading(read, rows):
    frame = read(f"time,CTX\n{rows}\n")
    assert frame.attrs["left_out"] == ["left out rows without a value (1): 3"]


def test_a_visit_above_plain_numbers_may_head_them(read):
    with pytest.raises(bj.InputError, match=r"row 2, .*'Day 1'.*If it heads the rows"):
        read("Time (h),CTX\nDay 1,\n0,1\n4,2\nDay 8,\n0,1\n4,3\n")


# Dates


def test_the_spellings_of_a_date():
    cells = [
        *("2024-01-05", "2024/1/5", "2024-Jan-05", "2024年1月5日", "5.1.2024", "05.01.24"),
        *("5 Jan 2024", "05-Jan-24", "05JAN2024", "5th January 2024", "Jan 5, 2024"),
        *("Friday, January 5, 2024", datetime.date(2024, 1, 5), np.datetime64("2024-01-05")),
    ]
    assert days(*cells, time_origin=NEW_YEAR) == [4] * len(cells)
    assert all(map(times.is_time, cells))


def test_the_spellings_of_a_time_of_day():
    cells = [
        *("2024-01-05T18:00", "2024-01-05 18:00:00.000", "5.1.2024 18:00", "Jan 5, 2024 6:00 PM"),
        *("05JAN2024:18:00:00", pd.Timestamp("2024-01-05 18:00"), "5 Jan 2024 12:00 am"),
    ]
    assert days(*cells, time_origin=NEW_YEAR) == [4.75] * 6 + [4]


@pytest.mark.parametrize(
    "origin",
    [
        *(NEW_YEAR, "2024-01-01T00:00", "1 Jan 2024", datetime.date(2024, 1, 1)),
        *(datetime.datetime(2024, 1, 1), pd.Timestamp(NEW_YEAR), np.datetime64(NEW_YEAR)),
    ],
)
def test_the_spellings_of_an_origin(origin):
    assert days("2024-03-01", "inf", time_origin=origin) == [60, math.inf]


@pytest.mark.parametrize(
    ("cells", "origin", "expected"),
    [
        (["01/02/2024", "13/02/2024"], NEW_YEAR, [31, 43]),
        (["01/02/2024", "02/13/2024"], NEW_YEAR, [1, 43]),
        (["1-2-24", "2-13-24"], NEW_YEAR, [1, 43]),
        (["02/02/2024"], NEW_YEAR, [32]),
        (["31-Dec-99", "01-Jan-00"], "1999-12-30", [1, 2]),
        (["2024-01-02T06:00+06:00", "2024-01-02T00:00Z"], "2024-01-01T00:00Z", [1, 1]),
        (["2024-01-02T06:00+06:00"], NEW_YEAR, [1.25]),
        (["2024-01-02T06:00"], "2024-01-01T00:00-05:00", [1.25]),
        # Summer time began in between, so an hour less has passed.
        (["2024-03-30T00:00+01:00", "2024-04-01T00:00+02:00"], "2024-03-30", [0, 47 / 24]),
    ],
)
def test_a_column_of_dates(cells, origin, expected):
    assert days(*cells, time_origin=origin) == pytest.approx(expected)


def test_a_row_without_a_value_shows_the_order_too(read):
    frame = read("time,CTX\n01/02/2024,1\n13/02/2024,\n03/03/2024,1\n", time_origin=NEW_YEAR)
    assert frame["time"].tolist() == [31, 62]


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_dataframe_of_timestamps(zone):
    index = pd.date_range("2023-12-25", periods=3, freq="7D", tz=zone, name="time")
    table = pd.DataFrame({"CTX": 1}, index)
    frame = bj.read_measurements(table, time_origin=NEW_YEAR, drop_earlier=True)
    assert frame["time"].tolist() == [0, 7]


@pytest.mark.parametrize(
    ("cells", "origin", "message"),
    [
        (["2024-01-05"], 0, "row 0.*is a date. Set the time origin option"),
        ([0, pd.Timestamp("2024-01-05")], 7, "row 1.*is a date. Set the time origin option"),
        (["2024-01-05", 7], NEW_YEAR, "row 1.*'7' is not a date, but the time origin is one"),
        (["Baseline"], NEW_YEAR, "row 0.*'Baseline' is not a date"),
        (["2024-01-05", pd.NaT], NEW_YEAR, "row 1.*needs its time"),
        (["2023-12-31"], NEW_YEAR, "row 0.*before the origin"),
        (["2024-02-30"], NEW_YEAR, "row 0.*not in the calendar"),
        (["01/01/2024", "01/02/2024"], NEW_YEAR, "row 1.*day or the month first.*year first"),
        (["13/02/2024", "02/14/2024"], NEW_YEAR, "row 1.*month first, but '13/02/2024'"),
        ([datetime.date(2024, 1, 2), "13/02/2024"], NEW_YEAR, "row 1.*may have swapped"),
        (["2024-03-05"], "01/02/2024", "origin '01/02/2024' is not allowed"),
        (["2024-03-05"], pd.NaT, "origin NaT is not allowed"),
        ([7], datetime.timedelta(weeks=1), "origin .* is not allowed"),
    ],
)
def test_a_date_that_is_not_settled_is_refused(cells, origin, message):
    with pytest.raises(bj.InputError, match=message):
        days(*cells, time_origin=origin)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.integers(0, 4000), min_size=1, max_size=4),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"]),
)
def test_dates_are_read_rightly_or_refused_as_ambiguous(elapsed, form):
    origin = datetime.date(1995, 6, 20)
    written = [origin + datetime.timedelta(days=day) for day in elapsed]
    cells = [date.strftime(form) for date in written]
    shows_order = any(date.day > 12 for date in written)
    if "/" in form and not shows_order and any(date.day != date.month for date in written):
        with pytest.raises(bj.InputError, match="day or the month first"):
            days(*cells, time_origin=origin)
    else:
        assert days(*cells, time_origin=origin) == elapsed


@pytest.mark.parametrize(
    ("module", "parser", "cells", "origin"),
    [
        (times, "_read_named", ["Baseline", "Week 1"], 0),
        (dates, "_split", ["5 Jan 2024", "6 Jan 2024"], NEW_YEAR),
    ],
)
def test_each_distinct_cell_is_parsed_once(monkeypatch, module, parser, cells, origin):
    parse = getattr(module, parser)
    parsed = []
    monkeypatch.setattr(module, parser, lambda cell: parsed.append(cell) or parse(cell))
    assert len(days(*cells * 500, time_origin=origin)) == 1000
    assert len(parsed) < 20
