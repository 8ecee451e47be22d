"""The public names, signatures and flags, a line each. Run it to print them."""

import dataclasses
import inspect

import cyclopts

import bonejax as bj
from bonejax_cli import app


def arguments(name, function):
    positions = 0
    for each in inspect.signature(function).parameters.values():
        if each.name != "self" and not each.name.startswith("_"):
            place = "keyword" if each.kind is each.KEYWORD_ONLY else f"position {positions}"
            needed = each.default is each.empty and "VAR" not in each.kind.name
            yield f"{name}({each.name}): {place}{', required' * needed}"
            positions += 1


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bonejax")]
    fields = (
        [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    if issubclass(cls, bj.Model | bj.Intervention | bj.Scenario | bj.Target):
        yield from arguments(name, cls.__init__)
    else:
        yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
    for member in sorted(
        {m for base in ours for m in vars(base) if not m.startswith("_")} - set(fields)
    ):
        yield f"{name}.{member}"
        if inspect.isfunction(function := getattr(cls, member, None)):
            yield from arguments(f"{name}.{member}", function)


def surface():
    yield from (f"Status.{status.name} = {status.value}" for status in bj.Status)
    named = {name: getattr(bj, name) for name in bj.__all__}
    for name, value in (
        named | {f"plot.{n}": getattr(bj.plot, n) for n in bj.plot.__all__}
    ).items():
        yield name
        if inspect.isfunction(value):
            yield from arguments(name, value)
        elif inspect.isclass(value) and name not in ("Scalar", "Status", "FusedKvaerno"):
            yield from members(name, value)
    drugs = {"a": bj.Denosumab(days=[0]), "b": bj.Teriparatide(days=[0]), "c": bj.ProstateCancer()}
    for model in (bj.Buenzli2012, bj.Postmenopausal, bj.Lemaire2004, bj.Pivonka2008):
        scenario = bj.Scenario(model(), **drugs if model is bj.Buenzli2012 else {})
        yield from (f"{model.__name__} observes {name}" for name in scenario.observables)
        yield from (f"{model.__name__} takes {name}" for name in model.inputs)
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection(
            default_parameter=cyclopts.Parameter(negative=())
        ):
            yield from (f"bonejax {command} {flag}" for flag in argument.names)


if __name__ == "__main__":
    print("\n".join(surface()))
