"""Fits of the real model, against an independent implementation's answers."""

import pandas as pd
import pytest

import bonejax as bj
from tests.common import REFERENCE, compilations

SATURATION = {"OBp_sat": (0.0015, 0.04)}
TUMOUR = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
MEASUREMENTS = REFERENCE / "synthetic_pca_measurements.csv"
FREE = {
    "nu": (0, 0.9),
    "cancer.t_Wnt": (50, 400),
    "cancer.alpha_Wnt": (0.5, 10),
    "cancer.beta_PTHrP": (5e4, 1e6),
    "cancer.tau_PSA": (50, 500),
}


@pytest.mark.parametrize(
    ("nu", "expected"), [(0.4, 0.00441795), (0.5, 0.00439456), (0.6, 0.00437914)]
)
def test_the_papers_angle(nu, expected):
    best = bj.fit(bj.Buenzli2012(nu=nu), bj.Target(bj.pth_angle, -4.5), free=SATURATION)
    assert best.values["OBp_sat"] == pytest.approx(expected, rel=1e-5)
    assert best.converged
    assert best.missed == best.unidentifiable == best.at_bound == ()
    assert best.scenario["nu"] == nu


def test_an_angle_out_of_reach_is_missed():
    best = bj.fit(bj.Buenzli2012(nu=0), bj.Target(bj.pth_angle, -10), free=SATURATION)
    assert best.missed == ("pth_angle",)
    assert best.residuals["predicted"].item() == pytest.approx(-4.663, abs=1e-3)
    assert "Missed the target on pth_angle" in str(best)


def test_one_angle_leaves_one_degree_of_freedom():
    free = {"nu": (0.1, 0.9), **SATURATION}
    best = bj.fit(bj.Buenzli2012(), bj.Target(bj.pth_angle, -4.5), free=free)
    assert best.missed == ()
    assert best.open_directions == 1
    assert best.unidentifiable == ("nu", "OBp_sat")
    assert "One degree of freedom is left" in str(best)


def test_the_synthetic_optimum_and_new_data_without_compiling():
    expected = pd.read_csv(REFERENCE / "synthetic_pca_optimum.csv", index_col="parameter")
    data = bj.read_measurements(MEASUREMENTS)
    best = bj.fit(TUMOUR, data, free=FREE)
    assert best.converged
    assert best.chi_square == pytest.approx(53.892, abs=0.01)
    assert best.values == pytest.approx(expected["optimum"].to_dict(), rel=1e-3)
    assert best.standard_errors == pytest.approx(expected["standard_error"].to_dict(), rel=0.02)

    other = data.assign(value=1.02 * data["value"], time=data["time"] + 1, sigma=2 * data["sigma"])
    with compilations() as seen:
        again = bj.fit(TUMOUR.replace({"nu": 0.3}), other, free=FREE | {"nu": (0.1, 0.8)})
        low, high = best.profile("nu").interval
        samples = best.samples(10)
    assert not seen
    assert again.chi_square != pytest.approx(best.chi_square, abs=1)
    assert low < expected["truth"]["nu"] < high
    # nu and alpha_Wnt trade off along a curve, which straight-line draws would leave.
    for values in samples.to_dict("records"):
        with pytest.warns(RuntimeWarning, match="did not converge"):
            there = bj.fit(TUMOUR.replace(values), data, free=FREE, steps=0, polish=0)
        assert there.chi_square - best.chi_square < 20.5  # the 99.9th percentile for five


def test_two_parameters_that_act_as_a_product_are_flagged():
    free = {"cancer.D_Wnt": (0.2, 20), "cancer.k_Wnt_OBp": (0.2, 20), "nu": (0, 0.9)}
    truth = pd.read_csv(REFERENCE / "synthetic_pca_optimum.csv", index_col="parameter")["truth"]
    best = bj.fit(TUMOUR.replace(truth.to_dict()), MEASUREMENTS, free=free)
    first, second, nu = best.standard_errors.values()
    assert best.converged
    assert best.unidentifiable == ("cancer.D_Wnt", "cancer.k_Wnt_OBp")
    assert best.open_directions == 1
    assert first == second == float("inf")
    assert nu < 0.05
    assert best.profile("cancer.D_Wnt").interval == [-float("inf"), float("inf")]
