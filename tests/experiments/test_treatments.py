"""The experiments on treatments, each at a small size, and the default values' errors."""

import re

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from bonejax.core.scenario import declaration
from experiments import calibrate_trials, denosumab_taper, injection_or_infusion
from experiments.calibrate_trials import Errors, Free
from tests.outside_data import outside_data

# The greatest mean absolute errors that are allowed, by the start of an arm's name.
LIMITS = {
    "mcclung2006": Errors(CTX=0.09, formation=0.10, BMD=0.008),
    "bone2011_denosumab": Errors(CTX=0.12, formation=0.16, BMD=0.010),
    "leder2014_teriparatide": Errors(CTX=0.30, formation=0.30, BMD=0.008),
}


def test_the_defaults_fit_the_trials():
    data = pd.read_csv(outside_data("trials/measurements.csv"))
    doses = outside_data("trials/doses.csv")
    data = data[data["condition"].str.startswith(tuple(LIMITS))]
    for name, arm in calibrate_trials.scenarios(doses, data["condition"].unique(), {}).items():
        run = bj.simulate(arm, np.arange(1461))
        for observable, rows in data[data["condition"] == name].groupby("observable"):
            error = np.abs(np.asarray(run[observable])[rows["time"]] - rows["value"]).mean()
            assert error <= calibrate_trials.look_up(LIMITS, name, observable), (name, observable)
        assert name != "bone2011_denosumab" or run["CTX"].max() > 1.4


def test_calibration_recovers_synthetic_trials(tmp_path, capsys):
    """Only readouts are free, which keeps the compilation short."""
    arms = {"one_arm": 60, "two_arm": 6}
    times = [30.0, 90.0, 180.0]
    doses = pd.DataFrame(
        {"condition": list(arms), "drug": "denosumab", "start": 0, "amount": list(arms.values())}
    )
    truth = {"CTX_floor": Free(0.25, 0, 0.5)}
    tables = [
        pd.DataFrame(
            {
                "condition": name,
                "time": times,
                "observable": "CTX",
                "value": bj.simulate(arm, times)["CTX"],
            }
        )
        for name, arm in calibrate_trials.scenarios(doses, arms, truth).items()
    ]
    doses.to_csv(tmp_path / "doses.csv", index=False)
    pd.concat(tables).to_csv(tmp_path / "measurements.csv", index=False)
    best = calibrate_trials.main(tmp_path, tmp_path, {"CTX_floor": Free(0.1, 0, 0.5)})
    assert best.values["CTX_floor"] == pytest.approx(0.25, abs=1e-3)
    assert re.search(r"CTX_floor +0\.17171 +0\.2", capsys.readouterr().out)
    assert not list(tmp_path.rglob("*.py"))


def test_the_script_fits_every_default_that_is_marked_as_fitted():
    scenario = bj.Scenario(bj.Postmenopausal(), denosumab=bj.Denosumab(days=[0]))
    marked = {n for n in scenario.parameters if declaration(scenario, n).meaning.endswith("fitted")}
    assert marked == set(calibrate_trials.FREE)


def test_injection_or_infusion(tmp_path):
    bmd = {name: run["BMD"][-1] for name, run in injection_or_infusion.main(tmp_path).items()}
    assert bmd["infused"] < bmd["placebo"] < bmd["injected"]


def test_denosumab_taper(tmp_path):
    """A few iterations improve on the nearly equal doses that the search starts from."""
    peaks = denosumab_taper.main(tmp_path, 20)
    assert peaks["designed"] < peaks["equal doses"] - 0.05
