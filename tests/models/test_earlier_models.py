"""`Lemaire2004` and `Pivonka2008`, against other people's implementations of them."""

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from tests.common import CELLS
from tests.models.peers import load_sbml
from tests.models.scenarios import SCENARIOS, TIMES, untreated
from tests.outside_data import outside_data

STEADY_STATES = {
    "Lemaire2004": [7.734377444e-4, 7.283395929e-4, 9.127528389e-4],
    "Pivonka2008": [6.196390628e-4, 5.583931900e-4, 8.069635263e-4],
}


def infused(name, times):
    """The cells under PTH from day 20 to day 80. Runs as long as `TIMES` compile nothing new."""
    scenario = untreated(SCENARIOS[name]).replace(
        {"pth.rate": 1000, "pth.start": 20, "pth.stop": 80}
    )
    pieces = []
    for some_times in np.resize(times, (2, len(TIMES))):
        run = bj.simulate(scenario, some_times)
        pieces.append(np.column_stack([run[cell] for cell in CELLS]))
    return np.vstack(pieces)[: len(times)]


@pytest.mark.parametrize("name", STEADY_STATES)
def test_it_starts_at_the_published_steady_state(name):
    np.testing.assert_allclose(infused(name, [0.0])[0], STEADY_STATES[name], rtol=1e-9)


@pytest.mark.parametrize("name", STEADY_STATES)
def test_it_matches_the_bone_models_package(name):
    theirs = pd.read_csv(outside_data(f"peers/{name.lower()}_pth_days20to80.csv")).to_numpy()
    np.testing.assert_allclose(infused(name, theirs[:, 0]), theirs[:, 1:], rtol=5e-6)


def test_lemaire_matches_biomodels():
    runner = load_sbml(str(outside_data("peers/BIOMD0000000278.xml")))
    runner.timeCourseSelections = ["R", "B", "C"]
    runner.simulate(0, 2000, 2)
    pieces = []
    for rate, days in ((0, 20), (1000, 60), (0, 20)):
        runner["I_P"] = rate
        pieces.append(np.array(runner.simulate(0, days, days + 1))[1:])
    np.testing.assert_allclose(infused("Lemaire2004", TIMES)[1:], np.vstack(pieces), rtol=5e-6)


def test_the_angle_is_that_of_two_steady_states():
    scenario = untreated(SCENARIOS["Lemaire2004"]).replace({"pth.stop": np.inf})
    up, down = (
        bj.simulate(scenario.replace({"pth.rate": r}), 100 * TIMES, rtol=1e-11) for r in (0.1, -0.1)
    )
    slopes = [(up[name] - down[name])[-1] for name in ("formation", "resorption")]
    assert bj.pth_angle(scenario.model) == pytest.approx(
        np.degrees(np.arctan2(*slopes)) - 45, abs=1e-4
    )


@pytest.mark.parametrize(
    ("model", "intervention"),
    [
        (bj.Lemaire2004(), bj.Infusion("TGFb", rate=1)),
        (bj.Pivonka2008(), bj.ProstateCancer()),
        (bj.Lemaire2004(), bj.Denosumab(days=[0])),
    ],
)
def test_what_a_model_cannot_receive_is_refused_by_name(model, intervention):
    names = f"{type(model).__name__} cannot receive 'mine' .{type(intervention).__name__}"
    with pytest.raises(bj.InputError, match=names):
        bj.Scenario(model, mine=intervention)
