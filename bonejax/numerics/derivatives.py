"""A solve that JAX can differentiate: forwards, backwards, and to any order.

With few parameters, their derivatives ride along with the solve and serve both modes. With more,
forward mode solves for the one direction asked for, and reverse mode runs the adjoint.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from bonejax.numerics import adjoint
from bonejax.numerics.control import Limits
from bonejax.numerics.linear import Vector, add, total
from bonejax.numerics.partial import jvp_where_moving, split_tangents
from bonejax.numerics.segments import Solution, integrate
from bonejax.numerics.stock import Stock
from bonejax.numerics.system import Direction, System, Tangent
from bonejax.numerics.transposable import Arrays, linear_map

# The most derivatives that ride along, counted in states. Beyond it, compiling takes too long.
_RIDERS = 12


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(
    method: Stock | None, system: System, times: jax.Array, limits: Limits, status: jax.Array
) -> Solution:
    """`integrate`, with derivatives of the saved states. Those of a failed solve are zero."""
    return integrate(method, system, times, limits, status)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(method: Stock | None, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    system, times, _, _ = primals
    moves, steps = split_tangents(tangents[0])
    count = len(jax.eval_shape(lambda system: system.initial(), system))

    def masked(step: jax.Array) -> jax.Array:
        # This keeps a failed lane's NaN from the parameters that it shares with other lanes.
        return jnp.where(solution.status == 0, step, 0.0)

    if method is None and 0 < count * sum(step.size for step in steps) <= _RIDERS:
        solution, changes = _with_riders(moves, *primals)
        flat = [x for step in steps for x in masked(step).ravel()]
        change = tuple(
            total(column * x for column, x in zip(changes[i::count], flat, strict=True))
            for i in range(count)
        )
    else:
        solution = solve(method, *primals)
        change = tuple(map(jnp.zeros_like, solution.saved))
        if steps:
            change = _by_mode(method, moves, primals, solution, list(map(masked, steps)))
    if not isinstance(tangents[1], SymbolicZero):
        slopes = jax.vmap(lambda t, y: system.field(system.events() <= t, t, y))(
            times, solution.saved
        )
        change = add(change, slopes, masked(tangents[1]))
    still = jax.tree.map(_no_change, solution)
    return solution, still._replace(saved=tuple(map(masked, change)))


def _no_change(x: jax.Array) -> SymbolicZero:
    return jax.custom_derivatives.zero_from_primal(x, symbolic_zeros=True)


def _direction(moves: Sequence[bool], steps: Arrays) -> Direction:
    supply = iter(steps)
    return tuple(next(supply) if moving else None for moving in moves)


def _with_riders(moves: Sequence[bool], system: System, *rest: Any) -> tuple[Solution, Vector]:
    """The solution, and the saved states' derivative in each moving number in turn."""
    directions = []
    for position, leaf in enumerate(jax.tree.leaves(system)):
        alone = [i == position for i in range(len(moves))]
        for unit in np.eye(leaf.size) if moves[position] else ():
            directions.append(_direction(alone, [jnp.asarray(unit.reshape(leaf.shape))]))
    whole = solve(None, Tangent(system, tuple(directions)), *rest)
    count = len(whole.saved) // (1 + len(directions))
    checkpoints = tuple(states[:count] for states in whole.checkpoints)
    return whole._replace(saved=whole.saved[:count], checkpoints=checkpoints), whole.saved[count:]


def _by_mode(
    method: Stock | None, moves: Sequence[bool], primals: Any, solution: Solution, steps: Arrays
) -> Vector:
    """The change in the saved states, as a linear map whose transpose is the adjoint."""
    fixed, structure = jax.tree.flatten((primals, solution))
    shapes = [step.shape for step in steps]

    def forward(fixed: Arrays, steps: Arrays) -> Vector:
        (system, times, limits, _), solution = jax.tree.unflatten(structure, fixed)
        tangent = Tangent(system, (_direction(moves, steps),))
        roomy = limits._replace(max_steps=4 * limits.max_steps)
        whole = solve(method, tangent, times, roomy, solution.status)
        changes = whole.saved[len(solution.saved) :]
        return tuple(jnp.where(whole.status == 0, change, jnp.nan) for change in changes)

    by_columns = functools.partial(_by_columns, forward, shapes)

    @jax.custom_jvp
    def backward(fixed: Arrays, cotangents: Arrays) -> Arrays:
        (system, times, limits, _), solution = jax.tree.unflatten(structure, fixed)
        return adjoint.gradient(moves, system, times, limits, solution, tuple(cotangents))

    backward.defjvp(functools.partial(jvp_where_moving, by_columns), symbolic_zeros=True)
    transposed = backward if method is None else by_columns
    return tuple(linear_map(forward, transposed, fixed, steps, solution.saved))


def _by_columns(
    forward: Callable[..., Vector], shapes: list[tuple[int, ...]], fixed: Arrays, cotangents: Arrays
) -> Arrays:
    """The transpose of `forward`, from one solve for each number. Slower, but differentiable."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def split(flat: jax.Array) -> list[jax.Array]:
        return [x.reshape(s) for x, s in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]

    columns = jax.vmap(lambda unit: forward(fixed, split(unit)))(jnp.eye(ends[-1]))
    return split(total(column @ ct for column, ct in zip(columns, cotangents, strict=True)))
