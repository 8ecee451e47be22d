"""Optima on bounds and at the ends of flat valleys, in a published model with synthetic data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import bonejax as bj

# About the published estimates, with two of them on their bounds.
TRUTH = {
    "k_epo": 0.027,
    "export_hetero": 1e-5,
    "export_homo": 0.0062,
    "import_hetero": 0.0164,
    "import_homo": 1e5,
    "k_phos": 1.58e4,
}
FREE = dict.fromkeys(TRUTH, (1e-5, 1e5))
START = dict(zip(TRUTH, [0.1, 0.1, 0.1, 0.1, 10, 1e4], strict=True))
SIGMAS = {"pA": 3.85, "pB": 6.59, "rA": 3.15}
TIMES = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])
INITIAL = {"A": 143.87, "B": 63.73} | dict.fromkeys(["AA", "AB", "BB", "nAA", "nAB", "nBB"], 0.0)


def stat5(xp, t, y, k):
    """STAT5 dimerisation (Boehm et al., J. Proteome Res. 13:5685, 2014): rates and observables."""
    a, b, aa, ab, bb = (y[name] for name in ("A", "B", "AA", "AB", "BB"))
    binding = 1.25e-7 * xp.exp(-k["k_epo"] * t) * k["k_phos"]
    volumes, share = 0.45 / 1.4, 0.107
    kinds = {"AA": "homo", "AB": "hetero", "BB": "homo"}
    made = {"AA": binding * a * a, "AB": binding * a * b, "BB": binding * b * b}
    entering = {name: k[f"import_{kind}"] * y[name] for name, kind in kinds.items()}
    leaving = {name: k[f"export_{kind}"] * y[f"n{name}"] for name, kind in kinds.items()}
    freed = {name: volumes * leaving[name] - made[name] for name in kinds}
    rates = {
        "A": 2 * freed["AA"] + freed["AB"],
        "B": 2 * freed["BB"] + freed["AB"],
        **{name: made[name] - entering[name] for name in kinds},
        **{f"n{name}": entering[name] / volumes - leaving[name] for name in kinds},
    }
    active_a, active_b = ab + 2 * aa * share, ab + 2 * bb * (1 - share)
    all_a, all_b = active_a + a * share, active_b + b * (1 - share)
    shown = {"pA": active_a / all_a, "pB": active_b / all_b, "rA": all_a / (all_a + all_b)}
    return rates, {name: 100 * value for name, value in shown.items()}


class Stat5(bj.Model):
    k_epo: bj.Scalar = bj.parameter(1.0, "1", "rate of loss of Epo")
    export_hetero: bj.Scalar = bj.parameter(1.0, "1", "rate of export of AB")
    export_homo: bj.Scalar = bj.parameter(1.0, "1", "rate of export of AA and BB")
    import_hetero: bj.Scalar = bj.parameter(1.0, "1", "rate of import of AB")
    import_homo: bj.Scalar = bj.parameter(1.0, "1", "rate of import of AA and BB")
    k_phos: bj.Scalar = bj.parameter(1.0, "1", "rate of phosphorylation")
    observables = dict.fromkeys(SIGMAS, ("%", ""))

    def states(self):
        return {name: bj.State(value, "nM", scale=1.0) for name, value in INITIAL.items()}

    def equations(self, t, y, u):
        return bj.Terms(*stat5(jnp, t, y, {name: getattr(self, name) for name in TRUTH}))


def by_scipy(values):
    k = dict(zip(TRUTH, values, strict=True))

    def rates(y, t):
        found = stat5(np, t, dict(zip(INITIAL, y, strict=True)), k)[0]
        return [found[name] for name in INITIAL]

    states = integrate.odeint(rates, list(INITIAL.values()), TIMES, rtol=1e-9, atol=1e-9)
    shown = stat5(np, TIMES, dict(zip(INITIAL, states.T, strict=True)), k)[1]
    return np.concatenate(list(shown.values()))


def measured(seed):
    sigma = np.repeat(list(SIGMAS.values()), len(TIMES))
    value = np.random.default_rng(seed).normal(by_scipy(TRUTH.values()), sigma)
    names = np.repeat(list(SIGMAS), len(TIMES))
    return pd.DataFrame(
        {"time": np.tile(TIMES, 3), "observable": names, "value": value, "sigma": sigma}
    )


@pytest.mark.parametrize("seed", [0, 10])
def test_two_of_six_rates_end_on_bounds_and_the_fit_converges(seed):
    best = bj.fit(Stat5(**START), measured(seed).drop(columns="sigma"), free=FREE)
    assert best.converged
    assert best.at_bound == best.unidentifiable == ("export_hetero", "import_homo")
    assert "On a bound: export_hetero, import_homo" in str(best)


def test_scipy_can_go_no_further():
    data = measured(7)
    best = bj.fit(Stat5(**START), data, free=FREE)
    peer = optimize.least_squares(
        lambda x: (by_scipy(10**x) - data["value"]) / data["sigma"],
        np.log10(list(best.values.values())).clip(-4.999, 4.999),
        bounds=(-5, 5),
        diff_step=1e-4,
        max_nfev=5,
    )
    assert best.converged
    assert best.chi_square == pytest.approx(2 * peer.cost, abs=0.01)


def test_a_fit_that_is_stopped_in_the_valley_has_not_converged():
    data = measured(0).drop(columns="sigma")
    best = bj.fit(Stat5(**START), data, free=FREE)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        early = bj.fit(
            best.scenario.replace({"import_homo": 30}), data, free=FREE, steps=0, polish=0
        )
    assert 0.01 < early.aic - best.aic < 1


def test_a_hair_from_a_bound_is_converged():
    """The slope there is steep enough to promise a gain, but only beyond the bound."""
    data = measured(0).drop(columns="sigma")
    near = bj.fit(Stat5(**START), data, free=FREE).scenario.replace({"export_hetero": 1.001e-5})
    assert bj.fit(near, data, free=FREE, steps=0, polish=0).converged
