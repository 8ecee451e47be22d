"""Writes docs/api.md from the docstrings. A test checks that the page is up to date."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bonejax as bj
from bonejax.core.parameters import declarations
from bonejax.core.parts import Part

SECTIONS = {
    "Scenarios": "Scenario Buenzli2012 Postmenopausal Pivonka2008 Lemaire2004",
    "Interventions": "Infusion VaryingInfusion Perturbation ProstateCancer Denosumab Teriparatide",
    "Solving": "simulate steady_state pth_angle Run SteadyState Status FusedKvaerno tune",
    "Sweeps and sensitivity": "sweep elasticities sobol morris dgsm",
    "Fitting": "fit Target Fit read_measurements",
    "Files": "load to_sbml",
    "Plots": " ".join(f"plot.{name}" for name in bj.plot.__all__),
    "Your own models": "Model Intervention parameter State Terms gradual",
    "Errors": "InputError SolveError",
}


def call(name: str, function: Any) -> str:
    """A call's shape, without the types."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in own])}"


def prose(value: Any) -> str:
    """A docstring as Markdown. Its examples run as tests where they are written."""
    text, _, example = inspect.cleandoc(value.__doc__ or "").partition("\n>>> ")
    head, *sections = re.split(r"^(Args|Attributes|Returns|Raises):$", text, flags=re.M)
    parts = [head.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        items = [" ".join(item.split()) for item in re.split(r"\n    (?=\w+: )", body)]
        listed = "\n".join(re.sub(r"^(\w+):", r"- `\1`:", item) for item in items if item)
        parts.append(f"**Returns.** {listed}" if title == "Returns" else f"**{title}**\n\n{listed}")
    return "\n\n".join(parts + [f"```pycon\n>>> {example}\n```"] * bool(example))


def entry(name: str, value: Any) -> Iterator[str]:
    """The paragraphs for one public name."""
    yield f"### `{name}`"
    if inspect.isfunction(value):
        yield f"`{call(name, value)}`"
    yield prose(value)
    if value is bj.Status:
        rows = (f"| {each.value} | `{each.name}` | {each.message} |" for each in bj.Status)
        yield "\n".join(["| Number | Name | Meaning |", "|---|---|---|", *rows])
    elif inspect.isclass(value) and issubclass(value, Part) and declarations(value):
        yield "\n".join(parameter_table(value))
    elif dataclasses.is_dataclass(value) and value is not bj.FusedKvaerno:
        ours = [base for base in reversed(value.__mro__) if base.__module__.startswith("bonejax")]
        found = {n: x for base in ours for n, x in vars(base).items() if not n.startswith("_")}
        for member, each in found.items():
            if inspect.isfunction(each):
                yield f"#### `{call(f'{name}.{member}', each)}`\n\n{prose(each)}"
            elif hasattr(type(each), "__get__"):
                yield f"#### `{name}.{member}`\n\n{prose(each)}"


def parameter_table(cls: type[Part]) -> Iterator[str]:
    """A class's parameters, less those that it takes unchanged from the 2012 model."""
    inherited = declarations(bj.Buenzli2012) if cls is bj.Postmenopausal else {}
    yield "| Parameter | Default | Unit | Allowed | Meaning |\n|---|---|---|---|---|"
    for name, each in declarations(cls).items():
        if each is not inherited.get(name):
            words = {None: "derived", ...: "required", (): "none"}
            default = words.get(each.default) or f"{each.default:.6g}"
            yield f"| `{name}` | {default} | {each.unit} | {each.allowed} | {each.meaning} |"


def page() -> str:
    """The whole page."""
    parts = [
        "# API reference",
        "Drawn from the docstrings by `python docs/make_api.py`. "
        "Every name is under `import bonejax as bj`; whatever is not listed here is private.",
    ]
    for title, names in SECTIONS.items():
        parts.append(f"## {title}")
        for name in names.split():
            parts += entry(name, getattr(bj.plot if "." in name else bj, name.rpartition(".")[2]))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
