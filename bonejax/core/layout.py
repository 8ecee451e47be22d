"""What follows from a scenario's structure alone: its names, and whether its parts fit together."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bonejax.core import assembly as equations
from bonejax.core.assembly import Assembly, qualified
from bonejax.core.model import resolved
from bonejax.core.part import assigned, declarations
from bonejax.errors import InputError, unknown
from bonejax.numerics.program import Program
from bonejax.numerics.staging import dependencies

_KINDS = ("density", "amount", "signed", "accumulator")


class Observable(NamedTuple):
    """A state, or another quantity that a result can hold."""

    name: str
    unit: str
    meaning: str
    accumulates: bool  # it depends on the run's history, so it has no steady value


class Layout(NamedTuple):
    """A scenario's states with their kinds, and its observables, both by name."""

    kinds: dict[str, str]
    observables: dict[str, Observable]
    settles: bool  # whether deriving the model's parameters takes a solve

    def signed(self, state: str) -> bool:
        """Whether a state may be negative."""
        return self.kinds[state] in ("signed", "accumulator")


_LAYOUTS: dict[Any, Layout] = {}
# Finding a structure takes a tenth of a whole solve, so a living scenario is known by its id.
_BY_IDENTITY: dict[int, Layout] = {}


def layout(assembly: Assembly) -> Layout:
    """The layout, traced once for each structure. Raises if the parts do not fit together."""
    if (known := _BY_IDENTITY.get(id(assembly))) is not None:
        return known
    structure = jax.tree.structure(assembly)
    if (known := _LAYOUTS.get(structure)) is None:
        found: list[Layout] = []
        jax.eval_shape(lambda traced: found.append(_trace(traced)), assembly)
        known = _LAYOUTS[structure] = found[0]
    _BY_IDENTITY[id(assembly)] = known
    weakref.finalize(assembly, _BY_IDENTITY.pop, id(assembly), None)
    return known


def resolve(name: Any, known: Iterable[str], kind: str = "observable") -> str:
    """The full name for `name`, which may leave out a prefix where that is unambiguous."""
    names = list(known)
    if name in names:
        return name
    matches = [full for full in names if full.rpartition(".")[2] == name]
    if len(matches) > 1:
        raise InputError(f"The {kind} {name!r} is ambiguous. Write {' or '.join(matches)}.")
    if not matches:
        raise unknown(kind, name, names)
    return matches[0]


def _trace(assembly: Assembly) -> Layout:
    states = equations.states(assembly)
    passed = jnp.ones(len(equations.switches(assembly)), bool)
    y = {name: state.initial for name, state in states.items()}
    terms = equations.evaluate(assembly, passed, jnp.zeros(()), y)
    _check_terms(states, terms, [dose.state for dose in equations.doses(assembly)])

    def outputs(values: Any) -> list[jax.Array]:
        terms = equations.evaluate(
            assembly, passed, jnp.zeros(()), dict(zip(y, values, strict=True))
        )
        return [*(terms.rates[name] for name in y), *terms.observed.values()]

    accumulators = {i for i, state in enumerate(states.values()) if state.kind == "accumulator"}
    reads = dependencies(outputs, list(y.values()))
    observables = {}
    for (name, state), read in zip(states.items(), reads, strict=False):
        observables[name] = Observable(name, state.unit, state.meaning, state.kind == "accumulator")
        if read & accumulators and state.kind != "accumulator":
            raise InputError(
                f"The rate of {name} depends on {list(y)[min(read & accumulators)]}, but an "
                "accumulator may not feed back. Declare that state with another kind."
            )
    parts = equations.parts(assembly)
    notes = {qualified(o, n): note for o, p in parts.items() for n, note in p.observables.items()}
    for name, read in zip(terms.observed, reads[len(y) :], strict=True):
        unit, meaning = notes.get(name, ("", ""))
        observables[name] = Observable(name, unit, meaning, bool(read & accumulators))
    _check_changes(assembly, passed, y)
    by_owner = sorted(observables, key=lambda name: list(parts).index(name.rpartition(".")[0]))
    deriving = Program(resolved, assembly.model).operations
    settles = any(operation.name == "custom_vmap_call" for operation in deriving)
    kinds: dict[str, str] = {name: state.kind for name, state in states.items()}
    return Layout(kinds, {name: observables[name] for name in by_owner}, settles)


def _check_terms(states: Any, terms: Any, dosed: list[str]) -> None:
    if not states:
        raise InputError("The model has no states. Give it a states() method that returns some.")
    for name in (*terms.rates, *dosed):
        if name not in states:
            raise unknown("state", name, states, " among the rates or doses")
    for name, state in states.items():
        if name not in terms.rates:
            raise InputError(f"The state {name} has no rate. Add it to the equations' rates.")
        if name in terms.observed:
            raise InputError(f"{name} is both a state and an observed quantity. Rename one.")
        if state.kind not in _KINDS:
            raise unknown("kind", state.kind, _KINDS, f" of the state {name}")
    starts = [(name, state.initial) for name, state in states.items()]
    for name, value in (*terms.rates.items(), *terms.observed.items(), *starts):
        if value.shape:
            raise InputError(f"{name} has shape {value.shape}. Give each number its own name.")


def _check_changes(assembly: Assembly, passed: jax.Array, y: Any) -> None:
    """Refuse a change to a parameter that no equation reads, or that places an event."""
    parts, changed = equations.perturbed(assembly, passed)
    flags = {
        owner: [jnp.bool_(True)] * len(p.switches()) for owner, p in assembly.interventions.items()
    }
    for owner, field in ((owner, field) for owner, fields in changed.items() for field in fields):

        def effects(values: Any, owner: str = owner, field: str = field) -> Any:
            part = assigned(parts[owner], {field: values[0]})
            terms = equations.evaluate_parts({**parts, owner: part}, flags, jnp.zeros(()), y, {})
            events = jax.tree.leaves((part.switches(), part.doses())) if owner else []
            return [sum(map(jnp.sum, events)), *terms.rates.values(), *terms.observed.values()]

        on_events, *on_terms = dependencies(effects, [getattr(parts[owner], field)])
        if on_events or not any(on_terms):
            derived = [n for n, d in declarations(type(parts[owner])).items() if d.derived]
            raise InputError(
                f"A perturbation of {qualified(owner, field)} could have no effect as meant: it "
                "acts during the run, and this parameter is used to set the run up (derived "
                "rates, initial values, switches or doses). Set it with replace instead"
                + (f", or perturb a derived rate: {', '.join(derived)}." if derived else ".")
            )
