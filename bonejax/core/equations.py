"""A scenario's equations, traced. Users' code runs here once, and solvers call what it left."""

import dataclasses
import functools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from bonejax.core import assembly as assembled
from bonejax.core.arrays import is_traced, tracing
from bonejax.core.assembly import Assembly, check_changes, check_terms, parts, qualified
from bonejax.core.lookalikes import require_one_scenario
from bonejax.core.parameters import in_range
from bonejax.core.parts import (
    SIGNED_KINDS,
    State,
    Terms,
    is_traceable,
    replace_unchecked,
    undeclared_fields,
    with_derived_rates,
    with_static_fields,
)
from bonejax.core.static import is_python_integer
from bonejax.errors import InputError
from bonejax.numerics.kernel.primitive import NAME as KERNEL_CALL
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
        assembly = replace_unchecked(assembly, {"model": with_derived_rates(assembly.model)})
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


# The structures, with their leaves' types, whose equations have failed to trace.
_UNTRACEABLE: set[Any] = set()


def traceable(assembly: Assembly) -> Any:
    """The scenario with each leaf static that its equations cannot take as a traced number.

    A part sees to its functions and text as it is built, but `eqx.tree_at` can put in new ones.
    Integers and flags become static if the equations count or branch on one. If they only compute
    with them, they stay leaves, so that another value does not compile again.
    """
    given = parts(assembly).values()
    if not any(undeclared_fields(type(part)) for part in given):
        return assembly
    if not all(map(is_traceable, given)):
        held = [part if is_traceable(part) else with_static_fields(part) for part in given]
        assembly = _with_parts(assembly, held)
    if any(map(is_python_integer, jax.tree.leaves(assembly))) and not _can_be_traced(assembly):
        return _with_parts(assembly, map(with_static_fields, given))
    return assembly


def widened(assembly: Assembly) -> Any:
    """The scenario with float64 for each narrower float that may be differentiated.

    The solvers sum derivatives over many steps, in float64. JAX rounds the result back to the
    leaf's own type. Equations that insist on that type, as a convolution does, keep it.
    """
    if not any(map(_is_narrow_tracer, jax.tree.leaves(assembly))):
        return assembly
    wide = jax.tree.map(lambda x: x.astype(jnp.float64) if _is_narrow_tracer(x) else x, assembly)
    return wide if _can_be_traced(wide) else assembly


def _is_narrow_tracer(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < 8


def _with_parts(assembly: Assembly, new: Iterable[Any]) -> Assembly:
    model, *interventions = new
    return replace_unchecked(assembly, {"model": model, "_interventions": tuple(interventions)})


def _can_be_traced(assembly: Assembly) -> bool:
    leaves, structure = jax.tree.flatten(assembly)
    key = structure, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    if key in _UNTRACEABLE:
        return False
    try:
        traced_equations(assembly)
    except Exception:
        # Users' code can reject a leaf's type in any way. A fault of another kind is not lost:
        # it is raised when the scenario's other form is traced.
        _UNTRACEABLE.add(key)
        return False
    return True


class Observable(NamedTuple):
    """A state, or another quantity that a result can hold."""

    name: str
    unit: str
    meaning: str
    accumulates: bool  # it depends on the run's history, so it has no steady value


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A scenario's states with their kinds, and its observables, both by name."""

    kinds: dict[str, str]
    observables: dict[str, Observable]
    settles: bool  # whether deriving the model's parameters takes a solve

    def signed(self, state: str) -> bool:
        """Whether a state may be negative."""
        return self.kinds[state] in SIGNED_KINDS


_LAYOUTS: dict[Any, Layout] = {}
# Finding a structure takes a tenth of a whole solve, so a living scenario is known by its id.
_BY_IDENTITY: dict[int, Layout] = {}


def layout(assembly: Assembly) -> Layout:
    """The layout, traced once for each structure. Raises if the parts do not fit together."""
    if (known := _BY_IDENTITY.get(id(assembly))) is not None:
        return known
    usable = traceable(assembly)
    structure = jax.tree.structure(usable)
    if (known := _LAYOUTS.get(structure)) is None:
        require_one_scenario(usable)
        known = _LAYOUTS[structure] = _read_layout(usable)
    _BY_IDENTITY[id(assembly)] = known
    weakref.finalize(assembly, _BY_IDENTITY.pop, id(assembly), None)
    return known


def _read_layout(assembly: Assembly) -> Layout:
    equations = traced_equations(assembly)
    states, reads = equations.states, equations.program.dependencies()
    # The states are the last of the program's inputs.
    first = len(equations.program.inputs) - len(states)
    accumulators = {
        position: name
        for position, (name, state) in enumerate(states.items(), start=first)
        if state.kind == "accumulator"
    }
    observables = {}
    for (name, state), read in zip(states.items(), reads.rates, strict=True):
        observables[name] = Observable(name, state.unit, state.meaning, state.kind == "accumulator")
        if (fed_back := read.intersection(accumulators)) and state.kind != "accumulator":
            raise InputError(
                f"The rate of {name} depends on {accumulators[min(fed_back)]}, but an "
                "accumulator may not feed back. Declare that state with another kind."
            )
    owners = parts(assembly)
    notes = {qualified(o, n): note for o, p in owners.items() for n, note in p.observables.items()}
    for name, read in zip(equations.observed, reads.observed, strict=True):
        unit, meaning = notes.get(name, ("", ""))
        observables[name] = Observable(name, unit, meaning, not read.isdisjoint(accumulators))
    by_owner = sorted(observables, key=lambda name: list(owners).index(name.rpartition(".")[0]))
    settles = any(operation.name == KERNEL_CALL for operation in equations.program.operations)
    kinds: dict[str, str] = {name: state.kind for name, state in states.items()}
    return Layout(kinds, {name: observables[name] for name in by_owner}, settles)
