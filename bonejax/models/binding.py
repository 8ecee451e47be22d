"""Receptor binding at equilibrium, and the OPG balance that two of the models share."""

from typing import Any

from bonejax.core.parameters import Scalar


def act(x: Scalar) -> Scalar:
    """The share of receptors that are bound, for a ligand at `x` dissociation constants."""
    return x / (1 + x)


def rep(x: Scalar) -> Scalar:
    """The share of receptors that are free."""
    return 1 / (1 + x)


def opg(model: Any, OBa: Scalar, PTH: Scalar, supply: Scalar) -> Scalar:
    """OPG, which osteoblasts make until it saturates, and PTH represses."""
    made = model.beta_OPG * OBa * rep(PTH / model.k_PTH_rep)
    return (supply + made) / (made / model.OPG_sat + model.D_OPG)
