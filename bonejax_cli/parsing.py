"""From the text of the command line to the objects that bonejax's functions take.

Only the form of the text is checked here. Whether a name exists, or a value is allowed, is left to
bonejax, so that the command line and Python give the same messages.
"""

import functools
import re
from collections.abc import Collection

import jax
import numpy as np

import bonejax as bj
from bonejax.errors import matches, require_int, resolve
from bonejax.outputs import OUTPUTS, Output
from bonejax.ranges import parse_range
from bonejax.solve.results import Result, with_label
from bonejax.sweeps.design import Deferred
from bonejax_cli.common import Repeated

# What `--set` gives a parameter: a number, a list, or None to restore its formula.
Setting = float | list[float] | None
# The numbers between colons, and perhaps "log" or "linear" after them; or one number alone.
Span = tuple[float | str, ...] | float

# Limits that catch a slip of the finger before it fills the memory.
_MAX_TIMES = 10**6
_MAX_AXIS_LENGTH = 10**8
# A multiple of `--every` that is within this share of it from the last day is that day, but for
# rounding. Otherwise the last day would be listed twice.
_SAME_DAY_TOLERANCE = 1e-9

_TARGET = re.compile(
    r"(?:(?P<condition>[^@]+):)?"  # no @, so that the colons in OBp@0:364:7 do not end a condition
    r"(?P<output>[^=<>]+)"
    r"(?P<relation>[=<>])=?"
    r"(?P<value>[^:]+)"
    r"(?::(?P<sigma>.+))?"
)
_TARGET_KEYWORDS = {"=": "value", "<": "below", ">": "above"}


# Numbers, names and pairs


def parse_number(text: str, where: str) -> float:
    """A number, which may have a typographic minus sign. An error names `where`."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise bj.InputError(
            f"{where}: {text!r} is not a number. Use a decimal point, and no unit."
        ) from None


def parse_names(texts: Repeated) -> list[str] | None:
    """The names in a repeated flag, each of which may be a list with commas. None for none."""
    parts = ",".join(texts or ()).split(",")
    names = [part.strip() for part in parts if part.strip()]
    return names or None


def parse_arms(texts: Repeated, known: Collection[str]) -> list[str] | None:
    """The names or patterns in `--only`. An arm such as `low, 6 mg` is not parted at its comma."""
    patterns = []
    for text in texts or ():
        is_whole = any(matches(text.casefold(), name.casefold()) for name in known)
        patterns += [text] if is_whole else parse_names([text]) or []
    return patterns or None


def parse_pairs(flag: str, texts: Repeated, example: str) -> dict[str, str]:
    """Each NAME=VALUE of a repeated flag. A name may come only once."""
    pairs = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise _unreadable(flag, text, example)
        if name in pairs:
            raise bj.InputError(f"{flag} {name} is given twice. Give it once.")
        pairs[name] = value
    return pairs


def parse_settings(texts: Repeated) -> dict[str, Setting]:
    """Each `--set`, by name."""
    pairs = parse_pairs("--set", texts, example="nu=0.6")
    return {name: _parse_setting(text, f"--set {name}") for name, text in pairs.items()}


def _parse_setting(text: str, where: str) -> Setting:
    if text.lower() == "none":
        return None
    if text.startswith("[") and text.endswith("]"):
        return [parse_number(part, where) for part in text[1:-1].split(",")]
    return parse_number(text, where)


def parse_limits(texts: Repeated) -> float | dict[str, float] | None:
    """`--lloq`: one limit for every observable, or each OBSERVABLE=LIMIT."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return parse_number(texts[0], "--lloq")
    pairs = parse_pairs("--lloq", texts, example="CTX=0.05")
    return {name: parse_number(text, f"--lloq {name}") for name, text in pairs.items()} or None


# Days, ranges and grids


def regular_days(last: float, every: float) -> np.ndarray:
    """Day 0, every so many days, and the last day."""
    if not 0 <= last < np.inf:
        raise bj.InputError(f"--days {last:g} is not allowed: it must be finite and at least 0.")
    if not 0 < every < np.inf:
        raise bj.InputError(f"--every {every:g} is not allowed: it must be finite and above 0.")
    if last / every > _MAX_TIMES:
        raise bj.InputError(
            f"--days {last:g} --every {every:g} is over the limit of {_MAX_TIMES:,} times. "
            "Raise --every."
        )
    count = int(np.ceil(last / every - _SAME_DAY_TOLERANCE))
    # Rounded, so that three times 0.1 is written as 0.3.
    before_last = [float(f"{index * every:.15g}") for index in range(count)]
    return np.array([*before_last, last])


def parse_spans(flag: str, texts: Repeated, example: str) -> dict[str, Span]:
    """Each NAME=LOW:HIGH of a repeated flag, as a tuple. A lone number is a factor."""
    spans: dict[str, Span] = {}
    for name, text in parse_pairs(flag, texts, example).items():
        numbers, scale = _split_at_colons(text, f"{flag} {name}")
        if len(numbers) == 1 and not scale:
            spans[name] = numbers[0]
        elif len(numbers) == 2:
            spans[name] = (*numbers, *scale)
        else:
            raise _unreadable(flag, f"{name}={text}", example)
    return spans


def parse_grid(texts: Repeated) -> dict[str, list[float] | Deferred]:
    """The values along each `--vary`: NAME=A,B,C or NAME=LOW:HIGH:COUNT."""
    example = "nu=0:0.9:200"
    axes: dict[str, list[float] | Deferred] = {}
    for name, text in parse_pairs("--vary", texts, example).items():
        where = f"--vary {name}"
        if ":" not in text:
            axes[name] = [parse_number(part, where) for part in text.split(",")]
            continue
        numbers, scale = _split_at_colons(text, where)
        if len(numbers) != 3:
            raise _unreadable("--vary", f"{name}={text}", example)
        first, last, count = numbers
        # An axis may run downwards, but a range may not.
        is_log = parse_range(name, (*sorted((first, last)), *scale), 0).log
        spacing = np.geomspace if is_log else np.linspace
        length = require_int(f"The count of {where}", count, 1, _MAX_AXIS_LENGTH)
        axes[name] = Deferred(length, functools.partial(spacing, first, last, length))
    return axes


def _split_at_colons(text: str, where: str) -> tuple[list[float], list[str]]:
    """The numbers in text such as `1:100:log`, and a list of its last word if it ends in one."""
    parts = [part.strip() for part in text.split(":")]
    scale = [parts.pop()] if parts[-1] in ("log", "linear") else []
    return [parse_number(part, where) for part in parts], scale


def _unreadable(flag: str, text: str, example: str) -> bj.InputError:
    return bj.InputError(f"Cannot read {flag} {text}. Write it like {flag} {example}.")


# Outputs, targets and noise


def parse_outputs(texts: list[str]) -> Output:
    """Every `--output` as one function of a scenario, with each result named by its text."""
    outputs = {text: _parse_output(text) for text in parse_names(texts) or ()}

    def all_outputs(scenario: bj.Scenario) -> list[Result | dict[str, jax.Array]]:
        return [_named(output(scenario), text) for text, output in outputs.items()]

    return all_outputs


def _named(result: Result | jax.Array, name: str) -> Result | dict[str, jax.Array]:
    """An output's result under a name. A solve's stays whole, to keep its status, unit and days."""
    if not isinstance(result, Result):
        return {name: result}
    return with_label(result, name)


def _parse_output(text: str) -> Output:
    """`pth_angle`; an observable at steady state; or one on days, as `OBp@365` or `OBp@0:364:7`."""
    if text in OUTPUTS:
        return OUTPUTS[text].function
    name = _observable_in(text)
    days = _parse_output_days(text)

    def observed(scenario: bj.Scenario) -> Result:
        resolve(name, [*OUTPUTS, *scenario.observables], "output")  # to suggest any kind of output
        if days is None:
            return bj.steady_state(scenario, observe=name)
        return bj.simulate(scenario, days, observe=name)

    return observed


def _observable_in(output: str) -> str:
    return output.partition("@")[0].strip()


def _parse_output_days(output: str) -> float | np.ndarray | None:
    """What follows the @: DAY, or FIRST:LAST:EVERY. None stands for the steady state."""
    _, at, when = output.partition("@")
    if not at:
        return None
    match [parse_number(part, output) for part in when.strip().split(":")]:
        case [day] if day >= 0:
            return None if day == np.inf else day
        case [first, last, every] if 0 <= first <= last:
            return first + regular_days(last - first, every)
    name = _observable_in(output)
    raise bj.InputError(f"Cannot read the days in {output}. Write {name}@365, or {name}@0:364:7.")


def parse_target(text: str) -> "bj.Target":
    """OUTPUT=VALUE, OUTPUT<VALUE or OUTPUT>VALUE, and perhaps :SIGMA. CONDITION: may come first."""
    found = _TARGET.fullmatch(text)
    if found is None:
        raise _unreadable("--target", text, example="pth_angle=-4.5")
    output = _array_output(found["output"].strip())
    goal = {_TARGET_KEYWORDS[found["relation"]]: parse_number(found["value"], "--target")}
    sigma = parse_number(found["sigma"] or "1", "--target")
    return bj.Target(output, sigma=sigma, condition=found["condition"], **goal)


def _array_output(text: str) -> Output:
    """An output that gives a bare array, as a target needs."""
    output = _parse_output(text)
    if text in OUTPUTS:
        return output

    def values(scenario: bj.Scenario) -> jax.Array:
        return output(scenario)[_observable_in(text)]

    # A fit calls a target by its function's name, which must be an identifier.
    values.__name__ = re.sub(r"\W", "_", text)
    return values


def parse_noise(texts: Repeated) -> str | dict[str, str]:
    """`--noise`: one model for every observable, or each OBSERVABLE=MODEL."""
    if texts and len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    return parse_pairs("--noise", texts, example="CTX=log")
