"""Models whose fields hold networks, functions, text and counts. All data are synthetic."""

import dataclasses
import enum
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import bonejax as bj
from tests.common import Decay, compilations

TIMES = np.linspace(0.5, 4, 8)


class Learned(Decay):
    _: dataclasses.KW_ONLY
    net: eqx.nn.MLP

    def equations(self, t, y, u):
        return bj.Terms({"x": 1 + u["PTH"] - self.k * y["x"] + self.net(y["x"][None])[0]})


def network(seed=0, dtype=None):
    return eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, dtype=dtype, key=jax.random.key(seed))


def in_numpy(net):
    hidden, last = jax.tree.map(lambda x: np.asarray(x, float), net.layers)
    return lambda x: (last.weight @ np.tanh(hidden.weight[:, 0] * x + hidden.bias) + last.bias)[0]


def by_scipy(net, k=0.3):
    term = in_numpy(net)
    options = {"t_eval": TIMES, "rtol": 1e-11, "atol": 1e-12}
    return solve_ivp(lambda t, x: 1 - k * x + term(x[0]), (0, 4), [2.0], **options).y[0]


def course(scenario):
    return bj.simulate(scenario, TIMES)["x"]


SCENARIO = bj.Scenario(Learned(net=network()))
DATA = 2 * np.exp(-TIMES) + 1.5 * (1 - np.exp(-TIMES))


def loss(scenario):
    return jnp.mean((course(scenario) - DATA) ** 2)


loss_and_gradient = jax.jit(jax.value_and_grad(loss))


def test_a_network_runs_and_settles():
    np.testing.assert_allclose(course(SCENARIO), by_scipy(network()), rtol=1e-5)
    term = in_numpy(network())
    root = brentq(lambda x: 1 - 0.3 * x + term(x), 0, 20)
    assert bj.steady_state(SCENARIO.model)["x"] == pytest.approx(root)
    assert repr(SCENARIO) == "Scenario(Learned(net=MLP(...)))"


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32])
def test_the_gradient_in_the_weights(dtype):
    net = network(dtype=dtype)
    _, gradient = loss_and_gradient(bj.Scenario(Learned(net=net)))
    weights, static = eqx.partition(net, eqx.is_array)
    flat, unravel = jax.flatten_util.ravel_pytree(jax.tree.map(np.float64, weights))

    def scipy_loss(vector):
        return np.mean((by_scipy(eqx.combine(unravel(vector), static)) - DATA) ** 2)

    moves = 1e-4 * np.eye(flat.size)
    expected = [(scipy_loss(flat + move) - scipy_loss(flat - move)) / 2e-4 for move in moves]
    found, _ = jax.flatten_util.ravel_pytree(gradient.model.net)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_training_lowers_the_loss():
    adam = optax.adam(0.05)
    scenario = SCENARIO
    state = adam.init(scenario.model.net)

    @jax.jit
    def updated(net, gradient, state):
        updates, state = adam.update(gradient, state)
        return optax.apply_updates(net, updates), state

    for _ in range(200):
        _, gradient = loss_and_gradient(scenario)
        net, state = updated(scenario.model.net, gradient.model.net, state)
        scenario = eqx.tree_at(lambda s: s.model.net, scenario, net)
    assert np.mean((by_scipy(network()) - DATA) ** 2) > 0.5
    assert np.mean((by_scipy(scenario.model.net) - DATA) ** 2) < 1e-2


def test_a_network_can_be_swapped_without_compiling_and_pickled():
    course(SCENARIO)
    other = network(seed=1)
    swapped = eqx.tree_at(lambda s: s.model.net, SCENARIO, other)
    sent = pickle.loads(pickle.dumps(bj.Scenario(Learned(net=other))))
    with compilations() as seen:
        runs = [course(swapped), course(swapped.model), course(swapped.replace({"k": 0.3}))]
    assert not seen
    np.testing.assert_allclose([*runs, course(sent)], [by_scipy(other)] * 4, rtol=1e-5)


def test_declared_parameters_are_swept_and_fitted_beside_a_network(tmp_path):
    swept = bj.sweep(lambda s: {"x": course(s)[-1]}, SCENARIO, grid={"k": [0.3, 0.7]})
    truth = by_scipy(network(), k=0.7)
    assert swept["x"].values[1] == pytest.approx(truth[-1], rel=1e-5)
    data = pd.DataFrame({"time": TIMES, "x": truth + 1e-5 * (-1) ** np.arange(8)})
    fitted = bj.fit(SCENARIO, data, free={"k": (0.1, 2)})
    assert fitted.values["k"] == pytest.approx(0.7, rel=1e-4)
    with pytest.raises(bj.InputError, match=r"Learned\.net cannot be saved"):
        SCENARIO.save(tmp_path / "learned.toml")


def test_a_class_that_workers_cannot_import_reaches_them_with_its_fields():
    class Local(Decay):
        _: dataclasses.KW_ONLY
        net: eqx.nn.MLP
        gain: bj.Scalar = bj.parameter(1.0, "1", "factor on the network")

    def output(scenario):
        return scenario["gain"] * scenario.model.net(scenario["k"][None])[0]

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        swept = bj.sweep(output, Local(net=network(), gain=3), grid={"k": [1, 2]}, executor=pool)
    term = in_numpy(network())
    np.testing.assert_allclose(swept["output"], [3 * term(1), 3 * term(2)])


class Mode(enum.Enum):
    ADD = 1
    SUBTRACT = 2


class Configured(bj.Intervention):
    """A supply of `sign * sum(levels[:count])`, built from one field of each kind."""

    mode: Mode
    options: dict
    count: int = 2
    is_on: bool = True
    nothing: None = None

    def equations(self, t, y, passed):
        sign = 1 if self.mode is Mode.ADD and self.is_on is True else -1
        total = sum(self.options["levels"][i] for i in range(self.count))
        return bj.Terms(inputs={self.options["input"]: sign * self.options["apply"](total)})


@pytest.mark.parametrize(("mode", "supply"), [(Mode.ADD, 9), (Mode.SUBTRACT, -9)])
def test_fields_of_any_kind_reach_the_equations_as_they_were_given(mode, supply):
    options = {"levels": np.array([1.0, 2.0, 4.0]), "input": "PTH", "apply": jnp.square}
    scenario = bj.Scenario(Decay(), extra=Configured(mode, options))

    def supplied(scenario):
        return scenario.interventions["extra"].equations(0, {}, []).inputs["PTH"]

    value, gradient = jax.jit(jax.value_and_grad(supplied))(scenario)
    assert value == supply
    levels = gradient.interventions["extra"].options["levels"]
    np.testing.assert_allclose(levels, np.sign(supply) * np.array([6, 6, 0]))
    assert scenario.interventions["extra"].count == 2


def test_an_integer_is_static_only_if_the_equations_count_on_it(tmp_path):
    class Scaled(Decay):
        times: int = 1

        def equations(self, t, y, u):
            return bj.Terms({"x": -self.times * self.k * y["x"]})

    class Repeated(Scaled):
        is_on: bool = True
        level: bj.Scalar = bj.parameter(None, "pM", "the steady state")

        def derive(self):
            return {"level": self.settle({"x": 1.0})["x"]}

        def equations(self, t, y, u):
            losses = sum(self.k * y["x"] for _ in range(self.times))
            return bj.Terms({"x": 1 - losses if self.is_on else 1.0})

    stack = jax.tree.map(lambda *x: jnp.array(x), *(bj.Scenario(Scaled(times=n)) for n in (1, 3)))
    found = jax.vmap(lambda s: bj.simulate(s, 1.0)["x"])(stack)
    np.testing.assert_allclose(found, 2 * np.exp([-0.3, -0.9]), rtol=1e-5)
    bj.Scenario(Repeated(times=3)).save(tmp_path / "repeated.toml")
    loaded = bj.load(tmp_path / "repeated.toml")
    assert jax.jit(lambda s: s["level"])(loaded) == pytest.approx(1 / 0.9)


def test_a_reverse_only_derivative_rule_is_explained():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))

    class Squared(Decay):
        def equations(self, t, y, u):
            return bj.Terms({"x": -square(y["x"])})

    with pytest.raises(bj.InputError, match=r"jax\.custom_vjp.*jax\.custom_jvp"):
        bj.simulate(Squared(), 1.0)
