"""A model and its interventions, joined into one set of equations.

An intervention's states, observables and parameters take its name as a prefix.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from bonejax.core.parameters import declarations
from bonejax.core.parts import (
    NOTHING,
    Intervention,
    Model,
    Part,
    State,
    Terms,
    Values,
    replace_unchecked,
    with_derived_rates,
)
from bonejax.errors import InputError, unknown
from bonejax.numerics.kernel.program import dependencies

MODEL = ""  # the model's name among the parts


def qualified(owner: str, name: str) -> str:
    """A name with its owner's prefix."""
    return f"{owner}.{name}" if owner else name


class Dose(NamedTuple):
    """A series of jumps in one state."""

    state: str
    days: jax.Array
    amounts: jax.Array


class Assembly(eqx.Module):
    """The data of a scenario. The functions below give its equations."""

    model: Model
    _interventions: tuple[Intervention, ...]
    _initial: dict[str, jax.Array]
    _names: tuple[str, ...] = eqx.field(static=True)
    # 1 in a scenario and 0 in its gradient: see `lookalikes`. Older pickles take the default.
    _marker: Any = 1.0

    @property
    def interventions(self) -> dict[str, Intervention]:
        """The interventions, by name, in the order given."""
        return dict(zip(self._names, self._interventions, strict=True))


def parts(assembly: Assembly, derive: bool = False) -> dict[str, Any]:
    """The model and the interventions, by name."""
    return {
        MODEL: with_derived_rates(assembly.model) if derive else assembly.model,
        **assembly.interventions,
    }


def locate(parts: Mapping[str, Part], name: str) -> tuple[str, str]:
    """The part that owns a parameter, and the parameter's name there."""
    owner, _, field = name.rpartition(".")
    if owner in parts and field in declarations(type(parts[owner])) and name[0] != ".":
        return owner, field
    known = [qualified(o, f) for o, part in parts.items() for f in declarations(type(part))]
    raise unknown("parameter", name, known)


def states(assembly: Assembly) -> dict[str, State]:
    """Every state, with its scale filled in. Initial values are the parts' own."""
    result = {}
    for owner, part in parts(assembly, derive=True).items():
        for name, state in part.states().items():
            initial = jnp.asarray(state.initial, float)
            scale = jnp.abs(initial if state.scale is None else jnp.asarray(state.scale, float))
            scale = jnp.where(scale > 0, scale, 1.0)
            result[qualified(owner, name)] = state._replace(initial=initial, scale=scale)
    return result


def given_initial_values(assembly: Assembly) -> dict[str, jax.Array]:
    """The values on day 0 that the user has set, by state."""
    return dict(assembly._initial)


def initial_values(assembly: Assembly) -> dict[str, Any]:
    """Every state's value on day 0."""
    return {name: assembly._initial.get(name, s.initial) for name, s in states(assembly).items()}


def switches(assembly: Assembly) -> list[jax.Array]:
    """Every intervention's switches, in order."""
    return [jnp.asarray(day, float) for part in assembly._interventions for day in part.switches()]


def doses(assembly: Assembly) -> Iterator[Dose]:
    """Every intervention's doses, in order."""
    for owner, part in assembly.interventions.items():
        for state, (days, amounts) in part.doses().items():
            days = jnp.atleast_1d(jnp.asarray(days, float))
            amounts = jnp.broadcast_to(jnp.asarray(amounts, float), days.shape)
            yield Dose(qualified(owner, state), days, amounts)


def _flags(assembly: Assembly, passed: Any) -> dict[str, list[jax.Array]]:
    positions = iter(range(len(passed)))
    items = assembly.interventions.items()
    return {owner: [passed[next(positions)] for _ in part.switches()] for owner, part in items}


def perturbed(assembly: Assembly, passed: Any) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The parts as they are once the flagged switches have passed, and which fields may differ."""
    current = parts(assembly, derive=True)
    changed: dict[str, list[str]] = {}
    for name, flags in _flags(assembly, passed).items():
        for target, (factor, offset) in assembly.interventions[name].changes(flags).items():
            owner, field = locate(current, target)
            value = factor * getattr(current[owner], field) + offset
            current[owner] = replace_unchecked(current[owner], {field: value})
            changed.setdefault(owner, []).append(field)
    return current, changed


def evaluate(assembly: Assembly, passed: Any, t: Any, y: Values, extra: Values = NOTHING) -> Terms:
    """All rates, observables and inputs. `passed` starts with a flag for each switch."""
    return evaluate_parts(perturbed(assembly, passed)[0], _flags(assembly, passed), t, y, extra)


def evaluate_parts(
    current: Mapping[str, Any], flags: Values, t: Any, y: Values, extra: Values
) -> Terms:
    """As `evaluate`, for parts that are already perturbed. Only supplied inputs are returned."""
    model, inputs = current[MODEL], dict(extra)

    def own(owner: str) -> Values:
        return {n.rpartition(".")[2]: x for n, x in y.items() if n.rpartition(".")[0] == owner}

    terms = {o: current[o].equations(t, own(o), flags[o]) for o in current if o != MODEL}
    for owner, given in terms.items():
        for name, value in _checked(current[owner], given).inputs.items():
            if name not in model.inputs:
                raise InputError(
                    f"{type(model).__name__} cannot receive {owner!r} "
                    f"({type(current[owner]).__name__}), which acts on the input {name!r}. "
                    f"This model's inputs are: {', '.join(model.inputs) or 'none'}. "
                    "Leave it out, or use a model that has that input."
                )
            inputs[name] = inputs[name] + value if name in inputs else value
    u = {name: inputs.get(name, 0.0) for name in model.inputs}
    terms = {MODEL: _checked(model, model.equations(t, own(MODEL), u)), **terms}

    def joined(field: str) -> dict[str, jax.Array]:
        entries = ((o, n, x) for o, each in terms.items() for n, x in getattr(each, field).items())
        return {qualified(owner, name): jnp.asarray(x, float) for owner, name, x in entries}

    return Terms(joined("rates"), joined("observed"), inputs)


def _checked(part: Part, terms: Any) -> Terms:
    if not isinstance(terms, Terms):
        raise InputError(f"{type(part).__name__}.equations must return bonejax.Terms(rates, ...).")
    return terms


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
    parts, changed = perturbed(assembly, passed)
    flags = {
        owner: [jnp.bool_(True)] * len(p.switches()) for owner, p in assembly.interventions.items()
    }
    for owner, field in ((owner, field) for owner, fields in changed.items() for field in fields):

        def effects(values: Any, owner: str = owner, field: str = field) -> Any:
            part = replace_unchecked(parts[owner], {field: values[0]})
            terms = evaluate_parts({**parts, owner: part}, flags, jnp.zeros(()), y, {})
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
