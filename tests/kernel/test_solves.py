"""Whole solves as kernels: against XLA, in batches, at any size, and when they are interrupted."""

import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special
from scipy import linalg, stats
from scipy.integrate import quad

import bonejax as bj
from bonejax.numerics.kernel import native, primitive
from tests.common import Bolus, Decay
from tests.kernel.ways import lowered, through_xla, with_guarded_buffers
from tests.solve.test_closed_form import SCENARIO as WAVY

TIMES = np.array([0, 0.5, 3, 10, 40.0])
PTH = bj.Infusion("PTH", rate=800, start=2, stop=20)
TUMOUR = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
DOSED = bj.Scenario(Decay(), drug=Bolus([1, 5.0], [1, 2.0]), pth=PTH)


def scenario_of(model):
    if model == "Buenzli2012":
        return TUMOUR, "OBp_sat"
    if model == "Postmenopausal":
        drugs = {"a": bj.Teriparatide(days=[1, 2]), "b": bj.Denosumab(days=[0])}
        return bj.Scenario(bj.Postmenopausal(), **drugs), "k_res"
    return bj.Scenario(getattr(bj, model)(), pth=PTH), "pth.rate"


def assert_close(found, expected, rtol):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        atol = rtol * np.abs(np.nan_to_num(theirs)).max()
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol)


@pytest.mark.parametrize("model", ["Buenzli2012", "Postmenopausal", "Lemaire2004", "Pivonka2008"])
def test_every_model_runs_the_same_both_ways(model):
    scenario, name = scenario_of(model)
    factors = np.append(np.random.default_rng(0).uniform(0.5, 2, 4), [np.nan, np.inf, -1e3])

    def runs(values):
        def run(value):
            found = bj.simulate(scenario.replace({name: value}), TIMES, observe=("OBp", "OCa"))
            return found["OBp"], found["OCa"], found.status

        return jax.vmap(run)(values)

    values = factors * float(scenario[name])
    found = runs(values)
    assert (found[-1] == 0).tolist() == [True] * 4 + [False] * 3
    assert_close(found, through_xla(runs, values), 1e-9)


def dosed_gradient(k):
    def loss(scenario):
        return jnp.sum(bj.simulate(scenario, TIMES)["x"] ** 2)

    return jax.tree.leaves(jax.grad(loss)(DOSED.replace({"k": k})))


def test_gradients_and_steady_states_are_the_same_both_ways():
    def work(ks):
        return jax.vmap(dosed_gradient)(ks), bj.pth_angle(bj.Buenzli2012(nu=ks[0]))

    ks = np.array([0.3, 2.0, np.nan])
    assert_close(work(ks), through_xla(work, ks), 1e-9)


def weekly(sat):
    return bj.simulate(TUMOUR.replace({"OBp_sat": sat}), np.arange(0, 365, 7.0), observe="OBp")[
        "OBp"
    ]


def test_no_point_depends_on_its_neighbours():
    random = np.random.default_rng(1)
    values = np.append(random.uniform(0.002, 0.03, 19), [np.nan, -1, np.inf, 0.0010001])
    first = np.asarray(jax.vmap(weekly)(values))
    for _ in range(5):
        chosen = random.integers(len(values), size=len(values))
        np.testing.assert_array_equal(jax.vmap(weekly)(values[chosen]), first[chosen])
    np.testing.assert_allclose(jax.vmap(weekly)(values[:1]), first[:1], rtol=1e-10)
    assert jax.vmap(weekly)(values[:0]).shape == (0, 53)


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
def test_a_sweep_and_a_gradient_stay_inside_their_buffers():
    def work(sats, ks):
        return jax.vmap(weekly)(sats), jax.vmap(dosed_gradient)(ks)

    arguments = np.array([0.002, 0.02, np.nan, 0.004, -1]), np.array([0.3, np.nan, -1e3])
    found, calls = with_guarded_buffers(work, *arguments)
    assert calls == 3
    jax.tree.map(np.testing.assert_array_equal, found, work(*arguments))


def test_threads_share_a_kernel():
    values = np.linspace(0.002, 0.03, 8 * 23).reshape(8, 23)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(jax.vmap(weekly), values))
    np.testing.assert_array_equal(found, [jax.vmap(weekly)(row) for row in values])


def test_eight_lanes_as_a_wider_processor_has(monkeypatch):
    values = np.linspace(0.002, 0.03, 23)
    expected = jax.vmap(weekly)(values)
    monkeypatch.setattr(primitive, "_width", lambda _: 12 - native.processor().lanes)
    np.testing.assert_allclose(lowered(jax.vmap(weekly), values).compile()(values), expected, 1e-10)


def kernels_in(program):
    return set(re.findall(r"@(bonejax_\w+)", program.as_text()))


def test_one_kernel_serves_any_number_of_times_or_doses():
    def kernels(times, doses):
        scenario = bj.Scenario(Decay(), drug=Bolus(np.arange(doses, dtype=float), np.ones(doses)))
        return kernels_in(lowered(lambda s: bj.simulate(s, np.arange(times) + 1.0), scenario))

    first = kernels(3, 2)
    assert len(first) == 1
    traced = primitive._trace.cache_info().misses
    assert [kernels(*sizes) for sizes in ((1, 1), (500, 0), (7, 1000))] == [first] * 3
    assert primitive._trace.cache_info().misses == traced


def test_equations_that_count_their_doses_are_not_shared():
    class Counting(Bolus):
        def equations(self, t, y, passed):
            return bj.Terms({"depot": 0.0}, inputs={"PTH": len(self.days)})

    for count in (2, 3):
        scenario = bj.Scenario(Decay(k=0, x0=0), drug=Counting(np.ones(count), np.ones(count)))
        assert bj.simulate(scenario, 1.0)["x"] == pytest.approx(count)


def test_arms_that_differ_only_in_their_doses_share_a_kernel():
    days = {"a": [0, 2], "b": [1, 3], "c": [0, 1, 2, 3], "d": [2]}
    arms = {n: bj.Scenario(Decay(), shared=Bolus(x, np.ones(len(x)))) for n, x in days.items()}
    runs = {n: bj.simulate(arm.replace({"k": 0.5}), TIMES[1:4])["x"] for n, arm in arms.items()}
    data = pd.concat(
        pd.DataFrame({"condition": n, "observable": "x", "time": TIMES[1:4], "value": x})
        for n, x in runs.items()
    )
    before = primitive.compiled.cache_info().misses
    best = bj.fit(arms, data.assign(sigma=0.01).reset_index(drop=True), free={"k": (0.1, 1)})
    assert primitive.compiled.cache_info().misses == before + 1
    assert best.values["k"] == pytest.approx(0.5, rel=1e-4)


class Network(bj.Model):
    """Sixty states that relax to one, each coupled to every other."""

    rate: bj.Scalar = bj.parameter(1.0, "1/day", "overall pace")
    coupling = np.random.default_rng(0).normal(size=(60, 60)) / 10 - np.diag(
        np.geomspace(2, 1e3, 60)
    )

    def states(self):
        return {f"x{i}": bj.State(0.0, kind="signed") for i in range(60)}

    def equations(self, t, y, u):
        rates = self.rate * (self.coupling @ (jnp.stack(list(y.values())) - 1))
        return bj.Terms(dict(zip(y, jnp.unstack(rates), strict=True)))


def test_sixty_coupled_states_get_a_kernel():
    def first(rate):
        return bj.simulate(Network(rate=rate), 0.5, observe="x0")["x0"]

    left = linalg.expm(0.5 * Network.coupling) @ np.ones(60)
    value, slope = jax.value_and_grad(first)(1.0)
    assert value == pytest.approx(1 - left[0], abs=2e-6)
    assert slope == pytest.approx(-0.5 * (Network.coupling @ left)[0], rel=1e-4)


def driven(supply):
    class Driven(Decay):
        def equations(self, t, y, u):
            return bj.Terms({"x": supply(t, self.k) - y["x"]})

    return Driven(x0=0, k=0.5)


def test_special_functions_in_a_sweep():
    def supply(t, k):
        return special.gammainc(2.5, k * t) + special.gammaln(2 + t) + jnp.sin(t) ** 2

    def exact(k):
        def supplied(t):
            return stats.gamma.cdf(k * t, 2.5) + float(special.gammaln(2 + t)) + np.sin(t) ** 2

        return quad(lambda t: np.exp(t - 4) * supplied(t), 0, 4)[0]

    found = bj.sweep(lambda s: bj.simulate(s, 4.0), driven(supply), grid={"k": [0.5, 2]})
    np.testing.assert_allclose(found["x"], [exact(0.5), exact(2)], rtol=2e-6)


def test_branches_and_a_layer_of_a_network_have_gradients_in_a_kernel():
    weights = np.random.default_rng(0).normal(size=(20, 20)) / 20

    def level(k):
        layer = jax.nn.softplus(weights @ jnp.tanh(k * np.arange(20))).mean()
        return jax.lax.cond(k > 0, lambda: layer * k, lambda: layer)

    with jax.numpy_rank_promotion("raise"):  # which the user's own code may keep to
        model = driven(lambda t, k: level(k))
        found = jax.grad(lambda model: bj.simulate(model, 1.0)["x"])(model).k
    np.testing.assert_allclose(found, jax.grad(level)(0.5) * (1 - np.exp(-1)), rtol=1e-4)


def test_equations_may_close_over_a_traced_value():
    def reached(height):
        return bj.simulate(driven(lambda t, k: height), 1.0)["x"]

    assert jax.jit(reached)(2.0) == pytest.approx(2 * (1 - np.exp(-1)), rel=2e-6)


@pytest.mark.falls_back
@pytest.mark.parametrize(
    ("supply", "lacking"),
    [
        (lambda t, k: jnp.sort(jnp.array([t + 3, 1.0, 2 * k + 1]))[0], "the operation 'sort'"),
        (lambda t, k: jnp.abs(jnp.exp(1j * t)), "values of the type complex128"),
    ],
)
def test_what_a_kernel_lacks_runs_through_xla_and_is_named(supply, lacking, caplog):
    model = driven(supply)
    for times in ([1.0], [1.0, 2.0]):
        found = bj.simulate(model, times)["x"]
        np.testing.assert_allclose(found, 1 - np.exp(-np.array(times)), rtol=2e-6)
    (line,) = caplog.messages
    assert lacking in line


@pytest.mark.falls_back
def test_xla_takes_a_batch_of_last_days_and_differentiates_across_a_jump():
    model = driven(lambda t, k: jnp.abs(jnp.exp(1j * t)) * (t > 0.25))
    days = np.array([1.0, 2.0])
    reached = jax.value_and_grad(lambda day: bj.simulate(model, day)["x"])
    found, slopes = jax.vmap(reached)(days)
    np.testing.assert_allclose(found, 1 - np.exp(0.25 - days), rtol=2e-6)
    np.testing.assert_allclose(slopes, np.exp(0.25 - days), rtol=1e-5)


def test_an_exported_function_needs_no_kernel():
    exported = jax.export.export(jax.jit(lambda k: bj.simulate(Decay(k=k), 2.0)["x"]))(0.1)
    assert exported.call(0.5) == pytest.approx(2 * np.exp(-1), rel=2e-6)


SLOW = WAVY.replace({"k": 0.01, "wave.height": 5.0, "wave.pace": 3e3})


def slow_run(scenario, days):
    return bj.simulate(scenario, days, observe="x", max_steps=10**8, rtol=1e-10)["x"]


def slow_fit(days):
    target = bj.Target(lambda s: slow_run(s, 1e4 * s["x0"]), 1.0)
    bj.fit(SLOW.replace({"x0": days / 1e4}), target, free={"k": (0.01, 1)})


@pytest.mark.skipif(os.name != "posix", reason="needs a real signal")
@pytest.mark.parametrize(
    "work",
    [
        lambda days: slow_run(SLOW, days),
        lambda days: bj.sweep(
            lambda s: slow_run(s, s["x0"]), SLOW, grid={"x0": [days / 1e3] * 999}
        ),
        slow_fit,
    ],
    ids=["simulate", "sweep", "fit"],
)
def test_ctrl_c_ends_a_long_solve(work):
    work(0.01)  # compiles
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    start = time.monotonic()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            work(1e4)  # would take a minute or more
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    work(0.01)
    assert time.monotonic() - start < 10
