"""The model of Lemaire et al. (2004), J Theor Biol 229:293."""

import dataclasses
from typing import ClassVar

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Terms, Values
from bonejax.models.building_blocks import SHARED_OBSERVABLES, EarlierModel, terms_at_turnover


class Lemaire2004(EarlierModel):
    """The first model of the RANK-RANKL-OPG pathway. Its R, B and C are `OBp`, `OBa` and `OCa`.

        R' = D_R piC - f0 dB R / piC
        B' = f0 dB R / piC - kB B
        C' = D_C piL - D_A piC C

    `piC` is the occupancy of TGF-β receptors, and `piL` that of RANK.
    The values are those of BioModels BIOMD0000000278, not checked against the article.

    >>> f"{bj.Scenario(bj.Lemaire2004())['OCa_bar']:.6e}"
    '9.127528e-04'
    """

    _: dataclasses.KW_ONLY
    Cs: Scalar = parameter(5e-3, "pM", "osteoclasts for half TGF-β occupancy", above=0)
    D_A: Scalar = parameter(0.7, "1/day", "greatest rate of osteoclast apoptosis", above=0)
    dB: Scalar = parameter(0.7, "1/day", "greatest rate of OBp maturation", above=0)
    D_C: Scalar = parameter(2.1e-3, "pM/day", "maturation of osteoclast precursors", above=0)
    D_R: Scalar = parameter(7e-4, "pM/day", "greatest commitment to OBp", above=0)
    f0: Scalar = parameter(0.05, "1", "TGF-β occupancy without osteoclasts", above=0, at_most=1)
    K: Scalar = parameter(10.0, "pM", "RANK receptors", at_least=0)
    k1: Scalar = parameter(1e-2, "1/pM/day", "rate of OPG-RANKL binding", at_least=0)
    k2: Scalar = parameter(10.0, "1/day", "rate of OPG-RANKL unbinding", above=0)
    k3: Scalar = parameter(5.8e-4, "1/pM/day", "rate of RANK-RANKL binding", above=0)
    k4: Scalar = parameter(1.7e-2, "1/day", "rate of RANK-RANKL unbinding", above=0)
    k5: Scalar = parameter(0.02, "1/pM/day", "rate of PTH binding", above=0)
    k6: Scalar = parameter(3.0, "1/day", "rate of PTH unbinding", above=0)
    kB: Scalar = parameter(0.189, "1/day", "rate of osteoblast loss", above=0)
    KLP: Scalar = parameter(3e6, "1", "most RANKL that one OBa carries", above=0)
    kO: Scalar = parameter(0.35, "1/day", "degradation rate of OPG", above=0)
    KOP: Scalar = parameter(2e5, "1/day", "least OPG made by each OBp", at_least=0)
    kP: Scalar = parameter(86.0, "1/day", "degradation rate of PTH", above=0)
    rL: Scalar = parameter(1e3, "pM/day", "RANKL made and lost", above=0)
    S_P: Scalar = parameter(250.0, "pM/day", "PTH made by the body", above=0)

    inputs: ClassVar = ("PTH", "RANKL", "OPG")
    observables: ClassVar = SHARED_OBSERVABLES | {
        "piC": ("1", "TGF-β receptor occupancy"),
        "piP": ("1", "PTH receptor occupancy"),
        "piL": ("1", "RANK occupancy"),
    }

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """Three receptor occupancies set the flows, and the flows set the rates."""
        R = y["OBp"]
        B = y["OBa"]
        C = y["OCa"]

        # Resorption releases TGF-β, so the osteoclasts stand in for its concentration.
        piC = (C + self.f0 * self.Cs) / (C + self.Cs)

        # This is not quite act(PTH / (k6 / k5)): the body's own PTH, which is far below that
        # dissociation constant, is left out of the denominator, and only infused PTH is kept.
        PTH = (u["PTH"] + self.S_P) / self.kP
        piP = PTH / (u["PTH"] / self.kP + self.k6 / self.k5)

        # Here pre-osteoblasts make OPG and osteoblasts carry RANKL. The later models swap them.
        OPG = (u["OPG"] + self.KOP * R / piP) / self.kO
        bound_per_free = self.k3 * self.K / self.k4 + self.k1 * OPG / self.k2
        RANKL = self.KLP * piP * B * (1 + u["RANKL"] / self.rL) / (1 + bound_per_free)
        piL = self.k3 / self.k4 * RANKL

        signals = {"PTH": PTH, "OPG": OPG, "RANKL": RANKL, "piC": piC, "piP": piP, "piL": piL}
        flows = {
            "committed": self.D_R * piC,
            "matured": self.f0 * self.dB * R / piC,
            "OBa_lost": self.kB * B,
            "recruited": self.D_C * piL,
            "OCa_lost": self.D_A * piC * C,
        }
        return terms_at_turnover(self, y, signals, flows)
