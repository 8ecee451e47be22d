"""What the interventions refuse, and how perturbations combine."""

import numpy as np
import pytest

import bonejax as bj
from tests.common import RICH, Decay


@pytest.mark.parametrize(("kind", "first"), [(bj.Infusion, "PTH"), (bj.Perturbation, "P_OBp")])
@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"start": 20, "stop": 10}, "stop = 10 .* at least start = 20"),
        ({"start": np.nan}, "start = nan .* finite"),
        ({"stop": np.nan}, "stop = nan"),
        ({"strat": 1}, "Did you mean 'start'"),
    ],
)
def test_bad_windows(kind, first, window, message):
    with pytest.raises(bj.InputError, match=message):
        kind(first, 1, **window)


def test_replace_cannot_move_a_start_past_its_stop():
    with pytest.raises(bj.InputError, match=r"pth\.stop = 10 .* at least pth\.start = 20"):
        RICH.replace({"pth.stop": 10}).replace({"pth.start": 20})


def test_a_misspelt_ligand():
    with pytest.raises(bj.InputError, match="Did you mean 'RANKL'"):
        bj.Infusion("RankL", rate=1)
    with pytest.raises(bj.InputError, match="Did you mean 'RANKL'"):
        bj.VaryingInfusion("RankL", days=[0, 1], rate=1)


@pytest.mark.parametrize("name", ["nu", "OBa_bar", "pth.start", "cancer.start"])
def test_a_perturbation_that_could_have_no_effect(name):
    with pytest.raises(bj.InputError, match=f"perturbation of {name} could have no effect"):
        bj.Scenario(RICH, change=bj.Perturbation(name, factor=2))


def test_a_misspelt_perturbation():
    with pytest.raises(bj.InputError, match="Did you mean 'P_OBp'"):
        bj.Scenario(bj.Buenzli2012(), change=bj.Perturbation("P_Obp", factor=2))


def test_perturbations_apply_in_the_order_given():
    scenario = bj.Scenario(
        Decay(k=0.1, x0=1),
        first=bj.Perturbation("k", offset=0.2, start=1, stop=3),
        second=bj.Perturbation("k", factor=2, start=2, stop=4),
    )
    expected = np.exp(-np.cumsum([0.1, 0.3, 0.6, 0.2, 0.1]))
    np.testing.assert_allclose(bj.simulate(scenario, [1, 2, 3, 4, 5])["x"], expected, rtol=2e-6)
