"""Many scenarios solved at the free parameters' values, with as little compiling as can be.

A task is one scenario and what is wanted of it: its steady state, its time course, or a target.
Tasks that differ only in their numbers are stacked into a job, which is traced once and runs as a
batch. Compiling then does not grow with the number of tasks. The work is planned in NumPy, before
anything is traced.

The arms of a trial seldom have the same number of doses or of visits, so both lists are padded. If
scenarios of one structure still differ in shape, they fall into several jobs, and a batch would
compile a kernel for each. Each such job loops over its tasks instead, so that one kernel serves
them all.
"""

import enum
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from bonejax.core.assembly import with_parts
from bonejax.core.equations import Form, form_of
from bonejax.core.parameters import declarations
from bonejax.core.parts import is_built_in, replace_unchecked
from bonejax.core.scenario import Address, Scenario
from bonejax.fitting.problem import Bindings
from bonejax.fitting.target import Target
from bonejax.interventions.schedules import Drug
from bonejax.ranges import with_values_at
from bonejax.solve.simulate import run_for_fit
from bonejax.solve.steady import steady_state

# A list is padded to a power of two, and to at least this. Most regimens but daily ones then have
# one length, and the padding costs a solve next to nothing.
_SHORTEST_PADDED = 32
# The day of the doses that pad a list. No run reaches it, and unlike infinity it is a valid day.
_NEVER = 1e12


class Solve(enum.Enum):
    """The two ways to predict a measurement."""

    STEADY_STATE = enum.auto()
    TIME_COURSE = enum.auto()


# What gives a result: a solve, or the target at this position in `Problem.targets`.
Source = Solve | int


class Task(NamedTuple):
    """What is wanted of one scenario.

    Attributes:
        bindings: What the free parameters set in it.
        observe: The full names of the observables, or a target's name.
        times: Distinct days, in order. A target has a number for each entry of its output.
    """

    scenario: Scenario
    bindings: Bindings
    source: Source
    observe: Collection[str]
    times: np.ndarray


class Job(NamedTuple):
    """What some like tasks share. It is static, so it is part of the key of what is compiled.

    Attributes:
        source: What to compute.
        addresses: The values of the scenario that free parameters set.
        scaled: Those of them that are lists, which are stretched to a fitted mean.
        observe: The observables to compute, sorted.
        is_batch: Whether the tasks run as a batch, rather than take turns.
    """

    source: Source
    addresses: tuple[Address, ...]
    scaled: tuple[Address, ...]
    observe: tuple[str, ...]
    is_batch: bool = False


class JobInputs(NamedTuple):
    """The numbers of one task, or those of a whole job with a first axis for its tasks."""

    scenario: Scenario
    positions: np.ndarray  # for each of the job's addresses, which free parameter sets it
    times: np.ndarray


class Plan(NamedTuple):
    """A job, the positions of its tasks among all that were planned, and their numbers."""

    job: Job
    members: list[int]
    inputs: JobInputs

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of its results: by task, observable and time, with any padding."""
        task_count, time_count = self.inputs.times.shape
        return task_count, len(self.job.observe), time_count


# Planning, in NumPy

# Tasks with the same source and structure of scenario can share a kernel.
_Family = tuple[Source, PyTreeDef]


def plan_jobs(tasks: Sequence[Task], earlier: Sequence[Plan] = ()) -> list[Plan]:
    """Gather the tasks that can be stacked into jobs.

    Where the kernel of an `earlier` plan can serve, a job is laid out as that one was.
    """
    tasks = [task._replace(scenario=_scenario_to_solve(task)) for task in tasks]
    forms = [form_of(task.scenario) for task in tasks]
    families: dict[_Family, list[int]] = defaultdict(list)
    for position, task in enumerate(tasks):
        families[task.source, forms[position].structure].append(position)
    earlier_jobs = {
        (plan.job.source, jax.tree.structure(plan.inputs.scenario)): plan.job for plan in earlier
    }

    plans = []
    for family, relatives in families.items():
        # A kernel is compiled for what it observes, so each task observes what any of them needs.
        observed = {name for position in relatives for name in tasks[position].observe}
        precedent = earlier_jobs.get(family)
        if precedent is not None and not observed.issubset(precedent.observe):
            precedent = None
        observe = tuple(sorted(observed)) if precedent is None else precedent.observe
        has_one_form = len({forms[position] for position in relatives}) == 1

        stackable: dict[tuple[Job, Form], list[int]] = defaultdict(list)
        for position in relatives:
            task = tasks[position]
            job = Job(task.source, tuple(task.bindings.addresses), task.bindings.scaled, observe)
            stackable[job, forms[position]].append(position)
        for (job, _form), members in stackable.items():
            is_batch = precedent.is_batch if precedent else has_one_form and len(members) > 1
            inputs = _stack_inputs([tasks[position] for position in members], is_batch)
            plans.append(Plan(job._replace(is_batch=is_batch), members, inputs))
    return plans


def padded_length(length: int) -> int:
    """What a list is padded to, so that lists of about its length share what is compiled."""
    return max(_SHORTEST_PADDED, 1 << (length - 1).bit_length())


def with_padded_doses(scenario: Scenario, free: Collection[Address] = ()) -> Scenario:
    """The scenario with doses of nothing added to its drugs, on a day that never comes.

    A drug is left alone if anything might read its lists as a whole: a free parameter, or the
    methods of a user's own class.
    """
    if type(scenario) is not Scenario:
        return scenario
    padded = {}
    for name, drug in scenario.interventions.items():
        if not isinstance(drug, Drug) or not is_built_in(type(drug)):
            continue
        lists = [field for field, declared in declarations(type(drug)).items() if declared.many]
        if any(where.owner == name and where.field in lists for where in free):
            continue
        missing = padded_length(len(drug.days)) - len(drug.days)
        fillers = {field: np.full(missing, _NEVER if field == "days" else 0.0) for field in lists}
        longer = {field: np.append(getattr(drug, field), fillers[field]) for field in lists}
        padded[name] = replace_unchecked(drug, longer)
    return with_parts(scenario, padded)


def _scenario_to_solve(task: Task) -> Scenario:
    if not isinstance(task.source, Solve):  # a target is a user's function, and may count doses
        return task.scenario
    return with_padded_doses(task.scenario, task.bindings.addresses)


def _stack_inputs(tasks: Sequence[Task], is_batch: bool) -> JobInputs:
    """The numbers of some tasks, along a new first axis. Each repeats its last time as needed."""
    length = max(len(task.times) for task in tasks)
    inputs = []
    for task in tasks:
        positions = np.array(list(task.bindings.addresses.values()), int)
        times = np.pad(task.times, (0, length - len(task.times)), "edge")
        inputs.append(JobInputs(task.scenario, positions, times))
    if is_batch and len(inputs) == 1:  # a batch of one would get a kernel of its own
        inputs *= 2
    return jax.tree.map(_stack_leaves, *inputs)


def _stack_leaves(*leaves: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """One leaf of several tasks. NumPy stacks without compiling, but cannot hold random keys."""
    is_key = jax.dtypes.issubdtype(jnp.result_type(leaves[0]), jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key else np.stack(leaves)


# Running, in JAX


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_solves(job: Job, rtol: float, inputs: JobInputs, values: jax.Array) -> jax.Array:
    """The results of a job of solves, as one flat array. `jit` keeps its trace for the next fit."""

    def solve(scenario: Scenario, times: jax.Array) -> Sequence[jax.Array]:
        if job.source is Solve.TIME_COURSE:
            return run_for_fit(scenario, times, job.observe, rtol)
        steady = steady_state(scenario, observe=job.observe)
        return [steady[name] for name in job.observe]

    return _for_each_task(job, solve, inputs, values)


def run_target(job: Job, target: Target, inputs: JobInputs, values: jax.Array) -> jax.Array:
    """The results of a target's job. It is traced anew, since a user's function may change."""
    return _for_each_task(job, lambda scenario, _times: target.output(scenario), inputs, values)


def with_jacobian(
    function: Callable[[jax.Array], jax.Array], values: jax.Array, slopes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A function of the free values, and its Jacobian in the unit box, whose slopes are given."""

    def derivative_along(tangent: jax.Array) -> tuple[jax.Array, jax.Array]:
        # At each run this meets the rule in `numerics/autodiff/solve.py`, which integrates
        # forward sensitivities beside the states. The solver's loop is never differentiated.
        return jax.jvp(function, (values,), (tangent,))

    # Forward mode suits few parameters and many rows. Tangents as long as the slopes make the
    # Jacobian that in the coordinates, rather than in the values.
    return jax.vmap(derivative_along, out_axes=(None, 1))(jnp.diag(slopes))


def _for_each_task(
    job: Job,
    compute: Callable[[Scenario, jax.Array], ArrayLike | Sequence[jax.Array]],
    inputs: JobInputs,
    values: jax.Array,
) -> jax.Array:
    """Set the free values in each task's scenario and compute its results, as one flat array."""

    def one_task(task: JobInputs) -> jax.Array:
        changes = dict(zip(job.addresses, jnp.unstack(values[task.positions]), strict=True))
        scenario = with_values_at(task.scenario, changes, job.scaled)
        return jnp.asarray(compute(scenario, jnp.asarray(task.times)), float)

    if job.is_batch:
        results = jax.vmap(one_task)(inputs)
    elif len(inputs.times) == 1:  # a lone task needs no loop
        results = one_task(jax.tree.map(lambda leaf: leaf[0], inputs))
    else:
        results = jax.lax.map(one_task, inputs)
    return results.ravel()
