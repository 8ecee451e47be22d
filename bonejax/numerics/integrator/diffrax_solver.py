"""The fused Kvaerno step as a Diffrax solver, for `diffrax.diffeqsolve`."""

from collections.abc import Callable
from typing import ClassVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from bonejax.numerics.integrator import kvaerno
from bonejax.numerics.integrator.system import Scalars

# The scalars that Diffrax passes to a solver. It does not export its own names for them.
Real = int | float | jax.Array | np.ndarray
Flag = bool | jax.Array | np.ndarray


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """`kvaerno.interpolate` over one step, for states that are a pytree."""

    # Diffrax declares these two as abstract variables, which mypy reads as class variables.
    t0: Real  # type: ignore[misc]
    t1: Real  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    coefficients: tuple[PyTree, ...]

    def evaluate(self, t0: Real, t1: Real | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        span = self.t1 - self.t0
        fraction = jnp.divide(t0 - self.t0, jnp.where(span == 0, 1.0, span))

        def interpolate_leaf(y0: jax.Array, y1: jax.Array, *coefficients: jax.Array) -> jax.Array:
            return kvaerno.interpolate(y0, y1, jnp.stack(coefficients), fraction)

        return jax.tree.map(interpolate_leaf, self.y0, self.y1, *self.coefficients)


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

    def order(self, terms: PyTree) -> int:
        """The order of convergence."""
        return kvaerno.ORDER

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> None:
        """Nothing is kept between steps, so a jump needs no special care."""

    def func(self, terms: PyTree, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        """The vector field."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Flag,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        """One step. An iteration that has not converged, or is not finite, counts as error."""
        flat, unravel = ravel_pytree(y0)
        block = flat[None]
        sign = jnp.where(terms.contr(t0, t1) < 0, -1.0, 1.0)  # Diffrax mirrors time to go back

        def field(t: jax.Array, y: jax.Array) -> jax.Array:
            slopes, _ = ravel_pytree(terms.vf(t, unravel(y[0]), args))
            return sign * slopes[None]

        def rates(t: jax.Array, y: Scalars) -> Scalars:
            return jnp.unstack(field(t, jnp.stack(y)[None])[0])

        start = jnp.asarray(t0)
        h = jnp.subtract(t1, t0)
        with jax.numpy_rank_promotion("allow"):
            step = kvaerno.step(field, rates, start, h, block, field(start, block))
        y1 = unravel(step.y[0])
        coefficients = tuple(unravel(each[0]) for each in step.interpolant_coefficients)
        error = unravel(jnp.where(jnp.isfinite(step.error), step.error, jnp.inf)[0])
        dense_info = {"y0": y0, "y1": y1, "coefficients": coefficients}
        # Diffrax declares the members of `RESULTS` by their messages, so mypy reads them as `str`.
        successful = cast(diffrax.RESULTS, diffrax.RESULTS.successful)
        return y1, error, dense_info, None, successful
