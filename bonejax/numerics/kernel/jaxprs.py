"""How JAX lays out a traced function, in every version of JAX that bonejax supports.

A jaxpr is JAX's intermediate representation: a list of equations, each of which applies one
primitive to variables and literals. An aval (abstract value) is a variable's shape and dtype.
Calls, loops and branches are primitives too, and hold further jaxprs among their parameters.

Those parameters are not a stable interface, so look here first when an upgrade of JAX breaks
something.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import jax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.typing import ArrayLike

Operand = TypeVar("Operand")

# The static parameters of a primitive, by name. Each primitive has its own names and types.
Params = dict[str, Any]
# An operand of an equation.
Atom = Var | Literal
# A closed jaxpr comes with the values of its constants. In JAX 0.12 the two are one class, but in
# JAX 0.10 a primitive may hold either.
OpenOrClosedJaxpr = Jaxpr | ClosedJaxpr

# Primitives whose value is just that of the jaxpr that they hold.
CALLS = {
    "jit",
    "closed_call",
    "core_call",
    "eval_jaxpr",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
}
# A high-level operation, such as `searchsorted`, which JAX expands into ordinary primitives only
# as it compiles. It holds no jaxpr until then.
HIGH_LEVEL_CALL = "call_hi_primitive"


class AxisData(Protocol):
    """What JAX tells a primitive's batching rule about the axis of a `vmap`."""

    size: int


class ScanOperands(NamedTuple, Generic[Operand]):
    """The three groups into which the operands of a `scan` fall.

    Attributes:
        constants: What every iteration reads.
        carry: The state that the first iteration is given.
        scanned: The arrays of which each iteration reads one row.
    """

    constants: list[Operand]
    carry: list[Operand]
    scanned: list[Operand]


def scan_operands(params: Params, operands: list[Operand]) -> ScanOperands[Operand]:
    """The flat operands of a `scan`, in their groups."""
    if "ft_in" in params:
        groups = list(params["ft_in"].unpack())
        constant_count = len(groups[0])
        carry_count = len(groups[1])
    else:  # before JAX 0.11
        constant_count = params["num_consts"]
        carry_count = params["num_carry"]
    carry_end = constant_count + carry_count
    return ScanOperands(
        constants=operands[:constant_count],
        carry=operands[constant_count:carry_end],
        scanned=operands[carry_end:],
    )


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of an operand or a result that is an array."""
    return cast(ShapedArray, atom.aval)


def open_jaxpr(jaxpr: OpenOrClosedJaxpr) -> Jaxpr:
    """The equations and variables of a jaxpr, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants_of(jaxpr: OpenOrClosedJaxpr) -> Sequence[ArrayLike]:
    """The values of a jaxpr's constants. One that is not closed has none."""
    return getattr(jaxpr, "consts", ())


def callee(params: Params) -> OpenOrClosedJaxpr:
    """The jaxpr that one of `CALLS` runs."""
    return params.get("call_jaxpr") or params["jaxpr"]


def expand_high_level(
    primitive: Primitive, params: Params, operands: Sequence[jax.Array | AbstractValue]
) -> ClosedJaxpr:
    """What a `HIGH_LEVEL_CALL` does to operands of these types, in ordinary primitives."""
    return jax.make_jaxpr(functools.partial(primitive.to_lojax, **params))(*operands)


def nested_equations(params: Params) -> Iterator[JaxprEqn]:
    """Every equation inside a primitive with these parameters, at any depth."""
    for jaxpr in jaxprs_in_params(params):
        for equation in jaxpr.eqns:
            yield equation
            yield from nested_equations(equation.params)
