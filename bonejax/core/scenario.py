"""A scenario: one model with named interventions, and one scheme of names for all in it."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly as equations
from bonejax.core.arrays import as_leaf, is_traced
from bonejax.core.assembly import Assembly, parts, qualified
from bonejax.core.declaration import declarations
from bonejax.core.intervention import Intervention
from bonejax.core.layout import layout
from bonejax.core.model import Model, resolved
from bonejax.core.names import INITIAL, address
from bonejax.core.part import assigned
from bonejax.core.rules import check
from bonejax.errors import InputError, expect, resolve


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
        expect(model, Model, "A scenario starts with a model, such as Buenzli2012()")
        for name, intervention in interventions.items():
            expect(intervention, Intervention, f"{name}= takes an intervention, such as Infusion")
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
        built = f"Scenario({self.model!r}{''.join(named)})"
        return f"{built}.replace({starts})" if starts else built

    def __getitem__(self, name: str) -> jax.Array:
        """The value under a name. A derived parameter gives its formula's value."""
        owner, field, index = address(self, name)
        if owner == INITIAL:
            return equations.initial_values(self)[field]
        part = parts(self)[owner]
        value = getattr(part if getattr(part, field) is not None else resolved(part), field)
        return value if index is None else value[index]

    __iter__ = None  # or Python would iterate by calling __getitem__ with 0, 1, 2, ...

    def __contains__(self, name: str) -> bool:
        try:
            address(self, name)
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
        expect(values, Mapping, 'replace takes a dict, such as {"nu": 0.6}')
        current, initial = parts(self), dict(self._initial)
        changed: dict[str, list[str]] = {}
        for name, value in values.items():
            owner, field, index = address(self, name)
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


def prepared(scenario: Scenario) -> Scenario:
    """The scenario with any costly derived values filled in, so that they are found only once."""
    if not layout(scenario).settles:
        return scenario
    return assigned(scenario, {"model": resolved(scenario.model)})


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
