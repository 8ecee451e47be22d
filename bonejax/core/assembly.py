"""A model and its interventions, joined into one set of equations.

At each moment:

1. The model's derived parameters take their formulas' values.
2. Each intervention's `changes` perturb parameters. Derived ones do not adapt to that.
3. Each intervention's equations give its own rates, and what it adds to the model's inputs.
4. The model's equations take the sums of those inputs.

An intervention's states, observables and parameters take its name as a prefix, as in `cancer.PSA`.
The checks at the end refuse parts that do not fit together.
"""

import functools
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.parameters import Scalar, declarations
from bonejax.core.parts import (
    NOTHING,
    Intervention,
    Model,
    Part,
    State,
    Terms,
    Values,
    replace_unchecked,
    with_derived_rates,
)
from bonejax.errors import InputError, unknown
from bonejax.numerics.kernel.program import dependencies

MODEL = ""  # the model's name among the parts, so that its own names take no prefix
_KINDS = typing.get_args(State.__annotations__["kind"])

_Assembly = TypeVar("_Assembly", bound="Assembly")
# For each switch of each intervention, in order, whether it has passed.
Passed = Sequence[Scalar] | np.ndarray


class SteadyStart(NamedTuple):
    """That a scenario starts from its steady state: see `steady_start`.

    It is a class of its own so that a release without it refuses such a pickle.

    Attributes:
        history: The names of the interventions that the bone has long been under.
    """

    history: tuple[str, ...]


class Assembly(eqx.Module):
    """The data of a scenario, which `Scenario` adds its methods to.

    Only this file knows how they are stored. Users' pickles and files of leaves depend on the
    fields' names and order.
    """

    model: Model
    # Not a dict, whose keys JAX would sort.
    _interventions: tuple[Intervention, ...]
    _initial: dict[str, jax.Array]
    _names: tuple[str, ...] = eqx.field(static=True)
    # 1 in a scenario and 0 in its gradient: see `lookalikes`. Older pickles take the default.
    _marker: Scalar = 1.0
    _steady_start: SteadyStart | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: Model,
        interventions: Mapping[str, Intervention],
        initial: dict[str, jax.Array],
        marker: Scalar,
        steady_start: SteadyStart | None,
    ) -> None:
        self.model = model
        self._interventions = tuple(interventions.values())
        self._initial = initial
        self._names = tuple(interventions)
        self._marker = marker
        self._steady_start = steady_start

    @property
    def interventions(self) -> dict[str, Intervention]:
        """The interventions, by name, in the order given."""
        return dict(zip(self._names, self._interventions, strict=True))


def parts(assembly: Assembly) -> dict[str, Part]:
    """The model and then the interventions, by name."""
    return {MODEL: assembly.model, **assembly.interventions}


def given_initial_values(assembly: Assembly) -> dict[str, jax.Array]:
    """The values on day 0 that the user has set, by state."""
    return dict(assembly._initial)


def marker_of(assembly: Assembly) -> Scalar:
    """The leaf by which `lookalikes` tells a scenario from its gradient."""
    return assembly._marker


def steady_start_of(assembly: Assembly) -> SteadyStart | None:
    """None for a scenario that starts from its parts' own initial values."""
    return assembly._steady_start


def with_steady_start(assembly: _Assembly, start: SteadyStart | None) -> _Assembly:
    """The scenario with another start. It is unchecked."""
    if start == assembly._steady_start:
        return assembly
    return replace_unchecked(assembly, {"_steady_start": start})


def history_of(assembly: Assembly) -> tuple[str, ...]:
    """The names of the interventions that a steady start is under. Any other start has none."""
    return assembly._steady_start.history if assembly._steady_start else ()


def with_only(assembly: _Assembly, names: Sequence[str]) -> _Assembly:
    """The scenario with some of its interventions, and nothing of the others. It is unchecked."""
    kept = (MODEL, *names)
    start = assembly._steady_start
    if start is not None:
        start = SteadyStart(tuple(name for name in start.history if name in names))
    fields = {
        "_interventions": tuple(assembly.interventions[name] for name in names),
        "_names": tuple(names),
        "_initial": {state: x for state, x in assembly._initial.items() if owner_of(state) in kept},
        "_steady_start": start,
    }
    return replace_unchecked(assembly, fields)


def history_alone(assembly: _Assembly) -> _Assembly:
    """The model with only its history's interventions, and with its parts' own initial values."""
    history = with_only(assembly, history_of(assembly))
    return replace_unchecked(history, {"_initial": {}, "_steady_start": None})


def with_parts(
    assembly: _Assembly,
    changed: Mapping[str, Part],
    initial: dict[str, jax.Array] | None = None,
) -> _Assembly:
    """A copy with some parts replaced, by name, and perhaps the initial values. It is unchecked."""
    model, *interventions = {**parts(assembly), **changed}.values()
    fields: dict[str, object] = {"model": model, "_interventions": tuple(interventions)}
    if initial is not None:
        fields["_initial"] = initial
    return replace_unchecked(assembly, fields)


def with_derived_model(assembly: _Assembly) -> _Assembly:
    """A copy whose model has a value for each derived parameter."""
    return replace_unchecked(assembly, {"model": with_derived_rates(assembly.model)})


def qualified(owner: str, name: str) -> str:
    """A name with its owner's prefix."""
    return f"{owner}.{name}" if owner else name


def owner_of(name: str) -> str:
    """The part that a full name belongs to."""
    return name.rpartition(".")[0]


def locate(parts: Mapping[str, Part], name: str) -> tuple[str, str]:
    """The part that owns a parameter, and the parameter's name there."""
    owner, _, field = name.rpartition(".")
    # ".nu" would otherwise pass for the model's "nu".
    if owner in parts and field in declarations(type(parts[owner])) and not name.startswith("."):
        return owner, field
    known = [
        qualified(owner, field)
        for owner, part in parts.items()
        for field in declarations(type(part))
    ]
    raise unknown("parameter", name, known)


def states(assembly: Assembly) -> dict[str, State]:
    """Every state, with its scale filled in. Initial values are the parts' own."""
    result = {}
    for owner, part in parts(with_derived_model(assembly)).items():
        for name, state in part.states().items():
            initial = jnp.asarray(state.initial, float)
            scale = jnp.abs(initial if state.scale is None else jnp.asarray(state.scale, float))
            scale = jnp.where(scale > 0, scale, 1.0)
            result[qualified(owner, name)] = state._replace(initial=initial, scale=scale)
    return result


def initial_values(assembly: Assembly) -> dict[str, Scalar]:
    """Each state's value on day 0 but for a steady start: the user's, or else its part's own."""
    usual = {name: state.initial for name, state in states(assembly).items()}
    return {name: assembly._initial.get(name, value) for name, value in usual.items()}


def switches(assembly: Assembly) -> list[jax.Array]:
    """The days of every intervention's switches, in order."""
    return [jnp.asarray(day, float) for part in assembly._interventions for day in part.switches()]


class NamedDoses(NamedTuple):
    """A series of doses to one state, which is known by its full name."""

    state: str
    days: jax.Array
    amounts: jax.Array


def doses(assembly: Assembly) -> Iterator[NamedDoses]:
    """Every intervention's doses, in order."""
    for owner, part in assembly.interventions.items():
        for state, (days, amounts) in part.doses().items():
            days = jnp.atleast_1d(jnp.asarray(days, float))
            amounts = jnp.broadcast_to(jnp.asarray(amounts, float), days.shape)
            yield NamedDoses(qualified(owner, state), days, amounts)


def dose_days(assembly: Assembly) -> dict[str, np.ndarray]:
    """The distinct days, in order, on which each intervention gives a dose that is not zero."""
    if not assembly.interventions:  # which spares compiling
        return {}
    found = {}
    for owner, series in zip(assembly.interventions, _doses_by_owner(assembly), strict=True):
        given = [np.asarray(days)[np.asarray(amounts) != 0] for days, amounts in series]
        if given:
            found[owner] = np.unique(np.concatenate(given))
    return found


@jax.jit  # so that a user's `doses` method runs as it does in a solve
def _doses_by_owner(assembly: Assembly) -> list[list[tuple[jax.Array, jax.Array]]]:
    series = list(doses(assembly))
    return [
        [(days, amounts) for state, days, amounts in series if owner_of(state) == owner]
        for owner in assembly.interventions
    ]


def _passed_by_owner(assembly: Assembly, passed: Passed) -> dict[str, list[jax.Array]]:
    """The flags of each intervention's own switches."""
    flags = iter(passed)
    return {
        owner: [next(flags) for _ in part.switches()]
        for owner, part in assembly.interventions.items()
    }


def perturbed(assembly: _Assembly, passed: Passed) -> tuple[_Assembly, dict[str, list[str]]]:
    """The scenario once the flagged switches have passed, and each part's perturbed fields."""
    current = parts(with_derived_model(assembly))
    changed: dict[str, list[str]] = {}
    for name, flags in _passed_by_owner(assembly, passed).items():
        for target, (factor, offset) in assembly.interventions[name].changes(flags).items():
            owner, field = locate(current, target)
            value = factor * getattr(current[owner], field) + offset
            current[owner] = replace_unchecked(current[owner], {field: value})
            changed.setdefault(owner, []).append(field)
    return with_parts(assembly, current), changed


def evaluate(
    assembly: Assembly, passed: Passed, t: Scalar, y: Values, extra: Values = NOTHING
) -> Terms:
    """All rates and observables on day `t`, and those of the model's inputs that are supplied.

    Args:
        assembly: The scenario.
        passed: A flag for each switch.
        t: The day.
        y: Every state, by its full name.
        extra: More to add to the model's inputs, as the PTH angle does.
    """
    current, _ = perturbed(assembly, passed)
    return _evaluate_perturbed(current, _passed_by_owner(assembly, passed), t, y, extra)


def _evaluate_perturbed(
    assembly: Assembly,
    flags: Mapping[str, Sequence[jax.Array]],
    t: Scalar,
    y: Values,
    extra: Values,
) -> Terms:
    model = assembly.model
    terms = {
        owner: _require_terms(part, part.equations(t, _own_states(y, owner), flags[owner]))
        for owner, part in assembly.interventions.items()
    }
    supplied = dict(extra)
    for owner, own in terms.items():
        for name, value in own.inputs.items():
            if name not in model.inputs:
                raise _unknown_input(assembly, owner, name)
            supplied[name] = supplied[name] + value if name in supplied else value

    u = {name: supplied.get(name, 0.0) for name in model.inputs}
    model_terms = _require_terms(model, model.equations(t, _own_states(y, MODEL), u))
    terms = {MODEL: model_terms, **terms}
    return Terms(
        rates=_under_full_names({owner: own.rates for owner, own in terms.items()}),
        observed=_under_full_names({owner: own.observed for owner, own in terms.items()}),
        inputs=supplied,
    )


def _own_states(y: Values, owner: str) -> Values:
    """One part's states, under the names that it knows them by."""
    return {name.rpartition(".")[2]: value for name, value in y.items() if owner_of(name) == owner}


def _under_full_names(by_owner: Mapping[str, Values]) -> dict[str, jax.Array]:
    return {
        qualified(owner, name): jnp.asarray(value, float)
        for owner, values in by_owner.items()
        for name, value in values.items()
    }


def _require_terms(part: Part, returned: object) -> Terms:
    if not isinstance(returned, Terms):
        raise InputError(f"{type(part).__name__}.equations must return bonejax.Terms(rates, ...).")
    return returned


def _unknown_input(assembly: Assembly, owner: str, name: str) -> InputError:
    model = assembly.model
    return InputError(
        f"{type(model).__name__} cannot receive {owner!r} "
        f"({type(assembly.interventions[owner]).__name__}), which acts on the input {name!r}. "
        f"This model's inputs are: {', '.join(model.inputs) or 'none'}. "
        "Leave it out, or use a model that has that input."
    )


def check_terms(states: Mapping[str, State], terms: Terms, dosed: Sequence[str]) -> None:
    """Refuse states and rates that do not pair off as single numbers."""
    if not states:
        raise InputError("The model has no states. Give it a states() method that returns some.")
    for name in (*terms.rates, *dosed):
        if name not in states:
            raise unknown("state", name, states, " among the rates or doses")
    for name, state in states.items():
        if name not in terms.rates:
            raise InputError(f"The state {name} has no rate. Add it to the equations' rates.")
        if name in terms.observed:
            raise InputError(f"{name} is both a state and an observed quantity. Rename one.")
        if state.kind not in _KINDS:
            raise unknown("kind", state.kind, _KINDS, f" of the state {name}")
    initial = [(name, state.initial) for name, state in states.items()]
    for name, value in (*terms.rates.items(), *terms.observed.items(), *initial):
        if shape := jnp.shape(value):
            raise InputError(f"{name} has shape {shape}. Give each number its own name.")


def check_changes(assembly: Assembly, passed: Passed, y: Values) -> None:
    """Refuse a perturbation of a parameter that no equation reads, or that places an event.

    Either would be silently ignored, since what sets a run up is worked out before it starts.
    """
    current, changed = perturbed(assembly, passed)
    for owner, fields in changed.items():
        part = parts(current)[owner]
        for field in fields:
            effects = functools.partial(_effects_of, current, owner, field, y)
            moves_events, *moves_terms = dependencies(effects, [getattr(part, field)])
            if moves_events or not any(moves_terms):
                raise _ineffective_change(part, qualified(owner, field))


def _effects_of(
    assembly: Assembly, owner: str, field: str, y: Values, values: Sequence[jax.Array]
) -> list[Scalar]:
    """With one value for a parameter: the sum of its part's events, and then every term."""
    (value,) = values
    part = replace_unchecked(parts(assembly)[owner], {field: value})
    all_passed = {
        name: [jnp.bool_(True)] * len(intervention.switches())
        for name, intervention in assembly.interventions.items()
    }
    changed = with_parts(assembly, {owner: part})
    terms = _evaluate_perturbed(changed, all_passed, jnp.zeros(()), y, NOTHING)
    events = (part.switches(), part.doses()) if isinstance(part, Intervention) else ()
    sum_of_events = sum(map(jnp.sum, jax.tree.leaves(events)))
    return [sum_of_events, *terms.rates.values(), *terms.observed.values()]


def _ineffective_change(part: Part, name: str) -> InputError:
    derived = [field for field, each in declarations(type(part)).items() if each.derived]
    alternative = f", or perturb a derived rate: {', '.join(derived)}" if derived else ""
    return InputError(
        f"A perturbation of {name} could have no effect as meant: it acts during the run, and "
        "this parameter is used to set the run up (derived rates, initial values, switches or "
        f"doses). Set it with replace instead{alternative}."
    )
