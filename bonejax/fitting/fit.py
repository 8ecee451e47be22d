"""The `fit` verb: define the problem, search from every start, and report on the best."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import optax

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError, require_int
from bonejax.fitting.data import Data, is_measurement
from bonejax.fitting.estimate import Estimate, estimate_from_search
from bonejax.fitting.objective import build_objective
from bonejax.fitting.optimizers import DEFAULT_OPTIMIZER, Optimizer, adapt_optimizer
from bonejax.fitting.problem import Problem, define_problem
from bonejax.fitting.result import Fit, as_fit
from bonejax.fitting.search import search, start_points
from bonejax.fitting.step import Budget, SearchState
from bonejax.fitting.summary import noise_concerns
from bonejax.progress import progress_bar
from bonejax.solve.settings import RTOL
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state
from bonejax.status import Status

# By default Adam only gives Levenberg-Marquardt a better start. A user who chooses an optimiser
# means it to do more of the work.
_DEFAULT_OPTIMIZER_ITERATIONS = 5
_OWN_OPTIMIZER_ITERATIONS = 100
# Beyond these, a number is taken for a mistake, rather than left to exhaust time or memory.
_MOST_ITERATIONS = 10**8
_MOST_STARTS = 10**5


def fit(
    scenario: Scenario | Model | Mapping[str, Scenario | Model],
    data: Data,
    *,
    free: Mapping[str, object],
    noise: str | Mapping[str, str] = "linear",
    priors: Mapping[str, tuple[object, ...]] | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int | None = None,
    polish: int = 200,
    starts: int = 1,
    seed: int = 0,
    rtol: float = RTOL,
    progress: bool | None = None,
    conditions: str | Iterable[str] | None = None,
    rebalance: bool = True,
) -> Fit:
    """Find the most likely parameter values. Ctrl-C returns the best so far.

    It warns if it does not converge, if an estimated sigma collapses, or if chi-square is far too
    large for the given sigmas. A censored row counts as the probability of lying beyond its limit
    (Beal's M3). Values in a stated unit are converted to the observable's.

    Args:
        scenario: A scenario, or a dict with one for each condition. Conditions of the data that
            the dict lacks are left out and reported, unless that looks like a slip.
        data: Measurements (a DataFrame or a file), a `Target`, or a list of any of these.
        free: Each parameter's bounds, `(low, high)`. A range of a hundredfold or more is searched
            on a log scale, unless a third entry says `"log"` or `"linear"`. Besides a scenario's
            names, there are `treated:nu` for one condition, and `scale.CTX` and `offset.CTX`,
            which map an observable to its measurements. One number is a factor around the current
            value. It scales a list, whose mean is then the value that is fitted.
        noise: `"linear"`, `"log"`, `"proportional"` or `"combined"`, for all observables or by
            name. Combined noise has the variance `additive^2 + (proportional * prediction)^2`. It
            is estimated where no sigma is given. A given sigma is that row's whole standard
            deviation, or under log noise that of its natural logarithm.
        priors: For a free parameter, `(mean, sd)` or `(median, sd, "log")`.
        optimizer: Any Optax optimiser. It works on one vector, in a box whose sides are the bounds,
            each of length one. By default, Adam.
        steps: The optimiser's iterations: by default 5 of Adam, or 100 of your own.
        polish: The most Levenberg-Marquardt iterations that follow.
        starts: The number of starts. The first is the scenario's own values, or the nearest within
            the bounds. The others are spread over the bounds. They run in batches.
        seed: The seed for those.
        rtol: The solver's tolerance.
        progress: Whether to show progress. By default, only on a terminal.
        conditions: The conditions to fit, by name. `*` stands for any text. By default, all.
        rebalance: Whether the derived rates and the starting state follow the free parameters, so
            that health stays steady. With `False` they keep their present values.

    >>> target = bj.Target(bj.pth_angle, -4.5)
    >>> best = bj.fit(bj.Buenzli2012(), target, free={"OBp_sat": (0.0015, 0.04)})
    >>> round(best.values["OBp_sat"], 8)
    0.00439456
    """
    if steps is None:
        steps = _DEFAULT_OPTIMIZER_ITERATIONS if optimizer is None else _OWN_OPTIMIZER_ITERATIONS
    budget = Budget(
        optax=require_int("steps", steps, 0, _MOST_ITERATIONS),
        polish=require_int("polish", polish, 0, _MOST_ITERATIONS),
    )
    start_count = require_int("starts", starts, 1, _MOST_STARTS)
    seed = require_int("seed", seed)

    problem, current_values = define_problem(
        scenario, data, free, noise, priors, rtol, conditions=conditions, rebalance=rebalance
    )
    if optimizer is None:
        adapted = DEFAULT_OPTIMIZER
    else:
        adapted = adapt_optimizer(optimizer, len(problem.free))
    points = start_points(problem.box.coordinates(current_values), start_count, seed)

    estimate = _best_estimate(problem, points, adapted, budget, progress)
    # If an estimated sigma has collapsed to zero, but other rows of its observable have one, the
    # blank rows borrow theirs and the search runs again. Another sigma may collapse then.
    while estimate.uncertainty.collapsed and not estimate.interrupted:
        mended = estimate.problem.with_borrowed_sigmas(estimate.uncertainty.collapsed)
        if mended.borrowed == estimate.problem.borrowed:  # there were none to borrow
            break
        estimate = _best_estimate(mended, points, adapted, budget, progress)

    for message in _warnings_about(estimate):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return as_fit(estimate)


def _best_estimate(
    problem: Problem,
    points: np.ndarray,
    optimizer: Optimizer,
    budget: Budget,
    progress: bool | None,
) -> Estimate:
    """The best optimum from some starts, or the best point so far at Ctrl-C."""
    objective = build_objective(problem, len(points))
    latest: SearchState | None = None
    interrupted = False
    with progress_bar("Fitting", len(points), "starts", progress) as advance:

        def keep_and_report(state: SearchState) -> None:
            nonlocal latest
            already_done = 0 if latest is None else int(latest.done.sum())
            latest = state
            advance(int(state.done.sum()) - already_done)

        try:
            search(objective, points, optimizer, budget, after_round=keep_and_report)
        except KeyboardInterrupt:
            if latest is None:  # no round has ended, so there is nothing to return
                raise
            interrupted = True
    assert latest is not None
    if not np.isfinite(latest.best.value).any():
        raise _every_start_failed(problem, points[0])
    return estimate_from_search(
        problem, objective, points, latest, interrupted=interrupted, polished=budget.polish > 0
    )


def _warnings_about(estimate: Estimate) -> list[str]:
    if estimate.converged:
        return noise_concerns(estimate)
    if estimate.interrupted:  # the user knows why it has not converged
        return []
    # The noise may be the cause, so what is wrong with it goes in the same warning.
    message = "The fit did not converge. Print it for the best values, and what to try."
    return [" ".join([message, *noise_concerns(estimate)])]


def _every_start_failed(problem: Problem, first_start: np.ndarray) -> SolveError:
    """The error for when no start can be solved, with the first one's cause.

    Inside the search a failure is only a NaN. Solving again outside JAX's tracing raises its cause.
    """
    try:
        _solve_untraced(problem, problem.box.values(first_start))
    except (InputError, SolveError) as error:
        status = getattr(error, "status", Status.INVALID_PARAMETER)
        cause = str(error)
    else:
        status = Status.NOT_FINITE
        cause = (
            "a prediction is not finite, or not positive under log noise, or zero under "
            "proportional noise."
        )
    advice = (
        "Every start of the fit failed. Change the starting values or bounds, or use more starts."
    )
    return SolveError(f"{advice} At the first: {cause}", status)


def _solve_untraced(problem: Problem, values: np.ndarray) -> None:
    """Run every solve and target that the problem's rows need, for the errors that they raise."""
    for condition, scenario in problem.scenarios_at(values).items():
        rows = problem.table[problem.table["condition"] == condition]
        days = rows["time"][np.isfinite(rows["time"])]
        if len(days):
            simulate(scenario, days, rtol=problem.rtol)
        if np.isinf(rows["time"]).any():
            steady_state(scenario)
        for target in set(rows["target"][~is_measurement(rows)]):
            problem.targets[target].output(scenario)
