"""A scenario that starts from its own steady state: its runs, and their derivatives."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root

import bonejax as bj
from tests.common import CELLS, RICH, SCALES, Bolus, Decay, error, padded, window
from tests.solve.oracle import scipy_course, slopes

# It rests at rate / k = 10 until day 5, and then decays. A second infusion is added afterwards.
DISEASE = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=3, stop=5)).from_steady_state()
TREATED = bj.Scenario(DISEASE, more=bj.Infusion("PTH", rate=0.6))
DAYS = np.array([0.0, 4.0, 7.0])


def closed_form(rate, k, more=0.6):
    from_disease = rate / k * jnp.exp(-k * jnp.maximum(DAYS - 5, 0))
    return from_disease + more / k * (1 - jnp.exp(-k * DAYS))


def run(rate, k):
    return bj.simulate(TREATED.replace({"pth.rate": rate, "k": k}), DAYS, rtol=1e-9)["x"]


def scipy_start(values, PTH, factor):
    """The cells at which the second typing of the equations rests, found in their logarithms."""
    model = SimpleNamespace(**{name: float(x) for name, x in RICH.parameters.items()} | values)
    usual = np.array([SCALES[name] for name in CELLS])

    def relative_slopes(logarithms):
        cells = usual * np.exp(logarithms)
        return slopes(0, [*cells, 0], model, PTH, 0, factor)[:3] / cells

    found = root(relative_slopes, np.zeros(3), tol=1e-13)
    assert np.abs(found.fun).max() < 1e-12
    return {f"initial.{name}": x for name, x in zip(CELLS, usual * np.exp(found.x), strict=True)}


def test_diseased_bone_against_scipy():
    usual_start = RICH.replace({f"initial.{name}": None for name in CELLS})
    diseased = usual_start.from_steady_state(under=["pth", "rankl", "boost"])
    random = np.random.default_rng(0)
    times = np.linspace(0, 400, 9)
    for _ in range(3):
        PTH, factor, nu = random.uniform([50, 0.5, 0.1], [900, 1.3, 0.6])
        values = {
            "nu": nu,
            **window("pth", -30, 200, rate=PTH),
            **window("boost", 0, 300, factor=factor),
            **window("rankl", 100, 150, rate=20),  # in the history, but not yet in force
            **window("extra", 0, 50, rate=300),  # in force, but no part of the history
        }
        expected = scipy_course(values | scipy_start(values, PTH, factor), times)
        found = bj.simulate(diseased.replace(values), padded(times))
        assert error({name: found[name][: len(times)] for name in SCALES}, expected) < 1e-5


def test_the_start_follows_the_parameters_in_both_modes():
    np.testing.assert_allclose(run(3.0, 0.3), closed_form(3.0, 0.3), rtol=1e-7)
    expected = jax.jacfwd(closed_form, (0, 1))(3.0, 0.3)
    np.testing.assert_allclose(jax.jacfwd(run, (0, 1))(3.0, 0.3), expected, rtol=1e-6)

    gradient = jax.grad(lambda s: bj.simulate(s, DAYS, rtol=1e-9)["x"].sum())(TREATED)
    found = [gradient["pth.rate"], gradient["k"]]
    np.testing.assert_allclose(found, np.sum(expected, axis=1), rtol=1e-6)
    assert gradient["x0"] == 0
    # Both infusions start on day 0. Only the one that is not in the history can be delayed.
    assert gradient["pth.start"] == 0
    assert gradient["more.start"] == pytest.approx(-0.6 * np.exp(-0.3 * DAYS[1:]).sum(), rel=1e-6)


def test_a_fit_finds_the_strength_of_a_disease_from_its_start_alone():
    data = pd.DataFrame({"time": [0.0], "observable": "x", "value": 20.0, "sigma": 0.5})
    best = bj.fit(DISEASE, data, free={"pth.rate": (1, 9)}, starts=1)
    # The start is rate / k, and k is 0.3.
    assert best.values["pth.rate"] == pytest.approx(0.3 * 20, rel=1e-6)
    assert best.standard_errors["pth.rate"] == pytest.approx(0.3 * 0.5, rel=1e-6)


def test_in_a_batch_only_the_run_without_a_start_fails():
    def loss(rate, losses):
        runs = jax.vmap(lambda k: run(rate, k))(losses)
        return runs[0].sum(), runs

    (_, runs), slope = jax.value_and_grad(loss, has_aux=True)(3.0, jnp.array([0.3, -0.01]))
    np.testing.assert_allclose(runs[0], closed_form(3.0, 0.3), rtol=1e-7)
    assert np.isnan(runs[1]).all()
    np.testing.assert_allclose(slope, closed_form(1.0, 0.3, more=0).sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "verb", [lambda s: bj.simulate(s, DAYS), lambda s: s["initial.x"], bj.to_sbml]
)
def test_the_error_says_that_it_was_the_start(verb):
    with pytest.raises(bj.SolveError, match="No steady state was found to start from") as caught:
        verb(TREATED.replace({"k": 0}))
    assert caught.value.status == bj.Status.NO_POSITIVE_STATE


def test_a_later_failure_is_not_blamed_on_the_start():
    with pytest.raises(bj.SolveError, match="The run failed"):
        bj.simulate(TREATED, DAYS, max_steps=2)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        (TREATED, 10),
        (TREATED.from_steady_state(), 12),
        (TREATED.from_steady_state().replace({"more.start": 1}), 10),
        (TREATED.from_steady_state().replace({"pth.stop": 0}), 2),
        (TREATED.from_steady_state("more"), 2),
        (TREATED.replace({"initial.x": 7}), 7),
        (TREATED.replace({"x0": 4}).from_health(), 4),
    ],
)
def test_what_the_start_is_under(scenario, expected):
    assert scenario["initial.x"] == pytest.approx(expected, rel=1e-12)


def test_time_is_held_at_day_0_and_no_dose_is_given():
    rising = bj.VaryingInfusion("PTH", days=[0, 10], rate=[3, 5])
    scenario = bj.Scenario(Decay(), pth=rising, drug=Bolus(days=[0], mg=[9])).from_steady_state()
    assert scenario["initial.drug.depot"] == 0
    assert scenario["initial.x"] == pytest.approx(10, rel=1e-12)
    assert scenario.replace({"pth.days[0]": -10})["initial.x"] == pytest.approx(4 / 0.3, rel=1e-12)


class Exchange(bj.Model):
    """Two pools whose total only an infusion changes, and the area under one of them."""

    forth: bj.Scalar = bj.parameter(3.0, "1/day", "rate from a to b")
    inputs = ("PTH",)

    def states(self):
        area = bj.State(5.0, kind="accumulator")
        return {"a": bj.State(1.0), "area": area, "b": bj.State(1.0)}

    def equations(self, t, y, u):
        flow = self.forth * y["a"] - y["b"]
        return bj.Terms({"a": u["PTH"] - flow, "area": y["a"], "b": flow})


def test_a_conserved_total_is_that_of_the_usual_start():
    closed = bj.Scenario(Exchange()).from_steady_state().replace({"initial.a": 2.5})
    start = [closed[f"initial.{name}"] for name in ("a", "area", "b")]
    np.testing.assert_allclose(start, [2.5, 5, 1.5], rtol=1e-12)
    assert bj.steady_state(closed)["b"] == pytest.approx(0.75 * (2.5 + 1.5), rel=1e-12)


def test_a_total_is_conserved_until_an_infusion_begins():
    later = bj.Scenario(Exchange(), pth=bj.Infusion("PTH", rate=1, start=9)).from_steady_state()
    assert later["initial.b"] == pytest.approx(1.5, rel=1e-12)
    with pytest.raises(bj.SolveError, match="to start from"):
        later.replace({"pth.start": 0})["initial.b"]
