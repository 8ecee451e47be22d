"""The solver's settings, checked and put in the form that compiled code takes."""

import functools
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.errors import InputError, unknown
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.segments import Options
from bonejax.numerics.integrator.system import System

RTOL = 5e-7


class Method(NamedTuple):
    """The choice of solver. Diffrax needs any limit on its steps at compile time."""

    fused: bool = True
    solver: Any = None  # one of Diffrax's
    max_steps: int | None = None


class Settings(NamedTuple):
    """The static and the traced settings, and a record of them for files."""

    method: Method
    limits: Limits
    record: tuple[tuple[str, Any], ...]


def settings(
    method: Any = "fused", rtol: Any = RTOL, atol: Any = None, max_steps: Any = None
) -> Settings:
    """Check the settings. They must be plain values, not traced ones."""
    diffrax = sys.modules.get("diffrax")  # whoever has one of its solvers has imported it
    if not isinstance(method, str | diffrax.AbstractAdaptiveSolver if diffrax else str):
        raise InputError(
            f"method = {method!r:.80} cannot be used. Give 'fused', 'kvaerno5', or an adaptive "
            "Diffrax solver such as diffrax.Tsit5()."
        )
    _require("rtol", rtol, "a number from 1e-14 to 0.1", lambda x: 1e-14 <= x <= 0.1)
    if atol is not None:
        _require("atol", atol, "a number from 0 to 1", lambda x: 0 <= x <= 1)
    if max_steps is not None:
        need = "a whole number from 1 to 1e8"
        _require("max_steps", max_steps, need, lambda x: 1 <= x <= 1e8 and x % 1 == 0)
    return _settings(method, rtol, atol, max_steps and int(max_steps))


def _require(name: str, value: Any, need: str, holds: Callable[[Any], bool]) -> None:
    if not (isinstance(value, numbers.Real) and holds(value)):
        raise InputError(f"{name} = {value!r} is not allowed: it must be {need}.")


@functools.lru_cache(maxsize=64)
def _settings(method: Any, rtol: float, atol: float | None, max_steps: int | None) -> Settings:
    if isinstance(method, str):
        if method not in ("fused", "kvaerno5"):
            raise unknown("method", method, ("fused", "kvaerno5"))
        name, solver = method, None
    else:
        name, solver = f"diffrax.{type(method).__name__}", method
    values = np.float64(rtol), np.float64(-1 if atol is None else atol), np.int32(max_steps or 0)
    with jax.ensure_compile_time_eval():
        limits = Limits(*jax.device_put(values))
    record = {"method": name, "rtol": float(rtol), "atol": atol, "max_steps": max_steps}
    given = tuple((key, value) for key, value in record.items() if value is not None)
    return Settings(
        Method() if name == "fused" else Method(False, solver, max_steps), limits, given
    )


def choose_solver(method: Method, limits: Limits, system: System) -> tuple[Options, Limits]:
    """The solver and limits for a system. The usual step limit grows with its events."""
    events = len(system.switch_times) + (system.doses.times.length if system.doses else 0)
    usual = min(50_000 + 2_000 * events, 10**8)
    limits = limits._replace(max_steps=jnp.where(limits.max_steps > 0, limits.max_steps, usual))
    if method.fused:
        return Options(), limits
    from bonejax.numerics.integrator import diffrax_methods  # noqa: PLC0415 - slow to import

    return Options(diffrax_methods.DiffraxMethod(method.solver, method.max_steps or usual)), limits
