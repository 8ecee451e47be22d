"""Time courses.

`simulate` runs in plain Python at every call, and only checks its arguments. `_time_course` runs
under `jit`, once for each structure of scenario: it prepares the scenario, and hands it to the
solver.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.equations import Layout, layout
from bonejax.core.parts import Model
from bonejax.core.preparation import prepare
from bonejax.core.scenario import INITIAL, Scenario, as_scenario
from bonejax.core.steady_start import require_start
from bonejax.errors import InputError, SolveError
from bonejax.numerics.autodiff.failure import nan_derivatives_if_failed
from bonejax.numerics.autodiff.solve import Wanted, solve
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.kernel.native import Interruptible
from bonejax.solve.packing import Packing, try_to_pack
from bonejax.solve.results import Column, Run, columns, raise_if_failed, with_scenario
from bonejax.solve.settings import RTOL, Method, check_max_step, choose_solver, settings
from bonejax.solve.systems import time_course_system
from bonejax.status import Status, failing, first_failure

if TYPE_CHECKING:
    import diffrax


def simulate(
    scenario: Scenario | Model,
    times: Any,
    *,
    observe: str | Sequence[str] | None = None,
    initial: Mapping[str, Any] | None = None,
    method: "str | diffrax.AbstractSolver" = "fused",
    rtol: float = RTOL,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Run:
    """Run a scenario from day 0. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` all apply.

    Args:
        scenario: A scenario, or a bare model.
        times: The days to report, in any order: one number, or shape `(n,)`.
        observe: The observables to keep. By default, all of them.
        initial: Values on day 0, by state. The others start as the scenario has them.
        method: `"fused"`, Diffrax's own `"kvaerno5"`, or any adaptive Diffrax solver.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed, as a fraction of each state's usual size. By default
            this is `rtol`, and next to nothing for a cell density.
        max_steps: The step limit. By default 50,000, and more for each switch or dose, for each row
            or day of an input that varies, and for the steps that `max_step` forces.
        max_step: The longest step, in days. Only an input that is narrower than a day, lies between
            the saved times and follows no switch can need it: give half of its width.

    Returns:
        A `Run`, whose observables have the shape of `times`.

    Raises:
        InputError: For a value or name that cannot be used.
        SolveError: For a failed solve. Under a JAX transformation, the run is NaN instead.

    >>> tumour = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    >>> round(float(bj.simulate(tumour, 100)["BV_change"]), 4)
    0.2486
    """
    scenario = as_scenario(scenario)
    if initial:
        scenario = scenario.replace({INITIAL + name: value for name, value in initial.items()})
    labels = observe if observe is None or isinstance(observe, str) else tuple(observe)
    chosen, names = _columns_and_names(layout(scenario), labels)
    solver = settings(method, rtol, atol, max_steps, max_step)
    days, is_ascending = _checked_days(times)
    if max_step is not None and not is_traced(days):
        check_max_step(max_step, max_steps, float(days.max()))

    request = _Request(names, solver.method, is_ascending)
    packed = try_to_pack(scenario)
    with Interruptible():
        if packed and not is_traced(days):
            values, status, steps = _run_packed(*packed, days, solver.limits, request)
        else:
            values, status, steps = _run(scenario, days, solver.limits, request)
        _raise_if_failed(scenario, status, values[0])
    run = Run(tuple(values), chosen, solver.record, status, days, steps)
    return with_scenario(run, scenario)


def _raise_if_failed(scenario: Scenario, status: jax.Array, value: jax.Array) -> None:
    """Raise for a failed run. Its status does not say whether a steady start was the cause."""
    try:
        raise_if_failed("The run failed", scenario, status, value)
    except SolveError:
        require_start(scenario)
        raise


def run_for_fit(
    scenario: Scenario, days: jax.Array, names: tuple[str, ...], rtol: float
) -> Sequence[jax.Array]:
    """Some observables, by their full names, whose whole Jacobian will be taken.

    The days may be traced, but must be usable and in order.
    """
    solver = settings(rtol=rtol)
    request = _Request(names, solver.method, is_ascending=True, whole_jacobian=True)
    values, _, _ = _run(scenario, days, solver.limits, request)
    return values


@functools.lru_cache(maxsize=256)
def _columns_and_names(
    scenario_layout: Layout, observe: str | tuple[str, ...] | None
) -> tuple[tuple[Column, ...], tuple[str, ...]]:
    """The columns that are asked for, and their full names."""
    chosen = columns(scenario_layout, observe)
    return chosen, tuple(column.observable.name for column in chosen)


def _checked_days(times: object) -> tuple[jax.Array, bool]:
    """The times as an array, and whether they are known to be usable and in order."""
    days = numbers("times", times)
    if days.ndim > 1 or not days.size:
        problem = f"has shape {days.shape}" if days.size else "is empty"
        raise InputError(f"times {problem}. Give one day, or a flat list of at least one.")
    if is_traced(days):
        return days, False

    days = days.copy()  # the run keeps them, and the caller may change its own array
    flat = days.ravel()
    # Of days that ascend, only the ends need checking. NaN fails every comparison.
    if flat[0] >= 0 and flat[-1] < np.inf and _is_ascending(flat):
        return days, True
    is_usable = (flat >= 0) & (flat < np.inf)
    if not is_usable.all():
        index = int(np.argmin(is_usable))
        raise InputError(
            f"times[{index}] = {flat[index]:g} is not allowed: a time must be finite and at "
            "least 0. Runs start on day 0; for the state at infinity, use steady_state."
        )
    return days, False


def _is_ascending(days: np.ndarray) -> bool:
    return np.count_nonzero(days[:-1] <= days[1:]) == days.size - 1  # quicker than `all`


class _Request(NamedTuple):
    """What must be known to compile a run.

    Attributes:
        names: The observables' full names.
        is_ascending: Whether the days are known to be usable and in order.
        whole_jacobian: Whether every derivative will be wanted, which favours forward mode.
    """

    names: tuple[str, ...]
    method: Method
    is_ascending: bool
    whole_jacobian: bool = False


# Each observable's values, the status and the number of steps. JAX returns a plain tuple quickest.
_Outcome = tuple[Sequence[jax.Array], jax.Array, jax.Array]


def _time_course(
    scenario: Scenario, days: jax.Array, limits: Limits, request: _Request, pack: bool = False
) -> _Outcome:
    prepared, status = prepare(scenario)

    times = days.ravel()
    if not request.is_ascending:
        is_usable = jnp.all((times >= 0) & (times < jnp.inf))
        status = first_failure(status, failing(~is_usable, Status.INVALID_TIMES))
        times = jnp.where(is_usable, times, 0.0)
    needs_sorting = not request.is_ascending and len(times) > 1
    if needs_sorting:
        order = jnp.argsort(times)
        times = times[order]

    system = time_course_system(prepared, times, request.names, pack)
    options, limits = choose_solver(request.method, limits, system)
    solution = solve(Wanted(options, request.whole_jacobian), system, limits, status)

    (values,) = solution.observed
    if needs_sorting:
        values = tuple(value[jnp.argsort(order)] for value in values)
    shaped = [value.reshape(days.shape) for value in values]
    # A failed run's derivatives are NaN. The solver sees to that only for what it was given.
    has_failed = solution.status != Status.SUCCESS
    observed = nan_derivatives_if_failed(has_failed, shaped, (prepared.unread, days))
    return observed, solution.status, solution.steps


def _time_course_packed(
    packing: Packing,
    vector: jax.Array,
    others: list[jax.Array],
    days: jax.Array,
    limits: Limits,
    request: _Request,
) -> _Outcome:
    return _time_course(packing.unpack(vector, others), days, limits, request, pack=True)


_run = jax.jit(_time_course, static_argnums=3)
_run_packed = jax.jit(_time_course_packed, static_argnums=(0, 5))


def is_run(equation: JaxprEqn) -> bool:
    """Whether an equation of a traced function is a call of `simulate`."""
    # A call of a jitted function bears the name of the Python function inside it.
    return equation.params.get("name") in (_time_course.__name__, _time_course_packed.__name__)
