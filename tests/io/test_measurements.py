"""Layouts, options and errors of the reader."""

import math

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from bonejax.io.tables import sheets
from tests.outside_data import outside_data

LONG = "time,observable,value,sigma\n0,OBp,1.5,0.1\n7,OBa,2.5,0.2\n"


def points(frame):
    return frame[["time", "observable", "value"]].values.tolist()


def test_a_long_table(read):
    frame = read(LONG)
    assert list(frame) == ["time", "observable", "value", "sigma", "condition"]
    assert frame.values.tolist() == [[0, "OBp", 1.5, 0.1, ""], [7, "OBa", 2.5, 0.2, ""]]
    assert (frame.index.tolist(), frame.attrs["left_out"]) == ([2, 3], [])


def test_a_wide_table(read):
    frame = read("Time (weeks),OBp,CTX,CTX SD,Condition\n0,1,,,a\n2,3,4,0.5,b\n")
    assert points(frame) == [[0, "OBp", 1], [14, "OBp", 3], [14, "CTX", 4]]
    np.testing.assert_array_equal(frame["sigma"], [np.nan, np.nan, 0.5])
    assert frame["condition"].tolist() == ["a", "b", "b"]


def test_a_last_sigma_column_is_shared(read):
    assert read("time,OBp,OBa,sigma\n0,1,2,0.5\n")["sigma"].tolist() == [0.5, 0.5]


def test_a_sigma_that_may_be_relative_is_not_used_unasked(read):
    frame = read(LONG.replace("sigma", "SD (%)"))
    assert frame["sigma"].isna().all()
    assert frame.attrs["left_out"] == ["left out the column 'SD (%)'; map it or ignore it"]


def test_a_petab_table(read):
    frame = read(
        "observableId\tpreequilibrationConditionId\tsimulationConditionId\tmeasurement\ttime\t"
        "noiseParameters\tdatasetId\nOBa\t\tlow\t1\t7\t0.5\td\nOBa\t\thigh\t2\tinf\tsd_OBa\td\n"
    )
    assert points(frame) == [[7, "OBa", 1], [math.inf, "OBa", 2]]
    np.testing.assert_array_equal(frame["sigma"], [0.5, np.nan])
    assert (frame["condition"].tolist(), frame.attrs["left_out"]) == (["low", "high"], [])


@pytest.mark.parametrize(
    ("header", "days"),
    [
        ("t", 2),
        ("Time (weeks)", 14),
        ("TIME [h]", 2 / 24),
        ("time_in_weeks", 14),
        ("Time / min", 2 / 1440),
        ("Time (in months)", 365.25 / 6),
        ("Time（years）", 730.5),
        ("Week", 14),
    ],
)
def test_a_header_gives_the_unit(read, header, days):
    assert read(f"{header},OBp\n2,1\n")["time"].item() == pytest.approx(days)


@pytest.mark.parametrize(
    ("header", "days"),
    [("Age (wk)", 14), ("Study week", 14), ("age_w", 14), ("WeeksOnDrug", 14), ("y", 2)],
)
def test_a_mapped_header_gives_the_unit(read, header, days):
    assert read(f"{header},OBp\n2,1\n", columns={header: "time"})["time"].item() == days


@pytest.mark.parametrize("units", ["weeks,pM", "(weeks),", "[wk],[pM]"])
def test_a_row_of_units_gives_the_unit(read, units):
    frame = read(f"Time,OBp\n{units}\n2,1\n")
    assert points(frame) == [[14, "OBp", 1]]
    assert frame.attrs["left_out"] == ["left out the row of units (1): 2"]


def test_a_row_that_names_its_unit_is_not_taken_for_the_header(read):
    frame = read("time,time_unit,OBp\n0,day,NA\n1,day,5\n2,week,6\n3,day,7\n")
    assert points(frame) == [[1, "OBp", 5], [14, "OBp", 6], [3, "OBp", 7]]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Zeit,Wert\n1,2", {"columns": {"zeit": "time", "Wert": "CTX"}}, [1, "CTX", 2]),
        ("Zeit,CTX\n1,2", {"columns": {"time": "Zeit"}}, [1, "CTX", 2]),
        ("Zeit,CTX\n1,2", {"columns": {"Zeit": "time (weeks)"}}, [7, "CTX", 2]),
        ("time,visit,CTX\n9:30,1,2", {"columns": {"visit": "time"}}, [1, "CTX", 2]),
        ("time,CTX,note\n1,2,x", {"columns": {"note": None}}, [1, "CTX", 2]),
        ("time,CTX,E [a] 1,E [a] 2\n1,2,3,4", {"ignore": "e [a]*"}, [1, "CTX", 2]),
        ("time,a,b\n1,2,x", {"observables": {"A": "CTX", "b": None}}, [1, "CTX", 2]),
        (LONG, {"observables": {"OBp": None, "oba": "CTX"}}, [7, "CTX", 2.5]),
        ("Time (d),CTX\n3,2", {"time_unit": "Weeks", "time_origin": 1}, [14, "CTX", 2]),
        (LONG, {"time_origin": 5, "drop_earlier": True}, [2, "OBa", 2.5]),
        ("time\tCTX\n1\t1,250", {"decimal": ","}, [1, "CTX", 1.25]),
        ("time\tCTX\n1\t1,250", {"decimal": "."}, [1, "CTX", 1250]),
    ],
)
def test_options(read, text, options, expected):
    assert points(read(text, **options)) == [expected]


def test_what_is_left_out_is_reported(read, caplog):
    frame = read(
        "time,observable,value,dose,\n0,OBp,1,5,\n7,OBp,NA,5,x\n9,OBp,2,6,\n* fasting\n",
        time_origin=1,
        drop_earlier=True,
    )
    assert frame.attrs["left_out"] == [
        "left out rows before the origin (1): 2",
        "left out rows without a value (2): 3, 5",
        "left out the column 'dose'; map it or ignore it",
        "left out the column 5; map it or ignore it",
    ]
    assert [line.split(": ", 1)[1] for line in caplog.messages] == frame.attrs["left_out"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("2.5", '"2,500"'), "row 3, column 'value': '2,500' is ambiguous"),
        ("time;CTX\n0;1.250", "row 2, column 'CTX': '1.250' is ambiguous"),
        ("time;CTX\n0,5;1.5\n1;1,250", "row 3, column 'CTX': '1,250' is ambiguous"),
        (LONG.replace("0.2", "<0.2"), "row 3, column 'sigma': '<0.2' is not a number"),
        (LONG.replace("2.5", "10²"), "row 3, column 'value': '10²' is not a number"),
        (LONG.replace("2.5", "inf"), "row 3, column 'value': 'inf' is not finite"),
        (LONG.replace("2.5", "2,5"), "row 3, column 5: there are more cells"),
        (LONG.replace("0.2", "0"), "row 3, column 'sigma': a sigma of '0'"),
        (LONG.replace("0.2", "-1"), "row 3, column 'sigma': a sigma of '-1'"),
        (LONG.replace("7", "-7"), "row 3, column 'time': the time '-7' is negative"),
        (LONG.replace("7", ""), "row 3, column 'time': a value needs its time"),
        (LONG.replace("OBa", ""), "row 3, column 'observable': a value needs"),
        (LONG.replace("OBp", '"OBp'), "row 2: .*quotation marks"),
        (LONG + LONG, "row 4, column 'value': 'value' is not a number"),
        ("time,a\n0,1\n\ntime,a,b\n0,1,2", "row 4, column 3: there are more cells"),
        ("0,1\ntime,CTX\n2,3", "row 1: there are data above the header"),
        ("time,CTX\n0,1\nTreated\n0,2", "row 3, column 'time': 'Treated' is not a time"),
        ("time,CTX,condition\n0,1,a\n1,2,", "row 3, column 'condition': other rows have"),
        ("time,CTX,sex\n0,1,f", "row 2, column 'sex': .*--column sex=condition"),
        ("time,CTX,SD,P1NP\n0,1,2,3", "column 'SD': .*'CTX sigma'"),
        ("time,CTX,SD,SEM\n0,1,2,3", "'SD' and 'SEM' both hold the sigma"),
        ("time,t,CTX\n0,1,2", "'time' and 't' both hold the time"),
        ("time,CTX,observableParameters\n0,1,2", "row 2, column 'observableParameters'"),
        ("Time (visits),CTX\n0,1", "'visits' is not a unit of time"),
        ("Time (d),CTX\nweeks,pM\n0,1", "has another unit"),
        ("Time (d),time_unit,CTX\n1,week,1", "row 2, column 'time_unit': 'week' is not the unit"),
        ("time,time_unit,CTX\n1,,1", "row 2, column 'time_unit': '' is not a unit"),
        ("time,value\n0,1", "has no observable column"),
        ("time,CTX\n0,NA", "has no data"),
        ("time,CTX\n", "has no data"),
        ("", "has no data"),
    ],
)
def test_an_error_says_where(read, text, message):
    with pytest.raises(bj.InputError, match=r"data\.csv.*" + message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {"columns": {"sigam": None}}, "Did you mean 'sigma'"),
        (LONG, {"observables": {"CTX": "OBp"}}, "no observable 'CTX'"),
        (LONG, {"time_unit": "visits"}, "not a unit of time"),
        (LONG, {"time_origin": math.nan}, "finite number"),
        (LONG, {"time_origin": "7"}, "finite number"),
        (LONG, {"time_origin": 8, "drop_earlier": True}, "no data from the origin on"),
        (LONG, {"decimal": ";"}, "decimal = ';'"),
        (LONG, {"encoding": "utf-9"}, "cannot be read as utf-9"),
        ("Age (visits),a\n1,2", {"columns": {"Age (visits)": "time"}}, "not a unit of time"),
        ("t,time_unit,a\n1,d,1\n1,wk,1", {"time_origin": 1}, "mixes units"),
    ],
)
def test_a_wrong_option_is_named(read, text, options, message):
    with pytest.raises(bj.InputError, match=message):
        read(text, **options)


def test_a_missing_file(tmp_path):
    with pytest.raises(bj.InputError, match=r"Cannot read .*absent\.csv"):
        bj.read_measurements(tmp_path / "absent.csv")


def test_too_many_rows_are_refused_unparsed(read, monkeypatch):
    monkeypatch.delattr(sheets, "find_header")
    with pytest.raises(bj.InputError, match="limit of 1,000,000 rows"):
        read("time,a\n" + "0,1\n" * 1_001_000)


def test_too_many_bytes_are_refused(tmp_path):
    with (tmp_path / "data.csv").open("wb") as file:
        file.truncate(201 * 10**6)
    with pytest.raises(bj.InputError, match="limit of 200 MB"):
        bj.read_measurements(tmp_path / "data.csv")


def test_too_long_a_dataframe_is_refused():
    with pytest.raises(bj.InputError, match="limit of 1,000,000 rows"):
        bj.read_measurements(pd.DataFrame({"time": np.zeros(1_001_000), "a": 1}))


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.set_index("time"),
        lambda frame: frame.set_index("time", drop=False),
        lambda frame: frame.set_index(["observable", "time"]),
        lambda frame: frame.set_index("time", append=True),
        lambda frame: frame.set_axis(["a", "b", "c"]),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype({"observable": "category", "value": "float32"}),
        lambda frame: frame.astype("string"),
    ],
)
def test_a_dataframe(change):
    table = {"time": [0, 7, 9], "observable": ["a", "b", None], "value": [1.125, 2, np.nan]}
    frame = bj.read_measurements(change(pd.DataFrame(table)))
    assert points(frame) == [[0, "a", 1.125], [7, "b", 2]]
    assert frame.attrs["left_out"] == ["left out rows without a value (1): 2"]


def test_a_dataframe_without_names():
    frame = bj.read_measurements(pd.DataFrame([[1, 2]]), columns={0: "time", 1: "CTX"})
    assert points(frame) == [[1, "CTX", 2]]


@pytest.mark.parametrize("text", [LONG, "Week,a,b,condition\n1,2,3,x\ninf,4,,y\n"])
def test_the_result_reads_as_itself(read, text):
    again = bj.read_measurements(first := read(text))
    pd.testing.assert_frame_equal(again, first)
    assert again.attrs["left_out"] == []


@pytest.mark.parametrize("cell", [True, [1, 2]])
def test_a_dataframe_error_gives_the_label(cell):
    frame = pd.DataFrame({"time": pd.Series([0, cell], [10, 20], object), "a": 1})
    with pytest.raises(bj.InputError, match=r"DataFrame, row 20, column 'time': .* not a number"):
        bj.read_measurements(frame)


def test_the_trial_means():
    path = outside_data("trials/measurements.csv")
    frame = bj.read_measurements(path, ignore=["low", "high"])
    expected = pd.read_csv(path)
    names = ["time", "observable", "value", "condition"]
    assert frame[names].values.tolist() == expected[names].values.tolist()
    assert frame.attrs["left_out"] == []


def test_a_published_long_table():
    path = outside_data("trials/as_published/TIBD_Bennett2024.csv")
    frame = bj.read_measurements(path, columns={"average": "value"})
    expected = pd.read_csv(path)[["time", "average", "stderr"]]
    np.testing.assert_allclose(frame[["time", "value", "sigma"]], expected)


def test_a_published_wide_table():
    path = outside_data("trials/as_published/looker1998_and_mcclung2006_denosumab_60_q6m.csv")
    table = pd.read_csv(path, index_col=0)
    origin = table["CTX"].first_valid_index()
    frame = bj.read_measurements(
        path, ignore=["Error*", "Medication*"], time_origin=origin, drop_earlier=True
    )
    assert frame["observable"].nunique() == 3
    for name, found in frame.groupby("observable"):
        expected = table.loc[origin:, name].dropna()
        np.testing.assert_allclose(found["time"], expected.index - origin)
        np.testing.assert_allclose(found["value"], expected)


@pytest.mark.parametrize("header", ["Comment", "notes", "REMARKS"])
def test_a_column_of_remarks_is_left_out_and_reported(tmp_path, header):
    (tmp_path / "data.csv").write_text(f"time,CTX,{header}\n0,1,redo\n7,0.5,2\n")
    data = bj.read_measurements(tmp_path / "data.csv")
    assert data[["observable", "value"]].to_numpy().tolist() == [["CTX", 1], ["CTX", 0.5]]
    assert repr(header) in data.attrs["left_out"][0]
