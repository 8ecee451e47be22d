"""The `fit` verb."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import optax

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError, require_int
from bonejax.fitting.definition import define
from bonejax.fitting.objective import objective
from bonejax.fitting.optimizers import Optimizer, adapt
from bonejax.fitting.problem import Problem
from bonejax.fitting.result import Fit, from_search
from bonejax.fitting.search import DEFAULT_OPTIMIZER, search, start_points
from bonejax.fitting.step import Budget, Search
from bonejax.fitting.summary import noise_concerns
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

    It warns if it does not converge, if an estimated sigma collapses, or if chi-square is far too
    large for the given sigmas.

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
        optimizer: Any Optax optimiser. It works on one vector, in a box whose sides are the bounds,
            each of length one. By default, Adam.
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
    budget = Budget(require_int("steps", steps, 0, 10**8), require_int("polish", polish, 0, 10**8))
    count, seed = require_int("starts", starts, 1, 10**5), require_int("seed", seed)
    problem, current = define(scenario, data, free, noise, priors, rtol)
    stepper = DEFAULT_OPTIMIZER if optimizer is None else adapt(optimizer, len(problem.free))
    points = start_points(problem.box.coordinates(current), count, seed)
    result = _searched(problem, points, stepper, budget, progress)
    while result.collapsed and not result.interrupted:
        filled = problem.with_borrowed_sigmas(result.collapsed)
        if filled.borrowed == problem.borrowed:
            break
        problem = filled
        result = _searched(problem, points, stepper, budget, progress)
    if result.converged:
        for message in noise_concerns(result):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif not result.interrupted:
        message = "The fit did not converge. Print it for the best values, and what to try."
        warnings.warn(" ".join([message, *noise_concerns(result)]), RuntimeWarning, stacklevel=2)
    return result


def _searched(
    problem: Problem,
    points: np.ndarray,
    optimizer: Optimizer,
    budget: Budget,
    progress: bool | None,
) -> Fit:
    """The best fit from some starts, or the best so far at Ctrl-C."""
    goal = objective(problem, len(points))
    latest: Search | None = None
    interrupted = False
    with progress_bar("Fitting", len(points), "starts", progress) as advance:

        def watch(state: Search) -> None:
            nonlocal latest
            already_done = 0 if latest is None else int(latest.done.sum())
            latest = state
            advance(int(state.done.sum()) - already_done)

        try:
            search(goal, points, optimizer, budget, watch=watch)
        except KeyboardInterrupt:
            if latest is None:
                raise
            interrupted = True
    assert latest is not None
    if not np.isfinite(latest.best.value).any():
        raise _no_start(problem, points[0])
    return from_search(problem, goal, points, latest, interrupted, polished=budget.polish > 0)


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
