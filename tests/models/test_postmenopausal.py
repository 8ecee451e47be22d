"""`Postmenopausal`: closed forms, the anabolic signal's parameters, and the release's files."""

import dataclasses
import inspect
import itertools
import tomllib

import numpy as np
import pytest

import bonejax as bj
from tests.common import REFERENCE, reference
from tests.models.scenarios import SCENARIOS, TIMES, untreated
from tests.reference.equations import ANABOLIC_SIGNAL

UNTREATED = untreated(SCENARIOS["Postmenopausal"])
STEADY_STATES = ("OBp", "OBa", "OCa", "pool", "Runx2", "CREB", "Bcl2")


def test_baseline_is_steady_with_the_whole_signal_varied_by_a_factor_of_two():
    """The grid has every corner of the box that a sweep or a sensitivity analysis samples."""

    def relative_rates(scenario):
        model = dataclasses.replace(scenario.model, **scenario.model.derive())
        y = {name: state.initial for name, state in model.states().items()}
        rates = model.equations(0.0, y, dict.fromkeys(model.inputs, 0.0)).rates
        return {name: rates[name] / y[name] for name in STEADY_STATES}

    grid = {name: [value / 2, value, value * 2] for name, value in ANABOLIC_SIGNAL.items()}
    swept = bj.sweep(relative_rates, bj.Postmenopausal(), grid=grid)
    assert not swept["status"].any()
    for name in STEADY_STATES:
        np.testing.assert_allclose(swept[name], 0, atol=1e-13, err_msg=name)


@pytest.mark.parametrize(("name", "factor"), list(itertools.product(ANABOLIC_SIGNAL, [0.5, 2])))
def test_a_parameter_of_the_signal_changes_the_response_and_not_the_baseline(name, factor):
    changed = UNTREATED.replace({name: factor * ANABOLIC_SIGNAL[name]})
    placebo = bj.simulate(changed, TIMES)
    for state in STEADY_STATES:
        np.testing.assert_allclose(placebo[state], placebo[state][0], rtol=1e-9)

    usual = bj.simulate(UNTREATED.replace({"shots.ug": 20}), TIMES)
    injected = bj.simulate(changed.replace({"shots.ug": 20}), TIMES)
    assert np.abs(injected["woken"] / usual["woken"] - 1).max() > 1e-3


@pytest.mark.parametrize("name", ["D_Runx2_PTH", "CREB_PTH"])
def test_pth_cannot_do_more_at_baseline_than_at_most(name):
    with pytest.raises(bj.InputError, match=f"{name}_max = 0.4 .* must be above {name} ="):
        bj.Postmenopausal(**{f"{name}_max": 0.4})


def test_the_signal_under_an_infusion():
    """PTH is constant, so Runx2 and CREB each relax exponentially. The constants are published."""
    tripled = UNTREATED.replace({"pth.rate": 500, "pth.start": 0, "pth.stop": np.inf})
    degradation = 0.125 + 5 * 3 / (3 + 5 / 0.568 - 1)
    final_Runx2 = 6.93 / degradation
    final_CREB = 10 * (0.5 + 3.39745 * 3 / (3 + 3.39745 / 0.5 - 1))
    for last_day in (0.2, 100):
        hours = 24 * np.linspace(0, last_day, len(TIMES))
        run = bj.simulate(tripled, hours / 24, rtol=1e-9)
        Runx2 = final_Runx2 + (10 - final_Runx2) * np.exp(-degradation * hours)
        CREB = final_CREB + (10 - final_CREB) * np.exp(-0.00279513 * hours)
        np.testing.assert_allclose([run["Runx2"], run["CREB"]], [Runx2, CREB], rtol=1e-7)


def test_without_rankl_the_pool_fills_and_ctx_falls_to_its_floor():
    blocked = UNTREATED.replace({"opg.rate": 1e16, "opg.start": 0, "k_pool": 0.02, "g_pool": 0.2})
    run = bj.simulate(blocked, TIMES, rtol=1e-9)
    np.testing.assert_allclose(run["pool"], 1.25 - 0.25 * np.exp(-0.016 * TIMES), rtol=1e-7)
    assert run["CTX"][-1] == pytest.approx(0.17171, abs=0.005)


def test_on_placebo_the_hip_loses_bone_at_a_steady_rate():
    values = {"BV_loss": 0.002, "hip_turnover": 1.5, "hip_damping": 0}
    run = bj.simulate(UNTREATED.replace(values), TIMES)
    np.testing.assert_allclose(run["BMD"], 1 - 1.5 * 0.002 / 100 * TIMES, rtol=1e-9)


def test_the_signals_parameters_come_last_and_by_keyword():
    arguments = inspect.signature(bj.Postmenopausal).parameters
    assert {each.kind for each in arguments.values()} == {inspect.Parameter.KEYWORD_ONLY}
    assert list(arguments)[-len(ANABOLIC_SIGNAL) :] == list(ANABOLIC_SIGNAL)


def test_a_subclass_keeps_the_places_of_its_own_fields():
    class Aged(bj.Postmenopausal):
        age: bj.Scalar = bj.parameter(..., "year", "age at baseline")
        weight: bj.Scalar = bj.parameter(66.0, "kg", "body weight")

    model = Aged(70, 80, D_CREB=0.004)
    assert (model.age, model.weight, model.D_CREB, model.D_Runx2) == (70, 80, 0.004, 0.125)


def test_a_file_from_the_first_release_gives_that_releases_results():
    path = REFERENCE / "released_postmenopausal.toml"
    written = tomllib.loads(path.read_text(encoding="utf-8"))["model"]
    assert written.keys().isdisjoint(ANABOLIC_SIGNAL)

    expected = reference("released_postmenopausal")
    rows = np.isin(TIMES, expected.pop("time"))
    run = bj.simulate(bj.load(path), TIMES, rtol=1e-10)
    for name, values in expected.items():
        np.testing.assert_allclose(run[name][rows], values, rtol=1e-7, err_msg=name)
