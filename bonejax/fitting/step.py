"""One step of one start: by an Optax optimiser at first, and then by Levenberg-Marquardt.

The two share one evaluation of the objective, because each copy of the solver takes seconds to
compile. So this steps the parts of Optimistix's solver itself, which also lets it hold bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix as optx

from bonejax.fitting.objective import Point

_DESCENT: Any = optx.DampedNewtonDescent(lineax.LU())
_TRUST: Any = optx.ClassicalTrustRegion(0.6, 0.05, 5.0, 0.125)
# A search has converged when chi-square could fall by no more than this: 3 % of a standard error.
_SETTLED = 1e-3


class Budget(NamedTuple):
    """The most steps in each of the two phases."""

    optax: Any
    polish: Any


class Search(NamedTuple):
    """The state of one start."""

    best: Point
    trial: Any
    movable: Any
    optimizer: Any
    trust: Any
    damping: Any  # sets the size of the first damping, so that the data's units do not matter
    steps: Any
    rejections: Any
    converged: Any
    done: Any


def unstarted(blank: Point) -> Search:
    """The state before the first step, less the three parts that depend on where it starts."""
    return Search(
        best=blank._replace(value=np.float64(np.inf)),
        trial=None,
        movable=None,
        optimizer=None,
        trust=_TRUST.init(None, None),
        damping=np.float64(1),
        steps=np.int32(0),
        rejections=np.int32(0),
        converged=np.False_,
        done=np.False_,
    )


def _choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), chosen, otherwise)


def take_step(
    evaluate: Callable[[jax.Array], Point], optimizer: Any, budget: Budget, state: Search
) -> Search:
    """Evaluate the trial point, keep it if it is better, and choose the next."""
    # A finished start is given no numbers, so that its solve ends at once.
    point = evaluate(jnp.where(state.done, jnp.nan, state.trial))
    improved, polishing = point.value < state.best.value, state.steps > budget.optax
    best = _choose(improved, point, state.best)
    pinned = ((best.unit <= 0) & (best.gradient > 0)) | ((best.unit >= 1) & (best.gradient < 0))
    loose = state.movable & ~pinned

    tried = optx.FunctionInfo.Eval(jnp.where(improved, point.value, jnp.inf) / state.damping)
    before = _local_model(state.best, True, state.damping)
    radius, _, _, trust = _TRUST.step(
        ~polishing, state.best.unit, state.trial, before, tried, state.trust
    )
    radius, trust = _choose(polishing, (radius, trust), (jnp.ones(()), state.trust))
    damping = jnp.where(polishing, state.damping, 1e-3 * jnp.max(jnp.diag(best.curvature)) + 1e-100)
    polished = best.unit + _newton(_braked(best), loose, damping, radius)
    stepped, memory = _by_optax(evaluate, optimizer, state, point, best)
    trial = jnp.clip(jnp.where(state.steps < budget.optax, stepped, polished), 0, 1)

    # What a full Gauss-Newton step would still gain. The ridge stands for the walls of the box.
    ridge = 1e-2 * jnp.minimum(best.misfit, 1) + 1e-12 * damping
    gain = -best.gradient @ _newton(best, loose, ridge, jnp.ones(()))
    usable = jnp.isfinite(best.value)
    rejections = jnp.where(improved | ~polishing, 0, state.rejections + 1)
    converged = usable & (gain <= _SETTLED * jnp.maximum(best.misfit / len(best.sigma), 1))
    # The solver's own error ends the descent, with steps that are refused for no better reason.
    stalled = (gain <= 1e-8 * best.misfit) | (converged & (rejections > 2)) | (rejections > 15)
    stalled |= jnp.max(jnp.abs(trial - best.unit)) < 1e-11
    done = ~usable | (polishing & stalled) | (state.steps >= budget.optax + budget.polish)
    after = state._replace(best=best, trial=trial, optimizer=memory, trust=trust, damping=damping)
    after = after._replace(steps=state.steps + 1, rejections=rejections, converged=converged)
    return _choose(state.done, state, after._replace(done=done))


def _by_optax(
    evaluate: Callable[[jax.Array], Point], optimizer: Any, state: Search, point: Point, best: Point
) -> tuple[jax.Array, Any]:
    """The optimiser's next point and its state. From a failed point, it is halfway to the best."""
    gradient = point.gradient * state.movable
    extras = {"value": point.value, "grad": gradient, "value_fn": _differentiable(evaluate)}
    update = optax.with_extra_args_support(optimizer).update
    updates, memory = update(gradient, state.optimizer, state.trial, **extras)
    sound = jnp.isfinite(point.value) & jnp.all(jnp.isfinite(updates))
    retreat = (state.trial + best.unit) / 2
    return _choose(sound, (state.trial + updates, memory), (retreat, state.optimizer))


def _braked(point: Point) -> Point:
    """Coleman and Li's term slows a parameter that nears a bound, or early steps end in corners."""
    room = jnp.where(point.gradient > 0, point.unit, 1 - point.unit) + 1e-12
    brake = jnp.diag(0.5 * jnp.abs(point.gradient) / room)
    return point._replace(curvature=point.curvature + brake)


def _local_model(point: Point, loose: Any, unit: jax.Array) -> Any:
    """The quadratic model at a point, in the loose parameters only, in multiples of `unit`."""
    mask = jnp.broadcast_to(loose, point.gradient.shape) / jnp.sqrt(unit)
    curvature = lineax.MatrixLinearOperator(point.curvature * mask * mask[:, None])
    return optx.FunctionInfo.EvalGradHessian(
        point.value / unit, point.gradient * loose / unit, curvature
    )


def _newton(point: Point, loose: jax.Array, damping: jax.Array, radius: jax.Array) -> jax.Array:
    model = _local_model(point, loose, damping)
    return _DESCENT.step(radius, _DESCENT.query(point.unit, model, None))[0]


def _differentiable(evaluate: Callable[[jax.Array], Point]) -> Callable[[jax.Array], jax.Array]:
    """The objective's value for optimisers with a line search. It is flat outside the box."""

    @jax.custom_jvp
    def value(unit: jax.Array) -> jax.Array:
        return evaluate(jnp.clip(unit, 0, 1)).value

    @value.defjvp
    def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        point = evaluate(jnp.clip(primals[0], 0, 1))
        return point.value, jnp.where(point.unit == primals[0], point.gradient, 0.0) @ tangents[0]

    return value
