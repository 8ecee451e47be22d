"""Gradients, stacks and optimisers' results have a scenario's structure, and are told from one."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import bonejax as bj
from tests.common import Bolus, Decay


class Supplied(Decay):
    """`x' = supply - k x`. No parameter has a range, so a gradient's values look like any other."""

    x0: bj.Scalar = bj.parameter(2.0, "pM", "value on day 0")
    supply: bj.Scalar = bj.parameter(None, "pM/day", "what keeps x at twice its start")

    def derive(self):
        return {"supply": 2 * self.k * self.x0}

    def equations(self, t, y, u):
        return bj.Terms({"x": self.supply + u["PTH"] - self.k * y["x"]})


SCENARIO = bj.Scenario(Supplied(), pth=bj.Infusion("PTH", rate=0))
STACK = jax.tree.map(lambda *x: jnp.stack(x), SCENARIO, SCENARIO.replace({"k": 0.5}))
HOW_TO = r"gradient.*scenario\.replace\(\{'supply': scenario\['supply'\]\}\)"


def on_day_2(scenario):
    return bj.simulate(scenario, 2.0)["x"]


def square(scenario):
    """A loss that needs no solve, whose derivative in `k` is 8 k x0² = 9.6."""
    return scenario["supply"] ** 2


def first(tree):
    return jax.tree.map(lambda x: x[0], tree)


def test_a_derived_rate_of_the_papers_model_has_a_derivative_once_it_is_given():
    scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400))
    rates = {name: scenario[name] for name in ("P_OBp", "D_OBu", "A_OBa", "D_OCp")}

    def bone_change(values):
        given = scenario.replace(rates | values)
        return bj.simulate(given, 100.0, observe="BV_change")["BV_change"]

    gradient = jax.grad(bone_change)({"D_OBu": rates["D_OBu"]})
    assert gradient["D_OBu"] == pytest.approx(4.156, abs=1e-3)


def test_the_gradient_of_a_run():
    gradient = jax.grad(on_day_2)(SCENARIO)
    assert jax.tree.structure(gradient) == jax.tree.structure(SCENARIO)
    # x = x0 (2 - exp(-k t))
    assert gradient["k"] == pytest.approx(4 * np.exp(-0.6), rel=1e-5)
    with pytest.raises(bj.InputError, match=HOW_TO):
        gradient["supply"]
    assert repr(gradient).startswith("<derivatives in Scenario(Supplied(k=2.195")


@pytest.mark.parametrize(
    "differentiate",
    [
        jax.grad,
        eqx.filter_grad,
        lambda f: jax.jit(jax.grad(f)),
        lambda f: jax.jacfwd(lambda s: f(s) * jnp.ones(3)),
        lambda f: jax.jacrev(lambda s: f(s) * jnp.ones(3)),
        lambda f: lambda s: jax.vmap(jax.grad(f))(jax.tree.map(lambda x: x[None], s)),
        lambda f: lambda s: jax.device_get(jax.grad(f)(s)),
        lambda f: lambda s: pickle.loads(pickle.dumps(jax.grad(f)(s))),
    ],
)
def test_no_formula_is_run_on_derivatives(differentiate):
    gradient = differentiate(square)(SCENARIO)
    np.testing.assert_allclose([gradient["k"], gradient.parameters["k"]], 9.6)
    assert "supply" not in gradient.parameters
    with pytest.raises(bj.InputError, match=HOW_TO):
        gradient["supply"]
    with pytest.raises(bj.InputError, match=HOW_TO):
        gradient.parameters["supply"]
    with pytest.raises(bj.InputError, match=r"no entry for initial\.x"):
        gradient["initial.x"]


def test_values_that_were_given_have_derivatives():
    given = SCENARIO.replace({"supply": 3.0, "initial.x": 5.0})
    gradient = jax.grad(lambda s: s["supply"] * s["initial.x"])(given)
    assert (gradient["supply"], gradient["initial.x"], gradient.parameters["supply"]) == (5, 3, 5)


def test_a_filtered_gradient_a_hessian_and_an_update():
    is_k = eqx.tree_at(lambda s: s.model.k, jax.tree.map(lambda _: False, SCENARIO), True)
    chosen, rest = eqx.partition(SCENARIO, is_k)
    filtered = jax.grad(lambda part: square(eqx.combine(part, rest)))(chosen)
    hessian = jax.hessian(square)(SCENARIO)
    adam = optax.adam(0.1)
    update, _ = adam.update(jax.grad(square)(SCENARIO), adam.init(SCENARIO))
    assert filtered["k"] == pytest.approx(9.6)
    assert hessian["k"]["k"] == pytest.approx(32)
    assert update["k"] == pytest.approx(-0.1)
    for tree in (filtered, hessian, hessian["k"], update):
        with pytest.raises(bj.InputError, match=HOW_TO):
            tree["supply"]
    with pytest.raises(bj.InputError, match=r"k is None.*equinox\.combine"):
        on_day_2(rest)


@pytest.mark.parametrize("model", [bj.Buenzli2012(), bj.Lemaire2004()], ids=["formula", "settled"])
def test_a_penalty_on_every_leaf_or_a_bare_model_leaves_the_ranges_to_decide(model):
    def penalty(tree):
        return -1e-3 * sum(jnp.sum(x**2) for x in jax.tree.leaves(tree))

    name = "D_OBu" if isinstance(model, bj.Buenzli2012) else "OBa_bar"
    for gradient in (
        jax.grad(penalty)(bj.Scenario(model)),
        bj.Scenario(jax.grad(penalty)(model)),
    ):
        with pytest.raises(bj.InputError, match=f"no entry for {name}"):
            gradient[name]


def test_under_a_transformation_a_gradient_gives_nan():
    gradient = jax.grad(square)(SCENARIO)
    read = jax.jit(lambda s: jnp.stack([s["supply"], s.parameters["supply"], s["initial.x"]]))
    assert np.isnan(read(gradient)).all()
    np.testing.assert_allclose(read(SCENARIO), [1.2, 1.2, 2])
    zeros = jax.tree.map(jnp.zeros_like, SCENARIO)  # each of which is in its range
    assert np.isnan(jax.jit(on_day_2)(zeros))


def stepped(optimiser, scenario):
    zero = jax.tree.map(jnp.zeros_like, scenario)
    update, _ = optimiser.update(zero, optimiser.init(scenario), scenario)
    return optax.apply_updates(scenario, update)


@pytest.mark.parametrize(
    ("passed_on", "supply"),
    [
        (jax.jit(lambda s: s), 1.2),
        (jax.device_put, 1.2),
        (jax.device_get, 1.2),
        (lambda s: first(STACK), 1.2),
        (lambda s: jax.tree.map(lambda x: 3 * x, s), 10.8),
        (lambda s: jax.tree.map(lambda x: x / 10, s), 0.012),
        (lambda s: stepped(optax.adamw(0.1, weight_decay=1), s), 1.2 * 0.81),
        (lambda s: eqx.combine(*eqx.partition(s, eqx.is_array)), 1.2),
    ],
)
def test_a_scenario_keeps_its_formulas_wherever_it_has_been(passed_on, supply):
    scenario = passed_on(SCENARIO)
    assert scenario["supply"] == pytest.approx(supply)
    assert scenario.parameters["supply"] == pytest.approx(supply)


def test_an_index_picks_from_the_list_and_not_from_the_rows_of_a_jacobian():
    dosed = bj.Scenario(Decay(), drug=Bolus(days=[0, 7], mg=[1, 2]))
    jacobian = jax.jacfwd(lambda s: s["drug.mg[1]"] * jnp.arange(3.0))(dosed)
    assert jacobian["drug.mg[1]"].tolist() == [0, 1, 2]
    assert jacobian["drug.mg[0]"].tolist() == [0, 0, 0]


VERBS = {
    "simulate": on_day_2,
    "steady_state": bj.steady_state,
    "pth_angle": bj.pth_angle,
    "sweep": lambda s: bj.sweep(on_day_2, s, grid={"k": [1, 2]}),
    "fit": lambda s: bj.fit(s, pd.DataFrame({"time": [1, 2], "x": [1, 2]}), free={"k": (0.1, 2)}),
    "elasticities": lambda s: bj.elasticities(on_day_2, s),
    "to_sbml": bj.to_sbml,
}


@pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)
def test_each_verb_says_what_it_was_given(verb):
    one_leaf = eqx.tree_at(lambda s: s.model.k, SCENARIO, jnp.ones(2))
    for stack in (STACK, STACK.model, one_leaf):
        with pytest.raises(bj.InputError, match=r"k has shape \(2,\).*use jax\.vmap"):
            verb(stack)
    with pytest.raises(bj.InputError, match="This is a gradient"):
        verb(jax.grad(square)(SCENARIO))
    with pytest.raises(bj.InputError, match=r"pth\.stop = nan.*weight decay.*scenario\.replace"):
        verb(stepped(optax.adamw(1e-7), SCENARIO))
    with jax.enable_x64(False), pytest.raises(bj.InputError, match="needs float64"):
        verb(SCENARIO)


def test_a_stack_can_be_mapped_over_read_and_printed(tmp_path):
    k = np.array([0.3, 0.5])
    np.testing.assert_allclose(jax.vmap(on_day_2)(STACK), 2 * (2 - np.exp(-2 * k)), rtol=1e-5)
    rebuilt = bj.Scenario(STACK.model, **STACK.interventions)
    np.testing.assert_allclose(jax.vmap(square)(rebuilt), (4 * k) ** 2)
    np.testing.assert_allclose(STACK["supply"], 4 * k)
    started = jax.vmap(lambda x: SCENARIO.replace({"initial.x": x}))(k)
    assert "k=[0.3, 0.5]" in repr(STACK)
    assert "'initial.x': [0.3, 0.5]" in repr(started)
    with pytest.raises(bj.InputError, match=r"use jax\.vmap"):
        STACK.save(tmp_path / "stack.toml")
