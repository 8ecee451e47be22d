"""Noise that is estimated from few rows, and fits that would mislead. All data are synthetic."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bonejax as bj
from bonejax.fitting import samples, uncertainty
from tests.fitting import problems as p
from tests.release.test_stored import STORED

FREE = dict.fromkeys("abc", (-100, 100))
# Most fits have 34 rows on these days, so that they compile once.
DAYS = np.arange(1.0, 31)


class Lines(bj.Model):
    """A level, a line that shares no parameter with it, and a second level that does."""

    a: bj.Scalar = bj.parameter(1.0, "1", "level")
    b: bj.Scalar = bj.parameter(1.0, "1", "intercept")
    c: bj.Scalar = bj.parameter(1.0, "1/day", "slope")
    observables = dict.fromkeys("ABC", ("1", ""))

    def states(self):
        return {"x": bj.State(1.0, "1")}

    def equations(self, t, y, u):
        shown = {"A": self.a * y["x"], "B": self.b + self.c * t, "C": self.a + self.b}
        return bj.Terms({"x": 1 - y["x"]}, shown)


def measured(days_of_b, seed=0):
    """Rows of A and of B, with sigmas of 0.1 and 0.3 that are not given."""
    random = np.random.default_rng(seed)
    days = np.resize(DAYS, 34 - len(days_of_b))
    level = {"time": days, "observable": "A", "value": random.normal(1, 0.1, len(days))}
    days = np.array(days_of_b, float)
    line = {"time": days, "observable": "B", "value": random.normal(1 + days, 0.3)}
    return pd.concat([pd.DataFrame(level), pd.DataFrame(line)], ignore_index=True)


@pytest.fixture(scope="module")
def four_rows():
    data = measured([1, 2, 3, 4])
    return bj.fit(Lines(), data, free=FREE), data["value"][:30], data["value"][30:]


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_each_group_gets_the_t_interval_of_its_own_regression(four_rows, level):
    best, many, few = four_rows
    line = stats.linregress(DAYS[:4], few)
    expected = {
        "a": stats.t.interval(level, 29, many.mean(), many.sem()),
        "b": stats.t.interval(level, 2, line.intercept, line.intercept_stderr),
        "c": stats.t.interval(level, 2, line.slope, line.stderr),
    }
    assert best.degrees_of_freedom == pytest.approx({"a": 29, "b": 2, "c": 2})
    for name, interval in expected.items():
        assert best.intervals(level=level)[name] == pytest.approx(interval, rel=1e-3)
        assert best.profile(name, level=level).interval == pytest.approx(interval, rel=3e-3)


def test_only_a_small_groups_standard_errors_are_widened(four_rows):
    best, many, few = four_rows
    half = stats.t.ppf(0.975, 2) * stats.linregress(DAYS[:4], few).stderr
    assert 1.96 * best.standard_errors["c"] == pytest.approx(half, rel=1e-3)
    assert best.standard_errors["a"] == pytest.approx(many.sem(), rel=1e-3)
    assert "The standard errors of b, c are widened" in str(best)


@pytest.mark.parametrize(("refit", "count"), [(True, 300), (False, 4000)])
def test_samples_follow_students_t(four_rows, refit, count):
    best, _, few = four_rows
    line = stats.linregress(DAYS[:4], few)
    drawn = best.samples(count, refit=refit)["c"]
    assert stats.kstest(drawn, stats.t(2, line.slope, line.stderr).cdf).pvalue > 0.01
    # Normal samples would put 1 in 60,000 beyond t's 95 % point.
    assert np.mean(np.abs(drawn - line.slope) > 4.303 * line.stderr) > 0.02


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("noise", [False, True])
def test_predictions_get_the_intervals_of_the_regression(four_rows, level, noise):
    best, _, few = four_rows
    days = np.array([2.5, 0, 7])
    line = np.polyfit(DAYS[:4], few, 1)
    variance = np.sum((few - np.polyval(line, DAYS[:4])) ** 2) / 2
    error = np.sqrt(variance * (noise + 1 / 4 + (days - 2.5) ** 2 / 5))
    low, high = stats.t.interval(level, 2, np.polyval(line, days), error)
    found = best.predict(days, level=level, noise=noise)
    assert found["B_low"].values == pytest.approx(low, rel=1e-3)
    assert found["B_high"].values == pytest.approx(high, rel=1e-3)


FIRST, SECOND = np.array([1.1, 0.7, 1.4, 0.9]), np.array([1.5, 0.6, 1.0, 1.6])
LEVELS = pd.DataFrame(
    {"time": [1.0, 2, 3, 4] * 2, "observable": list("AAAACCCC"), "value": [*FIRST, *SECOND]}
)


def test_a_difference_of_two_groups_gets_welchs_interval():
    best = bj.fit(Lines(), LEVELS, free={"a": (-9, 9), "b": (-9, 9)})
    welch = stats.ttest_ind(SECOND, FIRST, equal_var=False)
    assert best.degrees_of_freedom["b"] == pytest.approx(welch.df, rel=1e-3)
    assert best.intervals()["b"] == pytest.approx(welch.confidence_interval(), rel=1e-3)
    assert best.profile("b").interval == pytest.approx(welch.confidence_interval(), rel=5e-3)


def test_a_mean_of_two_large_groups_gets_meiers_interval():
    """Meier (Biometrics 9:59, 1953) allows for estimated weights to first order, here by 3 %."""
    noise = np.random.default_rng(0).normal(0, 0.3, (2, 30))
    # Meier takes each variance about the group's own mean, and a fit about the common one.
    first, second = 1 + noise - noise.mean(axis=1, keepdims=True)
    names = np.repeat(["A", "C"], 30)
    data = pd.DataFrame({"time": [*DAYS, *DAYS], "observable": names, "value": [*first, *second]})
    best = bj.fit(Lines(b=0), data, free={"a": (-9, 9)})
    weights = 1 / np.array([stats.sem(first), stats.sem(second)]) ** 2
    shares = weights / weights.sum()
    variance = (1 + 4 * np.sum(shares * (1 - shares)) / 29) / weights.sum()
    meier = stats.t.ppf(0.975, 29 / np.sum(shares**2)) * np.sqrt(variance)
    assert np.ptp(best.intervals()["a"]) / 2 == pytest.approx(meier, rel=0.01)


def shared_lines(sigmas, count):
    """The slope and uncertainty of fits to groups of four rows on one line, whose true slope is 0.

    Reweighted least squares finds all the optima at once, where as many fits would take minutes.
    """
    # The factor makes the errors small beside the unit box, so that no sample leaves it.
    design = 1e3 * np.tile(np.column_stack([np.ones(4), np.arange(4.0)]), (len(sigmas), 1))
    values = np.random.default_rng(0).normal(0, np.repeat(sigmas, 4), (count, len(design)))
    sigma = np.ones_like(values)
    for _ in range(100):
        jacobians = design / sigma[..., None]
        curvatures = jacobians.mT @ jacobians
        lines = np.linalg.solve(curvatures, jacobians.mT @ (values / sigma)[..., None])[..., 0]
        squares = (values - lines @ design.T).reshape(count, -1, 4) ** 2
        sigma = np.repeat(np.sqrt(squares.mean(axis=2)), 4, axis=1)

    observables = np.repeat(np.arange(len(sigmas)), 4)
    table = pd.DataFrame({"observable": observables, "value": 1.0, "sigma": np.nan, "log": False})
    for i in range(count):
        best = SimpleNamespace(sigma=sigma[i], curvature=curvatures[i])
        yield lines[i, 1], uncertainty.by_group(SimpleNamespace(table=table), best, jacobians[i])


@pytest.mark.parametrize("sigmas", [[1] * 5, [1] * 8, [1, 1.5, 2, 2.5, 3]], ids=str)
def test_groups_of_four_rows_that_share_a_line_cover_95_percent(sigmas):
    held = []
    for seed, (slope, errors) in enumerate(shared_lines(sigmas, 600)):
        plain = errors.spread.errors[1]
        drawn = samples.linear_draws(np.full(2, 0.5), errors, 39, seed)[:, 1] - 0.5
        reaches = [
            plain * errors.critical_values(np.eye(2), 0.95)[1],
            plain * errors.widening()[1] * 1.96,
            drawn.max() if slope < 0 else -drawn.min(),  # 39 draws span 95 % on average
        ]
        held.append(abs(slope) < np.array(reaches))
    # Chance moves each share by 0.009. Kenward and Roger's term alone covers under 0.9.
    assert np.mean(held, axis=0) == pytest.approx([0.95] * 3, abs=0.025)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_group_with_no_degrees_of_freedom_is_named(tmp_path, copies):
    data = measured([1, 2] * copies)
    data.loc[34 - 2 * copies :, "value"] = [1.7, 2.9] * copies
    with pytest.warns(RuntimeWarning, match="No degrees of freedom are left .* noise of B"):
        best = bj.fit(Lines(), data, free=FREE)
    level = data.query("observable == 'A'")["value"]
    assert best.collapsed == ("B",)
    assert best.standard_errors == pytest.approx({"a": level.sem(), "b": np.inf, "c": np.inf})
    assert best.profile("c").interval == list(best.intervals()["c"]) == [-np.inf, np.inf]
    assert best.samples(20)["c"].std() > 10
    best.save(tmp_path)
    loaded = bj.load(tmp_path)
    assert "errors of b, c are unknown" in str(loaded)
    assert loaded.profile("c").threshold == np.inf


def test_rows_that_are_exact_beside_noisy_ones_are_a_concern():
    data = measured([1, 2, 3, 4])
    data.loc[30:, "value"] = data["value"][30:].round()
    with pytest.warns(RuntimeWarning, match="The sigma of B has collapsed"):
        bj.fit(Lines(), data, free=FREE)


def test_blank_sigmas_that_collapse_take_the_others(tmp_path):
    data = measured([1, 2, 3, 4]).assign(sigma=[0.1] * 30 + [np.nan, 0.3, 0.3, np.nan])
    with pytest.warns(RuntimeWarning, match="blank sigmas of B .* median of its other sigmas, 0.3"):
        best = bj.fit(Lines(), data, free=FREE)
    design = np.column_stack([np.ones(4), DAYS[:4]])
    values, covariance, _ = p.regression(design, data["value"][30:], 0.3)
    assert p.numbers(best.values)[1:] == pytest.approx(values, rel=1e-3)
    assert p.numbers(best.standard_errors)[1:] == pytest.approx(np.sqrt(np.diag(covariance)))
    best.save(tmp_path)
    assert "blank sigmas of B" in str(bj.load(tmp_path))


@pytest.mark.parametrize(
    ("sigmas", "what"), [((0.02, 0.3), "the measurements"), ((0.2, 0.02), "B"), ((0.08, 0.2), None)]
)
def test_a_chi_square_that_is_far_too_large_is_a_concern(tmp_path, recwarn, sigmas, what):
    data = measured([1, 2, 3, 4]).assign(sigma=np.repeat(sigmas, [30, 4]))
    data.loc[30:, "value"] = [2.07, 2.93, 3.93, 5.07]  # a chi-square of 49 if sigma is 0.02
    bj.fit(Lines(), data, free=FREE).save(tmp_path)
    saved = json.loads((tmp_path / "fit.json").read_text())["warnings"]
    assert saved == [str(each.message) for each in recwarn]
    expected = [f"The chi-square of {what}"] if what else []
    assert [text.partition(" is far too large")[0] for text in saved] == expected


def test_a_profile_that_finds_a_better_optimum_moves_there(tmp_path):
    """The wells are near -2 and 2. With a sigma of 3, a profile crosses the hill between them."""
    stuck = bj.fit(p.Decay(k=-2.5), bj.Target(p.wells, 0, 3), free={"k": (-3.9, 4)})
    assert stuck.improved is None
    with pytest.warns(RuntimeWarning, match="A profile found a better optimum"):
        found = stuck.profile("k")
    assert stuck.values["k"] < 0
    assert stuck.improved.values["k"] == pytest.approx(2, abs=1e-3)
    assert found["delta"].min() == pytest.approx(0, abs=1e-3)
    # Where (k^2 - 4)^2 + (k - 2)^2 / 4 = 9 x 3.84, on the far side of each well.
    roots = np.roots([1, 0, -7.75, -1, 17 - 9 * stats.chi2.ppf(0.95, 1)])
    assert found.interval == pytest.approx(sorted(roots[np.isreal(roots)].real), abs=2e-3)
    assert stuck.improved is stuck.improved
    assert pickle.loads(pickle.dumps(stuck)).improved.values == stuck.improved.values
    stuck.save(tmp_path)
    loaded = bj.load(tmp_path)
    assert "better optimum" in str(loaded)
    assert loaded.improved.standard_errors == stuck.improved.standard_errors


def test_the_profile_of_data_without_noise_does_not_warn():
    exact = p.decay_data(value=3 * np.exp(-0.2 * p.DAYS))
    assert bj.fit(p.Decay(), exact, free=p.DECAY).profile("k").interval == pytest.approx(
        [0.2, 0.2], rel=1e-4
    )


def test_a_fit_of_the_first_release_keeps_its_errors_and_says_how_they_were_counted(tmp_path):
    old = bj.load(STORED / "fit_to_data")
    saved = json.loads((STORED / "fit_to_data" / "fit.json").read_text())
    assert old.standard_errors == pytest.approx(saved["standard_errors"])
    assert "counted degrees of freedom over all rows" in str(old)
    assert old.samples(5, condition="b", refit=False)["OBp_bar"].nunique() == 5
    old.save(tmp_path)
    assert str(bj.load(tmp_path)) == str(old)
