"""A warning for an intervention that is set to act before a run begins.

A run starts on day 0 from the initial values, so the bone has felt nothing of what came earlier.
The exception is the history of a steady start, whose early switches have set those values.
"""

import functools
import inspect
import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bonejax.core.arrays import is_traced
from bonejax.core.parts import Intervention, may_dose_early, undeclared_fields
from bonejax.core.static import is_numeric, without_stand_ins

# The packages whose frames may lie between the user's line and the warning.
_LIBRARIES = ("bonejax", "equinox", "jax")
_SHIFT_THE_DAYS = (
    "add the same number of days to every start, stop, dose and reported time, so that the "
    "earliest is day 0"
)
# A scenario is built before `from_steady_state` is called on it, so this allows for that call.
_EARLY_SWITCH = (
    "starts or switches before day 0, but a run begins on day 0 from the initial values. Whatever "
    "is still on acts from day 0, and the days before have no effect on the bone. For bone that "
    "has long been under the inputs of day 0, use scenario.from_steady_state(), and then ignore "
    f"this warning. To include just those days, {_SHIFT_THE_DAYS}."
)
_EARLY_DOSE = (
    "has a dose before day 0, but a run begins on day 0, so that dose is never given. To include "
    f"it, {_SHIFT_THE_DAYS}."
)


def warn_if_before_day_0(
    name: str, intervention: Intervention, is_history: bool, previous: Intervention | None = None
) -> None:
    """Warn of a switch or a dose before day 0, unless the version that it replaces had the same."""
    problem = _early_event(intervention, is_history)
    if problem is None or (previous is not None and _early_event(previous, is_history) == problem):
        return
    # The day is left out of the text. Python shows each text once for each line, so a loop over
    # many days then warns once.
    message = f"{name} ({type(intervention).__name__}) {problem}"
    warnings.warn(message, UserWarning, stacklevel=level_of_user())


def _early_event(intervention: Intervention, is_history: bool) -> str | None:
    """What the intervention does before day 0 that the bone will not feel, and the remedy."""
    if undeclared_fields(type(intervention)):  # its methods expect them as they are in a solve
        intervention = without_stand_ins(jax.tree.map(_as_array, intervention))
    # Equinox wraps each method as it is looked up, which takes longer than the rest of `replace`.
    method = functools.partial(object.__getattribute__, intervention)
    if not is_history and _any_before_day_0(method("switches")()):
        return _EARLY_SWITCH
    if not may_dose_early(intervention):
        return None  # working out the amounts would compile a function, and delay start-up
    if _any_before_day_0(days for days, _ in method("doses")().values()):
        return _EARLY_DOSE
    return None


def _as_array(leaf: object) -> object:
    return jnp.asarray(leaf) if is_numeric(leaf) else leaf


def _any_before_day_0(days: Iterable[ArrayLike]) -> bool:
    """Whether any day that is known now is negative. Minus infinity means always, and is not."""
    known = (np.asarray(each) for each in jax.tree.leaves(list(days)) if not is_traced(each))
    return any(((each < 0) & (each > -np.inf)).any() for each in known)


def level_of_user() -> int:
    """The caller's `stacklevel` for the user's line. `skip_file_prefixes` needs Python 3.12."""
    level = 0
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level += 1
        frame = frame.f_back
    return level
