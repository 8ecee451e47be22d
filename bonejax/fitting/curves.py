"""Predicted curves with their bands, for `Fit.predict` and for the plots.

One solve with forward sensitivities gives an arm's predictions and their gradients, and `bands`
turns those into intervals. The solves are laid out as the fit's own were, so that they run on its
kernels and compile no other, unless they observe something that it did not.
"""

import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bonejax.core import assembly
from bonejax.core.equations import layout
from bonejax.errors import InputError, SolveError
from bonejax.fitting.arms import Arm
from bonejax.fitting.bands import Band, band
from bonejax.fitting.data import is_measurement
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.jobs import (
    Job,
    JobInputs,
    Solve,
    Task,
    padded_length,
    plan_jobs,
    run_solves,
    with_jacobian,
    with_padded_doses,
)
from bonejax.fitting.predictions import Predictions
from bonejax.fitting.problem import Readout
from bonejax.fitting.units import is_ratio_to_baseline
from bonejax.numerics.kernel.native import Interruptible
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state

# The unit of an observable that a fitted scale or offset maps to its measurements.
AS_MEASURED = "as measured"
# Only a state declares its sign. Of the other observables, concentrations and ratios have one.
_CONCENTRATION = re.compile(r"[fpnµum]?(M|(g|mol)/[µumd]?[Ll])")


class Request(NamedTuple):
    """What is wanted of one arm: observables, by their full names, at some times in any order."""

    arm: Arm
    observe: Sequence[str]
    times: np.ndarray


def curves(
    estimate: Estimate, requests: Mapping[str, Request], level: float, noise: bool
) -> dict[str, dict[str, Band]]:
    """Each arm's bands, by observable. What accumulates is NaN at the steady state."""
    results = _solve(estimate, requests)
    has_log_noise = measured_observables(estimate)
    bands: dict[str, dict[str, Band]] = {label: {} for label in requests}
    for label, (arm, observe, _times) in requests.items():
        for name in observe:
            name_in_fit = arm.name_in_fit(name)
            values, gradients = _read_out(estimate, arm, name_in_fit, results[label][name])
            is_known = np.isfinite(gradients).all(axis=1)
            log = has_log_noise.get(name_in_fit, False)
            new_noise = estimate.new_noise(name_in_fit, np.nan_to_num(values)) if noise else None
            gradients[~is_known] = 0
            _, low, high = band(estimate, values, gradients, level, log, new_noise)
            # Linear noise can take a measurement below zero, though not the quantity itself.
            if log or (not noise and _is_never_negative(arm, name)):
                low = np.maximum(low, np.minimum(values, 0))
            bands[label][name] = Band(values, *np.where(is_known, [low, high], np.nan))
    return bands


def unit_of(arm: Arm, name: str) -> str:
    """The unit of an arm's predictions of an observable."""
    if any(readout.observable == arm.name_in_fit(name) for readout in arm.bindings.readouts):
        return AS_MEASURED
    return arm.observables[name].unit


def dose_days(estimate: Estimate, arm: Arm) -> np.ndarray:
    """The distinct days on which an arm is given a dose, in order."""
    values = estimate.problem.box.values(estimate.best.coordinates)
    given = assembly.dose_days(with_padded_doses(arm.at(values)))
    days = np.unique(np.concatenate([[], *given.values()]))
    return days[np.isfinite(days) & (days >= 0)]


def measured_observables(estimate: Estimate) -> dict[str, bool]:
    """The observables that were measured, and whether each has log noise."""
    table = estimate.problem.table
    firsts: pd.DataFrame = table[is_measurement(table)].drop_duplicates("observable")
    return dict(zip(firsts["observable"], firsts["log"].tolist(), strict=True))


def _is_never_negative(arm: Arm, name: str) -> bool:
    scenario_layout = layout(arm.scenario)
    unit = unit_of(arm, name)
    if unit == AS_MEASURED:
        return False
    if name in scenario_layout.kinds:
        return not scenario_layout.signed(name)
    return bool(_CONCENTRATION.fullmatch(unit)) or is_ratio_to_baseline(arm.observables[name])


# Solving


def _solve(estimate: Estimate, requests: Mapping[str, Request]) -> dict[str, dict[str, np.ndarray]]:
    """For each arm and observable, a row for each time: the value, and then its gradient."""
    problem = estimate.problem
    width = 1 + len(problem.free)
    results = {
        label: {name: np.full((len(request.times), width), np.nan) for name in request.observe}
        for label, request in requests.items()
    }
    labelled = [(label, task) for label, each in requests.items() for task in _tasks_of(each)]
    plans = plan_jobs([task for _, task in labelled], earlier=Predictions(problem).plans)

    # A search from several starts has a kernel for batches, which serves any two points or more.
    points = np.tile(estimate.best.coordinates, (min(len(estimate.starts), 2), 1))
    values = problem.box.values(points)
    slopes = problem.box.slopes(points)
    for plan in plans:
        with Interruptible():
            solved = _with_gradients(plan.job, problem.rtol, plan.inputs, values, slopes)
            blocks = np.asarray(solved.block_until_ready()).reshape(*plan.shape, width)
        for member, block in zip(plan.members, blocks, strict=False):  # a lone task may be doubled
            label, task = labelled[member]
            arm, _, times = requests[label]
            own = block[np.searchsorted(plan.job.observe, list(task.observe))]
            if not np.isfinite(own).all():
                own[..., 0] = _solve_without_gradients(label, arm, task, values[0], problem.rtol)
            is_served = np.isinf(times) == (task.source is Solve.STEADY_STATE)
            order = np.searchsorted(task.times, times[is_served])
            for name, rows in zip(task.observe, own, strict=True):
                results[label][name][is_served] = rows[order]
    return results


def _tasks_of(request: Request) -> list[Task]:
    """A time course, a steady state, or both."""
    arm, observe, times = request
    tasks = []
    days = np.unique(times[np.isfinite(times)])
    if len(days) and observe:
        days = np.pad(days, (0, padded_length(len(days)) - len(days)), "edge")
        tasks.append(Task(arm.scenario, arm.bindings, Solve.TIME_COURSE, observe, days))
    steady = [name for name in observe if not arm.observables[name].accumulates]
    if np.isinf(times).any() and steady:
        at_rest = np.array([np.inf])
        tasks.append(Task(arm.scenario, arm.bindings, Solve.STEADY_STATE, steady, at_rest))
    return tasks


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_gradients(
    job: Job, rtol: float, inputs: JobInputs, values: jax.Array, slopes: jax.Array
) -> jax.Array:
    """A row for each of a job's results: its value, and then its gradient in the unit box.

    `values` and `slopes` have a row for each copy of the optimum. A kernel belongs to one nesting
    of batches, so this nests them as the fit's objective does.
    """
    solve = functools.partial(run_solves, job, rtol, inputs)

    def at_point(values: jax.Array, slopes: jax.Array) -> jax.Array:
        return jnp.column_stack(with_jacobian(solve, values, slopes))

    return jax.vmap(at_point)(values, slopes)[0]


def _solve_without_gradients(
    label: str, arm: Arm, task: Task, values: np.ndarray, rtol: float
) -> np.ndarray:
    """The values of a task that gave NaN. If the solve itself failed, this raises its cause."""
    what = f"The prediction for {label}" if label else "The prediction"
    observe = list(task.observe)
    try:
        scenario = arm.at(values)
        if task.source is Solve.STEADY_STATE:
            steady = steady_state(scenario, observe=observe)
            found = [steady[name][None] for name in observe]
        else:
            run = simulate(scenario, task.times, observe=observe, rtol=rtol)
            found = [run[name] for name in observe]
    except SolveError as error:
        raise SolveError(f"{what} failed at the fitted values. {error}", error.status) from None
    except InputError as error:
        raise InputError(f"{what} cannot take the fitted values: {error}") from None
    message = f"{what} has no finite derivative in the free parameters, so its interval is NaN."
    warnings.warn(message, RuntimeWarning, stacklevel=6)
    return np.array(found)


def _read_out(
    estimate: Estimate, arm: Arm, name_in_fit: str, results: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An observable's values and gradients, after any fitted scale and offset."""
    box = estimate.problem.box
    fitted = box.values(estimate.best.coordinates)
    slopes = box.slopes(estimate.best.coordinates)
    modelled = results[:, 0]
    scale_at = arm.bindings.readouts.get(Readout("scale", name_in_fit))
    offset_at = arm.bindings.readouts.get(Readout("offset", name_in_fit))
    scale, offset = arm.bindings.scale_and_offset(name_in_fit, fitted)

    gradients = scale * results[:, 1:]
    if scale_at is not None:
        gradients[:, scale_at] += modelled * slopes[scale_at]
    if offset_at is not None:
        gradients[:, offset_at] += slopes[offset_at]
    return scale * modelled + offset, gradients
