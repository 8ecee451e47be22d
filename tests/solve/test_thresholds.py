"""Kinks, bands and thresholds, and derivatives that include the movement of a crossing."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy import log, where

import bonejax as bj
from tests.common import Bolus, Decay

LAST = 60.0
POINT = np.array([0.05, 0.5])
STEPS = np.array([0.0, 1, 3, 0])


def table_of(t, k, c):
    return jnp.asarray(STEPS)[jnp.searchsorted(jnp.array([22 * c, 420 * k, 50]), t)]


def nearest_of(t, k, c):
    return jnp.asarray(STEPS)[1 + jnp.argmin(jnp.abs(t - jnp.array([20 * c, 500 * k])))]


@jax.custom_jvp
def soft_step(x):
    """Its own rule already accounts for the jump, which must not be counted again."""
    return where(x > 0, 1.0, 0.0)


soft_step.defjvps(lambda change, _, x: change * jnp.exp(-(x**2)) / np.sqrt(np.pi))


# While `level = exp(-k t)`: a rate, and its integral up to the last day.
RATES = {
    "where": (lambda t, level, k, c: where(level > c, 1, 0), lambda k, c: -log(c) / k),
    "sign": (lambda t, level, k, c: jnp.sign(level - c), lambda k, c: -2 * log(c) / k - LAST),
    "relu": (lambda t, level, k, c: jax.nn.relu(level - c), lambda k, c: (1 - c + c * log(c)) / k),
    "floor": (
        lambda t, level, k, c: jnp.floor(level / (0.8 * c)),
        lambda k, c: -(log(0.8 * c) + log(1.6 * c)) / k,
    ),
    "cond": (
        lambda t, level, k, c: lax.cond(
            t > 1, lambda: where(level > c / 2, level, 0), lambda: level
        ),
        lambda k, c: (1 - c / 2) / k,
    ),
    "loop": (
        lambda t, level, k, c: lax.fori_loop(
            1, 4, lambda i, x: x + where(t > 9 * i * c, k, 0), 0.0
        ),
        lambda k, c: k * (3 * LAST - 54 * c),
    ),
    "cycle": (
        lambda t, level, k, c: where(t % (14 * c) < k, t, 0),
        lambda k, c: sum(14 * c * k * i + k**2 / 2 for i in range(9)),
    ),
    "sawtooth": (
        lambda t, level, k, c: t % (14 * c),
        lambda k, c: 8 * (14 * c) ** 2 / 2 + (LAST - 8 * 14 * c) ** 2 / 2,
    ),
    "count": (lambda t, level, k, c: t // (460 * k), lambda k, c: 2 * LAST - 3 * 460 * k),
    "from_day_0": (lambda t, level, k, c: where(t >= c - 0.5, 1, 0), lambda k, c: LAST + 0.5 - c),
    "unused_nan": (
        lambda t, level, k, c: c + where(t > 58, jnp.floor(log(t - 55)), 0),
        lambda k, c: LAST * c + 2,
    ),
    "surrogate": (lambda t, level, k, c: soft_step(t - 33 * c), lambda k, c: LAST - 33 * c),
    "table": (lambda t, level, k, c: table_of(t, k, c), lambda k, c: 150 - 840 * k - 22 * c),
    "nearest": (lambda t, level, k, c: nearest_of(t, k, c), lambda k, c: 180 - 20 * c - 500 * k),
    "back_to_back": (
        lambda t, level, k, c: where(t < 20 * c, t, 0) + where((t >= 200 * k) & (t < 30), 3 * t, 0),
        lambda k, c: (20 * c) ** 2 / 2 + 1.5 * (900 - (200 * k) ** 2),
    ),
    "on_the_ends": (
        lambda t, level, k, c: (
            where(t >= LAST, 1, 0) + jnp.maximum(t - LAST, 0) + k * c * jnp.abs(t)
        ),
        lambda k, c: k * c * LAST**2 / 2,
    ),
}


def integrating(rates, fall=lambda t, level, k, c: -k * level, start=1.0):
    """A model with the state `level`, and the integral of each rate."""

    class Integrals(bj.Model):
        k: bj.Scalar = bj.parameter(0.05, "1/day", "loss")
        c: bj.Scalar = bj.parameter(0.5, "1", "threshold")

        def states(self):
            totals = dict.fromkeys(rates, bj.State(0.0, kind="accumulator"))
            return {"level": bj.State(start, kind="signed"), **totals}

        def equations(self, t, y, u):
            arguments = t, y["level"], self.k, self.c
            return bj.Terms({name: f(*arguments) for name, f in (rates | {"level": fall}).items()})

    def integrals(point, **options):
        run = bj.simulate(Integrals(*point), LAST, observe=list(rates), **options)
        return jnp.stack([run[name] for name in rates])

    return integrals


def closed_forms(point):
    return jnp.stack([integral(*point) for _, integral in RATES.values()])


EVERY_KIND = integrating({name: rate for name, (rate, _) in RATES.items()})
CUTOFF = integrating({"total": RATES["where"][0]})


def test_every_kind_of_jump_has_the_right_integral():
    np.testing.assert_allclose(EVERY_KIND(POINT), closed_forms(POINT), rtol=1e-5)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_and_the_right_derivatives(mode):
    found, right = mode(EVERY_KIND)(POINT), jax.jacfwd(closed_forms)(POINT)
    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("method", ["fused", diffrax.Tsit5()], ids=["fused", "Tsit5"])
def test_the_time_above_a_level(method):
    assert CUTOFF(POINT, method=method)[0] == pytest.approx(13.8629, abs=1e-4)
    found = jax.jacfwd(CUTOFF)(POINT, method=method)
    np.testing.assert_allclose(found[0], [-277.259, -40], rtol=1e-5)


def test_second_derivatives_across_a_kink_and_a_jump_that_feeds_back():
    def exact(point):
        k, c = point
        below = c / (3 * k) * (1 - jnp.exp(-3 * (k * LAST + log(c))))
        return jnp.stack([(1 - c) / k + below, (1 - 1.5 * c + 1.5 * c * log(1.5 * c)) / k])

    rates = {
        "area": lambda t, level, k, c: level,
        "above": lambda t, level, k, c: jnp.maximum(level - 1.5 * c, 0),
    }
    integrals = integrating(
        rates, lambda t, level, k, c: where(level > c, -k * level, -3 * k * level)
    )
    np.testing.assert_allclose(jax.hessian(integrals)(POINT), jax.hessian(exact)(POINT), rtol=1e-3)


def test_a_state_that_stops_at_its_threshold():
    rates = {"empty": lambda t, level, k, c: where(level <= c, 1, 0)}
    integrals = integrating(rates, lambda t, level, k, c: where(level > c, -k, 0))
    # It is empty for `LAST - (1 - c) / k`.
    np.testing.assert_allclose(jax.jacfwd(integrals)(POINT)[0], [200, 20], rtol=1e-5)


def test_a_peak_that_only_grazes_a_threshold():
    rates = {"above": lambda t, level, k, c: where(level > c, 1, 0)}
    integrals = integrating(rates, lambda t, level, k, c: 2 * k * (1 - k * t), start=0.0)
    # `level = 1 - (1 - k t)^2` is above it for a quarter of an hour.
    assert integrals([0.05, 1 - 6.25e-8])[0] == pytest.approx(0.01, rel=1e-3)


def test_a_jump_that_cannot_be_followed_has_no_derivative_rather_than_zero():
    def periods_begun(t, level, k, c):
        return lax.while_loop(lambda count: 50 * c * count < t, lambda count: count + 1, 0.0)

    integrals = integrating({"total": periods_begun})
    assert integrals(POINT)[0] == pytest.approx(105, rel=1e-4)
    assert np.isnan(jax.jacfwd(integrals)(POINT)[0, 1])
    equality = integrating({"total": lambda t, level, k, c: jnp.maximum(level, c) == level})
    assert np.isnan(jax.jacfwd(equality)(POINT)).all()


@pytest.mark.falls_back
def test_such_a_jump_does_not_spoil_a_gradient_that_gives_its_run_no_weight():
    def is_below(t, level, k, c):
        _, (largest,) = lax.top_k(jnp.stack([level, c]), 1)
        return largest

    # Enough states for a gradient to take the adjoint.
    integrals = integrating({f"total_{i}": is_below for i in range(6)})
    _, pullback = jax.vjp(lambda point: integrals(point).sum(), jnp.asarray(POINT))
    assert np.isnan(pullback(1.0)[0]).all()
    np.testing.assert_array_equal(pullback(0.0)[0], 0)


def test_a_hidden_jump_that_does_not_move_leaves_the_derivative_alone():
    days = np.linspace(0, 59, 300)

    def doses_so_far(t, level, k, c):
        return lax.scan(lambda total, day: (total + where(t > day, c, 0), None), 0.0, days)[0]

    found = jax.jacfwd(integrating({"total": doses_so_far}))(POINT)
    np.testing.assert_allclose(found[0], [0, np.sum(LAST - days)], rtol=1e-4)


def test_a_band_made_by_arithmetic_alone_is_felt():
    rates = {"area": lambda t, level, k, c: 1 / (1 + ((level - c) / k) ** 8)}
    integrals = integrating(rates, lambda t, level, k, c: 1.0, start=0.0)
    for centre in np.linspace(10, 55, 16):
        assert integrals([0.3, centre])[0] == pytest.approx(0.3 * 2.0523443, rel=1e-4)


class Band(bj.Intervention):
    def states(self):
        return {"level": bj.State(0.0, kind="amount")}

    def equations(self, t, y, passed):
        is_inside = (y["level"] > 0.3) & (y["level"] < 0.4)
        return bj.Terms({"level": 0.0025}, inputs={"PTH": where(is_inside, 1000.0, 0.0)})


def test_a_band_that_a_state_passes_through_is_felt():
    run = bj.simulate(bj.Scenario(bj.Buenzli2012(), band=Band()), 365)
    assert run["BV_change"] == pytest.approx(-0.714019, abs=2e-6)


class Onset(bj.Intervention):
    """A jump and a kink on one day, which no switch declares. The state starts at zero."""

    day: bj.Scalar = bj.parameter(0.0, "day", "when")

    def states(self):
        return {"cells": bj.State(0.0)}

    def equations(self, t, y, passed):
        rate = where(t > self.day, 1, 0) + where(t >= self.day, 1, 0) + jnp.maximum(t - self.day, 0)
        return bj.Terms({"cells": rate})


# Day 0, the ends of the first two steps, a switch, a dose, a saved time, and the last day.
@pytest.mark.parametrize("day", [0, 0.05, 0.35, 3, 4, 7, 10])
def test_steering_makes_progress_when_a_kink_lies_exactly_on_something(day):
    others = {"pth": bj.Infusion("PTH", rate=0, start=3), "drug": Bolus(days=[4], mg=[0])}
    run = bj.simulate(bj.Scenario(Decay(k=0), onset=Onset(day), **others), [7, 10])
    since = np.maximum(run.times - day, 0)
    np.testing.assert_allclose(run["cells"], 2 * since + since**2 / 2, rtol=1e-6, atol=1e-12)
    assert run.steps < 300
