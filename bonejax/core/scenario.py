"""A scenario: one model with named interventions, and one scheme of names for all in it."""

import os
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly as equations
from bonejax.core.assembly import Assembly, locate, parts, qualified
from bonejax.core.declaration import Declaration, as_leaf, is_traced
from bonejax.core.intervention import Intervention
from bonejax.core.layout import layout, resolve
from bonejax.core.model import Model, resolved
from bonejax.core.part import assigned, check, declarations, in_range
from bonejax.errors import InputError
from bonejax.numerics.linear import every

INITIAL = "initial."
_ELEMENT = re.compile(r"(.+)\[(-?\d+)\]")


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
        self._initial = {}
        if isinstance(model, Scenario):
            interventions = model.interventions | interventions
            self._initial, model = dict(model._initial), model.model
        _expect(model, Model, "A scenario starts with a model, such as Buenzli2012()")
        for name, intervention in interventions.items():
            _expect(intervention, Intervention, f"{name}= takes an intervention, such as Infusion")
            if not name.isidentifier() or name == INITIAL[:-1]:
                raise InputError(
                    f"An intervention cannot be named {name!r}. Use letters, digits and "
                    "underscores, starting with a letter, and any word but 'initial'."
                )
        self.model = model
        self._interventions, self._names = tuple(interventions.values()), tuple(interventions)

    def __check_init__(self) -> None:
        states = layout(self).kinds
        for name in self._initial:
            resolve(name, states, "state")

    def __repr__(self) -> str:
        named = (f", {name}={part!r}" for name, part in self.interventions.items())
        starts = {INITIAL + n: x if is_traced(x) else float(x) for n, x in self._initial.items()}
        return f"Scenario({self.model!r}{''.join(named)})" + (f".replace({starts})" * bool(starts))

    def __getitem__(self, name: str) -> jax.Array:
        """The value under a name. A derived parameter gives its formula's value."""
        owner, field, index = _address(self, name)
        if owner == INITIAL:
            return equations.initial_values(self)[field]
        part = parts(self)[owner]
        value = getattr(part if getattr(part, field) is not None else resolved(part), field)
        return value if index is None else value[index]

    __iter__ = None  # or Python would iterate by calling __getitem__ with 0, 1, 2, ...

    def __contains__(self, name: str) -> bool:
        try:
            _address(self, name)
        except InputError:
            return False
        return True

    @property
    def parameters(self) -> dict[str, jax.Array]:
        """Every parameter's value, by name, the derived ones among them."""
        current = parts(self, derive=True).items()
        return {qualified(o, n): getattr(p, n) for o, p in current for n in declarations(type(p))}

    @property
    def observables(self) -> tuple[str, ...]:
        """The names of all that a run can report."""
        return tuple(layout(self).observables)

    def replace(self, values: Mapping[str, Any]) -> "Scenario":
        """A new scenario with other values, which may be traced.

        `None` restores the formula of a derived parameter, or a state's usual initial value.
        One number given for a list sets every entry.
        """
        _expect(values, Mapping, 'replace takes a dict, such as {"nu": 0.6}')
        current, initial = parts(self), dict(self._initial)
        changed: dict[str, list[str]] = {}
        for name, value in values.items():
            owner, field, index = _address(self, name)
            if owner == INITIAL and value is None:
                initial.pop(field, None)
            elif owner == INITIAL:
                initial[field] = _initial_value(name, value, layout(self).signed(field))
            else:
                leaf = _new_leaf(current[owner], name, field, index, value)
                current[owner] = assigned(current[owner], {field: leaf})
                changed.setdefault(owner, []).append(field)
        for owner, fields in changed.items():
            check(current[owner], fields, qualified(owner, ""))
        model, *others = current.values()
        return assigned(
            self, {"model": model, "_interventions": tuple(others), "_initial": initial}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a TOML file that `load` and the command line read."""
        from bonejax.io.scenario_file import save_scenario  # noqa: PLC0415 - files sit above core

        save_scenario(self, path)


def as_scenario(subject: Scenario | Model) -> Scenario:
    """A scenario, or a bare model as one."""
    return subject if isinstance(subject, Scenario) else Scenario(subject)


def canonical(scenario: Scenario, name: str) -> str:
    """The one full spelling of a name."""
    owner, field, index = _address(scenario, name)
    full = owner + field if owner == INITIAL else qualified(owner, field)
    return full if index is None else f"{full}[{index}]"


def declaration(scenario: Scenario, name: str) -> Declaration:
    """The unit, meaning and range of whatever a name addresses."""
    owner, field, _ = _address(scenario, name)
    if owner != INITIAL:
        return declarations(type(parts(scenario)[owner]))[field]
    state = layout(scenario).observables[field]
    return Declaration(None, state.unit, f"{state.meaning or field} on day 0")


def derived(scenario: Scenario) -> tuple[str, ...]:
    """The names of the parameters that follow their formulas, because no value was given."""
    model = scenario.model
    return tuple(name for name in declarations(type(model)) if getattr(model, name) is None)


def prepared(scenario: Scenario) -> Scenario:
    """The scenario with any costly derived values filled in, so that they are found only once."""
    if not layout(scenario).settles:
        return scenario
    return assigned(scenario, {"model": resolved(scenario.model)})


def is_valid(scenario: Scenario) -> jax.Array:
    """Whether every value is in its range. This is how traced values are checked."""
    signed = layout(scenario).signed
    starts = (jnp.isfinite(x) & (signed(name) | (x >= 0)) for name, x in scenario._initial.items())
    return every([*map(in_range, parts(scenario).values()), *starts])


def check_values(scenario: Scenario) -> None:
    """Raise for the first value that is out of its range, before or after a perturbation."""
    scenario.replace({INITIAL + name: value for name, value in scenario._initial.items()})
    for owner, part in parts(scenario).items():
        check(part, None, qualified(owner, ""))
    days = np.array(equations.switches(scenario))
    for day in np.unique(np.maximum(days[np.isfinite(days)], 0)):
        current, changed = equations.perturbed(scenario, days <= day)
        for owner, fields in changed.items():
            try:
                check(current[owner], fields, qualified(owner, ""))
            except InputError as error:
                raise InputError(f"As perturbed from day {day:g}, {error}") from None


def _expect(value: Any, kind: type, need: str) -> None:
    if not isinstance(value, kind):
        if isinstance(value, type) and issubclass(value, kind):
            raise InputError(f"{need}. Add parentheses: {value.__name__}().")
        raise InputError(f"{need}, not {value!r:.80}.")


def _address(scenario: Scenario, name: str) -> tuple[str, str, int | None]:
    """The owner, field and index that a name stands for."""
    _expect(name, str, "A parameter's name is text, such as 'nu'")
    if name.startswith(INITIAL):
        return INITIAL, resolve(name.removeprefix(INITIAL), layout(scenario).kinds, "state"), None
    element = _ELEMENT.fullmatch(name)
    owner, field = locate(parts(scenario), element[1] if element else name)
    if not element:
        return owner, field, None
    value, index = getattr(parts(scenario)[owner], field), int(element[2])
    if not np.ndim(value):
        raise InputError(f"{element[1]} is one number, so it takes no index. Drop the brackets.")
    if not -len(value) <= index < len(value):
        raise InputError(f"{name} does not exist. Use an index from 0 to {len(value) - 1}.")
    return owner, field, index % len(value)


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
