"""An output, which is any JAX function of a scenario, as named and labelled arrays."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from bonejax.core.arrays import is_traced, tracing
from bonejax.core.preparation import is_valid
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.numerics.trees import every
from bonejax.solve.results import (
    TIME_ATTRIBUTES,
    Result,
    Run,
    attributes,
    columns_of,
    solver_settings_of,
)
from bonejax.solve.steady import pth_angle
from bonejax.status import Status, failing, first_failure

Output = Callable[[Scenario], Any]


class KnownOutput(NamedTuple):
    """One of our own verbs that gives a bare array."""

    function: Callable[..., Any]
    attrs: dict[str, str]


# A command, a dataset and a saved fit all know these by name.
OUTPUTS = {"pth_angle": KnownOutput(pth_angle, attributes("degree", "PTH angle"))}


def known_name(output: Callable[..., Any]) -> str | None:
    """An output's name, if it is one of `OUTPUTS`."""
    return next((name for name, known in OUTPUTS.items() if known.function is output), None)


class Variable(NamedTuple):
    """How one array of an output is labelled."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """How all of an output is labelled. It holds no array, so a traced function may return it."""

    variables: dict[str, Variable]
    coords: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        shapes = (zip(each.dims, each.shape, strict=True) for each in self.variables.values())
        return dict(itertools.chain(*shapes))


def name_of(output: Output) -> str:
    """What an output's array is called."""
    while isinstance(output, functools.partial):
        output = output.func
    name = getattr(output, "__name__", "")
    return name if name.isidentifier() else "output"


def evaluate(output: Output, scenario: Scenario) -> tuple[list[jax.Array], jax.Array, Labels]:
    """An output's arrays, its status and its labels."""
    if not callable(output):
        raise InputError(
            f"The output comes first, and is a function of a scenario such as bonejax.pth_angle, "
            f"not {output!r:.80}."
        )
    labels, values, statuses = Labels({}, {}, {}), [], []
    checked: set[int] = set()  # the positions of a run's values, which its status vouches for

    def add(name: str, value: Any, dims: tuple[str, ...] | None, attrs: dict[str, str]) -> None:
        if name in labels.variables or name == "status" or not name:
            raise InputError(f"An output's entry cannot be named {name!r} here. Rename it.")
        values.append(jnp.asarray(value, float))
        shape = values[-1].shape
        dims = tuple(f"{name}_dim_{i}" for i in range(len(shape))) if dims is None else dims
        labels.variables[name] = Variable(dims, shape, attrs)

    for path, leaf in _leaves(output(scenario), ()):
        if isinstance(leaf, Result):
            statuses.append(jnp.max(leaf.status))
            labels.attrs.update(solver_settings_of(leaf))
            dims = _time_dims(leaf, labels.coords)
            if isinstance(leaf, Run):
                checked.update(range(len(values), len(values) + len(leaf.keys())))
            for label, about in columns_of(leaf):
                attrs = attributes(about.unit, about.meaning)
                add(".".join((*path, label)), leaf[label], dims, attrs)
            continue
        name = ".".join(path) or name_of(output)
        if jnp.iscomplexobj(leaf):
            add(f"{name}.real", leaf.real, None, {})
            add(f"{name}.imag", leaf.imag, None, {})
        else:
            add(name, leaf, None, OUTPUTS[name].attrs if name in OUTPUTS else {})
    if not any(value.size for value in values):
        raise InputError("The output returns nothing. Return an array, a dict, or a result.")
    finite = (jnp.all(jnp.isfinite(value)) for i, value in enumerate(values) if i not in checked)
    status = first_failure(
        failing(~is_valid(scenario), Status.INVALID_PARAMETER),
        *statuses,
        failing(~every(finite), Status.NOT_FINITE),
    )
    return values, status, _with_distinct_dims(labels)


def _with_distinct_dims(labels: Labels) -> Labels:
    """Rename a dimension that has an entry's name, or xarray would put the entry in its place."""
    taken = {*labels.variables, *labels.sizes}
    renamed = {}
    for dim in labels.sizes:
        renamed[dim] = dim
        while dim in labels.variables and renamed[dim] in taken:
            renamed[dim] += "_"
        taken.add(renamed[dim])
    variables = {
        name: each._replace(dims=tuple(renamed[dim] for dim in each.dims))
        for name, each in labels.variables.items()
    }
    coords = {renamed[dim]: (renamed[dim], *rest) for dim, *rest in labels.coords.values()}
    return Labels(variables, coords, labels.attrs)


def labels_of(output: Output, scenario: Scenario) -> Labels:
    """An output's labels, without computing it."""
    return trace_labelled(lambda scenario: evaluate(output, scenario)[1:], scenario)[2]


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, Result | jax.Array | np.ndarray | np.number | int | float):
        yield path, value
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _leaves(entry, (*path, str(key)))
    elif hasattr(value, "_asdict"):
        yield from _leaves(value._asdict(), path)
    elif isinstance(value, list | tuple):
        for i, entry in enumerate(value):
            if path:
                yield from _leaves(entry, (*path, str(i)))
            else:  # a result or a dict brings its own names
                named = isinstance(entry, Result | Mapping)
                yield from _leaves(entry, () if named else (f"output_{i}",))
    else:
        raise InputError(
            f"An output returns an array, a dict of arrays, or a result, not {value!r:.80}."
        )


def _time_dims(result: Result, coords: Any) -> tuple[str, ...] | None:
    """The dimensions of a result's arrays, with a run's times entered among the coordinates."""
    if np.ndim(result.status) or (isinstance(result, Run) and is_traced(result.times)):
        return None
    if not isinstance(result, Run) or not np.ndim(result.times):
        return ()
    same = (name for name, (_, times, _) in coords.items() if np.array_equal(times, result.times))
    name = next(same, f"time_{len(coords)}" if coords else "time")
    coords[name] = (name, np.asarray(result.times), TIME_ATTRIBUTES)
    return (name,)


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of its constants and arguments, equal to any other that does the same."""

    key: Any
    structure: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        """Apply the function."""
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)

    @property
    def results(self) -> list[Any]:
        """The shape and the type of each array that it returns."""
        return [atom.aval for atom in self.jaxpr.outvars]


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any]]:
    """The function, fit to be a static argument of `jit`, and the arrays that it closes over."""
    return trace_labelled(lambda *arguments: (function(*arguments), None), *examples)[:2]


def trace_labelled(function: Callable[..., Any], *examples: Any) -> tuple[Traced, list[Any], Any]:
    """As `trace`, for a function that returns its arrays and then their labels."""
    fresh = functools.partial(function)  # JAX would reuse its trace of a function it has seen
    with tracing("An output"):
        closed, (shapes, labels) = jax.make_jaxpr(fresh, return_shape=True)(*examples)
    traced = Traced(_key(closed.jaxpr), jax.tree.structure(shapes), closed.jaxpr)
    return traced, list(closed.consts), labels


def _key(jaxpr: Jaxpr) -> Any:
    made = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    numbers = {variable: (number, variable.aval) for number, variable in enumerate(made)}

    def atoms(some: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            (np.asarray(a.val).tobytes(), a.aval) if isinstance(a, Literal) else numbers[a]
            for a in some
        )

    steps = tuple((e.primitive, tuple(e.params.items()), atoms(e.invars)) for e in jaxpr.eqns)
    return atoms(jaxpr.constvars), atoms(jaxpr.invars), steps, atoms(jaxpr.outvars)
