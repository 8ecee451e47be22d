"""What the docstrings of `signals` and `flows` promise to a subclass that overrides them."""

import dataclasses

import pytest

import bonejax as bj
from tests.common import CELLS


@pytest.mark.parametrize("base", [bj.Buenzli2012, bj.Postmenopausal])
def test_health_stays_steady_and_added_entries_are_observed(base):
    class Inhibited(base):
        def signals(self, y, u):
            return super().signals(y, u) | {"inhibitor": 3 * y["OBa"] / self.OBa_bar}

        def flows(self, y, u, signals):
            flows = super().flows(y, u, signals)
            flows["committed"] /= 1 + signals["inhibitor"]
            return flows | {"buried": flows["OBa_lost"] / 10}

    derived = Inhibited().derive()
    assert derived["D_OBu"] == pytest.approx(4 * float(base().derive()["D_OBu"]))

    model = dataclasses.replace(Inhibited(), **derived)
    y = {name: state.initial for name, state in model.states().items()}
    rates, observed, _ = model.equations(0.0, y, dict.fromkeys(model.inputs, 0.0))
    assert [rates[cell] for cell in CELLS] == pytest.approx([0, 0, 0], abs=1e-18)
    assert observed["inhibitor"] == pytest.approx(3)
    assert observed["buried"] == pytest.approx(float(observed["matured"]) / 10)
