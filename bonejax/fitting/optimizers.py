"""Any Optax optimiser, behind one interface: a step from a point of the unit box.

Optax's optimisers differ in what they take. Some want the objective's value or the objective
itself, `lookahead` wants two sets of parameters, `MultiSteps` is a class of its own, and some keep
random keys, which NumPy cannot hold. The search sees none of that: it calls `initial_memories`
once, and then `propose_step`.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from bonejax.errors import InputError
from bonejax.fitting.objective import Objective, Point, in_batches, point_from
from bonejax.fitting.rows import Rows
from bonejax.outputs import Traced
from bonejax.ranges import Box

# The objective at any coordinates, for an optimiser that tries points of its own.
_Evaluate = Callable[[jax.Array], Point]

# The keyword arguments that an optimiser's `update` may want. Optax does not say which, and its
# line searches refuse any that they do not know, so each set is tried in turn.
_USUAL_KEYWORDS = ("value", "grad", "value_fn")
_KEYWORD_CONVENTIONS = (
    _USUAL_KEYWORDS,
    (*_USUAL_KEYWORDS, "obj_fn", "grad_fn"),  # Sophia
    ("grad_fn",),  # sharpness-aware minimisation (SAM), in its opaque mode
    ("value",),
    (),
)
# Parts of nearly every optimiser, which would not help a user to recognise theirs.
_COMMON_PARTS = ("chain", "with_extra_args_support", "identity", "scale")


class Memory(NamedTuple):
    """What an optimiser carries from one iteration to the next."""

    state: optax.OptState
    slow: jax.Array | None  # the slow parameters of `lookahead`


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax transformation, with the way to call it.

    Attributes:
        transformation: The optimiser itself.
        lookahead: Whether it takes `optax.LookaheadParams`. The search follows the fast ones.
        keywords: The keyword arguments that its `update` is given.
    """

    transformation: optax.GradientTransformation
    lookahead: bool = False
    keywords: tuple[str, ...] = _USUAL_KEYWORDS

    def start(self, coordinates: jax.Array) -> Memory:
        """The memory before the first step, with each random key as a plain array."""
        return _unwrap_keys(self._initial_memory(coordinates))

    def step(self, point: Point, memory: Memory, evaluate: _Evaluate) -> tuple[jax.Array, Memory]:
        """The change to make to a point's coordinates, and the new memory."""
        memory = _wrap_keys(memory, like=jax.eval_shape(self._initial_memory, point.coordinates))
        offered = _keyword_arguments(point, evaluate)
        wanted = {name: offered[name] for name in self.keywords}
        update = optax.with_extra_args_support(self.transformation).update
        parameters = self._parameters(point.coordinates, memory.slow)
        change: PyTree
        change, state = update(point.gradient, memory.state, parameters, **wanted)
        if not self.lookahead:
            return change, _unwrap_keys(Memory(state, slow=None))
        # The search keeps the fast parameters in the box, but never sees the slow ones.
        slow = jnp.clip(memory.slow + change.slow, 0, 1)
        return change.fast, _unwrap_keys(Memory(state, slow))

    def _initial_memory(self, coordinates: jax.Array) -> Memory:
        slow = coordinates if self.lookahead else None
        return Memory(self.transformation.init(self._parameters(coordinates, slow)), slow)

    def _parameters(self, fast: np.ndarray | jax.Array, slow: jax.Array | None) -> optax.Params:
        return fast if slow is None else optax.LookaheadParams(fast, slow)


# Adam's steps are about as long as its learning rate, which is here a twentieth of each range.
DEFAULT_OPTIMIZER = Optimizer(optax.adam(learning_rate=0.05))


# What the search calls, with a row for each start


def initial_memories(objective: Objective, optimizer: Optimizer, starts: np.ndarray) -> Memory:
    """Each start's memory before its first step."""
    return in_batches(functools.partial(_start_batch, optimizer), objective.batch_size, starts)


def propose_step(
    objective: Objective, optimizer: Optimizer, points: Point, memories: Memory
) -> tuple[np.ndarray, Memory]:
    """Each start's change of coordinates, and its new memory."""
    step = functools.partial(
        _step_batch,
        objective.predict_with_jacobian,
        optimizer,
        objective.arguments,
        objective.box,
        objective.rows,
    )
    return in_batches(step, objective.batch_size, points, memories)


@functools.partial(jax.jit, static_argnums=0)
def _start_batch(optimizer: Optimizer, starts: jax.Array) -> Memory:
    return jax.vmap(optimizer.start)(starts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step_batch(
    model: Traced,
    optimizer: Optimizer,
    arguments: tuple[PyTree, ...],
    box: Box,
    rows: Rows,
    points: Point,
    memories: Memory,
) -> tuple[jax.Array, Memory]:
    def evaluate(coordinates: jax.Array) -> Point:
        predicted, jacobian = model(*arguments, box.values(coordinates), box.slopes(coordinates))
        return point_from(rows, cast(np.ndarray, coordinates), predicted, jacobian)

    return jax.vmap(functools.partial(optimizer.step, evaluate=evaluate))(points, memories)


# Finding out how to call a user's optimiser


def adapt_optimizer(given: object, parameter_count: int) -> Optimizer:
    """Find how to call a user's optimiser, or refuse it with the reason. Nothing is compiled."""
    if isinstance(given, optax.MultiSteps):
        given = optax.GradientTransformationExtraArgs(given.init, given.update)
    if not isinstance(given, optax.GradientTransformation):
        raise InputError(f"optimizer takes one of Optax's, as optax.adam(0.05), not {given!r:.60}.")
    lookahead = _takes_lookahead(given, parameter_count)
    errors = []
    for keywords in _KEYWORD_CONVENTIONS:
        optimizer = Optimizer(given, lookahead, keywords)
        try:
            _trace_one_step(optimizer, parameter_count)
        except Exception as error:  # each optimiser fails in a way of its own
            errors.append(error)
        else:
            return optimizer
    # The failure under the usual convention is the likeliest to show the real cause.
    raise _refusal(given, errors[0]) from errors[0]


def _takes_lookahead(given: optax.GradientTransformation, parameter_count: int) -> bool:
    """Whether `lookahead` is anywhere in an optimiser, which shows in the state that it builds."""

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    parameters = optax.LookaheadParams.init_synced(jnp.zeros(parameter_count))
    try:
        state = jax.eval_shape(given.init, parameters)
    except Exception:  # then it takes plain parameters, or `_trace_one_step` will say why not
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _trace_one_step(optimizer: Optimizer, parameter_count: int) -> None:
    """Trace a step on a paraboloid, which raises whatever a step on the real objective would."""

    def paraboloid(coordinates: jax.Array) -> Point:
        """The objective if the residuals were the coordinates themselves."""
        x = cast(np.ndarray, coordinates)
        return Point(
            coordinates=x,
            value=x @ x / 2,
            gradient=x,
            curvature=np.eye(parameter_count),
            misfit=x @ x,
            predicted=x,
            sigma=np.ones(parameter_count),
        )

    def one_step(coordinates: jax.Array) -> jax.Array:
        before = optimizer.start(coordinates)
        change, after = optimizer.step(paraboloid(coordinates), before, paraboloid)
        if jnp.shape(change) != coordinates.shape:
            raise ValueError(
                f"its update has the shape {jnp.shape(change)}, not {coordinates.shape}."
            )
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, before):
            raise ValueError("its state changes shape from one step to the next.")
        return change

    jax.eval_shape(jax.vmap(one_step), jax.ShapeDtypeStruct((1, parameter_count), float))


def _refusal(given: optax.GradientTransformation, error: Exception) -> InputError:
    name = _name_of(given)
    if "differentially_private" in name:
        reason = "This one, like dpsgd, needs a gradient for each example"
    else:
        first_line = str(error).strip().partition("\n")[0].rstrip(".:")
        reason = f"It failed with {type(error).__name__}: {first_line:.200}"
    return InputError(
        f"The optimizer ({name}) cannot be used in a fit, which gives it one vector of parameters, "
        f"one gradient and the objective. {reason}. Choose another, such as optax.adam(0.05)."
    )


def _name_of(given: optax.GradientTransformation) -> str:
    """The functions that made an optimiser and its parts, since Optax keeps no other name.

    An optimiser is a pair of closures, with names such as `scale_by_adam.<locals>.init_fn`. Those
    that it wraps are among the variables that they close over, which are searched breadth first.
    """
    names: list[str] = []
    pending: list[object] = [given.init, given.update]
    seen: set[int] = set()
    while pending:
        item = pending.pop(0)
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, list | tuple):
            pending += item
        elif inspect.ismethod(item):
            names.append(type(item.__self__).__name__)
        elif inspect.isfunction(item):
            *enclosing, _ = item.__qualname__.split(".<locals>.")
            if enclosing:
                names.append(enclosing[-1])
            with contextlib.suppress(ValueError):  # a variable that was never set
                pending += [cell.cell_contents for cell in item.__closure__ or ()]
    telling = [name for name in dict.fromkeys(names) if name not in _COMMON_PARTS]
    return ", ".join(telling) or "your own"


# The objective, in the forms that optimisers ask for


def _keyword_arguments(point: Point, evaluate: _Evaluate) -> dict[str, object]:
    """Every keyword argument that some optimiser's `update` takes, under Optax's name for it."""
    value_fn = _differentiable_value(evaluate)

    def quadratic_model(coordinates: jax.Array) -> jax.Array:
        """Sophia differentiates twice, and so sees the Gauss-Newton curvature."""
        step = coordinates - point.coordinates
        return point.value + step @ (point.gradient + point.curvature @ step / 2)

    def grad_fn(coordinates: jax.Array, _iteration: jax.Array) -> jax.Array:
        return jax.grad(value_fn)(coordinates)

    return {
        "value": point.value,
        "grad": point.gradient,
        "value_fn": value_fn,
        "obj_fn": quadratic_model,
        "grad_fn": grad_fn,
    }


def _differentiable_value(evaluate: _Evaluate) -> Callable[[jax.Array], jax.Array]:
    """The objective's value, for optimisers with a line search. It is flat outside the box.

    Each evaluation brings its own gradient, so JAX is given that rather than left to derive one.
    """

    @jax.custom_jvp
    def value(coordinates: jax.Array) -> jax.Array:
        return jnp.asarray(evaluate(jnp.clip(coordinates, 0, 1)).value)

    @value.defjvp
    def value_jvp(
        primals: tuple[jax.Array], tangents: tuple[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        (coordinates,) = primals
        (tangent,) = tangents
        point = evaluate(jnp.clip(coordinates, 0, 1))
        is_inside = point.coordinates == coordinates
        return jnp.asarray(point.value), jnp.where(is_inside, point.gradient, 0.0) @ tangent

    return value


# Random keys, which are kept as their raw data between iterations


def _is_key(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _unwrap_keys(memory: Memory) -> Memory:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, memory)


def _wrap_keys(memory: Memory, like: Memory) -> Memory:
    """Undo `_unwrap_keys`. Only the types of `like` are read, to tell which leaves were keys."""

    def wrap(leaf: jax.Array, example: jax.ShapeDtypeStruct) -> jax.Array:
        if not _is_key(example):
            return leaf
        generator = jax.random.key_impl(jnp.zeros((), example.dtype))
        return jax.random.wrap_key_data(leaf, impl=generator)

    return jax.tree.map(wrap, memory, like)
