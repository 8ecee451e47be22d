import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bonejax as bj
from bonejax_cli.scenarios import open_conditions
from bonejax_cli.tables import NO_DOSE_FLAGS
from tests.common import Decay
from tests.fitting import problems as p

ANGLE = "fit healthy --free OBp_sat=0.0015:0.04"
DECAY = "fit decay.toml data.csv --free k=0.01:0.9 --free x0=0.5:10"


@pytest.fixture
def files(command):
    bj.Scenario(Decay()).save("decay.toml")
    p.decay_data().to_csv("data.csv", index=False)


def test_the_angle_and_a_scenario_that_runs(command):
    status, out, _ = command(f"{ANGLE} --set nu=0.4 --target pth_angle=-4.5 --out fit")
    assert status == 0
    assert "95 % profile interval of OBp_sat" in out
    values = json.loads(Path("fit/fit.json").read_text())["values"]
    assert values == pytest.approx({"OBp_sat": 0.00441795}, rel=1e-5)
    figures = {path.stem for path in Path("fit").glob("*.png")}
    assert figures == {"fit", "residuals", "waterfall", "profile-OBp_sat"}
    assert bj.load("fit/scenario.toml")["OBp_sat"] == values["OBp_sat"]


def test_a_missed_target_exits_1(command):
    status, out, _ = command(f"{ANGLE} --set nu=0 --target pth_angle=-10")
    assert status == 1
    assert "Missed the target" in out


def test_a_file_with_its_own_headers(command, files):
    value = p.decay_data()["value"]
    rows = (f"{24 * day},{x},ok" for day, x in zip(p.DAYS, value, strict=True))
    Path("data.csv").write_text("\n".join(["Time (hours),level,remark", *rows]))
    options = "--column level=x --ignore remark --noise log --no-profile --out fit"
    assert command(f"{DECAY} {options}")[0] == 0
    slope = stats.linregress(p.DAYS, np.log(value)).slope
    assert bj.load("fit").values["k"] == pytest.approx(-slope, rel=1e-4)
    assert command("simulate fit/scenario.toml --days 11 --every 1")[0] == 0


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_sigmas_that_are_far_too_small_are_a_warning(command, files):
    p.decay_data(sigma=0.001).to_csv("data.csv", index=False)
    status, out, err = command(DECAY)
    assert status == 0
    assert "far too large for the given sigmas" in out
    assert "Warning: The chi-square" in err


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_a_better_optimum_from_a_profile_is_shown_and_saved(command, files):
    """At a rate of 40 a day nothing is left by the first day, so the search sees no slope."""
    p.decay_data(sigma=0.1).to_csv("data.csv", index=False)
    line = "fit decay.toml data.csv --free k=0.01:50 --free x0=0.5:10 --set k=40 --steps 0"
    _, out, err = command(f"{line} --out fit")
    assert "Warning: A profile found a better optimum" in err
    assert "At the better optimum" in out
    assert "better optimum" in str(bj.load("fit"))
    assert bj.load("fit/improved").values == pytest.approx({"k": 0.2, "x0": 3}, rel=0.05)


def test_conditions_get_their_scenarios(command, files):
    p.decay_data(condition=["a", "B"] * 6).to_csv("data.csv", index=False)
    status, _, err = command(f"{DECAY} --condition b=decay.toml --free c:k=0:1")
    assert status == 2
    assert "Using decay.toml for the conditions 'a'" in err
    assert "Unknown condition 'c'" in err


def test_ctrl_c_saves_the_best_so_far(command, files, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    bar = contextlib.nullcontext(interrupt)
    monkeypatch.setattr("bonejax.fitting.fit.progress_bar", lambda *_: bar)
    assert command(f"{DECAY} --out fit")[0] == 130
    assert bj.load("fit").interrupted


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (ANGLE, "nothing to fit"),
        (f"{ANGLE} --target pth_angle", "Cannot read --target"),
        (f"{ANGLE} --target pth_angel=1", "Did you mean 'pth_angle'"),
        (f"{ANGLE} absent.csv", "absent.csv"),
        (f"{ANGLE} data.csv", "data.csv, row 2, column 'observable'"),
        (f"{DECAY} --prior k=1", "prior"),
        (f"{DECAY} --out data.csv", "data.csv"),
    ],
)
def test_bad_input_exits_2(command, files, line, message):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize("conditions", [None, ["treated=case.toml"]])
def test_settings_hold_together_in_any_order(command, conditions):
    """A start of 20 would be refused alone, and a list would overwrite its entry."""
    pth = bj.Infusion("PTH", rate=1, start=0, stop=10)
    bj.Scenario(bj.Postmenopausal(), pth=pth, drug=bj.Denosumab(days=[0, 180])).save("case.toml")
    settings = ["pth.start=20", "pth.stop=30", "drug.mg[1]=3", "drug.mg=[1,2]"]
    opened, _ = open_conditions("case.toml", conditions, settings, tables=[], dosing=NO_DOSE_FLAGS)
    scenario = opened["treated"] if conditions else opened
    assert (scenario["pth.start"], scenario["pth.stop"]) == (20, 30)
    assert scenario["drug.mg"].tolist() == [1, 3]
