"""Files as releases wrote them. They are never written again: each must always open."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bonejax as bj
from bonejax.fitting.result import estimate_of
from bonejax.io.scenario_file import parse_scenario
from tests.common import CELLS, error, reference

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


@pytest.mark.parametrize("name", ["run.nc", "run.csv"])
def test_a_run(name):
    run, expected = bj.load(STORED / name), reference("prostate_cancer")
    assert (run.time.values.tolist(), run.OBp.units) == ([0, 35, 364], "pM")
    rows = {name: x[np.isin(expected["time"], run.time)] for name, x in expected.items()}
    assert error(run, rows, ["OBp", "BV_change"]) < 2e-6


@pytest.mark.parametrize("name", ["steady.nc", "steady.csv"])
def test_a_steady_state(name):
    rest = bj.load(STORED / name)
    assert [rest[cell].item() for cell in CELLS] == pytest.approx([1e-3, 5e-4, 1e-4])
    assert (rest.status, len(rest)) == (0, 17)


@pytest.mark.parametrize("name", ["elasticities.nc", "elasticities.csv"])
def test_elasticities(name):
    """Of `1 / A_OBa`, which is inversely proportional to `D_OBp`, and of `nu` itself."""
    result = bj.load(STORED / name).sel(parameter=["D_OBp", "nu"], output=["life", "nu"])
    np.testing.assert_allclose(result["elasticity"], [[-1, 0], [0, 1]], atol=1e-12)
    assert result["parameter_value"].values.tolist() == [0.166, 0.5]
    assert result["defined"].dtype == bool


@pytest.mark.parametrize("name", ["sobol.nc", "sobol.csv"])
def test_sobol_indices(name):
    """Of `nu + 2 D_OBp`, with both from 0.1 to 0.2."""
    result = bj.load(STORED / name)
    np.testing.assert_allclose(result["ST"], [0.2, 0.8], atol=1e-3)
    np.testing.assert_allclose(result["S2"], [[np.nan, 0], [0, np.nan]], atol=1e-3)
    assert (result["mean"].item(), result.n) == (pytest.approx(0.45, abs=1e-4), 256)
    assert bj.plot.sensitivity(result).get_yticklabels()[0].get_text() == "D_OBp"


def test_a_fit_to_data():
    """Two conditions, with a prior on a scale, a steady state, and estimated log noise."""
    best, logs = bj.load(STORED / "fit_to_data"), np.log([2.1e-3, 1.9e-3, 2e-3])
    # Three rows say that the scale is 2, and an equally sure prior says 1.
    assert best.values == pytest.approx({"scale.OCa": 1.75, "b:OBp_bar": np.exp(logs.mean())})
    assert best.noise == pytest.approx({"OBp": logs.std()})
    assert best.residuals["time"].tolist() == [0, 10, np.inf, 0, 10, 20]
    assert best.scenario["a"]["OBp_bar"] == 1e-3
    assert (
        best.scenario["b"]["OBp_bar"] == bj.load(STORED / "fit_to_data/scenario-b.toml")["OBp_bar"]
    )


def test_a_fit_in_version_2():
    """Synthetic levels in two conditions: combined noise, a censored row and frozen formulas."""
    best = bj.load(STORED.with_name("version2") / "fit")
    rows = best.residuals
    assert rows["censored"].tolist() == [1, 0, 0, 0, 0, 0, 0, 0, 0]
    sigma = np.hypot(best.noise["additive.OBp"], best.noise["proportional.OBp"] * rows["predicted"])
    assert rows["sigma"].to_numpy() == pytest.approx(sigma)
    density = stats.norm(rows["predicted"], sigma)
    likelihood = density.logcdf(rows["value"])[0] + density.logpdf(rows["value"])[1:].sum()
    assert best.aic == pytest.approx(-2 * likelihood + 2 * 4)
    saved = json.loads((STORED.with_name("version2") / "fit/fit.json").read_text())
    assert best.standard_errors == pytest.approx(saved["standard_errors"])
    assert not estimate_of(best).problem.rebalance


def test_a_fit_to_a_target():
    best = bj.load(STORED / "fit")
    assert best.values["OBp_sat"] == pytest.approx(0.00439456, rel=1e-5)
    assert best.scenario["OBp_sat"] == bj.load(STORED / "fit/scenario.toml")["OBp_sat"]
    assert (best.converged, best.missed, len(best.starts)) == (True, (), 1)
    low, high = best.profile("OBp_sat").interval
    assert high - low == pytest.approx(2 * 1.96 * best.standard_errors["OBp_sat"], rel=0.01)
