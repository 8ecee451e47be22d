"""Buenzli, Pivonka, Gardiner and Smith (2012), J Theor Biol 307:42."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Model, State, Terms, Values, replace_unchecked
from bonejax.models.binding import act, opg, rep
from bonejax.models.cells import BONE, balance, cell_states
from bonejax.numerics.integrator.inspection import gradual


class Buenzli2012(Model):
    """Pre-osteoblasts, osteoblasts and osteoclasts, coupled by RANKL, OPG, TGF-β and PTH.

        OCa' = D_OCp act(RANKL) OCp - A_OCa act(TGFb) OCa                       (3, 6, 7)
        OBp' = D_OBu act(TGFb) OBu - D_OBp rep(TGFb) OBp
               + P_OBp max(0, 1 - OBp / OBp_sat) OBp                            (4, 8, 9, 12)
        OBa' = D_OBp rep(TGFb) OBp - A_OBa OBa                                  (5, 9)
        BV'  = k_form OBa - k_res OCa                                           (11)

    The numbers are the paper's. Four rates are derived, so that the nominal densities are an exact
    steady state. The paper's table misprints two of them and rounds the others; see docs/model.md.

    >>> round(float(bj.steady_state(bj.Buenzli2012(nu=0.3))["formation"]), 9)
    0.02
    """

    _: dataclasses.KW_ONLY
    nu: Scalar = parameter(0.5, "1", "share of new OBp from proliferation", at_least=0, at_most=1)
    OBp_sat: Scalar = parameter(5e-3, "pM", "OBp at which proliferation stops", above="OBp_bar")
    OBp_bar: Scalar = parameter(1e-3, "pM", "nominal density of pre-osteoblasts", above=0)
    OBa_bar: Scalar = parameter(5e-4, "pM", "nominal density of osteoblasts", above=0)
    OCa_bar: Scalar = parameter(1e-4, "pM", "nominal density of osteoclasts", above=0)
    OBu: Scalar = parameter(1e-3, "pM", "density of uncommitted progenitors", above=0)
    OCp: Scalar = parameter(1e-3, "pM", "density of pre-osteoclasts", above=0)
    k_res: Scalar = parameter(200.0, "%/pM/day", "bone resorbed by osteoclasts", above=0)
    k_form: Scalar = parameter(40.0, "%/pM/day", "bone formed by osteoblasts", at_least=0)
    n_TGFb: Scalar = parameter(0.01, "pM", "TGF-β stored in bone", above=0)
    A_OCa: Scalar = parameter(5.65, "1/day", "greatest rate of osteoclast apoptosis", at_least=0)
    D_OBp: Scalar = parameter(0.166, "1/day", "greatest rate of OBp maturation", at_least=0)
    k_RANKL_OCp: Scalar = parameter(16.65, "pM", "RANKL for half effect on OCp", above=0)
    k_TGFb_OCa: Scalar = parameter(5.63e-4, "pM", "TGF-β for half effect on OCa", above=0)
    k_TGFb_OBu: Scalar = parameter(5.63e-4, "pM", "TGF-β for half effect on OBu", above=0)
    k_TGFb_OBp: Scalar = parameter(1.75e-4, "pM", "TGF-β for half effect on OBp", above=0)
    k_PTH_act: Scalar = parameter(150.0, "pM", "PTH for half activation of RANKL", above=0)
    k_PTH_rep: Scalar = parameter(0.222, "pM", "PTH for half repression of OPG", above=0)
    k_RANKL_RANK: Scalar = parameter(0.034, "1/pM", "affinity of RANKL for RANK", at_least=0)
    k_RANKL_OPG: Scalar = parameter(1e-3, "1/pM", "affinity of RANKL for OPG", at_least=0)
    beta_RANKL: Scalar = parameter(1.68e5, "1/day", "RANKL made by each OBp", above=0)
    beta_OPG: Scalar = parameter(1.63e8, "1/day", "OPG made by each OBa", at_least=0)
    beta_PTH: Scalar = parameter(250.0, "pM/day", "PTH made by the body", above=0)
    N_RANKL: Scalar = parameter(2.7e6, "1", "most RANKL that one OBp carries", above=0)
    N_RANK: Scalar = parameter(1e4, "1", "RANK receptors on each OCp", at_least=0)
    OPG_sat: Scalar = parameter(2e8, "pM", "OPG at which its production stops", above=0)
    D_TGFb: Scalar = parameter(2.0, "1/day", "degradation rate of TGF-β", above=0)
    D_RANKL: Scalar = parameter(10.0, "1/day", "degradation rate of RANKL", at_least=0)
    D_OPG: Scalar = parameter(0.35, "1/day", "degradation rate of OPG", above=0)
    D_PTH: Scalar = parameter(86.0, "1/day", "degradation rate of PTH", above=0)
    P_OBp: Scalar = parameter(None, "1/day", "greatest rate of OBp proliferation", at_least=0)
    D_OBu: Scalar = parameter(None, "1/day", "greatest rate of commitment to OBp", at_least=0)
    A_OBa: Scalar = parameter(None, "1/day", "rate of osteoblast apoptosis", at_least=0)
    D_OCp: Scalar = parameter(None, "1/day", "greatest rate of OCp maturation", at_least=0)

    inputs: ClassVar = (
        *("PTH", "RANKL", "OPG", "TGFb"),  # outside supplies, in pM/day
        "PTH_agonist",  # another ligand of the PTH receptor, in pM
        "proliferation",  # a relative rise in P_OBp
        "RANKL_bound",  # RANKL bound by something else, for each free RANKL
    )
    observables: ClassVar = BONE

    def states(self) -> dict[str, State]:
        """Three cell populations, and the bone that they add up to."""
        return cell_states(self)

    def signals(self, y: Values, u: Values) -> dict[str, Scalar]:
        """The four ligands, which settle much faster than the cells (27 to 31)."""
        TGFb = (u["TGFb"] + self.n_TGFb * self.k_res * y["OCa"]) / self.D_TGFb
        PTH = (u["PTH"] + self.beta_PTH) / self.D_PTH
        agonist = PTH + u["PTH_agonist"]
        OPG = opg(self, y["OBa"], agonist, u["OPG"])
        RANK = self.N_RANK * self.OCp
        bound = self.k_RANKL_RANK * RANK + u["RANKL_bound"] + self.k_RANKL_OPG * OPG
        # The paper has OBp above and below in this factor, which is 0/0 without pre-osteoblasts.
        loss = self.D_RANKL + self.beta_RANKL / (self.N_RANKL * act(agonist / self.k_PTH_act))
        RANKL = (u["RANKL"] + self.beta_RANKL * y["OBp"]) / loss / (1 + bound)
        return {"TGFb": TGFb, "PTH": PTH, "OPG": OPG, "RANKL": RANKL}

    def flows(self, y: Values, u: Values, signals: Values) -> dict[str, Scalar]:
        """The cells that enter and leave each population, in pM/day (6 to 9, and 12)."""
        TGFb, RANKL = signals["TGFb"], signals["RANKL"]
        room = jnp.maximum(0, 1 - gradual(y["OBp"]) / self.OBp_sat)
        return {
            "committed": self.D_OBu * self.OBu * act(TGFb / self.k_TGFb_OBu),
            "divided": self.P_OBp * (1 + u["proliferation"]) * room * y["OBp"],
            "matured": self.D_OBp * rep(TGFb / self.k_TGFb_OBp) * y["OBp"],
            "OBa_lost": self.A_OBa * y["OBa"],
            "recruited": self.D_OCp * self.OCp * act(RANKL / self.k_RANKL_OCp),
            "OCa_lost": self.A_OCa * act(TGFb / self.k_TGFb_OCa) * y["OCa"],
        }

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """Signals set the flows, and the flows set the rates."""
        signals = self.signals(y, u)
        return self._balance(y, signals, self.flows(y, u, signals))

    def derive(self) -> dict[str, Any]:
        """The four rates that balance the flows at the nominal densities (16 and 17 give two)."""
        # Each flow is proportional to its rate, so take the flows at rates of one.
        unit = replace_unchecked(self, dict.fromkeys(("P_OBp", "D_OBu", "A_OBa", "D_OCp"), 1.0))
        _, flow = unit._health()
        return {
            "P_OBp": self.nu * flow["matured"] / flow["divided"],
            "D_OBu": (1 - self.nu) * flow["matured"] / flow["committed"],
            "A_OBa": flow["matured"] / flow["OBa_lost"],
            "D_OCp": flow["OCa_lost"] / flow["recruited"],
        }

    def bone_balance(self) -> dict[str, Any]:
        """The `k_form` at which healthy bone forms as fast as it is resorbed (11).

        >>> round(float(bj.Buenzli2012(k_res=300).bone_balance()["k_form"]), 9)
        60.0
        """
        return {"k_form": self.k_res * self.OCa_bar / self.OBa_bar}

    def _balance(self, y: Values, signals: Values, flow: Values) -> Terms:
        return balance(signals, flow, self.k_res * y["OCa"], self.k_form * y["OBa"])

    def _health(self) -> tuple[Values, Values]:
        """The signals and the flows at the nominal densities, with no intervention."""
        y = {"OBp": self.OBp_bar, "OBa": self.OBa_bar, "OCa": self.OCa_bar}
        u = dict.fromkeys(self.inputs, 0.0)
        signals = self.signals(y, u)
        return signals, self.flows(y, u, signals)
