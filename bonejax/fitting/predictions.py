"""The model's value for each row of a fit's table, as a JAX function of the free parameters.

A condition is one arm of an experiment, with its own scenario. A row is a measurement in one, or a
number of a `Target`, which is a goal for a user's own function.

Solving for each row by itself would repeat most of the work. So a condition's time course is solved
once, and its rows are read off the result through an observation model. That is how PEtab lays out
a problem (Schmiester et al., PLoS Comput. Biol. 17:e1008646, 2021). The work is planned in NumPy,
before anything is traced:

1. Each condition's rows are split by their source: its steady state, its time course, or a target.
   Each such part is a task.
2. Tasks that differ only in their numbers are stacked into a job, which is traced once. Compiling
   then does not grow with the number of conditions.
3. A job gives a block of results, by condition, observable and time. With the blocks laid end to
   end, each row has one index into them.

A call then runs the jobs, gathers each row's result, and returns scale * result + offset.

The conditions of a job run as a batch. But if scenarios of one structure differ in shape, as arms
with different numbers of doses do, they fall into several jobs, and a batch would compile a kernel
for each. Each such job loops over its conditions instead, so that one kernel serves them all.
"""

import enum
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from bonejax.core.equations import Form, form_of
from bonejax.core.scenario import Address, Scenario
from bonejax.fitting.data import NO_TARGET
from bonejax.fitting.problem import READOUT_DEFAULTS, Problem
from bonejax.fitting.target import Target
from bonejax.ranges import with_values_at
from bonejax.solve.simulate import run_for_fit
from bonejax.solve.steady import steady_state


class _Solve(enum.Enum):
    """The two ways to predict a measurement."""

    STEADY_STATE = enum.auto()
    TIME_COURSE = enum.auto()


# What predicts a row: a solve, or the target at this position in `Problem.targets`.
_Source = _Solve | int


class _Columns(NamedTuple):
    """The table's columns that the plan needs. NumPy indexes them far faster than pandas does."""

    condition: np.ndarray
    observable: np.ndarray
    time: np.ndarray
    target: np.ndarray


class _Task(NamedTuple):
    """The rows of one condition that have one source."""

    condition: str
    source: _Source
    rows: np.ndarray


class _Job(NamedTuple):
    """What some like tasks share. It is static, so it is part of the key of what is compiled.

    Attributes:
        source: What to compute.
        addresses: The values of the scenario that free parameters set.
        scaled: Those of them that are lists, which are stretched to a fitted mean.
        observe: The observables to compute, sorted.
        in_turn: Whether the conditions take turns, rather than run as a batch.
    """

    source: _Source
    addresses: tuple[Address, ...]
    scaled: tuple[Address, ...]
    observe: tuple[str, ...]
    in_turn: bool


class _Plan(NamedTuple):
    """A job, with its tasks and the times at which each gives results."""

    job: _Job
    tasks: list[_Task]
    times: list[np.ndarray]


class _JobInputs(NamedTuple):
    """The numbers of one task, or those of a whole job with a first axis for its tasks."""

    scenario: Scenario
    positions: np.ndarray  # for each of the job's addresses, which free parameter sets it
    times: np.ndarray


class Inputs(NamedTuple):
    """All of a problem that may change without compiling again.

    Attributes:
        jobs: The numbers of each job.
        result_index: For each row, where its result is among those of all jobs.
        readout_index: Where each row's scale is, and then each row's offset, in the vector of the
            free parameters followed by `READOUT_DEFAULTS`.
    """

    jobs: list[_JobInputs]
    result_index: np.ndarray
    readout_index: np.ndarray


class Predictions:
    """A problem's predictions. Call it with its own `inputs` and the free parameters' values.

    The inputs are an argument so that they are traced, rather than compiled in as constants.
    Another problem with data of the same shape then compiles nothing.
    """

    def __init__(self, problem: Problem) -> None:
        columns = _Columns(*(problem.table[name].to_numpy() for name in _Columns._fields))
        plans = _plan_jobs(problem, columns)
        self._problem = problem
        self._jobs = [plan.job for plan in plans]
        self.inputs = Inputs(
            jobs=[_stack_inputs(problem, plan) for plan in plans],
            result_index=_index_results(plans, columns),
            readout_index=_index_readouts(problem, columns),
        )

    def __call__(self, inputs: Inputs, values: jax.Array) -> jax.Array:
        """The prediction for each row."""
        results = []
        for job, job_inputs in zip(self._jobs, inputs.jobs, strict=True):
            if isinstance(job.source, _Solve):
                results.append(_run_solves(job, self._problem.rtol, job_inputs, values))
            else:
                target = self._problem.targets[job.source]
                results.append(_run_target(job, target, job_inputs, values))
        return _read_out(results, inputs.result_index, inputs.readout_index, values)


# Planning, in NumPy


def _plan_jobs(problem: Problem, columns: _Columns) -> list[_Plan]:
    """Split the table into tasks, and gather those that can be stacked into jobs."""
    forms = {condition: form_of(scenario) for condition, scenario in problem.scenarios.items()}
    forms_per_structure = Counter(form.structure for form in set(forms.values()))
    tasks = []
    for condition in problem.scenarios:
        tasks += _tasks_of(condition, columns)

    # A kernel is compiled for what it observes. So that like conditions share one, each observes
    # whatever any of them has measured.
    observed: dict[tuple[_Source, PyTreeDef], set[str]] = defaultdict(set)
    for task in tasks:
        observed[task.source, forms[task.condition].structure].update(columns.observable[task.rows])

    stackable: dict[tuple[_Job, Form], list[_Task]] = defaultdict(list)
    for task in tasks:
        form = forms[task.condition]
        bindings = problem.bindings[task.condition]
        job = _Job(
            source=task.source,
            addresses=tuple(bindings.addresses),
            scaled=bindings.scaled,
            observe=tuple(sorted(observed[task.source, form.structure])),
            in_turn=forms_per_structure[form.structure] > 1,
        )
        stackable[job, form].append(task)
    return [
        _Plan(job, its_tasks, _padded_times(its_tasks, columns))
        for (job, _form), its_tasks in stackable.items()
    ]


def _tasks_of(condition: str, columns: _Columns) -> list[_Task]:
    """One condition's rows, split by their source."""
    own = columns.condition == condition
    measured = own & (columns.target == NO_TARGET)
    is_steady = np.isinf(columns.time)
    selections: dict[_Source, np.ndarray] = {
        _Solve.STEADY_STATE: measured & is_steady,
        _Solve.TIME_COURSE: measured & ~is_steady,
    }
    for target in np.unique(columns.target[own & ~measured]).tolist():
        selections[target] = own & (columns.target == target)
    return [
        _Task(condition, source, np.flatnonzero(selected))
        for source, selected in selections.items()
        if selected.any()
    ]


def _row_times(task: _Task, columns: _Columns) -> np.ndarray:
    """The time of each of a task's rows.

    A target's rows have no times. They are in the order of its output, so their numbers stand in.
    """
    return columns.time[task.rows] if isinstance(task.source, _Solve) else task.rows


def _padded_times(tasks: Sequence[_Task], columns: _Columns) -> list[np.ndarray]:
    """Each task's distinct times, in order. The last is repeated until all are of one length."""
    distinct = [np.unique(_row_times(task, columns)) for task in tasks]
    length = max(len(times) for times in distinct)
    return [np.pad(times, (0, length - len(times)), "edge") for times in distinct]


def _stack_inputs(problem: Problem, plan: _Plan) -> _JobInputs:
    """The numbers of a job's tasks, along a new first axis."""
    inputs = []
    for task, times in zip(plan.tasks, plan.times, strict=True):
        positions = np.array(list(problem.bindings[task.condition].addresses.values()), int)
        inputs.append(_JobInputs(problem.scenarios[task.condition], positions, times))
    return jax.tree.map(_stack_leaves, *inputs)


def _stack_leaves(*leaves: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """One leaf of several tasks. NumPy stacks without compiling, but cannot hold random keys."""
    is_key = jax.dtypes.issubdtype(jnp.result_type(leaves[0]), jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key else np.stack(leaves)


def _index_results(plans: Sequence[_Plan], columns: _Columns) -> np.ndarray:
    """Where each row's result is. Results run by job, then task, then observable, then time."""
    index = np.zeros(len(columns.time), int)
    task_start = 0
    for plan in plans:
        observe = plan.job.observe
        for task, times in zip(plan.tasks, plan.times, strict=True):
            observable_index = np.searchsorted(observe, columns.observable[task.rows].astype(str))
            time_index = np.searchsorted(times, _row_times(task, columns))
            index[task.rows] = task_start + observable_index * len(times) + time_index
            task_start += len(observe) * len(times)
    return index


def _index_readouts(problem: Problem, columns: _Columns) -> np.ndarray:
    """Where each row's scale and offset are. One that is not fitted points to its default."""
    index = {
        kind: np.full(len(columns.time), default_position)
        for default_position, kind in enumerate(READOUT_DEFAULTS, start=len(problem.free))
    }
    measured = columns.target == NO_TARGET
    for condition, bindings in problem.bindings.items():
        for readout, position in bindings.readouts.items():
            rows = (columns.condition == condition) & (columns.observable == readout.observable)
            index[readout.kind][rows & measured] = position
    return np.stack([index["scale"], index["offset"]])


# Predicting, in JAX


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_solves(job: _Job, rtol: float, inputs: _JobInputs, values: jax.Array) -> jax.Array:
    """The results of a job of measurements. `jit` keeps its trace for the next fit."""

    def solve(scenario: Scenario, times: jax.Array) -> Sequence[jax.Array]:
        if job.source is _Solve.TIME_COURSE:
            return run_for_fit(scenario, times, job.observe, rtol)
        steady = steady_state(scenario, observe=job.observe)
        return [steady[name] for name in job.observe]

    return _for_each_task(job, solve, inputs, values)


def _run_target(job: _Job, target: Target, inputs: _JobInputs, values: jax.Array) -> jax.Array:
    """The results of a target's job. It is traced anew, since a user's function may change."""
    return _for_each_task(job, lambda scenario, _times: target.output(scenario), inputs, values)


def _for_each_task(
    job: _Job,
    compute: Callable[[Scenario, jax.Array], ArrayLike | Sequence[jax.Array]],
    inputs: _JobInputs,
    values: jax.Array,
) -> jax.Array:
    """Set the free values in each task's scenario and compute its results, as one flat array."""

    def one_task(task: _JobInputs) -> jax.Array:
        changes = dict(zip(job.addresses, jnp.unstack(values[task.positions]), strict=True))
        scenario = with_values_at(task.scenario, changes, job.scaled)
        return jnp.asarray(compute(scenario, jnp.asarray(task.times)), float)

    if len(inputs.times) == 1:  # a lone task needs neither a batch nor a loop
        results = one_task(jax.tree.map(lambda leaf: leaf[0], inputs))
    elif job.in_turn:
        results = jax.lax.map(one_task, inputs)
    else:
        results = jax.vmap(one_task)(inputs)
    return results.ravel()


@jax.jit
def _read_out(
    results: list[jax.Array], result_index: jax.Array, readout_index: jax.Array, values: jax.Array
) -> jax.Array:
    """The observation model: each row's result, on the scale of its measurement."""
    defaults = jnp.array(list(READOUT_DEFAULTS.values()))
    scale, offset = jnp.append(values, defaults)[readout_index]
    return scale * jnp.concatenate(results)[result_index] + offset
