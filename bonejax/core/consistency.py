"""Refusing equations that are incomplete, and parts that do not fit together."""

from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core import assembly as equations
from bonejax.core.assembly import Assembly, qualified
from bonejax.core.declaration import declarations
from bonejax.core.part import assigned
from bonejax.errors import InputError, unknown
from bonejax.numerics.kernel.program import dependencies

_KINDS = ("density", "amount", "signed", "accumulator")


def check_terms(states: Any, terms: Any, dosed: list[str]) -> None:
    """Refuse states and rates that do not pair off as single numbers."""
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


def check_changes(assembly: Assembly, passed: Any, y: Any) -> None:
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
