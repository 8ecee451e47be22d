"""The experiments on treatments, each at a small size, and the default values' errors."""

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from experiments import calibrate_trials, denosumab_taper, injection_or_infusion
from tests.models.peers import shared

# The most mean absolute error in CTX, a formation marker and BMD, by the start of an arm's name.
LIMITS = {
    "mcclung2006": (0.09, 0.10, 0.008),
    "bone2011_denosumab": (0.12, 0.16, 0.010),
    "leder2014_teriparatide": (0.30, 0.30, 0.008),
}


def test_the_defaults_fit_the_trials():
    data, doses = (pd.read_csv(shared(f"trials/{name}.csv")) for name in ("measurements", "doses"))
    data = data[data["condition"].str.startswith(tuple(LIMITS))]
    for name, arm in calibrate_trials.scenarios(doses, data["condition"].unique(), {}).items():
        run = bj.simulate(arm, np.arange(1461))
        limits = next(LIMITS[start] for start in LIMITS if name.startswith(start))
        for observable, rows in data[data["condition"] == name].groupby("observable"):
            error = np.abs(np.asarray(run[observable])[rows["time"]] - rows["value"]).mean()
            assert error <= limits[{"CTX": 0, "BMD": 2}.get(observable, 1)], (name, observable)
        assert name != "bone2011_denosumab" or run["CTX"].max() > 1.4


def test_calibration_recovers_synthetic_trials(tmp_path):
    """Only readouts are free, which keeps the compilation short."""
    arms, times = {"one_arm": 60, "two_arm": 6}, [30.0, 90.0, 180.0]
    doses = pd.DataFrame(
        {"condition": list(arms), "drug": "denosumab", "start": 0, "amount": list(arms.values())}
    )
    truth = {"CTX_floor": (0.25, 0, 0.5)}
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
    best = calibrate_trials.main(tmp_path, tmp_path, {"CTX_floor": (0.1, 0, 0.5)})
    assert best.values["CTX_floor"] == pytest.approx(0.25, abs=1e-3)
    assert '"CTX_floor": 0.2' in (tmp_path / "fitted.py").read_text()


def test_injection_or_infusion(tmp_path):
    bmd = {name: run["BMD"][-1] for name, run in injection_or_infusion.main(tmp_path).items()}
    assert bmd["infused"] < bmd["placebo"] < bmd["injected"]


def test_denosumab_taper(tmp_path):
    """A few steps improve on the nearly equal doses that the search starts from."""
    peaks = denosumab_taper.main(tmp_path, 20)
    assert peaks["designed"] < peaks["equal doses"] - 0.05
