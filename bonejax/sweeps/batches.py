"""An output evaluated at many points, by one compilation whatever their number.

JAX compiles for fixed shapes, so a `vmap` over the points would be compiled again for every new
number of them. Here the compiled function always takes a whole batch of chunks, and the number of
chunks to compute is an argument. A loop runs over just those, so a small sweep computes little more
than its own points, and a large one needs few calls from Python.
"""

import copy
import functools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from bonejax.core.scenario import Scenario
from bonejax.outputs import Labels, Output, Traced, evaluate, trace_labelled
from bonejax.ranges import with_values
from bonejax.sweeps.design import ceil_divide
from bonejax.sweeps.numerical_error import nudged

# On a CPU a chunk need only outweigh the cost of calling a kernel. A larger one wastes more on
# padding in a small sweep.
_CPU_CHUNK_SIZE = 64
# An accelerator needs many points at once to be busy. This is a guess: no GPU has been measured.
_ACCELERATOR_CHUNK_SIZE = 16_384
# A batch grows until it reaches either limit. A larger one needs fewer calls from Python, but every
# call allocates the whole of it, however few of its points are wanted.
_MOST_BATCH_BYTES = 8 * 2**20
_MOST_BATCH_POINTS = 2**15

_VALUE_BYTES = np.dtype(np.float64).itemsize
_STATUS_BYTES = np.dtype(np.int32).itemsize

# Every thread meets its first block at once. Without the lock, each would compile the same code.
_COMPILING = threading.Lock()

# Each variable of an output, and last of all the statuses. Each has a first axis for the points.
Results = list[np.ndarray]


class Recipe(NamedTuple):
    """All that a `BatchedOutput` is made from. Unlike compiled code, it can go to another process.

    Attributes:
        output: What to evaluate.
        scenario: The values of whatever does not vary.
        names: The parameter that each column of the points sets.
        chunk_size: None for the device's usual size.
        scaled: Those of the names that are lists, and whose column is the list's mean.
    """

    output: Output
    scenario: Scenario
    names: Sequence[str]
    chunk_size: int | None = None
    scaled: Sequence[str] = ()


class SharedInputs(NamedTuple):
    """The arguments of the traced output that are the same at every point."""

    constants: list[ArrayLike]
    scenario_leaves: list[ArrayLike]


class Batch(NamedTuple):
    """The points of one call.

    Attributes:
        chunks: Their values, of shape `(names, chunks in a batch, chunk_size)`.
        chunk_count: How many of the chunks are to be computed.
    """

    chunks: ArrayLike
    chunk_count: ArrayLike


class _OnDevice(NamedTuple):
    """What a device keeps between calls, so that it is neither compiled nor copied again."""

    compiled: jax.stages.Compiled
    shared: SharedInputs


class BatchedOutput:
    """`output(scenario.replace(...))` for rows of values. Threads may call it at the same time.

    Making one traces the output. It is compiled at the first call on each device.

    Attributes:
        recipe: What it was made from.
        function: The output at one point, traced. It returns the arrays and then the status.
        shared: The arguments of that function, but for the point's own values.
        labels: Those of the output.
        point_bytes: The size of the results at one point.
        chunk_size: The number of points in a chunk.
        batch_size: The number of points in a batch, which is a whole number of chunks.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        example_point = [np.float64(0)] * len(recipe.names)
        traced = trace_labelled(self._at_point, recipe.scenario, example_point)
        self.function = traced.function
        self.shared = SharedInputs(traced.constants, jax.tree.leaves(recipe.scenario))
        self.labels = traced.labels

        value_count = sum(math.prod(variable.shape) for variable in self.labels.variables.values())
        self.point_bytes = _VALUE_BYTES * value_count + _STATUS_BYTES
        self.chunk_size = recipe.chunk_size or _usual_chunk_size()
        most_points = min(_MOST_BATCH_BYTES // self.point_bytes, _MOST_BATCH_POINTS)
        self.batch_size = max(most_points // self.chunk_size, 1) * self.chunk_size
        self._on_device: dict[jax.Device, _OnDevice] = {}

    def __call__(self, rows: np.ndarray, device: jax.Device | None = None) -> Results:
        """The results at any number of points, which have a row each and a column for each name."""
        device = device or jax.local_devices()[0]
        pieces = [
            self._compute_batch(rows[start : start + self.batch_size], device)
            for start in range(0, len(rows), self.batch_size)
        ]
        if len(pieces) == 1:  # the usual case, in which a copy is spared
            return pieces[0]
        return [np.concatenate(of_variable) for of_variable in zip(*pieces, strict=True)]

    def at_nudged_values(self, rows: np.ndarray, factor: float) -> Results:
        """The results with the points and the scenario's values nudged. It compiles nothing new."""
        leaves = nudged(self.shared.scenario_leaves, factor)
        other = copy.copy(self)
        other.shared = self.shared._replace(scenario_leaves=leaves)
        other._on_device = {}
        return other(factor * rows)

    def as_batch(self, rows: np.ndarray) -> Batch:
        """Pad some rows to the size of a batch, and cut them into chunks.

        The padding repeats the last row. NaN would be quicker, since such a point fails at once,
        but a user's own guard may refuse it, and a user's loop may never end on it.
        """
        point_count, name_count = rows.shape
        columns = np.empty((name_count, self.batch_size))
        columns[:, :point_count] = rows.T
        columns[:, point_count:] = rows[-1:].T
        return Batch(
            chunks=columns.reshape(name_count, -1, self.chunk_size),
            chunk_count=np.int32(ceil_divide(point_count, self.chunk_size)),
        )

    def _at_point(
        self, scenario: Scenario, values: Sequence[jax.Array]
    ) -> tuple[list[jax.Array], Labels]:
        """The function that is traced. Every array of a point that failed is NaN."""
        by_name = dict(zip(self.recipe.names, values, strict=True))
        changed = with_values(scenario, by_name, self.recipe.scaled)
        arrays, status, labels = evaluate(self.recipe.output, changed)
        nan_if_failed = [jnp.where(status == 0, array, jnp.nan) for array in arrays]
        return [*nan_if_failed, status], labels

    def _compute_batch(self, rows: np.ndarray, device: jax.Device) -> Results:
        results = []
        for by_chunk in self._run(self.as_batch(rows), device):
            by_point = np.asarray(by_chunk).reshape(self.batch_size, *by_chunk.shape[2:])
            results.append(by_point[: len(rows)])
        return results

    def _run(self, batch: Batch, device: jax.Device) -> list[jax.Array]:
        with _COMPILING:
            if device not in self._on_device:
                leaves, structure = jax.tree.flatten((self.shared, batch))
                compiled = _compile(self.function, device, structure, tuple(map(_type_of, leaves)))
                self._on_device[device] = _OnDevice(compiled, jax.device_put(self.shared, device))
        compiled, shared = self._on_device[device]
        return compiled(shared, batch)


def _usual_chunk_size() -> int:
    return _CPU_CHUNK_SIZE if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_SIZE


def _type_of(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
    """The type of an array, or of a Python number such as an undeclared field may hold."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@functools.lru_cache(maxsize=64)
def _compile(
    function: Traced,
    device: jax.Device,
    structure: PyTreeDef,
    types: tuple[jax.ShapeDtypeStruct, ...],
) -> jax.stages.Compiled:
    """Compile `evaluate_batch` for one device, and for arguments of this structure and these types.

    The cache outlives a sweep, so a later one of a like function compiles nothing.
    """
    jitted = jax.jit(functools.partial(evaluate_batch, function))
    with jax.default_device(device):
        return jitted.lower(*jax.tree.unflatten(structure, types)).compile()


def evaluate_batch(function: Traced, shared: SharedInputs, batch: Batch) -> list[jax.Array]:
    """Apply the traced output to each chunk that is wanted.

    Each result has an axis for the chunks and one for their points, and then its own. The entries
    of the chunks that are not wanted are left uninitialised.
    """
    chunks = jnp.asarray(batch.chunks)

    def at_point(*values: jax.Array) -> list[jax.Array]:
        return function(shared.constants, shared.scenario_leaves, values)

    def fill_chunk(index: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        results = jax.vmap(at_point)(*chunks[:, index])
        return [table.at[index].set(result) for table, result in zip(tables, results, strict=True)]

    leading_axes = chunks.shape[1:]
    tables = [lax.empty((*leading_axes, *kind.shape), kind.dtype) for kind in function.results]
    return lax.fori_loop(0, batch.chunk_count, fill_chunk, tables)
