"""A solve that JAX can differentiate: forwards, backwards, and to any order.

JAX cannot reverse an adaptive loop, so `solve` has a derivative rule of its own, with two ways:

- If few numbers are active, one solve gives the whole Jacobian by forward sensitivities. The
  tangent is then a matrix product, which JAX can transpose for a gradient.
- Otherwise the tangent is a linear map that comes with its transpose. Forward mode solves along the
  one direction asked for, and reverse mode runs the adjoint.

Each way calls `solve` again, on a system with sensitivities beside it. So the same rule gives the
next derivative.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jaxtyping import PyTree

from bonejax.numerics.autodiff import adjoint
from bonejax.numerics.autodiff.activity import Direction
from bonejax.numerics.autodiff.failure import alarms, is_used, nan_if_used
from bonejax.numerics.autodiff.forward import SensitivitySystem
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.segments import Options, Solution, integrate
from bonejax.numerics.integrator.system import Solvable, System
from bonejax.numerics.kernel.linear_map import Arrays, linear_map
from bonejax.numerics.trees import jvp_where_active, split_tangents

# The most derivatives of states to solve for at once. Each makes a step longer to run and to
# compile, while the adjoint's cost is fixed.
_MOST_AT_ONCE = 12
# If all of them are wanted, the alternative is a solve for each, so sharing steps pays for longer.
_MOST_AT_ONCE_IF_ALL_WANTED = 32


class Wanted(NamedTuple):
    """What is wanted of a solve.

    Attributes:
        whole_jacobian: Whether a derivative will be taken in every active number, as in a fit.
    """

    options: Options = Options()
    whole_jacobian: bool = False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(wanted: Wanted, system: Solvable, limits: Limits, status: jax.Array) -> Solution:
    """`integrate`, with derivatives of what is observed. `failure` says what a failure's are."""
    return integrate(wanted.options, system, limits, status)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(
    wanted: Wanted, primals: tuple[Solvable, Limits, jax.Array], primal_tangents: PyTree
) -> tuple[Solution, Solution]:
    system, _, _ = primals
    system_tangent, _, _ = primal_tangents
    is_active, tangents = split_tangents(system_tangent)
    state_count = system.blocks * len(system.base.equations.floors)
    derivative_count = state_count * sum(tangent.size for tangent in tangents)
    if not derivative_count:
        solution = solve(wanted, *primals)
        return solution, _zero_tangent(solution)

    most_at_once = _MOST_AT_ONCE_IF_ALL_WANTED if wanted.whole_jacobian else _MOST_AT_ONCE
    is_plain_fused_solve = wanted.options == Options()  # not Diffrax's, nor one for the adjoint
    if derivative_count <= most_at_once and is_plain_fused_solve:
        solution, derivatives = _by_jacobian(is_active, tangents, *primals)
    else:
        solution, derivatives = _by_linear_map(wanted.options, is_active, tangents, *primals)
    observed = jax.tree.unflatten(jax.tree.structure(solution.observed), derivatives)
    return solution, _zero_tangent(solution)._replace(observed=observed)


def _zero_tangent(solution: Solution) -> Solution:
    return jax.tree.map(functools.partial(zero_from_primal, symbolic_zeros=True), solution)


def _by_jacobian(
    is_active: Sequence[bool], tangents: Arrays, system: Solvable, limits: Limits, status: jax.Array
) -> tuple[Solution, Arrays]:
    """The solution and the tangents of what it observed, from the whole Jacobian."""
    directions = []
    for position, tangent in zip(np.flatnonzero(is_active), tangents, strict=True):
        this_leaf_alone = [other == position for other in range(len(is_active))]
        for unit_vector in np.eye(tangent.size):
            along_one_number = [unit_vector.reshape(tangent.shape)]
            directions.append(Direction.of(system, this_leaf_alone, along_one_number))
    # This solve gives the values too, so it is the one that the user's `max_steps` limits.
    whole = solve(Wanted(), SensitivitySystem(system, tuple(directions)), limits, status)
    solution = whole._replace(observed=whole.observed[: system.blocks])

    # After a failure both factors are made zero, so that NaN comes only from the alarm.
    failed = whole.status != 0
    weights = jnp.where(failed, 0.0, jnp.concatenate([tangent.ravel() for tangent in tangents]))
    columns = jnp.where(failed, 0.0, jnp.array(whole.observed[system.blocks :]))
    columns = columns.reshape(len(directions), -1, columns.shape[-1])
    product = jnp.sum(weights[:, None, None] * columns, axis=0)
    (alarm,) = alarms(failed, tangents, [product])
    return solution, jnp.unstack(product + alarm)


def _by_linear_map(
    options: Options,
    is_active: Sequence[bool],
    tangents: Arrays,
    system: Solvable,
    limits: Limits,
    status: jax.Array,
) -> tuple[Solution, Arrays]:
    """The solution, and the tangents of what it observed as a linear map with a transpose."""
    # The adjoint reverses our own steps, of a system that has no derivatives beside it.
    has_adjoint = options.method is None and isinstance(system, System)
    solution = solve(Wanted(options._replace(keeps_record=has_adjoint)), system, limits, status)
    # A linear map may not close over a traced value, so these are passed to it as `fixed`.
    fixed, structure = jax.tree.flatten((system, limits, solution._replace(observed=())))
    shapes = [tangent.shape for tangent in tangents]
    offsets = np.cumsum([tangent.size for tangent in tangents])

    def unravel(flat: jax.Array) -> list[jax.Array]:
        pieces = jnp.split(flat, offsets[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def forward(fixed: Arrays, tangents: Arrays) -> Arrays:
        system, limits, solution = jax.tree.unflatten(structure, fixed)
        along = SensitivitySystem(system, (Direction.of(system, is_active, tangents),))
        whole = solve(Wanted(Options(options.method)), along, limits.extended(), solution.status)
        return jax.tree.leaves(whole.observed[system.blocks :])

    def by_columns(fixed: Arrays, cotangents: Arrays) -> Arrays:
        """The transpose, from one solve for each number. It is slower, but differentiable."""
        _, _, solution = jax.tree.unflatten(structure, fixed)
        failed = solution.status != 0
        unit_vectors = jnp.eye(offsets[-1])
        columns = jax.vmap(lambda vector: forward(fixed, unravel(vector)))(unit_vectors)
        pairs = zip(columns, cotangents, strict=True)
        gradient = sum(column @ cotangent for column, cotangent in pairs)
        return unravel(jnp.where(failed, nan_if_used(failed, is_used(cotangents)), gradient))

    @jax.custom_jvp
    def by_adjoint(fixed: Arrays, cotangents: Arrays) -> Arrays:
        system, limits, solution = jax.tree.unflatten(structure, fixed)
        return adjoint.gradient(is_active, system, limits, solution, cotangents)

    # The adjoint has no derivative itself, so a Hessian differentiates the other transpose.
    by_adjoint.defjvp(functools.partial(jvp_where_active, by_columns), symbolic_zeros=True)

    backward = by_adjoint if has_adjoint else by_columns
    derivatives = linear_map(forward, backward, fixed, tangents, jax.tree.leaves(solution.observed))
    if not options.keeps_record:
        solution = solution._replace(record=None)
    return solution, derivatives
