"""Steady states: the stable root of the rates that a system settles to, and its derivative.

A root finder alone could land on zero or on an unstable root. So the search follows the dynamics
first, in the spirit of pseudo-transient continuation (Kelley and Keyes, SIAM J Numer Anal 35:508,
1998):

1. Settle. Integrate from the initial states for a very long time, at a loose tolerance. An implicit
   method's steps grow without bound as the states stop moving, so this is cheap, and it ends beside
   the right root. It is skipped if the initial states are a root already.
2. Polish. Newton's method, `y <- y - J^-1 f(y)`, supplies the digits. `J` is the Jacobian.
3. Check that it converged, that every density is positive, and that the root is stable: every
   eigenvalue of `J` has a negative real part.

The search is never differentiated. From `f(y, p) = 0`, the implicit function theorem gives
`J dy = -(df/dp) dp`, which `root` attaches to the answer.

The system has no events, and its rates do not depend on time. If they conserve a sum of states, `J`
is singular, which `conservation` mends.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from bonejax.numerics.integrator import conservation, matrices
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.matrices import CLOSED_FORM, Rates
from bonejax.numerics.integrator.stepping import Progress, advance, faults
from bonejax.numerics.integrator.system import Scalars, System, values_of
from bonejax.numerics.kernel import primitive
from bonejax.numerics.trees import jvp_where_active
from bonejax.status import Status, failing, first_failure

# Some 27,000 years. Length costs little, since the steps grow geometrically.
_SETTLING_DAYS = 1e7
# Settling has only to end near the root, so its tolerance is loose.
_SETTLING_RTOL = 1e-5
# A system that uses up this many steps is taken never to settle, as on a limit cycle.
_SETTLING_MAX_STEPS = 5000
# From near a root, each iteration doubles the digits, so few are needed.
_MOST_NEWTON_ITERATIONS = 8
# Relative sizes of a Newton correction. Under this, the initial states are already the answer.
_ALREADY_STEADY = 1e-12
# Under this, the iteration has converged.
_CONVERGED = 1e-9
# Over this it is no polish, and could lead to another root.
_LARGEST_CORRECTION = 1e-2


def find_root(system: System, status: jax.Array) -> tuple[Scalars, jax.Array]:
    """The stable root that the system settles to, and a status. `root` gives it a derivative."""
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
def _root_jvp(primals: tuple[System, Scalars], tangents: PyTree) -> tuple[Scalars, Scalars]:
    """Solve `J dy = -df`, where `df` is the change in the rates at fixed states."""
    system, _ = primals
    system_tangent, _ = tangents
    y = root(*primals)  # through `root` again, for higher derivatives

    def rates_at_root(system: System) -> Scalars:
        return _isolated_rates(system)(y)

    _, df = jvp_where_active(rates_at_root, (system,), (system_tangent,))
    minus_df = [-change for change in df]
    rates = _isolated_rates(system)
    if len(y) <= CLOSED_FORM:
        return y, matrices.solve_by_cofactors(matrices.sparse_jacobian(rates, y), minus_df)
    dy = jnp.linalg.solve(matrices.dense_jacobian(rates, y), jnp.stack(minus_df))
    return y, list(jnp.unstack(dy))


def linearisation(system: System, y: Scalars) -> jax.Array:
    """The Jacobian, with each state divided by its scale. That leaves the eigenvalues the same."""
    scales = system.scales()
    return matrices.dense_jacobian(_rates_of(system), y) * scales / scales[:, None]


def observed_at_root(system: System, y: Scalars) -> Scalars:
    """The observed quantities."""
    return system.equations.observed(system.parameters, (), jnp.zeros(()), y)


def _rates_of(system: System) -> Rates:
    return functools.partial(system.rates, (), jnp.zeros(()))


def _isolated_rates(system: System) -> Rates:
    """The rates, changed if they conserve any total so that their root is isolated."""
    rates = _rates_of(system)
    totals = system.equations.totals
    if not totals:
        return rates
    return conservation.with_totals_held(rates, system.initial()[0], system.scales(), totals)


# The search


class _Polish(NamedTuple):
    """The state of Newton's method."""

    y: jax.Array
    iterations_left: jax.Array
    converged: jax.Array


def _search(_options: None, system: System, status: jax.Array) -> tuple[Scalars, jax.Array]:
    """Settle, polish and check. Beyond `CLOSED_FORM` states, `find_root` checks the stability."""
    rates = _isolated_rates(system)
    limits = Limits(
        rtol=jnp.float64(_SETTLING_RTOL),
        atol=jnp.float64(-1),
        max_steps=jnp.int32(_SETTLING_MAX_STEPS),
        max_step=jnp.float64(jnp.inf),
    )
    # The densities are the states whose relative error counts below their scale. Each is judged
    # against itself alone, so that it never converges on zero.
    must_be_positive = np.array(system.equations.floors) < 1
    margins = jnp.where(must_be_positive, 0.0, system.scales())

    @jax.jit  # to trace it once
    def newton(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The next iterate, and the relative size of the correction."""
        correction = _newton_correction(rates, values_of(y))
        return y + correction, jnp.max(jnp.abs(correction) / (margins + jnp.abs(y[0])))

    def polish(state: _Polish) -> _Polish:
        y, size = newton(state.y)
        iterations_left = jnp.where(size < _LARGEST_CORRECTION, state.iterations_left - 1, 0)
        return _Polish(y, iterations_left, converged=size < _CONVERGED)

    def is_unpolished(state: _Polish) -> jax.Array:
        return (state.iterations_left > 0) & ~state.converged

    initial = system.initial()
    status = first_failure(status, system.fault((), jnp.zeros(()), initial))
    _, first_correction = newton(initial)
    is_already_steady = first_correction < _ALREADY_STEADY
    end = jnp.where(is_already_steady, 0.0, jnp.float64(_SETTLING_DAYS))
    start = Progress.at_start(initial, status)
    settled, _ = advance(system, (), limits, start, end, recorder=lambda *_: None, record=None)

    iterations = jnp.where(settled.status == 0, _MOST_NEWTON_ITERATIONS, 0)
    unpolished = _Polish(settled.y, iterations, converged=is_already_steady)
    y, _, converged = lax.while_loop(is_unpolished, polish, unpolished)

    never_settles = (settled.status == Status.MAX_STEPS) | (settled.status == Status.STEP_TOO_SMALL)
    is_positive = jnp.all((y[0] > 0) | ~must_be_positive)
    values = values_of(y)
    if system.equations.totals:
        converged &= _is_true_root(system, rates, y)
    is_stable = jnp.bool_(True)
    if len(values) <= CLOSED_FORM:
        is_stable = matrices.is_hurwitz(matrices.sparse_jacobian(rates, values))
    return list(values), first_failure(
        failing(never_settles & (status == 0), Status.NO_POSITIVE_STATE),
        settled.status,
        faults(system, (), limits, jnp.zeros(()), y),
        failing(~(converged & is_positive), Status.NO_POSITIVE_STATE),
        failing(~is_stable, Status.UNSTABLE),
    )


def _newton_correction(rates: Rates, y: Scalars) -> jax.Array:
    """`-J^-1 f(y)`."""
    if len(y) <= CLOSED_FORM:
        return -jnp.stack(matrices.solve_by_cofactors(matrices.sparse_jacobian(rates, y), rates(y)))
    factors = matrices.dense_factors(matrices.dense_jacobian(rates, y))
    return -factors.solve(jnp.stack(rates(y)))


def _is_true_root(system: System, isolated_rates: Rates, y: jax.Array) -> jax.Array:
    """Whether a root of the isolated rates is one of the system's: the added term is zero there."""
    values = values_of(y)
    added = jnp.stack(isolated_rates(values)) - jnp.stack(_rates_of(system)(values))
    return jnp.all(jnp.abs(added) <= _CONVERGED * (system.scales() + jnp.abs(y[0])))
