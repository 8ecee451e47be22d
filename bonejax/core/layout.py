"""What follows from a scenario's structure alone: its names, and whether its parts fit together."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bonejax.core import assembly as equations
from bonejax.core.arrays import tracing
from bonejax.core.assembly import Assembly, qualified
from bonejax.core.consistency import check_changes, check_terms
from bonejax.core.model import resolved
from bonejax.errors import InputError
from bonejax.numerics.program import Program
from bonejax.numerics.staging import dependencies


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
        with tracing("A model or an intervention"):
            jax.eval_shape(lambda traced: found.append(_trace(traced)), assembly)
        known = _LAYOUTS[structure] = found[0]
    _BY_IDENTITY[id(assembly)] = known
    weakref.finalize(assembly, _BY_IDENTITY.pop, id(assembly), None)
    return known


def _trace(assembly: Assembly) -> Layout:
    states = equations.states(assembly)
    passed = jnp.ones(len(equations.switches(assembly)), bool)
    y = {name: state.initial for name, state in states.items()}
    terms = equations.evaluate(assembly, passed, jnp.zeros(()), y)
    check_terms(states, terms, [dose.state for dose in equations.doses(assembly)])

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
    check_changes(assembly, passed, y)
    by_owner = sorted(observables, key=lambda name: list(parts).index(name.rpartition(".")[0]))
    deriving = Program(resolved, assembly.model).operations
    settles = any(operation.name == "custom_vmap_call" for operation in deriving)
    kinds: dict[str, str] = {name: state.kind for name, state in states.items()}
    return Layout(kinds, {name: observables[name] for name in by_owner}, settles)
