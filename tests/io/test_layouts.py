"""Tables as people keep them. Each is written on one line, with `|` between its rows."""

import itertools
import math
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bonejax as bj
from tests.outside_data import outside_data

MONTH = 365.25 / 12


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("layouts") / "data.csv"

    def read(text, **options):
        path.write_text(text.replace("|", "\n"), encoding="utf-8")
        return bj.read_measurements(path, **options)

    return read


def rows(frame, *names):
    return list(frame[list(names)].itertuples(index=False, name=None))


def report(frame):
    return "\n".join(frame.attrs["left_out"] + frame.attrs["notes"])


# Headers of several rows

ARMS = {("Placebo", "CTX", 1), ("Placebo", "BMD", 2), ("Drug", "CTX", 3), ("Drug", "BMD", 4)}


@pytest.mark.parametrize(
    "text",
    [
        ",Placebo,,Drug,|Days,CTX,BMD,CTX,BMD|7,1,2,3,4",
        ",Placebo,,Drug|Days,CTX,BMD,CTX,BMD|7,1,2,3,4",
        "Trial 3|Group,Placebo,Placebo,Drug,Drug|Days,CTX,BMD,CTX,BMD|7,1,2,3,4",
        "Table 1,Placebo,,Drug,|Days,CTX,BMD,CTX,BMD|7,1,2,3,4",
        "Days,Placebo,,Drug|,CTX,BMD,CTX,BMD|7,1,2,3,4",
        "Days,Placebo,,Drug,|Days,CTX,BMD,CTX,BMD|7,1,2,3,4",
        "Time,Placebo (n = 9),,Drug (N=4),|(weeks),CTX,BMD,CTX,BMD|1,1,2,3,4",
        ",CTX,,BMD,|Days,Placebo,Drug,Placebo,Drug|7,1,3,2,4",
        "Days,Marker,Placebo,Drug|7,CTX,1,3|7,BMD,2,4",
        "Days,Analyte,Placebo Mean,Drug Mean|7,CTX,1,3|7,BMD,2,4",
        "Arm,Study day,CTX,BMD|Placebo,7,1,2|Drug,7,3,4",
        "Mouse,Treatment,Timepoint (weeks),CTX,BMD|1,Placebo,1,1,2|2,Drug,1,3,4",
        "TRT,Day,Visit,PARAMCD,AVAL|Placebo,7,2,CTX,1|Placebo,7,2,BMD,2|Drug,7,2,CTX,3|Drug,7,2,BMD,4",
        "experimentId,time,observableId,measurement|Placebo,7,CTX,1|Placebo,7,BMD,2|Drug,7,CTX,3|"
        "Drug,7,BMD,4",
    ],
)
def test_arms_are_kept_apart(read, text):
    frame = read(text)
    assert sorted(rows(frame, "condition", "observable", "value")) == sorted(ARMS)
    assert set(frame["time"]) == {7}


@pytest.mark.parametrize(
    "above", ["Study:,ABC", "Study:,ABC,Site:,X", ",Denosumab trial", "Mouse,M1,M2", ",Rep 1,Rep 2"]
)
def test_a_title_is_no_arm(read, above):
    frame = read(f"{above}|Day,CTX,CTX,CTX|7,1,2,3")
    assert rows(frame, "condition", "observable") == [("", "CTX")] * 3


def test_a_title_that_is_wider_than_the_table(read):
    assert rows(read("Date,2020-01-01,Operator,JB|time,Y,,|7,1,,"), "observable") == [("Y",)]


def test_a_row_of_units_beside_unknown_columns(read):
    frame = read("time,observable,value,weight|d,,pM,kg|7,OBp,1,70")
    assert frame.values.tolist()[0][:3] == [7, "OBp", 1]


def test_the_user_says_which_level_has_the_observables(read):
    text = ",A,,B,|Day,x,y,x,y|7,1,2,3,4"
    assert read(text, observables={"x": "x"})["condition"].tolist() == list("AABB")
    assert read(text, observables={"A": "A"})["condition"].tolist() == list("xyxy")
    frame = read(",A,,B,|Day,Mean,SD,Mean,SD|7,1,0.2,3,0.4", observables={"Mean": "CTX"})
    assert frame.values.tolist() == [[7, "CTX", 1, 0.2, "A"], [7, "CTX", 3, 0.4, "B"]]


def test_every_order_of_three_levels_gives_the_same(read):
    """Arms, observables and statistics, nested either way, with titles repeated or left blank."""
    generator = random.Random(0)
    levels = {"arm": ["Vehicle", "60 mg"], "observable": ["OBa", "P1NP"]}
    for order, time_row, is_merged in itertools.product(
        itertools.permutations(levels), range(3), (True, False)
    ):
        statistics = generator.sample(["Mean", "SD", "N"], 3)
        stacks = list(itertools.product(*(levels[name] for name in order), statistics))
        numbers = {stack: generator.randint(2, 99) for stack in stacks}
        lines = []
        for depth in range(3):
            cells = [
                "" if is_merged and stack[: depth + 1] == left[: depth + 1] else stack[depth]
                for left, stack in itertools.pairwise([(), *stacks])
            ]
            lines.append(",".join(["Week" if depth == time_row else "", *cells]))
        frame = read("|".join([*lines, ",".join(map(str, [2, *numbers.values()]))]))

        assert len(frame) == 4
        for row in frame.itertuples():
            names = {"arm": row.condition, "observable": row.observable}
            mean, sd, n = (numbers[*map(names.get, order), each] for each in ("Mean", "SD", "N"))
            assert (row.time, row.value, row.sigma) == (14, mean, sd / math.sqrt(n))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Days,CTX,,,P1NP,,|0,1,2,3,4,5,6", {"CTX": [1, 2, 3], "P1NP": [4, 5, 6]}),
        ("Days,CTX,,,P1NP,,|0,1,,3,4,5,", {"CTX": [1, 3], "P1NP": [4, 5]}),
        ("Days,CTX,,,P1NP,,|0,1,2,3,4,,6", {"CTX": [1, 2, 3], "P1NP": [4, 6]}),
        ("Days,CTX,|,A:Y1,A:Y2|0,1,2", {"CTX": [1, 2]}),
        ("Days,CTX,Unnamed: 2,CTX.1|0,1,2,3", {"CTX": [1, 2, 3]}),
        (",Day,CTX,|0,7,5,redo|1,8,6,", {"CTX": [5, 6]}),
        ("Day,CTX,|7,5,1|8,6,2|9,7,3", {"CTX": [5, 6, 7]}),
        ("Day,CTX,,|7,5,,99", {"CTX": [5]}),
        ("Day,CTX,BMD,|7,1,2,99", {"CTX": [1], "BMD": [2]}),
    ],
)
def test_replicates_under_one_title(read, text, values):
    assert read(text).groupby("observable")["value"].agg(list).to_dict() == values


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("Time in months|Time,CTX", MONTH),
        ("Serum CTX against time (weeks)|Time,CTX", 7),
        ("Time unit:,h|Time,CTX", 1 / 24),
        ("Weeks after the first dose|Time,CTX", 7),
        ("Trial 3, week 12|Time,CTX", 1),
        ("Sampled 12 months after surgery|Time,CTX", 1),
        ("Incubation time in hours|Week,CTX", 7),
        ("Date,2024-02-01,Operator,JB|Study week,CTX", 7),
        ("Timepoint,CTX|weeks,pM", 7),
    ],
)
def test_a_title_may_give_the_unit_of_time(read, text, days):
    assert read(f"{text}|1,2")["time"].item() == pytest.approx(days)


# Means and their spreads


@pytest.mark.parametrize(
    ("text", "options", "sigma"),
    [
        ("Day,CTX Mean,CTX SD,CTX N|7,1,0.6,9", {}, 0.2),
        ("Day,CTX_mean,CTX_sd,CTX_n|7,1,0.6,9", {}, 0.2),
        ("Day,CTX,SD,N|7,1,0.6,9", {}, 0.2),
        ("Day,CTX,,|,Mean,Std. Dev.,N|7,1,0.6,9", {}, 0.2),
        ("Day,Marker,Mean,SD,N|7,CTX,1,0.6,9", {}, 0.2),
        ("Day,CTX (mean ± SD),N|7,1 ± 0.6,9", {}, 0.2),
        ("Day,CTX mean (SD),N|7,1 (0.6),9", {}, 0.2),
        ("Day,CTX,,|,Mean,SEM,N|7,1,0.6,9", {}, 0.6),
        ("Values are mean ± SEM|Day,CTX,N|7,1 (0.6),9", {}, 0.6),
        ("Day,CTX (SD)|7,1 (0.6)", {}, 0.6),
        ("Day;CTX|7;1,0+/-0,6", {}, 0.6),
        ("Day,CTX,N|7,1 ± 0.6,9", {}, 0.6),
        # The first release read these with the SD as the sigma.
        ("time,observable,value,SD,N|7,CTX,1,0.6,9", {}, 0.6),
        ("time,observable,Mean,SD,N|7,CTX,1,0.6,9", {"columns": {"Mean": "value"}}, 0.6),
        ("Day,CTX,CTX SD,CTX N|7,1,0.6,9", {}, 0.6),
        ("Day,CTX Mean,CTX SD,SE|7,1,9,0.6", {}, 0.6),
        ("Day,N,CTX,SD|7,9,1,0.6", {}, 0.6),
        ("time,observable,value,SD,N|7,CTX,1,0.6,9", {"columns": {"N": "sample size"}}, 0.2),
        ("Day,CTX,CTX SD,CTX N|7,1,0.6,9", {"columns": {"CTX N": "CTX sample size"}}, 0.2),
        ("time,observable,value,SE,N|7,CTX,1,0.6,9", {"columns": {"N": "sample size"}}, 0.6),
    ],
)
def test_a_mean_and_its_spread(read, text, options, sigma):
    assert read(text, **options).values.tolist() == [[7, "CTX", 1, pytest.approx(sigma), ""]]


def test_an_sd_that_stands_says_how_to_divide_it(read):
    assert "columns={'N': 'sample size'}" in report(read("time,observable,value,SD,N|7,a,1,2,9"))


def test_an_sd_after_each_observable(read):
    expected = [("CTX", 1, 0.1), ("BMD", 2, 0.2)]
    for header in ("Day,CTX,SD,BMD,SD", "Day,CTX,SD,BMD,SD.1"):
        assert rows(read(f"{header}|7,1,0.1,2,0.2"), "observable", "value", "sigma") == expected


@pytest.mark.parametrize(
    ("text", "options", "observables"),
    [
        ("time,N,P|0,100,5|1,120,6", {}, {"N", "P"}),
        ("time,N,P,SD|0,1.5,5,1", {}, {"N", "P"}),
        ("time,N,N SD,P|0,9,1,5", {}, {"N", "P"}),
        ("time,N,P,SD|0,9,5,1", {"observables": {"N": "N"}}, {"N", "P"}),
        ("time,cells,P,SD|0,9,5,1", {"columns": {"cells": "N"}}, {"N", "P"}),
        ("time,x_mean,y_low,Concentration|0,1,2,3", {}, {"x_mean", "y_low", "Concentration"}),
        ("time,CTX,CTX (% change)|0,1,2", {}, {"CTX", "CTX (% change)"}),
        ("time,ID,CTX,N,low,high,Dose (mg)|0,4,1,12,0,2,60", {}, {"CTX"}),
    ],
)
def test_which_headers_are_observables(read, text, options, observables):
    assert set(read(text, **options)["observable"]) == observables


@pytest.mark.parametrize(
    "text",
    [
        "Day,CTX,CTX SD|0,1,0|30,0.2,0.05",
        "Day,CTX (% change)|0,0 ± 0|30,-80 ± 5",
        "Day,CTX (% of baseline),SD|0,100,0|30,20,5",
    ],
)
def test_a_baseline_that_is_exact_by_definition_is_left_out(read, text):
    frame = read(text)
    assert rows(frame, "time", "value", "sigma") == [(30, 0.2, 0.05)]
    assert "baselines" in frame.attrs["left_out"][0]


def test_a_table_that_needs_no_synonyms_keeps_its_one_arm_unnamed(read):
    assert read("time,observable,value,expt_id|7,a,1,A|8,a,1,A")["condition"].tolist() == ["", ""]
    assert read("time,observable,value,Group|7,a,1,A|8,a,1,B")["condition"].tolist() == ["A", "B"]
    assert read("time,CTX,Group,condition|7,1,A,x")["condition"].item() == "x"


# Units and percentages


@pytest.mark.parametrize(
    "text",
    [
        "time,observable,value (nM)|7,OBp,2",
        "time,observable,value,Units|7,OBp,2,nM",
        "time,OBp|d,nM|7,2",
        "time,OBp|,(nM)|7,2",
        ",nM|time,OBp|7,2",
    ],
)
def test_a_stated_unit_is_handed_on(read, text):
    assert rows(read(text), "time", "observable", "value", "unit") == [(7, "OBp", 2, "nM")]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Day,CTX (% change),CTX SD|7,-85,5", {}),
        ("Day,% change in CTX from baseline,SD|7,-85%,5%", {}),
        ("Day,CTX Δ%|7,-85 ± 5", {}),
        ("Day,CTX (% of baseline),SE|7,15,5", {}),
        ("Percent change from baseline|Day,CTX (%),SD|7,-85,5", {}),
        ("Day,CTX,SD|,% change,%|7,-85,5", {}),
        ("Day,PARAMCD,PCHG,SE|7,CTX,-85,5", {}),
        ("time,observable,value,sigma,unit|7,CTX,-85,5,% change", {}),
        ("time,observable,value,sigma|7,CTX (% change),-85,5", {}),
        ("Day,CTX,SD|7,-85,5", {"percent_change": True}),
        ("Day,x,SD|7,-85%,5", {"percent_change": "CTX", "observables": {"x": "CTX"}}),
    ],
)
def test_a_percentage_becomes_a_ratio(read, text, options):
    assert read(text, **options).values.tolist() == [[7, "CTX", 0.15, 0.05, "", "ratio"]]


@pytest.mark.parametrize("header", ["BV_change (%)", "OCa (pM)", "CTX (% change from placebo)"])
def test_what_is_no_percentage_of_baseline_stays(read, header):
    frame = read(f"Day,{header}|7,-5", percent_change=True)
    assert rows(frame, "observable", "value") == [(header, -5)]
    assert "unit" not in frame


# Limits of quantification


@pytest.mark.parametrize(
    ("text", "options", "limit", "side"),
    [
        ("Day,CTX|7,<0.05", {}, 0.05, 1),
        ("Day;CTX|7;≤ 0,05", {}, 0.05, 1),
        ("Day,CTX|7,>100", {}, 100, -1),
        ("Day,CTX|7,BLQ (<0.05)", {}, 0.05, 1),
        ("Day,CTX,LLOQ|7,<LLOQ,0.05", {"lloq": 9}, 0.05, 1),
        ("Day,CTX|7,bql", {"lloq": 0.05}, 0.05, 1),
        ("Day,CTX|7,<LOD", {"lloq": {"ctx": 0.05}}, 0.05, 1),
        ("Day,CTX,,BMD,|7,BLQ,<0.05,<9,1", {}, 0.05, 1),
        ("Day,CTX (% change)|7,BLQ", {"lloq": -95}, 0.05, 1),
        ("ID,TIME,DV,CENS,LIMIT|1,7,0.05,1,0", {}, 0.05, 1),
        ("ID,TIME,DV,CENS|1,7,100,-1", {}, 100, -1),
        ("ID,TIME,DV,BLQ,LOQ|1,7,0.025,1,0.05", {}, 0.05, 1),
        ("ID,TIME,DV,BLQ,LIMIT|1,7,.,1,0.05", {}, 0.05, 1),
    ],
)
def test_a_censored_value_is_its_limit(read, text, options, limit, side):
    assert rows(read(text, **options), "value", "censored")[0] == (limit, side)


def test_a_limit_from_another_row_is_noted(read):
    frame = read("Day,CTX|0,1|14,<0.05|90,BLQ")
    assert rows(frame, "value", "censored") == [(1, 0), (0.05, 1), (0.05, 1)]
    assert frame.attrs["notes"] == ["took 0.05, the only limit shown for CTX, for rows (1): 4"]


def test_the_added_columns_read_back(read):
    first = read("Arm,Day,CTX (% change),OBp|,,,nM|a,7,<-95,<0|b,7,-20,>3|b,8,,1")
    assert list(first)[5:] == ["censored", "unit"]
    pd.testing.assert_frame_equal(bj.read_measurements(first, percent_change=True), first)
    assert read(first.to_csv()).equals(first.set_axis(pd.Index([2, 3, 4, 5, 6], name="row")))


# NONMEM


@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,AMT,DV,EVID,MDV,WT|7,0,60,0,1,1,70|7,12,0,0,0,1,70|7,24,0,0.5,0,0,70",
        "#ID,TIME,AMT,DV,CMT|7.0,0,60,0,1|7.0,24,.,0.5,2|C8,24,.,9,2",
        "C,ID,TIME,AMT,DV,TRT|C,7,12,0,9,a|.,7,0,60,.,a|,7,24,0,0.5,a",
    ],
)
def test_a_nonmem_table(read, text):
    frame = read(text, observables={"DV": "CTX"}, time_unit="hours")
    assert rows(frame, "time", "observable", "value", "condition") == [(1, "CTX", 0.5, "7")]
    assert "no measurements" in report(frame)


def test_numbered_observables_are_renamed(read):
    text = "ID,TIME,DV,DVID,CMT,AGE|C1,7,1,1,4,60|C2,7,2,2.0,4,60"
    frame = read(text, observables={1: "CTX", "2": "BMD"})
    assert rows(frame, "condition", "observable") == [("C1", "CTX"), ("C2", "BMD")]
    assert "'AGE'" in report(frame)


# PEtab

PETAB = "observableId,time,measurement,noiseParameters|y,7,4,0.1"


def observables_table(**cells):
    return pd.DataFrame([{"observableId": "y", "observableFormula": "CTX"} | cells])


@pytest.mark.parametrize(
    ("cells", "sigma", "noise"),
    [
        ({"noiseFormula": "noiseParameter1_y"}, 0.1, None),
        ({"noiseFormula": 2}, 2, None),
        ({"noiseFormula": "sigma_y"}, math.nan, None),
        ({"noiseFormula": "noiseParameter1_y * y"}, 0.4, None),
        ({"noiseFormula": "0.5*CTX"}, 2, None),
        (
            {"noiseFormula": "noiseParameter1_y", "observableTransformation": "log10"},
            0.1 * math.log(10),
            {"CTX": "log"},
        ),
        (
            {"noiseFormula": "s", "noisePlaceholders": "s", "noiseDistribution": "log-normal"},
            0.1,
            {"CTX": "log"},
        ),
    ],
)
def test_petab_noise(read, cells, sigma, noise):
    frame = read(PETAB, petab_observables=observables_table(**cells))
    np.testing.assert_allclose(frame["sigma"], [sigma])
    assert (frame["observable"].item(), frame.attrs.get("noise")) == ("CTX", noise)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("noiseFormula", "noiseParameter1_y + 0.1 * y"),
        ("noiseFormula", "sigma_y * y"),
        ("noiseDistribution", "laplace"),
        ("observableFormula", "2 * CTX"),
    ],
)
def test_petab_noise_that_is_refused(read, column, cell):
    table = observables_table(**{"noiseFormula": 1, column: cell})
    with pytest.raises(bj.InputError, match=f"row 0, column '{column}'.* is not supported"):
        read(PETAB, petab_observables=table)


def test_petab_without_its_observables_says_what_was_assumed(read, caplog):
    assert "petab_observables" in report(read(PETAB))
    assert "normal and additive" in caplog.text


# What is ambiguous


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Study,A,B|Day,x,x|7,1,2", {}, "row 1, column 2: 'A' could be part of a title"),
        (",A,,B,|Day,x,y,x,y|7,1,2,3,4", {}, "row 1: .*'A' and 'x'.*observables option"),
        ("Day,CTX,,BMD|,Placebo,Drug,|7,1,2,3", {}, "column 'BMD': other columns have an arm"),
        (",A,B|Day,CTX,|7,1,2", {}, "row 3, column 3: '2' has an arm above it, but no observable"),
        ("Day,CTX,,|,Y1,Y2,Mean|7,1,3,2", {}, "both hold the value"),
        ("Day,CTX|,lost|7,1", {}, "row 2, column 'CTX': 'lost' is not a number"),
        ("Group,Arm,Day,CTX|a,b,7,1", {}, "'Group' and 'Arm' both hold.*columns option"),
        ("Visit,CTX|1,2", {}, "row 2, column 'Visit': '1' could be the number of a visit"),
        ("Time in months|Day,CTX|1,2", {}, "'Time in months' disagrees"),
        ("Dose,Day,CTX|0,7,1|60,7,0.2", {}, "row 3, column 'Dose': '60' is not the only dose"),
        ("Day,CTX|7,0.9 (0.1)", {}, "row 2, column 'CTX': .*say which in the header"),
        ("Day,CTX (mean ± 95% CI)|7,0.9 ± 0.1", {}, "row 2, .* no SD or standard error"),
        ("Day,CTX,SD|7,0.9 ± 0.1,1", {}, "row 2, column 'CTX': .*Keep one"),
        ("Day,CTX Mean,CTX SD,CTX N|7,1,0.1,", {}, "row 2, column 'CTX N': '' is no sample size"),
        ("Day,CTX,SD|0,0.4,0|7,1,1", {}, "row 2, column 'SD': a sigma of '0'.*typical"),
        ("Day,CTX,SD|7,1,5%", {}, "row 2, column 'SD': '5%' is not a number"),
        ("Day,CTX|7,-85%", {}, "row 2, column 'CTX': .*percent change option"),
        ("Day,CTX (% change)|7,-120", {}, "row 2, .*'-120' would be a negative ratio"),
        ("Day,OCa (pM)|7,1", {"percent_change": "OCa"}, "in pM, so it is no percent change"),
        ("Day,CTX|7,1", {"percent_change": ["CXT"]}, "no observable 'CXT'"),
        ("Day,CTX,BMD|7,BLQ,<1", {}, "row 2, column 'CTX': .*gives none.*lloq option"),
        ("Day,CTX|7,BLQ|8,<1|9,<2", {}, "row 2, column 'CTX': .*has several"),
        ("Day,CTX|7,BLQ", {"lloq": "0.05"}, "lloq = '0.05' is not allowed"),
        ("ID,TIME,DV,BLQ|1,7,0,1", {}, "row 2, column 'DV': .*lloq option"),
        ("ID,TIME,DV,CENS|1,7,1,2", {}, "row 2, column 'CENS': '2' is no flag"),
        ("ID,TIME,DV,CENS,LIMIT|1,7,0.05,1,0.01", {}, "row 2, column 'LIMIT': .*interval"),
        ("ID,TIME,DV,DVID|1,7,1,1|1,7,1,2", {"observables": {"DV": "a"}}, "several observables"),
        ("time,observable,value (nM),unit|7,a,1,pM", {}, "row 2, .*another unit, 'pM'"),
        ("time,CTX|0,1|7,1|14,1", {"time_origin": 1}, "row 2, .*before the origin"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, options, message):
    with pytest.raises(bj.InputError, match=message):
        read(text, **options)


def test_rows_before_a_chosen_baseline_are_left_out(read):
    frame = read("time,CTX|0,1|7,2|14,3", time_origin=7)
    assert rows(frame, "time", "value") == [(0, 2), (7, 3)]
    assert frame.attrs["left_out"] == ["left out rows before the origin (1): 2"]


# Tables as their authors saved them


@pytest.mark.parametrize(
    ("name", "headers"),
    [
        ("TIBD_Bennett2024", ["observable", "average", "amount_units", "expt_id"]),
        ("TIBD_Mouse_Data_May2024", ["CellType", "Concentration", "Units", "Condition"]),
    ],
)
def test_a_published_long_table_needs_no_option(name, headers):
    path = outside_data(f"trials/as_published/{name}.csv")
    expected = pd.read_csv(path, float_precision="round_trip")
    frame = bj.read_measurements(path)
    assert rows(frame, "observable", "value", "unit", "condition") == rows(expected, *headers)
    days = expected["time"] if "time" in expected else 7 * expected["Week"]
    assert frame["time"].tolist() == days.tolist()


def test_a_published_wide_table_needs_only_its_day_0():
    path = outside_data("trials/as_published/looker1998_and_mcclung2006_denosumab_60_q6m.csv")
    table = pd.read_csv(path, index_col=0, float_precision="round_trip")
    origin = table["CTX"].first_valid_index()
    frame = bj.read_measurements(path, time_origin=origin)
    names = ["BMD total hip", "CTX", "BSAP"]
    expected = [
        (day - origin, name, value)
        for name in names
        for day, value in table.loc[origin:, name].dropna().items()
    ]
    assert rows(frame, "time", "observable", "value") == expected
    assert frame["sigma"].isna().all()
    assert report(frame).count("error bar") == 6


# Workbooks


def test_a_workbook_with_merged_titles_and_cells_shown_as_percentages(tmp_path):
    book = openpyxl.Workbook()
    page = book.active
    page.append(["Visit", "CTX (% change)"])
    page.append([None, "Mean", "SD", "N"])
    page.append(["Month 1", -0.85, 0.1, 4])
    page.merge_cells("A1:A2")
    page.merge_cells("B1:D1")
    page["B3"].number_format = page["C3"].number_format = "0%"
    book.save(tmp_path / "data.xlsx")
    frame = bj.read_measurements(tmp_path / "data.xlsx")
    assert frame.values.tolist() == [[MONTH, "CTX", 0.15, 0.05, "", "ratio"]]
