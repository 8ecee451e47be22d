"""One JAX function with two ways to run: as a native kernel on a CPU, and through XLA elsewhere.

`call` traces the function once, for one point, and puts a primitive in its place. `vmap` only notes
an axis on that primitive. The choice is made last, when JAX lowers the primitive (turns it into
XLA's operations) for a platform. On a CPU it becomes a foreign call of a kernel. On any other
platform, or if a kernel cannot be made, it falls back to the function itself under `vmap`.

The primitive has no derivative: `numerics.autodiff` builds those from further calls.
"""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from bonejax.numerics.kernel import codegen, native
from bonejax.numerics.kernel.arrays import Shape
from bonejax.numerics.kernel.graph import Unsupported
from bonejax.numerics.kernel.jaxprs import AxisData
from bonejax.numerics.kernel.translation import Batched, translate

Result = TypeVar("Result")

NAME = "bonejax_kernel"  # of the primitive

_UNNAMED_AXIS = "rows"
# How many traces and kernels to remember. More would keep more of users' functions alive, and fewer
# would trace and compile again sooner.
_CACHE_SIZE = 256

_logger = logging.getLogger("bonejax")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """An array whose number of rows a kernel is told at run time, so that it serves any number.

    A function that `call` runs may read and write a table only a row at a time.

    Attributes:
        axis: What the rows are, such as "times". Arguments with the same axis must have the same
            length. A table of fixed length that the function makes for itself needs no name.
    """

    rows: jax.Array
    axis: str = dataclasses.field(default=_UNNAMED_AXIS, metadata={"static": True})

    @property
    def length(self) -> int:
        """The number of rows. While `call` traces, an argument's is a symbolic dimension."""
        return self.rows.shape[0]

    def at(self, index: jax.Array) -> jax.Array:
        """One row. An index outside the table means the nearest row."""
        # `lax.dynamic_slice` would add operations to count a negative index from the end.
        window = lax.dynamic_slice_p.bind(
            self.rows, *self._row_start(index), slice_sizes=(1, *self.rows.shape[1:])
        )
        return lax.squeeze(window, [0])

    def with_row(self, index: jax.Array, row: jax.Array) -> "Table":
        """The table with one row replaced. A kernel does that in place."""
        window = lax.broadcast(row, [1])
        rows = lax.dynamic_update_slice_p.bind(self.rows, window, *self._row_start(index))
        return Table(rows, self.axis)

    def empty_like(self, row: jax.Array) -> "Table":
        """A table of this length, for rows like that one. Each must be written before its use."""
        # `lax.empty` spares a kernel the loop that would fill the table, and gains XLA nothing. But
        # in JAX 0.10 `vmap` takes its result to be batched, and `jacfwd` of a Diffrax method then
        # fails. So zeros are used wherever this is surely not a trace for a kernel.
        #
        # A table with a named axis reaches a kernel only as an argument of `call`, which gives it a
        # symbolic length. If its length is a plain number, then, XLA is running the function. An
        # unnamed table has a plain length either way, and so tells nothing.
        is_outside_kernel = self.axis != _UNNAMED_AXIS and isinstance(self.length, int)
        make = jnp.zeros if is_outside_kernel else lax.empty
        return Table(make((self.length, *row.shape), row.dtype), self.axis)

    def _row_start(self, index: jax.Array) -> list[jax.Array | np.ndarray]:
        """The index of a row's first element, on each axis."""
        zero = np.zeros((), index.dtype)
        return [index, *[zero] * (self.rows.ndim - 1)]


# Tracing


class _ArgumentType(NamedTuple):
    """The type of one array, for one point. The shape of a table leaves out its length."""

    shape: Shape
    dtype: np.dtype
    table_axis: str | None


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    """A function for one point, with flat arguments and results, in both the forms that can run.

    Attributes:
        function: The Python function, which is traced again if XLA is to run it.
        jaxpr: Its trace, with a symbolic dimension for each table's length, for a kernel.
        result_structure: The pytree that the flat results make.
        tables: For each table axis, the positions of the arguments that have it.
    """

    function: Callable[..., list[jax.Array]]
    jaxpr: ClosedJaxpr
    result_structure: PyTreeDef
    tables: dict[str, list[int]]

    def __repr__(self) -> str:
        return "<bonejax routine>"  # or a printed jaxpr would hold the whole solver

    def table_lengths(self, shapes: Sequence[Shape]) -> dict[str, int]:
        """The length of each table axis, given the arguments' shapes with any batch axes."""
        ranks = [aval.ndim for aval in self.jaxpr.in_avals]
        lengths = {}
        for axis, positions in self.tables.items():
            found = {shapes[position][-ranks[position]] for position in positions}
            if len(found) > 1:  # a kernel would read past the end of the shorter
                raise ValueError(f"Tables of {axis} have different lengths: {found}.")
            lengths[axis] = found.pop()
        return lengths


def call(function: Callable[..., Result], options: Hashable, *arguments: PyTree) -> Result:
    """`function(options, *arguments)`, as a kernel where that is possible.

    It is traced once for each value of `options` and each type of the arguments. So it must be the
    same function object each time, and may not close over a traced value.
    """
    leaves, structure = jax.tree.flatten(arguments)
    routine = _trace(function, options, structure, _argument_types(arguments))
    if routine.jaxpr.effects:  # such as `jax.debug.print`, which JAX must see to keep in order
        _log_fallback("side effects")
        # Under `vmap`, a loop repeats its effects for points that have finished, or refuses them.
        results = jax.custom_batching.sequential_vmap(routine.function)(*leaves)
    else:
        results = _kernel_p.bind(*leaves, routine=routine, batched=())
    return jax.tree.unflatten(routine.result_structure, results)


def _argument_types(arguments: PyTree) -> tuple[_ArgumentType, ...]:
    """The type of each leaf."""
    types = []
    for node in jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Table)):
        if not isinstance(node, Table):
            types.append(_ArgumentType(jnp.shape(node), jnp.result_type(node), table_axis=None))
        elif node.rows is not None:  # a table whose rows were replaced by None has no leaf
            row_shape = jnp.shape(node.rows)[1:]
            types.append(_ArgumentType(row_shape, jnp.result_type(node.rows), node.axis))
    return tuple(types)


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _trace(
    function: Callable[..., PyTree],
    options: Hashable,
    structure: PyTreeDef,
    types: tuple[_ArgumentType, ...],
) -> Routine:
    def on_leaves(*leaves: jax.Array) -> PyTree:
        with jax.numpy_rank_promotion("allow"):  # whatever the user has chosen for their own code
            return function(options, *jax.tree.unflatten(structure, leaves))

    def flat_function(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(on_leaves(*leaves))

    tables: dict[str, list[int]] = {}
    for position, argument in enumerate(types):
        if argument.table_axis:
            tables.setdefault(argument.table_axis, []).append(position)
    symbols = jax.export.symbolic_shape(",".join(tables)) if tables else ()
    lengths = dict(zip(tables, symbols, strict=True))
    examples = [
        jax.ShapeDtypeStruct((lengths[axis], *shape) if axis else shape, dtype)
        for shape, dtype, axis in types
    ]

    trace = functools.partial(jax.make_jaxpr(on_leaves, return_shape=True), *examples)
    # Under `jax.ensure_compile_time_eval`, JAX would try to make a table whose length is a symbol.
    is_eager = getattr(jax.config, "eager_constant_folding", False)
    jaxpr, result_types = in_new_thread(trace) if is_eager else trace()
    return Routine(flat_function, jaxpr, jax.tree.structure(result_types), tables)


def in_new_thread(function: Callable[[], Result]) -> Result:
    """Call a function outside whatever JAX transformation or context the caller is in.

    JAX keeps those for each thread, so a new thread starts with none.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


# The primitive's rules. An operand's batch axes come first, and every result has them all.


def _batch_shape(shapes: Sequence[Shape], batched: Batched) -> Shape:
    """The length of each axis of the batch, read from the first argument that has the axis."""
    lengths = []
    for level, has_axis in enumerate(batched):
        position = has_axis.index(True)
        outer_axes = sum(has_outer_axis[position] for has_outer_axis in batched[:level])
        lengths.append(shapes[position][outer_axes])
    return tuple(lengths)


def _concrete_shape(shape: Shape, table_lengths: dict[str, int]) -> Shape:
    """A shape with each symbolic dimension replaced by its length."""
    return tuple(n if isinstance(n, int) else table_lengths[str(n)] for n in shape)


def _result_avals(
    *arguments: ShapedArray | jax.Array, routine: Routine, batched: Batched
) -> list[ShapedArray]:
    shapes = [argument.shape for argument in arguments]
    batch_shape = _batch_shape(shapes, batched)
    table_lengths = routine.table_lengths(shapes)
    return [
        ShapedArray(batch_shape + _concrete_shape(aval.shape, table_lengths), aval.dtype)
        for aval in routine.jaxpr.out_avals
    ]


def _batch(
    _: AxisData,
    arguments: Sequence[jax.Array],
    axes: Sequence[int | None],
    routine: Routine,
    batched: Batched,
) -> tuple[Sequence[jax.Array], list[int | None]]:
    """The rule for `vmap`. Arguments without the axis are not broadcast, and so stay uniform."""
    has_axis = tuple(axis is not None for axis in axes)
    if not any(has_axis):
        results = _kernel_p.bind(*arguments, routine=routine, batched=batched)
        return results, [None] * len(results)
    batch_first = [
        jnp.moveaxis(argument, axis, 0) if axis else argument
        for argument, axis in zip(arguments, axes, strict=True)
    ]
    results = _kernel_p.bind(*batch_first, routine=routine, batched=(has_axis, *batched))
    return results, [0] * len(results)


def _evaluate(*arguments: jax.Array, routine: Routine, batched: Batched) -> Sequence[jax.Array]:
    """The rule outside `jit`. Only lowering can run the primitive, so this must compile it."""
    with jax.disable_jit(False):  # or the call would come straight back here
        return _jitted(*arguments, routine=routine, batched=batched)


@functools.partial(jax.jit, static_argnames=("routine", "batched"))
def _jitted(*arguments: jax.Array, routine: Routine, batched: Batched) -> Sequence[jax.Array]:
    return _kernel_p.bind(*arguments, routine=routine, batched=batched)


def _lower_for_cpu(
    context: mlir.LoweringRuleContext,
    *operands: "mlir.ir.Value",
    routine: Routine,
    batched: Batched,
) -> Sequence["mlir.ir.Value"]:
    """The rule for a CPU: a call of a kernel if one can be made, and otherwise the function."""
    run: Callable[..., Sequence[jax.Array]] = _through_xla
    # An exported function runs in another process, which would not have this one's kernels.
    is_exported = context.module_context.lowering_parameters.for_export
    if _kernels_are_enabled() and not is_exported:
        shapes = [cast(ShapedArray, aval).shape for aval in context.avals_in]
        try:
            run = functools.partial(_through_kernel, _kernel_for(routine, batched, shapes))
        except Unsupported as cause:
            _log_fallback(str(cause))
        except Exception as error:  # a newer JAX may surprise the compiler, but XLA still works
            _log_fallback(f"a way to compile this ({error!r:.200})")
    return mlir.lower_fun(run)(context, *operands, routine=routine, batched=batched)


# Running as a kernel


class Compiled(NamedTuple):
    """A routine's machine code, for one pattern of batch axes and `width` points at a time."""

    loaded: native.Loaded
    scratch: list[codegen.Scratch]
    width: int


@functools.lru_cache(maxsize=_CACHE_SIZE)
def compiled(routine: Routine, batched: Batched, width: int) -> Compiled:
    """Take a routine through the whole compiler. Raises `Unsupported` if that cannot be done."""
    kernel = translate(routine.jaxpr, list(routine.tables), batched)
    module = codegen.generate(kernel, width)
    # XLA allocates the scratch, as further results that nobody reads.
    result_count = len(kernel.results) + len(module.scratch)
    loaded = native.load(module, len(kernel.arguments), result_count)
    return Compiled(loaded, module.scratch, width)


def _kernel_for(routine: Routine, batched: Batched, shapes: Sequence[Shape]) -> Compiled:
    """The kernel for arguments of these shapes. Raises `Unsupported` if there can be none."""
    if 0 in routine.table_lengths(shapes).values():  # there is no row to clamp an index to
        raise Unsupported("a table with no rows")
    failure = _self_test()
    if failure:
        raise Unsupported(failure)
    point_count = math.prod(_batch_shape(shapes, batched))
    return compiled(routine, batched, _width(point_count))


def _width(point_count: int) -> int:
    """The number of lanes to use. One point gets scalar code, which needs no masks."""
    return 1 if point_count == 1 else native.processor().lanes


def buffers(
    code: Compiled, arguments: Sequence[jax.Array], routine: Routine, batched: Batched
) -> tuple[np.ndarray, list[jax.ShapeDtypeStruct]]:
    """The sizes that a kernel takes first, and the types of its results and then its scratch."""
    shapes = [argument.shape for argument in arguments]
    table_lengths = routine.table_lengths(shapes)
    sizes = np.array([*_batch_shape(shapes, batched), *table_lengths.values()], np.int64)
    results = _result_avals(*arguments, routine=routine, batched=batched)
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    for dtype, shape in code.scratch:
        shape_with_lanes = (*_concrete_shape(shape, table_lengths), code.width)
        types.append(jax.ShapeDtypeStruct(shape_with_lanes, dtype))
    return sizes, types


def _through_kernel(
    code: Compiled, *arguments: jax.Array, routine: Routine, batched: Batched
) -> Sequence[jax.Array]:
    sizes, types = buffers(code, arguments, routine, batched)
    results_and_scratch = jax.ffi.ffi_call(code.loaded.name, types)(sizes, *arguments)
    return results_and_scratch[: len(routine.jaxpr.out_avals)]


@functools.cache
def _self_test() -> str | None:
    """Run a tiny kernel through XLA, once in a process. Gives what is lacking if that fails.

    A fault in llvmlite or in XLA's foreign function interface might otherwise show only when a
    solve runs, which is too late to fall back.
    """
    try:
        is_right = in_new_thread(_tiny_kernel_is_right)  # this thread is in the midst of lowering
    except Unsupported as cause:
        return str(cause)
    except Exception as error:  # whatever the fault, XLA can still do the work
        return f"a working foreign interface ({error!r:.200})"
    return None if is_right else "a working foreign interface (its test was wrong)"


def _tiny_kernel_is_right() -> bool:
    def affine(_: None, x: jax.Array) -> jax.Array:
        return lax.add(lax.mul(x, 3.0), 1.0)

    x = np.arange(3.0)  # three points in two lanes: one full vector, and one that is not
    types = (_ArgumentType((), x.dtype, table_axis=None),)
    routine = _trace(affine, None, jax.tree.structure((x,)), types)
    batched = ((True,),)
    code = compiled(routine, batched, 2)
    run = functools.partial(_through_kernel, code, routine=routine, batched=batched)
    (found,) = jax.jit(run)(jax.device_put(x, jax.local_devices(backend="cpu")[0]))
    return np.array_equal(found, 3 * x + 1)


# Falling back to XLA


def _through_xla(*arguments: jax.Array, routine: Routine, batched: Batched) -> list[jax.Array]:
    function = routine.function
    for has_axis in reversed(batched):
        function = jax.vmap(function, [0 if is_mapped else None for is_mapped in has_axis])
    return function(*arguments)


def _kernels_are_enabled() -> bool:
    setting = os.environ.get("BONEJAX_KERNELS", "")
    return setting.strip().lower() not in ("0", "off", "false", "no")


@functools.cache  # so that each cause is logged once
def _log_fallback(lacking: str) -> None:
    _logger.warning(
        "bonejax is solving through XLA, which is slower: its kernels lack %s.", lacking
    )


def forget_logged_fallbacks() -> None:
    """Let each cause of a fall back to XLA be logged again, so that a test can see its own."""
    _log_fallback.cache_clear()


_kernel_p = Primitive(NAME)
_kernel_p.multiple_results = True
_kernel_p.def_impl(_evaluate)
_kernel_p.def_abstract_eval(_result_avals)
batching.fancy_primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, mlir.lower_fun(_through_xla))
mlir.register_lowering(_kernel_p, _lower_for_cpu, platform="cpu")
