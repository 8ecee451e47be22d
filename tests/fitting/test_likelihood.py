"""Censored rows and noise that follows the prediction, against SciPy. All data are synthetic."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bonejax as bj
from bonejax.fitting.likelihood import derivatives, log_density
from bonejax.fitting.result import estimate_of
from bonejax.fitting.score import score
from bonejax.fitting.search import refit
from tests.fitting.test_noise import DAYS, Lines

# The fits have 34 rows of a line on 30 days, so that they all compile once.
TIMES = np.resize(DAYS, 34)
FREE = {"b": (-20, 20), "c": (0.01, 5)}
TRUTH = {"b": 2.0, "c": 1.0}
LINE = TRUTH["b"] + TRUTH["c"] * TIMES
TERMS = {"linear": [3.0], "log": [0.2], "proportional": [0.15], "combined": [1.5, 0.15]}


def sigma_of(noise, terms, predicted):
    if noise == "combined":
        return np.hypot(terms[0], terms[1] * predicted)
    return terms[0] * (np.abs(predicted) if noise == "proportional" else np.ones_like(predicted))


def synthetic(noise, seed=0, low=-np.inf, high=np.inf, terms=None, sigma=np.nan):
    error = np.random.default_rng(seed).normal(0, sigma_of(noise, terms or TERMS[noise], LINE))
    value = LINE * np.exp(error) if noise == "log" else LINE + error
    columns = {"time": TIMES, "observable": "B", "value": value.clip(low, high), "sigma": sigma}
    return pd.DataFrame(columns).assign(condition="", censored=(value < low) * 1 - (value > high))


def deviance(x, data, noise):
    """-2 log-likelihood of the intercept, the slope, and any terms of the noise."""
    predicted = x[0] + x[1] * data["time"].to_numpy()
    sigma = data["sigma"].to_numpy()
    if len(x) > 2:
        sigma = np.where(np.isnan(sigma), sigma_of(noise, np.abs(x[2:]), predicted), sigma)
    value, censored = data["value"].to_numpy(), data["censored"].to_numpy()
    law, shape = stats.norm, {"loc": predicted, "scale": sigma}
    if noise == "log":
        law, shape = stats.lognorm, {"s": sigma, "scale": predicted}
    choices = [each(value, **shape) for each in (law.logsf, law.logpdf, law.logcdf)]
    return -2 * np.choose(censored + 1, choices).sum()


def maximise(data, noise):
    start = [*TRUTH.values(), *(TERMS[noise] if data["sigma"].isna().any() else [])]
    return optimize.minimize(deviance, start, (data, noise), method="BFGS", jac="3-point")


def covariance(x, data, noise):
    """The inverse of the observed information on all of x, by central differences."""
    steps = np.diag(1e-3 * np.abs(x))

    def second(u, v):
        corners = [
            i * j * deviance(x + i * u + j * v, data, noise) for i in (1, -1) for j in (1, -1)
        ]
        return sum(corners) / (4 * u.sum() * v.sum())

    return np.linalg.inv(np.array([[second(u, v) for u in steps] for v in steps]) / 2)


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ("linear", {"low": 11}),
        ("linear", {"low": 11, "high": 27, "sigma": 3.0}),
        ("linear", {"high": 20, "sigma": np.resize([3.0, np.nan], 34)}),
        ("log", {"low": 11, "high": 30}),
        ("log", {"low": 11, "sigma": 0.2}),
        ("proportional", {}),
        ("proportional", {"low": 11}),
        ("combined", {}),
        ("combined", {"low": 5, "high": 30}),
    ],
)
def test_a_fit_agrees_with_a_direct_maximisation(noise, options):
    data = synthetic(noise, seed=3, **options)
    best = bj.fit(Lines(), data, free=FREE, noise=noise)
    direct = maximise(data, noise)
    assert best.converged
    errors = np.sqrt(np.diag(covariance(direct.x, data, noise)))
    found = np.array([*best.values.values(), *best.noise.values()])
    assert found / errors == pytest.approx(direct.x / errors, abs=2e-3)
    assert best.aic == pytest.approx(direct.fun + 2 * len(direct.x), abs=1e-5)
    assert best.bic == pytest.approx(direct.fun + np.log(34) * len(direct.x), abs=1e-5)
    assert ("censored" in best.residuals) == data["censored"].any()


@pytest.fixture(scope="module")
def tobit():
    """Two thirds are censored, so that sigma is well correlated with the line."""
    data = synthetic("linear", low=21, terms=[5.0])
    return bj.fit(Lines(), data, free={"b": (-200, 200), "c": (-20, 20)}), data


def test_standard_errors_allow_for_the_covariance_with_sigma(tobit):
    best, data = tobit
    joint = covariance(maximise(data, "linear").x, data, "linear")
    (group,) = estimate_of(best).uncertainty.groups
    measured = np.sum(data["censored"] == 0)
    assert measured - 2 < group.degrees < measured
    half_width = stats.t.ppf(0.975, group.degrees) * np.sqrt(measured / group.degrees)
    widths = np.ptp(list(best.intervals().values()), axis=1) / 2
    assert widths == pytest.approx(half_width * np.sqrt(np.diag(joint)[:2]), rel=2e-3)
    at_fixed_sigma = np.linalg.inv(np.linalg.inv(joint)[:2, :2])
    assert joint[0, 0] > 1.1 * at_fixed_sigma[0, 0]


def test_a_profile_is_that_of_the_censored_likelihood(tobit):
    best, data = tobit
    profile = best.profile("c")
    least = maximise(data, "linear").fun
    for slope in profile.interval:
        held = optimize.minimize(
            lambda x, c=slope: deviance([x[0], c, x[1]], data, "linear"), [2, 5]
        )
        assert held.fun - least == pytest.approx(profile.threshold, abs=0.02)


def test_samples_are_fits_to_censored_data(tobit):
    """Were the limits taken for values, or not applied, the spread would be under half as wide."""
    best, _ = tobit
    low, middle, high = best.samples(200)["c"].quantile([0.16, 0.5, 0.84])
    error = np.ptp(best.intervals(level=0.68)["c"]) / 2
    assert (high - low) / 2 == pytest.approx(error, rel=0.25)
    assert middle == pytest.approx(best.values["c"], abs=0.3 * error)


def test_a_censored_residual_is_the_mean_beyond_the_limit(tobit):
    best, data = tobit
    rows = best.residuals[data["censored"] == 1]
    expected = stats.truncnorm.mean(-np.inf, (21 - rows["predicted"]) / rows["sigma"])
    assert rows["residual"].to_numpy() == pytest.approx(expected)
    assert best.chi_square == pytest.approx(np.sum(best.residuals["residual"] ** 2))
    assert f"{len(rows)} of 34 rows are censored: {len(rows)} below a limit" in str(best)


def test_censoring_a_third_is_unbiased_where_dropping_it_is_not():
    """Each data set is a start of one search, as in a bootstrap. As 200 fits it would be slow."""
    sets = [synthetic("linear", seed, low=10) for seed in range(200)]
    value, censored = (np.array([data[name] for data in sets]) for name in ("value", "censored"))
    assert censored.mean() == pytest.approx(1 / 3, abs=0.03)
    estimate = estimate_of(bj.fit(Lines(), sets[0], free=FREE))
    objective = estimate.objective()
    rows = objective.rows._replace(low=value, high=value, censored=censored)
    ends = refit(objective._replace(rows=rows), np.tile(estimate.best.coordinates, (200, 1)))
    assert ends.converged.all()
    slopes = objective.box.values(ends.best.coordinates)[:, 1]
    dropped = [
        np.polyfit(TIMES[c == 0], y[c == 0], 1)[0] for y, c in zip(value, censored, strict=True)
    ]
    assert abs(slopes.mean() - TRUTH["c"]) < 2.5 * stats.sem(slopes)
    assert abs(np.mean(dropped) - TRUTH["c"]) > 10 * stats.sem(dropped)


@pytest.mark.parametrize(("terms", "seed", "zero"), [([3, 0], 0, 1), ([0, 0.15], 0, 0)])
def test_either_term_of_combined_noise_may_vanish(terms, seed, zero):
    data = synthetic("combined", seed, terms=terms)
    best = bj.fit(Lines(), data, free=FREE, noise={"B": "combined"})
    simpler = bj.fit(Lines(), data, free=FREE, noise=["proportional", "linear"][zero])
    assert list(best.noise) == ["additive.B", "proportional.B"]
    assert list(best.noise.values())[zero] == 0
    assert best.values == pytest.approx(simpler.values, rel=1e-3)
    assert best.aic == pytest.approx(simpler.aic + 2)
    assert best.aic == pytest.approx(maximise(data, "combined").fun + 8, abs=1e-4)


@pytest.mark.parametrize("noise", TERMS)
def test_the_noise_of_new_measurements(noise):
    estimate = estimate_of(bj.fit(Lines(), synthetic(noise, 3, low=5), free=FREE, noise=noise))
    (group,) = estimate.uncertainty.groups
    predicted = np.array([1.0, 10, 100])
    most_likely = sigma_of(noise, list(estimate.noise.values()), predicted)
    new = estimate.new_noise("B", predicted)
    assert new.sigma == pytest.approx(most_likely * np.sqrt(group.size / group.degrees))
    assert new.group == 0


@pytest.mark.parametrize("true_terms", [[0, 0.001], [0.008, 0.001]])
def test_both_terms_of_combined_noise_count_in_the_degrees_of_freedom(true_terms):
    # Small misses in mirrored pairs leave the line independent of the noise, as the formula needs.
    data = synthetic("combined", terms=true_terms)
    data = pd.concat([data, data.assign(value=2 * LINE - data["value"])])
    best = bj.fit(Lines(), data, free=FREE, noise="combined")
    design = np.vander(data["time"], 2, increasing=True)
    parts = np.vander(best.residuals["predicted"] ** 2, 2, increasing=True)
    terms = np.square(list(best.noise.values()))

    def variances(terms):
        return np.diag(np.linalg.inv(design.T / (parts @ terms) @ design))

    # Satterthwaite's formula, with the terms' Fisher information from 68 rows less 3.
    relative = parts / (parts @ terms)[:, None]
    covariance = np.linalg.inv(relative.T @ relative / 2 * 65 / 68)
    slopes = optimize.approx_fprime(terms, variances, 1e-11)
    expected = 2 * variances(terms) ** 2 / np.vecdot(slopes @ covariance, slopes)
    assert expected.min() < 30
    assert list(best.degrees_of_freedom.values()) == pytest.approx(expected, rel=0.01)


def test_the_gradient_is_exact_and_jax_agrees_with_numpy():
    data = synthetic("combined", 3, low=5, high=30)
    rows = estimate_of(bj.fit(Lines(), data, free=FREE, noise="combined")).objective().rows
    design = np.column_stack([np.ones(34), TIMES])
    x = np.array([3.0, 0.9])
    found = score(rows, design @ x, design)
    slopes = optimize.approx_fprime(x, lambda x: score(rows, design @ x, design).value)
    assert found.gradient == pytest.approx(slopes, rel=1e-5)
    in_jax = jax.jit(score)(rows, design @ x, design)
    for ours, theirs in zip(found, in_jax, strict=True):
        assert np.asarray(theirs) == pytest.approx(ours, rel=1e-7)


def test_the_density_and_its_derivatives_hold_far_into_the_tails():
    z = np.array([-1e9, -50, -1, 0, 3, 40, 99, 101, 1e4, 1e9])
    columns = {"low": 0 * z, "high": 0 * z, "log": np.zeros(10, bool), "censored": np.ones(10, int)}
    assert sum(log_density(z, 1.0, **columns)) == pytest.approx(stats.norm.logcdf(-z))
    in_jax = jax.jit(log_density)(jnp.asarray(z), 1.0, **columns)
    assert np.asarray(sum(in_jax)) == pytest.approx(stats.norm.logcdf(-z))
    found = derivatives(z, columns["censored"])
    assert found.score == pytest.approx(
        np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2)), rel=1e-9
    )
    assert found.weight[:2] == pytest.approx(0)
    assert found.weight[6:] == pytest.approx(1 - z[6:] ** -2, rel=1e-6)


@pytest.mark.parametrize("noise", ["log", "proportional"])
def test_a_row_below_its_limit_may_be_predicted_to_be_zero(noise):
    """As a drug is before its first dose. Such a row says nothing, and so changes nothing."""
    data = synthetic(noise).assign(time=TIMES - 1)
    is_first = data["time"] == 0
    data.loc[is_first, ["value", "censored"]] = [0.5, 1]
    best = bj.fit(Lines(b=0), data, free={"c": FREE["c"]}, noise=noise)
    ratios = (data["value"] / data["time"])[~is_first]
    expected = stats.gmean(ratios) if noise == "log" else ratios.mean()
    assert best.values["c"] == pytest.approx(expected, rel=1e-4)


def test_an_observable_that_is_all_censored_needs_a_sigma():
    data = synthetic("linear", low=60)
    with pytest.raises(bj.InputError, match=r"Every measurement of B is censored.*Give"):
        bj.fit(Lines(), data, free=FREE)
    best = bj.fit(Lines(c=3), data.assign(sigma=1.0), free=FREE)
    assert best.converged
    assert best.unidentifiable == ("b", "c")
    assert best.residuals["predicted"].max() < 57


def test_censored_rows_alone_without_a_sigma_take_the_others(caplog):
    data = synthetic("linear", low=11, sigma=3.0)
    blank = data.assign(sigma=data["sigma"].mask(data["censored"] == 1))
    assert bj.fit(Lines(), blank, free=FREE).values == bj.fit(Lines(), data, free=FREE).values
    assert "median of its others, 3" in caplog.text


def test_limits_that_the_fit_breaks_count_in_the_chi_square_test():
    data = synthetic("linear", sigma=3.0)
    data.loc[25:28, ["value", "censored"]] = [5.0, 1]
    with pytest.warns(RuntimeWarning, match="chi-square of the measurements is far too large"):
        bj.fit(Lines(), data, free=FREE)


def test_zeros_that_are_matched_by_definition_are_a_concern():
    data = synthetic("combined").assign(time=TIMES - 1)
    data.loc[data["time"] == 0, "value"] = 0.0
    with pytest.warns(RuntimeWarning, match="additive noise of B has collapsed"):
        bj.fit(Lines(b=0), data, free={"c": FREE["c"]}, noise="combined")
    with pytest.raises(bj.InputError, match="row 0, column 'value': 0 cannot have proportional"):
        bj.fit(Lines(), data, free=FREE, noise="proportional")


def test_such_a_fit_is_saved_in_version_2_and_opens_as_it_was(tmp_path):
    best = bj.fit(Lines(), synthetic("combined", 3, low=5), free=FREE, noise="combined")
    best.save(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 2
    for loaded in (bj.load(tmp_path), pickle.loads(pickle.dumps(best))):
        assert (str(loaded), loaded.noise) == (str(best), best.noise)
        pd.testing.assert_frame_equal(loaded.residuals, best.residuals)
        pd.testing.assert_frame_equal(loaded.samples(2), best.samples(2))


def test_a_fit_that_needs_neither_feature_stays_in_version_1(tmp_path):
    bj.fit(Lines(), synthetic("linear", sigma=3.0), free=FREE, noise="combined").save(tmp_path)
    document = json.loads((tmp_path / "fit.json").read_text())
    assert document["format_version"] == 1
    assert not {"censored", "noise"} & set(document["problem"]["table"])
