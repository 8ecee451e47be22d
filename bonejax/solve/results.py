"""What `simulate` and `steady_state` return, or raise.

A result is a pytree, so it passes through `jit` and `vmap`. Nothing can raise there, so a failed
solve gives NaN and a status. Called from plain Python, it raises a `SolveError` instead.
"""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from bonejax.core.arrays import is_traced
from bonejax.core.equations import Layout, Observable
from bonejax.core.preparation import check_values, describe_sinks
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError, resolve
from bonejax.solve.display import Summary, summarise
from bonejax.solve.settings import Record
from bonejax.status import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


_Result = TypeVar("_Result", bound="Result")

_STATIC = {"static": True}

TIME_ATTRIBUTES = {"units": "day", "long_name": "time"}
STATUS_ATTRIBUTES = {
    "long_name": "outcome of the solve; zero is success",
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


class Column(NamedTuple):
    """An observable, under the name that it was asked for by."""

    label: str
    observable: Observable


def columns(layout: Layout, observe: str | Sequence[str] | None) -> tuple[Column, ...]:
    """The columns for some names, or for every observable."""
    known = layout.observables
    if observe is None:
        return tuple(map(Column, known, known.values()))
    labels = dict.fromkeys([observe] if isinstance(observe, str) else observe)
    if not labels:
        raise InputError(f"observe is empty. Leave it out, or choose from: {', '.join(known)}.")
    return tuple(Column(label, known[resolve(label, known)]) for label in labels)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Observables by name, and a status."""

    _values: tuple[jax.Array, ...]
    _columns: tuple[Column, ...] = dataclasses.field(metadata=_STATIC)
    # The solver's settings, for the files that hold this result.
    _solver: Record = dataclasses.field(metadata=_STATIC)
    status: jax.Array
    # What was solved, for the repr and the plots. It is no field, so JAX never sees it: it adds no
    # leaves and no structure, and a result that JAX rebuilds has none. See `with_scenario`.
    _scenario: ClassVar[Scenario | None] = None

    @property
    def ok(self) -> jax.Array:
        """Whether the solve succeeded."""
        return self.status == 0

    def keys(self) -> tuple[str, ...]:
        """The observables' names."""
        return tuple(column.label for column in self._columns)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: str) -> bool:
        try:
            self._position(name)
        except InputError:
            return False
        return True

    def __getitem__(self, name: str) -> jax.Array:
        return self._values[self._position(name)]

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        units = {label: observable.unit for label, observable in self._columns}
        times = self.times if isinstance(self, Run) else None
        kind = type(self).__name__
        return summarise(kind, self._scenario, units, self._values, self.status, times)

    def __getstate__(self) -> dict[str, object]:
        # A scenario may hold a user's class that cannot be pickled, or found again.
        return {name: value for name, value in vars(self).items() if name != "_scenario"}

    def _position(self, name: str) -> int:
        labels = self.keys()
        if name in labels:
            return labels.index(name)
        full = [column.observable.name for column in self._columns]
        return full.index(resolve(name, full))

    def to_xarray(self) -> "xr.Dataset":
        """The observables and the status, with their units."""

        return _as_dataset(self)

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each observable, and for a run a row for each time."""
        observables = self.to_xarray()[list(self.keys())]
        if not observables.dims:
            observables = observables.expand_dims("row")
        return observables.to_dataframe()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF (`.nc`), CSV or Zarr file, which `load` opens as a dataset."""
        from bonejax.io.datasets import save_dataset  # noqa: PLC0415 - files sit above results

        save_dataset(self.to_xarray(), path)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """A time course. `run["OBp"]` has the shape of the times.

    Attributes:
        times: The days that were asked for, in the order given.
        status: A `Status` number. Every value is NaN unless it is zero.
        steps: How many steps the solver tried.
    """

    times: jax.Array
    steps: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Result):
    """A steady state. `state["OBp"]` is one number. Accumulators have no steady value.

    Attributes:
        status: A `Status` number. Every value is NaN unless it is zero.
    """

    _jacobian: jax.Array
    _accumulators: tuple[str, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def stable(self) -> jax.Array:
        """Whether a stable state was found. An unstable one is a failure, never an answer."""
        return self.ok

    @property
    def eigenvalues(self) -> jax.Array:
        """The Jacobian's eigenvalues in 1/day, by real part and then by imaginary part."""
        ok = self.ok[..., None]
        # A failed solve's Jacobian is NaN. Its placeholder has distinct eigenvalues, so that their
        # derivatives are finite.
        placeholder = np.diag(np.arange(1.0, self._jacobian.shape[-1] + 1))
        values = jnp.linalg.eigvals(jnp.where(ok[..., None], self._jacobian, placeholder))
        return jnp.where(ok, jnp.sort(values), complex(np.nan, np.nan))

    def __getitem__(self, name: str) -> jax.Array:
        if name in self._accumulators:
            raise accumulates(name)
        return super().__getitem__(name)


def with_scenario(result: _Result, scenario: Scenario) -> _Result:
    """Let a new result know the scenario that gave it."""
    object.__setattr__(result, "_scenario", scenario)
    return result


def scenario_of(result: Result) -> Scenario | None:
    """The scenario that gave a result, unless that has been through a transformation or a file."""
    return result._scenario


def columns_of(result: Result) -> tuple[Column, ...]:
    """What a result holds, with units and meanings."""
    return result._columns


def with_label(result: Result, label: str) -> Result:
    """A result that holds one observable, with that under another name."""
    (column,) = result._columns
    return dataclasses.replace(result, _columns=(column._replace(label=label),))


def solver_settings_of(result: Result) -> dict[str, str | float]:
    """The settings that a result was solved with, as its files record them."""
    return dict(result._solver)


def accumulates(name: str) -> InputError:
    """The error for asking a steady state for an accumulator."""
    return InputError(
        f"{name} adds up over a run, so it has no steady value. Ask for its rate, such as "
        "BV_rate, or use simulate."
    )


def attributes(unit: str, meaning: str) -> dict[str, str]:
    """A variable's attributes, under the names that the CF conventions give them."""
    return {key: text for key, text in (("units", unit), ("long_name", meaning)) if text}


def _as_dataset(result: Result) -> "xr.Dataset":
    """A result as a dataset. Any axes that `vmap` added are `batch`, `batch_1` and so on."""
    import xarray as xr  # noqa: PLC0415 - slow to import

    if is_traced(result.status):
        raise InputError("A traced result has no values to label. Convert it outside jit or vmap.")
    batch_dims = [f"batch_{i}" if i else "batch" for i in range(result.status.ndim)]
    time_dims: list[str] = []
    coords = {}
    if isinstance(result, Run):
        times = np.asarray(result.times)
        first_times = times[(0,) * len(batch_dims)]
        time_dims = ["time"] * first_times.ndim
        if np.all(times == first_times):
            coords["time"] = (time_dims, first_times, TIME_ATTRIBUTES)
        else:  # each run of a batch has its own times
            coords["day"] = (batch_dims + time_dims, times, TIME_ATTRIBUTES)

    variables = {}
    for label, observable in result._columns:
        attrs = attributes(observable.unit, observable.meaning)
        variables[label] = xr.Variable(batch_dims + time_dims, np.asarray(result[label]), attrs)
    variables["status"] = xr.Variable(batch_dims, np.asarray(result.status), STATUS_ATTRIBUTES)
    return xr.Dataset(variables, coords, solver_settings_of(result))


def raise_if_failed(what: str, scenario: Scenario, status: jax.Array, value: jax.Array) -> None:
    """Raise for a failure, unless the result belongs to a JAX transformation.

    Under `grad` the status is known and only the values are traced, so one of those is needed too.
    """
    if is_traced(status) or is_traced(value):
        return
    # JAX's own wait hears Ctrl-C, and NumPy's would not.
    code = int(np.asarray(status.block_until_ready()))
    if not code:
        return
    cause = Status(code)
    if cause is Status.INVALID_PARAMETER:
        check_values(scenario)  # it raises an error that names the parameter
    sinks = describe_sinks(scenario) if cause is Status.NEGATIVE_LIGAND else []
    detail = f" ({', '.join(sinks)})" if sinks else ""
    raise SolveError(f"{what}: {cause.message}{detail}. This is {scenario!r}.", cause)
