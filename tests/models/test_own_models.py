"""Models as a user would write them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bonejax as bj
from tests.models.peers import run_sbml


class Chain(bj.Model):
    """Sixty states in a row."""

    rate: bj.Scalar = bj.parameter(2.0, "1/day", "transit")

    def states(self):
        return {f"x{i}": bj.State(0.0, kind="amount") for i in range(60)}

    def equations(self, t, y, u):
        x = [1.0, *y.values()]
        return bj.Terms({f"x{i}": self.rate * (x[i] - x[i + 1]) for i in range(60)})


def test_a_large_model():
    times = np.array([25.0, 30.0, 35.0])
    np.testing.assert_allclose(
        bj.simulate(Chain(), times)["x59"], stats.gamma.cdf(2 * times, 60), atol=2e-6
    )
    assert bj.steady_state(Chain())["x59"] == pytest.approx(1, abs=1e-12)


def with_rate(rate):
    """A model of two states, in which `x' = rate(k, t, x, z)`."""

    class Custom(bj.Model):
        k: bj.Scalar = bj.parameter(0.5, "1/day", "<b>a & b</b>")

        def states(self):
            return {"x": bj.State(2 * self.k, kind="signed"), "z": bj.State(0.5, kind="signed")}

        def equations(self, t, y, u):
            return bj.Terms({"x": rate(self.k, t, y["x"], y["z"]), "z": y["x"] - y["z"]})

    return Custom()


def test_growth_is_never_stepped_over():
    model = with_rate(lambda k, t, x, z: 1e9 * (x - 0.9))
    with pytest.raises(bj.SolveError):
        bj.simulate(model, 1.0)


@pytest.mark.parametrize(
    "rate",
    [
        lambda k, t, x, z: -x if t > 1 else 0.0,
        lambda k, t, x, z: np.exp(-x),
        lambda k, t, x, z: math.exp(-k),
    ],
)
def test_numpy_or_python_in_the_equations_is_explained(rate):
    with pytest.raises(bj.InputError, match=r"A model .* jax\.numpy in place of numpy or math"):
        bj.simulate(with_rate(rate), 1.0)


def test_sbml_takes_array_code_and_elementary_functions():
    def rate(k, t, x, z):
        pair = jnp.array([[-1.0, 0.3], [0.2, -2.0]]) @ jnp.stack([x, z])
        smooth = jnp.tanh(x) * jnp.sin(t) + jax.nn.softplus(z) - jnp.abs(x) ** 1.5 + jnp.log1p(z**2)
        return (
            jnp.sum(pair * jnp.array([1.0, k]))
            + smooth
            + jnp.where(x > z, jnp.clip(x, 0, k), -k * (t > 1))
        )

    times = np.linspace(0, 3, 7)
    model = with_rate(rate)
    text = bj.to_sbml(model)
    np.testing.assert_allclose(
        run_sbml(text, times, ["x"])["x"], bj.simulate(model, times)["x"], atol=1e-5
    )
    assert "&lt;b&gt;a &amp; b" in text


def test_what_sbml_cannot_hold_is_refused_by_name():
    with pytest.raises(bj.InputError, match="'erf' cannot be exported"):
        bj.to_sbml(with_rate(lambda k, t, x, z: jax.lax.erf(x)))
    clash = bj.Scenario(bj.Buenzli2012(), k=bj.ProstateCancer(), k_beta=bj.ProstateCancer())
    with pytest.raises(bj.InputError, match="share the SBML id k_beta_"):
        bj.to_sbml(clash)


def test_states_can_index_a_derived_array():
    class Chain(bj.Model):
        k: bj.Scalar = bj.parameter(0.5, "1/day", "rate of loss")
        levels: jax.Array = bj.parameter(None, "pM", "each state's steady value", many=True)

        def derive(self):
            return {"levels": jnp.stack([1 / self.k, 2 / self.k])}

        def states(self):
            return {"x": bj.State(self.levels[0], "pM"), "z": bj.State(self.levels[1], "pM")}

        def equations(self, t, y, u):
            return bj.Terms({"x": 1 - self.k * y["x"], "z": 2 * y["x"] - y["z"]})

    run = bj.simulate(Chain(), [0, 5])
    np.testing.assert_allclose([run["x"], run["z"]], [[2, 2], [4, 4]])
