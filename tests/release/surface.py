"""The public names, signatures, defaults and flags, a line each. Run it to print them."""

import dataclasses
import inspect

import cyclopts

import bonejax as bj
from bonejax_cli import app


def default(value):
    """A default as text that is the same on every system, and whatever the rounding."""
    if value is inspect.Parameter.empty:
        return ""
    return f" = {value:.10g}" if isinstance(value, float) else f" = {value!s}"


def arguments(name, function):
    """Each argument of a call, with the ways in which it may be given, and its default."""
    shown = [a for a in inspect.signature(function).parameters.values() if a.name != "self"]
    for position, each in enumerate(a for a in shown if not a.name.startswith("_")):
        place = {
            each.POSITIONAL_ONLY: f"position {position}",
            each.POSITIONAL_OR_KEYWORD: f"{each.name}, position {position}",
            each.VAR_POSITIONAL: "any positions",
            each.KEYWORD_ONLY: each.name,
            each.VAR_KEYWORD: "any keywords",
        }[each.kind]
        yield f"{name}({place})" + default(each.default)


def members(name, cls):
    """A class's constructor, if users call it, and the public members that bonejax gives it."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bonejax")]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    if issubclass(cls, bj.Model | bj.Intervention | bj.Scenario | bj.Target):
        yield from arguments(name, cls.__init__)
    elif cls in (bj.State, bj.Terms):
        yield from arguments(name, cls)
    for member in sorted({*fields, *(m for base in ours for m in vars(base))}):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(function := getattr(cls, member, None)):
                yield from arguments(f"{name}.{member}", function)


def python():
    """Everything that `import bonejax` offers."""
    yield from (f"Status.{status.name} = {status.value}" for status in bj.Status)
    yield from (f"SolveError.{name}" for name in vars(bj.SolveError("", bj.Status.UNSTABLE)))
    named = {name: getattr(bj, name) for name in bj.__all__}
    named |= {f"plot.{name}": getattr(bj.plot, name) for name in bj.plot.__all__}
    for name, value in named.items():
        yield name
        if inspect.isfunction(value):
            yield from arguments(name, value)
        elif inspect.isclass(value) and name not in ("Scalar", "Status", "FusedKvaerno"):
            yield from members(name, value)


def observables():
    """What each model gives and takes by name, and what the interventions add to that."""
    drugs = {"a": bj.Denosumab(days=[0]), "b": bj.Teriparatide(days=[0]), "c": bj.ProstateCancer()}
    for model in (bj.Buenzli2012, bj.Postmenopausal, bj.Lemaire2004, bj.Pivonka2008):
        scenario = bj.Scenario(model(), **drugs if model is bj.Buenzli2012 else {})
        yield from (f"{model.__name__} observes {name}" for name in scenario.observables)
        yield from (f"{model.__name__} takes {name}" for name in model.inputs)


def overridable():
    """The entries of the dicts that a subclass's own `signals` and `flows` take and return."""

    class Spy(bj.Buenzli2012):
        def flows(self, y, u, signals):
            flows = super().flows(y, u, signals)
            entries.update(y=y, u=u, signals=signals, flows=flows)
            return flows

    entries = {}
    Spy().derive()  # the call with the fewest states, so only these are promised
    for method in ("signals", "flows"):
        for argument in ("y", "u"):
            yield from (f"Buenzli2012.{method} gets {argument}[{key}]" for key in entries[argument])
        yield from (f"Buenzli2012.{method} returns {key}" for key in entries[method])


def flags():
    """Each command's flags, with their defaults."""
    plain = cyclopts.Parameter(negative=())
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection(default_parameter=plain):
            if argument.children:  # a record of flags, which are listed themselves
                continue
            given = "" if argument.required else default(argument.field_info.default)
            yield from (f"bonejax {command} {flag}{given}" for flag in argument.names)


def surface():
    return [*python(), *observables(), *overridable(), *flags()]


if __name__ == "__main__":
    print("\n".join(surface()))
