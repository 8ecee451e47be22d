"""A scenario: one model with named interventions, and one scheme of names for all in it.

The names are `nu`, `cancer.t_Wnt`, `drug.mg[2]` and `initial.OBp`. `address` parses one. Code that
uses a name many times, as a fit does, keeps that address for `value_at` and `replace_at`.
"""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import lookalikes
from bonejax.core.arrays import ByIdentity, as_leaf, is_traced, require_float64
from bonejax.core.assembly import (
    MODEL,
    Assembly,
    given_initial_values,
    history_of,
    locate,
    marker_of,
    parts,
    qualified,
    steady_start_of,
    with_parts,
    with_steady_start,
)
from bonejax.core.early_events import warn_if_before_day_0
from bonejax.core.equations import layout, traceable, widened
from bonejax.core.parameters import Declaration, check, declarations
from bonejax.core.parts import (
    Intervention,
    Model,
    Part,
    printable,
    replace_unchecked,
    undeclared_fields,
    was_constructed,
    with_derived_rates,
)
from bonejax.core.steady_start import check_history, parse_history, starting_values
from bonejax.errors import InputError, expect, resolve

INITIAL = "initial."
_LIST_ENTRY = re.compile(r"(?P<list>.+)\[(?P<entry>-?\d+)\]")
_NAME_IS_TEXT = "A parameter's name is text, such as 'nu'"

_Value = TypeVar("_Value")
# The scenarios for which `as_scenario` has nothing to do.
_USABLE = ByIdentity[bool]()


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
            initial = given_initial_values(model)
            marker = marker_of(model)
            start = steady_start_of(model)
            model = model.model
        else:
            expect(model, Model, "A scenario starts with a model, such as Buenzli2012()")
            initial = {}
            marker = lookalikes.marker_for(model)
            start = None
        _check_interventions(interventions)
        super().__init__(model, interventions, initial, marker, start)
        if lookalikes.stack_shape(self):
            return  # its scenarios are checked when `jax.vmap` shows them one by one

        # Which fields must be static is known only once the parts are together.
        usable = traceable(self)
        super().__init__(usable.model, usable.interventions, initial, marker, start)
        # For a new structure this traces the model, which raises if the parts do not fit together.
        # Every later solve runs that trace, and does not call the model's `equations` again.
        states = layout(self).kinds
        for state in initial:
            resolve(state, states, "state")
        history = history_of(self)
        if history:
            check_history(self)
        for name, intervention in added.items():
            if was_constructed(intervention) or _is_one_scenario(self):
                warn_if_before_day_0(name, self.interventions[name], name in history)

    def __repr__(self) -> str:
        named = (f", {name}={part!r}" for name, part in self.interventions.items())
        text = f"Scenario({self.model!r}{''.join(named)})"
        if start := steady_start_of(self):
            is_under_all = start.history == tuple(self.interventions)
            under = "" if is_under_all else f"under={list(start.history)}"
            text += f".from_steady_state({under})"
        if initial := given_initial_values(self):
            values = {INITIAL + state: printable(value) for state, value in initial.items()}
            text += f".replace({values})"
        return f"<derivatives in {text}>" if lookalikes.is_gradient(self) else text

    def __getitem__(self, name: str) -> jax.Array:
        """The value under a name. A derived parameter gives its formula's value.

        A gradient has no entry for what followed a formula. Asking for one raises an error, or
        gives NaN under a JAX transformation.
        """
        expect(name, str, _NAME_IS_TEXT)
        if name.startswith(INITIAL) and lookalikes.is_derivative(self):
            return _derivative_in_initial_value(self, name)
        return _value(self, name, address(self, name))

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
            present = {name: value for name, value in values.items() if value is not None}
            return lookalikes.Derivatives(present)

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
        changes = [_Change(name, address(self, name), value) for name, value in values.items()]
        return _replaced(self, changes)

    def from_steady_state(self, under: str | Sequence[str] | None = None) -> "Scenario":
        """A new scenario that starts from its own steady state, such as a disease's.

        The bone has long been under the inputs that are in force on day 0. Doses play no part, and
        nor do interventions that are added later. The start follows the parameters, with exact
        derivatives. Accumulators, and states that are given an initial value, start as before.

        Args:
            under: The names of the interventions that the bone has been under. By default, all.

        >>> disease = bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400, stop=200))
        >>> run = bj.simulate(disease.from_steady_state(), [0, 200, 1000])
        >>> [round(1e4 * float(x), 2) for x in run["OCa"]]
        [1.98, 1.98, 1.0]
        """
        result = with_steady_start(self, parse_history(under, self.interventions))
        if _is_one_scenario(self):
            check_history(result)
        return result

    def from_health(self) -> "Scenario":
        """The scenario with its usual start again, in place of `from_steady_state`."""
        return with_steady_start(self, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that `load` and the command line read."""
        from bonejax.io.scenario_file import save_scenario  # noqa: PLC0415 - files sit above core

        lookalikes.require_one_scenario(self)
        save_scenario(self, path)


def _check_interventions(interventions: Mapping[str, object]) -> None:
    for name, intervention in interventions.items():
        expect(intervention, Intervention, f"{name}= takes an intervention, such as Infusion")
        if not name.isidentifier() or f"{name}." == INITIAL:
            raise InputError(
                f"An intervention cannot be named {name!r}. Use letters, digits and "
                "underscores, starting with a letter, and any word but 'initial'."
            )


def as_scenario(subject: Scenario | Model) -> Scenario:
    """A scenario, or a bare model as one, fit to be traced. Every verb starts here."""
    require_float64()
    if id(subject) in _USABLE:
        return subject  # type: ignore[return-value]
    scenario = subject if isinstance(subject, Scenario) else Scenario(subject)
    is_plain_model = isinstance(subject, Model) and not undeclared_fields(type(subject))
    if is_plain_model and was_constructed(subject):
        return scenario  # its constructor has checked every leaf
    lookalikes.require_one_scenario(scenario)
    scenario = widened(traceable(scenario))
    _USABLE.remember(scenario, True)
    return scenario


def _is_one_scenario(scenario: Scenario) -> bool:
    """Whether its parts' methods can be run: it is no gradient, stack or filtered scenario."""
    if id(scenario) in _USABLE:
        return True
    try:
        lookalikes.require_one_scenario(scenario)
    except InputError:
        return False
    return True


class Address(NamedTuple):
    """A name, parsed. It holds in every scenario of the same structure and shapes.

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


def address(scenario: Scenario, name: str) -> Address:
    """What a name stands for. Raises if it is nothing in this scenario."""
    expect(name, str, _NAME_IS_TEXT)
    if name.startswith(INITIAL):
        state = resolve(name.removeprefix(INITIAL), layout(scenario).kinds, "state")
        return Address(INITIAL, state)
    by_owner = parts(scenario)
    match = _LIST_ENTRY.fullmatch(name)
    if not match:
        return Address(*locate(by_owner, name))

    owner, field = locate(by_owner, match["list"])
    stacked_axes = len(lookalikes.stack_shape(scenario))
    shape = np.shape(getattr(by_owner[owner], field))[stacked_axes:]
    if not shape:
        raise InputError(f"{match['list']} is one number, so it takes no index. Drop the brackets.")
    length = shape[-1]
    entry = int(match["entry"])
    if not -length <= entry < length:
        raise InputError(f"{name} does not exist. Use an index from 0 to {length - 1}.")
    return Address(owner, field, entry % length)


def canonical(scenario: Scenario, name: str) -> str:
    """The one full spelling of a name."""
    return address(scenario, name).name


def declaration(scenario: Scenario, name: str) -> Declaration:
    """The unit, meaning and range of whatever a name addresses."""
    return declaration_at(scenario, address(scenario, name))


def declaration_at(scenario: Scenario, where: Address) -> Declaration:
    """As `declaration`, for a name that is already parsed."""
    owner, field, _ = where
    if owner != INITIAL:
        return declarations(type(parts(scenario)[owner]))[field]
    state = layout(scenario).observables[field]
    return Declaration(None, state.unit, f"{state.meaning or field} on day 0")


def derived(scenario: Scenario) -> tuple[str, ...]:
    """The names of the parameters that follow their formulas, because no value was given."""
    model = scenario.model
    return tuple(name for name in declarations(type(model)) if getattr(model, name) is None)


def with_formulas_frozen(scenario: Scenario) -> Scenario:
    """Give each derived rate and initial value its present value, so that it no longer follows."""
    initial = {INITIAL + name: value for name, value in starting_values(scenario).items()}
    rates = {name: scenario[name] for name in derived(scenario)}
    return scenario.replace(rates | initial)


def value_at(scenario: Scenario, where: Address) -> jax.Array:
    """As `scenario[name]`, for a name that is already parsed."""
    if type(scenario).__getitem__ is not Scenario.__getitem__:  # a subclass's own comes first
        return scenario[where.name]
    return _value(scenario, where.name, where)


def _value(scenario: Scenario, name: str, where: Address) -> jax.Array:
    owner, field, entry = where

    def formula(scenario: Scenario) -> jax.Array:
        if owner == INITIAL:
            return starting_values(scenario)[field]
        return getattr(with_derived_rates(scenario.model), field)

    if owner == INITIAL:
        value = given_initial_values(scenario).get(field)
    else:
        value = getattr(parts(scenario)[owner], field)
    if value is None:
        value = _from_formula(scenario, name, formula)
    return value if entry is None else value[..., entry]


def _from_formula(scenario: Scenario, name: str, formula: Callable[[Scenario], _Value]) -> _Value:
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


def _is_known_false(condition: bool | jax.Array) -> bool:
    return not is_traced(condition) and not condition


def _derivative_in_initial_value(gradient: Scenario, name: str) -> jax.Array:
    """A gradient's entry, found without its equations, which may have been filtered away."""
    state = name.removeprefix(INITIAL)
    entries = given_initial_values(gradient)
    present = [full for full, value in entries.items() if value is not None]
    if not any(state in (full, full.rpartition(".")[2]) for full in present):
        raise lookalikes.no_derivative(name)
    return entries[resolve(state, present, "state")]


class _Change(NamedTuple):
    """A new value, with its name as it was written, for messages, and as it was parsed."""

    name: str
    where: Address
    value: object


def replace_at(scenario: Scenario, values: Mapping[Address, object]) -> Scenario:
    """As `scenario.replace`, for names that are already parsed."""
    if type(scenario).replace is not Scenario.replace:  # a subclass's own may tie values together
        return scenario.replace({where.name: value for where, value in values.items()})
    return _replaced(scenario, [_Change(where.name, where, x) for where, x in values.items()])


def _replaced(scenario: Scenario, changes: list[_Change]) -> Scenario:
    by_owner = parts(scenario)
    initial = given_initial_values(scenario)
    changed: dict[str, list[str]] = {}
    # Whole lists are set first, so that they do not overwrite their entries.
    for name, where, value in sorted(changes, key=lambda change: change.where.entry is not None):
        owner, field, _ = where
        if owner != INITIAL:
            leaf = _new_leaf(by_owner[owner], name, where, value)
            by_owner[owner] = replace_unchecked(by_owner[owner], {field: leaf})
            changed.setdefault(owner, []).append(field)
        elif value is None:
            initial.pop(field, None)
        else:
            initial[field] = _new_initial_value(name, value, layout(scenario).signed(field))

    # A rule may compare two parameters, so nothing is checked until all are set.
    for owner, fields in changed.items():
        check(by_owner[owner], fields, qualified(owner, ""))
    result = with_parts(scenario, by_owner, initial)
    if id(scenario) in _USABLE:
        _USABLE.remember(result, True)
    if changed.keys() - {MODEL}:
        _warn_of_new_early_events(scenario, result, changed)
    return result


def _new_leaf(part: Part, name: str, where: Address, value: object) -> jax.Array | None:
    """What a parameter's field holds once a value is given for it, or for one of its entries."""
    declared = declarations(type(part))[where.field]
    if value is None and declared.derived:
        return None
    is_whole_list = declared.many and where.entry is None
    leaf = as_leaf(name, value, is_whole_list)
    if not declared.many:
        return leaf

    old = getattr(part, where.field)
    if is_whole_list and leaf.shape == old.shape:
        return leaf
    if leaf.ndim:
        raise InputError(
            f"{name} has {old.size} entries, and {leaf.size} were given. "
            f"To change their number, build a new {type(part).__name__}."
        )
    with jax.ensure_compile_time_eval():  # so that known values stay known, and can be checked
        return jnp.broadcast_to(leaf, old.shape) if is_whole_list else old.at[where.entry].set(leaf)


def _new_initial_value(name: str, value: object, signed: bool) -> jax.Array:
    leaf = as_leaf(name, value)
    if is_traced(leaf):
        return leaf
    number = float(leaf)
    if not (np.isfinite(number) and (signed or number >= 0)):
        need = "finite" if signed else "finite and at least 0"
        raise InputError(f"{name} = {number:.12g} is not allowed: it must be {need}.")
    return leaf


def _warn_of_new_early_events(old: Scenario, new: Scenario, changed: Collection[str]) -> None:
    if not _is_one_scenario(old):
        return
    history = history_of(new)
    for name, intervention in new.interventions.items():
        if name in changed:
            warn_if_before_day_0(name, intervention, name in history, old.interventions[name])
