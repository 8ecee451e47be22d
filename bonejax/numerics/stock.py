"""One smooth stretch of time by `diffrax.diffeqsolve`, with any Diffrax solver."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx

from bonejax.numerics.control import Limits, absolute_tolerances
from bonejax.numerics.linear import Vector
from bonejax.numerics.stepping import Progress, faults
from bonejax.numerics.system import System
from bonejax.status import Status, failing, first_failure

# Diffrax interpolates Kvaerno5 with a cubic, which is several times less accurate than its steps.
_CUBIC_MARGIN = 0.25


class Stock(NamedTuple):
    """A Diffrax solver, and the step limit that Diffrax needs at compile time."""

    solver: diffrax.AbstractSolver | None  # None for Kvaerno5
    max_steps: int


def _kvaerno5(rtol: jax.Array) -> diffrax.Kvaerno5:
    """Diffrax's Kvaerno5. Its default root finder gives up early, and takes six times the steps."""
    tolerance: Any = jnp.maximum(0.1 * rtol, 1e-13)
    return diffrax.Kvaerno5(root_finder=optx.Chord(rtol=tolerance, atol=tolerance))


def advance(
    method: Stock,
    system: System,
    passed: jax.Array,
    limits: Limits,
    progress: Progress,
    end: jax.Array,
    times: jax.Array,
    table: jax.Array,
) -> tuple[Progress, jax.Array]:
    """Solve until `end` or a failure, and fill the rows of `table` whose times are passed."""
    start, sizes = progress.t, system.sizes()
    # In these units each state is of order one, and so is a derivative that matters.
    blocks: list[Any] = [1.0, *(jnp.where(weight > 0, weight, 1.0) for weight in sizes.weights)]
    units = jnp.stack([block * scale for block in blocks for scale in sizes.scales])
    atol = jnp.stack(absolute_tolerances(sizes, limits)) / jnp.stack(sizes.scales)
    atol = jnp.append(atol, jnp.full(len(units) - len(atol), 1e-3 * limits.rtol + 1e-14))

    def states(z: jax.Array) -> Vector:
        return tuple(z * units)

    def field(t: Any, z: jax.Array, args: Any) -> jax.Array:
        return jnp.stack(system.field(passed, t, states(z))) / units

    def fault(t: Any, z: jax.Array) -> jax.Array:
        return faults(system, passed, sizes, limits, t, states(z))

    def stop(t: Any, y: jax.Array, args: Any, **_: Any) -> jax.Array:
        return fault(t, y) != 0

    z = jnp.stack(progress.y) / units
    broken = ~jnp.all(jnp.isfinite(field(start, z, None)))
    at_start = first_failure(fault(start, z), failing(broken, Status.NOT_FINITE))
    status = first_failure(progress.status, jnp.where(start < end, at_start, 0))
    running = (status == 0) & (start < end)
    t0, t1 = jnp.where(running, start, 0.0), jnp.where(running, end, 0.0)
    wanted = [diffrax.SubSaveAt(ts=jnp.fmin(jnp.fmax(times, t0), t1)), diffrax.SubSaveAt(t1=True)]
    margin = _CUBIC_MARGIN if method.solver is None else 1.0
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        method.solver or _kvaerno5(margin * limits.rtol),
        t0,
        t1,
        progress.opening,
        z,
        saveat=diffrax.SaveAt(subs=wanted),
        stepsize_controller=diffrax.PIDController(
            rtol=margin * limits.rtol,
            atol=margin * atol,
            norm=optx.max_norm,
            dtmin=1e-18 * t1,
            force_dtmin=False,
        ),
        event=diffrax.Event(stop),
        adjoint=diffrax.ForwardMode(),
        max_steps=method.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    assert solution.ts is not None
    z = jnp.where(running, solution.ys[1][0], z)
    outcome, steps = solution.result, progress.steps + jnp.int32(solution.stats["num_steps"])
    ending = first_failure(
        failing(outcome == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
        fault(solution.ts[1][0], z),
        failing(outcome != diffrax.RESULTS.successful, Status.STEP_TOO_SMALL),
        failing(steps > limits.max_steps, Status.MAX_STEPS),
    )
    covered = running & (times > start) & (times <= end)
    table = jnp.where(covered[:, None], solution.ys[0] * units, table)
    status = jnp.where(running, ending, status)
    return Progress(end, states(z), progress.opening, steps, status), table
