"""A scenario: one model with named interventions, and one scheme of names for all in it."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly as equations
from bonejax.core import lookalikes
from bonejax.core.arrays import as_leaf, is_traced, require_float64
from bonejax.core.assembly import MODEL, Assembly, locate, parts, qualified
from bonejax.core.equations import layout, traceable, widened
from bonejax.core.history import warn_if_before_day_0
from bonejax.core.lookalikes import stack_shape
from bonejax.core.parameters import Declaration, check, declarations
from bonejax.core.parts import (
    CONSTRUCTED,
    Checked,
    Intervention,
    Model,
    replace_unchecked,
    shown,
    undeclared_fields,
    with_derived_rates,
)
from bonejax.errors import InputError, expect, resolve

INITIAL = "initial."
_ELEMENT = re.compile(r"(.+)\[(-?\d+)\]")


class Address(NamedTuple):
    """What a name stands for. Parsing gives one, so that code which sets a value often can skip it.

    Attributes:
        owner: `MODEL`, an intervention's name, or `INITIAL`.
        field: The parameter's name within its owner, or a state's full name.
        entry: The position in a list, counted from its start. None for the whole value.
    """

    owner: str
    field: str
    entry: int | None = None

    @property
    def name(self) -> str:
        """The one full spelling."""
        full = INITIAL + self.field if self.owner == INITIAL else qualified(self.owner, self.field)
        return full if self.entry is None else f"{full}[{self.entry}]"


def canonical(scenario: Assembly, name: str) -> str:
    """The one full spelling of a name."""
    return address(scenario, name).name


def declaration(scenario: Assembly, name: str) -> Declaration:
    """The unit, meaning and range of whatever a name addresses."""
    owner, field, _ = address(scenario, name)
    if owner != INITIAL:
        return declarations(type(parts(scenario)[owner]))[field]
    state = layout(scenario).observables[field]
    return Declaration(None, state.unit, f"{state.meaning or field} on day 0")


def derived(scenario: Assembly) -> tuple[str, ...]:
    """The names of the parameters that follow their formulas, because no value was given."""
    model = scenario.model
    return tuple(name for name in declarations(type(model)) if getattr(model, name) is None)


def address(scenario: Assembly, name: str) -> Address:
    """The owner, field and index that a name stands for."""
    expect(name, str, "A parameter's name is text, such as 'nu'")
    if name.startswith(INITIAL):
        return Address(
            INITIAL, resolve(name.removeprefix(INITIAL), layout(scenario).kinds, "state")
        )
    element = _ELEMENT.fullmatch(name)
    owner, field = locate(parts(scenario), element[1] if element else name)
    if not element:
        return Address(owner, field)
    value, index = getattr(parts(scenario)[owner], field), int(element[2])
    shape = np.shape(value)[len(stack_shape(scenario)) :]
    if not shape:
        raise InputError(f"{element[1]} is one number, so it takes no index. Drop the brackets.")
    length = shape[-1]
    if not -length <= index < length:
        raise InputError(f"{name} does not exist. Use an index from 0 to {length - 1}.")
    return Address(owner, field, index % length)


# The scenarios for which `as_scenario` has nothing to do.
_USABLE = Checked()


class Scenario(Assembly):
    """One model, with interventions under names of your choice. It is a JAX pytree.

    A model's parameters go by their own names (`nu`), an intervention's take its name as a prefix
    (`cancer.t_Wnt`), an entry of a list takes an index (`drug.mg[2]`), and a state's value on
    day 0 is `initial.OBp`. Given a scenario in place of a model, the interventions are added.

    >>> scenario = bj.Scenario(bj.Buenzli2012(nu=0.5), cancer=bj.ProstateCancer(t_Wnt=200))
    >>> float(scenario.replace({"cancer.t_Wnt": 150})["cancer.t_Wnt"])
    150.0
    >>> round(float(scenario["P_OBp"]), 8)
    0.06602273
    """

    def __init__(self, model: "Model | Scenario", /, **interventions: Intervention) -> None:
        require_float64()
        added = interventions
        if isinstance(model, Scenario):
            interventions = model.interventions | added
            self._initial = dict(model._initial)
            self._marker = model._marker
            model = model.model
        else:
            expect(model, Model, "A scenario starts with a model, such as Buenzli2012()")
            self._initial = {}
            self._marker = lookalikes.marker_for(model)
        for name, intervention in interventions.items():
            expect(intervention, Intervention, f"{name}= takes an intervention, such as Infusion")
            if not name.isidentifier() or name == INITIAL[:-1]:
                raise InputError(
                    f"An intervention cannot be named {name!r}. Use letters, digits and "
                    "underscores, starting with a letter, and any word but 'initial'."
                )
        self.model = model
        self._interventions, self._names = tuple(interventions.values()), tuple(interventions)
        if lookalikes.stack_shape(self):
            return  # its scenarios are checked when `jax.vmap` shows them one by one
        usable = traceable(self)
        self.model = usable.model
        self._interventions = usable._interventions
        states = layout(self).kinds
        for name in self._initial:
            resolve(name, states, "state")
        for name in added:
            if added[name] in CONSTRUCTED or _is_one_scenario(self):
                warn_if_before_day_0(name, self.interventions[name])

    def __repr__(self) -> str:
        named = (f", {name}={part!r}" for name, part in self.interventions.items())
        starts = {INITIAL + n: shown(value) for n, value in self._initial.items()}
        built = f"Scenario({self.model!r}{''.join(named)})"
        text = f"{built}.replace({starts})" if starts else built
        return f"<derivatives in {text}>" if lookalikes.is_gradient(self) else text

    def __getitem__(self, name: str) -> jax.Array:
        """The value under a name. A derived parameter gives its formula's value.

        A gradient has no entry for what followed a formula. Asking for one raises an error, or
        gives NaN under a JAX transformation.
        """
        expect(name, str, "A parameter's name is text, such as 'nu'")
        if name.startswith(INITIAL) and lookalikes.is_derivative(self):
            return _derivative_in_initial_value(self, name)
        owner, field, index = address(self, name)
        if owner == INITIAL:
            value = self._initial.get(field)
            if value is None:
                value = _from_formula(self, name, lambda s: equations.initial_values(s)[field])
            return value
        value = getattr(parts(self)[owner], field)
        if value is None:
            value = _from_formula(self, name, lambda s: getattr(with_derived_rates(s.model), field))
        return value if index is None else value[..., index]

    __iter__ = None  # or Python would iterate by calling __getitem__ with 0, 1, 2, ...

    def __contains__(self, name: str) -> bool:
        try:
            address(self, name)
        except InputError:
            return False
        return True

    @property
    def parameters(self) -> dict[str, jax.Array]:
        """Every parameter's value, by name, the derived ones among them except in a gradient."""
        values = {
            qualified(owner, field): getattr(part, field)
            for owner, part in parts(self).items()
            for field in declarations(type(part))
        }
        missing = [name for name, value in values.items() if value is None]
        if not missing:
            return values
        if _is_known_false(lookalikes.holds_values(self)):
            return lookalikes.Derivatives({n: x for n, x in values.items() if x is not None})

        def derive(scenario: Scenario) -> dict[str, jax.Array]:
            model = with_derived_rates(scenario.model)
            return {name: getattr(model, name) for name in missing}

        return values | _from_formula(self, missing[0], derive)

    @property
    def observables(self) -> tuple[str, ...]:
        """The names of all that a run can report."""
        return tuple(layout(self).observables)

    def replace(self, values: Mapping[str, Any]) -> "Scenario":
        """A new scenario with other values, which may be traced.

        `None` restores the formula of a derived parameter, or a state's usual initial value.
        One number given for a list sets every entry. An entry that is named too is set after its
        list, whatever the order.
        """
        require_float64()
        expect(values, Mapping, 'replace takes a dict, such as {"nu": 0.6}')
        current, initial = parts(self), dict(self._initial)
        changed: dict[str, list[str]] = {}
        addresses = {name: address(self, name) for name in values}
        entries_last = sorted(addresses, key=lambda name: name.endswith("]"))
        for name in entries_last:
            value = values[name]
            owner, field, index = addresses[name]
            if owner == INITIAL and value is None:
                initial.pop(field, None)
            elif owner == INITIAL:
                initial[field] = _initial_value(name, value, layout(self).signed(field))
            else:
                leaf = _new_leaf(current[owner], name, field, index, value)
                current[owner] = replace_unchecked(current[owner], {field: leaf})
                changed.setdefault(owner, []).append(field)
        for owner, names in changed.items():
            check(current[owner], names, qualified(owner, ""))
        model, *others = current.values()
        fields = {"model": model, "_interventions": tuple(others), "_initial": initial}
        result = replace_unchecked(self, fields)
        if self in _USABLE:
            _USABLE.add(result)
        if changed.keys() - {MODEL}:
            _warn_of_new_early_events(self, result, changed)
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that `load` and the command line read."""
        from bonejax.io.scenario_file import save_scenario  # noqa: PLC0415 - files sit above core

        lookalikes.require_one_scenario(self)
        save_scenario(self, path)


def value_at(scenario: Scenario, where: Address) -> jax.Array:
    """As `scenario[name]`, for a name that is already parsed."""
    return scenario[where.name]


def replace_at(scenario: Scenario, values: Mapping[Address, Any]) -> Scenario:
    """As `scenario.replace`, for names that are already parsed."""
    return scenario.replace({where.name: value for where, value in values.items()})


def as_scenario(subject: Scenario | Model) -> Scenario:
    """A scenario, or a bare model as one, fit to be traced. Every verb starts here."""
    require_float64()
    if subject in _USABLE:
        return subject  # type: ignore[return-value]
    scenario = subject if isinstance(subject, Scenario) else Scenario(subject)
    if subject in CONSTRUCTED and not undeclared_fields(type(subject)):
        return scenario  # a bare model, whose constructor has checked every leaf
    lookalikes.require_one_scenario(scenario)
    scenario = widened(traceable(scenario))
    _USABLE.add(scenario)
    return scenario


def _warn_of_new_early_events(old: Scenario, new: Scenario, changed: Collection[str]) -> None:
    if not _is_one_scenario(old):
        return
    for name, intervention in new.interventions.items():
        if name in changed:
            warn_if_before_day_0(name, intervention, previous=old.interventions[name])


def _is_one_scenario(scenario: Scenario) -> bool:
    """Whether its parts' methods can be run: it is no gradient, stack or filtered scenario."""
    if scenario in _USABLE:
        return True
    try:
        lookalikes.require_one_scenario(scenario)
    except InputError:
        return False
    return True


def _from_formula(scenario: Scenario, name: str, formula: Callable[[Scenario], Any]) -> Any:
    """What a formula gives for a scenario. Run on a gradient's entries, it would give nonsense."""
    require_float64()
    holds_values = lookalikes.holds_values(scenario)
    if _is_known_false(holds_values):
        raise lookalikes.no_derivative(name)
    lookalikes.require_every_parameter(scenario)
    result = lookalikes.for_each_scenario(formula, scenario)
    if not is_traced(holds_values):
        return result
    return jax.tree.map(lambda value: jnp.where(holds_values, value, jnp.nan), result)


def _is_known_false(condition: Any) -> bool:
    return not is_traced(condition) and not condition


def _derivative_in_initial_value(gradient: Scenario, name: str) -> jax.Array:
    """A gradient's entry, found without its equations, which may have been filtered away."""
    state = name.removeprefix(INITIAL)
    given = [full for full, value in gradient._initial.items() if value is not None]
    if not any(state in (full, full.rpartition(".")[2]) for full in given):
        raise lookalikes.no_derivative(name)
    return gradient._initial[resolve(state, given, "state")]


def _new_leaf(part: Any, name: str, field: str, index: int | None, value: Any) -> jax.Array | None:
    declared, old = declarations(type(part))[field], getattr(part, field)
    if value is None and declared.derived:
        return None
    leaf = as_leaf(name, value, declared.many and index is None)
    if not declared.many or (index is None and leaf.shape == old.shape):
        return leaf
    if leaf.ndim:
        raise InputError(
            f"{name} has {old.size} entries, and {leaf.size} were given. "
            f"To change their number, build a new {type(part).__name__}."
        )
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(leaf, old.shape) if index is None else old.at[index].set(leaf)


def _initial_value(name: str, value: Any, signed: bool) -> jax.Array:
    leaf = as_leaf(name, value)
    if not is_traced(leaf) and not (np.isfinite(x := float(leaf)) and (signed or x >= 0)):
        need = "finite" if signed else "finite and at least 0"
        raise InputError(f"{name} = {x:.12g} is not allowed: it must be {need}.")
    return leaf
