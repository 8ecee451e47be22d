"""A scenario on its way to the solver: checked, derived and laid out, once, and then handed on.

`prepare` runs under `jit`, where no value is known and nothing can raise, so a bad value gives a
status. Afterwards, if the values turn out to be known, `check_values` and `describe_sinks` put that
status into words.

Derived parameters are of two kinds. A plain formula, such as that of `P_OBp` from `nu`, is part of
the traced equations that are handed on. One that takes a solve is worked out here, and so is a
start from the steady state, which is handed on as initial values.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core import assembly
from bonejax.core.assembly import given_initial_values, history_of, marker_of, parts, qualified
from bonejax.core.equations import (
    TracedEquations,
    layout,
    traced_equations,
    with_cached_steady_state,
)
from bonejax.core.parameters import check, in_range
from bonejax.core.parts import may_conserve_totals
from bonejax.core.scenario import INITIAL, Scenario
from bonejax.core.steady_start import find_start, steady_states, with_past_switches_fixed
from bonejax.errors import InputError
from bonejax.numerics.autodiff.failure import stop_gradient_if_failed
from bonejax.numerics.trees import every
from bonejax.status import Status, failing, first_failure

_STATIC = {"static": True}


class DoseSeries(NamedTuple):
    """Amounts that are added to one state, which is known by its position, on some days."""

    state: int
    days: jax.Array
    amounts: jax.Array


class Events(NamedTuple):
    """The days on which the equations change, and those on which a state jumps."""

    switch_days: list[jax.Array]
    doses: list[DoseSeries]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PreparedScenario:
    """A scenario as the solvers take it: a program, the numbers that it reads, and its events.

    It is a pytree, so that a solver can stop its derivatives.

    Attributes:
        history: The interventions under which its initial values were found as a steady state.
    """

    equations: TracedEquations = dataclasses.field(metadata=_STATIC)
    may_conserve_totals: bool = dataclasses.field(metadata=_STATIC)
    history: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _scenario: Scenario

    @property
    def parameters(self) -> list[jax.Array]:
        """The numbers that the equations read."""
        return self.equations.parameters(self._scenario)

    @property
    def unread(self) -> list[jax.Array]:
        """The scenario's other numbers."""
        return self.equations.unread(self._scenario)

    def events(self) -> Events:
        """The switches and doses.

        They are worked out on demand, so that stopping this record's derivatives also stops those
        of their formulas, which may be infinite in a run that fails.
        """
        return self._events_of(self._scenario)

    def guarded_events(self) -> Events:
        """The events, with no derivative if any of them is not a number, which fails a run.

        In a batch, a failed run must not spoil the derivative in a parameter that others share.
        The solver sees to that for all that it computes, but the events are computed out here.
        """
        events = self.events()
        numbers = [*events.switch_days]
        for series in events.doses:
            # A day may be infinite, which means never. An infinite amount times zero is NaN.
            numbers += [series.days, 0 * series.amounts]
        is_broken = ~every(~jnp.any(jnp.isnan(each)) for each in numbers)
        interventions = stop_gradient_if_failed(is_broken, self._scenario.interventions)
        guarded = assembly.with_parts(self._scenario, interventions)
        return self._events_of(guarded)

    def _events_of(self, scenario: Scenario) -> Events:
        states = list(self.equations.states)
        doses = [
            DoseSeries(states.index(dose.state), dose.days, dose.amounts)
            for dose in assembly.doses(scenario)
        ]
        switch_days = assembly.switches(scenario)
        if self.history:
            switch_days = with_past_switches_fixed(scenario, self.history, switch_days)
        return Events(switch_days, doses)

    def with_extra_inputs(self, names: Sequence[str]) -> "PreparedScenario":
        """With equations whose last argument is added to these inputs of the model."""
        return dataclasses.replace(self, equations=traced_equations(self._scenario, names))


def prepare(scenario: Scenario) -> tuple[PreparedScenario, jax.Array]:
    """The scenario for the solvers, and a status that is not success if it cannot be solved."""
    settled = with_cached_steady_state(scenario)  # for most models, the scenario itself
    status = failing(~is_valid(scenario), Status.INVALID_PARAMETER)
    if settled is not scenario:
        # `Model.settle` gives NaN where there is no steady state, and NaN is in no range.
        status = first_failure(status, failing(~is_valid(settled), Status.NO_POSITIVE_STATE))

    history: tuple[str, ...] = ()
    if steady_states(scenario):
        history = history_of(scenario)
        steady, status = find_start(settled, status)
        settled = assembly.with_parts(settled, {}, given_initial_values(settled) | steady)

    equations = traced_equations(settled)
    may_conserve = any(map(may_conserve_totals, parts(settled).values()))
    return PreparedScenario(equations, may_conserve, history, settled), status


@jax.jit  # so that each structure is traced once
def is_valid(scenario: Scenario) -> jax.Array:
    """Whether every value is in its range. This is how traced values are checked."""
    signed = layout(scenario).signed
    verdicts = [in_range(part) for part in parts(scenario).values()]
    for state, value in given_initial_values(scenario).items():
        verdicts.append(jnp.isfinite(value) & (signed(state) | (value >= 0)))
    is_no_gradient = jnp.not_equal(marker_of(scenario), 0)
    return every([*verdicts, is_no_gradient])


def check_values(scenario: Scenario) -> None:
    """Raise for the first value that is out of its range, before or after a perturbation."""
    initial = given_initial_values(scenario)
    scenario.replace({INITIAL + state: value for state, value in initial.items()})  # to check them
    for owner, part in parts(scenario).items():
        check(part, prefix=qualified(owner, ""))

    switch_days = np.array(assembly.switches(scenario))
    for day in _days_in_run(switch_days):
        current, changed = assembly.perturbed(scenario, switch_days <= day)
        for owner, fields in changed.items():
            try:
                check(parts(current)[owner], fields, qualified(owner, ""))
            except InputError as error:
                raise InputError(f"As perturbed from day {day:g}, {error}") from None


def describe_sinks(scenario: Scenario) -> list[str]:
    """Each input that is negative on day 0 or after some switch, with its strongest rate."""
    switch_days = np.array(assembly.switches(scenario))
    y = assembly.initial_values(scenario)
    strongest: dict[str, float] = {}
    for day in _days_in_run(np.append(switch_days, 0)):
        for name, rate in assembly.evaluate(scenario, switch_days <= day, day, y).inputs.items():
            strongest[name] = min(strongest.get(name, 0.0), float(rate))
    return [f"{name} is supplied at {rate:g}" for name, rate in strongest.items() if rate < 0]


def _days_in_run(days: np.ndarray) -> np.ndarray:
    """The distinct finite days, in order. Any before day 0 takes effect on day 0."""
    return np.unique(np.maximum(days[np.isfinite(days)], 0))
