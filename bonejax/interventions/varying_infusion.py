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
from bonejax.errors import InputError, unknown
from bonejax.interventions.infusion import LIGANDS
from bonejax.interventions.window import during

_MOST_DAYS = 100_000


class VaryingInfusion(Intervention):
    """PTH, RANKL, OPG or TGFb, at a rate that is linear between `days`, and zero outside them.

    The days must increase. Derivatives may be taken in the days and in the rates.

    >>> series = bj.VaryingInfusion("PTH", days=[0, 90, 180], rate=[500, 200, 50])
    >>> scenario = bj.Scenario(bj.Buenzli2012(), pth=series)
    >>> [round(float(x), 2) for x in bj.simulate(scenario, [0, 45, 180, 181])["PTH"]]
    [8.72, 6.98, 3.49, 2.91]
    """

    ligand: str = eqx.field(static=True)
    days: Any = parameter(..., "day", "when the rate is known", many=True, ascending=True)
    rate: Any = parameter(..., "pM/day", "rate of supply; negative for a sink", many=True)

    def __post_init__(self) -> None:
        if self.ligand not in LIGANDS:
            raise unknown("ligand", self.ligand, LIGANDS)
        days, rate = numbers("days", self.days), numbers("rate", self.rate)
        if not 2 <= days.size <= _MOST_DAYS:
            raise InputError(
                f"VaryingInfusion takes from 2 to {_MOST_DAYS:,} days, not {days.size:,}. "
                + ("For a constant rate, use Infusion." if days.size < 2 else "Thin the series.")
            )
        if rate.ndim and rate.shape != days.shape:
            raise InputError(
                f"VaryingInfusion has {days.size} days but {rate.size} values of rate. Give one "
                "for each day."
            )
        self.rate = rate + np.zeros(days.shape)

    def switches(self) -> Sequence[Scalar]:
        """On, and then off just after the last day, so that a time saved on it shows its rate."""
        last = self.days[-1]
        return self.days[0], last + jnp.abs(last) * np.finfo(float).eps

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The supply."""
        supply = jnp.interp(t, self.days, self.rate)
        return Terms(inputs={self.ligand: during(passed, supply, 0.0)})
