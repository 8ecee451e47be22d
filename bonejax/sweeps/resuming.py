"""Opening a sweep's Zarr store: a new one, or one that this same sweep began.

To resume another sweep's store would silently mix two sets of results. So a store's attribute
`sweep_id` hashes all that decides them, and a store with another is refused and left as it is.

A store of the first release has a `sweep_id` that hashed that release's solver, and so cannot be
computed again. It is accepted on other evidence: its labels are this sweep's, and every block that
it has finished comes out the same when it is computed again. It then gets the new `sweep_id`.
"""

import dataclasses
import hashlib
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bonejax.core.parts import Part
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.io import datasets
from bonejax.io.stored_names import as_given
from bonejax.progress import progress_bar
from bonejax.solve.settings import RTOL
from bonejax.status import Status
from bonejax.sweeps.batches import BatchedOutput, Results
from bonejax.sweeps.design import Block, size_of
from bonejax.sweeps.fingerprint import fingerprint
from bonejax.sweeps.numerical_error import NUDGE_FACTORS, scatter
from bonejax.sweeps.stores import (
    LEFT_UNCHANGED,
    NO_SWEEP_ID,
    Schema,
    ZarrStore,
    create_zarr,
    is_vacant,
)
from bonejax.sweeps.workers import Workers

# The first release's `sweep_id` was a bare SHA-256 hash.
_FIRST_RELEASE_ID = re.compile("[0-9a-f]{64}")
# How far two sound solves of one problem may differ, in multiples of the error allowed in a step.
# The errors of the steps add up, so it is well above 1. A larger value lets a closer sweep pass.
_SOLVER_ERROR_MARGIN = 40
# How far their rounding may differ, in multiples of what a few repeats of one of them show.
_ROUNDING_MARGIN = 100


def open_store(
    path: Path,
    schema: Schema,
    block_shape: tuple[int, ...],
    output: BatchedOutput,
    workers: Workers,
    progress: bool | None,
) -> ZarrStore:
    """The store at a path, which is made if there is none, and refused if it is another sweep's.

    `block_shape` is for a new store. The workers are for one that has to be computed again.
    """
    sweep_id = _sweep_id(schema, output)
    if is_vacant(path):
        create_zarr(path, schema, block_shape, sweep_id)
        return ZarrStore(path, _open_dataset(path), schema, sweep_id)

    stored = _open_dataset(path)
    if sweep_id == NO_SWEEP_ID:
        raise InputError(
            f"{path} exists, and this sweep cannot resume a store. Its output or model "
            "calls code outside JAX, such as a callback, so there is no telling whether the "
            f"store holds this sweep or a different sweep. {LEFT_UNCHANGED}"
        )
    if stored.attrs.get("sweep_id") == sweep_id:
        return ZarrStore(path, stored, schema, sweep_id)

    _require_same_rebalancing(path, stored, schema)
    _require_first_release_of_sweep(path, as_given(stored), schema, output.recipe.scenario)
    store = ZarrStore(path, stored, schema, sweep_id)
    _require_same_results(store, output, workers, progress)
    store.write_sweep_id()  # so that it is compared only once
    return store


def _open_dataset(path: Path) -> xr.Dataset:
    try:
        return datasets.open_stored(path)
    except InputError as error:
        error.args = (f"{error} {LEFT_UNCHANGED}",)  # in place, to keep its class and its errno
        raise


def _require_same_rebalancing(path: Path, stored: xr.Dataset, schema: Schema) -> None:
    """Name the option, if that is how a store differs. It is recorded only when it is off."""
    was_rebalanced = bool(stored.attrs.get("rebalance", True))
    if was_rebalanced != bool(schema.skeleton.attrs.get("rebalance", True)):
        raise InputError(
            f"{path} holds a different sweep: it was begun with rebalance={was_rebalanced}. "
            f"{LEFT_UNCHANGED}"
        )


def _sweep_id(schema: Schema, output: BatchedOutput) -> str:
    """A hash of the code, the scenario, the labels and the points, or else `NO_SWEEP_ID`."""
    code_and_values = fingerprint(output)
    if code_and_values is None:
        return NO_SWEEP_ID
    attrs = dict(schema.skeleton.attrs)
    # The fingerprint covers the scenario, whose description may hold an address in memory.
    del attrs["scenario"]
    labels = [code_and_values, schema.variables, list(schema.design.axes), sorted(attrs.items())]
    digest = hashlib.sha256(ascii(labels).encode())
    for name, values in schema.skeleton.coords.items():
        digest.update(ascii((name, values.shape)).encode())
        digest.update(np.ascontiguousarray(values).data)
    return f"traced-{digest.hexdigest()}"


# What is finished already


class Finished(NamedTuple):
    """The work that earlier runs of a sweep have done.

    Attributes:
        corners: The first point of each finished block. It stands for the block, since slices
            cannot be in a set before Python 3.12.
        status_counts: How many of their points have each `Status`.
    """

    corners: set[tuple[int, ...]]
    status_counts: np.ndarray

    @classmethod
    def nothing(cls) -> "Finished":
        """The state of a new sweep."""
        return cls(set(), np.zeros(len(Status), int))

    def includes(self, block: Block) -> bool:
        """Whether a block is finished."""
        return _corner(block) in self.corners


def read_finished(store: ZarrStore, progress: bool | None) -> Finished:
    """Find a store's finished blocks, and count their statuses."""
    corners, status_counts = Finished.nothing()
    written = store.written_blocks()
    with progress_bar("Reading", sum(map(size_of, written)), "points", progress) as advance:
        for block in written:
            statuses = store.statuses(block)
            if statuses is not None:
                corners.add(_corner(block))
                status_counts += np.bincount(statuses.ravel(), minlength=len(Status))
            advance(size_of(block))
    return Finished(corners, status_counts)


def _corner(block: Block) -> tuple[int, ...]:
    return tuple(side.start for side in block)


# A store of the first release: its labels


def _require_first_release_of_sweep(
    path: Path, stored: xr.Dataset, schema: Schema, scenario: Scenario
) -> None:
    """Refuse a store unless the first release began it, and its labels describe this sweep."""
    is_first_release = _FIRST_RELEASE_ID.fullmatch(str(stored.attrs.get("sweep_id")))
    if not (is_first_release and _has_labels_of(stored, schema, scenario)):
        raise InputError(
            f"{path} holds a different sweep: its points, scenario, output or solver "
            f"differ, or another version of bonejax or JAX began it. {LEFT_UNCHANGED}"
        )
    if _is_only_description(stored.attrs["scenario"]):
        raise InputError(
            f"{path} may hold a different sweep. An earlier version of bonejax began it, "
            f"and did not record this scenario's values. {LEFT_UNCHANGED}"
        )


def _has_labels_of(stored: xr.Dataset, schema: Schema, scenario: Scenario) -> bool:
    """Whether a store has a schema's variables, points, scenario and solver."""
    wanted_variables = {name: (schema.dims(name), schema.shape(name)) for name in schema.variables}
    stored_variables = {name: (array.dims, array.shape) for name, array in stored.data_vars.items()}
    wanted_attrs = dict(schema.skeleton.attrs)
    del wanted_attrs["bonejax_version"]
    wanted_text = wanted_attrs.pop("scenario")
    return (
        stored_variables == wanted_variables
        and stored.coords.to_dataset().equals(schema.skeleton)
        and all(stored.attrs.get(key) == value for key, value in wanted_attrs.items())
        and _is_same_scenario(str(stored.attrs.get("scenario")), wanted_text, scenario)
    )


def _is_same_scenario(stored_text: str, wanted_text: str, scenario: Scenario) -> bool:
    """Whether a store's scenario file means the same as `wanted_text`, which is this scenario's.

    A class may have gained fields since the store was begun. The stored text lacks them, and so
    means their defaults, as it would if it were loaded. It is not loaded, since that would look up
    each class by its name alone, and would repeat the warnings that the scenario has given.
    """
    if stored_text == wanted_text:
        return True
    if _is_only_description(stored_text) or _is_only_description(wanted_text):
        return False
    try:
        stored = tomllib.loads(stored_text)
    except tomllib.TOMLDecodeError:
        return False
    wanted = tomllib.loads(wanted_text)

    # Tables are equal whatever their order, but interventions act in theirs.
    if list(stored.get("interventions", {})) != list(scenario.interventions):
        return False
    _drop_new_defaults(wanted["model"], stored.get("model", {}), scenario.model)
    for name, part in scenario.interventions.items():
        _drop_new_defaults(wanted["interventions"][name], stored["interventions"][name], part)
    return stored == _as_first_release_wrote(wanted)


def _as_first_release_wrote(value: object) -> object:
    """A document with one type in each list. That release wrote `("a", 1)` as `["a", "1"]`."""
    if isinstance(value, dict):
        return {key: _as_first_release_wrote(entry) for key, entry in value.items()}
    return np.asarray(value).tolist()


def _drop_new_defaults(wanted: dict[str, object], stored: dict[str, object], part: Part) -> None:
    """Remove from a part's table each field that the stored one lacks, if it has its default."""
    for field in dataclasses.fields(part):
        is_new = field.name in wanted and field.name not in stored
        if is_new and _is_default(wanted[field.name], field):
            del wanted[field.name]


def _is_default(value: object, field: dataclasses.Field[object]) -> bool:
    """Whether a value from a scenario file is its field's default, if that has one."""
    factory = field.default_factory
    default = np.asarray(field.default if factory is dataclasses.MISSING else factory(), object)
    if default.ndim == 0:  # one number for a list stands for every entry, as with a drug's doses
        return bool(np.all(np.asarray(value, object) == default))
    return value == default.tolist()


def _is_only_description(scenario_text: str) -> bool:
    """Whether it is the comments that stand in for a scenario which no file can hold."""
    return scenario_text.startswith("#")


# A store of the first release: its values


def _require_same_results(
    store: ZarrStore, output: BatchedOutput, workers: Workers, progress: bool | None
) -> None:
    """Compute every finished block again, and refuse the store if any differs.

    A sample would not do, since two outputs may differ at only a few points.
    """
    written = store.written_blocks()
    finished = (block for block in written if store.statuses(block) is not None)
    with (
        progress_bar("Comparing", sum(map(size_of, written)), "points", progress) as advance,
        workers.compute(output, store.schema.design, finished) as computed,
    ):
        for block, results in computed:
            _require_same_block(store, block, results, output)
            advance(size_of(block))


def _require_same_block(
    store: ZarrStore, block: Block, results: Results, output: BatchedOutput
) -> None:
    """Refuse the store unless a block holds these results, but for numerical error.

    The solver's error is allowed for first. But a value that is only rounding, as healthy bone's
    change is, has no correct digit, and no fixed floor would suit every unit. So while some value
    differs, its rounding is measured by nudging the inputs down, and then up, and allowed for too.
    """
    # A tighter `rtol` than the default does not make the comparison any stricter.
    rtol = max(store.schema.skeleton.attrs.get("rtol", RTOL), RTOL)
    tolerances = [_SOLVER_ERROR_MARGIN * rtol * _magnitudes(values) for values in results]
    differing = _first_to_differ(store, block, results, tolerances)

    for factors in NUDGE_FACTORS:
        if differing is None:
            break
        rounding = _measure_rounding(output, store.schema.design.rows(block), factors)
        tolerances = list(map(np.maximum, tolerances, rounding))
        differing = _first_to_differ(store, block, results, tolerances)

    if differing is not None:
        raise InputError(
            f"{store.path} holds a different sweep: its values of {differing} are not what this "
            f"one computes. {LEFT_UNCHANGED}"
        )


def _measure_rounding(
    output: BatchedOutput, rows: np.ndarray, factors: list[float]
) -> list[np.ndarray]:
    """For each variable, the difference that rounding could make at each of some points."""
    repeats = [output.at_nudged_values(rows, factor) for factor in factors]
    scatters = [scatter(np.stack(of_variable)) for of_variable in zip(*repeats, strict=True)]
    return [_ROUNDING_MARGIN * _magnitudes(of_variable) for of_variable in scatters]


def _first_to_differ(
    store: ZarrStore, block: Block, results: Results, tolerances: list[np.ndarray]
) -> str | None:
    """The name of the first variable whose stored values are not within tolerance of these."""
    for name, values, tolerance in zip(store.schema.variables, results, tolerances, strict=True):
        stored = store.read(name, block).reshape(values.shape)
        atol = 0 if name == "status" else tolerance
        if not np.isclose(stored, values, rtol=0, atol=atol, equal_nan=True).all():
            return name
    return None


def _magnitudes(values: np.ndarray) -> np.ndarray:
    """The largest size among each point's values, or that of the median point if it is larger.

    A solve's error goes with the size of the whole time course, and not with that of one value,
    which may be passing through zero. The median does the same for a variable that is one number.
    """
    own_axes = tuple(range(1, values.ndim))
    largest = np.abs(np.nan_to_num(values)).max(own_axes, keepdims=True, initial=0)
    return np.maximum(largest, np.median(largest) if largest.size else 0)
