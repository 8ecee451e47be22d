"""What the models share: receptor binding, three cell populations, and the bone that they remodel.

Every model is computed in the same three stages:

1. Signals. Ligands bind and decay much faster than cells mature, so each is taken to be at its
   quasi-steady state, which is a formula in the cell densities.
2. Flows. The signals set how many cells a day enter and leave each population.
3. Rates. A population changes by its gains less its losses, and bone by formation less resorption.

The first two are what tell the papers apart, so each model's file has its own. The third is here.
"""

import dataclasses
from typing import ClassVar, Protocol

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Model, State, Terms, Values

# The unit and the meaning of each signal, bone rate and flow. A model need not have them all.
SHARED_OBSERVABLES = {
    "TGFb": ("pM", "TGF-β"),
    "PTH": ("pM", "parathyroid hormone"),
    "OPG": ("pM", "osteoprotegerin"),
    "RANKL": ("pM", "free RANKL"),
    "resorption": ("%/day", "bone resorption"),
    "formation": ("%/day", "bone formation"),
    "BV_rate": ("%/day", "formation less resorption"),
    "committed": ("pM/day", "progenitors becoming pre-osteoblasts"),
    "divided": ("pM/day", "pre-osteoblasts gained by proliferation"),
    "matured": ("pM/day", "pre-osteoblasts becoming osteoblasts"),
    "OBa_lost": ("pM/day", "osteoblast apoptosis"),
    "recruited": ("pM/day", "pre-osteoclasts becoming osteoclasts"),
    "OCa_lost": ("pM/day", "osteoclast apoptosis"),
}

# Where the search for a model's steady state starts, in pM. At their defaults, both earlier models
# have all three densities between 5e-4 and 1e-3.
_DENSITY_GUESS = 7e-4


def act(x: Scalar) -> Scalar:
    """The papers' activator function: the share of receptors that are bound at equilibrium.

    `x` is the ligand's concentration over its dissociation constant, so `act(1)` is a half.
    """
    return x / (1 + x)


def rep(x: Scalar) -> Scalar:
    """The papers' repressor function: the share of receptors that are free, `1 - act(x)`."""
    return 1 / (1 + x)


class OPGParameters(Protocol):
    """The parameters of OPG's balance, which the 2008 and 2012 models both declare."""

    beta_OPG: Scalar
    k_PTH_rep: Scalar
    OPG_sat: Scalar
    D_OPG: Scalar


def quasi_steady_OPG(model: OPGParameters, OBa: Scalar, PTH: Scalar, supply: Scalar) -> Scalar:
    """The concentration of OPG at which its production equals its degradation.

    Osteoblasts make it, PTH represses that, and production stops as OPG nears `OPG_sat`:

        supply + production (1 - OPG / OPG_sat) = D_OPG OPG
    """
    production = model.beta_OPG * OBa * rep(PTH / model.k_PTH_rep)
    return (supply + production) / (production / model.OPG_sat + model.D_OPG)


def cell_states(OBp: Scalar, OBa: Scalar, OCa: Scalar) -> dict[str, State]:
    """Three cell populations that start at the given densities, and the bone that they remodel."""
    return {
        "OBp": State(OBp, "pM", "pre-osteoblasts"),
        "OBa": State(OBa, "pM", "active osteoblasts"),
        "OCa": State(OCa, "pM", "active osteoclasts"),
        "BV_change": State(0.0, "%", "change in bone volume", kind="accumulator"),
    }


def cell_terms(signals: Values, flows: Values, resorption: Scalar, formation: Scalar) -> Terms:
    """The rates of `cell_states`, with everything that went into them as the observables."""
    # The two earlier models have no proliferation.
    divided = flows.get("divided", 0)
    rates = {
        "OBp": flows["committed"] + divided - flows["matured"],
        "OBa": flows["matured"] - flows["OBa_lost"],
        "OCa": flows["recruited"] - flows["OCa_lost"],
        "BV_change": formation - resorption,
    }
    bone = {"resorption": resorption, "formation": formation, "BV_rate": rates["BV_change"]}
    return Terms(rates, {**signals, **bone, **flows})


class EarlierModel(Model):
    """The base of `Lemaire2004` and `Pivonka2008`, whose nominal densities are solved for.

    The 2012 model takes the densities in health as given, and derives rates to suit them. These two
    give every rate, so their densities are whatever steady state those rates lead to.

    Neither paper fixes a bone volume. Resorption and formation are each `turnover` in health, which
    is bonejax's convention, so that the three models can be compared.
    """

    _: dataclasses.KW_ONLY
    turnover: Scalar = parameter(0.02, "%/day", "resorption and formation in health", at_least=0)
    OBp_bar: Scalar = parameter(None, "pM", "density of pre-osteoblasts in health", above=0)
    OBa_bar: Scalar = parameter(None, "pM", "density of osteoblasts in health", above=0)
    OCa_bar: Scalar = parameter(None, "pM", "density of osteoclasts in health", above=0)

    observables: ClassVar = SHARED_OBSERVABLES

    def states(self) -> dict[str, State]:
        """Three cell populations, and the bone that they remodel."""
        return cell_states(self.OBp_bar, self.OBa_bar, self.OCa_bar)

    def derive(self) -> dict[str, Scalar]:
        """The nominal densities: the steady state with no intervention."""
        guess = dict.fromkeys(("OBp", "OBa", "OCa"), _DENSITY_GUESS)
        return {f"{cell}_bar": density for cell, density in self.settle(guess).items()}

    def bone_balance(self) -> dict[str, Scalar]:
        """No value need change, since formation and resorption are each `turnover` in health."""
        return {}


def terms_at_turnover(model: EarlierModel, y: Values, signals: Values, flows: Values) -> Terms:
    """`cell_terms` for an earlier model, whose bone rates follow its cells from `turnover`."""
    resorption = model.turnover * y["OCa"] / model.OCa_bar
    formation = model.turnover * y["OBa"] / model.OBa_bar
    return cell_terms(signals, flows, resorption, formation)
