"""The search in the unit box: every start, in batches, through one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from bonejax.analysis.batches import compiler_options
from bonejax.analysis.sampling import unit_sample
from bonejax.analysis.tracing import Traced
from bonejax.fitting.objective import Objective, Point
from bonejax.fitting.step import Budget, Search, take_step, unstarted

DEFAULT_OPTIMIZER = optax.adam(0.05)
# The most starts in one batch. A finished one gives up its place, so that slow ones hold few back.
BATCH = 8


def start_points(first: np.ndarray, count: int, seed: int) -> np.ndarray:
    """One point of the unit box, then a Latin hypercube, which covers each side evenly."""
    if count == 1:  # which spares importing SciPy's samplers
        return first[None]
    return np.vstack([first, unit_sample("lhs", count - 1, len(first), seed, least=1)])


def search(
    goal: Objective,
    starts: np.ndarray,
    optimizer: optax.GradientTransformation,
    budget: Budget,
    movable: Any = True,
    watch: Callable[[Search], None] = lambda _: None,
) -> Search:
    """Run every start to its end. `watch` sees the state every few steps."""
    one = unstarted(Point(*(np.zeros(x.shape) for x in goal.function.results)))
    state = jax.tree.map(lambda x: np.full((len(starts), *np.shape(x)), x), one)._replace(
        trial=starts,
        movable=np.full(starts.shape, movable),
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
        step = functools.partial(
            take_step, functools.partial(function, *arguments), optimizer, budget
        )

        def body(carry: tuple[Any, Search]) -> tuple[Any, Search]:
            if len(state.done) > 1:
                return carry[0] + 1, jax.vmap(step)(carry[1])
            alone = step(jax.tree.map(lambda x: x[0], carry[1]))
            return carry[0] + 1, jax.tree.map(lambda x: x[None], alone)

        # It returns every few steps, so that progress shows and Ctrl-C is heard.
        return lax.while_loop(lambda c: (c[0] < 5) & ~jnp.all(c[1].done), body, (0, state))[1]

    return jax.jit(advance, compiler_options=compiler_options())
