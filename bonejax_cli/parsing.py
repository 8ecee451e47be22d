"""From the text of arguments to the objects that the verbs take."""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bonejax as bj
from bonejax.analysis.arguments import whole
from bonejax.analysis.ranges import parse_range
from bonejax.core.layout import resolve
from bonejax.errors import unknown
from bonejax.io.scenario_file import load_scenario
from bonejax.solve.results import Result

_PRESETS: dict[str, Callable[[], dict[str, bj.Intervention]]] = {
    "healthy": dict,
    "prostate-cancer": lambda: {"cancer": bj.ProstateCancer()},
    "continuous-pth": lambda: {"pth": bj.Infusion("PTH", rate=400)},
}
_MOST_TIMES = 10**6


def scenario(name: str, settings: Sequence[str] | None) -> bj.Scenario:
    """A preset or a file, with each `--set` applied."""
    if name in _PRESETS:
        chosen = bj.Scenario(bj.Buenzli2012(), **_PRESETS[name]())
    elif Path(name).suffix or Path(name).exists():
        chosen = load_scenario(name)
    else:
        raise bj.InputError(f"{unknown('scenario', name, _PRESETS)} Or give a TOML file.")
    return chosen.replace(changes(settings))


def changes(settings: Sequence[str] | None) -> dict[str, Any]:
    """The values of each `--set`, by name."""
    return {name: _value(name, text) for name, text in pairs("--set", settings, "nu=0.6")}


def _value(name: str, text: str) -> Any:
    if text.lower() == "none":
        return None
    if text.startswith("[") and text.endswith("]"):
        return [number(part, f"--set {name}") for part in text[1:-1].split(",")]
    return number(text, f"--set {name}")


def pairs(flag: str, texts: Sequence[str] | None, example: str) -> Iterator[tuple[str, str]]:
    """Each NAME=VALUE of a repeated flag. A name may come only once."""
    seen = set()
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise bj.InputError(f"Cannot read {flag} {text}. Write it like {flag} {example}.")
        if name in seen:
            raise bj.InputError(f"{flag} {name} is given twice. Give it once.")
        seen.add(name)
        yield name, value


def number(text: str, where: str) -> float:
    """A number from an argument."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise bj.InputError(
            f"{where}: {text!r} is not a number. Use a decimal point, and no unit."
        ) from None


def names(texts: Sequence[str] | None) -> list[str] | None:
    """The names in a repeated flag, each of which may be a list with commas."""
    return [
        name.strip() for text in texts or () for name in text.split(",") if name.strip()
    ] or None


def days(last: float, every: float) -> np.ndarray:
    """Day 0, every so many days, and the last day."""
    if not 0 <= last < np.inf:
        raise bj.InputError(f"--days {last:g} is not allowed: it must be finite and at least 0.")
    if not 0 < every < np.inf:
        raise bj.InputError(f"--every {every:g} is not allowed: it must be finite and above 0.")
    if last / every > _MOST_TIMES:
        raise bj.InputError(
            f"--days {last:g} --every {every:g} is over the limit of {_MOST_TIMES:,} times. "
            "Raise --every."
        )
    # Rounded, so that three steps of 0.1 are written as 0.3.
    regular = [float(f"{i * every:.15g}") for i in range(int(np.ceil(last / every - 1e-9)))]
    return np.array([*regular, last])


def spans(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, Any]:
    """Each NAME=A:B of a repeated flag, as numbers, with any last `log` or `linear` as it is."""
    result = {}
    for name, text in pairs(flag, texts, example):
        parts = [part.strip() for part in text.split(":")]
        words = [parts.pop()] if parts[-1] in ("log", "linear") else []
        numbers = [number(part, f"{flag} {name}") for part in parts]
        if len(numbers) != len(example.split(":")) and (words or len(numbers) != 1):
            raise bj.InputError(
                f"Cannot read {flag} {name}={text}. Write it like {flag} {example}."
            )
        result[name] = (*numbers, *words) if len(numbers) > 1 else numbers[0]
    return result


def output(text: str) -> Callable[[bj.Scenario], Any]:
    """`pth_angle`; an observable at rest; or one on a day, as `OBp@365` or `OBp@0:364:7`."""
    name, at, when = (part.strip() for part in text.partition("@"))
    if text == "pth_angle":
        return bj.pth_angle
    parts = [number(part, text) for part in when.split(":")] if at else [np.inf]
    if len(parts) not in (1, 3) or not 0 <= parts[0] <= parts[len(parts) // 2]:
        raise bj.InputError(f"Cannot read the days in {text}. Write {name}@365, or {name}@0:364:7.")
    times = parts[0] if len(parts) == 1 else parts[0] + days(parts[1] - parts[0], parts[2])

    def observed(scenario: bj.Scenario) -> Any:
        resolve(name, ["pth_angle", *scenario.observables], "output")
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
    function = result if result is bj.pth_angle else array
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


def grid(texts: Sequence[str] | None) -> dict[str, Any]:
    """The values along each `--vary`."""
    axes: dict[str, Any] = {}
    for name, text in pairs("--vary", texts, "nu=0:0.9:200"):
        where = f"--vary {name}"
        if ":" not in text:
            axes[name] = [number(part, where) for part in text.split(",")]
            continue
        low, high, count, *word = spans("--vary", [f"{name}={text}"], "nu=0:0.9:200")[name]
        span = parse_range(name, (*sorted((low, high)), *word), 0)
        spaced = np.geomspace if span.log else np.linspace
        axes[name] = spaced(low, high, whole(f"The count of {where}", count, 1, 10**8))
    return axes
