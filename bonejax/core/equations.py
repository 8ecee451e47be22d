"""A scenario's equations, traced: run once on placeholders, and kept as a list of operations.

Users' code runs here once for each structure, which is a scenario without its numbers: its classes,
its names, and which parameters follow their formulas. The solvers call the program that it left,
and never the model itself. The same program gives the scenario's `Layout`: its states and
observables.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache
from jax.tree_util import PyTreeDef

from bonejax.core import assembly
from bonejax.core.arrays import ByIdentity, is_traced, tracing
from bonejax.core.assembly import Assembly, owner_of, parts, qualified, with_parts
from bonejax.core.lookalikes import require_one_scenario
from bonejax.core.parameters import Scalar, in_range
from bonejax.core.parts import (
    SIGNED_KINDS,
    State,
    Terms,
    Values,
    is_traceable,
    undeclared_fields,
    with_static_fields,
)
from bonejax.core.static import is_python_integer
from bonejax.errors import InputError
from bonejax.numerics.integrator.system import Scalars
from bonejax.numerics.kernel.primitive import NAME as KERNEL_CALL
from bonejax.numerics.kernel.program import Program
from bonejax.numerics.trees import every
from bonejax.status import Status, failing, first_failure

_Assembly = TypeVar("_Assembly", bound=Assembly)
_LeafTypes = tuple[jax.ShapeDtypeStruct, ...]

NUMBER = jax.ShapeDtypeStruct((), jnp.float64)
FLAG = jax.ShapeDtypeStruct((), bool)


class Quantities(NamedTuple):
    """What the equations give. Each list is in the order of the states, or of the observed.

    Attributes:
        healthy: The parts' own initial values, whatever the scenario sets.
        fault: A status, for what can go wrong only during a run.
    """

    initial: list[Scalar]
    healthy: list[Scalar]
    scales: list[Scalar]
    rates: list[Scalar]
    observed: list[Scalar]
    fault: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class TracedEquations:
    """The equations of every scenario of one structure.

    Attributes:
        program: From `parameters`, a flag for each switch, the time, the states and any extra
            inputs, the `Quantities`.
        reads: The positions of the scenario's leaves that the program takes. A schedule of doses is
            not among them, so scenarios that differ only in that have the same equations.
        closed_over: Traced values that users' code took from outside the scenario.
        states: Each state's unit, meaning and kind, without its numbers.
        observed: The names of the other quantities.
        switches: How many there are.
    """

    program: Program
    reads: tuple[int, ...]
    closed_over: tuple[jax.Array, ...]
    states: dict[str, State]
    observed: tuple[str, ...]
    switches: int

    @property
    def parameter_count(self) -> int:
        """How many arrays the program's first argument holds."""
        return len(self.reads) + len(self.closed_over)

    def parameters(self, scenario: Assembly) -> list[jax.Array]:
        """The program's first argument, for one scenario."""
        leaves = jax.tree.leaves(scenario)
        return [*(leaves[i] for i in self.reads), *self.closed_over]

    def parameter_types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and type of each of those."""
        return self.program.input_types()[: self.parameter_count]

    def unread(self, scenario: Assembly) -> list[jax.Array]:
        """The scenario's other leaves."""
        return [leaf for i, leaf in enumerate(jax.tree.leaves(scenario)) if i not in self.reads]

    def rates_read_time(self) -> bool:
        """Whether any rate depends on the time itself."""
        time = self.parameter_count + self.switches
        return any(time in inputs for inputs in self.program.dependencies().rates)

    def is_same_as(self, other: "TracedEquations") -> bool:
        """Whether either could stand for the other."""
        return (
            not (self.closed_over or other.closed_over)
            and self.reads == other.reads
            and list(self.states.items()) == list(other.states.items())  # in the same order too
            and self.observed == other.observed
            and self.switches == other.switches
            and self.program.fingerprint() == other.program.fingerprint()
        )


class Form(NamedTuple):
    """All that JAX specialises on in a scenario: everything but its numbers."""

    structure: PyTreeDef
    types: _LeafTypes


def form_of(scenario: Assembly) -> Form:
    """A scenario's structure, and each leaf's shape and type."""
    leaves, structure = jax.tree.flatten(scenario)
    types = (jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return Form(structure, tuple(types))


@functools.cache
def _already_traced(
    structure: PyTreeDef, extra: tuple[str, ...]
) -> dict[_LeafTypes, TracedEquations]:
    """The equations of one structure with some extra inputs, by the types of the leaves."""
    return {}


# So that `jax.clear_caches` has users' code traced again, as it does for any jitted function.
register_backend_cache(_already_traced, "bonejax's traced equations")


def traced_equations(scenario: Assembly, extra: Sequence[str] = ()) -> TracedEquations:
    """A scenario's equations, with some more inputs as arguments. Raises if they are unsound."""
    # A steady start is no part of them. It reaches them as initial values.
    structure, types = form_of(assembly.with_steady_start(scenario, None))
    known = _already_traced(structure, tuple(extra))
    if types not in known:
        with tracing("A model or an intervention"):
            new = _trace_scenario(jax.tree.unflatten(structure, types), extra)
        # Another number of doses usually leaves the equations as they were, and so their kernels.
        known[types] = next((old for old in known.values() if old.is_same_as(new)), new)
    return known[types]


def is_read_during_run(scenario: Assembly, parameter: str) -> bool:
    """Whether any rate or observable depends on one of the model's parameters."""
    equations = traced_equations(scenario)
    inputs_of = equations.program.dependencies()
    read = frozenset().union(*inputs_of.rates, *inputs_of.observed)
    # Each leaf's position is put in its place, so that it can be looked up by name.
    leaves, structure = jax.tree.flatten(scenario)
    positions = jax.tree.unflatten(structure, range(len(leaves)))
    leaf = getattr(positions.model, parameter)
    return leaf in equations.reads and equations.reads.index(leaf) in read


def _trace_scenario(template: Assembly, extra: Sequence[str]) -> TracedEquations:
    """Trace a scenario whose leaves are only their shapes and types."""
    state_count, switch_count = _count_states_and_switches(template)
    # A traced function can return only arrays, so it leaves the names here.
    described_states: dict[str, State] = {}
    observed_names: list[str] = []

    def quantities(
        scenario: Assembly, passed: Scalars, t: jax.Array, values: Scalars, supplied: Scalars
    ) -> Quantities:
        scenario = assembly.with_derived_model(scenario)
        states = assembly.states(scenario)
        y = dict(zip(states, values, strict=True))
        terms = assembly.evaluate(scenario, passed, t, y, dict(zip(extra, supplied, strict=True)))
        assembly.check_terms(states, terms, [dose.state for dose in assembly.doses(scenario)])
        assembly.check_changes(scenario, passed, y)

        for name, state in states.items():
            described_states[name] = state._replace(initial=0.0, scale=None)
        observed_names[:] = terms.observed
        given = assembly.given_initial_values(scenario)
        return Quantities(
            initial=[given.get(name, state.initial) for name, state in states.items()],
            healthy=[state.initial for state in states.values()],
            scales=[state.scale for state in states.values()],
            rates=[terms.rates[name] for name in states],
            observed=list(terms.observed.values()),
            fault=_fault(scenario, passed, y, terms),
        )

    flags = [FLAG] * switch_count
    program = Program(
        quantities, template, flags, NUMBER, [NUMBER] * state_count, [NUMBER] * len(extra)
    )

    # Of the scenario's leaves, keep as inputs only those that are read.
    leaf_count = len(jax.tree.leaves(template))
    used = program.used()
    reads = tuple(i for i in range(leaf_count) if program.inputs[i] in used)
    closed_over = program.traced_constants()
    inputs = [*(program.inputs[i] for i in reads), *closed_over, *program.inputs[leaf_count:]]
    return TracedEquations(
        program=program.with_inputs(inputs),
        reads=reads,
        closed_over=tuple(closed_over.values()),
        states=described_states,
        observed=tuple(observed_names),
        switches=switch_count,
    )


def _count_states_and_switches(template: Assembly) -> tuple[int, int]:
    """How many arguments the equations take. Only running the parts' methods can tell."""

    def one_for_each(scenario: Assembly) -> tuple[list[None], list[None]]:
        derived = parts(assembly.with_derived_model(scenario)).values()
        states = [None for part in derived for _ in part.states()]
        return states, [None for _ in assembly.switches(scenario)]

    states, switches = jax.eval_shape(one_for_each, template)
    return len(states), len(switches)


def _fault(scenario: Assembly, passed: Scalars, y: Values, terms: Terms) -> jax.Array:
    """A parameter that is perturbed out of its range, or a ligand that a sink drives below zero."""
    current, changed = assembly.perturbed(scenario, passed)
    is_allowed = every(in_range(parts(current)[owner], fields) for owner, fields in changed.items())
    # An input is a ligand's supply if the model has a quantity of the same name.
    levels = {**y, **terms.observed}
    is_drained = ~every(
        ~((supply < 0) & (levels[name] < 0))
        for name, supply in terms.inputs.items()
        if name in levels
    )
    return first_failure(
        failing(~is_allowed, Status.INVALID_PARAMETER), failing(is_drained, Status.NEGATIVE_LIGAND)
    )


def traceable(scenario: _Assembly) -> _Assembly:
    """The scenario with each leaf static that its equations cannot take as a traced number.

    A part sees to its functions and text as it is built, but `eqx.tree_at` can put in new ones.
    Integers and flags become static if the equations count or branch on one. If they only compute
    with them, they stay leaves, so that another value does not compile again.
    """
    given = parts(scenario)
    if not any(undeclared_fields(type(part)) for part in given.values()):
        return scenario
    mended = {name: with_static_fields(x) for name, x in given.items() if not is_traceable(x)}
    if mended:
        scenario = with_parts(scenario, mended)
    if any(map(is_python_integer, jax.tree.leaves(scenario))) and not _can_be_traced(scenario):
        return with_parts(scenario, {name: with_static_fields(x) for name, x in given.items()})
    return scenario


def widened(scenario: _Assembly) -> _Assembly:
    """The scenario with float64 for each narrower float that may be differentiated.

    The solvers sum derivatives over many steps, in float64. JAX rounds the result back to the
    leaf's own type. Equations that insist on that type, as a convolution does, keep it.
    """
    if not any(map(_is_narrow_tracer, jax.tree.leaves(scenario))):
        return scenario
    wide = jax.tree.map(lambda x: x.astype(jnp.float64) if _is_narrow_tracer(x) else x, scenario)
    return wide if _can_be_traced(wide) else scenario


def _is_narrow_tracer(leaf: jax.Array) -> bool:
    if not is_traced(leaf) or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return False
    return leaf.dtype.itemsize < NUMBER.dtype.itemsize


# Tracing that fails is as slow as tracing that works, so failures are remembered too.
_UNTRACEABLE: set[Form] = set()


def _can_be_traced(scenario: Assembly) -> bool:
    key = form_of(scenario)
    if key in _UNTRACEABLE:
        return False
    try:
        traced_equations(scenario)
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
    """What follows from a scenario's structure alone.

    Attributes:
        kinds: Each state's kind, by name.
        observables: The states and the other quantities, by name, each part's together.
        settles: Whether deriving the model's parameters takes a solve, by `Model.settle`.
    """

    kinds: dict[str, str]
    observables: dict[str, Observable]
    settles: bool

    def signed(self, state: str) -> bool:
        """Whether a state may be negative."""
        return self.kinds[state] in SIGNED_KINDS


_LAYOUT_OF_STRUCTURE: dict[PyTreeDef, Layout] = {}
# Finding a structure takes a tenth of a whole solve, so a living scenario is known by its id.
_LAYOUT_OF_SCENARIO = ByIdentity[Layout]()


def layout(scenario: Assembly) -> Layout:
    """The layout, traced once for each structure. Raises if the parts do not fit together."""
    known = _LAYOUT_OF_SCENARIO.get(id(scenario))
    if known is not None:
        return known
    usable = traceable(scenario)
    structure = jax.tree.structure(usable)
    known = _LAYOUT_OF_STRUCTURE.get(structure)
    if known is None:
        require_one_scenario(usable)
        known = _read_layout(usable)
        _LAYOUT_OF_STRUCTURE[structure] = known
    _LAYOUT_OF_SCENARIO.remember(scenario, known)
    return known


def with_cached_steady_state(scenario: _Assembly) -> _Assembly:
    """The scenario with its derived parameters filled in, if finding them takes a solve.

    Plain formulas stay in the traced equations, where they cost next to nothing. A solve there
    would be repeated by every program that is cut from them.
    """
    return assembly.with_derived_model(scenario) if layout(scenario).settles else scenario


def _read_layout(scenario: Assembly) -> Layout:
    equations = traced_equations(scenario)
    states = equations.states
    # For each result, the positions of the program's inputs that it depends on.
    inputs_of = equations.program.dependencies()
    first_state = len(equations.program.inputs) - len(states)
    accumulators = {
        position: name
        for position, (name, state) in enumerate(states.items(), start=first_state)
        if state.kind == "accumulator"
    }

    observables = {}
    for (name, state), inputs in zip(states.items(), inputs_of.rates, strict=True):
        accumulates = state.kind == "accumulator"
        fed_back = inputs.intersection(accumulators)
        if fed_back and not accumulates:
            raise InputError(
                f"The rate of {name} depends on {accumulators[min(fed_back)]}, but an "
                "accumulator may not feed back. Declare that state with another kind."
            )
        observables[name] = Observable(name, state.unit, state.meaning, accumulates)

    descriptions = {
        qualified(owner, name): description
        for owner, part in parts(scenario).items()
        for name, description in part.observables.items()
    }
    for name, inputs in zip(equations.observed, inputs_of.observed, strict=True):
        unit, meaning = descriptions.get(name, ("", ""))
        observables[name] = Observable(name, unit, meaning, not inputs.isdisjoint(accumulators))

    owners = list(parts(scenario))
    by_owner = sorted(observables, key=lambda name: owners.index(owner_of(name)))
    return Layout(
        kinds={name: state.kind for name, state in states.items()},
        observables={name: observables[name] for name in by_owner},
        settles=any(operation.name == KERNEL_CALL for operation in equations.program.operations),
    )
