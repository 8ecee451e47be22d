"""Time courses of the bone model. All but the other methods share one compiled function."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bonejax as bj
from tests.common import (
    CELLS,
    RICH,
    SCALES,
    TUMOUR,
    compilations,
    course,
    error,
    padded,
    reference,
    window,
)
from tests.solve.oracle import scipy_course

REFERENCES = {
    "prostate_cancer": TUMOUR,
    "pth_pulse": window("pth", 50, 51, rate=1000),
    "from_one_percent_OBp": {"initial.OBp": 1e-5, "initial.OBa": 0, "initial.OCa": 0},
}
DAYS = [0, 0.5, 5, 20, 20.5, 30, 40, 41, 60, 100]
PTH = window("pth", 20, 40, rate=800)
SWITCHES = {
    "one stops as another starts": PTH | window("extra", 40, 60, rate=300),
    "two start together": PTH | window("rankl", 20, 60, rate=300),
    "1e-12 apart": PTH | window("extra", 20 + 1e-12, 40 - 1e-12, rate=300),
    "lasting 1e-12": window("pth", 20, 20 + 1e-12, rate=800),
    "lasting no time": window("pth", 20, 20, rate=800),
    "at the first and last time": window("pth", 0, 100, rate=800),
    "starting at the last time": window("pth", 100, 200, rate=800),
    "starting before day 0": window("pth", -10, 30, rate=800),
    "over before day 0": window("pth", -10, -5, rate=800),
    "overlapping": PTH | window("extra", 30, 60, rate=300),
    "a sink inside a supply": PTH | window("extra", 25, 35, rate=-900),
    "a perturbation": window("boost", 5, 41, factor=3),
}
quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("method", ["fused", "kvaerno5"])
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_time_course(name, method):
    expected = reference(name)
    times = expected.pop("time")
    assert error(course(REFERENCES[name], times, method=method), expected, expected) < 2e-6


def test_stock_kvaerno5_takes_a_moderate_number_of_steps():
    times = padded(reference("prostate_cancer")["time"])
    assert bj.simulate(RICH.replace(TUMOUR), times, method="kvaerno5").steps < 200


def test_health_stays_put_for_a_century():
    health = {**SCALES, "BV_change": 0.0}
    assert error(course({}, np.linspace(0, 36525, 21)), health) < 1e-10


def test_signals_in_health():
    run = course({}, [0])
    expected = {"TGFb": 1e-4, "PTH": 2.906977, "OPG": 16519.78, "RANKL": 0.7087085}
    expected |= {"formation": 0.02, "resorption": 0.02}
    assert {name: run[name][0] for name in expected} == pytest.approx(expected, rel=5e-7)


def test_one_hour_pulse_in_ten_years():
    values, times = window("pth", 1800, 1800 + 1 / 24, rate=1e4), [0, 1801, 3650]
    expected = scipy_course(values, times)
    assert abs(expected["BV_change"][-1]) > 1e-4
    assert error(course(values, times), expected) < 2e-6


@pytest.mark.parametrize("method", ["fused", "kvaerno5"])
@pytest.mark.parametrize("case", SWITCHES)
@pytest.mark.filterwarnings("ignore:.*before day 0")
def test_switches_are_honoured(case, method):
    values = SWITCHES[case]
    assert error(course(values, DAYS, method=method), scipy_course(values, DAYS)) < 2e-6


def test_an_infusion_is_on_at_its_start_and_off_at_its_stop():
    run = course(window("pth", 0, 40, rate=86) | window("extra", 20, 60, rate=172), [0, 20, 40, 60])
    np.testing.assert_allclose(run["PTH"] - 250 / 86, [1, 3, 2, 0], atol=1e-12)


def test_a_late_tumour_runs_on_its_own_clock():
    expected = reference("prostate_cancer")
    times = expected.pop("time") + 100
    assert error(course(TUMOUR | {"cancer.start": 100}, times), expected, expected) < 2e-6
    assert not course(TUMOUR | {"cancer.start": 100}, [0, 99])["PCa"].any()


def test_all_zero_start_stays_zero():
    run = course({f"initial.{name}": 0 for name in CELLS}, DAYS)
    assert not any(run[name].any() for name in SCALES)


def test_a_tiny_start_recovers():
    values = {f"initial.{name}": 1e-9 * SCALES[name] for name in CELLS}
    times = [0, 10, 30, 50, 70, 100, 200, 1000]
    run = course(values, times)
    assert error(run, scipy_course(values, times)) < 1e-5
    assert error({name: run[name][-1] for name in CELLS}, SCALES, CELLS) < 1e-6


@pytest.mark.parametrize("factor", [0.01, 100])
@pytest.mark.parametrize(
    "name", ["A_OCa", "D_OBp", "k_res", "k_TGFb_OCa", "k_TGFb_OBp", "beta_OPG", "OCa_bar", "D_PTH"]
)
def test_parameters_a_hundred_times_off(name, factor):
    values = PTH | {name: factor * float(RICH[name])}
    run = course(values, DAYS)
    assert error(run, scipy_course(values, DAYS)) < 1e-5
    assert all((run[cell] >= 0).all() for cell in CELLS)


def test_a_very_stiff_system_takes_few_steps():
    stiff = RICH.replace(PTH | {"A_OCa": 5.65e4, "D_OBp": 16.6})
    assert bj.simulate(stiff, padded([0, 3650])).steps < 500


def test_dying_cells_are_never_negative():
    values = {"nu": 1, "boost.factor": 0, "A_OCa": 565, "D_OBp": 16.6}
    run = course(values, np.geomspace(0.01, 3650, 55))
    assert all((run[name] >= 0).all() and run[name][-1] < 1e-3 * SCALES[name] for name in CELLS)


@pytest.mark.parametrize("method", ["fused", "kvaerno5"])
@pytest.mark.parametrize(
    ("values", "named"),
    [
        (window("pth", 21, 22, rate=-300), "PTH is supplied at -300"),
        # Health makes 168 pM/day, so RANKL turns negative only once the cells have dwindled.
        ({"rankl.rate": -100}, "RANKL is supplied at -100"),
    ],
)
def test_a_sink_that_drains_a_ligand_is_named(values, named, method):
    with pytest.raises(bj.SolveError, match=f"negative.*{named}") as caught:
        course(values, [0, 1000], method=method)
    assert caught.value.status is bj.Status.NEGATIVE_LIGAND


def test_the_step_limit_is_named():
    with pytest.raises(bj.SolveError, match="raise max_steps") as caught:
        course(TUMOUR, DAYS, max_steps=5)
    assert caught.value.status is bj.Status.MAX_STEPS


def test_a_perturbation_out_of_range_is_named():
    with pytest.raises(bj.InputError, match=r"from day 5, P_OBp = -0\.066.*at least 0"):
        course(window("boost", 5, 6, factor=-1), DAYS)


def test_new_values_do_not_compile_again():
    course({}, DAYS)
    values = [0.3, 1, np.float32(0.25), np.array(0.4), jnp.asarray(0.6), jnp.float32(0.7)]
    with compilations() as seen:
        for value in values:
            course({"nu": value, "pth.rate": value, "initial.OCa": value}, [1, 2], rtol=1e-8)
    assert not seen


def test_the_count_of_compilations_sees_one():
    with compilations() as seen:
        jnp.arange(1237.0)
    assert seen


@quick
@given(
    nu=st.floats(0, 0.9),
    saturation=st.floats(0.002, 0.04),
    rate=st.floats(-200, 5000),
    start=st.floats(0, 100),
    length=st.floats(0, 100),
    factor=st.floats(0, 3),
)
def test_agrees_with_scipy(nu, saturation, rate, start, length, factor):
    start, length = round(start, 6), round(length, 6)
    values = {"nu": nu, "OBp_sat": saturation, "boost.factor": factor}
    values |= window("pth", start, start + length, rate=rate)
    assert error(course(values, DAYS), scipy_course(values, DAYS)) < 1e-5


@quick
@given(st.dictionaries(st.sampled_from(list(RICH.parameters)[5:30]), st.floats(-2, 2)))
def test_health_is_at_rest_for_any_parameters(exponents):
    values = {name: float(RICH[name]) * 10**exponent for name, exponent in exponents.items()}
    assert error(course(values, [0, 1]), SCALES, CELLS) < 1e-9
