"""An input that varies in time is felt, wherever it lies. The right values are SciPy's."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import bonejax as bj
from bonejax.core.preparation import prepare
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.solve.systems import time_course_system
from tests.common import Decay
from tests.models.peers import run_sbml
from tests.solve import drawn_inputs as drawn

YEAR = np.arange(366.0)


class Series(bj.Intervention):
    days: jax.Array = bj.parameter(..., "day", "times", many=True)
    rate: jax.Array = bj.parameter(..., "pM/day", "rates", many=True)

    def equations(self, t, y, passed):
        return bj.Terms(inputs={"PTH": jnp.interp(t, self.days, self.rate)})


class DeclaredSeries(Series):
    def switches(self):
        return self.days


class Surge(bj.Intervention):
    day: bj.Scalar = bj.parameter(300.0, "day", "centre")
    width: bj.Scalar = bj.parameter(7.0, "day", "standard deviation", above=0)
    height: bj.Scalar = bj.parameter(1000.0, "pM/day", "peak")

    def equations(self, t, y, passed):
        bell = jnp.exp(-0.5 * ((t - self.day) / self.width) ** 2)
        return bj.Terms(inputs={"PTH": self.height * bell})


class Transit(bj.Intervention):
    """500 pM, which arrive through a chain of 21 stages."""

    day: bj.Scalar = bj.parameter(10.0, "day", "when it is taken")
    mean_time: bj.Scalar = bj.parameter(0.37 / 24, "day", "in the chain")

    def switches(self):
        return (self.day,)

    def equations(self, t, y, passed):
        k = 21 / self.mean_time
        x = k * jnp.where(passed[0], jnp.maximum(t - self.day, 1e-14), 1e-14)
        return bj.Terms(
            inputs={"PTH": 500 * k * jnp.exp(20 * jnp.log(x) - x - special.gammaln(21))}
        )


def bone_change(supply, **options):
    scenario = bj.Scenario(bj.Buenzli2012(), supply=supply)
    return bj.simulate(scenario, YEAR, observe="BV_change", **options)["BV_change"][-1]


def arrived(supply, times, **options):
    """All that has been supplied by the last time."""
    scenario = bj.Scenario(Decay(k=0, x0=1), supply=supply)
    return bj.simulate(scenario, times, **options)["x"][-1] - 1


@pytest.mark.parametrize("kind", [Series, DeclaredSeries])
def test_a_series_neither_stalls_nor_is_skipped(kind):
    quarterly = kind(days=[0, 90, 180, 270, 365], rate=[500, 200, 50, 300, 650])
    assert bone_change(quarterly) == pytest.approx(-2.116326, abs=3e-6)
    rise = kind(days=[0, 90, 120, 150, 365], rate=[0, 0, 1000, 0, 0])
    assert bone_change(rise) == pytest.approx(-0.5409, abs=5e-5)


def test_a_smooth_pulse_is_felt_while_the_bone_rests():
    assert bone_change(Surge()) == pytest.approx(-0.283894, abs=2e-6)


@pytest.mark.parametrize("day", [0, 10, 29])
@pytest.mark.parametrize("mean_time", [0.37 / 24, 1e-5])
def test_whatever_follows_a_switch_is_felt(day, mean_time):
    assert arrived(Transit(day, mean_time), [0, 30]) == pytest.approx(500, rel=1e-5)


@pytest.mark.parametrize("method", ["fused", diffrax.Tsit5()], ids=["fused", "Tsit5"])
def test_a_narrow_pulse_is_felt_at_a_saved_time_or_with_max_step(method):
    blip, area = Surge(day=200.3, width=1e-3), np.sqrt(2 * np.pi)
    assert arrived(blip, [200.301, 365], method=method) == pytest.approx(area, rel=1e-5)
    hour = Surge(day=200.26, width=0.01, height=100)
    assert arrived(hour, [0, 365], method=method, max_step=0.02) == pytest.approx(area, rel=1e-5)


def test_a_day_is_wide_enough_in_a_run_of_a_century():
    found = arrived(Surge(day=30_000.25, width=1 / 6, height=6), [0, 36_525])
    assert found == pytest.approx(np.sqrt(2 * np.pi), rel=1e-5)


@pytest.mark.parametrize(
    "kind",
    [("box", "day"), ("box by product", "state"), ("bell", "state"), ("table", "VaryingInfusion")],
    ids=" by ".join,
)
def test_drawn_inputs_agree_with_scipy(kind):
    for seed in (1, 2, 5):  # the last two have a height of zero, but not a derivative of zero
        ((value_error, gradient_error),) = drawn.errors(drawn.draw(seed, kind))
        assert value_error < drawn.VALUE_ERROR
        assert gradient_error < drawn.GRADIENT_ERROR


def test_max_step_limits_the_steps_and_raises_their_usual_limit():
    run = bj.simulate(Decay(), [0, 100], max_step=0.001)
    assert 100_000 <= run.steps <= 100_010
    assert run.to_xarray().attrs["max_step"] == 0.001
    assert bj.simulate(Decay(), [0, 100], max_step=np.inf).steps < 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_step": 0}, "above 0"),
        ({"max_step": np.nan}, "above 0"),
        ({"max_step": "1"}, "above 0"),
        ({"max_step": 1e-9}, "needs 1e.11 steps.* Raise max_step.$"),
        ({"max_step": 0.1, "max_steps": 500}, "Raise max_step or max_steps"),
    ],
)
def test_an_unusable_max_step_is_refused(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(Decay(), 100, **options)


def test_only_equations_that_could_hide_something_are_inspected():
    def vigilance(scenario):
        prepared, _ = prepare(scenario)
        observed = tuple(prepared.equations.states)
        return time_course_system(prepared, YEAR, observed, pack=True).equations.vigilance

    class Ageing(bj.Intervention):
        def equations(self, t, y, passed):
            return bj.Terms(inputs={"PTH": jnp.exp(bj.gradual(t) / 1e4)})

    drugs = {"a": bj.Denosumab(days=[0]), "b": bj.Teriparatide(days=[0]), "c": bj.ProstateCancer()}
    built_in = bj.Scenario(bj.Postmenopausal(), **drugs)
    assert vigilance(built_in) is Vigilance.NONE
    assert vigilance(bj.Scenario(Decay(), ageing=Ageing())) is Vigilance.NONE
    assert vigilance(bj.Scenario(Decay(), ageing=Ageing(), surge=Surge())) is Vigilance.DAILY


# VaryingInfusion

DAYS, RATES = np.array([2, 5, 5.5, 9]), np.array([3, 1, 4, 2.0])


def test_a_varying_infusion_is_linear_between_its_days_and_zero_outside_them():
    scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.VaryingInfusion("PTH", DAYS, RATES))
    times = np.arange(0, 11, 0.25)
    run = bj.simulate(scenario, times)
    supply = np.interp(times, DAYS, RATES, left=0, right=0)
    np.testing.assert_allclose(run["PTH"], (250 + supply) / 86, rtol=1e-13)
    exported = run_sbml(bj.to_sbml(scenario), times, ["OCa"])
    np.testing.assert_allclose(exported["OCa"], run["OCa"], rtol=2e-6)
    assert bj.steady_state(scenario)["PTH"] == pytest.approx(250 / 86)


@pytest.mark.parametrize("days", [DAYS, [0, 5, 5.5, 20]], ids=str)
def test_its_derivatives_are_those_of_the_trapezium_rule(days):
    def supplied(days, rates):
        return arrived(bj.VaryingInfusion("PTH", days, rates), [0, 21])

    def trapezium(days, rates):
        return jnp.trapezoid(rates, days)

    arguments = np.array(days, float), RATES
    value, (in_days, in_rates) = jax.value_and_grad(supplied, (0, 1))(*arguments)
    right_in_days, right_in_rates = jax.grad(trapezium, (0, 1))(*arguments)
    assert value == pytest.approx(np.trapezoid(RATES, days), rel=1e-5)
    np.testing.assert_allclose(in_rates, right_in_rates, atol=1e-4)
    np.testing.assert_allclose(in_days, right_in_days, atol=1e-4)


def test_a_long_noisy_series_is_within_the_usual_step_limit():
    days, rates = np.arange(20_000) / 24, np.random.default_rng(0).uniform(0, 9, 20_000)
    found = arrived(bj.VaryingInfusion("PTH", days, rates), [0, 900])
    assert found == pytest.approx(np.trapezoid(rates, days), rel=1e-4)


def test_it_is_saved_and_loaded(tmp_path):
    bj.Scenario(Decay(), pth=bj.VaryingInfusion("PTH", DAYS, 7)).save(tmp_path / "series.toml")
    loaded = bj.load(tmp_path / "series.toml")
    assert loaded["pth.days"].tolist() == DAYS.tolist()
    assert loaded["pth.rate"].tolist() == [7] * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("PHT", DAYS, RATES), "Did you mean 'PTH'"),
        (("PTH", [3], [1]), "use Infusion"),
        (("PTH", DAYS, [1, 2]), "4 days but 2 values"),
        (("PTH", [0, 9, 5], [1, 2, 3]), r"days\[2\] = 5 .* above the entry before it"),
        (("PTH", [0, 5, 5], [1, 2, 3]), "above the entry before it"),
        (("PTH", DAYS, [1, np.nan, 2, 3]), r"rate\[1\] = nan .* finite"),
        (("PTH", DAYS, np.ma.masked_equal(RATES, 4)), "rate has masked entries"),
        (("PTH", np.arange(100_001), 1), "Thin the series"),
    ],
)
def test_a_bad_series_is_refused(arguments, message):
    with pytest.raises(bj.InputError, match=message):
        bj.VaryingInfusion(*arguments)


def test_days_out_of_order_fail_however_they_are_set():
    scenario = bj.Scenario(Decay(), pth=bj.VaryingInfusion("PTH", DAYS, RATES))
    with pytest.raises(bj.InputError, match="entry before it"):
        scenario.replace({"pth.days[1]": 6})
    status = jax.jit(lambda day: bj.simulate(scenario.replace({"pth.days[1]": day}), 9).status)
    assert status(6.0) == bj.Status.INVALID_PARAMETER
