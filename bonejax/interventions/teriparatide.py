"""Teriparatide, the active fragment of PTH."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.interventions.drug import Drug

_PICOMOLAR = 1e3 / 4117.8  # in 1 pg/mL


class Teriparatide(Drug):
    """Subcutaneous teriparatide: `ug` on each of `days`, or daily from `start` until `stop`.

    One compartment, whose level adds to what the PTH receptor sees. The values come from a public
    implementation of the drug's pharmacokinetics.

    >>> dosed = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(start=0, stop=730, ug=20))
    >>> round(float(bj.simulate(dosed, 0.5 / 24)["pth.C"]))
    122
    """

    ug: Any = parameter(20.0, "µg", "each dose", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    F: Scalar = parameter(0.95, "1", "share of a dose that is absorbed", at_least=0, at_most=1)
    ka: Scalar = parameter(4.38 * 24, "1/day", "rate of absorption", above=0)
    ke: Scalar = parameter(0.693 * 24, "1/day", "rate of elimination", above=0)
    V: Scalar = parameter(110.0, "L", "volume of distribution", above=0)

    _amounts: ClassVar = "ug"
    observables: ClassVar = {"C": ("pg/mL", "teriparatide in serum")}

    def states(self) -> dict[str, State]:
        """The drug before and after it is absorbed."""
        return {
            "As": State(0.0, "µg", "teriparatide under the skin", kind="amount"),
            "Ac": State(0.0, "µg", "teriparatide in the body", kind="amount"),
        }

    def doses(self) -> dict[str, tuple[jax.Array, jax.Array]]:
        """What will be absorbed of each dose goes under the skin."""
        return {"As": (self.days, self.F * self.ug)}

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """First-order absorption and elimination."""
        absorbed, C = self.ka * y["As"], 1e3 * y["Ac"] / self.V
        rates = {"As": -absorbed, "Ac": absorbed - self.ke * y["Ac"]}
        return Terms(rates, {"C": C}, {"PTH_agonist": _PICOMOLAR * C})
