"""An output evaluated at many points, by one compilation whatever their number."""

import copy
import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bonejax.core.scenario import Scenario
from bonejax.outputs import Labels, Output, Traced, evaluate, trace_labelled
from bonejax.ranges import with_values
from bonejax.sweeps.nudging import nudged

# A CPU's chunk need only outweigh the cost of calling a kernel. An accelerator needs many lanes.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 16_384
# One call works through chunks until its results reach this size.
_CALL_BYTES, _CALL_POINTS = 8 * 2**20, 2**15
_COMPILING = threading.Lock()


class Batches:
    """`output(scenario.replace(...))` for rows of values, one column for each name."""

    def __init__(
        self,
        output: Output,
        scenario: Scenario,
        names: Sequence[str],
        chunk_size: int | None,
        scaled: Sequence[str] = (),
    ) -> None:
        self.recipe = (output, scenario, names, chunk_size, scaled)
        self.scaled = scaled  # the lists whose columns are their means

        def point(scenario: Scenario, values: Sequence[jax.Array]) -> tuple[Any, Labels]:
            changed = with_values(scenario, dict(zip(names, values, strict=True)), scaled)
            arrays, status, labels = evaluate(output, changed)
            return [*(jnp.where(status == 0, array, jnp.nan) for array in arrays), status], labels

        examples = scenario, [np.float64(0)] * len(names)
        self.function, self.constants, self.labels = trace_labelled(point, *examples)
        self.leaves = jax.tree.leaves(scenario)
        self.point_bytes = 4 + 8 * sum(math.prod(v.shape) for v in self.labels.variables.values())
        usual = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        self.chunk_size = chunk_size or usual
        points = min(_CALL_BYTES // self.point_bytes, _CALL_POINTS)
        self.capacity = max(points // self.chunk_size, 1) * self.chunk_size
        self._width, self._ready = len(names), dict[Any, Any]()

    def __call__(self, rows: np.ndarray, device: Any = None) -> list[np.ndarray]:
        """Each variable at each row, and then the statuses."""
        device = device or jax.local_devices()[0]
        pieces = [
            self._call(rows[i : i + self.capacity], device)
            for i in range(0, len(rows), self.capacity)
        ]
        if len(pieces) == 1:
            return pieces[0]
        return [np.concatenate(each) for each in zip(*pieces, strict=True)]

    def at_nudged_values(self, rows: np.ndarray, factor: float) -> list[np.ndarray]:
        """The results with the rows and the scenario's values nudged. It compiles nothing new."""
        other = copy.copy(self)
        other.leaves = nudged(self.leaves, factor)
        other._ready = {}
        return other(factor * rows)

    def arguments(self, rows: np.ndarray) -> tuple[Any, ...]:
        """The arguments of `evaluate_chunks` after its first.

        The last row fills a short chunk. NaN would be quicker, but a user's own guard may refuse
        it, and a user's loop may never end on it.
        """
        columns = np.empty((self._width, self.capacity))
        columns[:, : len(rows)], columns[:, len(rows) :] = rows.T, rows[-1:].T
        chunks = columns.reshape(self._width, -1, self.chunk_size)
        return self.constants, self.leaves, chunks, np.int32(-(-len(rows) // self.chunk_size))

    def _call(self, rows: np.ndarray, device: Any) -> list[np.ndarray]:
        results = self._run(self.arguments(rows), device)
        return [np.asarray(x).reshape(self.capacity, *x.shape[2:])[: len(rows)] for x in results]

    def _run(self, arguments: tuple[Any, ...], device: Any) -> list[jax.Array]:
        with _COMPILING:
            if device not in self._ready:
                leaves, structure = jax.tree.flatten(arguments)
                shapes = tuple(map(_type_of, leaves))
                # A scenario's values, and whatever the output closes over, are moved only once.
                fixed = jax.device_put(arguments[:2], device)
                self._ready[device] = _compiled(self.function, device, structure, shapes), fixed
        compiled, fixed = self._ready[device]
        return compiled(*fixed, *arguments[2:])


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """The type of an array, or of a Python number such as an undeclared field may hold."""
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@functools.lru_cache(maxsize=64)
def _compiled(function: Traced, device: Any, structure: Any, shapes: Any) -> Callable[..., Any]:
    work = jax.jit(functools.partial(evaluate_chunks, function))
    with jax.default_device(device):
        return work.lower(*jax.tree.unflatten(structure, shapes)).compile()


def evaluate_chunks(
    function: Traced, constants: Any, leaves: Any, chunks: jax.Array, count: jax.Array
) -> list[jax.Array]:
    """Apply `function` to the first `count` chunks, each by `vmap`."""

    def fill(i: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        results = jax.vmap(lambda *values: function(constants, leaves, values))(*chunks[:, i])
        return [table.at[i].set(result) for table, result in zip(tables, results, strict=True)]

    empty = [lax.empty((*chunks.shape[1:], *x.shape), x.dtype) for x in function.results]
    return lax.fori_loop(0, count, fill, empty)
