"""A scenario as SBML, derived from its traced equations so that none is written twice."""

from typing import Any

import jax
import numpy as np

from bonejax.core import assembly
from bonejax.core.arrays import is_traced
from bonejax.core.equations import layout
from bonejax.core.parts import Model
from bonejax.core.preparation import with_cached_steady_state
from bonejax.core.scenario import INITIAL, Scenario, as_scenario, declaration, derived
from bonejax.errors import InputError
from bonejax.io.sbml.document import Document, sbml_id
from bonejax.io.sbml.formulas import formulas
from bonejax.io.sbml.writer import Writer


def to_sbml(scenario: Scenario | Model) -> str:
    """The scenario as SBML Level 3, with time in days. It needs the `sbml` extra.

    Each parameter, state and observable is an SBML parameter under its own name, with a dot as an
    underscore. States have rate rules; observables and derived rates have assignment rules; and
    switches and doses are events. A steady state that a model derives is written as numbers.

    >>> 'id="cancer_PSA"' in bj.to_sbml(bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer()))
    True
    """
    scenario = as_scenario(scenario)
    if any(map(is_traced, jax.tree.leaves(scenario))):
        raise InputError(
            "A traced scenario has no values to export. Export it outside jit or vmap."
        )
    scenario, document = with_cached_steady_state(scenario), Document()
    observables, follows = layout(scenario).observables, derived(scenario)
    given = {n: np.asarray(x) for n, x in scenario.parameters.items() if n not in follows}
    flags = [
        f"{o}.passed_{i}"
        for o, p in scenario.interventions.items()
        for i in range(len(p.switches()))
    ]
    states = list(layout(scenario).kinds)

    symbols = {}
    for name, value in given.items():
        about, symbols[name] = declaration(scenario, name), np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            entry = "_".join([name, *map(str, index)])
            symbols[name][index] = document.declare(entry, about.meaning, about.unit, value[index])
    for name in follows:
        document.declare(
            name, declaration(scenario, name).meaning, declaration(scenario, name).unit
        )
    for each in observables.values():
        document.declare(each.name, each.meaning, each.unit)
    passed = [
        f"({document.declare(flag, 'whether a switch has passed', '')} > 0.5)" for flag in flags
    ]

    def everything(arguments: Any) -> dict[str, Any]:
        values, passed, t, y = arguments
        current = scenario.replace(values)
        terms = assembly.evaluate(current, passed, t, y)
        return {
            "rules": {**{name: current[name] for name in follows}, **terms.observed},
            "rates": dict(terms.rates),
            "starts": assembly.initial_values(current),
            "switches": assembly.switches(current),
            "doses": [{state: (days, amounts)} for state, days, amounts in assembly.doses(current)],
        }

    examples = (given, [np.True_] * len(flags), 0.0, dict.fromkeys(states, 0.0))
    nodes = formulas(
        everything, examples, (symbols, passed, "time", {n: sbml_id(n) for n in states})
    )
    rules = {sbml_id(name): node.item() for name, node in nodes.pop("rules").items()}
    writer = Writer(rules, [node for array in jax.tree.leaves(nodes) for node in array.flat])
    for name in writer.shared:
        document.declare(name, "", "")
    for name, node in (rules | writer.shared).items():
        document.add("AssignmentRule", name, writer.text(node, name))
    for name in states:
        document.add("RateRule", sbml_id(name), writer.text(nodes["rates"][name].item()))
        document.start(
            sbml_id(name), writer.text(nodes["starts"][name].item()), scenario[INITIAL + name]
        )
    for flag, day in zip(map(sbml_id, flags), nodes["switches"], strict=True):
        document.start(flag, f"piecewise(1, {writer.text(day.item())} <= 0, 0)", 0)
        document.event(f"time >= {writer.text(day.item())}", flag, "1")
    for state, (days, amounts) in (item for dose in nodes["doses"] for item in dose.items()):
        for day, amount in zip(days, amounts, strict=True):
            # Strictly after, so that a value saved on a dose's day is the trough, as it is here.
            document.event(
                f"time > {writer.text(day)}",
                sbml_id(state),
                f"{sbml_id(state)} + {writer.text(amount)}",
            )
    return document.text()
