"""A constant outside supply of a ligand."""

from collections.abc import Sequence

import equinox as eqx
import jax

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention, Terms, Values
from bonejax.errors import unknown
from bonejax.interventions.window import during, start_day, stop_day

LIGANDS = ("PTH", "RANKL", "OPG", "TGFb")


class Infusion(Intervention):
    """PTH, RANKL, OPG or TGFb, supplied at a constant rate on `[start, stop)`.

    A negative rate is a sink. Infusions that overlap add.

    >>> pth = bj.Infusion("PTH", rate=400, start=20, stop=80)
    >>> scenario = bj.Scenario(bj.Buenzli2012(), pth=pth)
    >>> [round(float(x), 2) for x in bj.simulate(scenario, [10, 20, 80])["PTH"]]
    [2.91, 7.56, 2.91]
    """

    ligand: str = eqx.field(static=True)
    rate: Scalar = parameter(..., "pM/day", "rate of supply; negative for a sink")
    start: Scalar = start_day()
    stop: Scalar = stop_day()

    def __check_init__(self) -> None:
        if self.ligand not in LIGANDS:
            raise unknown("ligand", self.ligand, LIGANDS)

    def switches(self) -> Sequence[Scalar]:
        """On, then off."""
        return self.start, self.stop

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The supply."""
        return Terms(inputs={self.ligand: during(passed, self.rate, 0.0)})
