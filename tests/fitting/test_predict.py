"""`Fit.predict`, against closed forms and SciPy. All data are synthetic."""

import dataclasses
import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import bonejax as bj
from bonejax.fitting import bands, curves, jobs, uncertainty
from bonejax.fitting.arms import Arm, choose_arms
from bonejax.fitting.problem import Bindings, define_problem
from bonejax.fitting.result import estimate_of
from bonejax.io.datasets import save_dataset
from bonejax.numerics.kernel import primitive
from tests.common import Bolus, Decay
from tests.fitting import problems as p
from tests.fitting.test_noise import FREE, Lines, measured
from tests.release.test_stored import STORED


def ends(result, name="x"):
    return np.array([result[f"{name}_low"], result[f"{name}_high"]])


def delta_method(best, curve):
    """The 95 % interval of a function of the fitted values, by finite differences."""
    values, errors = p.numbers(best.values), p.numbers(best.standard_errors)
    slopes = errors * optimize.approx_fprime(values, curve)
    error = np.sqrt(np.vecdot(slopes @ best.correlations.to_numpy(), slopes))
    return np.array(stats.norm.interval(0.95, curve(values), error))


def test_every_arm_at_times_in_any_order_on_the_fits_own_kernels():
    best = p.trial_fit()
    days = [7, 0.5, 7, 3]
    kernels = primitive.compiled.cache_info().misses
    found = best.predict(days)
    assert primitive.compiled.cache_info().misses == kernels
    assert found["x"].dims == ("condition", "time")
    assert (found.time.values.tolist(), found.level, found.noise) == (days, 0.95, False)
    for arm in p.ARMS:
        own = found.sel(condition=arm)
        expected = delta_method(best, lambda values, arm=arm: p.trial_curve(values, arm, days))
        assert own["x"].values == pytest.approx(expected.mean(axis=0), rel=1e-5)
        assert ends(own) == pytest.approx(expected, rel=1e-4)


def test_one_arm_at_one_time_or_at_rest():
    best = p.trial_fit()
    days = [np.inf, 2]
    expected = delta_method(best, lambda values: p.trial_curve(values, "low", days))
    assert ends(best.predict(days, condition="low")) == pytest.approx(expected, rel=1e-4)
    assert ends(best.predict(2, condition="low")) == pytest.approx(expected[:, 1], rel=1e-4)


def test_given_sigmas_add_to_the_variance_of_a_new_measurement():
    curve, new = (
        p.trial_fit().predict([1, 5], condition="low", noise=each) for each in (False, True)
    )
    half = np.hypot(curve["x_high"] - curve["x"], stats.norm.ppf(0.975) * 0.1)
    assert ends(new) == pytest.approx(np.array([curve["x"] - half, curve["x"] + half]))


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("condition", [None, "low"])
def test_it_can_be_saved(tmp_path, suffix, condition):
    found = p.trial_fit().predict([3, 1, 3], condition=condition, noise=True)
    save_dataset(found, tmp_path / f"prediction{suffix}")
    loaded = bj.load(tmp_path / f"prediction{suffix}")
    assert ends(loaded) == pytest.approx(ends(found))
    assert (loaded.noise, loaded["x"].units) == (True, "as measured")


# New scenarios


def test_a_new_scenario_gets_shared_values_and_any_conditions_own():
    best = p.trial_fit()
    days = [1, 4]
    with pytest.warns(RuntimeWarning, match="one condition only: low:scale.x"):
        shared = best.predict(days, p.DOSED)
    expected = p.trial_curve(p.numbers(best.values | {"low:scale.x": 1}), "low", days)
    assert shared["x"].values == pytest.approx(expected, rel=1e-5)
    assert ends(best.predict(days, p.DOSED, "low")) == pytest.approx(
        ends(best.predict(days, condition="low"))
    )
    assert ends(best.predict(days, p.ARMS)) == pytest.approx(ends(best.predict(days)))


def test_a_new_regimen_keeps_its_own_dose():
    best = p.trial_fit()
    with pytest.warns(RuntimeWarning, match="keeps its own pth.rate"):
        found = best.predict([1, 4], p.DOSED.replace({"pth.rate": 3}), "low")
    expected = p.trial_curve(p.numbers(best.values | {"pth.rate": 3}), "low", [1, 4])
    assert found["x"].values == pytest.approx(expected, rel=1e-5)


def test_one_arms_own_value_is_not_silently_replaced_by_the_shared_one():
    best = p.trial_fit()
    with pytest.warns(RuntimeWarning) as warned:
        best.predict([1, 4], best.scenario["$5 to $10"])
    assert "keeps its own pth.rate" in str(warned[0].message)


def bound_names(fitted, free, scenario, **changes):
    """What a fit's free parameters set in a new scenario, and any warnings. Nothing is solved."""

    problem, values = define_problem(fitted, bj.Target(lambda s: s["k"], 1), free, "linear", {}, 1)
    vars(problem).update(changes)
    estimate = SimpleNamespace(problem=problem, scenarios=problem.scenarios_at(values))
    (arm,) = choose_arms(estimate, scenario, None).values()
    return [where.name for where in arm.bindings.addresses], " ".join(arm.concerns), arm


SHOT = Bolus(days=[0.0], mg=[1.0])
SHOTS = bj.Scenario(Decay(), shot=SHOT)
RELEASE = {"k": (0.1, 1), "shot.release": (0.5, 2)}


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        ({}, ["k"]),
        ({"drug": SHOT}, ["k", "drug.release"]),
        ({"shot": SHOT, "again": SHOT}, ["k", "shot.release", "again.release"]),
        ({"shot": bj.Infusion("PTH", rate=1)}, ["k"]),
    ],
)
def test_an_intervention_is_matched_by_its_kind(parts, names):
    assert bound_names(SHOTS, RELEASE, bj.Scenario(Decay(), **parts))[:2] == (names, "")


def test_one_that_could_be_either_of_two_is_refused():
    twice = bj.Scenario(SHOTS, again=SHOT)
    with pytest.raises(bj.InputError, match="drug could stand for the fit's shot or again"):
        bound_names(twice, RELEASE, bj.Scenario(Decay(), drug=SHOT))


def test_a_fitted_dose_reaches_only_doses_of_the_same_size():
    free = {"shot.mg": (0.1, 5)}
    more = bj.Scenario(Decay(), shot=Bolus(days=[0.0, 1.0], mg=[1.0, 1.0]))
    assert bound_names(SHOTS, free, more)[:2] == (["shot.mg"], "")
    names, warned, _ = bound_names(SHOTS, free, more.replace({"shot.mg": 2}))
    assert (names, "keeps its own shot.mg" in warned) == ([], True)


def test_a_fitted_mean_does_not_reach_another_mix_of_its_doses():
    fitted = bj.Scenario(Decay(), shot=Bolus(days=[0.0, 1.0], mg=[1.0, 2.0]))
    *_, arm = bound_names(fitted, {"shot.mg": 3}, fitted)
    assert arm.at(np.array([3.0]))["shot.mg"].tolist() == pytest.approx([2, 4])

    longer = bj.Scenario(Decay(), shot=Bolus(days=[0.0, 1.0, 2.0], mg=[1.0, 1.0, 2.0]))
    _, warned, arm = bound_names(fitted, {"shot.mg": 3}, longer)
    assert arm.at(np.array([3.0]))["shot.mg"].tolist() == [1, 1, 2]
    assert "keeps its own shot.mg" in warned


def test_a_fitted_list_with_a_free_entry_is_not_scaled_twice():
    given = bj.Scenario(Decay(), shot=Bolus(days=[0.0, 1.0], mg=[1.0, 2.0]))
    free = {"shot.mg": 3, "shot.mg[0]": (0.1, 9)}
    problem, _ = define_problem(given, bj.Target(lambda s: s["k"], 1), free, "linear", {}, 1)
    values = np.array([3.0, 7.0])
    estimate = SimpleNamespace(problem=problem, scenarios=problem.scenarios_at(values))
    (arm,) = choose_arms(estimate, estimate.scenarios[""], None).values()
    assert arm.at(values)["shot.mg"].tolist() == pytest.approx([7, 4])


def test_a_subject_may_be_named_by_its_number():
    best = bj.fit({7: Decay()}, p.decay_data(sigma=0.5), free=p.DECAY)
    assert best.samples(3, condition=7, refit=False).equals(best.samples(3, refit=False))
    assert best.predict(0, condition=7)["x"] == pytest.approx(best.values["x0"])


def test_values_that_would_be_lost_are_warned_of():
    assert "own k is replaced" in bound_names(Decay(), {"k": (0.1, 1)}, Decay(k=0.7))[1]
    assert "default x0" in bound_names(Decay(x0=5), {"k": (0.1, 1)}, Decay())[1]
    assert bound_names(Decay(k=0.7, x0=5), {"k": (0.1, 1)}, Decay(x0=4))[1] == ""


def test_a_steady_start_that_would_be_lost_is_warned_of():
    supplied = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=0.1))
    best = bj.fit(supplied.from_steady_state(), p.decay_data(sigma=5.0), free={"k": (0.01, 0.9)})
    assert best.predict(0)["x"] == pytest.approx(0.1 / best.values["k"])
    (arm,) = choose_arms(estimate_of(best), supplied, None).values()
    assert ["starts in health" in concern for concern in arm.concerns] == [True]


def test_formulas_are_frozen_where_the_fit_froze_them():
    *_, arm = bound_names(Decay(x0=5), {"x0": (1, 9)}, Decay(), rebalance=False)
    assert arm.at(np.array([8.0]))["initial.x"] == 5


def test_padded_doses_change_nothing_but_the_shape():
    two, three = (bj.Denosumab(days=days, mg=60) for days in ([0, 180], [0, 90, 180]))
    padded = [
        jobs.with_padded_doses(bj.Scenario(bj.Buenzli2012(), drug=each)) for each in (two, three)
    ]
    assert jax.tree.map(np.shape, padded[0]) == jax.tree.map(np.shape, padded[1])
    drug = padded[0].interventions["drug"]
    assert (drug.days[drug.mg > 0].tolist(), drug.mg.sum()) == ([0, 180], 120)
    assert drug.days[2:].min() > 1e9


# Bounds and flat directions


def test_an_open_direction_is_as_wide_as_the_box_and_a_fixed_one_is_not():
    data = measured([1, 2, 3, 4]).assign(observable="C", sigma=1.0)
    best = bj.fit(Lines(), data, free={"a": (0, 1), "b": (-9, 9), "c": (-2, 3)})
    found = best.predict([0, 10], observe=["A", "B", "C"])
    mean = data["value"].mean()
    low, high = stats.norm.interval(0.95, mean, 1 / np.sqrt(34))
    assert set(best.unidentifiable) == {"a", "b", "c"}
    assert ends(found, "C")[:, 0] == pytest.approx([low, high], rel=1e-4)
    assert ends(found, "A")[:, 0] == pytest.approx([0, 1], abs=1e-4)
    # B = b + c t, with b = C - a.
    assert ends(found, "B")[:, 1] == pytest.approx([low - 1 - 20, high + 30], rel=1e-4)


def test_a_parameter_on_its_bound_moves_a_prediction_one_way():
    data = measured([1, 2, 3, 4]).assign(sigma=0.1)
    best = bj.fit(Lines(), data, free=FREE | {"a": (-9, 0.9)})
    half = stats.norm.ppf(0.975) * 0.1 / np.sqrt(30)
    assert ends(best.predict(1), "A") == pytest.approx([0.9 - half, 0.9], rel=1e-4)


@pytest.mark.parametrize("foot", [1e-3, 1e-6])
def test_the_foot_of_a_logarithmic_range_does_not_narrow_the_interval(foot):
    data = measured([1, 2, 3, 4]).assign(value=-0.01, sigma=0.1)
    best = bj.fit(Lines(), data, free=FREE | {"a": (foot, 9, "log")})
    assert best.values["a"] < 10 * foot
    half = stats.norm.ppf(0.975) * 0.1 / np.sqrt(30)
    assert best.predict(1)["A_high"] == pytest.approx(best.values["a"] + half, rel=1e-3)


def test_a_collapsed_sigma_leaves_the_prediction_open():
    with pytest.warns(RuntimeWarning, match="degrees of freedom"):
        best = bj.fit(Lines(), measured([1, 2]), free=FREE)
    assert ends(best.predict(0), "B") == pytest.approx([-100, 100])
    assert ends(best.predict(0, noise=True), "B").tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("seed", range(12))
def test_the_extreme_within_the_box_is_scipys(seed):
    random = np.random.default_rng(seed)
    root = random.normal(0, 5, (random.integers(1, 7), 4))
    curvature = root.T @ root
    centre = random.uniform(-0.2, 1.2, 4).clip(0, 1)
    gradients = random.normal(size=(3, 4))
    errors = SimpleNamespace(curvature=curvature, spread=uncertainty._invert_curvature(curvature))
    found = bands._BoxedEllipsoid(errors, -centre, 1 - centre).reach(gradients, np.full(3, 2.0))
    for gradient, reach in zip(gradients, found, strict=True):
        expected = optimize.minimize(
            lambda step, gradient=gradient: -gradient @ step,
            np.zeros(4),
            bounds=optimize.Bounds(-centre, 1 - centre),
            constraints={"type": "ineq", "fun": lambda step: 4 - step @ curvature @ step},
            tol=1e-10,
        )
        assert reach == pytest.approx(-expected.fun, abs=1e-4)


# Noise


def test_under_log_noise_the_interval_is_that_of_the_logarithm():
    data = p.decay_data()
    best = bj.fit(Decay(), data, free=p.DECAY, noise="log")
    days = np.array([2.0, 20.0])
    logs = np.log(data["value"])
    line = np.polyfit(p.DAYS, logs, 1)
    variance = np.sum((logs - np.polyval(line, p.DAYS)) ** 2) / 10
    error = np.sqrt(variance * (1 + 1 / 12 + (days - 6.5) ** 2 / 143))
    expected = np.exp(stats.t.interval(0.95, 10, np.polyval(line, days), error))
    assert ends(best.predict(days, noise=True)) == pytest.approx(expected, rel=1e-3)


def test_a_density_stays_above_zero_but_its_measurements_need_not():
    best = bj.fit(Decay(), p.decay_data(sigma=0.5), free=p.DECAY)
    assert best.predict(30)["x_low"] == 0
    assert best.predict(30, noise=True)["x_low"] < -0.9


@pytest.mark.parametrize(
    ("meaning", "is_cut"), [("x over baseline", True), ("log of the ratio to baseline", False)]
)
def test_only_a_true_ratio_stays_above_zero(meaning, is_cut):
    class Marker(Decay):
        observables = {"R": ("1", meaning)}  # noqa: RUF012

        def equations(self, t, y, u):
            return bj.Terms({"x": -self.k * y["x"]}, {"R": y["x"]})

    arm = Arm(bj.Scenario(Marker()), Bindings({}, (), {}))
    assert curves._is_never_negative(arm, "R") == is_cut


# Stored fits, and refusals


def test_a_fit_that_the_first_release_stored():
    best = bj.load(STORED / "fit_to_data")
    found = pickle.loads(pickle.dumps(best)).predict([0, 10], condition="b", observe="OBp")
    assert found["OBp"].values == pytest.approx(2e-3, rel=1e-3)
    assert ends(found, "OBp")[:, 0] == pytest.approx(best.intervals()["b:OBp_bar"], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": []}, "times is empty"),
        ({"times": [1, -1]}, r"times\[1\] = -1"),
        ({"times": np.nan}, "nan is not allowed"),
        ({"level": 95}, "level = 95"),
        ({"noise": "log"}, "noise = 'log'"),
        ({"observe": "y"}, "Unknown observable"),
        ({"observe": []}, "choose from: x"),
        ({"condition": "high"}, "Unknown condition"),
        ({"scenario": "low"}, "use condition='low'"),
        ({"scenario": {}}, "empty dict"),
        ({"scenario": Lines()}, "The fit is of Decay"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bj.InputError, match=message):
        p.trial_fit().predict(**{"times": 1} | options)


def test_noise_needs_measurements():
    with pytest.raises(bj.InputError, match="x was not measured"):
        p.fit_line().predict(1, noise=True)


def test_a_failed_solve_names_its_arm():
    drained = p.DOSED.replace({"pth.rate": -50})
    with pytest.warns(RuntimeWarning), pytest.raises(bj.SolveError, match="for sink failed"):
        p.trial_fit().predict([1, 9], {"sink": drained}, "low")


def test_a_notebook_shows_names_as_text():
    best = bj.fit(Decay(), bj.Target(p.line, p.LINE, 0.4), free=p.WIDE)
    problem = estimate_of(best).problem
    renamed = dataclasses.replace(
        problem, free={"<b>": problem.free["k"], "x0": problem.free["x0"]}
    )
    shown = dataclasses.replace(
        best, _estimate=dataclasses.replace(estimate_of(best), problem=renamed)
    )
    assert "&lt;b&gt;" in shown._repr_html_()
    assert "<b>" not in shown._repr_html_()
