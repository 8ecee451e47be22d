"""Equations that call back into Python, or that have no derivative in some parameter."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.scipy.special import betainc

import bonejax as bj
from tests.common import Decay

RATES = np.array([0.3, 0.5, 0.7])


def final(model):
    return bj.simulate(model, 2.0)["x"]


@pytest.mark.falls_back
@pytest.mark.parametrize("ordered", [False, True])
def test_equations_can_print_their_states(ordered, capsys, caplog):
    class Printing(Decay):
        def equations(self, t, y, u):
            jax.debug.print("{} {} {}", self.k, t, y["x"], ordered=ordered)
            return super().equations(t, y, u)

    found = jax.vmap(lambda k: final(Printing(k=k)))(RATES)
    np.testing.assert_allclose(found, 2 * np.exp(-2 * RATES), rtol=3e-6)
    jax.effects_barrier()
    k, t, x = np.loadtxt(capsys.readouterr().out.splitlines()).T
    assert set(k) == set(RATES)
    assert t.max() >= 2
    # Most lines are a step's trial states, which only come near the solution.
    np.testing.assert_allclose(x, 2 * np.exp(-k * t), rtol=0.1)
    (line,) = caplog.messages
    assert "side effects" in line


@pytest.mark.falls_back
def test_equations_with_a_side_effect_can_be_swept_settled_and_differentiated():
    seen = set()

    class Logging(Decay):
        def equations(self, t, y, u):
            arguments = jax.lax.stop_gradient((self.k, y["x"]))
            io_callback(lambda k, _: seen.add(float(k)), None, *arguments)
            return bj.Terms({"x": self.k * (1 - y["x"])})

    swept = bj.sweep(lambda s: {"x": final(s)}, Logging(), grid={"k": RATES})
    np.testing.assert_allclose(swept["x"], 1 + np.exp(-2 * RATES), rtol=3e-6)
    jax.effects_barrier()
    assert seen == set(RATES)
    assert bj.steady_state(Logging())["x"] == pytest.approx(1)
    assert jax.grad(final)(Logging()).k == pytest.approx(-2 * np.exp(-0.6), rel=1e-5)


@pytest.mark.falls_back
def test_a_guard_in_the_equations_sees_only_the_points_of_a_sweep():
    class Guarded(Decay):
        def equations(self, t, y, u):
            k = eqx.error_if(self.k, ~(self.k > 0), "k must be positive")
            return bj.Terms({"x": -k * y["x"]})

    swept = bj.sweep(lambda s: {"x": final(s)}, Guarded(), grid={"k": RATES})
    np.testing.assert_allclose(swept["x"], 2 * np.exp(-2 * RATES), rtol=3e-6)


def test_a_callback_in_an_output_sees_only_the_points_of_a_sweep():
    def rounded(scenario):
        def in_python(x):
            return np.float64(round(float(x)))  # which refuses NaN

        number = jax.ShapeDtypeStruct((), float)
        return {
            "x": jax.pure_callback(in_python, number, final(scenario), vmap_method="sequential")
        }

    assert list(bj.sweep(rounded, Decay(), grid={"k": [0.0, 0.3, 2.0]})["x"]) == [2, 1, 0]


def test_a_guard_in_a_target_sees_only_the_starts_of_a_fit():
    def guarded(scenario):
        return eqx.error_if(final(scenario), ~(scenario["k"] > 0), "k must be positive")

    target = bj.Target(guarded, 2 * np.exp(-1), sigma=0.01)
    best = bj.fit(Decay(), target, free={"k": (0.1, 2)}, starts=20, steps=0)
    assert best.values["k"] == pytest.approx(0.5, rel=1e-4)


def test_the_adjoint_takes_no_derivative_in_a_parameter_that_is_held():
    class Shaped(bj.Model):
        supplies: jax.Array = bj.parameter(..., "1/day", "enough for the adjoint", many=True)
        shape: bj.Scalar = bj.parameter(2.0, "1", "JAX has no derivative of betainc in this")

        def states(self):
            return {"x": bj.State(0.0, "1", scale=1.0, kind="amount")}

        def equations(self, t, y, u):
            return bj.Terms({"x": jnp.sum(self.supplies) * betainc(self.shape, 1.0, t / 4)})

    # The function is (t / 4)^2, whose integral over two days is 1/6.
    gradient = jax.grad(lambda supplies: final(Shaped(supplies=supplies)))(jnp.ones(20))
    np.testing.assert_allclose(gradient, 1 / 6, rtol=1e-5)
