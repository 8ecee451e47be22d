"""When an intervention acts: throughout a window of days, or as doses on a schedule."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.early_events import level_of_user
from bonejax.core.parameters import Scalar, declarations, parameter
from bonejax.core.parts import Intervention
from bonejax.errors import InputError

# Daily doses for over 270 years. A longer schedule is surely a slip, such as a stop at infinity,
# and is refused before it can fill the memory.
MAX_DOSES = 100_000
# In days. Rounding can leave `stop - start` just above a whole number, which would add a dose on
# the day of `stop`. This is far above that rounding, and far below any time that is meant.
_ROUNDING_ALLOWANCE = 1e-9
# The attribute under which a drug holds `every` while it is being built.
_PENDING_INTERVAL = "_pending_interval"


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


class UsualRegimen(NamedTuple):
    """How a drug is usually given: in words, and as the days between its doses."""

    words: str
    every: float


class _DrugType(type(Intervention)):  # type: ignore[misc]
    """Adds the keyword `every` to the constructor that each class of drug gets as a dataclass.

    It cannot be an `InitVar`, as `start` and `stop` are. Users' subclasses define
    `__post_init__(self, start, stop)`, which would then be passed one argument too many. And one
    with a field of its own named `every`, which keeps its meaning, would have its fields reordered.
    """

    def __init__(cls, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        _name, _bases, class_body = arguments
        if "__init__" in class_body or "__init__" not in vars(cls):
            return  # a user wrote the constructor, here or in a base
        constructor = vars(cls)["__init__"]
        if "every" not in inspect.signature(constructor).parameters:
            cls.__init__ = _taking_every(constructor)  # type: ignore[misc]


def _taking_every(constructor: Callable[..., None]) -> Callable[..., None]:
    """A constructor that also takes `every`, and leaves it where `Drug.__post_init__` finds it."""

    @functools.wraps(constructor)
    def construct(self: "Drug", *arguments: Any, every: Any = None, **keywords: Any) -> None:
        if every is not None:
            vars(self)[_PENDING_INTERVAL] = every
        constructor(self, *arguments, **keywords)
        if _PENDING_INTERVAL in vars(self):
            raise InputError(
                f"{type(self).__name__} makes its own schedule, so it cannot take every. "
                "Have its __post_init__ call super().__post_init__(start, stop)."
            )
        if every is None and keywords.get("stop") is not None:
            _warn_if_unusually_daily(self)

    signature = inspect.signature(constructor)
    every = inspect.Parameter("every", inspect.Parameter.KEYWORD_ONLY, default=None)
    extended = signature.replace(parameters=[*signature.parameters.values(), every])
    construct.__signature__ = extended  # type: ignore[attr-defined]
    return construct


# Type checkers know that a module is a dataclass by Equinox's own metaclass, so ours is hidden.
_CLASS_OPTIONS: dict[str, Any] = {"metaclass": _DrugType}


class Drug(Intervention, **_CLASS_OPTIONS):
    """The base of the drugs: doses on `days`, or `every` so many days on `[start, stop)`.

    A subclass declares a list of amounts in its own unit, and names it in `_amounts`. Once
    built, a drug holds only `days` and those amounts, as two arrays of one length. That length is
    then fixed, as JAX needs, but every entry can be replaced, swept and differentiated.

    Without `every` the doses are daily. A drug that is never given so sets `_usual_regimen`, and
    then warns. A dose table may call a drug by any of its `_brand_names`.
    """

    # `Any`, because such a field takes a number or a list and then holds an array.
    days: Any = parameter((), "day", "when each dose is given", at_least=0, many=True)
    _: dataclasses.KW_ONLY
    start: dataclasses.InitVar[float | None] = None
    stop: dataclasses.InitVar[float | None] = None
    if TYPE_CHECKING:  # `_DrugType` adds it
        every: float | None = None

    _amounts: ClassVar[str]
    _usual_regimen: ClassVar[UsualRegimen | None] = None
    _brand_names: ClassVar[tuple[str, ...]] = ()
    _refuses_early_doses: ClassVar[bool] = True  # by the range of `days`

    def __post_init__(self, start: float | None, stop: float | None) -> None:
        drug = type(self).__name__
        every = vars(self).pop(_PENDING_INTERVAL, None)
        days = _dose_days(drug, self.days, start, stop, every)
        amounts = numbers(self._amounts, getattr(self, self._amounts))
        if days.size > MAX_DOSES:
            raise InputError(f"{drug} has {days.size:,} doses, and the limit is {MAX_DOSES:,}.")
        if amounts.ndim and amounts.shape != days.shape:
            raise InputError(
                f"{drug} has {days.size} days but {amounts.size} values of {self._amounts}. "
                "Give one for each day, or one number for all."
            )
        self.days = days
        setattr(self, self._amounts, one_for_each_day(amounts, days))


def amounts_field(cls: type[Intervention]) -> str | None:
    """The parameter that holds a drug's amounts, or None if the class is no drug.

    A user's own intervention is a drug if it declares just two lists, of which one is `days`.
    """
    if issubclass(cls, Drug):
        return cls._amounts
    lists = [name for name, declared in declarations(cls).items() if declared.many]
    others = [name for name in lists if name != "days"]
    gives_doses = cls.doses is not Intervention.doses
    return others[0] if gives_doses and "days" in lists and len(others) == 1 else None


def brand_names(cls: type[Drug]) -> tuple[str, ...]:
    """The names under which a drug is sold."""
    return cls._brand_names


def one_for_each_day(
    values: np.ndarray | jax.Array, days: np.ndarray | jax.Array
) -> np.ndarray | jax.Array:
    """`values` in the shape of `days`, so that a single number stands for every day."""
    # A sum suits a traced value too, and unlike `jnp.broadcast_to` compiles nothing for NumPy's.
    return values + np.zeros(days.shape)


def count_doses(start: np.ndarray, stop: np.ndarray, every: np.ndarray) -> np.ndarray:
    """How many of `start`, `start + every`, ... come before `stop`. It may be infinite."""
    with np.errstate(over="ignore"):
        return np.ceil((stop - start - _ROUNDING_ALLOWANCE) / every)


def _dose_days(
    drug: str, days: object, start: float | None, stop: float | None, every: float | None
) -> np.ndarray | jax.Array:
    """The days of the doses, from whichever of the two forms of schedule the user gave."""
    # Only the default, an empty tuple, means that `days` was left out. An empty list is no doses.
    has_days = not (isinstance(days, tuple) and not days)
    if has_days and start is None and stop is None and every is None:
        listed = numbers("days", days)
        return listed if listed.ndim else listed[None]
    if not has_days and stop is not None:
        return _regular_days(0 if start is None else start, stop, 1 if every is None else every)
    raise InputError(
        f"{drug} takes either days=[...] alone, or start, stop and every for regular doses, "
        "as in start=0, stop=365, every=7."
    )


def _regular_days(start: float, stop: float, every: float) -> np.ndarray:
    """`start`, and each whole number of intervals after it that comes before `stop`."""
    first = numbers("start", start)
    end = numbers("stop", stop)
    interval = numbers("every", every)
    if any(map(is_traced, (first, end, interval))):
        raise InputError(
            "start, stop and every set the number of doses, so they cannot be traced. "
            "Use days=start + every * jnp.arange(count)."
        )
    # NaN fails every comparison, so these refuse it too.
    if interval.ndim or not 0 < interval < np.inf:
        raise InputError(
            f"every = {interval} is not allowed: it must be one finite number above 0, the days "
            "between doses. For a single dose, or for uneven ones, give days=[...]."
        )
    if first.ndim or end.ndim or not 0 <= first <= end or first == np.inf:
        raise InputError(
            f"start = {first} and stop = {end} are not allowed: each must be one number, with "
            "0 <= start <= stop."
        )
    count = float(count_doses(first, end, interval))
    if count > MAX_DOSES:
        raise InputError(
            f"start = {first:g}, stop = {end:g} and every = {interval:g} give {count:,.9g} doses, "
            f"and a drug takes at most {MAX_DOSES:,}. Stop sooner, or dose less often."
        )
    return first + interval * np.arange(max(count, 0))


def _warn_if_unusually_daily(drug: Drug) -> None:
    """Warn that "denosumab for three years", with no interval, has become 1,095 injections."""
    usual = drug._usual_regimen
    if usual is None or is_traced(drug.days):
        return
    # A subclass may have made another schedule from `start` and `stop`.
    gaps = np.diff(np.ravel(drug.days))
    if gaps.size and np.allclose(gaps, 1):
        warnings.warn(
            f"{type(drug).__name__} with start and stop but no every is given daily, which is "
            f"{gaps.size + 1:,} doses. The usual regimen is {usual.words}: add "
            f"every={usual.every:g}. If daily doses are meant, add every=1.",
            UserWarning,
            stacklevel=level_of_user(),
        )
