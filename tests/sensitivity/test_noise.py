"""Numerical error is reported as no effect, and a small real effect is kept.

Teriparatide's serum level is the Bateman function of the drug's own parameters, so no parameter of
the bone can affect it, and it is inversely proportional to the volume of distribution.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.sweeps.functions import Knobs

DOSED = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(days=[0]))
BONE = {"A_OCa": 3, "D_OBp": 3, "k_PTH_act": 3}
MEASURES = {bj.sobol: "ST", bj.morris: "mu_star", bj.dgsm: "ST_bound"}


def run(s, **settings):
    return bj.simulate(s, [1 / 24, 20], observe=["pth.C", "BV_change"], **settings)


@pytest.mark.parametrize("rtol", [1e-2, 5e-7, 1e-10])
@pytest.mark.parametrize("verb", MEASURES)
def test_only_the_entries_that_the_parameters_cannot_affect_are_constant(verb, rtol):
    found = verb(functools.partial(run, rtol=rtol), DOSED, ranges=BONE, n=64)
    level, bone = found.sel(output="pth.C"), found.sel(output="BV_change", time=20)
    assert level["constant"].all()
    assert not (level[MEASURES[verb]] > 0).any()
    assert not bone["constant"]
    assert (bone[MEASURES[verb]] > 0).all()


def test_the_level_at_one_hour_is_constant_and_has_no_indices():
    level = bj.sobol(run, DOSED, ranges=BONE, n=256).sel(output="pth.C").isel(time=0)
    assert level["constant"]
    assert level["mean"] == pytest.approx(100.0413, abs=1e-4)
    assert level[["S1", "ST"]].to_dataarray().isnull().all()


def test_a_small_real_effect_stands_out_from_parameters_that_have_none():
    ranges = {"A_OCa": 3, "D_OBp": 3, "pth.V": 1.00001}
    level = bj.sobol(run, DOSED, ranges=ranges, n=256, second_order=True)
    level = level.sel(output="pth.C").isel(time=0)
    assert not level["constant"]
    assert level["S1"].values[:2].tolist() == level["ST"].values[:2].tolist() == [0, 0]
    assert level["ST"][2] == pytest.approx(1, abs=0.02)

    effects = bj.morris(run, DOSED, ranges=ranges, n=16).sel(output="pth.C").isel(time=0)
    np.testing.assert_allclose(effects["mu"], [0, 0, -100.0413 * 2e-5], rtol=0.01)


def test_the_error_is_measured_inside_a_users_own_jit():
    found = bj.sobol(jax.jit(lambda s: dict(run(s, rtol=1e-3))), DOSED, ranges=BONE, n=64)
    assert found["constant"].sel(output="pth.C").all()
    assert not found["constant"].sel(output="BV_change").all()


def test_the_error_is_measured_with_no_steps_to_spare():
    steps = bj.sweep(lambda s: run(s).steps, DOSED, ranges=BONE, n=256)["output"].max()
    found = bj.sobol(functools.partial(run, max_steps=int(1.3 * steps)), DOSED, ranges=BONE, n=64)
    assert found["constant"].sel(output="pth.C").all()


@pytest.mark.parametrize("verb", MEASURES)
def test_healthy_bone_is_constant_on_any_scale(verb):
    def magnified(s):
        return 1e12 * run(s)["BV_change"]

    with pytest.warns(RuntimeWarning, match="constant") as caught:
        found = verb(magnified, DOSED.replace({"pth.ug": 0}), ranges=BONE, n=64)
    assert found["constant"].all()
    assert caught[0].filename == __file__


def test_the_elasticities_of_noise_are_undefined():
    found = bj.elasticities(run, DOSED, parameters=list(BONE))
    level = found.sel(output="pth.C")
    assert level["defined"].all("parameter").values.tolist() == [True, False]  # 1e-142 by day 20
    assert (level["derivative"] == 0).all()
    assert (found["derivative"].sel(output="BV_change", time=20) != 0).all()

    healthy = bj.elasticities(run, DOSED.replace({"pth.ug": 0}), parameters=list(BONE))
    assert not healthy["defined"].any()
    assert (healthy["derivative"] == 0).all()


def exact(s):
    a, b = s["a"], s["b"]
    return {
        "offset": 1e12 + a,
        "tiny": 1e-30 * a,
        "rare": jnp.where(a > 0.97, 1.0, 0.0) + (b + 0.1) - b,
        "cancelled": (a + 1e7 * b) - a - 1e7 * b,
    }


@pytest.mark.parametrize("verb", MEASURES)
def test_an_exact_function_is_constant_only_if_it_is_rounding(verb):
    found = verb(exact, Knobs(), ranges={"a": (0, 1), "b": (1, 2)}, n=256)
    assert found["constant"].values.tolist() == [False, False, False, True]
    measure = found[MEASURES[verb]]
    assert (measure.sel(parameter="a", output=["offset", "tiny"]) > 0).all()
    assert (measure.sel(parameter="b", output=["offset", "tiny", "rare"]) == 0).all()


def test_a_jump_exactly_on_morriss_grid_is_an_effect():
    found = bj.morris(lambda s: 1e-3 * (s["a"] > 0), Knobs(), ranges={"a": (0, 1)}, n=16)
    assert found["mu_star"] > 0


def test_exact_derivatives_are_kept_however_small():
    found = bj.elasticities(exact, Knobs(a=0.3, b=1.7), parameters="a").squeeze()
    assert found["derivative"].values.tolist() == [1, 1e-30, 0, 0]
    assert found["defined"].values.tolist() == [True, True, True, False]


def test_the_outputs_unit_does_not_matter_on_a_jump_or_to_rounding():
    units = np.array([1e-30, 1e-12, 1, 1e12])

    def in_units(s):
        a, b = s["a"], s["b"]
        return {"jump": units * jnp.where(a >= 1, b**2, 0), "none": units * ((a + b) - a - b)}

    found = bj.elasticities(in_units, Knobs(a=1, b=0.1), parameters="b").squeeze()
    jump = found.sel(output="jump").isel(none_dim_0=0)
    np.testing.assert_allclose(jump["derivative"], 0.2 * units)
    np.testing.assert_allclose(jump["elasticity"], 2)
    assert (found["value"].sel(output="none") != 0).all()
    assert not found["defined"].sel(output="none").any()

    step = bj.morris(lambda s: units * (s["a"] > 0), Knobs(), ranges={"a": (0, 1)}, n=16)
    effects = step["mu_star"].values.ravel() / units
    assert effects[0] > 0
    np.testing.assert_allclose(effects, effects[0])
