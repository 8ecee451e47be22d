"""An outside supply of a ligand that follows a measured series."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import numbers
from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention, Terms, Values
from bonejax.errors import InputError
from bonejax.interventions.infusion import require_ligand
from bonejax.interventions.schedules import during, one_for_each_day

# The same limit as on a drug's doses. Each day is a kink in the supply, which costs solver steps.
_MAX_DAYS = 100_000


class VaryingInfusion(Intervention):
    """PTH, RANKL, OPG or TGFb, at a rate that is linear between `days`, and zero outside them.

    The days must increase. Derivatives may be taken in the days and in the rates.

    >>> series = bj.VaryingInfusion("PTH", days=[0, 90, 180], rate=[500, 200, 50])
    >>> scenario = bj.Scenario(bj.Buenzli2012(), pth=series)
    >>> [round(float(x), 2) for x in bj.simulate(scenario, [0, 45, 180, 181])["PTH"]]
    [8.72, 6.98, 3.49, 2.91]
    """

    ligand: str = eqx.field(static=True)
    # `Any`, because these fields take lists and then hold arrays.
    days: Any = parameter(..., "day", "when the rate is known", many=True, ascending=True)
    rate: Any = parameter(..., "pM/day", "rate of supply; negative for a sink", many=True)

    def __post_init__(self) -> None:
        require_ligand(self.ligand)
        days = numbers("days", self.days)
        rate = numbers("rate", self.rate)
        if not 2 <= days.size <= _MAX_DAYS:
            remedy = "For a constant rate, use Infusion." if days.size < 2 else "Thin the series."
            raise InputError(
                f"VaryingInfusion takes from 2 to {_MAX_DAYS:,} days, not {days.size:,}. {remedy}"
            )
        if rate.ndim and rate.shape != days.shape:
            raise InputError(
                f"VaryingInfusion has {days.size} days but {rate.size} values of rate. Give one "
                "for each day."
            )
        self.rate = one_for_each_day(rate, days)

    def switches(self) -> Sequence[Scalar]:
        """On, and then off just after the last day, so that a time saved on it shows its rate."""
        last = self.days[-1]
        first = self.days[0]
        # A float or two later. Unlike `nextafter`, the sum has a derivative in the day.
        just_after_last = last + jnp.abs(last) * np.finfo(float).eps
        return first, just_after_last

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The supply. Beyond the days `interp` would hold its end values, so it is cut off."""
        supply = jnp.interp(t, self.days, self.rate)
        return Terms(inputs={self.ligand: during(passed, supply, otherwise=0.0)})
