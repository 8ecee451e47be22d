"""The fused Kvaerno step as a Diffrax solver, for `diffrax.diffeqsolve`."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.system import Scalars


class _Interpolation(diffrax.AbstractLocalInterpolation):
    # Diffrax declares these two as abstract variables, which mypy reads as class variables.
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    y0: Any
    y1: Any
    coefficients: tuple[Any, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        span = self.t1 - self.t0
        fraction = (t0 - self.t0) / jnp.where(span == 0, 1.0, span)

        def leaf(y0: jax.Array, y1: jax.Array, *coefficients: jax.Array) -> jax.Array:
            return kvaerno.interpolate(y0, y1, jnp.stack(coefficients), fraction)

        return jax.tree.map(leaf, self.y0, self.y1, *self.coefficients)


class FusedKvaerno(diffrax.AbstractAdaptiveSolver):
    """Kvaerno5's tableau with two chord iterations a stage, for any small system of ODEs.

    `simulate` takes these same steps in a loop of its own, which is faster than Diffrax's.

    >>> import diffrax
    >>> decay = diffrax.ODETerm(lambda t, y, args: -y)
    >>> control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    >>> solution = diffrax.diffeqsolve(
    ...     decay, bj.FusedKvaerno(), 0.0, 1.0, 0.1, 1.0, stepsize_controller=control
    ... )
    >>> round(float(solution.ys[0]), 6)
    0.367879
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation

    def order(self, terms: Any) -> int:
        """The order of convergence."""
        return kvaerno.ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        """Nothing is kept between steps, so a jump needs no special care."""

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        """The vector field."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, Any]:
        """One step. An iteration that has not converged, or is not finite, counts as error."""
        flat, unravel = ravel_pytree(y0)
        sign = jnp.where(terms.contr(t0, t1) < 0, -1.0, 1.0)  # Diffrax mirrors time to go back

        def field(t: jax.Array, y: jax.Array) -> jax.Array:
            return sign * ravel_pytree(terms.vf(t, unravel(y[0]), args))[0][None]

        def rates(t: jax.Array, y: Scalars) -> Scalars:
            return jnp.unstack(field(t, jnp.stack(y)[None])[0])

        with jax.numpy_rank_promotion("allow"):
            step = kvaerno.step(field, rates, t0, t1 - t0, flat[None], field(t0, flat[None]))
        y1 = unravel(step.y[0])
        coefficients = tuple(unravel(each[0]) for each in step.interpolant_coefficients)
        error = unravel(jnp.where(jnp.isfinite(step.error), step.error, jnp.inf)[0])
        dense = {"y0": y0, "y1": y1, "coefficients": coefficients}
        return y1, error, dense, None, diffrax.RESULTS.successful
