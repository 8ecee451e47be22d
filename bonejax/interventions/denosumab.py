"""Denosumab, an antibody that binds RANKL."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.interventions.drug import Drug
from bonejax.models.fitted import FITTED
from bonejax.numerics.integrator.inspection import gradual

_PICOMOLAR = 1e9 / 147_000  # in 1 µg/mL, at 147 kDa


class Denosumab(Drug):
    """Subcutaneous denosumab: `mg` on each of `days`, or daily from `start` until `stop`.

    Two compartments with target-mediated loss (Sutjandra et al. 2011, at 66 kg). The free drug
    competes for RANKL (Martínez-Reina and Pivonka 2019). The values come from public
    implementations of those papers, but for `zeta`, which is fitted with `Postmenopausal`.

    >>> dosed = bj.Scenario(bj.Buenzli2012(), drug=bj.Denosumab(days=[0, 180], mg=60))
    >>> round(float(bj.simulate(dosed, 11.6)["drug.C"]), 2)
    7.34
    """

    mg: Any = parameter(60.0, "mg", "each dose", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    F: Scalar = parameter(0.638, "1", "share of a dose that is absorbed", at_least=0, at_most=1)
    ka: Scalar = parameter(0.212, "1/day", "rate of absorption", above=0)
    CL: Scalar = parameter(3.06e-3 * 24, "L/day", "linear clearance", at_least=0)
    Q: Scalar = parameter(37.9e-3 * 24, "L/day", "flow between the compartments", above=0)
    V1: Scalar = parameter(2.49, "L", "central volume", above=0)
    V2: Scalar = parameter(1.36, "L", "peripheral volume", above=0)
    Kss: Scalar = parameter(0.138, "µg/mL", "drug for half binding of its target", above=0)
    kint: Scalar = parameter(0.00795 * 24, "1/day", "rate of loss of bound drug", at_least=0)
    R0: Scalar = parameter(0.614, "µg/mL", "target without drug", above=0)
    kdeg: Scalar = parameter(0.00148 * 24, "1/day", "rate of loss of free target", above=0)
    k_RANKL: Scalar = parameter(0.333, "1/pM", "affinity of RANKL for the drug", at_least=0)
    zeta: Scalar = parameter(FITTED["drug.zeta"], "1", "potency in bone; fitted", at_least=0)

    _amounts: ClassVar = "mg"
    observables: ClassVar = {"C": ("µg/mL", "free denosumab in serum")}

    def states(self) -> dict[str, State]:
        """Three amounts of drug, and its target. A microgram is still enough to act on bone."""
        return {
            "As": State(0.0, "mg", "denosumab under the skin", 1e-3, "amount"),
            "Ac": State(0.0, "mg", "denosumab in the central compartment", 1e-3, "amount"),
            "Ap": State(0.0, "mg", "denosumab in the peripheral compartment", 1e-3, "amount"),
            "R": State(self.R0, "µg/mL", "denosumab's target, free and bound", kind="amount"),
        }

    def doses(self) -> dict[str, tuple[jax.Array, jax.Array]]:
        """What will be absorbed of each dose goes under the skin."""
        return {"As": (self.days, self.F * self.mg)}

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """Absorption, exchange, and loss both linear and through the target."""
        total = gradual(y["Ac"]) / self.V1
        b = total - gradual(y["R"]) - self.Kss
        # The usual (b + root) / 2 cancels badly at the low levels where the drug still acts.
        C = 2 * self.Kss * total / (jnp.sqrt(b**2 + 4 * self.Kss * total) - b)
        bound = y["R"] * C / (self.Kss + C)
        absorbed, exchanged = self.ka * y["As"], self.Q * (C - y["Ap"] / self.V2)
        rates = {
            "As": -absorbed,
            "Ac": absorbed - self.CL * C - self.kint * self.V1 * bound - exchanged,
            "Ap": exchanged,
            "R": self.kdeg * (self.R0 - y["R"] + bound) - self.kint * bound,
        }
        return Terms(rates, {"C": C}, {"RANKL_bound": self.zeta * self.k_RANKL * _PICOMOLAR * C})
