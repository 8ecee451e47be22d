"""Every model against a second transcription of its equations, which needs no outside data."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

import bonejax as bj
from bonejax.core.parameters import declarations
from tests.common import CELLS
from tests.models.scenarios import INFUSIONS, OTHERS, SCENARIOS, TGFB, TIMES, where_known
from tests.reference import equations


class Transcription(NamedTuple):
    terms: Callable
    defaults: dict


TRANSCRIPTIONS = {
    "Lemaire2004": Transcription(equations.lemaire2004, equations.LEMAIRE2004),
    "Pivonka2008": Transcription(equations.pivonka2008, equations.PIVONKA2008),
    "Buenzli2012": Transcription(equations.buenzli2012, equations.BUENZLI2012),
    "Postmenopausal": Transcription(equations.postmenopausal, equations.POSTMENOPAUSAL),
}
EARLIER_MODELS = ("Lemaire2004", "Pivonka2008")
ADDED_STATES = {"pool": 1, "Runx2": 10, "CREB": 10, "Bcl2": 100, "hip_volume": 1, "mineral": 1}
# For each input, a size at which it matters and does not swamp the others.
INPUT_SIZES = {
    "PTH": 300,
    "RANKL": 100,
    "OPG": 100,
    "TGFb": 1e-4,
    "PTH_agonist": 3,
    "proliferation": 0.5,
    "RANKL_bound": 2,
}
pytestmark = pytest.mark.parametrize("name", TRANSCRIPTIONS)


def initial_values(name, parameters):
    cells = {cell: parameters[f"{cell}_bar"] for cell in CELLS}
    return cells | {"BV_change": 0} | (ADDED_STATES if name == "Postmenopausal" else {})


def scattered(values, factor, random):
    """Each value times its own random factor, from `1 / factor` to `factor`."""
    return {name: value * factor ** random.uniform(-1, 1) for name, value in values.items()}


def test_the_defaults(name):
    declared = declarations(getattr(bj, name))
    defaults = {key: each.default for key, each in declared.items() if not each.derived}
    assert defaults == TRANSCRIPTIONS[name].defaults


def test_every_term_at_random_points(name):
    """Parameters are scattered too, or mixing up two that share a default would go unseen."""
    cls = getattr(bj, name)
    random = np.random.default_rng(0)
    for _ in range(8):
        parameters = scattered(TRANSCRIPTIONS[name].defaults, 1.2, random)
        if name in EARLIER_MODELS:
            # Any densities will do for the terms. The next test solves for the true ones.
            parameters |= scattered({f"{cell}_bar": 7e-4 for cell in CELLS}, 2, random)
        else:
            derived = equations.derived_rates(SimpleNamespace(**parameters))
            assert cls(**parameters).derive() == pytest.approx(derived, rel=1e-12, abs=0)
            parameters |= derived
        model = cls(**parameters)

        initial = initial_values(name, parameters)
        assert {key: state.initial for key, state in model.states().items()} == initial

        y = scattered(initial, 2, random)
        y["OBp"] = 5e-3 * 10 ** random.uniform(-1.5, 0.5)  # on either side of OBp_sat
        u = scattered({key: INPUT_SIZES[key] for key in model.inputs}, 2, random)
        found = model.equations(0.0, y, u)
        arguments = (SimpleNamespace(**each) for each in (parameters, y, u))
        rates, observed = TRANSCRIPTIONS[name].terms(*arguments)
        assert found.rates == pytest.approx(rates, rel=1e-10, abs=0)
        assert found.observed == pytest.approx(observed, rel=1e-10, abs=0)


def default_parameters(name):
    """The defaults, with the values that follow from them."""
    terms, defaults = TRANSCRIPTIONS[name]
    if name not in EARLIER_MODELS:
        return defaults | equations.derived_rates(SimpleNamespace(**defaults))
    # The nominal densities only scale the bone rates, which finding them does not need.
    p = SimpleNamespace(**defaults, OBa_bar=1, OCa_bar=1)
    relaxed = equations.integrate(
        lambda t, y: terms(p, y, equations.NO_INPUT)[0],
        dict.fromkeys(CELLS, 1e-3),
        np.array([5000.0]),
    )
    return defaults | {f"{cell}_bar": relaxed[cell][0] for cell in CELLS}


def test_a_treated_course(name):
    """From the model's own start, under every infusion and drug that it accepts."""
    parameters = default_parameters(name)
    p = SimpleNamespace(**parameters)
    infusions = [
        each for key, each in (INFUSIONS | TGFB).items() if f"{key}.rate" in SCENARIOS[name]
    ]
    supplies = [
        (each.ligand, float(each.rate), float(each.start), float(each.stop)) for each in infusions
    ]
    antibody_days = OTHERS["drug"].days.tolist()
    injection_days = OTHERS["shots"].days.tolist()

    def rates(t, y):
        u = SimpleNamespace(**vars(equations.NO_INPUT))
        for ligand, rate, start, stop in supplies:
            setattr(u, ligand, rate if start <= t < stop else 0)
        # The earlier models read neither drug's input.
        drug_rates, u.RANKL_bound = equations.denosumab(t, y, antibody_days, mg=[6, 30])
        u.PTH_agonist = equations.teriparatide(t, injection_days, ug=20)
        return TRANSCRIPTIONS[name].terms(p, y, u)[0] | drug_rates

    initial = initial_values(name, parameters)
    switches = [day for *_, start, stop in supplies for day in (start, stop) if day < TIMES[-1]]
    no_drug = {"Ac": 0, "Ap": 0, "R": 0.614}
    events = [*switches, *antibody_days, *injection_days]
    expected = equations.integrate(rates, initial | no_drug, TIMES, events)

    untranscribed = {"cancer.PCa_max": 0, "shift.factor": 1, "shift.offset": 0}
    scenario = where_known(SCENARIOS[name], untranscribed | {"drug.mg": [6, 30]})
    run = bj.simulate(scenario, TIMES, rtol=1e-9)
    for state in initial:
        size = np.abs(expected[state]).max()
        np.testing.assert_allclose(
            run[state], expected[state], rtol=0, atol=1e-7 * size, err_msg=state
        )
