"""The model of Buenzli, Pivonka, Gardiner and Smith (2012), J Theor Biol 307:42.

Numbers in brackets are those of the paper's equations.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Model, State, Terms, Values, replace_unchecked
from bonejax.models.building_blocks import (
    SHARED_OBSERVABLES,
    act,
    cell_states,
    cell_terms,
    quasi_steady_OPG,
    rep,
)
from bonejax.numerics.integrator.inspection import gradual

_DERIVED_RATES = ("P_OBp", "D_OBu", "A_OBa", "D_OCp")


class Buenzli2012(Model):
    """Pre-osteoblasts, osteoblasts and osteoclasts, coupled by RANKL, OPG, TGF-β and PTH.

        OCa' = D_OCp act(RANKL) OCp - A_OCa act(TGFb) OCa                       (3, 6, 7)
        OBp' = D_OBu act(TGFb) OBu - D_OBp rep(TGFb) OBp
               + P_OBp max(0, 1 - OBp / OBp_sat) OBp                            (4, 8, 9, 12)
        OBa' = D_OBp rep(TGFb) OBp - A_OBa OBa                                  (5, 9)
        BV'  = k_form OBa - k_res OCa                                           (11)

    The numbers are the paper's. Four rates are derived, so that the nominal densities are an exact
    steady state. The paper's table misprints two of them and rounds the others; see docs/model.md.

    `nu` is in no equation, and acts only through two of those rates: in health, proliferation gives
    a share `nu` of new OBp (`P_OBp`), and commitment the others (`D_OBu`). If both are given
    values, it has no effect.

    To change an equation, subclass this model and override `signals` or `flows`.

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
    # A default of None stands for the formula in `derive`.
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
    observables: ClassVar = SHARED_OBSERVABLES

    def states(self) -> dict[str, State]:
        """Three cell populations, and the bone that they remodel."""
        return cell_states(self.OBp_bar, self.OBa_bar, self.OCa_bar)

    def signals(self, y: Values, u: Values) -> dict[str, Scalar]:
        """The four ligands, each at its quasi-steady state (equations 27 to 31).

        Override it to change how a ligand is made or bound. It is called at each moment of a run,
        and also at the nominal densities with every input at zero, to derive the rates that keep
        health steady. So it may not read `P_OBp`, `D_OBu`, `A_OBa` or `D_OCp`.

        Args:
            y: The densities `"OBp"`, `"OBa"` and `"OCa"`, in pM. Read no other state, since the
                call at the nominal densities has only these.
            u: What the interventions add, each zero in health. `"PTH"`, `"RANKL"`, `"OPG"` and
                `"TGFb"` are outside supplies, in pM/day. `"PTH_agonist"` is another ligand of the
                PTH receptor, in pM. `"proliferation"` is a relative rise in `P_OBp`.
                `"RANKL_bound"` is the RANKL that something else binds, for each free RANKL.

        Returns:
            A dict of `"TGFb"`, `"PTH"`, `"OPG"` and free `"RANKL"`, in pM. Each is an observable.
            Any entry that you add is one too, and is passed on to `flows`.

        >>> class Autocrine(bj.Buenzli2012):
        ...     def signals(self, y, u):
        ...         secreted = 0.4 * y["OBa"]  # osteoblasts make TGF-β too, in pM/day
        ...         return super().signals(y, {**u, "TGFb": u["TGFb"] + secreted})
        >>> [round(float(bj.Scenario(m)["A_OBa"]), 4) for m in (bj.Buenzli2012(), Autocrine())]
        [0.2113, 0.1549]
        """
        TGFb = (u["TGFb"] + self.n_TGFb * self.k_res * y["OCa"]) / self.D_TGFb
        PTH = (u["PTH"] + self.beta_PTH) / self.D_PTH
        # The receptor cannot tell PTH from a tumour's PTH-related protein, or from teriparatide.
        agonist = PTH + u["PTH_agonist"]
        OPG = quasi_steady_OPG(self, y["OBa"], agonist, u["OPG"])

        RANK = self.N_RANK * self.OCp
        bound_per_free = self.k_RANKL_RANK * RANK + u["RANKL_bound"] + self.k_RANKL_OPG * OPG
        # Production slows as pre-osteoblasts fill with RANKL, which acts like a second loss. The
        # paper has OBp above and below in that term, which is 0/0 without pre-osteoblasts.
        loss_rate = self.D_RANKL + self.beta_RANKL / (self.N_RANKL * act(agonist / self.k_PTH_act))
        RANKL = (u["RANKL"] + self.beta_RANKL * y["OBp"]) / loss_rate / (1 + bound_per_free)
        return {"TGFb": TGFb, "PTH": PTH, "OPG": OPG, "RANKL": RANKL}

    def flows(self, y: Values, u: Values, signals: Values) -> dict[str, Scalar]:
        """The cells that enter and leave each population (equations 6 to 9, and 12).

        Override it to change how cells respond to the ligands. The flows give the rates:

            OBp' = committed + divided - matured
            OBa' = matured - OBa_lost
            OCa' = recruited - OCa_lost

        Health stays a steady state so long as four flows are each proportional to their derived
        rate, and no flow reads another's: `committed` to `D_OBu`, `divided` to `P_OBp`, `OBa_lost`
        to `A_OBa`, and `recruited` to `D_OCp`. `Postmenopausal` applies its own effects afterwards.

        Args:
            y: The three densities, as for `signals`.
            u: The inputs, as for `signals`.
            signals: What `signals` returned for the same `y` and `u`.

        Returns:
            A dict of `"committed"`, `"divided"`, `"matured"`, `"OBa_lost"`, `"recruited"` and
            `"OCa_lost"`, in pM/day. Each is an observable. Any entry that you add is one too, but
            moves no cells.

        >>> class Crowded(bj.Buenzli2012):
        ...     def flows(self, y, u, signals):
        ...         flows = super().flows(y, u, signals)
        ...         flows["OBa_lost"] *= 1 + y["OBa"] / self.OBa_bar  # twice as fast in health
        ...         return flows
        >>> [round(float(bj.Scenario(m)["A_OBa"]), 4) for m in (bj.Buenzli2012(), Crowded())]
        [0.2113, 0.1056]
        """
        TGFb = signals["TGFb"]
        RANKL = signals["RANKL"]
        # Logistic growth, which stops at `OBp_sat`. That is one lasting change and no narrow band,
        # so `gradual` spares the solver from searching its steps for one.
        room_to_divide = jnp.maximum(0, 1 - gradual(y["OBp"]) / self.OBp_sat)
        return {
            "committed": self.D_OBu * self.OBu * act(TGFb / self.k_TGFb_OBu),
            "divided": self.P_OBp * (1 + u["proliferation"]) * room_to_divide * y["OBp"],
            "matured": self.D_OBp * rep(TGFb / self.k_TGFb_OBp) * y["OBp"],
            "OBa_lost": self.A_OBa * y["OBa"],
            "recruited": self.D_OCp * self.OCp * act(RANKL / self.k_RANKL_OCp),
            "OCa_lost": self.A_OCa * act(TGFb / self.k_TGFb_OCa) * y["OCa"],
        }

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """Signals set the flows, and the flows set the rates."""
        signals = self.signals(y, u)
        flows = self.flows(y, u, signals)
        return remodelling_terms(self, y, signals, flows)

    def derive(self) -> dict[str, Scalar]:
        """The four rates that balance the flows at the nominal densities (16 and 17 give two)."""
        # Each flow is proportional to its rate, so a rate is the flow that is needed over the flow
        # at a rate of one. Unlike the paper's formulas, that holds for a subclass's flows too.
        at_rates_of_one = replace_unchecked(self, dict.fromkeys(_DERIVED_RATES, 1.0))
        flows = health_of(at_rates_of_one).flows
        return {
            "P_OBp": self.nu * flows["matured"] / flows["divided"],
            "D_OBu": (1 - self.nu) * flows["matured"] / flows["committed"],
            "A_OBa": flows["matured"] / flows["OBa_lost"],
            "D_OCp": flows["OCa_lost"] / flows["recruited"],
        }

    def bone_balance(self) -> dict[str, Scalar]:
        """The `k_form` at which healthy bone forms as fast as it is resorbed (equation 11).

        >>> round(float(bj.Buenzli2012(k_res=300).bone_balance()["k_form"]), 9)
        60.0
        """
        return {"k_form": self.k_res * self.OCa_bar / self.OBa_bar}


# `Postmenopausal` needs what follows too. As methods they would be public for ever.


class Health(NamedTuple):
    """A model's signals and flows at its nominal densities, with no intervention."""

    signals: Values
    flows: Values


def health_of(model: Buenzli2012) -> Health:
    """Evaluate a model in health, through its own `signals` and `flows`."""
    y = {"OBp": model.OBp_bar, "OBa": model.OBa_bar, "OCa": model.OCa_bar}
    u = dict.fromkeys(model.inputs, 0.0)
    signals = model.signals(y, u)
    return Health(signals, model.flows(y, u, signals))


def remodelling_terms(model: Buenzli2012, y: Values, signals: Values, flows: Values) -> Terms:
    """`cell_terms`, with each cell resorbing or forming bone at a fixed rate (11)."""
    resorption = model.k_res * y["OCa"]
    formation = model.k_form * y["OBa"]
    return cell_terms(signals, flows, resorption, formation)
