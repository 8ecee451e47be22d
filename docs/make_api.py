"""Writes docs/api.md from the docstrings. A test checks that the page is up to date."""

import dataclasses
import inspect
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import bonejax as bj
from bonejax.core.parameters import declarations
from bonejax.core.parts import Part

SECTIONS = {
    "Scenarios": "Scenario Buenzli2012 Postmenopausal Pivonka2008 Lemaire2004",
    "Interventions": "Infusion VaryingInfusion Perturbation ProstateCancer Denosumab Teriparatide",
    "Solving": "simulate steady_state pth_angle Run SteadyState Status FusedKvaerno tune",
    "Sweeps and sensitivity": "sweep elasticities sobol morris dgsm",
    "Fitting": "fit Target Fit read_measurements read_arms",
    "Populations": "population vpc",
    "Files": "load to_sbml",
    "Plots": " ".join(f"plot.{name}" for name in bj.plot.__all__),
    "Your own models": "Model Intervention parameter State Terms gradual",
    "Errors": "InputError SolveError",
}

# A model's entry is otherwise only its parameters. These methods are for users to override or call.
MODEL_METHODS = {"Buenzli2012": ("signals", "flows", "bone_balance")}
# The defaults that are not numbers.
DEFAULT_WORDS = {None: "derived", ...: "required", (): "none"}


def call(name: str, function: Callable[..., object]) -> str:
    """A call's shape, without the types."""
    arguments = inspect.signature(function).parameters.values()
    untyped = [each.replace(annotation=each.empty) for each in arguments if each.name != "self"]
    return f"{name}{inspect.Signature(untyped)}"


def prose(value: object) -> str:
    """A docstring as Markdown. Its examples run as tests where they are written."""
    text, _, example = inspect.cleandoc(value.__doc__ or "").partition("\n>>> ")
    # Splitting on a group keeps the titles, so titles and bodies alternate after the opening.
    opening, *sections = re.split(r"^(Args|Attributes|Returns|Raises):$", text, flags=re.M)
    paragraphs = [opening.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        paragraphs.append(docstring_section(title, body))
    if example:
        paragraphs.append(f"```pycon\n>>> {example}\n```")
    return "\n\n".join(paragraphs)


def docstring_section(title: str, body: str) -> str:
    """A section such as `Args`, with a bullet for each `name: text` in it."""
    items = re.split(r"\n    (?=\w+: )", body)
    unwrapped = [" ".join(item.split()) for item in items]
    bullets = "\n".join(re.sub(r"^(\w+):", r"- `\1`:", item) for item in unwrapped if item)
    return f"**Returns.** {bullets}" if title == "Returns" else f"**{title}**\n\n{bullets}"


def entry(name: str, value: object) -> Iterator[str]:
    """The paragraphs for one public name."""
    yield f"### `{name}`"
    if inspect.isfunction(value):
        yield f"`{call(name, value)}`"
    yield prose(value)
    if value is bj.Status:
        yield "\n".join(status_table())
    elif inspect.isclass(value) and issubclass(value, Part) and declarations(value):
        yield "\n".join(parameter_table(value))
        for method in MODEL_METHODS.get(name, ()):
            yield from member_entry(f"{name}.{method}", getattr(value, method))
    elif dataclasses.is_dataclass(value) and value is not bj.FusedKvaerno:
        # The solver's members are Diffrax's interface, which Diffrax documents.
        for member_name, member in public_members(value).items():
            yield from member_entry(f"{name}.{member_name}", member)


def public_members(cls: type) -> dict[str, object]:
    """What bonejax's own classes give a class, in the order written, with those of bases first."""
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("bonejax"):
            members.update(vars(base))
    return {name: member for name, member in members.items() if not name.startswith("_")}


def member_entry(name: str, member: object) -> Iterator[str]:
    """The paragraphs for a method or a property. A plain attribute has no docstring, so none."""
    if inspect.isfunction(member):
        yield f"#### `{call(name, member)}`\n\n{prose(member)}"
    elif hasattr(type(member), "__get__"):
        yield f"#### `{name}`\n\n{prose(member)}"


def status_table() -> Iterator[str]:
    """The lines of a table of every `Status`."""
    yield "| Number | Name | Meaning |\n|---|---|---|"
    for status in bj.Status:
        yield f"| {status.value} | `{status.name}` | {status.message} |"


def parameter_table(cls: type[Part]) -> Iterator[str]:
    """A class's parameters, less those that it takes unchanged from the 2012 model."""
    inherited = declarations(bj.Buenzli2012) if cls is bj.Postmenopausal else {}
    yield "| Parameter | Default | Unit | Allowed | Meaning |\n|---|---|---|---|---|"
    for name, each in declarations(cls).items():
        if each is not inherited.get(name):
            default = DEFAULT_WORDS.get(each.default) or f"{each.default:.6g}"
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
            parts += entry(name, operator.attrgetter(name)(bj))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
