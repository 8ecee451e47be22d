"""What the injected drugs share: a schedule of doses."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.parameters import parameter
from bonejax.core.parts import Intervention
from bonejax.errors import InputError

_MOST_DOSES = 100_000


class Drug(Intervention):
    """Doses on `days`, or daily on `[start, stop)`. Their number is fixed once it is built."""

    days: Any = parameter((), "day", "when each dose is given", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    start: dataclasses.InitVar[float | None] = None
    stop: dataclasses.InitVar[float | None] = None

    _amounts: ClassVar[str]  # the name of the field that holds them
    _refuses_early_doses: ClassVar[bool] = True  # by the range of `days`

    def __post_init__(self, start: Any, stop: Any) -> None:
        name, listed = type(self).__name__, not (isinstance(self.days, tuple) and not self.days)
        if listed == (stop is not None) or (listed and start is not None):
            raise InputError(f"{name} takes either days=[...], or start and stop for daily doses.")
        days = numbers("days", self.days) if listed else _daily(0 if start is None else start, stop)
        days = days if days.ndim else days[None]
        amounts = numbers(self._amounts, getattr(self, self._amounts))
        if days.size > _MOST_DOSES:
            raise InputError(f"{name} has {days.size:,} doses, and the limit is {_MOST_DOSES:,}.")
        if amounts.ndim and amounts.shape != days.shape:
            raise InputError(
                f"{name} has {days.size} days but {amounts.size} values of {self._amounts}. Give "
                "one for each day, or one number for all."
            )
        self.days = days
        setattr(self, self._amounts, amounts + np.zeros(days.shape))


def _daily(start: Any, stop: Any) -> np.ndarray:
    start, stop = numbers("start", start), numbers("stop", stop)
    if is_traced(start) or is_traced(stop):
        raise InputError(
            "start and stop set the number of doses, so they cannot be traced. "
            "Use days=start + jnp.arange(count)."
        )
    if start.ndim or stop.ndim or not 0 <= start <= stop <= start + _MOST_DOSES < np.inf:
        raise InputError(
            f"start = {start} and stop = {stop} are not allowed: daily doses need "
            f"0 <= start <= stop, and at most {_MOST_DOSES:,} days between them."
        )
    return start + np.arange(np.ceil(stop - start - 1e-9))
