"""A trial on the command line: its arms run, fitted and predicted from its own tables."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from bonejax_cli.scenarios import open_scenario
from tests.outside_data import outside_data

DAYS = np.array([30.0, 89, 179, 270])
TRUTH = 0.05
DOSES = "arm,drug,start,stop,dose,every\nlow,denosumab,0,180,6 mg,90\nhigh,denosumab,0,,60 mg,\n"
FIT = "fit postmenopausal trial.csv --free denosumab.zeta=0.01:1 --no-profile"


def treated(days, mg, zeta=TRUTH, **values):
    drug = bj.Denosumab(days=days, mg=mg, zeta=zeta, **values)
    return bj.Scenario(bj.Postmenopausal(), denosumab=drug)


def ctx(scenario, days=DAYS):
    return np.asarray(bj.simulate(scenario, days, observe="CTX")["CTX"])


def printed(out):
    return pd.read_csv(io.StringIO(out), sep=r"\s+")


@pytest.fixture
def trial(command):
    """Synthetic data without noise, from scenarios that no table built."""
    Path("doses.csv").write_text(DOSES)
    arms = {"low": treated([0, 90], 6), "high": treated([0, 90], [60, 0])}
    rows = [
        pd.DataFrame({"Arm": name, "Day": DAYS, "CTX": ctx(arm), "CTX SD": 0.01})
        for name, arm in arms.items()
    ]
    pd.concat(rows).to_csv("trial.csv", index=False)


@pytest.fixture
def fitted(command, trial):
    arms = bj.read_arms("doses.csv", treated([], [], CL=0.0734))
    best = bj.fit(arms, "trial.csv", free={"denosumab.zeta": (0.01, 1)})
    best.save("fit")
    return best.values["denosumab.zeta"]


def test_the_treatments_are_at_their_usual_regimens():
    denosumab = open_scenario("denosumab")
    assert denosumab["denosumab.days"].tolist() == [0, 182.5, 365, 547.5, 730, 912.5]
    assert set(denosumab["denosumab.mg"].tolist()) == {60}
    teriparatide = open_scenario("teriparatide")
    assert teriparatide["teriparatide.days"].tolist() == list(range(730))
    assert set(teriparatide["teriparatide.ug"].tolist()) == {20}
    assert repr(open_scenario("postmenopausal")) == "Scenario(Postmenopausal())"


def test_arms_run_beside_a_placebo_that_has_no_drug_level(command, trial):
    line = "simulate postmenopausal --doses doses.csv --only low --against postmenopausal"
    options = f"--days 270 --every 90 --observe CTX,denosumab.C --set denosumab.zeta={TRUTH}"
    assert command(f"{line} {options} --out runs.csv --plot runs.png")[0] == 0
    runs = bj.load("runs.csv")
    assert list(runs["condition"]) == ["low", "postmenopausal"]
    expected = ctx(treated([0, 90], 6), runs["time"].values)
    assert runs["CTX"].sel(condition="low").values == pytest.approx(expected)
    assert runs["CTX"].sel(condition="postmenopausal").values == pytest.approx(1)
    assert runs["denosumab.C"].isnull().all("time").values.tolist() == [False, True]
    assert "Denosumab" in json.loads(runs.attrs["scenarios"])["low"]


def test_a_run_from_the_steady_state_is_flat(command):
    _, out, _ = command("simulate continuous-pth --from-steady-state --every 100 --observe OCa")
    steady = bj.steady_state(open_scenario("continuous-pth"))["OCa"]
    assert printed(out)["OCa"].values == pytest.approx(float(steady), rel=1e-6)


@pytest.mark.parametrize("only", ["", "--only l*"])
def test_a_fit_takes_the_two_tables(command, trial, only):
    status, out, _ = command(f"{FIT} --doses doses.csv {only}")
    assert status == 0
    assert float(out.splitlines()[1].split()[1]) == pytest.approx(TRUTH, rel=1e-3)
    assert f"over {4 if only else 8} rows" in out


def test_an_arm_with_no_doses_is_untreated_and_one_that_is_not_chosen_is_not(
    command, trial, monkeypatch
):
    given = {}

    def fit(scenarios, *_, **options):
        given.update(scenarios=scenarios, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(bj, "fit", fit)
    with open("trial.csv", "a") as data, open("doses.csv", "a") as doses:
        data.write("placebo,30,1,0.01\nother,30,1,0.01\n")
        doses.write("other,unheard-of,0,,1 mg,\n")
    _, _, err = command(f"{FIT} --doses doses.csv --only low,placebo --no-rebalance")
    drugs = {name: list(arm.interventions) for name, arm in given["scenarios"].items()}
    assert drugs == {"placebo": [], "low": ["denosumab"]}
    assert given["rebalance"] is False
    assert "Using postmenopausal for the conditions 'placebo', which have no row" in err

    command(f"{FIT.replace('postmenopausal', 'denosumab')} --doses doses.csv --only low,placebo")
    doses = {name: arm["denosumab.mg"].tolist() for name, arm in given["scenarios"].items()}
    assert doses == {"placebo": [], "low": [6, 6]}


def test_an_arm_is_chosen_by_a_name_with_a_comma_however_the_data_spell_it(command, trial):
    Path("doses.csv").write_text(DOSES.replace("low", '"low, 6 mg"'))
    Path("trial.csv").write_text(Path("trial.csv").read_text().replace("low", '"Low, 6 mg"'))
    _, out, _ = command(f"{FIT} --doses doses.csv --only 'Low, 6 mg'")
    assert float(out.splitlines()[1].split()[1]) == pytest.approx(TRUTH, rel=1e-3)
    assert "over 4 rows" in out


@pytest.mark.parametrize("unit", ["--time-unit", "--dose-time-unit"])
def test_one_nonmem_table_holds_both_and_its_unit_of_time_is_given_once(command, trial, unit):
    rows = ["ID,TIME,AMT,II,ADDL,DV,SD,EVID", "1,0,6,2160,1,.,.,1", "2,0,60,0,0,.,.,1"]
    for arm, day, value, sd in pd.read_csv("trial.csv").values:
        rows.append(f"{1 if arm == 'low' else 2},{24 * day},0,0,0,{value},{sd},0")
    Path("trial.csv").write_text("\n".join(rows))
    options = f"--doses trial.csv --drug denosumab {unit} hours --observable DV=CTX"
    _, out, _ = command(f"{FIT} {options}")
    assert float(out.splitlines()[1].split()[1]) == pytest.approx(TRUTH, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "days", "mg"),
    [
        ("--condition low", [0, 90], 6),
        ("--only l*", [0, 90], 6),
        ("--condition low --set denosumab.mg=30", [0, 90], 30),
        ("--doses new.csv", [10, 100], 20),
        ("new.toml", [20, 50], 3),
    ],
)
def test_a_saved_fit_predicts(command, fitted, options, days, mg):
    """The fit's own clearance, which is not the default, must reach the new doses too."""
    Path("new.csv").write_text("drug,day,dose (mg)\ndenosumab,10,20\ndenosumab,100,20\n")
    treated([20, 50], 3, zeta=bj.Denosumab(days=[]).zeta, CL=0.0734).save("new.toml")
    status, out, _ = command(f"predict fit {options} --every 90")
    table = printed(out)
    assert (status, table["time"].tolist()) == (0, [0, 90, 180, 270])
    expected = ctx(treated(days, mg, fitted, CL=0.0734), table["time"].to_numpy(float))
    assert table["CTX"].values == pytest.approx(expected, rel=2e-5)
    assert (table["CTX_low"] < table["CTX_high"])[1:].all()


def test_new_doses_go_to_the_drug_that_is_asked_for(command, trial):
    """The arms' clearances differ, and the saved prediction records the one that it used."""
    arms = {"low": treated([0, 90], 6, CL=0.07), "high": treated([0, 90], [60, 0], CL=0.08)}
    best = bj.fit(arms, "trial.csv", free={"denosumab.zeta": (0.01, 1)})
    best.save("fit")
    zeta = best.values["denosumab.zeta"]
    treated([], [], zeta, CL=0.09).save("new.toml")
    predict = "predict fit --doses doses.csv --only low --every 90"
    assert "Choose an arm with --condition" in command(predict)[2]
    for choice, clearance in [("--condition low", 0.07), ("new.toml", 0.09)]:
        assert command(f"{predict} {choice} --out new.nc")[0] == 0
        new = bj.load("new.nc")
        expected = ctx(treated([0, 90], 6, zeta, CL=clearance), new["time"].values)
        assert new["CTX"].values[0] == pytest.approx(expected, rel=2e-5)
        Path("used.toml").write_text(json.loads(new.attrs["scenarios"])["low"], encoding="utf-8")
        used = bj.load("used.toml")
        assert (used["denosumab.CL"], used["denosumab.zeta"]) == (clearance, zeta)


def test_reports_name_flags(command, trial, caplog):
    Path("doses.csv").write_text(DOSES.replace(" mg", ""))
    command("simulate postmenopausal --doses doses.csv --days -1")
    assert "since no unit is stated; --dose-unit gives another" in caplog.text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate denosumab --against denosumab", "in the comparison already"),
        ("simulate denosumab --against postmenopausal --observe CTZ", "Did you mean 'CTX'"),
        ("simulate healthy --against denosumab --observe denosumab.CC", "mean 'denosumab.C'"),
        ("simulate healthy --against denosumab --set denosumab.mgg=1", "mean 'denosumab.mg'"),
        ("simulate healthy --doses trial.csv", "map them with --dose-column."),
        ("simulate healthy --doses doses.csv --dose-time-unit x", "Set --dose-time-unit to"),
        ("fit healthy trial.csv --free nu=0:1 --time-unit x", "Set --time-unit to"),
        ("simulate denosumab --only low", "Give it with --doses"),
        ("simulate denosumab --drug denosumab", "Give that with --doses"),
        (f"{FIT} --doses doses.csv --time-unit weeks", "--dose-time-unit"),
        (f"{FIT} --doses doses.csv --time-origin 30", "--dose-time-origin"),
        (f"{FIT} --doses doses.csv --only none", "Unknown condition 'none'"),
        (f"{FIT} --doses doses.csv --condition Low=healthy", "Remove one of the two"),
        (f"{FIT} --doses renamed.csv", "No arm of renamed.csv"),
        (f"{FIT} unlabelled.csv --doses doses.csv", "A measurement has no condition"),
        ("predict absent", "absent"),
    ],
)
def test_bad_input_exits_2(command, trial, line, message):
    Path("renamed.csv").write_text(DOSES.replace("low", "A").replace("high", "B"))
    Path("unlabelled.csv").write_text("Day,CTX\n30,0.2\n")
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert message in err


def test_the_real_denosumab_arms_are_fitted_from_their_two_files(command):
    Path("trial.csv").write_bytes(outside_data("trials/measurements.csv").read_bytes())
    Path("doses.csv").write_bytes(outside_data("trials/doses.csv").read_bytes())
    assert command(f"{FIT} --doses doses.csv --only *denosumab* --out fit")[0] == 0
    assert {path.stem for path in Path("fit").glob("*.png")} == {"fit", "residuals", "waterfall"}
    best = bj.load("fit")
    assert best.residuals["condition"].nunique() == 8
    rows = best.residuals.query("condition == 'mcclung2006_denosumab_6_q3m' & observable == 'CTX'")
    by_hand = treated([0, 90, 180, 270], 6, best.values["denosumab.zeta"])
    assert rows["predicted"].values == pytest.approx(ctx(by_hand, rows["time"].values), rel=2e-5)
