"""Outputs: the user's function of a scenario, put into the one form that the analyses work on.

An output is any JAX function from a scenario to an array, a result, or dicts and lists of those.
Sweeps, sensitivities and fits all take one, and need the same few things of it:

- `evaluate` flattens what it returns into a list of float64 arrays, one status, and the `Labels`
  that make a dataset of those arrays.
- `differentiate` adds the derivatives of those arrays in named parameters.
- `trace` gives it an identity by what it computes, so that a new lambda that does the same as an
  old one is not compiled again.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import PyTree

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

Output = Callable[[Scenario], PyTree]

# A reverse-mode pass costs about as much as this many forward-mode ones.
_REVERSE_MODE_COST = 3


# An output's name


class KnownOutput(NamedTuple):
    """A function of bonejax's own that returns a bare array, and that array's attributes."""

    function: Output
    attrs: dict[str, str]


# The command line, a dataset and a saved fit all know these by name.
OUTPUTS = {"pth_angle": KnownOutput(pth_angle, attributes("degree", "PTH angle"))}


def known_name(output: Output) -> str | None:
    """An output's name, if it is one of `OUTPUTS`."""
    for name, known in OUTPUTS.items():
        if known.function is output:
            return name
    return None


def name_of(output: Output) -> str:
    """What to call a bare array that an output returns: the function's name, unless a lambda's."""
    while isinstance(output, functools.partial):
        output = output.func
    name = getattr(output, "__name__", "")
    return name if name.isidentifier() else "output"


def named_like(output: Output, wrapper: Output) -> Output:
    """Give a wrapper the name of the output that it wraps, so that its arrays keep their labels."""
    wrapper.__name__ = name_of(output)
    return wrapper


# Its arrays, and their labels


class Variable(NamedTuple):
    """How one array of an output is labelled in a dataset.

    A Zarr store's `sweep_id` hashes the `repr` of these, so renaming the class or a field would
    stop existing stores from resuming.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, object]


# The dimension, the values and the attributes. It is a plain tuple because that is xarray's form.
Coordinate = tuple[str, np.ndarray, Mapping[str, object]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """How all of an output is labelled. It is static to JAX, so a traced function may return it.

    Attributes:
        variables: One for each array, in the order of the arrays.
        coords: The times of the output's runs.
        attrs: The settings of the solver.
    """

    variables: dict[str, Variable]
    coords: dict[str, Coordinate]
    attrs: dict[str, object]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        sizes: dict[str, int] = {}
        for variable in self.variables.values():
            sizes.update(zip(variable.dims, variable.shape, strict=True))
        return sizes


class Evaluated(NamedTuple):
    """An output's value at one scenario."""

    arrays: list[jax.Array]
    status: jax.Array
    labels: Labels


def evaluate(output: Output, scenario: Scenario) -> Evaluated:
    """Call an output, and flatten what it returns. The scenario may be traced.

    The status is the first of these to apply: a parameter is out of its range, a solve whose
    result is returned has failed, or some value is not finite.
    """
    if not callable(output):
        raise InputError(
            f"The output comes first, and is a function of a scenario such as bonejax.pth_angle, "
            f"not {output!r:.80}."
        )
    flat = _Flattened()
    for path, leaf in _leaves(output(scenario), ()):
        if isinstance(leaf, Result):
            flat.add_result(path, leaf)
        else:
            flat.add_array(".".join(path) or name_of(output), leaf)
    if not any(array.size for array in flat.arrays):
        raise InputError("The output returns nothing. Return an array, a dict, or a result.")

    are_finite = (jnp.all(jnp.isfinite(array)) for array in flat.unchecked)
    status = first_failure(
        failing(~is_valid(scenario), Status.INVALID_PARAMETER),
        *flat.statuses,
        failing(~every(are_finite), Status.NOT_FINITE),
    )
    return Evaluated(flat.arrays, status, _with_distinct_dims(flat.labels))


# The keys and indices that lead to a leaf. Joined by dots, they are its name.
_Path = tuple[str, ...]
_Leaf = Result | jax.Array | np.ndarray | np.number | int | float


def _leaves(value: object, path: _Path) -> Iterator[tuple[_Path, _Leaf]]:
    """The arrays and results within a value. Unlike JAX's flattening, it keeps a dict's order."""
    if isinstance(value, _Leaf):
        yield path, value
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _leaves(entry, (*path, str(key)))
    elif hasattr(value, "_asdict"):  # a named tuple
        yield from _leaves(value._asdict(), path)
    elif isinstance(value, list | tuple):
        for index, entry in enumerate(value):
            if path:
                yield from _leaves(entry, (*path, str(index)))
            elif isinstance(entry, Result | Mapping):  # these bring their own names
                yield from _leaves(entry, ())
            else:
                yield from _leaves(entry, (f"output_{index}",))
    else:
        raise InputError(
            f"An output returns an array, a dict of arrays, or a result, not {value!r:.80}."
        )


class _Flattened:
    """What `evaluate` has gathered so far from the leaves of an output.

    Attributes:
        arrays: Every array, in the order of `labels.variables`.
        unchecked: Those that may hold NaN or infinity though no status says so.
        statuses: One for each result.
    """

    def __init__(self) -> None:
        self.arrays: list[jax.Array] = []
        self.unchecked: list[jax.Array] = []
        self.statuses: list[jax.Array] = []
        self.labels = Labels({}, {}, {})

    def add_result(self, path: _Path, result: Result) -> None:
        """Add each observable of a run or a steady state."""
        self.statuses.append(jnp.max(result.status))  # a result from `vmap` has many
        self.labels.attrs.update(solver_settings_of(result))
        dims = self._dims_of(result)
        for label, observable in columns_of(result):
            attrs = attributes(observable.unit, observable.meaning)
            array = self._add(".".join((*path, label)), result[label], dims, attrs)
            # A run's status already covers its values, so a second pass over them is spared.
            if not isinstance(result, Run):
                self.unchecked.append(array)

    def add_array(self, name: str, value: ArrayLike) -> None:
        """Add a bare array. A complex one, such as eigenvalues, becomes two real ones."""
        if jnp.iscomplexobj(value):
            self.unchecked.append(self._add(f"{name}.real", value.real, None, {}))
            self.unchecked.append(self._add(f"{name}.imag", value.imag, None, {}))
        else:
            attrs = OUTPUTS[name].attrs if name in OUTPUTS else {}
            self.unchecked.append(self._add(name, value, None, attrs))

    def _add(
        self, name: str, value: ArrayLike, dims: tuple[str, ...] | None, attrs: dict[str, str]
    ) -> jax.Array:
        """Add one variable. With no `dims`, its axes are named after it."""
        if name in self.labels.variables or name == "status" or not name:
            raise InputError(f"An output's entry cannot be named {name!r} here. Rename it.")
        array = jnp.asarray(value, float)
        if dims is None:
            dims = tuple(f"{name}_dim_{axis}" for axis in range(array.ndim))
        self.arrays.append(array)
        self.labels.variables[name] = Variable(dims, array.shape, attrs)
        return array

    def _dims_of(self, result: Result) -> tuple[str, ...] | None:
        """The dimensions of a result's observables, or None if nothing is known of their axes."""
        if np.ndim(result.status):  # `vmap` has added axes
            return None
        if not isinstance(result, Run):
            return ()
        if is_traced(result.times):  # they may differ from point to point
            return None
        return (self._time_dim(result.times),) if np.ndim(result.times) else ()

    def _time_dim(self, times: ArrayLike) -> str:
        """The dimension for some times, which is added if it is new. Equal times share one."""
        coords = self.labels.coords
        for name, (_, known_times, _) in coords.items():
            if np.array_equal(known_times, times):
                return name
        name = f"time_{len(coords)}" if coords else "time"
        coords[name] = (name, np.asarray(times), TIME_ATTRIBUTES)
        return name


def _with_distinct_dims(labels: Labels) -> Labels:
    """Rename a dimension that has a variable's name, or xarray would make that its coordinate."""
    taken = {*labels.variables, *labels.sizes}
    renamed = {}
    for dim in labels.sizes:
        new_name = dim
        if dim in labels.variables:
            while new_name in taken:
                new_name += "_"
            taken.add(new_name)
        renamed[dim] = new_name

    variables = {}
    for name, variable in labels.variables.items():
        variables[name] = variable._replace(dims=tuple(renamed[dim] for dim in variable.dims))
    coords = {
        renamed[dim]: (renamed[dim], values, attrs) for dim, values, attrs in labels.coords.values()
    }
    return Labels(variables, coords, labels.attrs)


# Its derivatives


class Differentiated(NamedTuple):
    """As `Evaluated`, with derivatives.

    Attributes:
        derivatives: For each array, its derivative in each parameter. That has the array's axes,
            and then one more if the parameter is a list.
    """

    arrays: list[jax.Array]
    derivatives: list[list[jax.Array]]
    status: jax.Array
    labels: Labels


def differentiate(output: Output, scenario: Scenario, names: Sequence[str]) -> Differentiated:
    """An output and its Jacobian in some parameters, by whichever mode is cheaper for its shape.

    Forward mode takes a pass for each input, and reverse mode a costlier one for each output.
    """

    def at(values: list[jax.Array]) -> tuple[list[jax.Array], Evaluated]:
        changed = scenario.replace(dict(zip(names, values, strict=True)))
        evaluated = evaluate(output, changed)
        return evaluated.arrays, evaluated

    values = [scenario[name] for name in names]
    shapes, _ = jax.eval_shape(at, values)
    forward_cost = sum(value.size for value in values)
    reverse_cost = _REVERSE_MODE_COST * sum(shape.size for shape in shapes)
    jacobian = jax.jacrev if reverse_cost < forward_cost else jax.jacfwd
    derivatives, evaluated = jacobian(at, has_aux=True)(values)
    return Differentiated(evaluated.arrays, derivatives, evaluated.status, evaluated.labels)


# Its trace


@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as its jaxpr, JAX's list of operations. It equals any other that does the same.

    `jax.jit` knows a function by its identity. It would compile each new lambda again, and would
    miss a change in a global variable that an old one reads. As a static argument of `jit`, a
    `Traced` has neither fault. The arrays that the function closed over, its constants, are passed
    to each call, so new values of them compile nothing.

    Attributes:
        key: The jaxpr, in a form that can be compared and hashed.
        structure: That of the pytree that it returns.
    """

    key: Hashable
    structure: PyTreeDef
    jaxpr: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, constants: Sequence[ArrayLike], *arguments: PyTree) -> PyTree:
        """Apply the function. Only the leaves of the arguments count, and not their structure."""
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)

    @property
    def results(self) -> list[ShapedArray]:
        """The shape and the type of each array that it returns."""
        return [cast(ShapedArray, atom.aval) for atom in self.jaxpr.outvars]


class LabelledTrace(NamedTuple):
    """A traced function, the arrays that it closed over, and the labels of what it returns."""

    function: Traced
    constants: list[ArrayLike]
    labels: Labels


def trace(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Traced, list[ArrayLike]]:
    """A function traced for arguments like the examples, and the arrays that it closed over."""
    no_labels = Labels({}, {}, {})
    traced = trace_labelled(lambda *arguments: (function(*arguments), no_labels), *examples)
    return traced.function, traced.constants


def trace_labelled(
    function: Callable[..., tuple[PyTree, Labels]], *examples: PyTree
) -> LabelledTrace:
    """As `trace`, for a function that returns its arrays and then their labels."""
    # JAX would reuse its trace of a function that it has seen, with the old globals in it.
    unseen = functools.partial(function)
    with tracing("An output"):
        closed, (shapes, labels) = jax.make_jaxpr(unseen, return_shape=True)(*examples)
    traced = Traced(_comparable(closed.jaxpr), jax.tree.structure(shapes), closed.jaxpr)
    return LabelledTrace(traced, list(closed.consts), labels)


def labels_of(output: Output, scenario: Scenario) -> Labels:
    """An output's labels. They are found by tracing it, so nothing is solved."""

    def labels_only(scenario: Scenario) -> tuple[None, Labels]:
        return None, evaluate(output, scenario).labels

    return trace_labelled(labels_only, scenario).labels


def _comparable(jaxpr: Jaxpr) -> Hashable:
    """A jaxpr as nested tuples, in which a variable is its type and its order of definition.

    A jaxpr within an equation is compared by identity. That suffices for the solver, since `jit`
    reuses its traces. The key holds only within one process: `sweeps/fingerprint.py` has the
    slower hash that holds between processes.
    """
    defined = [*jaxpr.constvars, *jaxpr.invars]
    for equation in jaxpr.eqns:
        defined += equation.outvars
    numbered = {variable: (number, variable.aval) for number, variable in enumerate(defined)}

    def key_of(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tobytes(), atom.aval
        return numbered[atom]

    def keys_of(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(map(key_of, atoms))

    operations = tuple(
        (equation.primitive, tuple(equation.params.items()), keys_of(equation.invars))
        for equation in jaxpr.eqns
    )
    return keys_of(jaxpr.constvars), keys_of(jaxpr.invars), operations, keys_of(jaxpr.outvars)
