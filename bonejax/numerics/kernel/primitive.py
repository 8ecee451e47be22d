"""One JAX function with two ways to run: as a native kernel on a CPU, and through XLA elsewhere.

`call` traces the function once, for one point, and puts a primitive in its place. `vmap` only notes
an axis on that primitive. The choice is made last, when the primitive is lowered for a platform.
The primitive has no derivative: `numerics.autodiff` builds those from further calls.
"""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from bonejax.numerics.kernel import native
from bonejax.numerics.kernel.assembly import Assembly, assemble
from bonejax.numerics.kernel.graph import Unsupported
from bonejax.numerics.kernel.translation import translate

# For each axis of a batch, from the outermost `vmap` inwards, whether each argument has it.
Batched = tuple[tuple[bool, ...], ...]

NAME = "bonejax_kernel"  # of the primitive

_logger = logging.getLogger("bonejax")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """An array whose number of rows a kernel is told at run time, so that it serves any number.

    A function that `call` runs may read and write a table only a row at a time.

    Attributes:
        axis: What the rows are. Arguments with the same axis must have the same length.
    """

    rows: jax.Array
    axis: str = dataclasses.field(default="rows", metadata={"static": True})

    def empty_like(self, row: jax.Array) -> "Table":
        """A table of this length, for rows like that one. Each must be written before its use."""
        # In JAX 0.10, `vmap` takes an empty array to be batched, which `jacfwd` refuses. Only a
        # kernel gains from one, and there a named axis has a symbol for its length.
        is_outside_kernel = isinstance(self.length, int) and self.axis != "rows"
        make = jnp.zeros if is_outside_kernel else lax.empty
        return Table(make((self.length, *row.shape), row.dtype), self.axis)

    @property
    def length(self) -> Any:
        """The number of rows, which is a symbol inside a kernel."""
        return self.rows.shape[0]

    def at(self, index: jax.Array) -> jax.Array:
        """One row. An index outside the table means the nearest row."""
        starts = [index, *[np.zeros((), index.dtype)] * (self.rows.ndim - 1)]
        sides = (1, *self.rows.shape[1:])
        return lax.squeeze(lax.dynamic_slice_p.bind(self.rows, *starts, slice_sizes=sides), [0])

    def with_row(self, index: jax.Array, row: jax.Array) -> "Table":
        """The table with one row replaced."""
        starts = [index, *[np.zeros((), index.dtype)] * (self.rows.ndim - 1)]
        rows = lax.dynamic_update_slice_p.bind(self.rows, lax.broadcast(row, [1]), *starts)
        return Table(rows, self.axis)


class _Argument(NamedTuple):
    """The type of one array, for one point. The shape of a table leaves out its length."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axis: str | None  # of a table


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    """A function of flat arguments, traced with a symbol for the length of each table."""

    function: Callable[..., list[jax.Array]]
    jaxpr: Any
    results: Any  # their tree structure
    tables: dict[str, list[int]]  # for each axis, the positions of its tables among the arguments

    def __repr__(self) -> str:
        return "<bonejax routine>"

    def lengths(self, shapes: Sequence[tuple[Any, ...]]) -> dict[str, Any]:
        """Each axis's length, given the arguments' shapes, which may have batch axes."""
        ranks, lengths = [aval.ndim for aval in self.jaxpr.in_avals], {}
        for axis, positions in self.tables.items():
            found = {shapes[i][-ranks[i]] for i in positions}
            if len(found) > 1:  # a kernel would read past the end of the shorter
                raise ValueError(f"Tables of {axis} have different lengths: {found}.")
            lengths[axis] = found.pop()
        return lengths


def call(function: Callable[..., Any], options: Hashable, *arguments: Any) -> Any:
    """`function(options, *arguments)`, as a kernel where that is possible.

    It is traced once for each value of `options` and each type of the arguments. So it must be the
    same function object each time, and may not close over a traced value.
    """
    leaves, structure = jax.tree.flatten(arguments)
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Table))
    types = tuple(
        _Argument(jnp.shape(node.rows)[1:], jnp.result_type(node.rows), node.axis)
        if isinstance(node, Table)
        else _Argument(jnp.shape(node), jnp.result_type(node), None)
        for node in nodes
        if not isinstance(node, Table) or node.rows is not None
    )
    routine = _trace(function, options, structure, types)
    if routine.jaxpr.effects:  # such as `jax.debug.print`, which JAX must see to keep in order
        _explain("side effects")
        # Under `vmap`, a loop repeats its effects for points that have finished, or refuses them.
        results = jax.custom_batching.sequential_vmap(routine.function)(*leaves)
    else:
        results = _kernel.bind(*leaves, routine=routine, batched=())
    return jax.tree.unflatten(routine.results, results)


@functools.lru_cache(maxsize=256)
def _trace(
    function: Callable[..., Any], options: Hashable, structure: Any, types: tuple[_Argument, ...]
) -> Routine:
    def on_leaves(*leaves: jax.Array) -> Any:
        with jax.numpy_rank_promotion("allow"):  # whatever the user has chosen for their own code
            return function(options, *jax.tree.unflatten(structure, leaves))

    tables: dict[str, list[int]] = {}
    for position, argument in enumerate(types):
        if argument.axis:
            tables.setdefault(argument.axis, []).append(position)
    symbols = jax.export.symbolic_shape(",".join(tables)) if tables else ()
    lengths = dict(zip(tables, symbols, strict=True))
    examples = [
        jax.ShapeDtypeStruct((lengths[axis], *shape) if axis else shape, dtype)
        for shape, dtype, axis in types
    ]
    trace = functools.partial(jax.make_jaxpr(on_leaves, return_shape=True), *examples)
    # Under `jax.ensure_compile_time_eval`, JAX would try to make a table whose length is a symbol.
    is_eager = getattr(jax.config, "eager_constant_folding", False)
    jaxpr, results = in_new_thread(trace) if is_eager else trace()
    return Routine(
        lambda *leaves: jax.tree.leaves(on_leaves(*leaves)),
        jaxpr,
        jax.tree.structure(results),
        tables,
    )


def _batch_shape(shapes: Sequence[tuple[Any, ...]], batched: Batched) -> tuple[Any, ...]:
    sides = []
    for level, has_axis in enumerate(batched):
        position = has_axis.index(True)
        axis = sum(outer[position] for outer in batched[:level])
        sides.append(shapes[position][axis])
    return tuple(sides)


def _resolved(shape: Sequence[Any], lengths: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(side if isinstance(side, int) else lengths[str(side)] for side in shape)


def _result_types(*arguments: Any, routine: Routine, batched: Batched) -> list[Any]:
    shapes = [argument.shape for argument in arguments]
    sides, lengths = _batch_shape(shapes, batched), routine.lengths(shapes)
    return [
        jax.core.ShapedArray(sides + _resolved(aval.shape, lengths), aval.dtype)
        for aval in routine.jaxpr.out_avals
    ]


def _batch(
    _: Any, arguments: Sequence[jax.Array], axes: Sequence[Any], routine: Routine, batched: Batched
) -> tuple[Sequence[jax.Array], list[int | None]]:
    has_axis = tuple(axis is not None for axis in axes)
    if not any(has_axis):
        results = _kernel.bind(*arguments, routine=routine, batched=batched)
        return results, [None] * len(results)
    leading = [
        jnp.moveaxis(x, axis, 0) if axis else x for x, axis in zip(arguments, axes, strict=True)
    ]
    results = _kernel.bind(*leading, routine=routine, batched=(has_axis, *batched))
    return results, [0] * len(results)


def _through_xla(*arguments: jax.Array, routine: Routine, batched: Batched) -> list[jax.Array]:
    function = routine.function
    for has_axis in reversed(batched):
        function = jax.vmap(function, [0 if flag else None for flag in has_axis])
    return function(*arguments)


class Compiled(NamedTuple):
    """A routine's machine code, for one pattern of batch axes."""

    loaded: native.Loaded
    assembly: Assembly
    width: int


@functools.lru_cache(maxsize=256)
def compiled(routine: Routine, batched: Batched, width: int) -> Compiled:
    """Compile a routine for `width` points at a time. Raises `Unsupported` if it cannot be."""
    kernel = translate(routine.jaxpr, list(routine.tables), batched)
    assembly = assemble(kernel, width)
    results = len(kernel.results) + len(assembly.scratch)
    return Compiled(native.load(assembly, len(kernel.arguments), results), assembly, width)


def _width(count: int) -> int:
    return 1 if count == 1 else native.processor().lanes


def buffers(
    code: Compiled, arguments: Sequence[Any], routine: Routine, batched: Batched
) -> tuple[np.ndarray, list[jax.ShapeDtypeStruct]]:
    """The sizes that a kernel takes first, and the types of its results and then its scratch."""
    shapes = [argument.shape for argument in arguments]
    lengths = routine.lengths(shapes)
    sizes = np.array([*_batch_shape(shapes, batched), *lengths.values()], np.int64)
    results = _result_types(*arguments, routine=routine, batched=batched)
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    for dtype, shape in code.assembly.scratch:
        types.append(jax.ShapeDtypeStruct((*_resolved(shape, lengths), code.width), dtype))
    return sizes, types


def _through_kernel(
    code: Compiled, *arguments: jax.Array, routine: Routine, batched: Batched
) -> Sequence[jax.Array]:
    sizes, types = buffers(code, arguments, routine, batched)
    results = jax.ffi.ffi_call(code.loaded.name, types)(sizes, *arguments)
    return results[: len(routine.jaxpr.out_avals)]


def _lower_for_cpu(context: Any, *operands: Any, routine: Routine, batched: Batched) -> Any:
    shapes = [aval.shape for aval in context.avals_in]
    run: Callable[..., Any] = _through_xla
    # An exported function runs in another process, which would not have this one's kernels.
    if kernels_are_wanted() and not context.module_context.lowering_parameters.for_export:
        try:
            if 0 in routine.lengths(shapes).values():
                raise Unsupported("a table with no rows")
            if failure := _self_test():
                raise Unsupported(failure)
            width = _width(math.prod(_batch_shape(shapes, batched)))
            run = functools.partial(_through_kernel, compiled(routine, batched, width))
        except Unsupported as cause:
            _explain(str(cause))
        except Exception as error:  # a newer JAX may surprise the compiler, but XLA still works
            _explain(f"a way to compile this ({error!r:.200})")
    return mlir.lower_fun(run)(context, *operands, routine=routine, batched=batched)


def kernels_are_wanted() -> bool:
    """Whether the user has left kernels on."""
    return os.environ.get("BONEJAX_KERNELS", "").strip().lower() not in ("0", "off", "false", "no")


@functools.cache
def _explain(lacking: str) -> None:
    _logger.warning(
        "bonejax is solving through XLA, which is slower: its kernels lack %s.", lacking
    )


def _affine(_: None, x: jax.Array) -> jax.Array:
    return lax.add(lax.mul(x, 3.0), 1.0)


@functools.cache
def _self_test() -> str | None:
    """Run a tiny kernel through XLA once. Gives what is lacking if that does not work."""

    def attempt() -> str | None:
        x = np.arange(3.0)
        types = (_Argument((), x.dtype, None),)
        routine, batched = _trace(_affine, None, jax.tree.structure((x,)), types), ((True,),)
        run = functools.partial(
            _through_kernel, compiled(routine, batched, 2), routine=routine, batched=batched
        )
        (found,) = jax.jit(run)(jax.device_put(x, jax.local_devices(backend="cpu")[0]))
        is_right = np.array_equal(found, 3 * x + 1)
        return None if is_right else "a working foreign interface (its test was wrong)"

    try:
        return in_new_thread(attempt)
    except Unsupported as cause:
        return str(cause)
    except Exception as error:  # whatever the fault, XLA can still do the work
        return f"a working foreign interface ({error!r:.200})"


def in_new_thread(function: Callable[[], Any]) -> Any:
    """Call a function outside whatever JAX transformation or context the caller is in."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@functools.partial(jax.jit, static_argnames=("routine", "batched"))
def _jitted(*arguments: jax.Array, routine: Routine, batched: Batched) -> Sequence[jax.Array]:
    return _kernel.bind(*arguments, routine=routine, batched=batched)


def _evaluate(*arguments: jax.Array, routine: Routine, batched: Batched) -> Sequence[jax.Array]:
    with jax.disable_jit(False):
        return _jitted(*arguments, routine=routine, batched=batched)


_kernel = Primitive(NAME)
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_through_xla))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
