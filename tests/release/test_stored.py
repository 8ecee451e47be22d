"""Files as the first release wrote them. They are never written again: each must always open."""

from pathlib import Path

import numpy as np
import pytest

import bonejax as bj
from bonejax.io.scenario_file import parse_scenario

STORED = Path(__file__).parent / "stored" / "version1"


def test_a_scenario():
    scenario = bj.load(STORED / "scenario.toml")
    assert list(scenario.interventions) == ["cancer", "pth", "boost", "drug", "shots"]
    values = {
        "nu": 0.25,
        "A_OBa": 0.2,
        "P_OBp": 0.06602273 / 2,
        "pth.stop": np.inf,
        "drug.mg[1]": 30,
        "shots.days[2]": 2,
        "initial.OBp": 2e-3,
    }
    assert {name: float(scenario[name]) for name in values} == pytest.approx(values)


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv", "sweep.zarr"])
def test_a_sweep(name):
    result = bj.load(STORED / name)
    np.testing.assert_allclose(result["BV_change"], [[0, 0.2486], [np.nan, np.nan]], atol=5e-5)
    assert result["status"].values.tolist() == [0, bj.Status.INVALID_PARAMETER]
    assert (result.nu.values.tolist(), result.time.values.tolist()) == ([0.5, 2], [0, 100])
    assert (result.BV_change.units, result.rtol, result.format_version) == ("%", 5e-7, 1)
    assert parse_scenario(result.scenario, name)["cancer.t_Wnt"] == 200


def test_a_fit():
    best = bj.load(STORED / "fit")
    assert best.values["OBp_sat"] == pytest.approx(0.00439456, rel=1e-5)
    assert best.scenario["OBp_sat"] == bj.load(STORED / "fit/scenario.toml")["OBp_sat"]
    assert (best.converged, best.missed, len(best.starts)) == (True, (), 1)
    low, high = best.profile("OBp_sat").interval
    assert high - low == pytest.approx(2 * 1.96 * best.standard_errors["OBp_sat"], rel=0.01)
