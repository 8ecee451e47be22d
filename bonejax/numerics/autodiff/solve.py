"""A solve that JAX can differentiate: forwards, backwards, and to any order.

With a few moving numbers, the derivative in each is solved for at once, and they serve both modes.
With more, forward mode solves along the one direction asked for, and reverse mode runs the adjoint.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal

from bonejax.numerics.autodiff import adjoint
from bonejax.numerics.autodiff.failure import alarms, is_used, nan_if_used
from bonejax.numerics.autodiff.forward import Direction, Tangent
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.segments import Options, Solution, integrate
from bonejax.numerics.integrator.system import Solvable, System
from bonejax.numerics.kernel.linear_map import Arrays, linear_map
from bonejax.numerics.trees import jvp_where_moving, split_tangents

# The most derivatives of states to solve for at once: as a rule, and if all of them are wanted.
_FEW, _FEW_IF_ALL_WANTED = 12, 32


class Wanted(NamedTuple):
    """What is wanted of a solve.

    Attributes:
        whole_jacobian: Whether a derivative will be taken in every moving number, as in a fit.
    """

    options: Options = Options()
    whole_jacobian: bool = False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(wanted: Wanted, system: Solvable, limits: Limits, status: jax.Array) -> Solution:
    """`integrate`, with derivatives of what is observed. `failure` says what a failure's are."""
    return integrate(wanted.options, system, limits, status)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(wanted: Wanted, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    system, (moves, changes) = primals[0], split_tangents(tangents[0])
    count = (
        sum(change.size for change in changes) * system.blocks * len(system.base.equations.floors)
    )
    few = _FEW_IF_ALL_WANTED if wanted.whole_jacobian else _FEW
    if not count:
        solution, derivatives = solve(wanted, *primals), None
    elif count <= few and wanted.options == Options():
        solution, derivatives = _by_jacobian(moves, changes, *primals)
    else:
        solution, derivatives = _by_mode(wanted.options, moves, changes, *primals)
    tangent = jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), solution)
    if derivatives is not None:
        observed = jax.tree.unflatten(jax.tree.structure(solution.observed), derivatives)
        tangent = tangent._replace(observed=observed)
    return solution, tangent


def _by_jacobian(
    moves: Sequence[bool], changes: Arrays, system: Solvable, limits: Limits, status: jax.Array
) -> tuple[Solution, Arrays]:
    """The solution and its change, from the whole Jacobian. JAX can transpose that by itself."""
    directions = []
    for position, change in zip(np.flatnonzero(moves), changes, strict=True):
        alone = [i == position for i in range(len(moves))]
        for unit in np.eye(change.size):
            directions.append(Direction.of(system, alone, [unit.reshape(change.shape)]))
    whole = solve(Wanted(), Tangent(system, tuple(directions)), limits, status)

    failed = whole.status != 0
    numbers = jnp.where(failed, 0.0, jnp.concatenate([change.ravel() for change in changes]))
    columns = jnp.where(failed, 0.0, jnp.array(whole.observed[system.blocks :]))
    columns = columns.reshape(len(directions), -1, columns.shape[-1])
    total = jnp.sum(numbers[:, None, None] * columns, axis=0)
    (alarm,) = alarms(failed, changes, [total])
    return whole._replace(observed=whole.observed[: system.blocks]), jnp.unstack(total + alarm)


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
    solution = solve(Wanted(options._replace(keeps_trail=has_adjoint)), system, limits, status)
    fixed, structure = jax.tree.flatten((system, limits, solution._replace(observed=())))
    shapes = [change.shape for change in changes]
    ends = np.cumsum([change.size for change in changes])

    def split(flat: jax.Array) -> list[jax.Array]:
        return [x.reshape(s) for x, s in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]

    def forward(fixed: Arrays, changes: Arrays) -> Arrays:
        system, limits, solution = jax.tree.unflatten(structure, fixed)
        tangent = Tangent(system, (Direction.of(system, moves, changes),))
        whole = solve(Wanted(Options(options.method)), tangent, limits.extended(), solution.status)
        return jax.tree.leaves(whole.observed[system.blocks :])

    def by_columns(fixed: Arrays, cotangents: Arrays) -> Arrays:
        """The transpose, from one solve for each number. It is slower, but differentiable."""
        failed = jax.tree.unflatten(structure, fixed)[2].status != 0
        columns = jax.vmap(lambda unit: forward(fixed, split(unit)))(jnp.eye(ends[-1]))
        total = sum(column @ x for column, x in zip(columns, cotangents, strict=True))
        return split(jnp.where(failed, nan_if_used(failed, is_used(cotangents)), total))

    @jax.custom_jvp
    def by_adjoint(fixed: Arrays, cotangents: Arrays) -> Arrays:
        system, limits, solution = jax.tree.unflatten(structure, fixed)
        return adjoint.gradient(moves, system, limits, solution, cotangents)

    by_adjoint.defjvp(functools.partial(jvp_where_moving, by_columns), symbolic_zeros=True)
    backward = by_adjoint if has_adjoint else by_columns
    derivatives = linear_map(forward, backward, fixed, changes, jax.tree.leaves(solution.observed))
    return solution if options.keeps_trail else solution._replace(trail=None), derivatives
