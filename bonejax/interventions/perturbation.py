"""A change in one parameter that the rest of the model does not adapt to."""

from collections.abc import Sequence

import equinox as eqx
import jax
from jax.typing import ArrayLike

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention
from bonejax.errors import InputError
from bonejax.interventions.schedules import during, start_day, stop_day


class Perturbation(Intervention):
    """Makes a parameter `factor * value + offset` on `[start, stop)`.

    It acts after the derived rates are set, so it takes the bone out of balance, where `replace`
    would describe another healthy bone. Several on one parameter apply in the order given.

    >>> more = bj.Scenario(bj.Buenzli2012(), boost=bj.Perturbation("P_OBp", factor=2))
    >>> bool(bj.steady_state(more)["BV_rate"] > 0)
    True
    """

    name: str = eqx.field(static=True)
    factor: Scalar = parameter(1.0, "1", "factor on the parameter")
    offset: Scalar = parameter(0.0, "", "added after the factor, in the parameter's unit")
    start: Scalar = start_day()
    stop: Scalar = stop_day()

    def __check_init__(self) -> None:
        # Whether there is such a parameter is known only once this is part of a scenario.
        if not isinstance(self.name, str):
            raise InputError(f"A perturbation takes a parameter's name first, not {self.name!r}.")

    def switches(self) -> Sequence[Scalar]:
        """On, then off."""
        return self.start, self.stop

    def changes(self, passed: Sequence[jax.Array]) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """The factor and the offset. Outside the window they leave the parameter as it is."""
        factor = during(passed, self.factor, otherwise=1.0)
        offset = during(passed, self.offset, otherwise=0.0)
        return {self.name: (factor, offset)}
