"""Outputs and targets, from their text on the command line."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import bonejax as bj
from bonejax.errors import resolve
from bonejax.outputs import OUTPUTS
from bonejax.solve.results import Result
from bonejax_cli.parsing import days, names, number


def output(text: str) -> Callable[[bj.Scenario], Any]:
    """`pth_angle`; an observable at rest; or one on a day, as `OBp@365` or `OBp@0:364:7`."""
    name, at, when = (part.strip() for part in text.partition("@"))
    if text in OUTPUTS:
        return OUTPUTS[text].function
    parts = [number(part, text) for part in when.split(":")] if at else [np.inf]
    if len(parts) not in (1, 3) or not 0 <= parts[0] <= parts[len(parts) // 2]:
        raise bj.InputError(f"Cannot read the days in {text}. Write {name}@365, or {name}@0:364:7.")
    times = parts[0] if len(parts) == 1 else parts[0] + days(parts[1] - parts[0], parts[2])

    def observed(scenario: bj.Scenario) -> Any:
        resolve(name, [*OUTPUTS, *scenario.observables], "output")
        if parts == [np.inf]:
            return bj.steady_state(scenario, observe=name)
        return bj.simulate(scenario, times, observe=name)

    return observed


def target(text: str) -> Any:
    """OUTPUT=VALUE, OUTPUT<VALUE or OUTPUT>VALUE, and perhaps :SIGMA. CONDITION: may come first."""
    found = re.fullmatch(r"(?:([^@]+):)?([^=<>]+)([=<>])=?([^:]+)(?::(.+))?", text)
    if found is None:
        raise bj.InputError(f"Cannot read --target {text}. Write it like --target pth_angle=-4.5.")
    condition, name, relation, value, sigma = found.groups()
    result = output(name := name.strip())

    def array(scenario: bj.Scenario) -> Any:
        return result(scenario)[name.partition("@")[0].strip()]

    array.__name__ = re.sub(r"\W", "_", name)
    goal = {{"=": "value", "<": "below", ">": "above"}[relation]: number(value, "--target")}
    function = result if name in OUTPUTS else array
    return bj.Target(function, sigma=number(sigma or "1", "--target"), condition=condition, **goal)


def outputs(texts: Sequence[str]) -> Callable[[bj.Scenario], Any]:
    """Several outputs as one, each named by its text."""
    functions = {text: output(text) for text in names(texts) or ()}

    def each(scenario: bj.Scenario) -> Iterator[Any]:
        for text, function in functions.items():
            if isinstance(result := function(scenario), Result):
                yield dataclasses.replace(
                    result, _columns=(result._columns[0]._replace(label=text),)
                )
            else:
                yield {text: result}

    return lambda scenario: list(each(scenario))
