"""Tables that could pass for others. Each is written on one line, with `|` between its rows."""

import io

import openpyxl
import pandas as pd
import pytest

import bonejax as bj


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return bj.read_measurements(tmp_path / "data.csv", **options)

    return read


@pytest.fixture
def read_book(tmp_path):
    def read_book(*lines, in_percent=()):
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        for address in in_percent:
            book.active[address].number_format = "0%"
        book.save(tmp_path / "data.xlsx")
        return bj.read_measurements(tmp_path / "data.xlsx")

    return read_book


def rows(frame, *names):
    return list(frame[list(names)].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    ("text", "arms"),
    [
        (",Dmab 1 mg/kg,Dmab 3 mg/kg|Day,CTX,CTX|7,1,2", ["Dmab 1 mg/kg", "Dmab 3 mg/kg"]),
        ("Day,CTX,|,Vehicle,PTH 20 ug/day|7,1,2", ["Vehicle", "PTH 20 ug/day"]),
        (",(A) Sham,(B) OVX (8 wk)|Day,CTX,CTX|7,1,2", ["(A) Sham", "(B) OVX (8 wk)"]),
        (",Placebo:,Drug:|Day,CTX,CTX|7,1,2", ["Placebo", "Drug"]),
        (",A,B|,(n=10),(n=12)|Day,CTX,CTX|7,1,2", ["A", "B"]),
        ("TRT01P,PARAMCD,AVISIT,AVAL|A,CTX,Week 1,1|B,CTX,Week 1,2", ["A", "B"]),
        ("ARM,ARMCD,Day,CTX|Placebo,P,7,1|Drug,D,7,2", ["Placebo", "Drug"]),
        ("Mouse,Day,CTX|Ctrl 1,7,1|Ctrl 2,7,2", ["", ""]),
        ("Date,Day,CTX|2024-01-01,7,1|2024-01-05,7,2", ["", ""]),
    ],
)
def test_arms(read, text, arms):
    frame = read(text)
    assert rows(frame, "condition", "value") == list(zip(arms, [1, 2], strict=True))
    assert "unit" not in frame


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Therapy,Day,Marker,Mean|Vehicle,7,CTX,1|PTH,7,CTX,2", "row 3, column 'Therapy'"),
        ("Genotype,Day,Marker,Value|WT,7,CTX,1|KO,7,CTX,2", "row 3, column 'Genotype'"),
        ("Arm,Dose,Day,Marker,Value|a,6,7,CTX,1|a,60,7,CTX,2", "row 3, column 'Dose'"),
        ("Day,Marker,Statistic,Value|7,CTX,Mean,1|7,CTX,SD,2", "row 3, column 'Statistic'"),
        ("Mouse,Day,CTX|1,7,1|Mean,7,1", "row 3, column 'Mouse'"),
        ("Mouse,Day,CTX|Placebo,,|1,7,1|Drug,,|2,7,2", "column 'Mouse'.*arms"),
        ("Visit,Time (h),CTX|Day 1,4,1|Week 4,4,2", "row 3, column 'Visit'.*one origin"),
        ("ID,DATE,TIME,DV|1,1,8,1|1,2,8,2", "row 3, column 'DATE'"),
        ("ID,TIME,DV,FLAG|1,2,0.5,1|1,2,55,2", "row 3, column 'FLAG'.*observable"),
        ("Day,BMD,CTX,CENS|7,1,0.05,1", "column 'CENS'.*Name it 'CTX censored'"),
        ("Day,OBp (pM),LLOQ (nM)|7,BLQ,0.05", "row 2, .*gives none"),
        ("Day,CTX (% change),LLOQ (ng/mL)|7,BLQ,0.05", "row 2, .*gives none"),
        ("Day,CTX|7,0.2 ± 0.1|Values are mean ± 95% CI", "row 2, .*no SD or standard error"),
        ("Values are mean ± 2 SD|Day,CTX|7,0.2 ± 0.1", "row 3, .*no SD or standard error"),
        ("Day,Marker,Geometric mean,Geometric SD|7,CTX,1,2", "no value column"),
        ("% change in CTX and absolute BMD|Day,CTX,BMD|7,-80,1", "whether CTX is in percent"),
        ("Baseline,1|Time,CTX|Month 1,0.2", "row 1: there are data above the header"),
        ("Day,CTX,,|7,1,2*,3", "row 2, column 3: '2\\*' is not a number"),
        ("Subject,Arm,Baseline,Month 1|1,a,1,2", "each visit has a column"),
        ("TIME DV MDV|1 2 0|2 0", "row 3: spaces part it into 2 cells"),
        ("Time (weeks) CTX|1 2", "has no data"),
    ],
)
def test_refused(read, text, message):
    with pytest.raises(bj.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("time,observable,value,dose|7,CTX,1,0|7,CTX,2,60", {}, "differ in the column 'dose'"),
        ("Day,Time,CTX|1,7,1|2,7,2", {}, "differ in the column 'Day'"),
        ("Day,Hip (%)|7,1|7,2", {"observables": {"Hip (%)": "BMD"}}, "its header has %"),
    ],
)
def test_what_programs_rely_on_is_read_with_a_note(read, text, options, note):
    frame = read(text, **options)
    assert rows(frame, "time", "value") == [(7, 1), (7, 2)]
    assert frame.shape[1] == 5
    assert note in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    "text",
    [
        "week,marker,mean,std,count|4,CTX,0.2,0.1,4",
        "week,marker,n,mean,median,sd,se,min,max|4,CTX,9,0.2,0.3,0.15,0.05,0,1",
        "Week,CTX,,,|,Mean,SEM,%CV,+Error|4,0.2,0.05,9,9",
        "Week,CTX,|,(n = 4),|,Mean,SD|4,0.2,0.1",
        "Week,CTX,±|4,0.2,0.05",
        "Week,CTX,n|4,0.2 ± 0.1,4|Values are mean ± SD",
        "Time,CTX,SE|4,-80,5|Note: time in weeks|Data are % change from baseline",
        "Follow-up (weeks)|Time,CTX,SE|4,0.2,0.05|P values are for the % change",
    ],
)
def test_a_summary(read, text):
    assert rows(read(text), "time", "observable", "value", "sigma") == [(28, "CTX", 0.2, 0.05)]


def test_each_mean_keeps_its_own_kind_of_spread(read):
    assert read("Day,CTX Mean,SD,BMD Mean,SE|7,1,0.1,2,0.2")["sigma"].tolist() == [0.1, 0.2]


@pytest.mark.parametrize("text", ["Day,CTX,|0,1,|7,2,42", "Day,CTX,,|0,1,±,0.1|7,2,±,0.1"])
def test_what_is_no_replicate(read, text):
    assert read(text)["value"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Day,Cells (nM)|7,2", {"observables": {"Cells (nM)": "OBp"}}),
        ("Day,Cells (nM)|7,2", {"columns": {"Cells (nM)": "OBp"}}),
        ("Day,observable,Level (nM)|7,OBp,2", {"columns": {"Level (nM)": "value"}}),
        ("All values in nM|Day,OBp|7,2", {}),
    ],
)
def test_a_concentration_keeps_its_unit(read, text, options):
    assert rows(read(text, **options), "observable", "value", "unit") == [("OBp", 2, "nM")]


@pytest.mark.parametrize("header", ["Woche", "Zeit (Wochen)"])
def test_a_mapped_time_in_german(read, header):
    frame = read(f"{header};CTX|4;0,5", columns={header: "time"})
    assert rows(frame, "time", "value") == [(28, 0.5)]


@pytest.mark.parametrize(
    "text",
    [
        "ID TIME AMT DV|12 0 60 .|12   2 . 0.5 ",
        "TABLE NO.  1| ID  TIME  DV|  1.2000E+01  2.0000E+00  5.0000E-01",
        "ID,TIME,AMOUNT,DV|12,0,60,0|12,2,.,0.5",
    ],
)
def test_nonmem_and_monolix(read, text):
    frame = read(text, observables={"DV": "CTX"})
    assert rows(frame, "condition", "observable", "time", "value") == [("12", "CTX", 2, 0.5)]


# What pandas makes


def test_a_pivot_with_its_index_in_a_row_of_its_own(tmp_path):
    expected = [("A", "BMD", 7, 1), ("A", "CTX", 7, 2), ("B", "BMD", 7, 3), ("B", "CTX", 7, 4)]
    names = ["condition", "observable", "time", "value"]
    table = pd.DataFrame(expected, columns=names).pivot(index="time", columns=names[:2])["value"]
    table.to_excel(tmp_path / "data.xlsx")
    assert rows(bj.read_measurements(tmp_path / "data.xlsx"), *names) == expected


def test_a_grouped_summary(read):
    table = pd.DataFrame({"arm": "A", "day": 7, "CTX": [1, 3]})
    summary = table.groupby(["arm", "day"]).agg(["mean", "std", "count"])
    for frame in (bj.read_measurements(summary), read(summary.to_csv(lineterminator="|"))):
        assert rows(frame, "condition", "observable", "value") == [("A", "CTX", 2)]
        assert frame["sigma"].tolist() == pytest.approx([1])


@pytest.mark.parametrize(
    "text", ["Time in months|Time,CTX|6,0.3", "Day,CTX,SD,N,BMD,SD,N|7,1,0.1,4,2,0.2,16"]
)
def test_a_file_reads_the_same_through_pandas(read, text):
    frame = bj.read_measurements(pd.read_csv(io.StringIO(text.replace("|", "\n"))))
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), read(text).reset_index(drop=True))


# Workbooks


def test_a_limit_that_is_shown_as_a_percentage(read_book):
    frame = read_book(["Day", "CTX (% change)", "LLOQ"], [7, "BLQ", -0.9], in_percent=["C2"])
    assert rows(frame, "value", "censored") == [(0.1, 1)]


def test_percentages_that_stay_percentages(read_book):
    frame = read_book(["Day", "BV_change (%)", "BMD"], [7, -0.05, 0.02], in_percent=["B2", "C2"])
    assert frame["value"].tolist() == [-5, 0.02]
    assert "read BMD as it is stored" in frame.attrs["notes"][0]


@pytest.mark.parametrize(
    "lines",
    [
        (["Day", "Group", "CTX"], [7, "=A1", 1]),
        (["Day", "Marker", "Value"], [7, "=A1", 1]),
        (["Day", "=A1"], [7, 1]),
    ],
)
def test_an_uncalculated_formula_is_no_name(read_book, lines):
    with pytest.raises(bj.InputError, match=r"row \d.*'=A1' was never calculated"):
        read_book(*lines)
