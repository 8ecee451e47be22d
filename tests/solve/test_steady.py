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


def test_reference_steady_states_in_a_batch_with_failures():
    settings = {name: np.append(column, [column[0]] * 2) for name, column in SETTINGS.items()}
    settings["nu"][-2], settings["PTH.rate"][-1] = 1.5, -300
    found = jax.vmap(rest)(settings)
    assert error({name: found[name][:-2] for name in CELLS}, STATES, CELLS) < 1e-8
    assert not found.status[:-2].any()
    assert found.status[-2:].tolist() == [bj.Status.INVALID_PARAMETER, bj.Status.NEGATIVE_LIGAND]
    assert np.isnan(found["OBp"][-2:]).all()
    assert np.isnan(found.eigenvalues[-2:]).all()
    assert (found.eigenvalues[:-2].real < 0).all()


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


def formation(values):
    return rest(values)["formation"]


@pytest.mark.parametrize(("output", "mode"), [(formation, jax.jacfwd), (angle, jax.grad)])
@pytest.mark.parametrize(
    "setting",
    [{"PTH.rate": 400.0, "boost.factor": 1.5}, {"nu": 0.0}, {"TGFb.rate": 0.02}],
    ids=["treated", "nu = 0", "above OBp_sat"],
)
def test_derivatives(output, mode, setting):
    values = {name: float(SUPPLIED[name]) for name in FREE} | setting
    sizes = np.array([abs(x) or SIZES[name] for name, x in values.items()])
    expected = sizes * [
        difference(lambda x, name=name: output(values | {name: x}), values[name], 1e-4 * size)
        for name, size in zip(values, sizes, strict=True)
    ]
    found = mode(output)(values)
    found = sizes * [found[name] for name in values]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def test_hessian_of_a_steady_state():
    scenario = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=1))

    def level(x):
        return bj.steady_state(scenario.replace({"k": x[0], "pth.rate": x[1]}))["x"]

    k, rate = 0.5, 3.0
    expected = [[2 * rate / k**3, -1 / k**2], [-1 / k**2, 0]]
    found = jax.jit(jax.hessian(level))(jnp.array([k, rate]))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_failed_lane_leaves_a_shared_gradient_alone():
    scenario = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=1))

    def total(rate, ks):
        found = jax.vmap(lambda k: bj.steady_state(scenario.replace({"k": k, "pth.rate": rate})))(
            ks
        )
        return jnp.sum(jnp.where(found.ok, found["x"], 0))

    shared, own = jax.jit(jax.grad(total, (0, 1)))(3.0, jnp.array([0.5, np.nan, -1, 2]))
    assert shared == pytest.approx(1 / 0.5 + 1 / 2)
    np.testing.assert_allclose(own, [-12, 0, 0, -0.75], atol=1e-9)
