"""What is set before day 0 is not felt until then, and a warning says so."""

import warnings

import jax
import numpy as np
import pytest

import bonejax as bj
from tests.common import Bolus, Decay

EARLY = r"before day 0.*add the same number of days"
INFUSED = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=3))


class Lagged(bj.Intervention):
    day: bj.Scalar = bj.parameter(0.0, "day", "when it is ordered")
    lag: float = 5.0

    def switches(self):
        return (self.day + self.lag,)


def test_an_early_infusion_acts_from_day_0():
    with pytest.warns(UserWarning, match=rf"pth \(Infusion\) .*{EARLY}") as caught:
        scenario = bj.Scenario(Decay(), pth=bj.Infusion("PTH", rate=3, start=-100))
    assert [each.filename for each in caught] == [__file__]
    assert bj.simulate(scenario, 2.0)["x"] == pytest.approx(10 - 8 * np.exp(-0.6), rel=1e-5)


@pytest.mark.parametrize(
    "intervention",
    [
        bj.Infusion("PTH", rate=3, start=-100, stop=-50),
        bj.Perturbation("P_OBp", factor=2, start=-1),
        bj.ProstateCancer(start=-30),
        Lagged(day=-6),
        Bolus(days=[7, -7], mg=[1, 1]),
    ],
    ids=lambda intervention: type(intervention).__name__,
)
def test_any_switch_or_dose_before_day_0_warns(intervention):
    with pytest.warns(UserWarning, match=EARLY):
        bj.Scenario(bj.Buenzli2012(), early=intervention)


def test_replace_and_a_file_warn_once(tmp_path):
    with pytest.warns(UserWarning, match=EARLY):
        early = INFUSED.replace({"pth.start": -1})
    early.replace({"pth.rate": 1, "k": 1}).save(tmp_path / "early.toml")
    bj.Scenario(early, more=bj.Infusion("PTH", rate=1))
    with pytest.warns(UserWarning, match=EARLY) as caught:
        bj.load(tmp_path / "early.toml")
    assert [each.filename for each in caught] == [__file__]


def test_a_loop_over_early_days_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for day in range(-100, 0):
            INFUSED.replace({"pth.start": day})
    assert len(caught) == 1


def test_nothing_else_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bj.Scenario(Decay(), on_time=Lagged(day=-5), always=Lagged(lag=-np.inf))
        jax.jit(lambda day: INFUSED.replace({"pth.start": day}))(1.0)


def test_a_sweep_that_starts_before_day_0_warns():
    scenario = bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400))
    with pytest.warns(UserWarning, match="before day 0"):
        bj.sweep(lambda s: s["pth.start"], scenario, grid={"pth.start": [-10, 0, 10]})
