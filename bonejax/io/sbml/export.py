"""A scenario as SBML, derived from its traced equations so that none is written twice.

The export declares every quantity, traces the scenario with the quantities' ids in place of their
values, and writes the formulas that come out as rules and events.

A switch, such as the start of an infusion, reaches the equations as a flag that says whether its
day has passed. In SBML that flag is a parameter, which an event turns from 0 to 1.
"""

from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from bonejax.core import assembly
from bonejax.core.arrays import is_traced
from bonejax.core.equations import layout, with_cached_steady_state
from bonejax.core.parts import Model
from bonejax.core.scenario import INITIAL, Scenario, as_scenario, declaration, derived
from bonejax.core.steady_start import require_start
from bonejax.errors import InputError
from bonejax.io.sbml.document import Document, sbml_id
from bonejax.io.sbml.formulas import Node, Writer, trace_formulas

# While the scenario is traced a leaf is a JAX array. Afterwards it is a NumPy array of nodes.
Leaf = TypeVar("Leaf")


class _Equations(NamedTuple, Generic[Leaf]):
    """All that SBML needs a formula for, apart from the assignment rules.

    Attributes:
        doses: For each series of doses, its state's name with the days and the amounts. The name
            is a dict's only key, because a traced function cannot return text as a leaf.
    """

    doses: list[dict[str, tuple[Leaf, Leaf]]]
    rates: dict[str, Leaf]
    initial_values: dict[str, Leaf]
    switch_days: list[Leaf]


def to_sbml(scenario: Scenario | Model) -> str:
    """The scenario as SBML Level 3, with time in days. It needs the `sbml` extra.

    Each parameter, state and observable is an SBML parameter under its own name, with a dot as an
    underscore. States have rate rules; observables and derived rates have assignment rules; and
    switches and doses are events. A steady state that a model derives, or that the scenario starts
    from, is written as numbers.

    >>> 'id="cancer_PSA"' in bj.to_sbml(bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer()))
    True
    """
    scenario = as_scenario(scenario)
    if any(map(is_traced, jax.tree.leaves(scenario))):
        raise InputError(
            "A traced scenario has no values to export. Export it outside jit or vmap."
        )
    document = Document()
    scenario = _with_start_as_numbers(document, scenario)
    scenario = with_cached_steady_state(scenario)
    derived_names = derived(scenario)
    constants = {
        name: np.asarray(value)
        for name, value in scenario.parameters.items()
        if name not in derived_names
    }
    flags = list(_flag_names(scenario))

    constant_ids = _declare_constants(document, scenario, constants)
    _declare_variables(document, scenario, flags)
    rules, equations = _trace(scenario, constants, constant_ids, flags)

    other_nodes = [node for array in jax.tree.leaves(equations) for node in array.flat]
    writer = Writer(rules, other_nodes)
    for name in writer.shared_terms:
        document.declare(name)
    for name, node in (rules | writer.shared_terms).items():
        document.add_assignment_rule(name, writer.definition(name, node))
    _add_states(document, writer, equations, scenario)
    _add_switches(document, writer, equations, flags)
    _add_doses(document, writer, equations)
    return document.text()


def _with_start_as_numbers(document: Document, scenario: Scenario) -> Scenario:
    """Give a steady start its values, since no formula does, and say so in the document."""
    steady = require_start(scenario)
    if not steady:
        return scenario
    document.set_note(
        f"The initial values of {', '.join(map(sbml_id, steady))} are the steady state under the "
        "inputs of day 0. They are written as numbers, and do not follow a change of a parameter."
    )
    return scenario.replace({INITIAL + state: value for state, value in steady.items()})


def _flag_names(scenario: Scenario) -> Iterator[str]:
    """A name for the flag of each switch, in the order of `assembly.switches`."""
    for owner, intervention in scenario.interventions.items():
        for index in range(len(intervention.switches())):
            yield f"{owner}.passed_{index}"


def _declare_constants(
    document: Document, scenario: Scenario, constants: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Declare each number, since SBML has no arrays. Returns their ids, in the values' shapes."""
    ids = {}
    for name, value in constants.items():
        declared = declaration(scenario, name)
        ids[name] = np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            entry_name = "_".join([name, *map(str, index)])
            document.declare(entry_name, declared.meaning, declared.unit, value[index])
            ids[name][index] = sbml_id(entry_name)
    return ids


def _declare_variables(document: Document, scenario: Scenario, flags: list[str]) -> None:
    """Declare the derived rates, the observables (the states among them) and the flags."""
    for name in derived(scenario):
        declared = declaration(scenario, name)
        document.declare(name, declared.meaning, declared.unit)
    for observable in layout(scenario).observables.values():
        document.declare(observable.name, observable.meaning, observable.unit)
    for flag in flags:
        document.declare(flag, "whether a switch has passed")


def _trace(
    scenario: Scenario,
    constants: Mapping[str, np.ndarray],
    constant_ids: Mapping[str, np.ndarray],
    flags: list[str],
) -> tuple[dict[str, Node], _Equations[np.ndarray]]:
    """The formula of each derived rate and observable, by id, and the scenario's other formulas."""
    states = list(layout(scenario).kinds)

    def evaluate(
        values: dict[str, jax.Array], passed: list[jax.Array], t: jax.Array, y: dict[str, jax.Array]
    ) -> tuple[dict[str, jax.Array], _Equations[ArrayLike]]:
        traced = scenario.replace(values)
        terms = assembly.evaluate(traced, passed, t, y)
        derived_rates = {name: traced[name] for name in derived(scenario)}
        equations = _Equations[ArrayLike](
            rates=dict(terms.rates),
            initial_values=assembly.initial_values(traced),
            switch_days=list(assembly.switches(traced)),
            doses=[{dose.state: (dose.days, dose.amounts)} for dose in assembly.doses(traced)],
        )
        return {**derived_rates, **terms.observed}, equations

    # The examples give only each argument's shape and type.
    examples = (constants, [np.True_] * len(flags), 0.0, dict.fromkeys(states, 0.0))
    flag_tests = [f"({sbml_id(flag)} > 0.5)" for flag in flags]
    symbols = (constant_ids, flag_tests, "time", {name: sbml_id(name) for name in states})
    rules, equations = trace_formulas(evaluate, examples, symbols)
    return {sbml_id(name): nodes.item() for name, nodes in rules.items()}, equations


def _add_states(
    document: Document, writer: Writer, equations: _Equations[np.ndarray], scenario: Scenario
) -> None:
    for state in layout(scenario).kinds:
        document.add_rate_rule(state, writer.text(equations.rates[state].item()))
        initial = writer.text(equations.initial_values[state].item())
        document.set_initial(state, initial, scenario[INITIAL + state])


def _add_switches(
    document: Document, writer: Writer, equations: _Equations[np.ndarray], flags: list[str]
) -> None:
    for flag, nodes in zip(flags, equations.switch_days, strict=True):
        day = writer.text(nodes.item())
        # No event fires for a day that has already come, so that flag starts at 1.
        document.set_initial(flag, f"piecewise(1, {day} <= 0, 0)", 0)
        document.add_event(f"time >= {day}", flag, "1")


def _add_doses(document: Document, writer: Writer, equations: _Equations[np.ndarray]) -> None:
    for series in equations.doses:
        [(state, (days, amounts))] = series.items()
        for day, amount in zip(days, amounts, strict=True):
            # Strictly after, so that a value saved on a dose's day is the trough, as in `simulate`.
            condition = f"time > {writer.text(day)}"
            document.add_event(condition, state, f"{sbml_id(state)} + {writer.text(amount)}")
