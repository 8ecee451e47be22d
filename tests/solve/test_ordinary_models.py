"""Powers of a state at zero, conserved totals, and special functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special as jax_special
from scipy import integrate, special

import bonejax as bj
from tests.common import Decay, difference


class Drug(bj.Intervention):
    hill: bj.Scalar = bj.parameter(0.8, "1", "steepness", above=0)
    day: bj.Scalar = bj.parameter(10.0, "day", "of the dose")
    mg: bj.Scalar = bj.parameter(5.0, "mg", "dose")

    def states(self):
        return dict.fromkeys(["gut", "A"], bj.State(0.0, "mg", kind="amount"))

    def doses(self):
        return {"gut": (self.day, self.mg)}

    def equations(self, t, y, passed):
        x = y["A"] ** self.hill
        rates = {"gut": -3 * y["gut"], "A": 3 * y["gut"] - 0.5 * y["A"]}
        return bj.Terms(rates, {"bound": x / (1 + x)}, {"PTH": 1000 * x / (1 + x)})


def test_a_hill_exponent_below_one_on_a_drug_that_starts_at_zero():
    scenario = bj.Scenario(bj.Buenzli2012(), drug=Drug())
    assert bj.simulate(scenario, 30)["BV_change"] == pytest.approx(-0.153404, abs=2e-6)
    assert bj.steady_state(scenario)["OBp"] == pytest.approx(1e-3)


def by_quadrature(hill, day, mg):
    def supply(t):
        x = (1.2 * mg * (np.exp(-0.5 * t) - np.exp(-3 * t))) ** hill
        return 1000 * x / (1 + x) * np.exp(-0.01 * (200 - day - t))

    return integrate.quad(supply, 0, 200 - day, points=[1e-6, 1e-3, 1, 20], epsrel=1e-12)[0]


@jax.jit
@jax.value_and_grad
def exposure(values):
    run = bj.simulate(bj.Scenario(Decay(k=0.01, x0=0), drug=Drug(*values)), [5, 200])
    return run["x"][1] + run["bound"][0]


@pytest.mark.parametrize("hill", [0.5, 0.8, 1, 2.5])
def test_its_long_tail_and_its_derivatives_are_right(hill):
    values = np.array([hill, 10, 5.0])
    value, gradient = exposure(values)
    assert value == pytest.approx(by_quadrature(*values), rel=1e-5)
    changes = np.eye(3)
    right = [difference(lambda s, x=x: by_quadrature(*values + s * x), 0, 1e-3) for x in changes]
    np.testing.assert_allclose(gradient, right, rtol=1e-3)


def test_the_infinite_derivative_in_a_dose_of_zero_is_not_given_as_zero():
    assert np.isnan(exposure(np.array([0.8, 10, 0]))[1][2])
    assert exposure(np.array([1, 10, 0.0]))[1][2] > 100


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_that_derivative_is_not_lost_in_a_run_that_long_outlasts_the_drug(mode):
    placebo = bj.Scenario(Decay(k=0.01), drug=Drug(mg=0), pth=bj.Infusion("PTH", rate=0))
    # Enough names for a gradient to take the adjoint.
    values = {name: placebo[name] for name in ("drug.hill", "drug.mg", "k", "x0", "pth.rate")}

    @jax.jit
    @mode
    def gradient(values, day):
        return bj.simulate(placebo.replace(values), day, max_step=1)["x"]

    for day in (700.0, 2000.0, 7000.0):
        assert np.isnan(gradient(values, day)["drug.mg"]), day
    assert gradient(values, 700.0)["x0"] == pytest.approx(np.exp(-7), rel=1e-4)


def test_the_adjoint_spoils_only_that_derivative_and_takes_a_very_low_power():
    scenario = bj.Scenario(Decay(k=0.01), drug=Drug(), pth=bj.Infusion("PTH", rate=0))

    @jax.jit
    @jax.grad
    def gradient(values):
        return bj.simulate(scenario.replace(values), 200)["x"]

    values = {"drug.hill": 0.2, "drug.mg": 5.0, "k": 0.01, "x0": 1.0, "pth.rate": 0.0}
    in_dose = difference(lambda mg: by_quadrature(0.2, 10, mg), 5.0, 1e-3)
    assert gradient(values)["drug.mg"] == pytest.approx(in_dose, rel=1e-3)
    placebo = gradient(values | {"drug.mg": 0.0})
    assert np.isnan(placebo["drug.mg"])
    assert placebo["x0"] == pytest.approx(np.exp(-2), rel=1e-4)
    assert placebo["drug.hill"] == 0


def test_a_low_power_in_an_observable_is_right_long_after_the_dose():
    class Washout(Decay):
        def states(self):
            return {"x": bj.State(1.0, kind="amount")}

        def equations(self, t, y, u):
            return bj.Terms({"x": -y["x"]}, {"effect": y["x"] ** 0.2})

    days = np.array([10, 20, 30.0])
    np.testing.assert_allclose(bj.simulate(Washout(), days)["effect"], np.exp(-days / 5), rtol=1e-4)


class Root(bj.Model):
    supply: bj.Scalar = bj.parameter(1.0, "1/day", "rate of supply")
    x0: bj.Scalar = bj.parameter(0.0, "1", "value on day 0")

    def states(self):
        return {"x": bj.State(self.x0, kind="amount")}

    def equations(self, t, y, u):
        return bj.Terms({"x": self.supply - jnp.sqrt(y["x"])})


def test_an_infinite_slope_at_the_start_is_not_taken_for_rest():
    assert bj.steady_state(Root(supply=3))["x"] == pytest.approx(9, rel=1e-10)


def test_a_state_may_run_out_in_a_finite_time():
    run = bj.simulate(Root(supply=0, x0=4), [1, 3, 50])
    np.testing.assert_allclose(run["x"], [2.25, 0.25, 0], atol=1e-5)


class Pools(bj.Model):
    on: bj.Scalar = bj.parameter(0.1, "1/day", "activation", above=0)
    off: bj.Scalar = bj.parameter(0.3, "1/day", "return", above=0)
    inputs = ("PTH",)

    def states(self):
        return {"lining": bj.State(0.9), "active": bj.State(0.1)}

    def equations(self, t, y, u):
        flow = self.on * y["lining"] - self.off * y["active"]
        return bj.Terms({"lining": u["PTH"] - flow, "active": flow})


def test_a_conserved_total():
    rest = bj.steady_state(Pools())
    assert rest["active"] == pytest.approx(0.25, rel=1e-12)
    np.testing.assert_allclose(np.sort(rest.eigenvalues.real), [-0.4, 0], atol=1e-12)


class LatePulse(bj.Intervention):
    def equations(self, t, y, passed):
        return bj.Terms(inputs={"PTH": jnp.exp(-((t - 365) ** 2))})


@pytest.mark.parametrize("supply", [bj.Infusion("PTH", rate=1, stop=5), LatePulse()])
def test_a_total_that_an_input_changed_is_refused_for_that_cause(supply):
    with pytest.raises(bj.SolveError, match="depends on the run's history"):
        bj.steady_state(bj.Scenario(Pools(), pth=supply))


def test_a_flow_that_small_parameters_would_turn_off_is_no_conserved_total():
    class Gated(Root):
        age: bj.Scalar = bj.parameter(60.0, "year", "age")

        def equations(self, t, y, u):
            rate = jnp.where(self.age > 50, jnp.maximum(self.age - 59, 0), 0)
            return bj.Terms({"x": rate * (2 - y["x"])})

    assert bj.steady_state(Gated())["x"] == pytest.approx(2)


def test_a_model_settles_with_a_conserved_total():
    assert Pools().settle({"lining": 1.5, "active": 0.5})["active"] == pytest.approx(0.5)


class Binding(bj.Intervention):
    """A ligand in two volumes, and a receptor in the second. Both totals are conserved."""

    volume: bj.Scalar = bj.parameter(3.0, "1", "of the second, over the first")
    Kd: bj.Scalar = bj.parameter(0.2, "pM", "dissociation constant")
    dose: bj.Scalar = bj.parameter(4.0, "pM", "added to the first")

    def states(self):
        starts = {"L1": 1.0, "L2": 0.0, "R": 1.0, "LR": 0.0}
        return {name: bj.State(x, kind="amount") for name, x in starts.items()}

    def doses(self):
        return {"L1": (7.0, self.dose)}

    def equations(self, t, y, passed):
        flows = jnp.array([y["L1"] - y["L2"], 1e3 * (y["L2"] * y["R"] - self.Kd * y["LR"])])
        stoichiometry = jnp.array([[-1, 0], [1 / self.volume, -1], [0, -1], [0, 1]])
        return bj.Terms(dict(zip(self.states(), stoichiometry @ flows, strict=True)))


def test_a_failed_steady_state_whose_dose_is_infinitely_steep_does_not_spoil_its_batch():
    class Dosed(Binding):
        share: bj.Scalar = bj.parameter(1.0, "1", "of the dose", above=0)

        def doses(self):
            return {"L1": (7.0, jnp.sqrt(self.dose * self.share))}

    scenario = bj.Scenario(Decay(x0=1), pth=bj.Infusion("PTH", rate=1), b=Dosed())

    @jax.jit
    @jax.value_and_grad
    def first_of_two(dose):
        def bound(share):
            return bj.steady_state(scenario.replace({"b.dose": dose, "b.share": share}))["LR"]

        return jax.vmap(bound)(jnp.array([1.0, 0.0]))[0]

    expected = difference(lambda dose: first_of_two(dose)[0], 4.0, 1e-3)
    assert first_of_two(4.0)[1] == pytest.approx(expected, rel=1e-5)


def test_totals_follow_the_volumes_the_doses_and_the_initial_values():
    def bound(values):
        *parameters, receptor = values
        scenario = bj.Scenario(Decay(x0=1), pth=bj.Infusion("PTH", rate=1), b=Binding(*parameters))
        return bj.steady_state(scenario.replace({"initial.b.R": receptor}))["LR"]

    def exact(values):
        # The ligand's total is `(1 + volume) L + volume LR`, and `L = Kd LR / (receptor - LR)`.
        volume, Kd, dose, receptor = values
        b = (1 + volume) * Kd + volume * receptor + 1 + dose
        return (b - jnp.sqrt(b**2 - 4 * volume * (1 + dose) * receptor)) / (2 * volume)

    values = np.array([3, 0.2, 4, 1.5])
    value, gradient = jax.value_and_grad(bound)(values)
    assert value == pytest.approx(float(exact(values)), rel=1e-9)
    np.testing.assert_allclose(gradient, jax.grad(exact)(values), rtol=1e-7)


SPECIAL = {
    "gammainc": lambda xp, special, x: special.gammainc(2.5, x),
    "gammaln": lambda xp, special, x: special.gammaln(1 + x),
    "digamma": lambda xp, special, x: special.digamma(1 + x),
    "betainc": lambda xp, special, x: special.betainc(2.0, 3.0, x / 4),
    "complex": lambda xp, special, x: (xp.exp(1j * x) * (1 + 2j)).imag,
}


@pytest.mark.falls_back
def test_special_functions_and_complex_values_in_a_sweep():
    class Integrals(bj.Model):
        k: bj.Scalar = bj.parameter(0.5, "1/day", "rate")

        def states(self):
            return dict.fromkeys(SPECIAL, bj.State(0.0, kind="signed"))

        def equations(self, t, y, u):
            return bj.Terms({name: f(jnp, jax_special, self.k * t) for name, f in SPECIAL.items()})

    found = bj.sweep(lambda s: bj.simulate(s, 3), Integrals(), grid={"k": [0.5, 1]})
    for name, f in SPECIAL.items():
        right = [
            integrate.quad(lambda x, f=f: f(np, special, x), 0, 3 * k)[0] / k for k in (0.5, 1)
        ]
        np.testing.assert_allclose(found[name], right, atol=5e-6)
