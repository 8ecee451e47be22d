"""Doses, times, lanes and higher derivatives, on a linear system whose solution is known."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from bonejax.numerics.autodiff.reverse_step import TAPE_LENGTH
from tests.common import Bolus, Decay


class Wave(bj.Intervention):
    """A supply that swings, so that a run can be made to take many steps."""

    height: bj.Scalar = bj.parameter(0.0, "pM/day", "half the peak")
    pace: bj.Scalar = bj.parameter(1.0, "1/day", "angular frequency")

    def equations(self, t, y, passed):
        return bj.Terms(inputs={"PTH": self.height * (1 + jnp.sin(self.pace * t))})


SCENARIO = bj.Scenario(
    Decay(),
    pth=bj.Infusion("PTH", rate=0.7, start=1, stop=6),
    drug=Bolus(days=[4, 0.5, 8], mg=[1, 2, 3]),
    wave=Wave(),
)
VALUES = {name: np.asarray(x) for name, x in SCENARIO.parameters.items()}
TIMES = np.array([7, 0, 10, 2.5, 7, 5.0])
CASES = {
    "apart": {},
    "a dose on day 0": {"drug.days": np.array([4, 0, 8.0])},
    "doses together": {"drug.days": np.array([4, 4, 1.0])},
    "doses at saved times": {"drug.days": np.array([2.5, 7, 10])},
    "a dose after the run": {"drug.days": np.array([4, 0.5, 30])},
    "doses of nothing": {"drug.mg": np.zeros(3)},
    "many steps": {"k": np.array(0.01), "wave.height": np.array(5.0), "wave.pace": np.array(300.0)},
}


def exact(values, times=TIMES):
    v = VALUES | values
    k, release, pace = v["k"], v["drug.release"], v["wave.pace"]

    def since(day):
        return jnp.where(times > day, times - day, 0)

    left = jnp.exp(-k * times)
    infused = (jnp.exp(-k * since(v["pth.stop"])) - jnp.exp(-k * since(v["pth.start"]))) / k
    ages = since(v["drug.days"][:, None])
    dosed = release / (release - k) * (jnp.exp(-k * ages) - jnp.exp(-release * ages))
    swing = (k * jnp.sin(pace * times) - pace * (jnp.cos(pace * times) - left)) / (k**2 + pace**2)
    waved = (1 - left) / k + swing
    return (
        v["x0"] * left + v["pth.rate"] * infused + v["drug.mg"] @ dosed + v["wave.height"] * waved
    )


def run(values, times=TIMES, **options):
    return bj.simulate(SCENARIO.replace(values), times, observe="x", rtol=1e-10, **options)


def solved(values, times=TIMES, **options):
    return run(values, times, **options)["x"]


def squared(function):
    return lambda *arguments: jnp.sum(function(*arguments) ** 2)


def assert_close(found, expected, tolerance=1e-6):
    found, expected = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for x in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


exact_values = jax.jit(exact)
exact_jacobian = jax.jit(jax.jacfwd(exact))
exact_gradient = jax.jit(jax.grad(squared(exact), (0, 1)))


@pytest.mark.parametrize("case", CASES)
def test_values(case):
    values = VALUES | CASES[case]
    assert_close(solved(values), exact_values(values), 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_gradient_in_parameters_doses_and_times(case):
    values = VALUES | CASES[case]
    found, expected = (
        jax.grad(squared(solved), (0, 1))(values, TIMES),
        exact_gradient(values, TIMES),
    )
    assert_close(found[0], expected[0])
    # The closed form is flat in time at a dose, where the solver's slope may be either side's.
    if case != "a dose on day 0":
        assert_close(found[1], expected[1])


def test_the_case_of_many_steps_overflows_the_tape():
    stretches = 6
    assert run(CASES["many steps"]).steps > 2 * TAPE_LENGTH * stretches


@pytest.mark.parametrize("case", CASES)
def test_few_parameters_in_forward_mode(case):
    values = VALUES | CASES[case]
    few = {name: values[name] for name in ("x0", "pth.stop", "drug.days")}
    found = jax.jacfwd(lambda few: solved(values | few))(few)
    assert_close(found, {name: x for name, x in exact_jacobian(values).items() if name in few})


def test_hessian_in_many_parameters():
    def of(function):
        names = ("k", "pth.stop", "drug.mg", "drug.days")
        return jax.jit(jax.hessian(squared(function)))({name: VALUES[name] for name in names})

    assert_close(of(solved), of(exact))


def test_value_and_derivative_by_any_adaptive_diffrax_solver():
    def stopped(stop):
        return solved({"pth.stop": stop}, method=diffrax.Tsit5())

    value, derivative = jax.jvp(stopped, (6.0,), (1.0,))
    assert_close(value, exact_values(VALUES), 1e-8)
    assert_close(derivative, exact_jacobian(VALUES)["pth.stop"])


@pytest.mark.parametrize(
    "times",
    [[7, 0, 10, 3, 7, 5], (9.5, 9, 8, 7, 6, 5), jnp.array([3, 3, 1, 1, 3, 2]), 7, np.float32(0)],
    ids=["unsorted integers", "falling and late", "repeated", "single", "day 0 alone"],
)
def test_answers_come_in_the_order_given(times):
    found = run({}, times)
    assert found["x"].shape == np.shape(times)
    np.testing.assert_array_equal(found.times, times)
    assert_close(found["x"], exact_values({}, np.resize(np.float64(times), 6))[: np.size(times)])


def test_hundreds_of_doses():
    days, times = np.arange(400.0), np.array([100.5, 399.5])
    found = bj.simulate(bj.Scenario(Decay(x0=0), drug=Bolus(days, 1.0)), times)
    ages = np.maximum(times - days[:, None], 0)
    expected = 1.1 / 0.8 * (np.exp(-0.3 * ages) - np.exp(-1.1 * ages)).sum(axis=0)
    np.testing.assert_allclose(found["x"], expected, rtol=2e-6)


def test_nested_batches_fail_lane_by_lane():
    # The fourth blows up, and the last row of times has a negative one.
    ks = np.array([0.3, 2.0, np.nan, -1e3])
    times = np.stack([TIMES, TIMES[::-1] / 2, TIMES - 1])
    grid = jax.vmap(lambda t: jax.vmap(lambda k: run({"k": k}, t, max_steps=10**6))(ks))(times)
    for i, j in np.ndindex(2, 2):
        assert_close(grid["x"][i, j], exact_values(VALUES | {"k": np.array(ks[j])}, times[i]), 1e-8)
    status = bj.Status
    assert grid.status[:2, :3].tolist() == [[0, 0, status.INVALID_PARAMETER]] * 2
    assert set(grid.status[:2, 3].tolist()) <= {status.NOT_FINITE, status.STEP_TOO_SMALL}
    assert grid.status[2, 0] == status.INVALID_TIMES
    np.testing.assert_array_equal(np.isnan(grid["x"]).all(axis=-1), ~grid.ok)
    assert not grid.steps[:, 2].any()
    assert not grid.steps[2].any()
    assert grid.steps.max() < 50_000


def test_a_failed_lane_reaches_only_the_gradients_that_use_it():
    def lanes(rate, ks):
        return jax.vmap(lambda k: solved({"k": k, "pth.rate": rate})[0])(ks)

    ks = np.array([0.3, np.nan, -1e3])
    pull = jax.vjp(lanes, 0.7, ks)[1]
    shared, own = pull(jnp.array([1.0, 0, 0]))
    expected = exact_jacobian(VALUES)
    assert_close((shared, own), (expected["pth.rate"][0], [expected["k"][0], 0, 0]))
    shared, own = pull(jnp.ones(3))
    assert np.isnan([shared, *own[1:]]).all()
    assert_close(own[0], expected["k"][0])
