"""The model's value for each row of a fit's table, as a JAX function of the free parameters.

A condition is one arm of an experiment, with its own scenario. A row is a measurement in one, or a
number of a `Target`, which is a goal for a user's own function.

Solving for each row by itself would repeat most of the work. So a condition's time course is solved
once, and its rows are read off the result through an observation model. That is how PEtab lays out
a problem (Schmiester et al., PLoS Comput. Biol. 17:e1008646, 2021).

1. Each condition's rows are split by their source: its steady state, its time course, or a target.
   Each such part is a task, and `bonejax.fitting.jobs` stacks like tasks into jobs.
2. A job gives a block of results, by condition, observable and time. With the blocks laid end to
   end, each row has one index into them.

A call then runs the jobs, gathers each row's result, and returns scale * result + offset.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.fitting.data import NO_TARGET
from bonejax.fitting.jobs import (
    JobInputs,
    Plan,
    Solve,
    Source,
    Task,
    plan_jobs,
    run_solves,
    run_target,
)
from bonejax.fitting.problem import READOUT_DEFAULTS, Problem


class _Rows(NamedTuple):
    """The rows of one condition that have one source.

    Attributes:
        positions: Theirs in the table.
        times: Their days. A target's rows have none. They are in the order of its output, so their
            positions stand in.
    """

    condition: str
    source: Source
    positions: np.ndarray
    observables: np.ndarray
    times: np.ndarray


class Inputs(NamedTuple):
    """All of a problem that may change without compiling again.

    Attributes:
        jobs: The numbers of each job.
        result_index: For each row, where its result is among those of all jobs.
        readout_index: Where each row's scale is, and then each row's offset, in the vector of the
            free parameters followed by `READOUT_DEFAULTS`.
    """

    jobs: list[JobInputs]
    result_index: np.ndarray
    readout_index: np.ndarray


class Predictions:
    """A problem's predictions. Call it with its own `inputs` and the free parameters' values.

    The inputs are an argument so that they are traced, rather than compiled in as constants.
    Another problem with data of the same shape then compiles nothing.
    """

    def __init__(self, problem: Problem) -> None:
        parts = _split_table(problem)
        self._problem = problem
        self.plans = plan_jobs([_task_for(problem, rows) for rows in parts])
        self.inputs = Inputs(
            jobs=[plan.inputs for plan in self.plans],
            result_index=_index_results(problem, parts, self.plans),
            readout_index=_index_readouts(problem, parts),
        )

    def __call__(self, inputs: Inputs, values: jax.Array) -> jax.Array:
        """The prediction for each row."""
        results = []
        for plan, job_inputs in zip(self.plans, inputs.jobs, strict=True):
            job = plan.job
            if isinstance(job.source, Solve):
                results.append(run_solves(job, self._problem.rtol, job_inputs, values))
            else:
                target = self._problem.targets[job.source]
                results.append(run_target(job, target, job_inputs, values))
        return _read_out(results, inputs.result_index, inputs.readout_index, values)


def _split_table(problem: Problem) -> list[_Rows]:
    """The table's rows, by condition and then by source."""
    table = problem.table
    # NumPy indexes these far faster than pandas does.
    observables = table["observable"].to_numpy(str)
    times = table["time"].to_numpy()
    targets = table["target"].to_numpy()

    parts = []
    for condition, positions in table.groupby("condition", sort=False).indices.items():
        own = np.asarray(positions)
        is_measured = targets[own] == NO_TARGET
        is_steady = np.isinf(times[own])
        by_source: dict[Source, np.ndarray] = {
            Solve.STEADY_STATE: own[is_measured & is_steady],
            Solve.TIME_COURSE: own[is_measured & ~is_steady],
        }
        for target in np.unique(targets[own[~is_measured]]).tolist():
            by_source[target] = own[targets[own] == target]
        for source, rows in by_source.items():
            if len(rows):
                its_times = times[rows] if isinstance(source, Solve) else rows
                parts.append(_Rows(str(condition), source, rows, observables[rows], its_times))
    return parts


def _task_for(problem: Problem, rows: _Rows) -> Task:
    return Task(
        scenario=problem.scenarios[rows.condition],
        bindings=problem.bindings[rows.condition],
        source=rows.source,
        observe=set(rows.observables.tolist()),
        times=np.unique(rows.times),
    )


def _index_results(problem: Problem, parts: Sequence[_Rows], plans: Sequence[Plan]) -> np.ndarray:
    """Where each row's result is. Results run by job, then task, then observable, then time."""
    index = np.zeros(len(problem.table), int)
    job_start = 0
    for plan in plans:
        for task, member in enumerate(plan.members):
            rows = parts[member]
            observable = np.searchsorted(plan.job.observe, rows.observables)
            time = np.searchsorted(plan.inputs.times[task], rows.times)
            within_job = np.ravel_multi_index((task, observable, time), plan.shape)
            index[rows.positions] = job_start + within_job
        job_start += math.prod(plan.shape)
    return index


def _index_readouts(problem: Problem, parts: Sequence[_Rows]) -> np.ndarray:
    """Where each row's scale and offset are. One that is not fitted points to its default."""
    index = {
        kind: np.full(len(problem.table), default_position)
        for default_position, kind in enumerate(READOUT_DEFAULTS, start=len(problem.free))
    }
    for rows in parts:
        if not isinstance(rows.source, Solve):
            continue
        for readout, position in problem.bindings[rows.condition].readouts.items():
            index[readout.kind][rows.positions[rows.observables == readout.observable]] = position
    return np.stack([index["scale"], index["offset"]])


@jax.jit
def _read_out(
    results: list[jax.Array], result_index: jax.Array, readout_index: jax.Array, values: jax.Array
) -> jax.Array:
    """The observation model: each row's result, on the scale of its measurement."""
    defaults = jnp.array(list(READOUT_DEFAULTS.values()))
    scale, offset = jnp.append(values, defaults)[readout_index]
    return scale * jnp.concatenate(results)[result_index] + offset
