"""Pytrees that have a scenario's structure and are not one scenario: derivatives, and stacks.

JAX rebuilds a gradient in the structure of the argument, so its type cannot tell it from a
scenario. Nor can its values: a gradient may happen to lie in every parameter's range. A scenario
therefore carries one more leaf, its marker, which is 1 and on which no result depends. Any
derivative has exactly 0 there, and in a stack the marker has the shape of the stack.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import as_leaf, is_traced
from bonejax.core.assembly import Assembly, given_initial_values, marker_of, parts, qualified
from bonejax.core.parameters import check, declarations, in_range
from bonejax.core.parts import Model, Part, was_constructed
from bonejax.core.static import is_numeric
from bonejax.errors import InputError, UnknownName

_Assembly = TypeVar("_Assembly", bound=Assembly)
_Value = TypeVar("_Value")

# Weight decay shrinks the marker with every other leaf. This near to 1, it still counts as 1.
_MARKER_DRIFT = 0.5
# A marker that counts as neither 0 nor 1, so that the parameters' ranges decide.
_UNDECIDED = 0.25


def marker_for(model: Model) -> jax.Array:
    """The marker of a new scenario. Its model may be a stack, or the gradient of a bare model."""
    one = as_leaf("marker", 1.0)
    if was_constructed(model):
        return one
    if shape := _shape_of_stacked_model(model):
        return jnp.broadcast_to(one, shape)
    try:
        check(model)
    except InputError:
        return as_leaf("marker", _UNDECIDED)
    return one


def is_gradient(scenario: Assembly) -> bool:
    """Whether it is known now to hold derivatives, or an optimiser's updates made from them."""
    marker = marker_of(scenario)
    is_known = isinstance(marker, jax.Array | np.ndarray | float) and not is_traced(marker)
    return is_known and not np.asarray(marker).any()


def is_derivative(scenario: Assembly) -> bool:
    """As `is_gradient`, or its marker is gone: filtered out, or a Hessian's inner scenario."""
    return not is_numeric(marker_of(scenario)) or is_gradient(scenario)


def holds_values(scenario: Assembly) -> bool | jax.Array:
    """Whether formulas may be run on its parameters. It is an array if that is not known yet.

    Arithmetic on every leaf, such as a penalty on their squares or a scaling, leaves the marker
    at neither 0 nor 1. The ranges of the model's parameters then decide.
    """
    if is_derivative(scenario):
        return False
    marker = marker_of(scenario)
    if not is_traced(marker) and np.all(np.abs(np.asarray(marker) - 1) < _MARKER_DRIFT):
        return True
    is_near_one = jnp.abs(marker - 1) < _MARKER_DRIFT
    return jnp.all(is_near_one | ((marker != 0) & in_range(scenario.model)))


def no_derivative(name: str) -> UnknownName:
    """The error for asking a gradient for a value that follows a formula."""
    return UnknownName(
        f"This is a gradient or an update, not a scenario, and it has no entry for {name}: that "
        "value followed a formula, or was filtered out. To get its derivative, give it a value "
        f"first: differentiate at scenario.replace({{{name!r}: scenario[{name!r}]}})."
    )


@jax.tree_util.register_pytree_node_class
class Derivatives(dict[str, jax.Array]):
    """A gradient's entries by name, which explains why a derived parameter is not among them."""

    def __missing__(self, name: str) -> jax.Array:
        raise no_derivative(name)

    def tree_flatten(self) -> tuple[list[jax.Array], tuple[str, ...]]:
        """The entries and their names. JAX would take a subclass of `dict` for one leaf."""
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], entries: Iterable[jax.Array]) -> "Derivatives":
        """The inverse of `tree_flatten`."""
        return cls(zip(names, entries, strict=True))


def stack_shape(scenario: Assembly) -> tuple[int, ...]:
    """The leading axes that every leaf has, in a stack of scenarios or a Jacobian."""
    return getattr(marker_of(scenario), "shape", ())


def for_each_scenario(function: Callable[[_Assembly], _Value], scenario: _Assembly) -> _Value:
    """A function of one scenario, applied to it or to each in a stack."""
    shape = stack_shape(scenario)
    leading_axes = (np.shape(leaf)[: len(shape)] for leaf in jax.tree.leaves(scenario))
    if shape and all(axes == shape for axes in leading_axes):
        for _ in shape:
            function = jax.vmap(function)
    return function(scenario)


def _shape_of_stacked_model(model: Model) -> tuple[int, ...]:
    """The leading axes of a stack of models, which every parameter that is one number has."""
    single = [name for name, declared in declarations(type(model)).items() if not declared.many]
    values = [vars(model)[name] for name in single]
    shapes = {getattr(value, "shape", ()) for value in values if value is not None}
    return shapes.pop() if len(shapes) == 1 else ()


def _rebuilt_parts(scenario: Assembly) -> list[tuple[str, Part]]:
    """The parts that did not come straight from their constructors, with their names."""
    return [(owner, part) for owner, part in parts(scenario).items() if not was_constructed(part)]


def _stacked_values(scenario: Assembly) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and the shape of each value that has more axes than it was declared with."""
    for owner, part in _rebuilt_parts(scenario):
        values = vars(part)
        for field, declared in declarations(type(part)).items():
            shape = getattr(values[field], "shape", ())
            if len(shape) > (1 if declared.many else 0):
                yield qualified(owner, field), shape
    for state, value in given_initial_values(scenario).items():
        if shape := getattr(value, "shape", ()):
            yield f"initial.{state}", shape


def require_one_scenario(scenario: Assembly) -> None:
    """Refuse a gradient, a stack of scenarios, or a scenario that weight decay has spoilt."""
    if is_derivative(scenario):
        raise InputError(
            "This is a gradient, an update or a part of a scenario, not a scenario. Read its "
            "entries by name, as in gradient['nu'], or join it to the scenario with "
            "optax.apply_updates or equinox.combine."
        )
    stacked = next(_stacked_values(scenario), None)
    if stacked or stack_shape(scenario):
        name, shape = stacked or ("it", stack_shape(scenario))
        raise InputError(
            f"This is a stack of scenarios ({name} has shape {shape}), and one is needed. To run "
            "each, use jax.vmap, as in jax.vmap(lambda s: bonejax.simulate(s, times))(stack). "
            "To take one out, use jax.tree.map(lambda x: x[0], stack)."
        )
    require_every_parameter(scenario)
    # Arithmetic on an infinite value, such as a stop that never comes, gives NaN.
    for owner, part in _rebuilt_parts(scenario):
        for field, declared in declarations(type(part)).items():
            if declared.infinite and _is_known_nan(vars(part)[field]):
                check(part, [field], qualified(owner, ""))


def require_every_parameter(scenario: Assembly) -> None:
    """Refuse a scenario from which a filter has taken parameters."""
    for owner, part in _rebuilt_parts(scenario):
        values = vars(part)
        for field, declared in declarations(type(part)).items():
            if values[field] is None and not declared.derived:
                raise InputError(
                    f"{qualified(owner, field)} is None, as in one half of equinox.partition. "
                    "Join the halves with equinox.combine."
                )


def _is_known_nan(value: jax.Array | None) -> bool:
    return value is not None and not is_traced(value) and bool(np.isnan(np.asarray(value)).any())
