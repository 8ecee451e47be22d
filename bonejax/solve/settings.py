"""The solver's settings, checked and put in the form that compiled code takes."""

import contextvars
import functools
import math
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.errors import InputError, unknown
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.segments import Options
from bonejax.numerics.integrator.system import System

RTOL = 5e-7
# The usual step limit is a base, and more for each event and for each row of a table of inputs.
_BASE_STEPS, _STEPS_PER_EVENT, _STEPS_PER_ROW, _MOST_STEPS = 50_000, 2_000, 200, 10**8
# Rates that vary in time may do so every day, for up to a century.
_STEPS_PER_DAY, _MOST_DAYS_COUNTED = 100, 36_525
# Sensitivities measure the solver's error by scaling the tolerances inside a user's output.
TOLERANCE_FACTOR = contextvars.ContextVar("tolerance_factor", default=1.0)


class Method(NamedTuple):
    """The choice of solver. Diffrax needs any limit on its steps at compile time."""

    fused: bool = True
    solver: Any = None  # one of Diffrax's
    max_steps: int | None = None
    has_max_step: bool = False


class Settings(NamedTuple):
    """The static and the traced settings, and a record of them for files."""

    method: Method
    limits: Limits
    record: tuple[tuple[str, Any], ...]


def settings(
    method: Any = "fused",
    rtol: Any = RTOL,
    atol: Any = None,
    max_steps: Any = None,
    max_step: Any = None,
) -> Settings:
    """Check the settings. They must be plain values, not traced ones."""
    diffrax = sys.modules.get("diffrax")  # whoever has one of its solvers has imported it
    if not isinstance(method, str | diffrax.AbstractAdaptiveSolver if diffrax else str):
        raise InputError(
            f"method = {method!r:.80} cannot be used. Give 'fused', 'kvaerno5', or an adaptive "
            "Diffrax solver such as diffrax.Tsit5()."
        )
    _require("rtol", rtol, "a number from 1e-14 to 0.1", lambda x: 1e-14 <= x <= 0.1)
    if max_step is not None:
        _require("max_step", max_step, "a number of days above 0", lambda x: x > 0)
        max_step = float(max_step) if max_step < math.inf else None
    if atol is not None:
        _require("atol", atol, "a number from 0 to 1", lambda x: 0 <= x <= 1)
    if max_steps is not None:
        need = "a whole number from 1 to 1e8"
        _require("max_steps", max_steps, need, lambda x: 1 <= x <= 1e8 and x % 1 == 0)
    if (factor := TOLERANCE_FACTOR.get()) != 1:
        rtol = max(factor * rtol, 1e-14)
        atol = None if atol is None else factor * atol
    return _settings(method, rtol, atol, max_steps and int(max_steps), max_step)


def _require(name: str, value: Any, need: str, holds: Callable[[Any], bool]) -> None:
    if not (isinstance(value, numbers.Real) and holds(value)):
        raise InputError(f"{name} = {value!r} is not allowed: it must be {need}.")


def check_max_step(max_step: float, max_steps: int | None, last_day: float) -> None:
    """Refuse at once a run that its longest step could never finish."""
    needed, allowed = last_day / max_step, max_steps or _MOST_STEPS
    if needed > allowed:
        remedy = "Raise max_step or max_steps" if needed < _MOST_STEPS else "Raise max_step"
        raise InputError(
            f"max_step = {max_step:g} needs {needed:.3g} steps to reach day {last_day:g}, and the "
            f"limit is {int(allowed):,}. {remedy}."
        )


@functools.lru_cache(maxsize=64)
def _settings(
    method: Any, rtol: float, atol: float | None, max_steps: int | None, max_step: float | None
) -> Settings:
    if isinstance(method, str):
        if method not in ("fused", "kvaerno5"):
            raise unknown("method", method, ("fused", "kvaerno5"))
        name, solver = method, None
    else:
        name, solver = f"diffrax.{type(method).__name__}", method
    values = (
        np.float64(rtol),
        np.float64(-1 if atol is None else atol),
        np.int32(max_steps or 0),
        np.float64(max_step or math.inf),
    )
    with jax.ensure_compile_time_eval():
        limits = Limits(*jax.device_put(values))
    record = {"method": name, "rtol": float(rtol), "atol": atol}
    record |= {"max_steps": max_steps, "max_step": max_step}
    given = tuple((key, value) for key, value in record.items() if value is not None)
    chosen = Method() if name == "fused" else Method(False, solver, max_steps, bool(max_step))
    return Settings(chosen, limits, given)


def choose_solver(method: Method, limits: Limits, system: System) -> tuple[Options, Limits]:
    """The solver and limits for a system. The usual step limit grows with what it must stop for."""
    events = len(system.switch_times) + (system.doses.times.length if system.doses else 0)
    rows = system.equations.switching.table_size - 1
    usual = min(_BASE_STEPS + _STEPS_PER_EVENT * events + _STEPS_PER_ROW * rows, _MOST_STEPS)
    last_day = jax.lax.stop_gradient(system.times.rows[-1])
    forced = 2 * last_day / limits.max_step
    if system.equations.vigilance is Vigilance.DAILY:
        forced += _STEPS_PER_DAY * jnp.fmin(last_day, _MOST_DAYS_COUNTED)
    with_forced = jnp.fmin(usual + forced, _MOST_STEPS).astype(jnp.int32)
    limits = limits._replace(
        max_steps=jnp.where(limits.max_steps > 0, limits.max_steps, with_forced)
    )
    if method.fused:
        return Options(), limits
    from bonejax.numerics.integrator import diffrax_methods  # noqa: PLC0415 - slow to import

    # Diffrax's own limit must be known now, so with `max_step` it is only a last resort.
    most = method.max_steps or (_MOST_STEPS if method.has_max_step else usual)
    return Options(diffrax_methods.DiffraxMethod(method.solver, most)), limits
