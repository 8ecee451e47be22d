"""The interface of a model: the bone's own biology."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from bonejax.core.declaration import Scalar, declarations
from bonejax.core.part import Part, assigned, with_static_fields
from bonejax.core.settling import settled
from bonejax.core.terms import Terms, Values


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

    def settle(self, guess: Mapping[str, float]) -> dict[str, jax.Array]:
        """The stable state that the named states relax to from `guess`, with no intervention.

        It is for `derive`, in a model that starts at a steady state with no formula. Their rates
        may not depend on a derived parameter or on another state. It is NaN if there is none.
        """
        derived = [name for name, each in declarations(type(self)).items() if each.derived]
        blank = assigned(with_static_fields(self), dict.fromkeys(derived, jnp.ones(())))
        return dict(zip(guess, settled(blank, tuple(guess.items())), strict=True))


def resolved(model: Model) -> Model:
    """The model with a value for each derived parameter."""
    missing = [name for name in declarations(type(model)) if getattr(model, name) is None]
    if not missing:
        return model
    formulas = model.derive()
    return assigned(model, {name: jnp.asarray(formulas[name], float) for name in missing})
