"""The model's value for each row of a fit's table, as a JAX function of the free parameters.

Conditions of one structure and shape run as a batch, so compiling does not grow with their number.
If those of one structure differ in shape, as arms with different numbers of doses do, they take
turns instead. No kernel then has an axis for the conditions, and one serves them all.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.scenario import Scenario
from bonejax.fitting.problem import READOUTS, Problem
from bonejax.fitting.target import Target
from bonejax.ranges import with_values
from bonejax.solve.simulate import run_for_fit
from bonejax.solve.steady import steady_state


class _Job(NamedTuple):
    """One solve or target, for each of some like conditions."""

    kind: str | int  # "run", "rest", or a target's position
    names: tuple[str, ...]  # of the free parameters
    scaled: tuple[str, ...]  # those that are the means of lists
    observe: tuple[str, ...]
    in_turn: bool


class Predictions:
    """Call it with `arrays`, which hold all that may change without compiling again."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.jobs, uses = problem, list[_Job](), problem.uses()
        table = {name: column.to_numpy() for name, column in problem.table.items()}
        kinds = np.where(table["target"] >= 0, table["target"], -1 - np.isinf(table["time"]))
        groups: dict[Any, list[Any]] = defaultdict(list)
        shapes: dict[Any, set[Any]] = defaultdict(set)  # by structure
        for condition, scenario in problem.scenarios.items():
            own = {u.name: i for u, i in uses.items() if u.condition == condition and not u.readout}
            leaves, structure = jax.tree.flatten(scenario)
            shape = tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
            shapes[structure].add(shape)
            here = table["condition"] == condition
            for kind in np.unique(kinds[here]).tolist():
                member = (scenario, list(own.values()), np.flatnonzero(here & (kinds == kind)))
                kind = {-1: "run", -2: "rest"}.get(kind, kind)
                groups[kind, (tuple(own), problem.scaled(condition)), structure, shape].append(
                    member
                )

        # Like conditions observe the same, so that they have the same kernel.
        observed: dict[Any, set[str]] = defaultdict(set)
        for (kind, _, structure, _), members in groups.items():
            for _, _, rows in members:
                observed[kind, structure].update(table["observable"][rows])

        inputs, places, filled = [], np.zeros(len(kinds), int), 0
        for (kind, (names, scaled), structure, _), members in groups.items():
            scenarios, positions, rows = zip(*members, strict=True)
            observe = sorted(observed[kind, structure])
            # A target's numbers are told apart by their rows, as measurements are by their times.
            days = [table["time"][r] if isinstance(kind, str) else r for r in rows]
            length = max(len(np.unique(each)) for each in days)
            times = [np.pad(u := np.unique(each), (0, length - len(u)), "edge") for each in days]
            for some, each, distinct in zip(rows, days, times, strict=True):
                column = np.searchsorted(observe, table["observable"][some].astype(str))
                places[some] = filled + column * length + np.searchsorted(distinct, each)
                filled += len(observe) * length
            lanes = list(zip(scenarios, (np.array(p, int) for p in positions), times, strict=True))
            inputs.append(jax.tree.map(_stacked, *lanes))
            self.jobs.append(_Job(kind, names, scaled, tuple(observe), len(shapes[structure]) > 1))

        # A readout that is not fitted points past the free parameters, to its usual value.
        readouts = np.tile(len(problem.free) + np.arange(len(READOUTS))[:, None], len(kinds))
        for (condition, readout, name), i in uses.items():
            if readout:
                rows = (
                    (table["condition"] == condition) & (table["observable"] == name) & (kinds < 0)
                )
                readouts[list(READOUTS).index(readout), rows] = i
        self.arrays = (inputs, places, readouts)

    def __call__(self, arrays: Any, values: jax.Array) -> jax.Array:
        """The prediction for each row."""
        inputs, places, readouts = arrays
        results = []
        for job, lanes in zip(self.jobs, inputs, strict=True):
            if isinstance(job.kind, int):  # a user's function, which may change from fit to fit
                output = functools.partial(_of_target, self.problem.targets[job.kind])
                results.append(_each_condition(job, output, lanes, values))
            else:
                results.append(_solve_conditions(job, self.problem.rtol, lanes, values))
        return _read_out(results, places, readouts, values)


def _stacked(*leaves: Any) -> Any:
    """One leaf of several conditions. NumPy stacks without compiling, but has no random keys."""
    is_key = jax.dtypes.issubdtype(jnp.result_type(leaves[0]), jax.dtypes.prng_key)
    return jnp.stack(leaves) if is_key else np.stack(leaves)


def _of_target(target: Target, scenario: Scenario, _times: jax.Array) -> jax.Array:
    return target.output(scenario)


def _each_condition(
    job: _Job, solve: Callable[[Scenario, jax.Array], Any], lanes: Any, values: jax.Array
) -> jax.Array:
    def one(lane: Any) -> jax.Array:
        scenario, positions, times = lane
        changes = dict(zip(job.names, jnp.unstack(values[positions]), strict=True))
        return jnp.asarray(solve(with_values(scenario, changes, job.scaled), times), float)

    if len(lanes[1]) == 1:
        return one(jax.tree.map(lambda x: x[0], lanes)).ravel()
    return (jax.lax.map(one, lanes) if job.in_turn else jax.vmap(one)(lanes)).ravel()


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_conditions(job: _Job, rtol: float, lanes: Any, values: jax.Array) -> jax.Array:
    def solve(scenario: Scenario, times: jax.Array) -> Sequence[jax.Array]:
        if job.kind == "run":
            return run_for_fit(scenario, times, job.observe, rtol)
        result = steady_state(scenario, observe=job.observe)
        return [result[name] for name in job.observe]

    return _each_condition(job, solve, lanes, values)


@jax.jit
def _read_out(results: list[jax.Array], places: Any, readouts: Any, values: jax.Array) -> jax.Array:
    scale, offset = jnp.append(values, jnp.array(list(READOUTS.values())))[readouts]
    return scale * jnp.concatenate(results)[places] + offset
