"""One segment by `diffrax.diffeqsolve`, with any Diffrax solver. It is the independent check."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx

from bonejax.numerics.integrator.control import Limits, absolute_tolerances
from bonejax.numerics.integrator.diffrax_inspected import Inspected
from bonejax.numerics.integrator.segments import Saves
from bonejax.numerics.integrator.stepping import Progress, Segment
from bonejax.numerics.integrator.system import Scalars, Solvable
from bonejax.numerics.kernel.primitive import Table
from bonejax.status import Status, failing, first_failure

# Diffrax interpolates Kvaerno5 with a cubic, which is several times less accurate than its steps.
_CUBIC_MARGIN = 0.25


def _kvaerno5(rtol: jax.Array) -> diffrax.Kvaerno5:
    """Diffrax's Kvaerno5. Its default root finder gives up early, and takes six times the steps."""
    tolerance: Any = jnp.maximum(0.1 * rtol, 1e-13)
    return diffrax.Kvaerno5(root_finder=optx.Chord(rtol=tolerance, atol=tolerance))


@dataclasses.dataclass(frozen=True)
class DiffraxMethod:
    """Stands in for `segments.advance_and_save`. Diffrax needs its step limit at compile time."""

    solver: diffrax.AbstractSolver | None  # None for Kvaerno5
    max_steps: int

    def __call__(
        self,
        system: Solvable,
        passed: Scalars,
        limits: Limits,
        progress: Progress,
        end: jax.Array,
        saves: Saves,
    ) -> tuple[Progress, Saves]:
        """Solve until `end` or a failure, and save the states at the times that are passed."""
        start, base = progress.t, system.base
        segment = Segment(system, passed, limits, progress)
        times, scales = base.times.rows, base.scales()
        # In these units each state is of order one, and so is a derivative that matters.
        weights = [jnp.where(weight > 0, weight, 1.0) for weight in system.weights()]
        units = jnp.outer(jnp.array([1.0, *weights]), scales)
        atol = jnp.full(units.shape, 1e-3 * limits.rtol + 1e-14)
        atol = atol.at[0].set(absolute_tolerances(base, limits) / scales)

        def field(t: Any, scaled: jax.Array, args: Any) -> jax.Array:
            return segment.field(jnp.float64(t), scaled * units) / units

        def fault(t: Any, scaled: jax.Array) -> jax.Array:
            return segment.fault(jnp.float64(t), scaled * units)

        def stop(t: Any, y: jax.Array, args: Any, **_: Any) -> jax.Array:
            return fault(t, y) != 0

        scaled = progress.y / units
        broken = ~jnp.all(jnp.isfinite(field(start, scaled, None)))
        at_start = first_failure(fault(start, scaled), failing(broken, Status.NOT_FINITE))
        status = first_failure(progress.status, jnp.where(start < end, at_start, 0))
        running = (status == 0) & (start < end)
        t0, t1 = jnp.where(running, start, 0.0), jnp.where(running, end, 0.0)
        on_the_way = diffrax.SubSaveAt(ts=jnp.fmin(jnp.fmax(times, t0), t1))
        margin = _CUBIC_MARGIN if self.solver is None else 1.0
        solver = self.solver or _kvaerno5(margin * limits.rtol)
        if segment.inspector or system.feels_crossings:
            solver = Inspected(solver, segment, units)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            t0,
            t1,
            jnp.minimum(progress.dt_initial, limits.max_step),
            scaled,
            saveat=diffrax.SaveAt(subs=[on_the_way, diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=diffrax.PIDController(
                rtol=margin * limits.rtol,
                atol=margin * atol,
                norm=optx.max_norm,
                dtmin=1e-18 * t1,
                dtmax=limits.max_step,
                force_dtmin=False,
            ),
            event=diffrax.Event(stop),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        assert solution.ys is not None
        assert solution.ts is not None
        scaled = jnp.where(running, solution.ys[1][0], scaled)
        steps = progress.steps + jnp.int32(solution.stats["num_steps"])
        ending = first_failure(
            failing(solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
            fault(solution.ts[1][0], scaled),
            failing(solution.result != diffrax.RESULTS.successful, Status.STEP_TOO_SMALL),
            failing(steps > limits.max_steps, Status.MAX_STEPS),
        )
        status = jnp.where(running, ending, status)

        covered = running & (times > start) & (times <= end)
        states = jnp.where(covered[:, None, None], solution.ys[0] * units, saves.states.rows)
        filled = saves.filled + jnp.sum(covered, dtype=jnp.int32)
        saves = saves._replace(states=Table(states, saves.states.axis), filled=filled)
        return Progress(end, scaled * units, progress.dt_initial, steps, status), saves
