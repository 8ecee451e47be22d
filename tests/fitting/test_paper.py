"""Fits of the real model, against an independent implementation's answers."""

import numpy as np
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


# Synthetic: a SciPy solve at nu = 0.4, with an infusion of 600 from day 20 to 80, plus noise.
INFUSED = bj.Scenario(bj.Buenzli2012(), a=bj.Infusion("PTH", rate=400, start=20, stop=80))
RESPONSE = pd.DataFrame(
    {
        "time": [30.0, 45, 60, 75, 90, 120] * 2,
        "observable": np.repeat(["OCa", "BV_change"], 6),
        "value": [
            *(2.41494e-4, 2.5293e-4, 2.43183e-4, 2.24629e-4, 1.06408e-4, 1.0203e-4),
            *(-0.245085, -0.591774, -0.847032, -1.04128, -0.931993, -0.632539),
        ],
        "sigma": np.repeat([1e-5, 0.02], 6),
    }
)


def test_two_blank_sigmas_do_not_take_over_the_fit():
    blanks = RESPONSE.assign(sigma=RESPONSE["sigma"].drop([6, 11]))
    with pytest.warns(RuntimeWarning, match="blank sigmas of BV_change"):
        best = bj.fit(INFUSED, blanks, free={"nu": (0, 0.9), "a.rate": (50, 2000)})
    assert best.values["nu"] == pytest.approx(0.392, abs=1e-3)
    assert best.standard_errors["nu"] == pytest.approx(0.074, abs=1e-3)


def test_a_fit_stuck_beyond_the_last_day_says_so_and_its_profile_mends_it():
    free = {"a.rate": (50, 2000), "a.stop": (30, 300)}
    with pytest.warns(RuntimeWarning, match="far too large"):
        late = bj.fit(INFUSED.replace({"a.stop": 200}), RESPONSE, free=free)
    with pytest.warns(RuntimeWarning, match="better optimum"):
        interval = late.profile("a.stop").interval
    assert interval == pytest.approx([79.49 - 1.96 * 0.76, 79.49 + 1.96 * 0.76], abs=0.05)
    assert late.improved.values == pytest.approx({"a.rate": 580.0, "a.stop": 79.49}, abs=0.05)
    assert late.improved.chi_square == pytest.approx(5.99, abs=0.01)
