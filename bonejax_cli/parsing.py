"""From the text of arguments to the objects that the verbs take."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import bonejax as bj
from bonejax.errors import require_int
from bonejax.ranges import parse_range
from bonejax.sweeps.design import Deferred

_MOST_TIMES = 10**6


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
        count = require_int(f"The count of {where}", count, 1, 10**8)
        axes[name] = Deferred(count, functools.partial(spaced, low, high, count))
    return axes
