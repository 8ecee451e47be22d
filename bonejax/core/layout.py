"""What follows from a scenario's structure alone: its names, and whether its parts fit together."""

import dataclasses
import weakref
from typing import Any, NamedTuple

import jax

from bonejax.core.assembly import Assembly, parts, qualified
from bonejax.core.equations import traced_equations
from bonejax.core.leaves import traceable
from bonejax.core.lookalikes import require_one_scenario
from bonejax.core.terms import SIGNED_KINDS
from bonejax.errors import InputError
from bonejax.numerics.kernel.primitive import NAME as KERNEL_CALL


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
