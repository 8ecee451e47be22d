"""A goal for any output, to be fitted alone or beside measurements."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    value: ArrayLike | None = None
    sigma: ArrayLike = 1
    below: ArrayLike | None = None
    above: ArrayLike | None = None
    condition: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.output):
            raise InputError(
                f"A target takes a function such as pth_angle first, not {self.output!r:.80}."
            )
        has_value = self.value is not None
        has_limit = self.below is not None or self.above is not None
        if has_value == has_limit:
            raise InputError(f"The target on {self.name} needs either a value, or below and above.")
        for field in ("value", "sigma", "below", "above"):
            given = getattr(self, field)
            left_out = given is None and field != "sigma"
            if not left_out and not np.isfinite(numbers(field, given)).all():
                raise InputError(
                    f"The target on {self.name} has {field} = {given}. It must be finite."
                )
        low, high, sigma = limits_of(self)
        if np.any(sigma <= 0) or np.any(low > high):
            raise InputError(
                f"The target on {self.name} cannot be used: sigma must be above 0, and above may "
                "not exceed below."
            )

    @property
    def name(self) -> str:
        """The output's name."""
        return name_of(self.output)


class Limits(NamedTuple):
    """An output costs nothing from `low` to `high`. Beyond them, its miss is counted in sigmas."""

    low: np.ndarray
    high: np.ndarray
    sigma: np.ndarray


def limits_of(target: Target) -> Limits:
    """A target of either kind in one form. A value is two limits that are the same."""
    if target.value is not None:
        low = high = target.value
    else:
        low = -np.inf if target.above is None else target.above
        high = np.inf if target.below is None else target.below
    return Limits(np.asarray(low, float), np.asarray(high, float), np.asarray(target.sigma, float))
