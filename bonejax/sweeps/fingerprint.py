"""A hash of what a sweep computes, which is the same in every process.

Code is known by its trace: the jaxpr, JAX's list of operations, with every constant that it closed
over. That covers the equations, the output, the solver and whatever static field steers them, and
it holds no name of a variable or address in memory. What a trace does not show, such as the Python
function behind a callback, cannot be hashed. Such a sweep has no fingerprint.
"""

import dataclasses
import enum
import functools
import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from bonejax.core.arrays import is_traced
from bonejax.core.assembly import given_initial_values, parts
from bonejax.core.scenario import Scenario
from bonejax.numerics.kernel.primitive import Routine
from bonejax.sweeps.batches import Batches

_PLAIN = (type(None), str, bytes, numbers.Number, enum.Enum, np.dtype, slice, range)
# These return nothing, so the results do not depend on them.
_PRINTING = ("debug_print", "debug_callback")


class _Opaque(Exception):
    """Something that bears on the results, and whose content cannot be seen."""


def fingerprint(scenario: Scenario, batches: Batches) -> str | None:
    """A hash of a scenario's values and of an output's code. None if some code cannot be seen."""
    content = [_settings(scenario), batches.leaves, batches.function.jaxpr, batches.constants]
    try:
        return hashlib.sha256(_Describer().describe(content).encode()).hexdigest()
    except _Opaque:
        return None


def _settings(scenario: Scenario) -> list[Any]:
    """Each part's name, class and plain static fields, which a store's attributes describe.

    A field that is a function, or any other object, is known by what it does to the trace.
    """
    settings: list[Any] = [list(given_initial_values(scenario))]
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
        # By `id`, since one jaxpr is often called many times. Holding it keeps its `id` its own.
        self._hashed: dict[int, tuple[Any, str]] = {}

    def describe(self, value: Any) -> str:
        """The text for any value. Raises `_Opaque` if there is none."""
        if isinstance(value, jax.Array) or hasattr(value, "__array__"):
            return _describe_array(value)
        if isinstance(value, _PLAIN):
            return ascii(value)
        if isinstance(value, list | tuple):
            return f"({','.join(map(self.describe, value))})"
        if isinstance(value, Mapping):
            return self.describe(frozenset(map(self.describe, value.items())))
        if isinstance(value, set | frozenset):
            return self.describe(sorted(map(self.describe, value)))
        if isinstance(value, Routine):
            return self.describe(value.jaxpr)
        if _is_program(value):
            if id(value) not in self._hashed:
                self._hashed[id(value)] = (value, self._hash_jaxpr(value))
            return self._hashed[id(value)][1]
        # JAX's own records, such as types, shardings and symbolic lengths, print all they hold.
        text = ascii(value)
        is_whole = " at 0x" not in text and "..." not in text
        if is_whole and _is_from_jax(type(value)) and not callable(value):
            return text
        raise _Opaque

    def _hash_jaxpr(self, program: Any) -> str:
        jaxpr = getattr(program, "jaxpr", program)
        total = hashlib.sha256(self.describe(getattr(program, "consts", ())).encode())
        positions: dict[Any, int] = {}

        def define(variables: Any) -> list[str]:
            for variable in variables:
                positions[variable] = len(positions)
            return [str(variable.aval) for variable in variables]

        def read(atoms: Any) -> list[Any]:
            return [_describe_literal(x) if isinstance(x, Literal) else positions[x] for x in atoms]

        total.update(ascii([define(jaxpr.constvars), define(jaxpr.invars)]).encode())
        for equation in jaxpr.eqns:
            if equation.primitive.name not in _PRINTING:
                step = [self._operation(equation), read(equation.invars), define(equation.outvars)]
                total.update(ascii(step).encode())
        total.update(ascii(read(jaxpr.outvars)).encode())
        return total.hexdigest()

    def _operation(self, equation: JaxprEqn) -> str:
        """What one equation does to its operands."""
        name, params = equation.primitive.name, dict(equation.params)
        if "callback" in name or name == "ffi_call":
            if not _only_raises(params.get("callback")):
                raise _Opaque
            return name
        if name == "call_hi_primitive":  # one that JAX expands late, as it does `searchsorted`
            return self.describe(_trace(getattr(equation.primitive, "to_lojax", None), equation))
        is_kernel = any(isinstance(value, Routine) for value in params.values())
        if not (is_kernel or _is_from_jax(equation.primitive.impl)):
            # The name of someone else's primitive says nothing of the code behind it.
            return self.describe(_trace(equation.primitive.impl, equation))
        if any(map(_is_program, jax.tree.leaves(list(params.values()), is_leaf=_is_program))):
            # The program gives the values. A function beside it is a rule for transforming it, as
            # for its derivative, and any derivative that the output takes is traced already.
            params = {key: value for key, value in params.items() if not _is_rule(value)}
        elif name in ("random_seed", "random_wrap"):
            del params["impl"]  # the generator's functions; the type of the key names it
        return self.describe([name, params])


def _describe_array(array: Any) -> str:
    if is_traced(array):  # a constant that belongs to a transformation around the sweep
        raise _Opaque
    dtype = array.dtype
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return f"{dtype}{array.shape}{hashlib.sha256(np.asarray(array).tobytes()).hexdigest()}"


def _describe_literal(literal: Any) -> str:
    return _describe_array(np.asarray(literal.val, literal.aval.dtype))


def _is_program(value: Any) -> bool:
    return isinstance(value, Routine) or hasattr(value, "eqns")


def _is_rule(value: Any) -> bool:
    """Whether a parameter is a function, bare or in JAX's wrapper, or a tree's structure."""
    is_function = callable(value) or hasattr(value, "call_wrapped")
    return (is_function and not _is_program(value)) or isinstance(value, jax.tree_util.PyTreeDef)


def _is_from_jax(code: Any) -> bool:
    while isinstance(code, functools.partial):
        code = code.func
    return str(getattr(code, "__module__", "")).partition(".")[0] in ("jax", "jaxlib")


def _only_raises(callback: Any) -> bool:
    """Whether a callback is that of `equinox.error_if`, which Diffrax's solvers are full of."""
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _trace(implementation: Any, equation: JaxprEqn) -> Any:
    """The jaxpr of the function that carries out an equation's primitive."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    try:
        operands = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
        return jax.make_jaxpr(functools.partial(implementation, **equation.params))(*operands)
    except Exception as error:  # it is someone else's code, which need not be traceable
        raise _Opaque from error
