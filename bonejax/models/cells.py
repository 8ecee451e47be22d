"""The states and observables that all the models have."""

from typing import Any

from bonejax.core.parameters import Scalar
from bonejax.core.parts import State, Terms, Values

BONE = {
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


def cell_states(model: Any) -> dict[str, State]:
    """Three cell populations at their nominal densities, and the bone that they add up to."""
    return {
        "OBp": State(model.OBp_bar, "pM", "pre-osteoblasts"),
        "OBa": State(model.OBa_bar, "pM", "active osteoblasts"),
        "OCa": State(model.OCa_bar, "pM", "active osteoclasts"),
        "BV_change": State(0.0, "%", "change in bone volume", kind="accumulator"),
    }


def balance(signals: Values, flow: Values, resorption: Scalar, formation: Scalar) -> Terms:
    """Each population's gains less its losses, and the bone's."""
    rates = {
        "OBp": flow["committed"] + flow.get("divided", 0) - flow["matured"],
        "OBa": flow["matured"] - flow["OBa_lost"],
        "OCa": flow["recruited"] - flow["OCa_lost"],
        "BV_change": formation - resorption,
    }
    bone = {"resorption": resorption, "formation": formation, "BV_rate": rates["BV_change"]}
    return Terms(rates, {**signals, **bone, **flow})
