"""Denosumab and teriparatide: their levels, their effects on bone, and their schedules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson

import bonejax as bj

GRID = np.linspace(0, 1, 2241)
BOTH = bj.Scenario(
    bj.Postmenopausal(),
    drug=bj.Denosumab(days=[0, 180], mg=0),
    pth=bj.Teriparatide(start=0, stop=730, ug=0),
    drip=bj.Infusion("PTH", rate=0),
)


def run(days, values):
    """`BOTH` with some values set, on `GRID` stretched over so many days."""
    return bj.simulate(BOTH.replace(values), days * GRID)


def test_one_dose_of_denosumab():
    level = run(112, {"drug.mg[0]": 60})["drug.C"]
    found = level.max(), 112 * GRID[level.argmax()], simpson(level, x=112 * GRID)
    assert found == pytest.approx((7.34, 11.6, 387), rel=0.01)


def test_one_dose_of_teriparatide():
    level = run(1, {"pth.ug[0]": 20})["pth.C"]
    found = level.max(), 1440 * GRID[level.argmax()], simpson(level, x=1440 * GRID)
    assert found == pytest.approx((122, 30, 14_955), rel=0.01)


def test_doses_add_and_accumulate():
    one = run(112, {"drug.mg[0]": 60})["drug.C"]
    np.testing.assert_allclose(
        run(112, {"drug.days": 0, "drug.mg": [20, 40]})["drug.C"], one, rtol=1e-5
    )
    assert run(112, {"drug.days": [0, 30], "drug.mg": 60})["drug.C"].max() > 1.6 * one.max()


def test_two_years_of_injections_miss_no_dose():
    peaks = np.sort(np.resize(np.arange(730) + 0.02, len(GRID)))
    level = bj.simulate(BOTH.replace({"pth.ug": 20}), peaks)["pth.C"]
    # The Bateman function for one dose, since nothing is left of the day before's.
    ka = 4.38 * 24
    ke = 0.693 * 24
    exact = 19e3 / 110 * ka / (ka - ke) * (np.exp(-ke * 0.02) - np.exp(-ka * 0.02))
    np.testing.assert_allclose(level, exact, rtol=1e-5)


def test_injections_build_bone_and_an_infusion_loses_it():
    # The infusion gives the same mean level: its area a day, in pM, times the loss rate of PTH.
    rate = 14_955 / 1440 / 4.1178 * 86
    placebo, injected, infused = (
        run(730, x)["BMD"][-1] for x in ({}, {"pth.ug": 20}, {"drip.rate": rate})
    )
    assert injected > placebo + 0.01
    assert infused < placebo - 0.01


def test_denosumab_suppresses_turnover_and_then_rebounds():
    resorption = run(1120, {"drug.mg": 60})["CTX"]
    assert resorption[60] < 0.2
    assert resorption[720:].max() > 1.2
    assert bj.pth_angle(BOTH.model) < 0


def test_derivatives_in_amounts_and_days():
    scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(days=[1, 2.5, 2.6], ug=20))

    def lost(x, **settings):
        changed = scenario.replace({"pth.days": x[:3], "pth.ug": x[3:]})
        return bj.simulate(changed, 5.0, observe="BV_change", **settings)["BV_change"]

    x = jnp.array([1, 2.5, 2.6, 20, 10, 30])
    differences = [
        (lost(x + h, rtol=1e-12) - lost(x - h, rtol=1e-12)) / 2e-5 for h in 1e-5 * np.eye(6)
    ]
    np.testing.assert_allclose(jax.grad(lost)(x, rtol=1e-10), differences, rtol=1e-3)
    scaled = x * np.array(differences)
    np.testing.assert_allclose(x * jax.grad(lost)(x), scaled, atol=1e-3 * abs(scaled).max(), rtol=0)


def test_the_program_does_not_grow_with_the_doses():
    def lines(count):
        scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(start=0, stop=count))
        return jax.jit(lambda s: bj.simulate(s, 5.0)).lower(scenario).as_text().count("\n")

    assert lines(5000) == lines(10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bj.Denosumab(days=[0, 180], mg=[60, -1]), r"mg\[1\] = -1.*at least 0"),
        (lambda: bj.Denosumab(days=[-1]), r"days\[0\] = -1"),
        (lambda: bj.Denosumab(days=[0, 1], mg=[1, 2, 3]), "2 days but 3"),
        (lambda: bj.Denosumab(mg=60), "either days"),
        (lambda: bj.Teriparatide(days=[0], stop=5), "either days"),
        (lambda: bj.Teriparatide(start=5, stop=1), "start <= stop"),
        (lambda: bj.Teriparatide(start=0, stop=np.inf), "at most 100,000"),
        (lambda: bj.Teriparatide(stop=5, mg=20), "Unknown parameter 'mg'"),
        (lambda: BOTH.replace({"drug.mg[2]": 1}), "from 0 to 1"),
    ],
)
def test_a_bad_schedule_is_refused(make, message):
    with pytest.raises(bj.InputError, match=message):
        make()
