"""The interface of a model: the bone's own biology."""

from typing import Any, ClassVar

import jax.numpy as jnp

from bonejax.core.declaration import Scalar
from bonejax.core.part import Part, Terms, Values, assigned, declarations


class Model(Part):
    """A set of equations, with its parameters as fields.

    A subclass declares its fields with `parameter`, and gives `states` and `equations`.

    Attributes:
        inputs: What interventions may add to. Each is zero in health. An input that shares its
            name with an observable is that ligand's outside supply, and a solve fails if a
            negative supply drives the ligand below zero.
        observables: The unit and the meaning of each observed quantity, by name.
    """

    inputs: ClassVar[tuple[str, ...]] = ()

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """The rates and observables on day `t`, for states `y` and inputs `u`, both by name."""
        raise NotImplementedError(f"{type(self).__name__} must define equations(self, t, y, u).")

    def derive(self) -> dict[str, Any]:
        """The formulas for the parameters whose default is `None`."""
        return {}


def resolved(model: Model) -> Model:
    """The model with a value for each derived parameter."""
    missing = [name for name in declarations(type(model)) if getattr(model, name) is None]
    if not missing:
        return model
    formulas = model.derive()
    return assigned(model, {name: jnp.asarray(formulas[name], float) for name in missing})
