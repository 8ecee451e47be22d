"""The search in the unit box: an Optax optimiser, then Levenberg-Marquardt, in one compiled loop.

The two share one evaluation of the objective, because each copy of the solver takes seconds to
compile. So this steps the parts of Optimistix's solver itself, which also lets it hold bounds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix as optx
from jax import lax

from bonejax.analysis.batches import compiler_options
from bonejax.analysis.tracing import Traced
from bonejax.fitting.objective import Objective, Point

DEFAULT_OPTIMIZER = optax.adam(0.05)
_DESCENT: Any = optx.DampedNewtonDescent(lineax.LU())
_TRUST: Any = optx.ClassicalTrustRegion(0.6, 0.05, 5.0, 0.125)
# A search has converged when chi-square could fall by no more than this: 3 % of a standard error.
_SETTLED = 1e-3
# The most starts in one batch. A finished one gives up its place, so that slow ones hold few back.
BATCH = 8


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


def start_points(first: np.ndarray, count: int, seed: int) -> np.ndarray:
    """One point of the unit box, then a Latin hypercube, which covers each side evenly."""
    random = np.random.default_rng(seed)
    cells = random.permuted(np.tile(np.arange(count - 1), (len(first), 1)), axis=1).T
    return np.vstack([first, (cells + random.random(cells.shape)) / max(count - 1, 1)])


def search(
    goal: Objective,
    starts: np.ndarray,
    optimizer: optax.GradientTransformation,
    budget: Budget,
    movable: Any = True,
    watch: Callable[[Search], None] = lambda _: None,
) -> Search:
    """Run every start to its end. `watch` sees the state every few steps."""
    count, size = starts.shape
    avals: list[Any] = [atom.aval for atom in goal.function.jaxpr.outvars]
    blank = Point(*(np.zeros(aval.shape) for aval in avals))._replace(value=np.float64(np.inf))
    one = Search(
        blank,
        None,
        None,
        None,
        _TRUST.init(None, None),
        np.float64(1),
        np.int32(0),
        np.int32(0),
        np.False_,
        np.False_,
    )
    state = jax.tree.map(lambda x: np.full((count, *np.shape(x)), x), one)._replace(
        trial=starts,
        movable=np.full((count, size), movable),
        optimizer=jax.tree.map(np.asarray, _initial(optimizer, starts)),
    )
    advance, limits = _compiled(goal.function, optimizer), Budget(*map(np.int32, budget))
    while not state.done.all():
        chosen = np.lexsort((state.steps, state.done))[:BATCH]
        moved = advance(goal.arguments, limits, jax.tree.map(lambda x, i=chosen: x[i], state))
        state = jax.tree.map(functools.partial(_with_rows, chosen), state, moved)
        watch(state)
    return state


def _with_rows(rows: np.ndarray, array: np.ndarray, new: jax.Array) -> np.ndarray:
    array = array.copy()
    array[rows] = new
    return array


@functools.partial(jax.jit, static_argnums=0)
def _initial(optimizer: optax.GradientTransformation, starts: jax.Array) -> Any:
    return jax.vmap(optimizer.init)(starts)


@functools.lru_cache(maxsize=32)
def _compiled(function: Traced, optimizer: optax.GradientTransformation) -> Callable[..., Search]:
    def advance(arguments: Any, budget: Budget, state: Search) -> Search:
        step = functools.partial(_step, functools.partial(function, *arguments), optimizer, budget)

        def body(carry: tuple[Any, Search]) -> tuple[Any, Search]:
            if len(state.done) > 1:
                return carry[0] + 1, jax.vmap(step)(carry[1])
            alone = step(jax.tree.map(lambda x: x[0], carry[1]))
            return carry[0] + 1, jax.tree.map(lambda x: x[None], alone)

        # It returns every few steps, so that progress shows and Ctrl-C is heard.
        return lax.while_loop(lambda c: (c[0] < 5) & ~jnp.all(c[1].done), body, (0, state))[1]

    return jax.jit(advance, compiler_options=compiler_options())


def _choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), chosen, otherwise)


def _step(
    evaluate: Callable[[jax.Array], Point], optimizer: Any, budget: Budget, state: Search
) -> Search:
    # A finished start is given no numbers, so that its solve ends at once.
    point = evaluate(jnp.where(state.done, jnp.nan, state.trial))
    improved, polishing = point.value < state.best.value, state.steps > budget.optax
    best = _choose(improved, point, state.best)

    tried = optx.FunctionInfo.Eval(jnp.where(improved, point.value, jnp.inf) / state.damping)
    before = _local_model(state.best, True, state.damping)
    radius, _, _, trust = _TRUST.step(
        ~polishing, state.best.unit, state.trial, before, tried, state.trust
    )
    radius, trust = _choose(polishing, (radius, trust), (jnp.ones(()), state.trust))
    damping = jnp.where(polishing, state.damping, 1e-3 * jnp.max(jnp.diag(best.curvature)) + 1e-100)
    pinned = ((best.unit <= 0) & (best.gradient > 0)) | ((best.unit >= 1) & (best.gradient < 0))
    loose = state.movable & ~pinned
    # Coleman and Li's term slows a parameter that nears a bound, or early steps end in corners.
    room = jnp.where(best.gradient > 0, best.unit, 1 - best.unit) + 1e-12
    braked = best.curvature + jnp.diag(0.5 * jnp.abs(best.gradient) / room)
    polished = best.unit + _newton(best._replace(curvature=braked), loose, damping, radius)

    updates, memory = optax.with_extra_args_support(optimizer).update(
        point.gradient * state.movable,
        state.optimizer,
        state.trial,
        value=point.value,
        grad=point.gradient * state.movable,
        value_fn=_differentiable(evaluate),
    )
    sound = jnp.isfinite(point.value) & jnp.all(jnp.isfinite(updates))
    stepped = jnp.where(sound, state.trial + updates, (state.trial + best.unit) / 2)
    trial = jnp.clip(jnp.where(state.steps < budget.optax, stepped, polished), 0, 1)

    # What a full Gauss-Newton step would still gain. The ridge stands for the walls of the box.
    ridge = 1e-2 * jnp.minimum(best.misfit, 1) + 1e-12 * damping
    gain = -best.gradient @ _newton(best, loose, ridge, jnp.ones(()))
    usable, rejections = (
        jnp.isfinite(best.value),
        jnp.where(improved | ~polishing, 0, state.rejections + 1),
    )
    converged = usable & (gain <= _SETTLED * jnp.maximum(best.misfit / len(best.sigma), 1))
    # The solver's own error ends the descent, with steps that are refused for no better reason.
    stalled = (gain <= 1e-8 * best.misfit) | (converged & (rejections > 2)) | (rejections > 15)
    stalled |= jnp.max(jnp.abs(trial - best.unit)) < 1e-11
    done = ~usable | (polishing & stalled) | (state.steps >= budget.optax + budget.polish)
    memory = _choose(sound, memory, state.optimizer)
    after = Search(
        best,
        trial,
        state.movable,
        memory,
        trust,
        damping,
        state.steps + 1,
        rejections,
        converged,
        done,
    )
    return _choose(state.done, state, after)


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
