"""The `fit` verb."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd

from bonejax.analysis.arguments import whole
from bonejax.core.model import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError
from bonejax.fitting.definition import define
from bonejax.fitting.objective import objective
from bonejax.fitting.problem import Problem
from bonejax.fitting.result import Fit
from bonejax.fitting.optimizers import adapt
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search, start_points
from bonejax.fitting.step import Budget, Search
from bonejax.progress import progress_bar
from bonejax.solve.settings import RTOL
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state
from bonejax.status import Status


def fit(
    scenario: Scenario | Model | Mapping[str, Scenario | Model],
    data: Any,
    *,
    free: Mapping[str, Any],
    noise: str | Mapping[str, str] = "linear",
    priors: Mapping[str, tuple[Any, ...]] | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int | None = None,
    polish: int = 200,
    starts: int = 1,
    seed: int = 0,
    rtol: float = RTOL,
    progress: bool | None = None,
) -> Fit:
    """Find the most likely parameter values. Ctrl-C returns the best so far.

    Args:
        scenario: A scenario, or a dict with one for each condition.
        data: Measurements (a DataFrame or a file), a `Target`, or a list of any of these.
        free: Each parameter's bounds, `(low, high)`. A range of a hundredfold or more is searched
            on a log scale, unless a third entry says `"log"` or `"linear"`. Besides a scenario's
            names, there are `treated:nu` for one condition, and `scale.CTX` and `offset.CTX`,
            which map an observable to its measurements. One number is a factor around the current
            value. It scales a list, whose mean is then the value that is fitted.
        noise: `"linear"` or `"log"`, for all observables or by name. On the log scale, a sigma is
            that of the natural logarithm. A sigma that is not given is estimated.
        priors: For a free parameter, `(mean, sd)` or `(median, sd, "log")`.
        optimizer: Any Optax optimiser. It works in a box whose sides are the bounds, each of
            length one. By default, Adam.
        steps: The optimiser's steps: by default 5 of Adam, or 100 of your own.
        polish: The most Levenberg-Marquardt steps that follow.
        starts: The number of starts. The first is the scenario's own values, and the rest are
            spread over the bounds. They run in batches.
        seed: The seed for those.
        rtol: The solver's tolerance.
        progress: Whether to show progress. By default, only on a terminal.

    >>> target = bj.Target(bj.pth_angle, -4.5)
    >>> best = bj.fit(bj.Buenzli2012(), target, free={"OBp_sat": (0.0015, 0.04)})
    >>> round(best.values["OBp_sat"], 8)
    0.00439456
    """
    steps = (5 if optimizer is None else 100) if steps is None else steps
    budget = Budget(whole("steps", steps, 0, 10**8), whole("polish", polish, 0, 10**8))
    count, seed = whole("starts", starts, 1, 10**5), whole("seed", seed)
    problem, current = define(scenario, data, free, noise, priors, rtol)
    stepper = DEFAULT_OPTIMIZER if optimizer is None else adapt(optimizer, len(problem.free))
    points = start_points(problem.box.unit(current), count, seed)
    goal, seen, interrupted = objective(problem, count), list[Search](), False
    with progress_bar("Fitting", count, "starts", progress) as advance:

        def watch(state: Search) -> None:
            before, seen[:] = int(seen[0].done.sum()) if seen else 0, [state]
            advance(int(state.done.sum()) - before)

        try:
            search(goal, points, stepper, budget, watch=watch)
        except KeyboardInterrupt:
            if not seen:
                raise
            interrupted = True
    result = _result(problem, points, seen[0], interrupted)
    if not result.converged and not interrupted:
        message = "The fit did not converge. Print it for the best values, and what to try."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _result(problem: Problem, points: np.ndarray, state: Search, interrupted: bool) -> Fit:
    failed, order = ~np.isfinite(state.best.value), np.argsort(state.best.value, kind="stable")
    if failed.all():
        raise _no_start(problem, points[0])
    values = problem.box.values(np.where(failed[:, None], points, state.best.unit))
    outcomes = {
        "objective": np.where(failed, np.nan, 2 * state.best.value),
        "steps": state.steps.astype(int),
        "converged": state.converged,
        "failed": failed & (state.steps > 0),
    }
    table = pd.DataFrame(outcomes | dict(zip(problem.free, values.T, strict=True)))
    best = jax.tree.map(lambda x: x[order[0]], state.best)
    converged = bool(state.converged[order[0]])
    return Fit(problem, best, converged, interrupted, table.iloc[order].rename_axis("start"))


def _no_start(problem: Problem, first: np.ndarray) -> SolveError:
    """The error for when every start fails, with the first one's cause."""
    status = Status.NOT_FINITE
    cause = "a prediction is not finite, or not positive under log noise."
    try:
        for condition, scenario in problem.at(problem.box.values(first)).items():
            rows = problem.table[problem.table["condition"] == condition]
            if len(times := rows["time"][np.isfinite(rows["time"])]):
                simulate(scenario, times, rtol=problem.rtol)
            if np.isinf(rows["time"]).any():
                steady_state(scenario)
            for target in set(rows["target"]) - {-1}:
                problem.targets[target].output(scenario)
    except (InputError, SolveError) as error:
        status, cause = getattr(error, "status", Status.INVALID_PARAMETER), str(error)
    advice = (
        "Every start of the fit failed. Change the starting values or bounds, or use more starts."
    )
    return SolveError(f"{advice} At the first: {cause}", status)
