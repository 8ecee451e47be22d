"""Names, values and ranges of models and scenarios."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bonejax as bj
from bonejax.core.scenario import derived
from tests.common import RICH, Bolus, Decay

DOSED = bj.Scenario(Decay(), drug=Bolus(days=[0, 7], mg=[1, 2]))


def test_derived_rates():
    expected = {"P_OBp": 0.06602273, "D_OBu": 0.35018455, "A_OBa": 0.21127273, "D_OCp": 2.08729906}
    assert {name: float(RICH[name]) for name in expected} == pytest.approx(expected, abs=1e-8)


def test_a_derived_rate_is_a_formula_until_it_is_given():
    assert RICH.replace({"nu": 0.25})["P_OBp"] == pytest.approx(0.06602273 / 2)
    given = RICH.replace({"P_OBp": 0.1}).replace({"nu": 0.25})
    assert given["P_OBp"] == 0.1
    assert derived(given) == ("D_OBu", "A_OBa", "D_OCp")
    assert given.replace({"P_OBp": None})["P_OBp"] == pytest.approx(0.06602273 / 2)


def test_a_parameter_does_not_change_with_the_array_that_it_was_given():
    buffer = np.zeros(16)
    for start in range(8):  # JAX shares only memory that is aligned, as one of these is
        days = buffer[start : start + 2]
        days[:] = [0, 7]
        scenarios = [
            bj.Scenario(Decay(), drug=Bolus(days, [1, 2])),
            DOSED.replace({"drug.days": days}),
        ]
        days += 30
        assert [each["drug.days"].tolist() for each in scenarios] == [[0, 7]] * 2


def test_every_parameter_has_a_meaning_and_a_unit():
    for part in (bj.Buenzli2012, bj.ProstateCancer):
        for field in part.__dataclass_fields__.values():
            if declared := field.metadata.get("declaration"):
                assert declared.unit
                assert declared.meaning


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nu": 1.5}, "nu = 1.5 .* at most 1"),
        ({"nu": -0.1}, "nu = -0.1 .* at least 0"),
        ({"nu": np.nan}, "nu = nan .* finite"),
        ({"k_res": np.inf}, "k_res = inf .* finite"),
        ({"OBp_sat": 1e-3}, "OBp_sat = 0.001 .* above OBp_bar = 0.001"),
        ({"OBp_bar": 0.01}, "OBp_sat = 0.005 .* above OBp_bar = 0.01"),
        ({"nu": "half"}, "nu = 'half' is not a number"),
        ({"nu": None}, "nu = None is not a number"),
        ({"nu": [0.1, 0.2]}, "nu takes one number.* sweep"),
        ({"OBp_sta": 1}, "Did you mean 'OBp_sat'"),
    ],
)
def test_bad_values_are_refused_by_the_model_and_by_replace(values, message):
    with pytest.raises(bj.InputError, match=message):
        bj.Buenzli2012(**values)
    with pytest.raises(bj.InputError, match=message):
        RICH.replace(values)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cancer.t_wnt", "Did you mean 'cancer.t_Wnt'"),
        ("t_Wnt", "Did you mean 'cancer.t_Wnt'"),
        ("initial.OBb", "Did you mean 'OB"),
        ("nu[0]", "takes no index"),
        ("", "Unknown parameter"),
        (3, "name is text"),
    ],
)
def test_bad_names(name, message):
    assert name not in RICH
    with pytest.raises(bj.InputError, match=message):
        RICH[name]


def test_values_that_depend_on_each_other_change_together():
    assert RICH.replace({"OBp_bar": 0.01, "OBp_sat": 0.05})["OBp_bar"] == 0.01


def test_entries_of_a_list():
    assert DOSED.replace({"drug.mg[1]": 5})["drug.mg"].tolist() == [1, 5]
    assert DOSED.replace({"drug.mg": 5})["drug.mg"].tolist() == [5, 5]
    with pytest.raises(bj.InputError, match="from 0 to 1"):
        DOSED["drug.mg[2]"]
    with pytest.raises(bj.InputError, match=r"drug.mg\[1\] = -1 .* at least 0"):
        DOSED.replace({"drug.mg": [1, -1]})


@pytest.mark.parametrize(
    ("model", "interventions", "message"),
    [
        (bj.Buenzli2012, {}, "Add parentheses"),
        (Decay(), {"pth": 400}, "takes an intervention"),
        (Decay(), {"initial": bj.Infusion("PTH", 1)}, "cannot be named 'initial'"),
        (Decay(), {"opg": bj.Infusion("OPG", 1)}, "cannot receive 'opg'"),
    ],
)
def test_parts_that_do_not_fit(model, interventions, message):
    with pytest.raises(bj.InputError, match=message):
        bj.Scenario(model, **interventions)


def test_an_accumulator_may_not_feed_back():
    class Loop(Decay):
        def states(self):
            return {"x": bj.State(1.0), "sum": bj.State(0.0, kind="accumulator")}

        def equations(self, t, y, u):
            return bj.Terms({"x": -y["sum"], "sum": y["x"]})

    with pytest.raises(bj.InputError, match="may not feed back"):
        bj.Scenario(Loop())


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.floats())
def test_a_value_is_kept_exactly_or_refused(nu):
    if 0 <= nu <= 1:
        changed = RICH.replace({"nu": nu})
        assert float(changed["nu"]) == nu
        assert jax.tree.structure(changed) == jax.tree.structure(RICH)
        assert RICH["nu"] == 0.5
    else:
        with pytest.raises(bj.InputError, match="nu = "):
            RICH.replace({"nu": nu})


def test_an_error_quotes_a_name_as_it_was_written():
    scenario = bj.Scenario(bj.Postmenopausal(), drug=bj.Denosumab(days=[0, 7]))
    with pytest.raises(bj.InputError, match=r"^initial\.Ac = -1 is not allowed"):
        scenario.replace({"initial.Ac": -1})
    with pytest.raises(bj.InputError, match=r"^drug\.mg\[-1\] = 'x' is not a number"):
        scenario.replace({"drug.mg[-1]": "x"})
