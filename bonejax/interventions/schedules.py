"""When an intervention acts: throughout a window of days, or as doses on a schedule."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention
from bonejax.errors import InputError

# Daily doses for over 270 years. A longer schedule is surely a slip, such as a stop at infinity,
# and is refused before it can fill the memory.
_MAX_DOSES = 100_000
# In days. Rounding can leave `stop - start` just above a whole number, which would add a dose on
# the day of `stop`. This is far above that rounding, and far below any time that is meant.
_ROUNDING_ALLOWANCE = 1e-9


def start_day() -> Scalar:
    """Declare the `start` of a window, `[start, stop)`. By default it is day 0."""
    return parameter(0.0, "day", "when it starts")


def stop_day() -> Scalar:
    """Declare the `stop` of a window. By default it never comes."""
    return parameter(float("inf"), "day", "when it stops", at_least="start", infinite=True)


def during(passed: Sequence[jax.Array], value: ArrayLike, otherwise: float) -> jax.Array:
    """`value` inside a window and `otherwise` outside it, given the flags of its two switches."""
    started, stopped = passed
    return jnp.where(started & ~stopped, value, otherwise)


class Drug(Intervention):
    """The base of the injected drugs: doses on `days`, or daily on `[start, stop)`.

    A subclass declares a list of amounts in its own unit, and names it in `_amounts`. Once
    built, a drug holds only `days` and those amounts, as two arrays of one length. That length is
    then fixed, as JAX needs, but every entry can be replaced, swept and differentiated.
    """

    # `Any`, because such a field takes a number or a list and then holds an array.
    days: Any = parameter((), "day", "when each dose is given", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    start: dataclasses.InitVar[float | None] = None
    stop: dataclasses.InitVar[float | None] = None

    _amounts: ClassVar[str]
    _refuses_early_doses: ClassVar[bool] = True  # by the range of `days`

    def __post_init__(self, start: float | None, stop: float | None) -> None:
        drug = type(self).__name__
        days = _dose_days(drug, self.days, start, stop)
        amounts = numbers(self._amounts, getattr(self, self._amounts))
        if days.size > _MAX_DOSES:
            raise InputError(f"{drug} has {days.size:,} doses, and the limit is {_MAX_DOSES:,}.")
        if amounts.ndim and amounts.shape != days.shape:
            raise InputError(
                f"{drug} has {days.size} days but {amounts.size} values of {self._amounts}. "
                "Give one for each day, or one number for all."
            )
        self.days = days
        setattr(self, self._amounts, one_for_each_day(amounts, days))


def one_for_each_day(
    values: np.ndarray | jax.Array, days: np.ndarray | jax.Array
) -> np.ndarray | jax.Array:
    """`values` in the shape of `days`, so that a single number stands for every day."""
    # A sum suits a traced value too, and unlike `jnp.broadcast_to` compiles nothing for NumPy's.
    return values + np.zeros(days.shape)


def _dose_days(
    drug: str, days: object, start: float | None, stop: float | None
) -> np.ndarray | jax.Array:
    """The days of the doses, from whichever of the two forms of schedule the user gave."""
    # Only the default, an empty tuple, means that `days` was left out. An empty list is no doses.
    has_days = not (isinstance(days, tuple) and not days)
    if has_days and start is None and stop is None:
        listed = numbers("days", days)
        return listed if listed.ndim else listed[None]
    if not has_days and stop is not None:
        return _daily(0 if start is None else start, stop)
    raise InputError(f"{drug} takes either days=[...], or start and stop for daily doses.")


def _daily(start: float, stop: float) -> np.ndarray:
    """`start`, and each whole number of days after it that comes before `stop`."""
    first = numbers("start", start)
    end = numbers("stop", stop)
    if is_traced(first) or is_traced(end):
        raise InputError(
            "start and stop set the number of doses, so they cannot be traced. "
            "Use days=start + jnp.arange(count)."
        )
    # NaN fails every comparison, so this refuses it too.
    if first.ndim or end.ndim or not 0 <= first <= end <= first + _MAX_DOSES < np.inf:
        raise InputError(
            f"start = {first} and stop = {end} are not allowed: daily doses need "
            f"0 <= start <= stop, and at most {_MAX_DOSES:,} days between them."
        )
    count = np.ceil(end - first - _ROUNDING_ALLOWANCE)
    return first + np.arange(count)
