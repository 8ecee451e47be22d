"""Files as people save them give the same result as a clean file."""

import datetime

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bonejax as bj
from bonejax.io.tables import sheets

CLEAN = "time,observable,value,sigma\n0,Größe,-1.5,0.25\n7,OBa,1250.5,2\n"
EXPECTED = [[0, "Größe", -1.5, 0.25, ""], [7, "OBa", 1250.5, 2, ""]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, FIRST, SECOND = CLEAN.splitlines()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "data.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bj.read_measurements(path, **options)

    return read


def workbook(folder, **pages):
    book = openpyxl.Workbook()
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, line_end):
    assert read(CLEAN.replace("\n", line_end).encode(encoding)).values.tolist() == EXPECTED


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "thousands points": GERMAN.replace("1250", "1.250"),
    "thousands spaces": GERMAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "spaces": CLEAN.replace(",", " , ").replace("OBa", '"OBa"'),
    "other names": CLEAN.replace("value,sigma", "Value (pM),SD"),
    "title": "Trial 3, week 12\n\n" + CLEAN,
    "title like a header": "Time,12:30\nSamples,2\nOperator,JB\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": CLEAN.replace(",", ",,").replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "dash for minus": CLEAN.replace("-", "–"),
    "full-width": CLEAN.replace("1250.5", "１２５０．５").replace("OBa", "ＯＢａ"),
    "separate accents": CLEAN.replace("ö", "o\u0308"),
    "padding": CLEAN.replace("OBa", "OBa\0"),
    "stray byte": b"\xb5M\n" + CLEAN.encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_result(read, form):
    frame = read(FORMS[form])
    assert (frame.values.tolist(), frame.attrs["left_out"]) == (EXPECTED, [])


def test_many_accents_are_still_western(read):
    name = "Hétérogénéité"
    assert read(f"time,{name}\n0,1".encode("cp1252"))["observable"].item() == name


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Кость"), ("gbk", "骨密度")])
def test_another_code_page(read, encoding, name):
    content = f"time,{name}\n0,1.5\n".encode(encoding)
    assert read(content)["value"].item() == 1.5
    assert read(content, encoding=encoding)["observable"].item() == name


@pytest.mark.parametrize("missing", ["NA", "n/a", ".", "", " ", "NaN", "#N/A", "–"])
def test_a_missing_value(read, missing):
    frame = read(f"{CLEAN}9,OBa,{missing},1\n9,OBa,1,{missing}\n")
    assert frame["sigma"].isna().tolist() == [False, False, True]
    assert frame.attrs["left_out"] == ["left out rows without a value (1): 4"]


def test_unsorted_rows_and_replicates_are_all_kept(read):
    frame = read("\n".join([HEADER, SECOND, FIRST, SECOND]))
    assert frame.values.tolist() == [EXPECTED[1], EXPECTED[0], EXPECTED[1]]
    assert read("time,CTX,CTX\n0,1,2")["value"].tolist() == [1, 2]


def test_a_grouped_number_shows_the_decimal_mark(read):
    assert read("time\tCTX\n0\t1.250,5\n1\t1,250")["value"].tolist() == [1250.5, 1.25]


def test_a_workbook(tmp_path):
    rows = [["Trial"], [], [None, *HEADER.split(",")], [None, *EXPECTED[0][:4]]]
    rows.append([None, "7", "OBa", "1250,5", 2])
    frame = bj.read_measurements(workbook(tmp_path, notes=[["Read me"]], data=rows))
    assert (frame.values.tolist(), frame.index.tolist()) == (EXPECTED, [4, 5])


def test_choosing_a_sheet(tmp_path):
    path = workbook(tmp_path, one=[["time", "a"], [0, 1]], two=[["time", "a"], [0, 2]])
    assert bj.read_measurements(path, sheet="two")["value"].item() == 2
    with pytest.raises(bj.InputError, match=r"'one'.*'two'.*sheet option"):
        bj.read_measurements(path)
    with pytest.raises(bj.InputError, match="Did you mean 'two'"):
        bj.read_measurements(path, sheet="twoo")


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [("=1+1", "calculate"), (datetime.date(2020, 1, 2), "Dates"), ("#DIV/0!", "plain number")],
)
def test_a_cell_that_is_no_number(tmp_path, cell, remedy):
    path = workbook(tmp_path, data=[["time", "a"], [0, 1], [1, cell]])
    with pytest.raises(bj.InputError, match=f"xlsx, sheet 'data', row 3, column 'a'.*{remedy}"):
        bj.read_measurements(path)


def test_a_workbook_that_cannot_be_read(tmp_path, read, monkeypatch):
    content = workbook(tmp_path, data=[["time", "a"], *[[0, 1]] * 200]).read_bytes()
    with pytest.raises(bj.InputError, match=r"not a whole \.xlsx"):
        read(content[:-100])
    with pytest.raises(bj.InputError, match="old or a locked"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))
    monkeypatch.setattr(sheets, "MAX_ROWS", 10)
    with pytest.raises(bj.InputError, match="limit of 10 rows"):
        read(content)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(
        st.tuples(
            st.floats(0, allow_nan=False),
            st.sampled_from(["OBp", "day", "time", "β CTX"]),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from([",.", "\t.", ";,"]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_every_number_survives_exactly(read, rows, marks, encoding):
    delimiter, decimal = marks
    lines = [("time", "observable", "value"), *rows]
    text = "\n".join(delimiter.join(map(str, line)) for line in lines).replace(".", decimal)
    frame = read(text.encode(encoding))
    assert frame[list(lines[0])].values.tolist() == list(map(list, rows))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.tuples(*[st.text('01.,- "eNA', max_size=4)] * 2), max_size=4))
def test_every_row_is_read_reported_or_refused(read, rows):
    quoted = [";".join('"' + cell.replace('"', '""') + '"' for cell in row) for row in rows]
    try:
        frame = read("\n".join(["time;a", *quoted]))
    except bj.InputError:
        return
    reported = [int(n) for line in frame.attrs["left_out"] for n in line.split(":")[1].split(",")]
    filled = [number for number, row in enumerate(rows, 2) if "".join(row).strip()]
    assert sorted([*frame.index, *reported]) == filled
