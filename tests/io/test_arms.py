"""Dose tables, plain and NONMEM's, as people write them. All but the trials' are synthetic."""

import datetime

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import bonejax as bj
from tests.common import Bolus, Decay
from tests.outside_data import outside_data

MODEL = bj.Buenzli2012()
PLAIN = "condition,drug,start,stop,amount,unit,every\n"
NONMEM = "ID,TIME,AMT,II,ADDL,EVID,DV\n"
TWICE = {"A": {"denosumab": ([0, 182.625], [60, 60])}}
AMOUNTS = {"denosumab": "mg", "teriparatide": "ug"}


@pytest.fixture
def read(tmp_path):
    def read(text, scenario=MODEL, **options):
        (tmp_path / "doses.csv").write_text(text, encoding="utf-8")
        return bj.read_arms(tmp_path / "doses.csv", scenario, **options)

    return read


def schedules(arms):
    """Each arm's days, without rounding errors, and amounts, by drug."""
    return {
        condition: {
            name: (np.round(drug.days.tolist(), 9).tolist(), getattr(drug, AMOUNTS[name]).tolist())
            for name, drug in arm.interventions.items()
        }
        for condition, arm in arms.items()
    }


def test_a_plain_table(read, caplog):
    arms = read(
        PLAIN + "both,teriparatide,1,4,0.02,mg/day,\n"
        "none,Placebo,,,,,\n"
        "both,DENOSUMAB,365,730,60,mg,182.5\n"
        "other,Prolia,0,,0.014,g,\n"
        "both,denosumab,0,,14000,µg,\n"
        "other,Forsteo,0,14,56.5,mcg/week,7\n"
    )
    assert schedules(arms) == {
        "both": {
            "denosumab": ([0, 365, 547.5], [14, 60, 60]),
            "teriparatide": ([1, 2, 3], [20] * 3),
        },
        "none": {},
        "other": {"denosumab": ([0], [14]), "teriparatide": ([0, 7], [56.5, 56.5])},
    }
    assert list(arms) == ["both", "none", "other"]
    assert jax.tree.structure(arms["both"]) == jax.tree.structure(arms["other"])
    assert not caplog.messages


def test_an_arm_is_the_scenario_that_one_would_write(read):
    arm = read(PLAIN + "A,denosumab,0,1095,60,mg,182.5\n")["A"]
    by_hand = bj.Scenario(MODEL, denosumab=bj.Denosumab(start=0, stop=1095, every=182.5, mg=60))
    assert jax.tree.all(jax.tree.map(np.array_equal, arm, by_hand))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Arm,Drug,Day,Dose (mg)\nA,denosumab,182.625,60\nA,denosumab,0,60\n", {}),
        ("Group;Treatment;Study day;Dose\nA;denosumab;0;60 mg\nA;denosumab;182,625;60,0mg\n", {}),
        ("arm,drug,start (months),stop,dose_ug,interval\nA,denosumab,0,12,60000,6\n", {}),
        ("arm,drug,start,end,dose,every\n,,years,years,g,months\nA,Xgeva,0,1,0.06,6\n", {}),
        ("arm,drug,time/h,dose\nA,denosumab,0,60\nA,denosumab,4383,60\n", {}),
        ("arm,drug,time,time unit,mg\nA,denosumab,0,d,60\nA,denosumab,6,months,60\n", {}),
        ("arm,drug,start,dose,frequency,number of doses\nA,denosumab,0,60,6-monthly,2\n", {}),
        (PLAIN + "A,denosumab,0,365,60,mg,Q6M\n", {}),
        (PLAIN + "A,denosumab,0,365,60,mg,once every 6 months\n", {}),
        (PLAIN + "A,denosumab,0,365,60,mg/6 months,\n", {}),
        (PLAIN + "A,denosumab,0,,60,mg,once\nA,denosumab,182.625,NA,60,mg,0\n", {}),
        ("Trial 7\n\n" + PLAIN + "# note\nA,denosumab,0,365,60,mg,Q6M\n\nSource: ours\n", {}),
        (
            PLAIN + "A,,50,51,0.06,,0.5\n",
            {"drug": "Prolia", "unit": "g", "time_origin": 50, "time_unit": "years"},
        ),
        (PLAIN + ",,-,-,-,,-\nA,denosumab,0,365,60,mg,Q6M\nTotal,,0,365,60,,\n", {}),
        ("Time in months\n" + PLAIN + "A,denosumab,0,12,60,mg,6\n", {}),
        (PLAIN + "A,denosumab,Baseline,Month 12,60,mg,Q6M\n", {}),
        (PLAIN + "A,denosumab,2023-03-01,2024-01-01,60,mg,Q6M\n", {"time_origin": "2023-03-01"}),
        (PLAIN + "A,dmab,0,365,60,mg,Q6M\n", {"drugs": {"DMAb": "denosumab"}}),
        (
            "Gruppe,Alter (Monate),given_g,dose\nA,0,0.06,1\nA,6,0.06,2\n",
            {
                "columns": {
                    "Gruppe": "arm",
                    "Alter (Monate)": "start (months)",
                    "amount": "given_g",
                },
                "drug": "denosumab",
            },
        ),
    ],
)
def test_one_regimen_in_many_spellings(read, text, options):
    assert schedules(read(text, **options)) == TWICE


def test_a_nonmem_table(read, caplog):
    text = (
        "#ID,TIME,AMT,II,ADDL,EVID,MDV,DV,DOSE,DAY,TRT,CMT,RATE,SS\n"
        "# a comment\n"
        "7,-24,.,.,.,0,0,1.0,60,1,1,2,.,.\n"
        "7.0,24,60,4380,2,1,1,.,60,1,1,1.0,0.00E+00,0\n"
        "7,48,0,0,0,0,0,0.4,60,2,1,2,0,0\n"
        "8,0,0,.,.,1,1,.,0,1,1,1,.,.\n"
        "9,0,.,.,.,2,1,.,0,1,0,2,.,.\n"
        "10,0,14,24,.,4,1,.,14,1,0,1,.,.\n"
        "C10,9,14,.,.,1,1,.,14,1,0,1,.,.\n"
    )
    assert schedules(read(text, drug="denosumab", time_unit="hours")) == {
        "7": {"denosumab": ([1, 183.5, 366], [60] * 3)},
        "8": {},
        "9": {},
        "10": {"denosumab": ([0], [14])},
    }
    for line in (
        "comments (2): 2, 9",
        "no dose (4): 3, 5, 6, 7",
        "be in mg",
        "'DOSE', 'DAY', 'TRT'",
    ):
        assert line in caplog.text


def test_a_dataframe_and_a_workbook_name_subjects_as_measurements_do(tmp_path):
    frame = pd.DataFrame(
        {"C": [None, None, "C"], "ID": 7.0, "TIME": [0, 5, 9], "AMT": [60, None, 1]}
    )
    frame.to_excel(tmp_path / "doses.xlsx", index=False)
    for source in (frame, tmp_path / "doses.xlsx"):
        arms = bj.read_arms(source, MODEL, drug="denosumab", conditions=7)
        assert schedules(arms) == {"7": {"denosumab": ([0], [60])}}


def test_random_tables_give_the_doses_that_a_loop_does():
    random = np.random.default_rng(0)
    rows = random.integers([1, 0, 1, 1, 0], [9, 500, 99, 50, 6], (60, 5))
    frame = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "II", "ADDL"])
    arms = bj.read_arms(frame, MODEL, drug="denosumab", time_unit="weeks")
    for subject in set(rows[:, 0]):
        expected = [
            (7 * (time + k * interval), amount)
            for _, time, amount, interval, extra in rows[rows[:, 0] == subject].tolist()
            for k in range(extra + 1)
        ]
        days, amounts = schedules(arms)[str(subject)]["denosumab"]
        assert days == sorted(days)
        assert sorted(zip(days, amounts, strict=True)) == sorted(expected)


def test_repeated_rows_are_both_given_and_reported(read, caplog):
    arms = read(PLAIN + "A,denosumab,0,,60,mg,\nB,denosumab,0,,6,mg,\nA,denosumab,0,,60,mg,\n")
    assert arms["A"]["denosumab.mg"].tolist() == [60, 60]
    assert "repeat an earlier row's arm, drug and time (1): 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "A,romo,0,,210,mg,", r"row 2, column 'drug'.*denosumab.*teriparatide.*conditions"),
        (PLAIN + "A,,0,,60,mg,", "names no drug"),
        (PLAIN + "A,denosumab,0,,1,mg/kg,", r"column 'unit': 'mg/kg' cannot be converted to mg"),
        (PLAIN + "A,denosumab,0,9,1,mg/kg/day,", "cannot be converted"),
        (PLAIN + "A,denosumab,0,,1,mg/m²,", "cannot be converted"),
        (PLAIN + "A,denosumab,0,9,1,mg/h,", "cannot be converted"),
        (PLAIN + "A,denosumab,0,,1 mL,,", "column 'amount': 'mL' cannot be converted"),
        (PLAIN + "A,denosumab,0,,2x30,mg,", "both as 'x30' and as 'mg'"),
        (PLAIN + "A,denosumab,0,,60 ug,mg,", "both as 'ug' and as 'mg'"),
        (PLAIN + "A,denosumab,0,,1,g,\nA,denosumab,9,,1,,", "row 3, column 'unit'"),
        ("arm,drug,day,dose_mg_kg\nA,denosumab,0,1", "cannot be converted"),
        (PLAIN + "A,denosumab,0,70,10,mg/day,7", "not the period"),
        (PLAIN + "A,denosumab,0,1095,60,mg,", "column 'stop': it is not clear how often"),
        (PLAIN + "A,denosumab,0,,60,mg,180", "no end"),
        (PLAIN + "A,teriparatide,0,,20,ug/day,", "no end"),
        (PLAIN + "A,denosumab,9,9,60,mg,1", "not after the start"),
        (PLAIN + "A,denosumab,0,36,60,mg,Q6M", "never repeated"),
        (PLAIN + "A,denosumab,0,Month 36,60,mg,6", "column 'every': '6' has no unit"),
        (PLAIN + "A,denosumab,0,99,60,mg,-7", "an interval of '-7'"),
        (PLAIN + "A,denosumab,0,99,60,mg,biweekly", "column 'every'"),
        (PLAIN + "A,denosumab,0,inf,60,mg,7", "limit of 100,000"),
        (PLAIN + "A,denosumab,-1,,60,mg,", "negative"),
        (PLAIN + "A,denosumab,inf,,60,mg,", "finite time"),
        (PLAIN + "A,denosumab,,,60,mg,", "column 'start'"),
        (PLAIN + "A,denosumab,0,,-60,mg,", "an amount of '-60'"),
        (PLAIN + "A,denosumab,0,,,mg,", "needs its amount"),
        (PLAIN + 'A,denosumab,0,,"1,500 ug",,', "ambiguous"),
        (PLAIN + "A,denosumab,0,,60,mg,\n,denosumab,9,,60,mg,", "row 3.*needs its arm"),
        (PLAIN + "High dose\nA,denosumab,0,,60,mg,", "row 2.*heads the rows"),
        (PLAIN, "has no doses"),
        ("arm,drug,day,stop,dose,frequency\nA,denosumab,0,9,60,2", "how many there are"),
        ("arm,drug,day,stop,dose,every,count\nA,Prolia,0,9,60,3,1", "not give the number"),
        ("arm,drug,day,dose,duration\nA,denosumab,0,60,365", "a duration of '365'"),
        ("arm,drug,week,day,dose\nA,denosumab,1,1,60", "'week' and 'day' could both"),
        ("Gruppe,drug,day,dose\nA,denosumab,0,60", "If the column 'Gruppe' names the arms"),
        ("id,arm,drug,day,dose\n1,A,Prolia,0,60\n2,A,Prolia,1,60", "second subject"),
    ],
)
def test_a_doubtful_plain_table_is_refused(read, text, message):
    with pytest.raises(bj.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NONMEM + "1,0,60,.,.,1,.\n1,0,.,.,.,3,.", "row 3, column 'EVID'.*resets"),
        (NONMEM + "1,5,60,.,.,4,.", "resets"),
        (NONMEM + "1,0,60,.,.,101,.", "not one of NONMEM's events"),
        (NONMEM + "1,0,60,.,.,0,.", "is no dose, but it has an amount"),
        (NONMEM + "1,0,.,.,.,1,.", "needs its amount"),
        (NONMEM + "1,0,60,0,3,1,.", "column 'ADDL': it is not clear how often"),
        (NONMEM + "1,0,60,24,1.5,1,.", "whole number"),
        (NONMEM + "1,0,60,24,1e9,1,.", "column 'ADDL'.*limit of 100,000"),
        (NONMEM + "".join(f"{n},0,60,1,99999,1,.\n" for n in range(201)), "limit is 20,000,000"),
        ("ID,TIME,AMT,II,SS\n1,0,60,24,1", "column 'SS'.*steady state"),
        ("ID,TIME,AMT,RATE\n1,0,60,-2", "column 'RATE'.*infusion"),
        ("ID,TIME,AMT,DUR\n1,0,60,0.5", "column 'DUR'"),
        ("ID,TIME,AMT,CMT\n1,0,60,1\n2,0,60,2", "row 3, column 'CMT'"),
        ("ID,TIME,AMT,TRT\n1,0,60,romosozumab", "column 'TRT'.*not a known drug"),
        ("ID,TIME,AMT,II\n1,0,60,24", "no end"),
        ("arm,day,dose\nplacebo,0,60", "says that it is untreated"),
        ("ID,TIME,AMT,EVID,DRUG\n1,0,60,1,Prolia\n1,9,.,3,none", "resets"),
        ("ID,DATE,TIME,AMT\n1,2,8.5,60", "column 'DATE'"),
    ],
    ids=lambda text: text[-30:],
)
def test_what_nonmem_can_ask_for_and_a_drug_cannot_do_is_refused(read, text, message):
    with pytest.raises(bj.InputError, match=message):
        read(text, drug="denosumab")


def test_some_arms_are_chosen_and_others_added(read):
    text = PLAIN + "a_1,denosumab,0,,60,mg,\nb[1],unknown,0,,x,IU,\na_2,control,,,,,\n"
    assert list(read(text, conditions=["p", "a*"], untreated=["p", "q"])) == ["a_1", "a_2", "p"]
    for options, message in [
        ({"conditions": "a_3"}, "Unknown condition 'a_3'"),
        ({"conditions": []}, "No condition is chosen"),
        ({"conditions": "a*", "untreated": "a_1"}, "the untreated option names it"),
        ({"drug": "aspirin"}, "In the drug option, 'aspirin' is not a known drug"),
        ({"drugs": {"unknown": bj.Infusion}}, "is no drug"),
        ({"columns": {"unit": "colour"}}, "Unknown kind of column 'colour'"),
        ({"columns": {"weight": None}}, "Unknown column 'weight'"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            read(text, **options)


def test_the_base_keeps_all_but_the_doses_that_the_table_sets(read, caplog):
    text = PLAIN + "A,denosumab,0,,14,mg,\nB,placebo,,,,,\n"
    drugs = {"denosumab": bj.Denosumab(days=[1, 2], CL=0.1), "pth": bj.Teriparatide(days=[3])}
    base = bj.Scenario(MODEL, **drugs).replace({"initial.OBp": 0.002})
    arms = read(text, base)
    assert [arm["denosumab.mg"].tolist() for arm in arms.values()] == [[14], []]
    for arm in arms.values():
        assert (arm["denosumab.CL"], arm["pth.days[0]"], arm["initial.OBp"]) == (0.1, 3, 0.002)
    assert "replaced the scenario's own doses of denosumab" in caplog.text
    assert "kept the scenario's own doses of pth" in caplog.text
    assert read(text, base, conditions="B")["B"]["denosumab.days"].size == 0

    with pytest.raises(bj.InputError, match="gives teriparatide under the name 'pth'"):
        read(PLAIN + "A,teriparatide,0,,20,ug,\n", base)


def test_a_drug_of_the_users_own(read):
    text = PLAIN + "A,My drug,0,2,500,ug/day,\n"
    for drug, release in [(Bolus, 1.1), (Bolus(days=[9], mg=[9], release=2), 2)]:
        arm = read(text, Decay(), drugs={"my drug": drug})["A"]
        assert arm["my_drug.days"].tolist() == [0, 1]
        assert arm["my_drug.mg"].tolist() == [0.5, 0.5]
        assert arm["my_drug.release"] == release


def test_the_trials_two_tables_give_the_same_arms():
    first = bj.read_arms(outside_data("trials/doses.csv"), MODEL, untreated="bone2011_placebo")
    more = bj.read_arms(outside_data("trials/more/doses.csv"), MODEL, conditions=list(first))
    assert schedules(first) == schedules(more)
    assert len(first) == 10
    assert first["leder2014_teriparatide"]["teriparatide.days"].tolist() == list(range(730))
    assert first["mcclung2017_denosumab_8yrs"]["denosumab.mg"].sum() == 8 * 14 + 12 * 60


@pytest.mark.parametrize("first", [0, datetime.datetime(2024, 1, 1)])
def test_a_dose_that_is_merged_over_two_rows_is_given_once(tmp_path, caplog, first):
    book = openpyxl.Workbook()
    book.active.append(["arm", "drug", "time", "dose", "note"])
    book.active.append(["A", "denosumab", first, "60 mg", "fasted"])
    book.active.append(["A", None, None, None, "in the thigh"])
    book.active.append(["B"])
    for cells in ("B2:B4", "C2:C4", "D2:D4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "doses.xlsx")
    arms = bj.read_arms(tmp_path / "doses.xlsx", MODEL, time_origin=first)
    assert schedules(arms) == {arm: {"denosumab": ([0], [60])} for arm in "AB"}
    assert "only continue a merged dose (1): 3" in caplog.text


def test_months_between_dates_are_counted_by_the_calendar(read):
    rows = []
    expected = []
    for start in pd.date_range("2023-01-01", periods=24, freq="31D"):
        for months, count in [(1, 1), (3, 4), (6, 2), (12, 3)]:
            stop = start + pd.DateOffset(months=months * count)
            for days_later in (0, 1):
                end = stop + pd.Timedelta(days=days_later)
                rows.append(f"{len(rows)},denosumab,{start:%F},{end:%F},60,mg,{months} months\n")
                expected.append(count + days_later)
    arms = read(PLAIN + "".join(rows), time_origin="2023-01-01")
    assert [arm["denosumab.days"].size for arm in arms.values()] == expected


def test_arms_that_are_named_for_their_drugs_at_visits_by_name(read):
    text = "Treatment,Visit,Dose\nProlia,Baseline,60 mg\nProlia,Month 6,60 mg\nPlacebo,Day 0,0\n"
    assert schedules(read(text)) == {"Prolia": TWICE["A"], "Placebo": {}}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("arm,visit,dose\nA,2,60", {}, "'2' could be the number of a visit"),
        ("arm,date,dose\nA,45292,60", {}, "'45292' could be the number of a visit or a date"),
        ("arm,start,stop (months),dose,every\nA,0,12,60,1", {"time_unit": "days"}, "same unit"),
    ],
)
def test_numbers_that_may_not_be_days_are_refused(read, text, options, message):
    with pytest.raises(bj.InputError, match=message):
        read(text, drug="denosumab", **options)


def test_doubtful_readings_are_reported(read, caplog):
    text = "arm;Woche;dose\nHigh;0;60 mg\nhigh;26;60 mg"
    known = read(text, drug="Prolia", columns={"Woche": "start"})
    assert known["high"]["denosumab.days"].tolist() == [182]
    assert "took the times to be in days" not in caplog.text
    read(text.replace("Woche", "Vecka"), drug="Prolia", columns={"Vecka": "start"})
    assert "took the times to be in days" in caplog.text
    assert "took 'High' and 'high' for two arms" in caplog.text
