"""A scenario's equations, traced. Users' code runs here once, and solvers call what it left."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from bonejax.core import assembly as assembled
from bonejax.core.arrays import tracing
from bonejax.core.assembly import Assembly
from bonejax.core.consistency import check_changes, check_terms
from bonejax.core.model import resolved
from bonejax.core.part import assigned
from bonejax.core.rules import in_range
from bonejax.core.terms import State, Terms
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import every
from bonejax.status import Status, failing, first_failure


class Results(NamedTuple):
    """What the equations give. Each list is in the order of the states, or of the observed."""

    initial: list[jax.Array]
    healthy: list[Any]  # the parts' own initial values, whatever the scenario sets
    scales: list[Any]
    rates: list[jax.Array]
    observed: list[jax.Array]
    fault: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class TracedEquations:
    """The equations of every scenario of one structure.

    Attributes:
        program: From `parameters`, a flag for each switch, the time, the states and any extra
            inputs, the `Results`.
        reads: The positions of the scenario's leaves that the program takes. A schedule of doses is
            not among them, so scenarios that differ only in that have the same equations.
        closed_over: Traced values that users' code took from outside the scenario.
        states: Each state's unit, meaning and kind, without its numbers.
        observed: The names of the other quantities.
    """

    program: Program
    reads: tuple[int, ...]
    closed_over: tuple[jax.Array, ...]
    states: dict[str, State]
    observed: tuple[str, ...]
    switches: int

    def parameters(self, assembly: Assembly) -> list[jax.Array]:
        """The program's first argument, for one scenario."""
        leaves = jax.tree.leaves(assembly)
        return [*(leaves[i] for i in self.reads), *self.closed_over]

    def parameter_types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each of those."""
        avals = [self.program.avals[i] for i in self.program.inputs[: self._parameter_count]]
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    def rates_read_time(self) -> bool:
        """Whether any rate depends on the time itself."""
        time = self._parameter_count + self.switches
        return any(time in read for read in self.program.dependencies().rates)

    @property
    def _parameter_count(self) -> int:
        return len(self.reads) + len(self.closed_over)

    def unread(self, assembly: Assembly) -> list[jax.Array]:
        """The scenario's other leaves."""
        return [leaf for i, leaf in enumerate(jax.tree.leaves(assembly)) if i not in self.reads]


@functools.cache
def _already_traced(structure: Any, extra: tuple[str, ...]) -> dict[Any, TracedEquations]:
    """The equations of one structure with some extra inputs, by the types of the leaves."""
    return {}


# So that `jax.clear_caches` has users' code traced again, as it does for any jitted function.
register_backend_cache(_already_traced, "bonejax's traced equations")


def traced_equations(assembly: Assembly, extra: Sequence[str] = ()) -> TracedEquations:
    """A scenario's equations, with some more inputs as arguments. Raises if they are unsound."""
    leaves, structure = jax.tree.flatten(assembly)
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    known = _already_traced(structure, tuple(extra))
    if types not in known:
        with tracing("A model or an intervention"):
            new = _trace(jax.tree.unflatten(structure, types), extra)
        # Another number of doses usually leaves the equations as they were, and so their kernels.
        known[types] = next((old for old in known.values() if _are_same(old, new)), new)
    return known[types]


def _are_same(old: TracedEquations, new: TracedEquations) -> bool:
    if old.closed_over or new.closed_over:
        return False
    labels = [(x.reads, list(x.states.items()), x.observed, x.switches) for x in (old, new)]
    return labels[0] == labels[1] and old.program.fingerprint() == new.program.fingerprint()


def _trace(types: Assembly, extra: Sequence[str]) -> TracedEquations:
    number, flag = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((), bool)
    labels: dict[str, Any] = {}

    def counts(assembly: Assembly) -> None:
        parts = assembled.parts(assembly, derive=True)
        labels["count"] = sum(len(part.states()) for part in parts.values())
        labels["switches"] = len(assembled.switches(assembly))

    def evaluate(assembly: Assembly, passed: Any, t: Any, values: Any, supplied: Any) -> Results:
        assembly = assigned(assembly, {"model": resolved(assembly.model)})
        states = assembled.states(assembly)
        y = dict(zip(states, values, strict=True))
        terms = assembled.evaluate(assembly, passed, t, y, dict(zip(extra, supplied, strict=True)))
        check_terms(states, terms, [dose.state for dose in assembled.doses(assembly)])
        check_changes(assembly, passed, y)
        labels["states"] = {n: s._replace(initial=0.0, scale=None) for n, s in states.items()}
        labels["observed"] = tuple(terms.observed)
        return Results(
            initial=[assembly._initial.get(name, state.initial) for name, state in states.items()],
            healthy=[state.initial for state in states.values()],
            scales=[state.scale for state in states.values()],
            rates=[terms.rates[name] for name in states],
            observed=list(terms.observed.values()),
            fault=_fault(assembly, passed, terms._replace(observed={**y, **terms.observed})),
        )

    jax.eval_shape(counts, types)
    examples = (
        [flag] * labels["switches"],
        number,
        [number] * labels["count"],
        [number] * len(extra),
    )
    program = Program(evaluate, types, *examples)

    count, used = len(jax.tree.leaves(types)), program.used()
    reads = tuple(i for i in range(count) if program.inputs[i] in used)
    closed_over = program.traced_constants()
    inputs = [*(program.inputs[i] for i in reads), *closed_over, *program.inputs[count:]]
    return TracedEquations(
        program.with_inputs(inputs),
        reads,
        tuple(closed_over.values()),
        labels["states"],
        labels["observed"],
        labels["switches"],
    )


def _fault(assembly: Assembly, passed: Any, terms: Terms) -> jax.Array:
    """A parameter that is perturbed out of its range, or a ligand that a sink drives below zero."""
    parts, changed = assembled.perturbed(assembly, passed)
    allowed = every(in_range(parts[owner], fields) for owner, fields in changed.items())
    supplies = [(x, terms.observed[n]) for n, x in terms.inputs.items() if n in terms.observed]
    drained = ~every(~((supply < 0) & (ligand < 0)) for supply, ligand in supplies)
    return first_failure(
        failing(~allowed, Status.INVALID_PARAMETER), failing(drained, Status.NEGATIVE_LIGAND)
    )
