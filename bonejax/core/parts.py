"""The parts of a scenario: one `Model`, which is the bone, and any `Intervention`s done to it.

These are the two interfaces that users implement. Each part declares its parameters as fields,
describes its states with `State`, and returns its equations as `Terms`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.core.arrays import ByIdentity, as_leaf, is_traced, require_float64
from bonejax.core.parameters import Declaration, Scalar, check, declarations
from bonejax.core.settling import settled_state
from bonejax.core.static import has_stand_ins, is_numeric, with_stand_ins, without_stand_ins
from bonejax.errors import unknown

_Module = TypeVar("_Module", bound=eqx.Module)
_Part = TypeVar("_Part", bound="Part")

# States, inputs, rates or observed quantities, by name.
Values = Mapping[str, Scalar]
NOTHING: Values = MappingProxyType({})
# The kinds of state that may be negative.
SIGNED_KINDS = ("signed", "accumulator")

_CONSTRUCTED = ByIdentity[bool]()


class State(NamedTuple):
    """A quantity that a differential equation governs.

    Attributes:
        initial: Its value on day 0.
        unit: Such as `"pM"`.
        meaning: A few words, for tables and files.
        scale: Its usual size, for the solver's tolerances. By default the initial value's
            size, or 1 if that is zero.
        kind: A `"density"` can regrow from a tiny value, so it is solved to a relative accuracy,
            and a steady state needs it positive. An `"amount"` may run down to zero. A `"signed"`
            state may be negative. An `"accumulator"` may be too, feeds back into nothing but
            accumulators, and has no steady value.
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    scale: ArrayLike | None = None
    kind: Literal["density", "amount", "signed", "accumulator"] = "density"


class Terms(NamedTuple):
    """What a part's equations give at one moment.

    Attributes:
        rates: Each state's time derivative, by the state's name.
        observed: Any other quantity that users may ask for, by name.
        inputs: From an intervention, what it adds to the model's inputs, by name.
    """

    rates: Values = NOTHING
    observed: Values = NOTHING
    inputs: Values = NOTHING


class Part(eqx.Module):
    """A module whose fields are declared parameters, held as float64 arrays and kept in range.

    Other fields may hold anything, such as a neural network. Their arrays and floats are leaves,
    and their functions, text and other objects are static.
    """

    # The unit and the meaning of each entry in `Terms.observed`.
    observables: ClassVar[Mapping[str, tuple[str, str]]] = {}

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        """Catch a misspelt keyword before Python does, to suggest the right one."""
        if keywords and (known := _keywords(cls)) is not None:
            for name in keywords:
                if name not in known:
                    raise unknown("parameter", name, known, f" of {cls.__name__}")
        return super().__new__(cls)

    def __check_init__(self) -> None:
        # Equinox calls this after any `__init__`, even one that a subclass has written.
        require_float64()
        for name, declaration in declarations(type(self)).items():
            object.__setattr__(self, name, _as_field(name, declaration, getattr(self, name)))
        check(self)
        _CONSTRUCTED.remember(self, True)
        if not is_traceable(self):
            vars(self).update(with_stand_ins(_undeclared_values(self)))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        # cloudpickle sends a class from a script or a notebook by making an empty one and then
        # filling it in. By then Equinox has told JAX that it has no fields, so JAX would drop them.
        rebuilt = jax.tree.map(lambda leaf: leaf, self)
        pickled = (field.name for field in dataclasses.fields(self) if field.name in state)
        if any(name not in vars(rebuilt) for name in pickled):
            object.__setattr__(self, "__class__", _with_fields_registered(type(self)))
        # A pickle lacks any parameter that its class has gained since, which takes its default.
        # This comes last, because only the class above knows what its bases have gained.
        for name, declaration in declarations(type(self)).items():
            if name not in vars(self) and declaration.default is not ...:
                vars(self)[name] = _as_field(name, declaration, declaration.default)

    if not TYPE_CHECKING:  # or a checker would accept any attribute

        def __getattribute__(self, name: str) -> Any:
            # A method is bound to a copy without stand-ins, so that `self.mode is Mode.A` holds.
            found = super().__getattribute__(name)
            # Equinox returns a bound method as a module.
            if isinstance(found, eqx.Module) and inspect.isfunction(getattr(type(self), name, 0)):
                values = _undeclared_values(self)
                if values and name not in values and has_stand_ins(values):
                    return getattr(replace_unchecked(self, without_stand_ins(values)), name)
            return found

    def __repr__(self) -> str:
        arguments = []
        for field in dataclasses.fields(self):
            value = printable(getattr(self, field.name))
            # Comparing an array gives an array and not False, so that field is shown.
            is_default = not is_traced(value) and (value != field.default) is False
            if not is_default:
                text = repr(value)
                if "\n" in text:  # a network prints every layer
                    text = f"{type(value).__name__}(...)"
                arguments.append(f"{field.name}={text:.80}")
        return f"{type(self).__name__}({', '.join(arguments)})"

    def states(self) -> dict[str, State]:
        """The states, by name."""
        return {}


class Model(Part):
    """A set of equations, with its parameters as fields.

    A subclass declares its fields with `parameter`, and gives `states` and `equations`.

    Attributes:
        inputs: What interventions may add to. Each is zero in health. An input that shares its
            name with an observable is that ligand's outside supply, and a solve fails if a
            negative supply drives the ligand below zero.
        observables: The unit and the meaning of each observed quantity, by name.
    """

    inputs: ClassVar[tuple[str, ...]] = ()

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """The rates and observables on day `t`, for states `y` and inputs `u`, both by name."""
        raise NotImplementedError(f"{type(self).__name__} must define equations(self, t, y, u).")

    def derive(self) -> dict[str, Any]:
        """The formulas for the parameters whose default is `None`."""
        return {}

    def settle(self, guess: Mapping[str, float]) -> dict[str, jax.Array]:
        """The stable state that the named states relax to from `guess`, with no intervention.

        It is for `derive`, in a model that starts at a steady state with no formula. Their rates
        may not depend on a derived parameter or on another state. It is NaN if there is none.
        """
        # The derived parameters have no values yet, but the other equations must still run.
        derived = [name for name, each in declarations(type(self)).items() if each.derived]
        placeholders = dict.fromkeys(derived, jnp.ones(()))
        model = replace_unchecked(with_static_fields(self), placeholders)
        values = settled_state(model, tuple(guess.items()), may_conserve_totals(self))
        return dict(zip(guess, values, strict=True))


class Intervention(Part):
    """Something that adds to a model's inputs, with its parameters as fields.

    A subclass declares its fields with `parameter`, and gives whichever methods it needs.
    Its equations may vary in time in any way, but are solved quickest if each sudden change is
    one of the switches that it declares.

    Attributes:
        observables: The unit and the meaning of each observed quantity, by name.
    """

    # A subclass sets this if its declared ranges keep every dose from coming before day 0.
    _refuses_early_doses: ClassVar[bool] = False

    def switches(self) -> Sequence[ArrayLike]:
        """The days on which the equations change."""
        return ()

    def doses(self) -> dict[str, tuple[jax.Array, jax.Array]]:
        """For each state that jumps, the days on which it does and the amounts added."""
        return {}

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The inputs, rates and observables on day `t`, for this intervention's own states `y`.

        `passed` has a flag for each switch. Use it rather than comparing `t` with a switch's
        day, because the solver also looks a little beyond the end of a step.
        """
        return Terms()

    def changes(self, passed: Sequence[jax.Array]) -> dict[str, tuple[ArrayLike, ArrayLike]]:
        """For each parameter of the scenario that this alters, a factor and then an offset."""
        return {}


# What follows would be methods, but every method of a part is public, and is kept for ever.


def replace_unchecked(module: _Module, values: Mapping[str, object]) -> _Module:
    """A copy of a module with some fields set. Nothing is converted or checked."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **values)
    return copy


def with_derived_rates(model: Model) -> Model:
    """The model with its formula's value for each derived parameter that was given none."""
    missing = [name for name in declarations(type(model)) if getattr(model, name) is None]
    if not missing:
        return model
    formulas = model.derive()
    return replace_unchecked(model, {name: jnp.asarray(formulas[name], float) for name in missing})


def was_constructed(part: object) -> bool:
    """Whether it came straight from a part's constructor, which has checked every parameter.

    JAX does not call the constructor. It rebuilds a part around any leaves at all.
    """
    return id(part) in _CONSTRUCTED


def is_built_in(cls: type[Part]) -> bool:
    """Whether a class is one of bonejax's own. A user's subclass of one is not."""
    return cls.__module__.startswith("bonejax.")


def may_conserve_totals(part: Part) -> bool:
    """Whether a sum of its states might be constant, so that a steady state must look for one.

    None of bonejax's own parts has one, which spares them the search.
    """
    return not is_built_in(type(part))


def may_dose_early(intervention: Intervention) -> bool:
    """Whether its parameters' ranges would let a dose come before day 0."""
    return not intervention._refuses_early_doses


def undeclared_fields(cls: type[Part]) -> tuple[str, ...]:
    """The fields of a class that are neither parameters nor marked as static."""
    dynamic = (field.name for field in dataclasses.fields(cls) if not field.metadata.get("static"))
    return tuple(name for name in dynamic if name not in declarations(cls))


undeclared_fields = functools.cache(undeclared_fields)  # a decorator would hide the signature


def is_traceable(part: Part) -> bool:
    """Whether every leaf is a number or an array."""
    return all(map(is_numeric, jax.tree.leaves(_undeclared_values(part))))


def with_static_fields(part: _Part) -> _Part:
    """A copy whose only leaves are its parameters, and the arrays and floats in other fields."""
    return replace_unchecked(part, with_stand_ins(_undeclared_values(part)))


def printable(value: object) -> object:
    """An array as Python's numbers, which print plainly, if its values are known."""
    if not isinstance(value, jax.Array | np.ndarray) or is_traced(value):
        return value
    is_random_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return value if is_random_key else value.tolist()


def _undeclared_values(part: Part) -> dict[str, PyTree]:
    names = undeclared_fields(type(part))
    return {name: vars(part)[name] for name in names if name in vars(part)}


def _as_field(name: str, declaration: Declaration, value: object) -> jax.Array | None:
    """What a parameter's field holds: an array, or None if it follows its formula."""
    if value is None and declaration.derived:
        return None
    return as_leaf(name, value, declaration.many)


def _keywords(cls: type[Part]) -> list[str] | None:
    """The keywords that a class's constructor takes, or None if it takes any."""
    _, *arguments = inspect.signature(cls.__init__).parameters.values()
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return None
    return [argument.name for argument in arguments]


_keywords = functools.cache(_keywords)


def _with_fields_registered(cls: type[Part]) -> type:
    """A subclass that adds nothing. Equinox registers it with all the fields that it inherits."""
    metaclass: type = type(cls)
    return metaclass(cls.__name__, (cls,), {"__module__": cls.__module__})


_with_fields_registered = functools.cache(_with_fields_registered)
