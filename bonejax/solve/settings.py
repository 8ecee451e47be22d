"""The solver's settings, checked and put in the form that compiled code takes."""

import contextlib
import contextvars
import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.errors import InputError, unknown
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.inspection import Vigilance
from bonejax.numerics.integrator.segments import Options
from bonejax.numerics.integrator.system import System

if TYPE_CHECKING:
    import diffrax

RTOL = 5e-7
# Below this, rounding in float64 is as large as the error that is asked for.
_TIGHTEST_RTOL = 1e-14
_LOOSEST_RTOL = 0.1
_METHODS = ("fused", "kvaerno5")

# The usual step limit is there to stop a run that is lost, so it is far above what one needs.
# It is a base, and more for each event and for each row of a table of inputs.
_BASE_STEPS = 50_000
_STEPS_PER_EVENT = 2_000
_STEPS_PER_ROW = 200
# Rates that vary in time may do so every day, for up to a century.
_STEPS_PER_DAY = 100
_MOST_DAYS_COUNTED = 36_525
# `max_step` forces a number of steps, and some may be cut short or rejected.
_STEPS_PER_FORCED_STEP = 2
# Steps are counted in 32 bits, and the adjoint's replay is allowed several times as many.
_MOST_STEPS = 10**8

# `Limits` holds only arrays, so these stand for "not given".
_USUAL_ATOL = -1
_USUAL_MAX_STEPS = 0

_TOLERANCE_FACTOR = contextvars.ContextVar("tolerance_factor", default=1.0)

# The settings that were given, as pairs of a name and a value, so that they can be hashed.
Record = tuple[tuple[str, str | float], ...]


class Method(NamedTuple):
    """The choice of solver. Diffrax needs any limit on its steps at compile time.

    Attributes:
        solver: One of Diffrax's. If this is None and the method is not fused, it is `Kvaerno5`.
    """

    fused: bool = True
    solver: "diffrax.AbstractSolver | None" = None
    max_steps: int | None = None
    has_max_step: bool = False


class Settings(NamedTuple):
    """The static and the traced settings, and a record of them for files."""

    method: Method
    limits: Limits
    record: Record


@contextlib.contextmanager
def scaled_tolerances(factor: float) -> Iterator[None]:
    """Within this, the tolerances of every run are multiplied by a factor.

    Sensitivities measure the solver's error so, since the runs are hidden in a user's output.
    """
    token = _TOLERANCE_FACTOR.set(factor)
    try:
        yield
    finally:
        _TOLERANCE_FACTOR.reset(token)


def settings(
    method: "str | diffrax.AbstractSolver" = "fused",
    rtol: float = RTOL,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Settings:
    """Check the settings. They must be plain values, not traced ones."""
    if not isinstance(method, str) and not _is_adaptive_diffrax_solver(method):
        raise InputError(
            f"method = {method!r:.80} cannot be used. Give 'fused', 'kvaerno5', or an adaptive "
            "Diffrax solver such as diffrax.Tsit5()."
        )
    need = "a number from 1e-14 to 0.1"
    _require("rtol", rtol, need, lambda x: _TIGHTEST_RTOL <= x <= _LOOSEST_RTOL)
    if max_step is not None:
        _require("max_step", max_step, "a number of days above 0", lambda x: x > 0)
        max_step = float(max_step) if max_step < math.inf else None
    if atol is not None:
        _require("atol", atol, "a number from 0 to 1", lambda x: 0 <= x <= 1)
    if max_steps is not None:
        need = "a whole number from 1 to 1e8"
        _require("max_steps", max_steps, need, lambda x: 1 <= x <= _MOST_STEPS and x % 1 == 0)
        max_steps = int(max_steps)

    factor = _TOLERANCE_FACTOR.get()
    if factor != 1:
        rtol = max(factor * rtol, _TIGHTEST_RTOL)
        atol = None if atol is None else factor * atol
    return _settings(method, rtol, atol, max_steps, max_step)


def _is_adaptive_diffrax_solver(method: object) -> bool:
    # Diffrax is slow to import, and whoever has one of its solvers has imported it already.
    module = sys.modules.get("diffrax")
    return module is not None and isinstance(method, module.AbstractAdaptiveSolver)


def _require(name: str, value: float, need: str, holds: Callable[[float], bool]) -> None:
    if not (isinstance(value, numbers.Real) and holds(value)):
        raise InputError(f"{name} = {value!r} is not allowed: it must be {need}.")


@functools.lru_cache(maxsize=64)  # making the limits' arrays takes as long as a solve
def _settings(
    method: "str | diffrax.AbstractSolver",
    rtol: float,
    atol: float | None,
    max_steps: int | None,
    max_step: float | None,
) -> Settings:
    if isinstance(method, str) and method not in _METHODS:
        raise unknown("method", method, _METHODS)
    name = method if isinstance(method, str) else f"diffrax.{type(method).__name__}"
    if name == "fused":
        chosen = Method()
    else:
        solver = None if isinstance(method, str) else method
        chosen = Method(False, solver, max_steps, has_max_step=max_step is not None)

    with jax.ensure_compile_time_eval():  # or a first call under `jit` would cache tracers
        limits = Limits(
            rtol=jax.device_put(np.float64(rtol)),
            atol=jax.device_put(np.float64(_USUAL_ATOL if atol is None else atol)),
            max_steps=jax.device_put(np.int32(max_steps or _USUAL_MAX_STEPS)),
            max_step=jax.device_put(np.float64(max_step or math.inf)),
        )

    optional = {"atol": atol, "max_steps": max_steps, "max_step": max_step}
    given = [(key, value) for key, value in optional.items() if value is not None]
    return Settings(chosen, limits, (("method", name), ("rtol", float(rtol)), *given))


def check_max_step(max_step: float, max_steps: int | None, last_day: float) -> None:
    """Refuse at once a run that its longest step could never finish."""
    needed = last_day / max_step
    allowed = max_steps or _MOST_STEPS
    if needed > allowed:
        remedy = "Raise max_step or max_steps" if needed < _MOST_STEPS else "Raise max_step"
        raise InputError(
            f"max_step = {max_step:g} needs {needed:.3g} steps to reach day {last_day:g}, and the "
            f"limit is {int(allowed):,}. {remedy}."
        )


def choose_solver(method: Method, limits: Limits, system: System) -> tuple[Options, Limits]:
    """The solver and limits for a system. The usual step limit grows with what it must stop for."""
    events = len(system.switch_times) + (system.doses.times.length if system.doses else 0)
    rows = system.equations.switching.table_size - 1
    for_stops = min(_BASE_STEPS + _STEPS_PER_EVENT * events + _STEPS_PER_ROW * rows, _MOST_STEPS)

    last_day = jax.lax.stop_gradient(system.times.rows[-1])
    for_length = _STEPS_PER_FORCED_STEP * last_day / limits.max_step
    if system.equations.vigilance is Vigilance.DAILY:
        for_length += _STEPS_PER_DAY * jnp.fmin(last_day, _MOST_DAYS_COUNTED)

    usual = jnp.fmin(for_stops + for_length, _MOST_STEPS).astype(jnp.int32)
    is_given = limits.max_steps > _USUAL_MAX_STEPS
    limits = limits._replace(max_steps=jnp.where(is_given, limits.max_steps, usual))
    if method.fused:
        return Options(), limits
    from bonejax.numerics.integrator import diffrax_methods  # noqa: PLC0415 - slow to import

    # Diffrax's own limit must be known now, so with `max_step` it is only a last resort.
    diffrax_limit = method.max_steps or (_MOST_STEPS if method.has_max_step else for_stops)
    return Options(diffrax_methods.DiffraxMethod(method.solver, diffrax_limit)), limits
