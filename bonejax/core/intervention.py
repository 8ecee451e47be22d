"""The interface of an intervention: what is done to the bone."""

from collections.abc import Sequence

import jax
from jax.typing import ArrayLike

from bonejax.core.declaration import Scalar
from bonejax.core.part import Part
from bonejax.core.terms import Terms, Values


class Intervention(Part):
    """Something that adds to a model's inputs, with its parameters as fields.

    A subclass declares its fields with `parameter`, and gives whichever methods it needs.
    Its equations may vary in time in any way, but are solved quickest if each sudden change is
    one of the switches that it declares.

    Attributes:
        observables: The unit and the meaning of each observed quantity, by name.
    """

    def switches(self) -> Sequence[ArrayLike]:
        """The days on which the equations change."""
        return ()

    def doses(self) -> dict[str, tuple[jax.Array, jax.Array]]:
        """For each state that jumps, the days on which it does and the amounts added."""
        return {}

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The inputs, rates and observables on day `t`, for this intervention's own states `y`.

        `passed` has a flag for each switch. Use it rather than comparing `t` with a switch's
        day, because the solver also looks a little beyond the end of a step.
        """
        return Terms()

    def changes(self, passed: Sequence[jax.Array]) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """For each parameter of the scenario that this alters, a factor and then an offset."""
        return {}
