"""One segment by `diffrax.diffeqsolve`, with any Diffrax solver. It is the independent check.

`DiffraxMethod` stands in for our own loop, and Diffrax chooses the steps. Where the equations have
thresholds or could hide an input, `_Inspected` wraps the solver, so that it keeps our promises.

Diffrax sees *scaled* states: each is divided by its usual size, so that all are of order one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from bonejax.numerics.integrator import control
from bonejax.numerics.integrator.control import Limits
from bonejax.numerics.integrator.diffrax_solver import Flag, Real
from bonejax.numerics.integrator.inspection import Path
from bonejax.numerics.integrator.kvaerno import KINK_UNDERESTIMATE
from bonejax.numerics.integrator.segments import Saves
from bonejax.numerics.integrator.stepping import Progress, Segment
from bonejax.numerics.integrator.switching import Position
from bonejax.numerics.integrator.system import Moment, Scalars, Solvable, StepEnds
from bonejax.numerics.kernel.primitive import Table
from bonejax.status import Status, failing, first_failure

# Diffrax interpolates Kvaerno5 with a cubic, which is several times less accurate than its steps.
_CUBIC_MARGIN = 0.25
# A stage is solved to this share of `rtol`, so that it adds little error, but not to rounding.
_CHORD_SHARE = 0.1
_LEAST_CHORD_TOLERANCE = 1e-13
# A scaled derivative's absolute tolerance is this share of `rtol`, plus an allowance for rounding.
_DERIVATIVE_FLOOR = 1e-3
_DERIVATIVE_ROUNDING = 1e-14
# As a share of the segment's end time, a step so short that Diffrax should give up.
_DT_FAILING = 1e-18
# Diffrax lengthens a step that would end within 100 units in the last place of a segment's end.
# So its shortest step is this many of ours.
_DT_MIN_MULTIPLE = 32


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
        start = progress.t
        times = system.base.times.rows
        scaled = _Scaled.of(Segment(system, passed, limits, progress))
        y_start = progress.y / scaled.sizes

        is_finite = jnp.all(jnp.isfinite(scaled.field(start, y_start)))
        start_status = first_failure(
            scaled.fault(start, y_start), failing(~is_finite, Status.NOT_FINITE)
        )
        status = first_failure(progress.status, jnp.where(start < end, start_status, 0))
        # A run that has failed, or whose segment is empty, is given a span of no length.
        is_running = (status == 0) & (start < end)
        t0 = jnp.where(is_running, start, 0.0)
        t1 = jnp.where(is_running, end, 0.0)
        solution = self._diffeqsolve(scaled, limits, t0, t1, progress.dt_initial, y_start)

        assert solution.ys is not None
        assert solution.ts is not None
        y_saved, (y_last,) = solution.ys
        _, (t_last,) = solution.ts
        y_end = jnp.where(is_running, y_last, y_start)
        steps = progress.steps + jnp.int32(solution.stats["num_steps"])
        end_status = first_failure(
            failing(solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
            scaled.fault(t_last, y_end),
            failing(solution.result != diffrax.RESULTS.successful, Status.STEP_TOO_SMALL),
            failing(steps > limits.max_steps, Status.MAX_STEPS),
        )
        status = jnp.where(is_running, end_status, status)

        is_covered = is_running & (times > start) & (times <= end)
        states = jnp.where(is_covered[:, None, None], y_saved * scaled.sizes, saves.states.rows)
        filled = saves.filled + jnp.sum(is_covered, dtype=jnp.int32)
        saves = saves._replace(states=Table(states, saves.states.axis), filled=filled)
        return Progress(end, y_end * scaled.sizes, progress.dt_initial, steps, status), saves

    def _diffeqsolve(
        self,
        scaled: "_Scaled",
        limits: Limits,
        t0: jax.Array,
        t1: jax.Array,
        dt_initial: jax.Array,
        y0: jax.Array,
    ) -> diffrax.Solution:
        """Diffrax's solution, with two sets of results: at every saved time, and where it ended."""
        system = scaled.segment.system
        margin = _CUBIC_MARGIN if self.solver is None else 1.0
        solver = self.solver or _kvaerno5(margin * limits.rtol)
        if scaled.segment.inspector or system.feels_crossings:
            solver = _Inspected(solver, scaled.segment, scaled.sizes)
        controller = diffrax.PIDController(
            rtol=margin * limits.rtol,
            atol=margin * scaled.atol(limits.rtol),
            norm=optx.max_norm,
            dtmin=_DT_FAILING * t1,
            dtmax=limits.max_step,
            force_dtmin=False,
        )
        # Shapes are fixed, so every segment saves at every time. Those outside it move to its ends.
        times = jnp.fmin(jnp.fmax(system.base.times.rows, t0), t1)

        def has_fault(t: Real, y: jax.Array, args: None, **_: object) -> jax.Array:
            return scaled.fault(t, y) != 0

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _args: scaled.field(t, y)),
            solver,
            t0,
            t1,
            jnp.minimum(dt_initial, limits.max_step),
            y0,
            saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
            stepsize_controller=controller,
            event=diffrax.Event(has_fault),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )


def _kvaerno5(rtol: jax.Array) -> diffrax.Kvaerno5:
    """Diffrax's Kvaerno5. Its default root finder gives up early, and takes six times the steps."""
    tolerance = jnp.maximum(_CHORD_SHARE * rtol, _LEAST_CHORD_TOLERANCE)
    # Optimistix declares floats, and takes arrays too.
    chord: optx.Chord = optx.Chord(rtol=tolerance, atol=tolerance)  # type: ignore[arg-type]
    return diffrax.Kvaerno5(root_finder=chord)


class _Scaled(NamedTuple):
    """A segment's functions, on scaled states."""

    segment: Segment
    sizes: jax.Array  # what each state of each block is divided by

    @classmethod
    def of(cls, segment: Segment) -> "_Scaled":
        """A derivative is scaled by its tangent too, so that one that matters is of order one."""
        system = segment.system
        tangent_sizes = [jnp.where(size > 0, size, 1.0) for size in system.tangent_sizes()]
        return cls(segment, jnp.outer(jnp.array([1.0, *tangent_sizes]), system.base.scales()))

    def field(self, t: Real, y: jax.Array) -> jax.Array:
        return self.segment.field(jnp.float64(t), y * self.sizes) / self.sizes

    def fault(self, t: Real, y: jax.Array) -> jax.Array:
        return self.segment.fault(jnp.float64(t), y * self.sizes)

    def atol(self, rtol: jax.Array) -> jax.Array:
        of_derivatives = jnp.full(self.sizes.shape, _DERIVATIVE_FLOOR * rtol + _DERIVATIVE_ROUNDING)
        return of_derivatives.at[0].set(self.segment.atol / self.segment.system.base.scales())


class _SolverState(NamedTuple):
    """What `_Inspected` keeps between steps."""

    inner: PyTree  # the wrapped solver's
    position: Position
    has_jumped: jax.Array  # if so, the slope that the wrapped solver kept is out of date


class _Inspected(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Any Diffrax solver, with its steps inspected and its derivatives carried across jumps.

    Diffrax's controller sees only an error estimate. So a step is rejected by reporting an infinite
    error, and accepted by reporting none. All but `init` and `step` is the wrapped solver's.

    Attributes:
        sizes: What the states were divided by.
    """

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    segment: Segment
    sizes: jax.Array

    @property
    def term_structure(self) -> PyTree:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # type: ignore[override]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> optx.AbstractRootFinder:
        """An implicit solver's, whose tolerances Diffrax fills in."""
        return self.solver.root_finder  # type: ignore[attr-defined]

    @property
    def scan_kind(self) -> str | None:
        """A Runge-Kutta solver's kind of loop, which Diffrax also fills in."""
        return self.solver.scan_kind  # type: ignore[attr-defined]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> Real | None:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: Real, y0: jax.Array, args: None) -> jax.Array:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: jax.Array, args: None) -> _SolverState:
        position = self.segment.first_position(jnp.float64(t0), y0 * self.sizes)
        inner = self.solver.init(terms, t0, t1, y0, args)
        return _SolverState(inner, position, has_jumped=jnp.bool_(False))

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: jax.Array,
        args: None,
        solver_state: _SolverState,
        made_jump: Flag,
    ) -> tuple[jax.Array, jax.Array, dict[str, PyTree], _SolverState, diffrax.RESULTS]:
        """The wrapped solver's step, with its error changed to carry our verdict."""
        segment = self.segment
        y1, error, dense_info, inner, result = self.solver.step(
            terms, t0, t1, y0, args, solver_state.inner, made_jump | solver_state.has_jumped
        )
        assert error is not None
        start = jnp.float64(t0)
        end = jnp.float64(t1)
        y_start = y0 * self.sizes
        y_end = y1 * self.sizes
        position = solver_state.position
        end_position = segment.position(end, y_end)
        is_minimal = control.is_minimal_step(start, (end - start) / _DT_MIN_MULTIPLE)
        is_finite = jnp.all(jnp.isfinite(y1))

        if segment.inspector:
            interpolant = self.solver.interpolation_cls(t0=start, t1=end, **dense_info)
            path = Path(start, end, lambda t: interpolant.evaluate(t) * self.sizes, position.sides)
            error_ratio = functools.partial(segment.error_ratio, y_start, y_end)
            missed_at = segment.inspector.first_miss(path, error_ratio, is_finite & ~is_minimal)
            error = jnp.where(missed_at < jnp.inf, jnp.inf, error)
        roughness = segment.roughness(y_start, y_end, position, end_position, is_minimal)
        error = segment.excuse_tiny_errors(jnp.abs(error) * self.sizes, is_minimal) / self.sizes
        error = jnp.where(roughness.understates_error, KINK_UNDERESTIMATE * error, error)
        error = jnp.where(roughness.is_unavoidable & is_finite, 0.0, error)

        has_jumped = jnp.bool_(False)
        if segment.system.feels_crossings:
            ends = StepEnds(
                Moment(start, y_start[:1], position.sides),
                Moment(end, y_end[:1], end_position.sides),
            )
            # A crossing worked out for a step that is sure to be rejected could overflow.
            may_be_accepted = is_finite & jnp.all(jnp.isfinite(error))
            has_jumped = may_be_accepted & segment.system.base.may_have_crossed(ends)
            y1 += (segment.after_crossings(ends, y_end, has_jumped) - y_end) / self.sizes

        # An infinite state would make Diffrax's next step size NaN, where it should only be less.
        is_finite = jnp.all(jnp.isfinite(y1))
        y1 = jnp.where(is_finite, y1, y0)
        error = jnp.where(is_finite, error, jnp.inf)
        return y1, error, dense_info, _SolverState(inner, end_position, has_jumped), result
