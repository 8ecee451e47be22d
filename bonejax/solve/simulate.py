"""Time courses."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import is_traced, numbers
from bonejax.core.layout import layout
from bonejax.core.model import Model
from bonejax.core.names import INITIAL
from bonejax.core.scenario import Scenario, as_scenario
from bonejax.errors import InputError
from bonejax.numerics.control import Limits
from bonejax.numerics.derivatives import solve
from bonejax.numerics.linear import Vector, every
from bonejax.solve.dynamics import Course, ready
from bonejax.solve.failure import blanked, raise_if_failed, shielded
from bonejax.solve.results import Run, columns
from bonejax.solve.settings import RTOL, Method, fitted_to, settings
from bonejax.status import Status, failing, first_failure


def simulate(
    scenario: Scenario | Model,
    times: Any,
    *,
    observe: str | Sequence[str] | None = None,
    initial: Mapping[str, Any] | None = None,
    method: str | diffrax.AbstractSolver = "fused",
    rtol: float = RTOL,
    atol: float | None = None,
    max_steps: int | None = None,
) -> Run:
    """Run a scenario from day 0. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` all apply.

    Args:
        scenario: A scenario, or a bare model.
        times: The days to report, in any order: one number, or shape `(n,)`.
        observe: The observables to keep. By default, all of them.
        initial: Values on day 0, by state. The others keep their usual values.
        method: `"fused"`, Diffrax's own `"kvaerno5"`, or any adaptive Diffrax solver.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed, as a fraction of each state's usual size. By default
            this is `rtol`, and next to nothing for a cell density.
        max_steps: The step limit. By default 50,000, and 2,000 more for each switch or dose.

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
    chosen, solver = columns(layout(scenario), observe), settings(method, rtol, atol, max_steps)
    days, ascending = _days(times)
    names = tuple(column.observable.name for column in chosen)
    values, status, steps = _run(scenario, days, solver.limits, names, solver.method, ascending)
    raise_if_failed("The run failed", scenario, status, values[0])
    return Run(tuple(values), chosen, solver.record, status, days, steps)


def _days(times: Any) -> tuple[Any, bool]:
    """The times as an array, and whether they are known to be in order."""
    days = numbers("times", times)
    if days.ndim > 1 or not days.size:
        problem = f"has shape {days.shape}" if days.size else "is empty"
        raise InputError(f"times {problem}. Give one day, or a flat list of at least one.")
    if is_traced(days):
        return days, days.size == 1
    flat = days.ravel()
    if (
        flat[0] >= 0
        and flat[-1] < np.inf
        and np.count_nonzero(flat[:-1] <= flat[1:]) == flat.size - 1
    ):
        return days.copy(), True
    if not (usable := (flat >= 0) & (flat < np.inf)).all():
        index = int(np.argmin(usable))
        raise InputError(
            f"times[{index}] = {flat[index]:g} is not allowed: a time must be finite and at "
            "least 0. Runs start on day 0; for the state at infinity, use steady_state."
        )
    return days.copy(), False


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _run(
    scenario: Scenario,
    days: jax.Array,
    limits: Limits,
    names: tuple[str, ...],
    method: Method,
    ascending: bool,
) -> tuple[Any, ...]:
    usable = jnp.all((days >= 0) & (days < jnp.inf))
    times = jnp.where(usable, days.ravel(), 0.0)
    order = slice(None) if ascending else jnp.argsort(times)
    solvable, status = ready(scenario)
    status = first_failure(status, failing(~usable, Status.INVALID_TIMES))
    course, plan = Course(solvable), layout(scenario)
    stock, limits = fitted_to(method, limits, len(plan.kinds), len(course.events()))
    solution = solve(stock, course, times[order], limits, status)
    restore = order if ascending else jnp.argsort(order)  # type: ignore[arg-type]
    # A state that the solver left a rounding error below zero is zero.
    saved = tuple(
        (y if plan.signed(name) else jnp.where(y < 0, 0.0, y))[restore]
        for name, y in zip(plan.kinds, solution.saved, strict=True)
    )

    def report(course: Course, times: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        def at(t: jax.Array, y: Vector) -> tuple[list[jax.Array], jax.Array]:
            passed = course.events() <= t
            observed = course.terms(passed, t, y).observed
            return [observed[name] for name in names], course.fault(passed, t, y)

        values, faults = jax.vmap(at)(times, saved)
        finite = every(jnp.all(jnp.isfinite(value)) for value in values)
        return values, first_failure(
            solution.status, faults.max(), failing(~finite, Status.NOT_FINITE)
        )

    _, status = report(*jax.lax.stop_gradient((course, times)))
    values, _ = report(*shielded(status != 0, (course, times)))
    shaped = [value.reshape(days.shape) for value in values]
    return blanked(status != 0, shaped, (scenario, days)), status, solution.steps
