"""A scenario as the solvers see it: through time, and under its final inputs."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core import assembly
from bonejax.core.layout import layout
from bonejax.core.rules import in_range
from bonejax.core.scenario import Scenario, prepared
from bonejax.core.terms import DENSITY_FLOOR, Terms
from bonejax.core.validity import is_valid
from bonejax.numerics.equilibrium import Autonomous
from bonejax.numerics.linear import Vector, every
from bonejax.numerics.system import Event, Sizes, System
from bonejax.status import Status, failing, first_failure

# "Infinity", in days. It is finite so that a product with it keeps its derivative.
FOREVER = 1e12


class Course(System):
    """A scenario through time. Its events are its switches, and then its doses."""

    scenario: Scenario

    def terms(self, passed: jax.Array, t: jax.Array, y: Vector) -> Terms:
        """The equations, with the states among the observed."""
        return _terms(self.scenario, passed, t, dict(zip(self._names(), y, strict=True)), {})

    def initial(self) -> Vector:
        return tuple(assembly.initial_values(self.scenario).values())

    def events(self) -> jax.Array:
        days = [dose.days for dose in assembly.doses(self.scenario)]
        return jnp.concatenate([jnp.array(assembly.switches(self.scenario), float), *days])

    def field(self, passed: jax.Array, t: jax.Array, y: Vector) -> Vector:
        rates = self.terms(passed, t, y).rates
        return tuple(rates[name] for name in self._names())

    def jump(self, event: Event, y: Vector) -> Vector:
        values = dict(zip(self._names(), y, strict=True))
        first = len(assembly.switches(self.scenario))
        for state, _, amounts in assembly.doses(self.scenario):
            index, first = event.number - first, first + len(amounts)
            if len(amounts):
                given = event.happens & (index >= 0) & (index < len(amounts))
                values[state] += jnp.where(given, amounts[jnp.where(given, index, 0)], 0.0)
        return tuple(values.values())

    def fault(self, passed: jax.Array, t: jax.Array, y: Vector) -> jax.Array:
        return _fault(self.scenario, passed, self.terms(passed, t, y))

    def sizes(self) -> Sizes:
        return _sizes(self.scenario, self._names())

    def _names(self) -> Iterable[str]:
        return layout(self.scenario).kinds


class Rest(Autonomous):
    """A scenario under the inputs that it ends with, and any extra ones, without accumulators."""

    scenario: Scenario
    extra: dict[str, jax.Array]

    def terms(self, y: Vector, t: float = FOREVER) -> Terms:
        """The equations, with the states among the observed."""
        values = dict.fromkeys(layout(self.scenario).kinds, jnp.zeros(()))
        values.update(zip(self._names(), y, strict=True))
        return _terms(self.scenario, self._passed(), jnp.float64(t), values, self.extra)

    def initial(self) -> Vector:
        """Health, whatever initial values the scenario has."""
        states = assembly.states(self.scenario)
        return tuple(jnp.asarray(states[name].initial) for name in self._names())

    def rates(self, y: Vector, t: float = FOREVER) -> Vector:
        rates = self.terms(y, t).rates
        return tuple(rates[name] for name in self._names())

    def fault(self, passed: jax.Array, t: jax.Array, y: Vector) -> jax.Array:
        return _fault(self.scenario, self._passed(), self.terms(y))

    def sizes(self) -> Sizes:
        return _sizes(self.scenario, self._names())

    def _passed(self) -> jax.Array:
        return jnp.isfinite(jnp.array(assembly.switches(self.scenario), float))

    def _names(self) -> list[str]:
        return [name for name, kind in layout(self.scenario).kinds.items() if kind != "accumulator"]


def ready(scenario: Scenario) -> tuple[Scenario, jax.Array]:
    """The scenario as the solvers take it, and a status that says if it cannot be solved."""
    result = prepared(scenario)
    status = failing(~is_valid(scenario), Status.INVALID_PARAMETER)
    if result is not scenario:
        status = first_failure(status, failing(~is_valid(result), Status.NO_POSITIVE_STATE))
    return result, status


def _terms(scenario: Scenario, passed: jax.Array, t: jax.Array, y: Any, extra: Any) -> Terms:
    terms = assembly.evaluate(scenario, passed, t, y, extra)
    return terms._replace(observed={**y, **terms.observed})


def _fault(scenario: Scenario, passed: jax.Array, terms: Terms) -> jax.Array:
    parts, changed = assembly.perturbed(scenario, passed)
    allowed = every(in_range(parts[owner], fields) for owner, fields in changed.items())
    supplies = [(x, terms.observed[n]) for n, x in terms.inputs.items() if n in terms.observed]
    drained = ~every(~((supply < 0) & (ligand < 0)) for supply, ligand in supplies)
    return first_failure(
        failing(~allowed, Status.INVALID_PARAMETER), failing(drained, Status.NEGATIVE_LIGAND)
    )


def _sizes(scenario: Scenario, names: Iterable[str]) -> Sizes:
    states, signed = assembly.states(scenario), layout(scenario).signed
    return Sizes(
        scales=tuple(jnp.asarray(states[name].scale) for name in names),
        floors=tuple(DENSITY_FLOOR if states[name].kind == "density" else 1.0 for name in names),
        signed=tuple(map(signed, names)),
    )
