"""Any Optax optimiser, behind one interface: a step from a point of the unit box.

Optax's optimisers differ in what they take. Some want the objective's value or the objective
itself, `lookahead` wants two sets of parameters, `MultiSteps` is a class of its own, and some keep
random keys, which NumPy cannot hold. The search sees none of that.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from bonejax.errors import InputError
from bonejax.fitting.objective import Point, Rows, assess
from bonejax.outputs import Traced
from bonejax.ranges import Box


class Memory(NamedTuple):
    """What an optimiser carries from step to step."""

    state: Any
    slow: Any  # the slow parameters of `lookahead`, or None


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """An Optax transformation, with the way to call it.

    Attributes:
        lookahead: Whether it takes `optax.LookaheadParams`. The search follows the fast ones.
        extras: The keyword arguments that its `update` is given.
    """

    transformation: optax.GradientTransformation
    lookahead: bool = False
    extras: tuple[str, ...] = ("value", "grad", "value_fn")

    def start(self, unit: jax.Array) -> Memory:
        """The memory before the first step, with each random key as a plain array."""
        return _without_keys(self._initial(unit))

    def step(
        self, point: Point, memory: Memory, evaluate: Callable[[jax.Array], Point]
    ) -> tuple[jax.Array, Memory]:
        """The change to make to a point, and the new memory."""
        memory = _with_keys(memory, jax.eval_shape(self._initial, point.unit))
        offered = _extra_arguments(point, evaluate)
        extras = {name: offered[name] for name in self.extras}
        update = optax.with_extra_args_support(self.transformation).update
        parameters = self._parameters(point.unit, memory.slow)
        change: Any
        change, state = update(point.gradient, memory.state, parameters, **extras)
        if not self.lookahead:
            return change, _without_keys(Memory(state, None))
        slow = jnp.clip(memory.slow + change.slow, 0, 1)
        return change.fast, _without_keys(Memory(state, slow))

    def _initial(self, unit: jax.Array) -> Memory:
        slow = unit if self.lookahead else None
        return Memory(self.transformation.init(self._parameters(unit, slow)), slow)

    def _parameters(self, fast: jax.Array, slow: Any) -> Any:
        return optax.LookaheadParams(fast, slow) if self.lookahead else fast


# Optax does not say what an optimiser needs, and its line searches refuse arguments that they do
# not know. So each convention is tried: the usual one, then Sophia's, then that of opaque SAM.
_EXTRAS = (
    ("value", "grad", "value_fn"),
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("grad_fn",),
    ("value",),
    (),
)


def adapt(given: Any, size: int) -> Optimizer:
    """Find how to call a user's optimiser on `size` parameters, or refuse it with the reason."""
    if isinstance(given, Optimizer):
        return given
    if isinstance(given, optax.MultiSteps):
        given = optax.GradientTransformationExtraArgs(given.init, given.update)
    if not isinstance(given, optax.GradientTransformation):
        raise InputError(f"optimizer takes one of Optax's, as optax.adam(0.05), not {given!r:.60}.")
    lookahead = _takes_lookahead(given, size)
    errors = []
    for extras in _EXTRAS:
        optimizer = Optimizer(given, lookahead, extras)
        try:
            _rehearse(optimizer, size)
        except Exception as error:  # each optimiser fails in a way of its own
            errors.append(error)
        else:
            return optimizer
    name = _name(given)
    first_line = str(errors[0]).strip().partition("\n")[0].rstrip(".:")
    reason = f"It failed with {type(errors[0]).__name__}: {first_line:.200}"
    if "differentially_private" in name:
        reason = "This one, like dpsgd, needs a gradient for each example"
    raise InputError(
        f"The optimizer ({name}) cannot be used in a fit, which gives it one vector of parameters, "
        f"one gradient and the objective. {reason}. Choose another, such as optax.adam(0.05)."
    ) from errors[0]


def _takes_lookahead(given: optax.GradientTransformation, size: int) -> bool:
    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(given.init, optax.LookaheadParams.init_synced(jnp.zeros(size)))
    except Exception:  # then it takes plain parameters, or `_rehearse` will say why not
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _rehearse(optimizer: Optimizer, size: int) -> None:
    """Trace one step on a paraboloid, which raises whatever the real step would."""

    def paraboloid(unit: jax.Array) -> Point:
        return Point(unit, unit @ unit / 2, unit, jnp.eye(size), None, None, None)

    def one_step(unit: jax.Array) -> jax.Array:
        before = optimizer.start(unit)
        change, after = optimizer.step(paraboloid(unit), before, paraboloid)
        if jnp.shape(change) != unit.shape:
            raise ValueError(f"its update has the shape {jnp.shape(change)}, not {unit.shape}.")
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, before):
            raise ValueError("its state changes shape from one step to the next.")
        return change

    jax.eval_shape(jax.vmap(one_step), jax.ShapeDtypeStruct((1, size), float))


def _name(given: optax.GradientTransformation) -> str:
    """The functions that made an optimiser and its parts, since Optax keeps no other name."""
    names: list[str] = []
    pending: list[Any] = [given.init, given.update]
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
            names += item.__qualname__.split(".<locals>.")[-2:-1]
            with contextlib.suppress(ValueError):  # a variable that was never set
                pending += [cell.cell_contents for cell in item.__closure__ or ()]
    plumbing = ("chain", "with_extra_args_support", "identity", "scale")
    return ", ".join(name for name in dict.fromkeys(names) if name not in plumbing) or "your own"


# Random keys


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(memory: Memory) -> Memory:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, memory)


def _with_keys(memory: Memory, like: Memory) -> Memory:
    def restored(leaf: jax.Array, example: Any) -> jax.Array:
        if not _is_key(example):
            return leaf
        return jax.random.wrap_key_data(
            leaf, impl=jax.random.key_impl(jnp.zeros((), example.dtype))
        )

    return jax.tree.map(restored, memory, like)


# The objective, as optimisers ask for it


def _extra_arguments(point: Point, evaluate: Callable[[jax.Array], Point]) -> dict[str, Any]:
    value_fn = _differentiable(evaluate)

    def quadratic(unit: jax.Array) -> jax.Array:
        """Sophia differentiates twice, and so sees the Gauss-Newton curvature."""
        step = unit - point.unit
        return point.value + step @ (point.gradient + point.curvature @ step / 2)

    def grad_fn(unit: jax.Array, _step: Any) -> jax.Array:
        return jax.grad(value_fn)(unit)

    functions = {"value_fn": value_fn, "obj_fn": quadratic, "grad_fn": grad_fn}
    return {"value": point.value, "grad": point.gradient, **functions}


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


# For a batch of starts


@functools.partial(jax.jit, static_argnums=0)
def initial_memories(optimizer: Optimizer, starts: jax.Array) -> Memory:
    """Each start's memory before its first step."""
    return jax.vmap(optimizer.start)(starts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def updates(
    model: Traced,
    optimizer: Optimizer,
    arguments: tuple[Any, ...],
    box: Box,
    rows: Rows,
    points: Point,
    memories: Memory,
) -> tuple[jax.Array, Memory]:
    """Each start's change, and its new memory."""

    def evaluate(unit: jax.Array) -> Point:
        return assess(rows, unit, *model(*arguments, box.values(unit), box.slopes(unit)))

    return jax.vmap(functools.partial(optimizer.step, evaluate=evaluate))(points, memories)
