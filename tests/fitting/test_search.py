"""The search: bounds, limits, optimisers, starts, and ways to end badly."""

import contextlib

import numpy as np
import optax
import pytest

import bonejax as bj
from tests.common import Decay
from tests.fitting import problems as p
from tests.fitting.problems import DAYS, DESIGN, LINE, fit_line, fit_wells, numbers, regression


@pytest.mark.parametrize(("bounds", "edge"), [((-5, 0.6), 0.6), ((0.8, 5), 0.8)])
def test_a_bound_holds_and_is_reported(bounds, edge):
    best = fit_line(free=p.WIDE | {"k": bounds})
    assert best.values["k"] == pytest.approx(edge, abs=1e-7)
    assert best.values["x0"] == pytest.approx(np.mean(LINE - edge * DAYS), rel=1e-4)
    assert best.converged
    assert best.at_bound == ("k",)
    assert "On a bound: k" in str(best)
    assert best.samples(300)["k"].between(*bounds).all()


def test_a_range_of_decades_is_searched_on_a_log_scale():
    values, covariance, _ = regression(DESIGN, LINE, 0.4)
    best = fit_line(1e-6 * LINE, 4e-7, {"k": (1e-9, 10), "x0": (1e-9, 10)})
    assert numbers(best.values) == pytest.approx(1e-6 * values, rel=1e-4)
    errors = 1e-6 * np.sqrt(np.diag(covariance))
    assert numbers(best.standard_errors) == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize(("word", "middle"), [((), 0.1), (("linear",), 5.0005)])
def test_starts_spread_evenly_on_the_ranges_scale(word, middle):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        starts = fit_wells(1, (1e-3, 10, *word), starts=11, steps=0, polish=0).starts.sort_index()
    assert starts["k"][0] == pytest.approx(1)
    assert (starts["k"][1:] < middle).sum() == 5


def test_many_starts_find_the_better_optimum_and_count_failures():
    assert fit_wells(-2.5).values["k"] < 0
    best = fit_wells(-4.5, starts=17)
    assert best.values["k"] == pytest.approx(2)
    # The first start, and two sixteenths of the range, lie below -4.
    assert best.starts["failed"].sum() == 3
    assert "3 failed" in str(best)
    assert best.starts["objective"].dropna().is_monotonic_increasing
    assert best.starts.equals(fit_wells(-4.5, starts=17).starts)
    assert not best.starts.equals(fit_wells(-4.5, starts=17, seed=1).starts)


def test_every_start_failing_is_an_error():
    with pytest.raises(bj.SolveError, match="Every start of the fit failed"):
        fit_wells(-4.5)


def test_running_out_of_steps_is_said_plainly():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        best = fit_line(steps=1, polish=0)
    assert not best.converged
    assert "did not converge" in str(best)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.clip(100), optax.adam(optax.cosine_decay_schedule(0.05, 800))),
        optax.lbfgs(),
    ],
    ids=["adam", "lbfgs"],
)
def test_a_users_optimiser_reaches_the_optimum_alone(optimizer):
    best = fit_line(optimizer=optimizer, steps=800, polish=0)
    assert best.converged
    assert numbers(best.values) == pytest.approx(regression(DESIGN, LINE, 0.4)[0], rel=1e-3)


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    bar = contextlib.nullcontext(interrupt)
    monkeypatch.setattr("bonejax.fitting.fit.progress_bar", lambda *_: bar)
    best = fit_wells(1, starts=17)
    assert best.interrupted
    assert "interrupted" in str(best)
    assert best.chi_square < 9.25  # that of the first start
    assert best.starts["steps"].max() == 5
    assert best.starts["failed"].sum() <= 2  # one that never ran has not failed


def slope(scenario):
    return scenario["k"]


@pytest.mark.parametrize(
    ("limits", "pull"),
    [({"below": 2}, None), ({"below": 0.5}, 0.5), ({"above": 0.9, "below": 2}, 0.9)],
)
def test_a_limit_pulls_only_when_it_is_crossed(limits, pull):
    targets = [bj.Target(p.line, LINE, 0.4), bj.Target(slope, sigma=0.05, **limits)]
    best, expected = bj.fit(Decay(), targets, free=p.WIDE), regression(DESIGN, LINE, 0.4)[0]
    if pull is not None:
        sigma = np.append(np.full(12, 0.4), 0.05)
        expected = regression(np.vstack([DESIGN, [1, 0]]), np.append(LINE, pull), sigma)[0]
    assert numbers(best.values) == pytest.approx(expected, rel=1e-3)
    assert ("slope" in best.missed) == (pull is not None)


@pytest.mark.parametrize(
    ("limits", "met"), [({"above": 2}, True), ({"below": -1}, True), ({"above": 5.5}, False)]
)
def test_a_limit_alone_is_met_if_it_can_be(limits, met):
    best = bj.fit(Decay(), bj.Target(slope, **limits), free={"k": (-5, 5)})
    assert best.converged
    assert best.missed == (() if met else ("slope",))


def test_a_scenarios_own_replace_is_used():
    class Tied(bj.Scenario):
        def replace(self, values):
            return super().replace({**values, "x0": 10 * values["k"]})

    total = bj.Target(lambda scenario: scenario["k"] + scenario["x0"], 2.2, 0.01)
    best = bj.fit(Tied(Decay()), total, free={"k": (0.01, 2)})
    assert best.values["k"] == pytest.approx(0.2)
