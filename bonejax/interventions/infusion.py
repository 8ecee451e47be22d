"""A constant outside supply of a ligand."""

from collections.abc import Sequence

import equinox as eqx
import jax

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention, Terms, Values
from bonejax.errors import unknown
from bonejax.interventions.schedules import during, start_day, stop_day

_LIGANDS = ("PTH", "RANKL", "OPG", "TGFb")


def require_ligand(ligand: str) -> None:
    """Refuse a name that is not one of the ligands that can be infused."""
    if ligand not in _LIGANDS:
        raise unknown("ligand", ligand, _LIGANDS)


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
        require_ligand(self.ligand)

    def switches(self) -> Sequence[Scalar]:
        """On, then off."""
        return self.start, self.stop

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The supply, as the model's input of the ligand's name."""
        return Terms(inputs={self.ligand: during(passed, self.rate, otherwise=0.0)})
