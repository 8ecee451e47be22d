"""A goal for any output, to be fitted alone or beside measurements."""

import dataclasses
from typing import Any

import numpy as np

from bonejax.core.arrays import numbers
from bonejax.errors import InputError
from bonejax.outputs import Output, name_of


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """Asks that an output equal `value`, or stay `below` or `above` a limit.

    Attributes:
        output: A JAX function from a scenario to an array.
        value: What it should equal: a number, or an array of its shape.
        sigma: How large a miss counts as one standard deviation.
        below: A limit that costs nothing to stay under. `above` is its like, and both may be given.
        condition: Whose scenario it takes, if the fit has several. By default, each one's.

    >>> bj.Target(bj.pth_angle, below=-1, sigma=0.1).name
    'pth_angle'
    """

    output: Output
    value: Any = None
    sigma: Any = 1
    below: Any = None
    above: Any = None
    condition: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.output):
            raise InputError(
                f"A target takes a function such as pth_angle first, not {self.output!r:.80}."
            )
        if (self.value is None) == (self.below is None and self.above is None):
            raise InputError(f"The target on {self.name} needs either a value, or below and above.")
        for field in ("value", "sigma", "below", "above"):
            given = getattr(self, field)
            optional = given is None and field != "sigma"
            if not optional and not np.isfinite(numbers(field, given)).all():
                raise InputError(
                    f"The target on {self.name} has {field} = {given}. It must be finite."
                )
        low, high, sigma = self._limits()
        if np.any(sigma <= 0) or np.any(low > high):
            raise InputError(
                f"The target on {self.name} cannot be used: sigma must be above 0, and above may "
                "not exceed below."
            )

    @property
    def name(self) -> str:
        """The output's name."""
        return name_of(self.output)

    def _limits(self) -> tuple[np.ndarray, ...]:
        """The least and the greatest value that cost nothing, and the sigma."""
        low = next(x for x in (self.value, self.above, -np.inf) if x is not None)
        high = next(x for x in (self.value, self.below, np.inf) if x is not None)
        return tuple(np.asarray(x, float) for x in (low, high, self.sigma))
