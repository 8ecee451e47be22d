"""Steady states and the PTH-response angle, with their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.common import CELLS, SCALES, Decay, compilations, difference, error, reference

LIGANDS = ("PTH", "RANKL", "OPG", "TGFb")
SUPPLIED = bj.Scenario(
    bj.Buenzli2012(),
    boost=bj.Perturbation("P_OBp"),
    **{ligand: bj.Infusion(ligand, rate=0) for ligand in LIGANDS},
)
STATES, ANGLES = reference("steady_states"), reference("pth_angles")
SETTINGS = {
    "nu": STATES["nu"],
    "OBp_sat": STATES["OBp_sat"],
    "boost.factor": STATES["P_OBp_factor"],
    "boost.offset": STATES["P_OBp_offset"],
    **{f"{ligand}.rate": STATES[f"{ligand}_rate"] for ligand in LIGANDS},
}


def rest(values):
    return bj.steady_state(SUPPLIED.replace(values))


def angle(values):
    return bj.pth_angle(SUPPLIED.replace(values))


@pytest.mark.parametrize("row", range(len(STATES["nu"])))
def test_reference_steady_state(row):
    found = rest({name: column[row] for name, column in SETTINGS.items()})
    assert found.stable
    assert error(found, {name: STATES[name][row] for name in CELLS}, CELLS) < 1e-8


def test_reference_angles():
    rows = zip(ANGLES["nu"], ANGLES["OBp_sat"], strict=True)
    found = [angle({"nu": nu, "OBp_sat": saturation}) for nu, saturation in rows]
    np.testing.assert_allclose(found, ANGLES["angle"], atol=1e-4, rtol=0)


def test_eigenvalues_in_health():
    expected = [-1.664132, -0.094501 - 0.0364j, -0.094501 + 0.0364j]
    np.testing.assert_allclose(rest({}).eigenvalues, expected, atol=1e-6)


def test_the_bistable_setting_gives_health():
    assert error(rest({"nu": 0.99, "OBp_sat": 0.04}), SCALES, CELLS) < 1e-8


def test_what_has_stopped_is_ignored():
    assert error(rest({"PTH.rate": 400, "PTH.stop": 1e4}), SCALES, CELLS) < 1e-8


@pytest.mark.parametrize("verb", [rest, angle])
@pytest.mark.parametrize(
    ("values", "status", "words"),
    [
        ({"nu": 1, "boost.factor": 0}, bj.Status.NO_POSITIVE_STATE, "no stable positive state"),
        ({"nu": 1, "OBp_sat": 0.06}, bj.Status.UNSTABLE, "unstable"),
        ({"RANKL.rate": -50}, bj.Status.NEGATIVE_LIGAND, "RANKL is supplied at -50"),
        ({"PTH.rate": -300}, bj.Status.NEGATIVE_LIGAND, "PTH is supplied at -300"),
    ],
)
def test_a_failure_names_its_cause(verb, values, status, words):
    with pytest.raises(bj.SolveError, match=words) as caught:
        verb(values)
    assert caught.value.status is status


def test_inputs_that_never_settle():
    class Daily(bj.Intervention):
        def equations(self, t, y, passed):
            return bj.Terms(inputs={"PTH": 1 + jnp.sin(2 * jnp.pi * t)})

    with pytest.raises(bj.SolveError, match="never settle"):
        bj.steady_state(bj.Scenario(Decay(), daily=Daily()))


def test_an_accumulator_has_no_steady_value():
    with pytest.raises(bj.InputError, match="BV_change adds up"):
        rest({})["BV_change"]
    with pytest.raises(bj.InputError, match="BV_change adds up"):
        bj.steady_state(SUPPLIED, observe="BV_change")


def test_new_values_do_not_compile_again():
    rest({}), angle({})
    values = [0.3, 0, np.float32(0.25), jnp.asarray(0.6)]
    with compilations() as seen:
        for value in values:
            rest({"nu": value}), angle({"nu": value})
    assert not seen


FREE = [*list(SUPPLIED.parameters)[:30], "boost.factor", "PTH.rate", "TGFb.rate"]
SIZES = {"nu": 1.0, "PTH.rate": 100.0, "TGFb.rate": 1e-4}


DIFFERENTIATED = {
    "treated": {"PTH.rate": 400.0, "boost.factor": 1.5},
    "nu = 0": {"nu": 0.0},
    "above OBp_sat": {"TGFb.rate": 0.02},
}


def formation(values):
    return rest(values)["formation"]


def values_of(setting):
    return {name: float(SUPPLIED[name]) for name in FREE} | setting


def slope(output, values, name):
    step = 1e-4 * (abs(values[name]) or SIZES[name])
    return difference(lambda x: output(values | {name: x}), values[name], step)


def assert_agrees(found, output, values):
    sizes = np.array([abs(values[name]) or SIZES[name] for name in found])
    expected = sizes * [slope(output, values, name) for name in found]
    tolerance = 1e-6 * np.abs(expected).max()
    np.testing.assert_allclose(sizes * list(found.values()), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("case", DIFFERENTIATED)
def test_gradient_of_the_angle(case):
    values = values_of(DIFFERENTIATED[case])
    assert_agrees(jax.grad(angle)(values), angle, values)


def test_a_batch_of_gradients_with_failed_lanes():
    sound = [values_of(setting) for setting in DIFFERENTIATED.values()]
    lanes = [*sound, values_of({"nu": 1.5}), values_of({"PTH.rate": -300.0})]
    own = {name: np.array([lane[name] for lane in lanes]) for name in FREE if name != "k_res"}

    def total(own, shared):
        found = jax.vmap(lambda values: rest(values | shared))(own)
        return jnp.sum(jnp.where(found.ok, found["formation"], 0)), found

    (own, shared), found = jax.grad(total, (0, 1), has_aux=True)(own, {"k_res": 200.0})
    invalid, drained = bj.Status.INVALID_PARAMETER, bj.Status.NEGATIVE_LIGAND
    assert found.status.tolist() == [0, 0, 0, invalid, drained]
    # The second lane is healthy, and the third is a row of the reference table.
    np.testing.assert_allclose(found["OBp"][1:], [1e-3, 0.1190700515, np.nan, np.nan], rtol=1e-8)
    assert np.isnan(found.eigenvalues).all(axis=1).tolist() == [False] * 3 + [True] * 2
    for lane, values in enumerate(sound):
        assert_agrees({name: np.asarray(x)[lane] for name, x in own.items()}, formation, values)
    expected = sum(slope(formation, values, "k_res") for values in sound)
    assert shared["k_res"] == pytest.approx(expected, rel=1e-6)


def test_hessian_of_a_steady_state():
    scenario = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=1))

    def level(x):
        return bj.steady_state(scenario.replace({"k": x[0], "pth.rate": x[1]}))["x"]

    k, rate = 0.5, 3.0
    expected = [[2 * rate / k**3, -1 / k**2], [-1 / k**2, 0]]
    found = jax.jit(jax.hessian(level))(jnp.array([k, rate]))
    np.testing.assert_allclose(found, expected, atol=1e-9)
