import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.models.peers import libsbml, run_sbml
from tests.sweeps.functions import Knobs


@pytest.mark.parametrize("factor", [lambda t: jnp.exp(1j * t).real, lambda t: abs(t + 0j)])
def test_complex_numbers_are_refused_by_name(factor):
    class Circling(Knobs):
        def equations(self, t, y, u):
            return bj.Terms({"x": -factor(t) * y["x"]})

    with pytest.raises(bj.InputError, match="Complex numbers cannot be exported"):
        bj.to_sbml(Circling())


def test_the_parser_searches_no_more_ids_for_more_doses(monkeypatch):
    """It searches them all for each word, which would make the export quadratic."""
    parse, searched = libsbml.parseL3FormulaWithModel, set()

    def counting(formula, model):
        searched.add(model.getNumParameters())
        return parse(formula, model)

    monkeypatch.setattr(libsbml, "parseL3FormulaWithModel", counting)
    for days in (3, 40):
        text = bj.to_sbml(bj.Scenario(bj.Postmenopausal(), pth=bj.Teriparatide(start=0, stop=days)))
        assert text.count("<event ") == days
    assert len(searched) == 1


def test_a_long_sum_and_a_parameter_named_as_a_constant():
    class Summing(Knobs):
        pi: bj.Scalar = bj.parameter(0.5, "1", "an activation, as the papers call it")
        shares: jnp.ndarray = bj.parameter(None, "1", "many numbers", many=True)

        def equations(self, t, y, u):
            return bj.Terms({"x": self.pi * self.shares.sum()})

    text = bj.to_sbml(Summing(shares=np.arange(1001.0)))
    assert run_sbml(text, [0, 2], ["x"])["x"][-1] == pytest.approx(1 + 1000 * 1001 / 2)
