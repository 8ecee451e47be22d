"""What a fit reports, against the closed forms of least squares."""

import numpy as np
import pytest
from scipy import optimize, stats

import bonejax as bj
from tests.common import Decay
from tests.fitting import problems as p
from tests.fitting.problems import DAYS, DESIGN, LINE, fit_line, numbers, regression


def test_weighted_regression():
    sigma = np.linspace(0.2, 0.9, len(DAYS))
    best, (values, covariance, chi_square) = fit_line(sigma=sigma), regression(DESIGN, LINE, sigma)
    errors = np.sqrt(np.diag(covariance))
    assert numbers(best.values) == pytest.approx(values, rel=1e-4)
    assert numbers(best.standard_errors) == pytest.approx(errors)
    assert best.correlations.to_numpy() == pytest.approx(covariance / np.outer(errors, errors))
    assert best.chi_square == pytest.approx(chi_square)
    expected = (LINE - DESIGN @ values) / sigma
    assert best.residuals["residual"].to_numpy() == pytest.approx(expected, abs=1e-3)
    deviance = -2 * stats.norm.logpdf(LINE, DESIGN @ values, sigma).sum()
    assert (best.aic, best.bic) == pytest.approx((deviance + 4, deviance + 2 * np.log(12)))


@pytest.mark.parametrize("level", [0.68, 0.95])
def test_a_linear_models_profile_is_a_parabola(level):
    values, covariance, _ = regression(DESIGN, LINE, 0.4)
    found, error = fit_line().profile("k", level=level), np.sqrt(covariance[0, 0])
    assert found.interval == pytest.approx(stats.norm.interval(level, values[0], error), rel=1e-4)
    parabola = ((found["k"].values - values[0]) / error) ** 2
    assert found["delta"].values == pytest.approx(parabola, abs=1e-3)


def test_a_profile_that_reaches_a_bound_has_no_end_there():
    values, covariance, _ = regression(DESIGN, LINE, 0.4)
    low, high = stats.norm.interval(0.95, values[0], np.sqrt(covariance[0, 0]))
    best = fit_line(free=p.WIDE | {"k": (0, high - 0.02)})
    assert best.profile("k").interval == pytest.approx([low, np.inf], rel=1e-4)


def test_data_that_are_too_noisy_fix_nothing():
    best = fit_line(sigma=1000)
    assert best.unidentifiable == ("k", "x0")
    assert np.isinf(numbers(best.standard_errors)).all()
    assert best.samples(200)["k"].std() > 2


def test_log_noise_that_is_estimated_gives_the_regression_of_the_logarithm():
    data = p.decay_data()
    best = bj.fit(Decay(), data, free=p.DECAY, noise={"x": "log"})
    line = stats.linregress(DAYS, np.log(data["value"]))
    x0, misses = np.exp(line.intercept), np.log(data["value"]) - line.intercept - line.slope * DAYS
    assert numbers(best.values) == pytest.approx([-line.slope, x0], rel=1e-4)
    errors = [line.stderr, x0 * line.intercept_stderr]
    assert numbers(best.standard_errors) == pytest.approx(errors, rel=1e-3)
    assert best.noise == pytest.approx({"x": np.std(misses)}, rel=1e-4)
    interval = stats.t.interval(0.95, 10, -line.slope, line.stderr)
    assert best.profile("k").interval == pytest.approx(interval, rel=1e-4)
    median = x0 * np.exp(line.slope * DAYS)
    deviance = -2 * stats.lognorm.logpdf(data["value"], np.std(misses), scale=median).sum()
    assert best.aic == pytest.approx(deviance + 6, abs=1e-3)


def test_linear_noise_that_is_estimated():
    data = p.decay_data()
    best = bj.fit(Decay(), data, free=p.DECAY)
    values, covariance = optimize.curve_fit(
        lambda t, k, x0: x0 * np.exp(-k * t), DAYS, data["value"], [0.3, 2]
    )
    assert numbers(best.values) == pytest.approx(values, rel=1e-4)
    assert numbers(best.standard_errors) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_data_without_noise_converge():
    best = bj.fit(Decay(), p.decay_data(value=3 * np.exp(-0.2 * DAYS)), free=p.DECAY)
    assert best.converged
    assert numbers(best.values) == pytest.approx([0.2, 3], rel=1e-4)


def test_conditions_steady_states_initial_values_scale_and_offset():
    best = p.trial_fit()
    measured = best.residuals["value"].to_numpy()
    peer = optimize.least_squares(lambda x: (p.trial_values(x) - measured) / 0.1, p.TRIAL_TRUTH)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    assert numbers(best.values) == pytest.approx(peer.x, rel=1e-3)
    assert numbers(best.standard_errors) == pytest.approx(errors, rel=1e-3)
    assert best.chi_square == pytest.approx(2 * peer.cost, abs=1e-3)
    rates = [best.scenario[arm]["pth.rate"] for arm in ("low", "$5 to $10")]
    assert rates == pytest.approx(peer.x[2:4], rel=1e-3)
    assert set(best.samples(5, condition="none")) == {"k", "initial.x"}
    own = best.samples(200, condition="$5 to $10")["pth.rate"]
    assert own.mean() == pytest.approx(peer.x[3], abs=errors[3] / 4)


def test_a_prior_is_one_more_measurement():
    best = fit_line(priors={"x0": (2, 0.2)})
    sigma = np.append(np.full(12, 0.4), 0.2)
    values, covariance, _ = regression(np.vstack([DESIGN, [0, 1]]), np.append(LINE, 2), sigma)
    assert numbers(best.values) == pytest.approx(values, rel=1e-4)
    assert numbers(best.standard_errors) == pytest.approx(np.sqrt(np.diag(covariance)))
    assert best.chi_square == pytest.approx(np.sum(((DESIGN @ values - LINE) / 0.4) ** 2), rel=1e-3)


def test_a_log_prior():
    best = fit_line(free=p.WIDE | {"x0": (0.5, 20)}, priors={"x0": (2, 0.1, "log")})
    peer = optimize.least_squares(
        lambda x: np.append((DESIGN @ x - LINE) / 0.4, np.log(x[1] / 2) / 0.1), [1, 2]
    )
    assert numbers(best.values) == pytest.approx(peer.x, rel=1e-3)


@pytest.mark.parametrize("refit", [True, False])
def test_samples_go_into_a_sweep(refit):
    best, (values, covariance, _) = fit_line(), regression(DESIGN, LINE, 0.4)
    swept = bj.sweep(p.line, best.scenario, points=best.samples(600, refit=refit))["line"].values
    spread = np.sqrt(np.diag(DESIGN @ covariance @ DESIGN.T))
    assert swept.mean(0) == pytest.approx(DESIGN @ values, abs=0.03)
    assert swept.std(0) == pytest.approx(spread, rel=0.1)
    assert best.samples(5).equals(best.samples(5))
    assert not best.samples(5).equals(best.samples(5, seed=1))
