"""The fused step: its order of convergence, and its use as a Diffrax solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bonejax as bj
from bonejax.numerics.integrator import kvaerno


def spiral(t, y):
    """Nonlinear, coupled and dependent on time, so that every order condition counts."""
    squared = y[0] ** 2 + y[1] ** 2
    return -2 * t * y[1] - squared * y[0], 2 * t * y[0] - squared * y[1]


def exact(t):
    return np.array([np.cos(t**2), np.sin(t**2)]) / np.sqrt(1 + 2 * t)


@jax.jit
def step(t, h, y):
    def field(t, y):
        return jnp.array([spiral(t, y[0])])

    taken = kvaerno.step(field, spiral, t, h, y[None], field(t, y[None]))
    fractions = jnp.array([[0.2], [0.5], [0.8]])
    inside = kvaerno.interpolate(y, taken.y, taken.interpolant_coefficients, fractions)
    return taken.y[0], inside.T


def orders(errors):
    return -np.diff(np.log2(errors))


def test_the_coefficients_are_those_of_diffraxs_kvaerno5():
    theirs = diffrax.Kvaerno5.tableau
    np.testing.assert_allclose(kvaerno.NODES, theirs.c, rtol=1e-15)
    np.testing.assert_array_equal(kvaerno.SOLUTION, theirs.b_sol)
    for ours, row in zip(kvaerno.LOWER, theirs.a_lower, strict=True):
        np.testing.assert_array_equal(ours, np.pad(row, (0, 6 - len(row))))


def test_the_step_has_order_five():
    def error(count):
        y, h = exact(0.5), 1 / count
        for k in range(count):
            y, _ = step(0.5 + k * h, h, y)
        return np.abs(y - exact(1.5)).max()

    np.testing.assert_allclose(orders([error(count) for count in (32, 64, 128)]), 5, atol=0.3)


def test_the_interpolant_has_order_four():
    def error(h):
        return np.abs(
            step(0.5, h, exact(0.5))[1] - exact(0.5 + h * np.array([0.2, 0.5, 0.8]))
        ).max()

    # Within one step, the error is of one order more.
    np.testing.assert_allclose(orders([error(h) for h in (0.02, 0.01, 0.005)]), 5, atol=0.3)


def solve(field, t0, t1, y0, times, first=None, **control):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: field(t, y)),
        bj.FusedKvaerno(),
        t0,
        t1,
        first,
        y0,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-12, **control),
    )


def test_a_stiff_system_under_diffeqsolve():
    def robertson(t, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -slow, slow - fast, fast

    times, y0 = np.geomspace(1e-3, 1e3, 7), (1.0, 0.0, 0.0)
    expected = solve_ivp(robertson, (0, 1e3), y0, "LSODA", times, rtol=1e-11, atol=1e-18).y
    # The first step is far too long to converge, so it has to be rejected.
    found = solve(robertson, 0.0, 1e3, y0, times, first=100.0)
    np.testing.assert_allclose(found.ys, expected, rtol=1e-5)
    assert found.stats["num_rejected_steps"] > 0
    assert found.stats["num_steps"] < 1000


def test_backwards_under_diffeqsolve():
    times = np.array([1.2, 0.8, 0.5])
    found = solve(spiral, 1.5, 0.5, tuple(exact(1.5)), times)
    np.testing.assert_allclose(found.ys, exact(times), atol=1e-6)


def test_a_jump_and_a_step_that_is_not_finite_under_diffeqsolve():
    def field(t, y):
        return jnp.where(t < 1, -1.8, 2.0) * jnp.sqrt(y)

    found = solve(field, 0.0, 2.0, 1.0, np.array([1.0, 2.0]), first=1.0, jump_ts=np.array([1.0]))
    assert found.ys.tolist() == pytest.approx([0.1**2, 1.1**2], rel=1e-6)
