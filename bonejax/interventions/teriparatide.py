"""Teriparatide, the first 34 amino acids of PTH, which are the part that binds its receptor."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.interventions.schedules import Drug

_MOLAR_MASS = 4117.8  # g/mol
_PICOMOLAR_PER_PG_ML = 1e3 / _MOLAR_MASS
_PG_ML_PER_UG_L = 1e3


class Teriparatide(Drug):
    """Subcutaneous teriparatide: `ug` on each of `days`, or `every` so many days in a window.

    That window is from `start` until just before `stop`. Without `every` the doses are daily,
    which at 20 µg is the usual regimen.

    One compartment, whose level adds to what the PTH receptor sees. The values come from a public
    implementation of the drug's pharmacokinetics.

    >>> dosed = bj.Scenario(bj.Buenzli2012(), pth=bj.Teriparatide(start=0, stop=730, ug=20))
    >>> round(float(bj.simulate(dosed, 0.5 / 24)["pth.C"]))
    122
    """

    ug: Any = parameter(20.0, "µg", "each dose", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    F: Scalar = parameter(
        0.95,
        "1",
        "bioavailability: the share of a dose that reaches the blood",
        at_least=0,
        at_most=1,
    )
    # The source's rates are per hour, hence the 24.
    ka: Scalar = parameter(4.38 * 24, "1/day", "rate of absorption", above=0)
    ke: Scalar = parameter(0.693 * 24, "1/day", "rate of elimination", above=0)
    V: Scalar = parameter(110.0, "L", "volume of distribution", above=0)

    _amounts: ClassVar = "ug"
    _brand_names: ClassVar = ("Forteo", "Forsteo")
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
        absorbed = self.ka * y["As"]
        C = _PG_ML_PER_UG_L * y["Ac"] / self.V
        rates = {"As": -absorbed, "Ac": absorbed - self.ke * y["Ac"]}
        return Terms(rates, observed={"C": C}, inputs={"PTH_agonist": _PICOMOLAR_PER_PG_ML * C})
