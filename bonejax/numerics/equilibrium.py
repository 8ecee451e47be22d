"""Where a system comes to rest: found by following it there, and differentiated implicitly."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.numerics import stock
from bonejax.numerics.control import OPENING_STEP, Limits
from bonejax.numerics.lanes import Lanes, across_lanes
from bonejax.numerics.linear import Vector, add, dense, every, jacobian, select
from bonejax.numerics.partial import jvp_where_moving
from bonejax.numerics.small_matrices import is_stable, solve_linear
from bonejax.numerics.stepping import Progress, advance, faults
from bonejax.numerics.system import Event, System
from bonejax.status import Status, failing, first_failure

_LONG = 1e7
# The path only has to end in the right basin. Newton's method supplies the digits.
_PATH_RTOL, _PATH_STEPS = 1e-5, 5000


class Autonomous(System):
    """A system with no events, whose field does not depend on time."""

    @abc.abstractmethod
    def rates(self, y: Vector) -> Vector:
        """The state's slope."""

    def events(self) -> jax.Array:
        return jnp.zeros(0)

    def field(self, passed: jax.Array, t: jax.Array, y: Vector) -> Vector:
        return self.rates(y)

    def jump(self, event: Event, y: Vector) -> Vector:
        return y


def equilibrium(
    method: stock.Stock | None, system: Autonomous, status: jax.Array
) -> tuple[Vector, jax.Array]:
    """The stable root that the system relaxes to, and a status. `root` gives it a derivative."""
    if method is not None:
        return _search(method, Lanes(False), system, status)
    return across_lanes(functools.partial(_search, None), system, status)


@jax.custom_jvp
def root(system: Autonomous, y: Vector) -> Vector:
    """`y`, which is a root of the system's rates, as a function of the system."""
    return y


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    system, y = primals[0], root(*primals)
    _, push = jvp_where_moving(lambda system: system.rates(y), (system,), (tangents[0],))
    return y, response(system, y, push)


def response(system: Autonomous, y: Vector, push: Vector) -> Vector:
    """How far a root moves when a small `push` is added to the rates."""
    return solve_linear(jacobian(system.rates, y), tuple(-x for x in push))


def linearisation(system: Autonomous, y: Vector) -> jax.Array:
    """The Jacobian, with each state in units of its scale."""
    scales = jnp.stack(system.sizes().scales)
    return dense(jacobian(system.rates, y)) * scales / scales[:, None]


def _search(
    method: stock.Stock | None, lanes: Lanes, system: Autonomous, status: jax.Array
) -> tuple[Vector, jax.Array]:
    sizes, passed, zero = system.sizes(), jnp.zeros(0, bool), jnp.zeros(())
    limits = Limits(jnp.float64(_PATH_RTOL), jnp.float64(-1), jnp.int32(_PATH_STEPS))
    # A state that must stay positive is judged against itself, so it never converges on zero.
    margins = [s * (floor >= 1) for s, floor in zip(sizes.scales, sizes.floors, strict=True)]

    def newton(y: Vector, tolerance: float) -> tuple[Vector, jax.Array]:
        move = response(system, y, system.rates(y))
        triples = zip(move, y, margins, strict=True)
        return add(y, move), every(jnp.abs(d) < tolerance * (m + jnp.abs(x)) for d, x, m in triples)

    y = system.initial()
    at_rest = lanes.kernel(lambda: newton(y, 1e-12)[1])
    progress = Progress(zero, y, jnp.float64(OPENING_STEP), jnp.int32(0), status)
    task = (system, passed, limits, progress, jnp.where(at_rest, 0.0, _LONG))
    if method is None:
        progress, _ = advance(lanes, *task)
    else:
        progress, _ = stock.advance(method, *task, jnp.zeros(1), jnp.zeros((1, len(y))))

    def polish(state: Any) -> Any:
        left, y, done = state
        # Only a short move is a polish. A long one could end in another basin.
        near = newton(y, 1e-2)[1]
        moved, converged = newton(y, 1e-9)
        busy = unfinished(state)
        return jnp.where(busy & near, left - 1, 0), select(busy, moved, y), done | busy & converged

    def unfinished(state: Any) -> jax.Array:
        return (state[0] > 0) & ~state[2]

    start = (jnp.where(progress.status == 0, 8, 0), progress.y, at_rest)
    _, y, converged = lanes.loop(unfinished, functools.partial(lanes.kernel, polish), start)
    pairs = zip(y, sizes.floors, strict=True)
    positive = every(x > 0 for x, floor in pairs if floor < 1)
    restless = (progress.status == Status.MAX_STEPS) | (progress.status == Status.STEP_TOO_SMALL)
    return y, first_failure(
        failing(restless & (status == 0), Status.NO_POSITIVE_STATE),
        progress.status,
        faults(system, passed, sizes, limits, zero, y),
        failing(~(converged & positive), Status.NO_POSITIVE_STATE),
        failing(~lanes.kernel(lambda: is_stable(jacobian(system.rates, y))), Status.UNSTABLE),
    )
