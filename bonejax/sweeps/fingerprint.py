"""A hash of what a sweep computes, which is the same in every process.

Code is known by its trace: the jaxpr, JAX's list of operations, with every constant that it closed
over. That covers the equations, the output, the solver and whatever static field steers them. The
text that JAX prints for a jaxpr would not do, since it shortens long arrays and shows addresses in
memory. So the jaxpr is walked, and each thing in it is described by its content.

Two different sweeps must never share a fingerprint, whereas a sweep with none only cannot be
resumed. So whatever is not known to be fully described, such as the Python function behind a
callback, leaves the sweep with no fingerprint.
"""

import dataclasses
import enum
import functools
import hashlib
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import TypeGuard, cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from bonejax.core.arrays import is_traced
from bonejax.core.assembly import given_initial_values, parts, steady_start_of
from bonejax.core.scenario import Scenario
from bonejax.numerics.kernel.primitive import Routine
from bonejax.sweeps.batches import BatchedOutput

# The types whose `repr` gives the whole of their value.
_PLAIN_TYPES = (type(None), str, bytes, numbers.Number, enum.Enum, np.dtype, slice, range)
# These return nothing, so the results do not depend on them.
_PRINTING_PRIMITIVES = ("debug_print", "debug_callback")


class _Opaque(Exception):
    """Something that bears on the results, and whose content cannot be seen."""


def fingerprint(output: BatchedOutput) -> str | None:
    """A hash of a scenario's values and of an output's code. None if some code cannot be seen."""
    content = [
        _static_settings(output.recipe.scenario),
        output.shared.scenario_leaves,
        output.function.jaxpr,
        output.shared.constants,
    ]
    try:
        description = _Describer().describe(content)
    except _Opaque:
        return None
    return hashlib.sha256(description.encode()).hexdigest()


def _static_settings(scenario: Scenario) -> list[object]:
    """What a store's attributes say of a scenario, beyond its arrays: names, classes, plain fields.

    A field that is a function, or any other object, is known by what it does to the trace.
    """
    settings: list[object] = [list(given_initial_values(scenario))]
    if start := steady_start_of(scenario):  # any other scenario keeps the fingerprint that it had
        settings.append(("from_steady_state", start.history))
    for name, part in parts(scenario).items():
        settings.append((name, type(part).__name__))
        for field in dataclasses.fields(part):
            leaves = jax.tree.leaves(getattr(part, field.name, None))
            plain = [leaf for leaf in leaves if isinstance(leaf, str | numbers.Number)]
            settings.append((field.name, plain))
    return settings


class _Describer:
    """Turns values and jaxprs into text that is equal only if they are."""

    def __init__(self) -> None:
        # One jaxpr is often called many times, so its hash is kept under its `id`.
        self._hashes: dict[int, str] = {}
        # The jaxprs are kept too, or Python could free one and give its `id` to another.
        self._kept_alive: list[object] = []

    def describe(self, value: object) -> str:
        """The text for any value. Raises `_Opaque` if there is none."""
        if _is_array(value):
            return _describe_array(value)
        if isinstance(value, _PLAIN_TYPES):
            return ascii(value)
        if isinstance(value, list | tuple):
            return f"({','.join(map(self.describe, value))})"
        if isinstance(value, Mapping):
            return self.describe(frozenset(map(self.describe, value.items())))
        if isinstance(value, set | frozenset):  # whose order differs between processes
            return self.describe(sorted(map(self.describe, value)))
        if isinstance(value, Routine):
            return self.describe(value.jaxpr)
        if _is_jaxpr(value):
            if id(value) not in self._hashes:
                self._hashes[id(value)] = self._hash_jaxpr(value)
                self._kept_alive.append(value)
            return self._hashes[id(value)]
        return _describe_jax_record(value)

    def _hash_jaxpr(self, closed_or_open: Jaxpr | ClosedJaxpr) -> str:
        """A hash of a jaxpr, in which each variable is known by its order of definition."""
        jaxpr = getattr(closed_or_open, "jaxpr", closed_or_open)
        constants = getattr(closed_or_open, "consts", ())
        digest = hashlib.sha256(self.describe(constants).encode())
        positions: dict[Var, int] = {}

        def absorb(item: object) -> None:
            digest.update(ascii(item).encode())

        def define(variables: Iterable[Var]) -> list[str]:
            """Number some new variables, and give their types."""
            types = []
            for variable in variables:
                positions[variable] = len(positions)
                types.append(str(variable.aval))
            return types

        def refer_to(atoms: Iterable[Var | Literal]) -> list[str | int]:
            return [
                _describe_literal(atom) if isinstance(atom, Literal) else positions[atom]
                for atom in atoms
            ]

        absorb([define(jaxpr.constvars), define(jaxpr.invars)])
        for equation in jaxpr.eqns:
            if equation.primitive.name not in _PRINTING_PRIMITIVES:
                operation = self._describe_operation(equation)
                absorb([operation, refer_to(equation.invars), define(equation.outvars)])
        absorb(refer_to(jaxpr.outvars))
        return digest.hexdigest()

    def _describe_operation(self, equation: JaxprEqn) -> str:
        """What one equation does to its operands."""
        primitive = equation.primitive
        if "callback" in primitive.name or primitive.name == "ffi_call":  # these leave JAX
            if not _only_raises(equation.params.get("callback")):
                raise _Opaque
            return primitive.name
        if primitive.name == "call_hi_primitive":  # JAX expands it late, as it does `searchsorted`
            return self.describe(_expand(equation, getattr(primitive, "to_lojax", None)))
        is_kernel = any(isinstance(value, Routine) for value in equation.params.values())
        if is_kernel or _is_from_jax(primitive.impl):
            return self.describe([primitive.name, _params_that_matter(equation)])
        # The name of someone else's primitive says nothing of the code behind it.
        return self.describe(_expand(equation, primitive.impl))


def _params_that_matter(equation: JaxprEqn) -> dict[str, object]:
    """An equation's parameters, without the functions among them that its values do not need."""
    params = dict(equation.params)
    leaves = jax.tree.leaves(list(params.values()), is_leaf=_is_program)
    if any(map(_is_program, leaves)):
        # The program gives the values. A function beside it is a rule for transforming it, as for
        # its derivative, and any derivative that the output takes is traced already.
        return {key: value for key, value in params.items() if not _is_transformation_rule(value)}
    if equation.primitive.name in ("random_seed", "random_wrap"):
        del params["impl"]  # the generator's functions; the type of the key names it
    return params


def _expand(equation: JaxprEqn, implementation: Callable[..., object] | None) -> ClosedJaxpr:
    """The jaxpr of the function that carries out an equation's primitive."""
    if implementation is None:
        raise _Opaque
    try:
        avals = [cast(ShapedArray, atom.aval) for atom in equation.invars]
        types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.make_jaxpr(functools.partial(implementation, **equation.params))(*types)
    except Exception as error:  # it is someone else's code, which need not be traceable
        raise _Opaque from error


def _describe_array(array: jax.Array | np.ndarray) -> str:
    if is_traced(array):  # a constant that belongs to a transformation around the sweep
        raise _Opaque
    dtype = array.dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    content = hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
    return f"{dtype}{array.shape}{content}"


def _describe_literal(literal: Literal) -> str:
    dtype = cast(ShapedArray, literal.aval).dtype
    return _describe_array(np.asarray(literal.val, dtype))


def _describe_jax_record(value: object) -> str:
    """JAX's own records, such as types, shardings and symbolic lengths, print all they hold."""
    text = ascii(value)
    is_complete = " at 0x" not in text and "..." not in text
    if is_complete and _is_from_jax(type(value)) and not callable(value):
        return text
    raise _Opaque


def _is_array(value: object) -> TypeGuard[jax.Array | np.ndarray]:
    return isinstance(value, jax.Array) or hasattr(value, "__array__")


def _is_jaxpr(value: object) -> TypeGuard[Jaxpr | ClosedJaxpr]:
    return hasattr(value, "eqns")


def _is_program(value: object) -> bool:
    """Whether it is traced code: a jaxpr, or the routine of one of bonejax's kernels."""
    return isinstance(value, Routine) or _is_jaxpr(value)


def _is_transformation_rule(value: object) -> bool:
    """Whether a parameter is a function, bare or in JAX's wrapper, or a pytree's structure."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return True
    is_function = callable(value) or hasattr(value, "call_wrapped")
    return is_function and not _is_program(value)


def _is_from_jax(class_or_function: object) -> bool:
    while isinstance(class_or_function, functools.partial):
        class_or_function = class_or_function.func
    module = str(getattr(class_or_function, "__module__", ""))
    return module.partition(".")[0] in ("jax", "jaxlib")


def _only_raises(callback: object) -> bool:
    """Whether a callback is that of `equinox.error_if`, which Diffrax's solvers are full of."""
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"
