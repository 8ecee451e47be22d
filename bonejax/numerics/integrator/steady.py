"""Where a system comes to rest: found by following it there, and differentiated implicitly.

A root finder alone could land on zero or on an unstable root. So the equations are integrated for a
very long time at a loose tolerance, which ends in the right basin, and Newton's method then
supplies the digits. The system has no events, and its rates do not depend on time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.numerics.integrator import conservation, matrices
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.matrices import CLOSED_FORM, Rates
from bonejax.numerics.integrator.stepping import Progress, advance, faults
from bonejax.numerics.integrator.system import Scalars, System, values_of
from bonejax.numerics.kernel import primitive
from bonejax.numerics.trees import jvp_where_moving
from bonejax.status import Status, failing, first_failure

_PATH_LENGTH, _PATH_RTOL, _PATH_STEPS = 1e7, 1e-5, 5000
_NEWTON_STEPS = 8
# Relative sizes of a Newton step. Under the first, the start is already the answer. Under the
# second, the step has converged. Over the third it is no polish, and could end in another basin.
_AT_REST, _CONVERGED, _NEAR = 1e-12, 1e-9, 1e-2


def find_root(system: System, status: jax.Array) -> tuple[Scalars, jax.Array]:
    """The stable root that the system relaxes to, and a status. `root` gives it a derivative."""
    y, status = primitive.call(_search, None, system, status)
    if len(y) > CLOSED_FORM:  # eigenvalues are LAPACK's work, outside the kernel
        jacobian = matrices.dense_jacobian(_isolated_rates(system), y)
        eigenvalues = jnp.linalg.eigvals(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0))
        status = first_failure(status, failing(~jnp.all(eigenvalues.real < 0), Status.UNSTABLE))
    return y, status


@jax.custom_jvp
def root(system: System, y: Scalars) -> Scalars:
    """`y`, which is a root of the system's rates, as a function of the system."""
    return list(y)


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: Any, tangents: Any) -> tuple[Scalars, Scalars]:
    """By the implicit function theorem: `J dy = -df`, where `df` is the change in the rates."""
    system, y = primals[0], root(*primals)
    _, push = jvp_where_moving(lambda system: _isolated_rates(system)(y), (system,), (tangents[0],))
    pull, rates = [-x for x in push], _isolated_rates(system)
    if len(y) <= CLOSED_FORM:
        return y, matrices.solve_by_cofactors(matrices.sparse_jacobian(rates, y), pull)
    jacobian = matrices.dense_jacobian(rates, y)
    return y, list(jnp.unstack(jnp.linalg.solve(jacobian, jnp.stack(pull))))


def linearisation(system: System, y: Scalars) -> jax.Array:
    """The Jacobian, with each state in units of its scale."""
    scales = system.scales()
    return matrices.dense_jacobian(_rates_of(system), y) * scales / scales[:, None]


def observed_at_root(system: System, y: Scalars) -> Scalars:
    """The observed quantities."""
    return system.equations.observed(system.parameters, (), jnp.zeros(()), y)


def _rates_of(system: System) -> Rates:
    return functools.partial(system.rates, (), jnp.zeros(()))


def _isolated_rates(system: System) -> Rates:
    """The rates, changed if they conserve any total so that their root is isolated."""
    rates, totals = _rates_of(system), system.equations.totals
    if not totals:
        return rates
    return conservation.with_totals_held(rates, system.initial()[0], system.scales(), totals)


def _newton_step(rates: Rates, y: Scalars) -> jax.Array:
    if len(y) <= CLOSED_FORM:
        return -jnp.stack(matrices.solve_by_cofactors(matrices.sparse_jacobian(rates, y), rates(y)))
    return -matrices.dense_factors(matrices.dense_jacobian(rates, y)).solve(jnp.stack(rates(y)))


class _Polish(NamedTuple):
    y: jax.Array
    steps_left: jax.Array
    converged: jax.Array


def _search(_options: None, system: System, status: jax.Array) -> tuple[Scalars, jax.Array]:
    rates = _isolated_rates(system)
    limits = Limits(
        jnp.float64(_PATH_RTOL), jnp.float64(-1), jnp.int32(_PATH_STEPS), jnp.float64(jnp.inf)
    )
    must_be_positive = np.array(system.equations.floors) < 1
    # A state that must stay positive is judged against itself, so it never converges on zero.
    margins = jnp.where(must_be_positive, 0.0, system.scales())

    @jax.jit  # to trace it once
    def newton(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The next iterate, and the relative size of the step to it."""
        step = _newton_step(rates, values_of(y))
        return y + step, jnp.max(jnp.abs(step) / (margins + jnp.abs(y[0])))

    def polish(state: _Polish) -> _Polish:
        y, size = newton(state.y)
        return _Polish(y, jnp.where(size < _NEAR, state.steps_left - 1, 0), size < _CONVERGED)

    start = system.initial()
    status = first_failure(status, system.fault((), jnp.zeros(()), start))
    at_rest = newton(start)[1] < _AT_REST
    end = jnp.where(at_rest, 0.0, jnp.float64(_PATH_LENGTH))
    path = advance(system, (), limits, Progress.at_start(start, status), end)[0]
    unpolished = _Polish(path.y, jnp.where(path.status == 0, _NEWTON_STEPS, 0), at_rest)
    y, _, converged = lax.while_loop(
        lambda state: (state.steps_left > 0) & ~state.converged, polish, unpolished
    )

    never_rests = (path.status == Status.MAX_STEPS) | (path.status == Status.STEP_TOO_SMALL)
    is_positive = jnp.all((y[0] > 0) | ~must_be_positive)
    values = values_of(y)
    if system.equations.totals:  # the root is a true one only if the totals really were kept
        pull = jnp.stack(rates(values)) - jnp.stack(_rates_of(system)(values))
        converged &= jnp.all(jnp.abs(pull) <= _CONVERGED * (system.scales() + jnp.abs(y[0])))
    is_stable = jnp.bool_(True)
    if len(values) <= CLOSED_FORM:
        is_stable = matrices.is_hurwitz(matrices.sparse_jacobian(rates, values))
    return list(values), first_failure(
        failing(never_rests & (status == 0), Status.NO_POSITIVE_STATE),
        path.status,
        faults(system, (), limits, jnp.zeros(()), y),
        failing(~(converged & is_positive), Status.NO_POSITIVE_STATE),
        failing(~is_stable, Status.UNSTABLE),
    )
