"""Populations, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bonejax as bj
from tests.common import Bolus, Decay

DOSED = bj.Scenario(Decay(), drug=Bolus(days=[0, 2, 4], mg=[40, 20, 0]))
CVS = {"k": 0.3, "x0": 1.5}
N = 20_000


class Share(Decay):
    """A model with an open bound on each side of a parameter."""

    share: bj.Scalar = bj.parameter(0.8, "1", "a share", above=0.5, below=1)


def sigma(cv):
    return np.sqrt(np.log(1 + cv**2))


def test_each_parameter_is_log_normal_around_the_scenario(caplog):
    people = bj.population(Decay(), CVS, n=N)
    assert list(people) == ["k", "x0"]
    for name, median in {"k": 0.3, "x0": 2}.items():
        expected = stats.lognorm(sigma(CVS[name]), scale=median)
        assert expected.std() / expected.mean() == pytest.approx(CVS[name])
        assert stats.kstest(people[name], expected.cdf).pvalue > 0.01
    assert abs(np.log(people).corr().iloc[0, 1]) < 3 / np.sqrt(N)
    assert not caplog.records


def test_a_seed_repeats_and_a_larger_population_extends_a_smaller():
    few = bj.population(Share(), {"share": 0.3}, n=10, seed=3)
    pd.testing.assert_frame_equal(few, bj.population(Share(), {"share": 0.3}, n=N, seed=3)[:10])
    assert not few.equals(bj.population(Share(), {"share": 0.3}, n=10, seed=4))


FROM_A_FIT = pd.DataFrame(
    [[1, 0.1, -0.6], [0.1, 1, 0.2], [-0.6, 0.2, 1]], *[["x0", "scale.x", "k"]] * 2
)


@pytest.mark.parametrize(
    ("given", "expected"), [({("k", "x0"): 0.5}, 0.5), (FROM_A_FIT, -0.6), ({("x0", "k"): 1}, 1)]
)
def test_correlations_are_those_of_the_logarithms(given, expected):
    logs = np.log(bj.population(Decay(), CVS, n=N, correlations=given))
    assert logs.corr().iloc[0, 1] == pytest.approx(expected, abs=0.02)
    assert logs.std().tolist() == pytest.approx([sigma(0.3), sigma(1.5)], rel=0.02)


def test_a_range_truncates_and_says_so(caplog):
    share = bj.population(Share(), {"share": 0.3}, n=N)["share"]
    low, high = np.log(np.array([0.5, 1]) / 0.8) / sigma(0.3)
    expected = stats.truncnorm(low, high, np.log(0.8), sigma(0.3))
    assert stats.kstest(np.log(share), expected.cdf).pvalue > 0.01
    assert 0.5 < share.min() < share.max() < 1
    lost = 1 - (stats.norm.cdf(high) - stats.norm.cdf(low))
    assert f"cut off {100 * lost:.0f} %" in caplog.text
    assert f"share has a median of {np.exp(expected.median()) / 0.8:.2f} times" in caplog.text


def test_rules_between_parameters_and_entries_are_kept():
    scenario = bj.Scenario(
        Decay(),
        pth=bj.Infusion("PTH", rate=1, start=10, stop=11),
        series=bj.VaryingInfusion("PTH", days=[1, 2, 3], rate=1),
    )
    people = bj.population(scenario, {"pth.start": 0.3, "pth.stop": 0.3, "series.days[1]": 0.5})
    assert (people["pth.stop"] >= people["pth.start"]).all()
    assert people["series.days[1]"].between(1, 3, inclusive="neither").all()


def test_a_sweep_gets_a_scaled_list_and_any_entry_with_its_own_cv():
    people = bj.population(DOSED, {"drug.mg": 0.3, "drug.mg[-2]": 0.1, "initial.x": 0}, n=5)
    swept = bj.sweep(lambda s: {"mg": s["drug.mg"], "x": s["initial.x"]}, DOSED, points=people)
    expected = np.column_stack([2 * people["drug.mg"], people["drug.mg[-2]"], np.zeros(5)])
    np.testing.assert_allclose(swept["mg"], expected)
    assert people["drug.mg"].nunique() == 5
    assert swept["x"].values.tolist() == [2] * 5


def test_a_derived_parameter_varies_around_its_formula():
    people = bj.population(bj.Buenzli2012(nu=0.5), {"P_OBp": 0.1}, n=N)
    assert people["P_OBp"].median() == pytest.approx(0.06602273, rel=0.005)


def test_a_hopeless_population_is_refused():
    narrow = bj.Scenario(Decay(), series=bj.VaryingInfusion("PTH", [1, 1.00001, 1.00002], rate=1))
    with pytest.raises(bj.InputError, match="Fewer than 1 in 1,000"):
        bj.population(narrow, {"series.days[1]": 0.5})


IMPOSSIBLE = {("k", "x0"): 0.9, ("k", "drug.release"): 0.9, ("x0", "drug.release"): -0.9}


@pytest.mark.parametrize(
    ("cvs", "options", "message"),
    [
        ({"k": 30}, {}, "for 30 %, give 0.3"),
        ({"k": -0.1}, {}, "at least 0"),
        ({"k": "30%"}, {}, "0.3 for 30 %"),
        ({"k": np.nan}, {}, "not allowed"),
        ({}, {}, "dict of CVs"),
        ({"drug.relase": 0.3}, {}, "Did you mean 'drug.release'"),
        ({"drug.mg[2]": 0.3}, {}, "positive and finite"),
        ({"drug.mg[0]": 0.3, "drug.mg[-3]": 0.3}, {}, "twice"),
        (CVS, {"n": 1e12}, "from 1 to 10,000,000"),
        (CVS, {"correlations": {("k", "x"): 0.5}}, "Did you mean 'x0'"),
        (CVS, {"correlations": {("k", "x0"): 50}}, "from -1 to 1"),
        (CVS, {"correlations": {("k", "x0"): 0.5, ("x0", "k"): 0.4}}, "agree"),
        (CVS, {"correlations": 0.5}, "pairs of names"),
        (CVS, {"correlations": 0.09 * FROM_A_FIT}, "which are 1 there"),
        (CVS, {"correlations": pd.DataFrame(np.eye(2))}, "Unknown parameter 'k'"),
        (CVS | {"drug.release": 0.1}, {"correlations": IMPOSSIBLE}, "cannot all hold"),
    ],
)
def test_bad_input_is_refused(cvs, options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.population(DOSED, cvs, **options)


@pytest.mark.parametrize("name", ["pth.rate", "pth.start", "pth.stop"])
def test_a_negative_zero_or_infinite_median_is_refused(name):
    with pytest.raises(bj.InputError, match="positive and finite"):
        bj.population(bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=-1)), {name: 0.3})
