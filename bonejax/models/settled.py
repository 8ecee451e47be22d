"""What the two earlier models share: they start at rest, and are scaled to the same turnover."""

import dataclasses
from typing import Any, ClassVar

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Model, Terms, Values
from bonejax.models.cells import BONE, balance, cell_states


class SettledModel(Model):
    """Three cell populations, whose nominal densities are their own steady state.

    Neither paper fixes a bone volume. Resorption and formation are each `turnover` at rest, which
    is bonejax's convention, so that the three models can be compared.
    """

    _: dataclasses.KW_ONLY
    turnover: Scalar = parameter(0.02, "%/day", "resorption and formation at rest", at_least=0)
    OBp_bar: Scalar = parameter(None, "pM", "density of pre-osteoblasts at rest", above=0)
    OBa_bar: Scalar = parameter(None, "pM", "density of osteoblasts at rest", above=0)
    OCa_bar: Scalar = parameter(None, "pM", "density of osteoclasts at rest", above=0)

    observables: ClassVar = BONE

    def states(self) -> dict[str, Any]:
        """Three cell populations, and the bone that they add up to."""
        return cell_states(self)

    def derive(self) -> dict[str, Any]:
        """The densities at rest."""
        rest = self.settle(dict.fromkeys(("OBp", "OBa", "OCa"), 7e-4))
        return {f"{name}_bar": value for name, value in rest.items()}

    def bone_balance(self) -> dict[str, Any]:
        """No value need change, since formation and resorption are each `turnover` at rest."""
        return {}

    def _balance(self, y: Values, signals: Values, flow: Values) -> Terms:
        resorption = self.turnover * y["OCa"] / self.OCa_bar
        return balance(signals, flow, resorption, self.turnover * y["OBa"] / self.OBa_bar)
