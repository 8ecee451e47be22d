"""Rates are rewritten for speed, which must not spoil those whose parts are huge or tiny."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.common import Decay


class Switched(bj.Model):
    """Two Hill terms that are fully on, so `x' = 1e-4 - x`. Their powers are near 1e-200."""

    K: bj.Scalar = bj.parameter(5e-5, "pM", "threshold")
    n: bj.Scalar = bj.parameter(50.0, "1", "steepness")
    supply: bj.Scalar = bj.parameter(1e-4, "pM/day", "supply when both are on")

    def states(self):
        return {"x": bj.State(2e-4, "pM")}

    def equations(self, t, y, u):
        x, K, n = y["x"], self.K, self.n
        activated = x**n / (K**n + x**n)
        repressed = (8 * K) ** n / ((8 * K) ** n + x**n)
        return bj.Terms({"x": self.supply * activated * repressed - x})


def test_steep_hill_terms_in_small_units():
    assert bj.simulate(Switched(), 2.0)["x"] == pytest.approx(1e-4 * (1 + np.exp(-2)), rel=2e-6)
    assert bj.steady_state(Switched())["x"] == pytest.approx(1e-4, rel=1e-9)
    slope = jax.grad(lambda supply: bj.simulate(Switched(supply=supply), 2.0)["x"])(1e-4)
    assert slope == pytest.approx(1 - np.exp(-2), rel=1e-5)


def test_a_ratio_of_two_tiny_powers_of_parameters():
    class Ratios(Switched):
        def equations(self, t, y, u):
            first, second = (x**self.n / self.K**self.n for x in (self.K + 0 * t, self.K - 0 * t))
            return bj.Terms({"x": self.supply * first * second - y["x"]})

    assert bj.simulate(Ratios(), 2.0)["x"] == pytest.approx(1e-4 * (1 + np.exp(-2)), rel=2e-6)


@pytest.mark.parametrize("days", [1, 20], ids=["forward", "adjoint"])
def test_smooth_onsets_long_after_their_day(days):
    class Onsets(Decay):
        onset: jax.Array = bj.parameter((30.0,), "day", "their mean is the day", many=True)

        def equations(self, t, y, u):
            e = jnp.exp(t - jnp.mean(self.onset))  # 1e221 by the end
            return bj.Terms({"x": (e / (1 + e)) * (e / (1 + e))})

    def total(onset):
        return bj.simulate(Onsets(onset=onset), 540.0)["x"]

    # The rate's integral is log(1 + e) - e / (1 + e).
    value, gradient = jax.value_and_grad(total)(jnp.full(days, 30.0))
    assert value == pytest.approx(2 + 510 - 1, rel=2e-6)
    np.testing.assert_allclose(gradient, -1 / days, rtol=1e-4)
