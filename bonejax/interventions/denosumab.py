"""Denosumab, an antibody that binds RANKL.

Its pharmacokinetics show target-mediated drug disposition (TMDD): drug that binds its target is
cleared with it. That route saturates, so the drug lingers at high levels and then falls quickly.
The target in those equations is only a sink for the drug, with values fitted to levels in serum. It
is not the model's RANKL, on which the drug acts through the input `RANKL_bound`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.interventions.schedules import Drug, UsualRegimen
from bonejax.numerics.integrator.inspection import gradual

_MOLAR_MASS = 147_000  # g/mol
_PICOMOLAR_PER_UG_ML = 1e9 / _MOLAR_MASS
# The size of an amount, in mg, for the solver's tolerances. It is far below a dose, because a
# microgram is still enough to act on bone.
_AMOUNT_SCALE = 1e-3


class Denosumab(Drug):
    """Subcutaneous denosumab: `mg` on each of `days`, or `every` so many days in a window.

    That window is from `start` until just before `stop`. The usual regimen is 60 mg every 182.5
    days. Without `every` the doses are daily, with a warning.

    Two compartments with target-mediated loss (Sutjandra et al. 2011, at 66 kg). The free drug
    competes for RANKL (Martínez-Reina and Pivonka 2019). The values come from public
    implementations of those papers, but for `zeta`, which `experiments/calibrate_trials.py` fits
    together with the defaults of `Postmenopausal`, to the same trials.

    >>> one_year = bj.Denosumab(start=0, stop=365, every=182.5, mg=60)
    >>> one_year.days.tolist()
    [0.0, 182.5]
    >>> dosed = bj.Scenario(bj.Buenzli2012(), drug=one_year)
    >>> round(float(bj.simulate(dosed, 11.6)["drug.C"]), 2)
    7.34
    """

    mg: Any = parameter(60.0, "mg", "each dose", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    F: Scalar = parameter(
        0.638,
        "1",
        "bioavailability: the share of a dose that reaches the blood",
        at_least=0,
        at_most=1,
    )
    ka: Scalar = parameter(0.212, "1/day", "rate of absorption", above=0)
    # Where there is a 24, the source's value is per hour.
    CL: Scalar = parameter(3.06e-3 * 24, "L/day", "linear clearance", at_least=0)
    Q: Scalar = parameter(37.9e-3 * 24, "L/day", "flow between the compartments", above=0)
    V1: Scalar = parameter(2.49, "L", "central volume", above=0)
    V2: Scalar = parameter(1.36, "L", "peripheral volume", above=0)
    Kss: Scalar = parameter(0.138, "µg/mL", "drug for half binding of its target", above=0)
    kint: Scalar = parameter(0.00795 * 24, "1/day", "rate of loss of bound drug", at_least=0)
    R0: Scalar = parameter(0.614, "µg/mL", "target without drug", above=0)
    kdeg: Scalar = parameter(0.00148 * 24, "1/day", "rate of loss of free target", above=0)
    k_RANKL: Scalar = parameter(0.333, "1/pM", "affinity of RANKL for the drug", at_least=0)
    zeta: Scalar = parameter(0.097073, "1", "potency in bone; fitted", at_least=0)

    _amounts: ClassVar = "mg"
    _usual_regimen: ClassVar = UsualRegimen("60 mg every six months", every=182.5)
    _brand_names: ClassVar = ("Prolia", "Xgeva")
    observables: ClassVar = {"C": ("µg/mL", "free denosumab in serum")}

    def states(self) -> dict[str, State]:
        """Three amounts of drug, and its target. `Ac` counts both free and bound drug."""
        return {
            "As": State(0.0, "mg", "denosumab under the skin", _AMOUNT_SCALE, "amount"),
            "Ac": State(0.0, "mg", "denosumab in the central compartment", _AMOUNT_SCALE, "amount"),
            "Ap": State(
                0.0, "mg", "denosumab in the peripheral compartment", _AMOUNT_SCALE, "amount"
            ),
            "R": State(self.R0, "µg/mL", "denosumab's target, free and bound", kind="amount"),
        }

    def doses(self) -> dict[str, tuple[jax.Array, jax.Array]]:
        """What will be absorbed of each dose goes under the skin."""
        return {"As": (self.days, self.F * self.mg)}

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """Absorption, exchange, and loss both linear and through the target."""
        # The free level only rises with the drug and falls with its target, so the solver need not
        # search its steps for a narrow band of either.
        total_drug = gradual(y["Ac"]) / self.V1
        C = _free_drug(total_drug, gradual(y["R"]), self.Kss)
        bound = y["R"] * C / (self.Kss + C)

        absorbed = self.ka * y["As"]
        exchanged = self.Q * (C - y["Ap"] / self.V2)
        rates = {
            "As": -absorbed,
            "Ac": absorbed - self.CL * C - self.kint * self.V1 * bound - exchanged,
            "Ap": exchanged,
            # The target is made at `kdeg R0`. It is lost at `kdeg` while free, and `kint` if bound.
            "R": self.kdeg * (self.R0 - y["R"] + bound) - self.kint * bound,
        }
        RANKL_bound = self.zeta * self.k_RANKL * _PICOMOLAR_PER_UG_ML * C
        return Terms(rates, observed={"C": C}, inputs={"RANKL_bound": RANKL_bound})


def _free_drug(total_drug: Scalar, total_target: Scalar, Kss: Scalar) -> Scalar:
    """The concentration `C` of free drug, with binding at its quasi-steady state.

    Free and bound drug add up to the total, `C + total_target C / (Kss + C) = total_drug`, so `C`
    is the positive root of `C² - b C - Kss total_drug`. The usual form, `(b + sqrt(...)) / 2`,
    cancels badly where `b` is negative, which is at the low levels where the drug still acts. This
    is the same root with the square root in the denominator.
    """
    b = total_drug - total_target - Kss
    return 2 * Kss * total_drug / (jnp.sqrt(b**2 + 4 * Kss * total_drug) - b)
