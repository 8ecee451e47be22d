"""A solve that JAX can differentiate: forwards, backwards, and to any order.

With a few moving numbers, the derivative in each is solved for at once, and they serve both modes.
With more, forward mode solves along the one direction asked for, and reverse mode runs the adjoint.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from bonejax.numerics.autodiff import adjoint
from bonejax.numerics.autodiff.failure import alarms, is_used, nan_if_used
from bonejax.numerics.autodiff.forward import Tangent
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.segments import Options, Solution, integrate
from bonejax.numerics.integrator.system import Solvable, System
from bonejax.numerics.kernel.linear_map import Arrays, linear_map
from bonejax.numerics.trees import jvp_where_moving, split_tangents

# Up to this many forward solves, side by side, cost no more than the adjoint.
_FEW = 3


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(options: Options, system: Solvable, limits: Limits, status: jax.Array) -> Solution:
    """`integrate`, with derivatives of what is observed. `failure` says what a failure's are."""
    return integrate(options, system, limits, status)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(options: Options, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    moves, changes = split_tangents(tangents[0])
    count = sum(change.size for change in changes)
    if not count:
        solution, derivatives = solve(options, *primals), None
    elif count <= _FEW and options == Options():
        solution, derivatives = _by_jacobian(moves, changes, *primals)
    else:
        solution, derivatives = _by_mode(options, moves, changes, *primals)
    tangent = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), solution)
    if derivatives is not None:
        observed = jax.tree.unflatten(jax.tree.structure(solution.observed), derivatives)
        tangent = tangent._replace(observed=observed)
    return solution, tangent


def _halves(solution: Solution) -> tuple[Any, list[jax.Array]]:
    """What the solve of a `Tangent` observed: the inner system's blocks, and their derivatives."""
    half = len(solution.observed) // 2
    return solution.observed[:half], jax.tree.leaves(solution.observed[half:])


def _split(flat: jax.Array, shapes: Sequence[tuple[int, ...]]) -> list[jax.Array]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    return [x.reshape(s) for x, s in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]


def _for_each_number(function: Callable[[Arrays], Any], shapes: Sequence[tuple[int, ...]]) -> Any:
    """A function of changes with these shapes, for a change of one in each of their numbers."""
    count = sum(int(np.prod(shape)) for shape in shapes)
    return jax.vmap(lambda flat: function(_split(flat, shapes)))(jnp.eye(count))


def _by_jacobian(
    moves: Sequence[bool], changes: Arrays, system: Solvable, limits: Limits, status: jax.Array
) -> tuple[Solution, Arrays]:
    """The solution and its change, from the whole Jacobian. JAX can transpose that by itself."""

    def along(unit: Arrays) -> Solution:
        return solve(Options(), Tangent.along(system, moves, unit), limits, status)

    each = _for_each_number(along, [change.shape for change in changes])
    values, columns = _halves(each)
    status = jnp.max(each.status)
    failed = status != 0
    flat = jnp.where(failed, 0.0, jnp.concatenate([change.ravel() for change in changes]))
    derivatives = [jnp.sum(jnp.where(failed, 0.0, x) * flat[:, None], axis=0) for x in columns]
    derivatives = jax.tree.map(jnp.add, derivatives, alarms(failed, changes, derivatives))
    values = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x[0]), values)
    return Solution(values, jnp.max(each.steps), status, None), derivatives


def _by_mode(
    options: Options,
    moves: Sequence[bool],
    changes: Arrays,
    system: Solvable,
    limits: Limits,
    status: jax.Array,
) -> tuple[Solution, Arrays]:
    """The solution, and its change as a linear map whose transpose is the adjoint."""
    has_adjoint = options.method is None and isinstance(system, System)
    solution = solve(options._replace(keeps_trail=has_adjoint), system, limits, status)
    fixed, structure = jax.tree.flatten((system, limits, solution._replace(observed=())))
    shapes = [change.shape for change in changes]

    def forward(fixed: Arrays, changes: Arrays) -> Arrays:
        system, limits, solution = jax.tree.unflatten(structure, fixed)
        tangent = Tangent.along(system, moves, changes)
        whole = solve(Options(options.method), tangent, limits.extended(), solution.status)
        return _halves(whole)[1]

    def by_columns(fixed: Arrays, cotangents: Arrays) -> Arrays:
        """The transpose, from one solve for each number. It is slower, but differentiable."""
        failed = jax.tree.unflatten(structure, fixed)[2].status != 0
        columns = _for_each_number(functools.partial(forward, fixed), shapes)
        total = sum(column @ x for column, x in zip(columns, cotangents, strict=True))
        return _split(jnp.where(failed, nan_if_used(failed, is_used(cotangents)), total), shapes)

    @jax.custom_jvp
    def by_adjoint(fixed: Arrays, cotangents: Arrays) -> Arrays:
        return adjoint.gradient(moves, *jax.tree.unflatten(structure, fixed), cotangents)

    by_adjoint.defjvp(functools.partial(jvp_where_moving, by_columns), symbolic_zeros=True)
    backward = by_adjoint if has_adjoint else by_columns
    derivatives = linear_map(forward, backward, fixed, changes, jax.tree.leaves(solution.observed))
    return solution if options.keeps_trail else solution._replace(trail=None), derivatives
