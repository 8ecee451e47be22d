"""Any Diffrax solver, with its steps inspected and its derivatives carried across jumps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from bonejax.numerics.integrator import control
from bonejax.numerics.integrator.inspection import Path
from bonejax.numerics.integrator.kvaerno import KINK_UNDERESTIMATE
from bonejax.numerics.integrator.stepping import Segment, after_crossings
from bonejax.numerics.integrator.switching import differ
from bonejax.numerics.integrator.system import Point

# Diffrax lengthens a step that would end within 100 units in the last place of a segment's end.
# So its shortest step is this many of our hops.
_HOPS = 32


class _State(NamedTuple):
    inner: Any
    sides: jax.Array
    gaps: jax.Array
    has_jumped: jax.Array  # so the slope that the solver kept is out of date


class Inspected(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """A step that missed something reports an infinite error, so that Diffrax tries a shorter one.

    Attributes:
        units: What Diffrax's states are multiples of.
    """

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    segment: Segment
    units: jax.Array

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        """The solver's."""
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Callable[..., Any]:  # type: ignore[override]
        """The solver's."""
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        """An implicit solver's, whose tolerances Diffrax fills in."""
        return self.solver.root_finder  # type: ignore[attr-defined]

    @property
    def scan_kind(self) -> Any:
        """A Runge-Kutta solver's kind of loop, which Diffrax also fills in."""
        return self.solver.scan_kind  # type: ignore[attr-defined]

    def order(self, terms: Any) -> int | None:
        """The solver's."""
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        """The solver's."""
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        """The vector field."""
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> _State:
        """The solver's state, and where the switches stand."""
        sides, gaps = self.segment.first_position(jnp.float64(t0), y0 * self.units)
        return _State(self.solver.init(terms, t0, t1, y0, args), sides, gaps, jnp.bool_(False))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: _State, made_jump: Any
    ) -> tuple[Any, Any, Any, _State, Any]:
        """The solver's step, and our verdict on it."""
        segment, state = self.segment, solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, state.inner, made_jump | state.has_jumped
        )
        assert error is not None
        t0, t1 = jnp.float64(t0), jnp.float64(t1)
        first, last = y0 * self.units, y1 * self.units
        sides, gaps = segment.position(t1, last)
        is_hop = control.is_hop(t0, (t1 - t0) / _HOPS)
        is_finite = jnp.all(jnp.isfinite(y1))

        if segment.inspector:
            interpolant = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)

            def state_at(t: jax.Array) -> jax.Array:
                return interpolant.evaluate(t) * self.units

            path = Path(t0, t1, state_at, state.sides)
            error_ratio = functools.partial(segment.error_ratio, first, last)
            missed_at = segment.inspector.first_miss(path, error_ratio, is_finite & ~is_hop)
            error = jnp.where(missed_at < jnp.inf, jnp.inf, error)
        has_kink = differ(state.sides, sides)
        is_at_kink = has_kink | control.is_beside_kink(state.gaps, gaps)
        is_rough = has_kink | (segment.may_be_rough(first, last) & ~is_hop)
        error = segment.excusing_hop(jnp.abs(error) * self.units, is_hop) / self.units
        error = jnp.where(is_rough, KINK_UNDERESTIMATE * error, error)
        error = jnp.where(is_hop & is_at_kink & is_finite, 0.0, error)

        ends = Point(t0, first[:1], state.sides), Point(t1, last[:1], sides)
        has_jumped = jnp.bool_(False)
        if segment.system.feels_crossings:
            has_jumped = (
                is_finite
                & jnp.all(jnp.isfinite(error))
                & segment.system.base.may_have_crossed(*ends)
            )
            y1 += (after_crossings(segment, ends, last, has_jumped) - last) / self.units
        # An infinite state would make Diffrax's next step size NaN, where it should only be less.
        is_finite = jnp.all(jnp.isfinite(y1))
        y1, error = jnp.where(is_finite, y1, y0), jnp.where(is_finite, error, jnp.inf)
        return y1, error, dense, _State(inner, sides, gaps, has_jumped), result
