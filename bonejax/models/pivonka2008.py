"""The model of Pivonka et al. (2008), Bone 43:249."""

import dataclasses
from typing import ClassVar

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Terms, Values
from bonejax.models.building_blocks import (
    EarlierModel,
    act,
    quasi_steady_OPG,
    rep,
    terms_at_turnover,
)


class Pivonka2008(EarlierModel):
    """The 2012 model's forerunner: no proliferation, and RANKL made at a rate that ignores `OBp`.

        OBp' = D_OBu act(TGFb) - D_OBp rep(TGFb) OBp
        OBa' = D_OBp rep(TGFb) OBp - A_OBa OBa
        OCa' = D_OCp act(RANK RANKL) - A_OCa act(TGFb) OCa

    The values are those of the `bone-models` 0.1.0 package, not checked against the article.

    >>> f"{bj.Scenario(bj.Pivonka2008())['OCa_bar']:.6e}"
    '8.069635e-04'
    """

    _: dataclasses.KW_ONLY
    D_OBu: Scalar = parameter(7e-4, "pM/day", "greatest commitment to OBp", above=0)
    D_OCp: Scalar = parameter(2.1e-3, "pM/day", "greatest maturation of OCp", above=0)
    D_OBp: Scalar = parameter(
        0.2674077909527713, "1/day", "greatest rate of OBp maturation", above=0
    )
    A_OBa: Scalar = parameter(0.189, "1/day", "rate of osteoblast apoptosis", above=0)
    A_OCa: Scalar = parameter(0.7, "1/day", "greatest rate of osteoclast apoptosis", above=0)
    k_TGFb_OBu: Scalar = parameter(
        4.545454545454545e-3, "pM", "TGF-β for half effect on OBu", above=0
    )
    k_TGFb_OCa: Scalar = parameter(
        4.545454545454545e-3, "pM", "TGF-β for half effect on OCa", above=0
    )
    k_TGFb_OBp: Scalar = parameter(
        1.415624253823446e-3, "pM", "TGF-β for half effect on OBp", above=0
    )
    k_RANKL_OCp: Scalar = parameter(4.457452802710724, "pM", "bound RANK for half effect", above=0)
    k_PTH_act: Scalar = parameter(150.0, "pM", "PTH for half activation of RANKL", above=0)
    k_PTH_rep: Scalar = parameter(
        0.2225814277099542, "pM", "PTH for half repression of OPG", above=0
    )
    beta_PTH: Scalar = parameter(250.0, "pM/day", "PTH made by the body", above=0)
    D_PTH: Scalar = parameter(86.0, "1/day", "degradation rate of PTH", above=0)
    beta_OPG: Scalar = parameter(1.624900337835679e8, "1/day", "OPG made by each OBa", at_least=0)
    D_OPG: Scalar = parameter(0.35, "1/day", "degradation rate of OPG", above=0)
    OPG_sat: Scalar = parameter(2e8, "pM", "OPG at which its production stops", above=0)
    beta_RANKL: Scalar = parameter(168.4195714712206, "pM/day", "RANKL made in all", above=0)
    D_RANKL: Scalar = parameter(
        10.132471014805027, "1/day", "degradation rate of RANKL", at_least=0
    )
    N_RANKL: Scalar = parameter(
        2.703476379131062e6, "1", "most RANKL that one OBp carries", above=0
    )
    RANK: Scalar = parameter(10.0, "pM", "RANK receptors", above=0)
    k_RANKL_OPG: Scalar = parameter(1e-3, "1/pM", "affinity of RANKL for OPG", at_least=0)
    k_RANKL_RANK: Scalar = parameter(
        3.411764705882353e-2, "1/pM", "affinity of RANKL for RANK", above=0
    )

    inputs: ClassVar = ("PTH", "RANKL", "OPG", "TGFb")

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """Signals set the flows, and the flows set the rates."""
        # Resorption releases TGF-β, and the model's constants make the two numerically equal.
        TGFb = y["OCa"] + u["TGFb"]
        PTH = (u["PTH"] + self.beta_PTH) / self.D_PTH
        OPG = quasi_steady_OPG(self, y["OBa"], PTH, u["OPG"])

        # Pre-osteoblasts can carry only so much RANKL, and PTH raises that capacity. Production
        # against degradation sets how much of it is filled, and RANK and OPG bind most of that.
        capacity = self.N_RANKL * y["OBp"] * act(PTH / self.k_PTH_act)
        filled = (self.beta_RANKL + u["RANKL"]) / (self.beta_RANKL + self.D_RANKL * capacity)
        RANKL = capacity * filled / (1 + self.k_RANKL_OPG * OPG + self.k_RANKL_RANK * self.RANK)

        signals = {"TGFb": TGFb, "PTH": PTH, "OPG": OPG, "RANKL": RANKL}
        flows = {
            "committed": self.D_OBu * act(TGFb / self.k_TGFb_OBu),
            "matured": self.D_OBp * rep(TGFb / self.k_TGFb_OBp) * y["OBp"],
            "OBa_lost": self.A_OBa * y["OBa"],
            "recruited": self.D_OCp * act(self.k_RANKL_RANK * self.RANK * RANKL / self.k_RANKL_OCp),
            "OCa_lost": self.A_OCa * act(TGFb / self.k_TGFb_OCa) * y["OCa"],
        }
        return terms_at_turnover(self, y, signals, flows)
