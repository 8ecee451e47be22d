"""The compiler's intermediate representation: scalar values in nested loops, and buffers of memory.

The graph is in static single assignment (SSA) form: each `Value` is computed once and never
changes. Its only control flow is the while loop, so its blocks form a tree. It describes one point
of a batch; vector lanes do not appear until `codegen`.

`Graph.apply` does three optimisations as it adds each value, so they need no pass of their own:

    constant folding                  an operation on constants is a constant, and `x * 1` is `x`
    common subexpression elimination  an operation that exists already is reused
    loop-invariant code motion        a value goes in the outermost block that has its operands

The last two follow Click's global value numbering and code motion (PLDI 1995). They move whatever
depends only on parameters out of the solver's loops. A value that is moved is computed even if its
loop never runs, so no operation may trap: integer division is guarded, and indices are clamped.
"""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int64)
FLOAT = np.dtype(np.float64)

Number = float | np.generic

# LLVM takes half a second for 10,000 operations. A program of more than this is left to XLA.
_MOST_VALUES = 200_000

# The opcodes that are folded, by NumPy, when their operands are constants.
_FOLDERS: dict[str, Callable[..., np.generic]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}
_COMPARISONS = ("lt", "le", "eq", "ne")
_COMMUTATIVE = ("add", "mul", "and", "or", "xor", "eq", "ne")


class Unsupported(Exception):
    """Something that a kernel cannot do, so that XLA does the work instead.

    The message completes the sentence "its kernels lack ...".
    """


class Value:
    """One scalar. Python's operators build new values, and take plain numbers too.

    The exception is `==`, which compares identities so that values can be keys. The operation is
    `a.apply("eq", b)`. Most opcodes are arithmetic, as in `instructions`. The special ones are:

        opcode    meaning                                   operands           detail
        constant  a number                                                     the number
        point     the position in the flattened batch
        phi       a loop's variable, in this iteration                         which variable
        final     the same, after the loop                  the phi
        load      an element of a buffer                    the index first    its `Access`
        pack      values put in a buffer, to be indexed     the values         the `Buffer`
        call      a function of the C library or of SciPy   its arguments      its name

    Attributes:
        block: Where it is computed.
        serial: Its place in the order of creation. Ties are broken by this and never by address,
            so that one function always gives the same code, and finds it in the cache.
    """

    __slots__ = ("block", "detail", "dtype", "opcode", "operands", "serial")

    def __init__(
        self,
        opcode: str,
        dtype: np.dtype,
        operands: tuple["Value", ...],
        detail: Any,
        block: "Block",
    ) -> None:
        self.opcode = opcode
        self.dtype = dtype
        self.operands = operands
        self.detail = detail
        self.block = block
        self.serial = block.graph.next_serial()

    @property
    def graph(self) -> "Graph":
        """The graph that it belongs to."""
        return self.block.graph

    @property
    def is_constant(self) -> bool:
        """Whether it is known while compiling. If so, `detail` is its number."""
        return self.opcode == "constant"

    def like(self, other: "Value | Number") -> "Value":
        """A number as a constant of this value's type. A value is returned as it is."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def apply(self, opcode: str, *others: "Value | Number") -> "Value":
        """An operation with this as its first operand."""
        return self.graph.apply(opcode, self, *map(self.like, others))

    def __add__(self, other: "Value | float") -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: "Value | float") -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __neg__(self) -> "Value":
        return self.apply("neg")

    def __abs__(self) -> "Value":
        return self.apply("abs")

    def __and__(self, other: "Value | int") -> "Value":
        return self.apply("and", other)

    def __or__(self, other: "Value | int") -> "Value":
        return self.apply("or", other)

    def __invert__(self) -> "Value":
        return self.apply("xor", ~self.dtype.type(0))

    def __lt__(self, other: "Value | float") -> "Value":
        return self.apply("lt", other)

    def __le__(self, other: "Value | float") -> "Value":
        return self.apply("le", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self.like(other) < self

    def __ge__(self, other: "Value | float") -> "Value":
        return self.like(other) <= self

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is compiled. Use select.")

    __radd__ = __add__
    __rmul__ = __mul__


@dataclasses.dataclass(eq=False)
class Block:
    """A list of statements: those for the whole batch, for each point, or inside one loop."""

    graph: "Graph"
    parent: "Block | None"
    depth: int
    statements: list["Statement"] = dataclasses.field(default_factory=list)
    loop: "Loop | None" = None


@dataclasses.dataclass(eq=False)
class Loop:
    """A while loop. `initial`, `phis`, `updates` and `finals` have an entry for each variable.

    Attributes:
        block: Its statements. The first `header_length` are the header, which computes `condition`
            before each iteration. The others are the body.
        initial: The variables before the first iteration.
        phis: The variables as the header and the body see them: SSA's phi nodes.
        updates: The variables at the end of the body.
        finals: The variables as later statements see them.
        is_short: Whether it is known to end soon, and so need not poll for Ctrl-C.
    """

    block: Block
    initial: Sequence[Value]
    phis: Sequence[Value] = ()
    condition: Value | None = None
    header_length: int = 0
    updates: Sequence[Value] = ()
    finals: Sequence[Value] = ()
    is_short: bool = False

    def continue_while(self, condition: Value) -> None:
        """End the header. What is built next is the body."""
        self.condition = condition
        self.header_length = len(self.block.statements)


@dataclasses.dataclass(eq=False)
class Buffer:
    """A flat array in memory: an argument, a result, constants, or scratch (working memory).

    Attributes:
        size: Its number of elements, for one point. That may be known only at run time.
        block: Where it was allocated.
        batch_index: The memory holds arrays of that size end to end, and this says which is this
            point's. It is zero if all points share one. Scratch has none: each lane has its own.
        constants: Its contents, if they are known while compiling.
        owner: The one block that may update it in place. None if it never changes.
        version: How often it has been updated, so that a read of an older array is noticed.
        stores: Every write to it, for dead code elimination to follow.
    """

    dtype: np.dtype
    size: Value
    block: Block
    batch_index: Value | None = None
    constants: np.ndarray | None = None
    owner: Block | None = None
    version: int = 0
    stores: list["Store"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Access:
    """The place in a buffer that lies `offset` after some index.

    A row is read or written by many accesses from one index, and all their offsets are below
    `span`. So the index is clamped once, to the buffer's size less `span`, for the whole row.
    """

    buffer: Buffer
    offset: int
    span: int


@dataclasses.dataclass(eq=False)
class Store:
    """A write of one value to a buffer."""

    access: Access
    index: Value
    value: Value
    block: Block


Statement = Value | Store | Loop


class Graph:
    """A kernel under construction.

    Attributes:
        root: The block that runs once for the whole batch.
        each_point: The block that runs for each point.
        point: The point's position in the flattened batch.
        current: The block that is being built.
    """

    def __init__(self) -> None:
        self._value_count = 0
        self._existing: dict[Hashable, Value] = {}  # by all that determines a value
        self.root = Block(self, parent=None, depth=0)
        self.each_point = Block(self, parent=self.root, depth=1)
        self.current = self.each_point
        self.point = Value("point", INDEX, (), None, self.each_point)

    def next_serial(self) -> int:
        """A serial number for a new value."""
        self._value_count += 1
        if self._value_count > _MOST_VALUES:
            raise Unsupported(f"over {_MOST_VALUES:,} scalar operations")
        return self._value_count

    # Arithmetic

    def constant(self, number: Number, dtype: np.dtype = INDEX) -> Value:
        """A number of some type."""
        typed = dtype.type(number)
        key = (dtype, typed.tobytes())  # by its bits, which tell -0.0 from 0.0 and match NaN
        if key not in self._existing:
            self._existing[key] = Value("constant", dtype, (), typed, self.root)
        return self._existing[key]

    def apply(
        self, opcode: str, *operands: Value, dtype: np.dtype | None = None, detail: Hashable = None
    ) -> Value:
        """An operation with no side effect. By default its type is that of its last operand."""
        if dtype is None:
            dtype = BOOL if opcode in _COMPARISONS else operands[-1].dtype
        if opcode in _COMMUTATIVE and _out_of_canonical_order(*operands):
            operands = operands[::-1]

        key = (opcode, dtype, operands, detail)
        value = self._existing.get(key)
        if value is None:
            value = self._folded(opcode, dtype, operands)
        if value is not None:
            return value

        # The operands' blocks all enclose the current one, so the deepest is the first to have all.
        block = self.root
        for operand in operands:
            if operand.block.depth > block.depth:
                block = operand.block
        value = Value(opcode, dtype, operands, detail, block)
        block.statements.append(value)
        self._existing[key] = value
        return value

    def _folded(self, opcode: str, dtype: np.dtype, operands: tuple[Value, ...]) -> Value | None:
        """A constant or an operand that equals the operation, if there is one.

        `x * 0` is not folded, since `x` may be infinite or NaN.
        """
        if opcode == "select":
            condition, if_true, if_false = operands
            if condition.is_constant:
                return if_true if condition.detail else if_false
            return if_true if if_true is if_false else None

        last = operands[-1]  # where the canonical order puts a constant
        if opcode not in _FOLDERS or not last.is_constant:
            return None
        first = operands[0]
        if first.is_constant:
            with np.errstate(all="ignore"):
                number = _FOLDERS[opcode](*(operand.detail for operand in operands))
                return self.constant(number, dtype)
        if opcode in ("add", "sub", "or", "xor") and last.detail == 0:
            return first
        if opcode == "mul" and last.detail == 1:
            return first
        if dtype == BOOL and opcode in ("and", "or"):
            # `x & True` is `x`. In `x & False` and `x | True`, the constant decides.
            return first if opcode == "and" and last.detail else last
        return None

    # Memory

    def allocate(self, dtype: np.dtype, size: Value) -> Buffer:
        """Scratch memory, with no contents yet, that the current block may update."""
        return Buffer(dtype, size, self.current, owner=self.current)

    def constant_buffer(self, numbers: np.ndarray) -> Buffer:
        """A buffer of constants, which all points share."""
        size = self.constant(numbers.size)
        shared = self.constant(0)
        return Buffer(numbers.dtype, size, self.root, batch_index=shared, constants=numbers.ravel())

    def pack(self, values: Sequence[Value]) -> Value:
        """Values put in a buffer, so that `load` can choose among them by a computed index.

        The result is a value so that it is shared and hoisted as any other is.
        """
        packed = self.apply("pack", *values)
        if packed.detail is None:  # or these values have been packed before
            if all(value.is_constant for value in values):
                packed.detail = self.constant_buffer(np.array([value.detail for value in values]))
            else:
                packed.detail = Buffer(packed.dtype, self.constant(len(values)), packed.block)
        return packed

    def load(self, source: Buffer | Value, index: Value, offsets: Sequence[int]) -> list[Value]:
        """The elements at `index + offset` of a buffer, or of packed values."""
        buffer = source.detail if isinstance(source, Value) else source
        dtype = buffer.dtype
        span = _checked_span(buffer, offsets)
        if buffer.constants is not None and index.is_constant:
            return [self.constant(buffer.constants[index.detail + i], dtype) for i in offsets]
        accesses = [Access(buffer, offset, span) for offset in offsets]
        if buffer.owner is None:
            # The buffer never changes, so its loads are shared and hoisted as arithmetic is. Their
            # second operand keeps them from rising above the pack, or the choice of this point.
            anchor = source if isinstance(source, Value) else buffer.batch_index
            assert anchor is not None
            return [
                self.apply("load", index, anchor, dtype=dtype, detail=access) for access in accesses
            ]
        # These must keep their place among the stores.
        loads = [Value("load", dtype, (index,), access, self.current) for access in accesses]
        self.current.statements.extend(loads)
        return loads

    def store(
        self, buffer: Buffer, index: Value, offsets: Sequence[int], values: Sequence[Value]
    ) -> None:
        """Write each value at `index + offset`."""
        span = _checked_span(buffer, offsets)
        for offset, value in zip(offsets, values, strict=True):
            assert value.dtype == buffer.dtype
            store = Store(Access(buffer, offset, span), index, value, self.current)
            buffer.stores.append(store)
            self.current.statements.append(store)

    # Loops

    @contextlib.contextmanager
    def loop(self, initial: Sequence[Value]) -> Iterator[Loop]:
        """Build a loop: call its `continue_while`, set its `updates`, and then read `finals`."""
        outside = self.current
        inside = Block(self, parent=outside, depth=outside.depth + 1)
        loop = Loop(inside, initial)
        inside.loop = loop
        loop.phis = [
            Value("phi", value.dtype, (), position, inside)
            for position, value in enumerate(initial)
        ]
        self.current = inside
        yield loop
        self.current = outside
        # The loop is added only now, so that what was hoisted out of it comes before it.
        outside.statements.append(loop)
        loop.finals = [Value("final", phi.dtype, (phi,), None, outside) for phi in loop.phis]

    @contextlib.contextmanager
    def counted_loop(self, count: Value) -> Iterator[Value]:
        """Build a loop whose only variable is an index, from zero up to `count`."""
        with self.loop([self.constant(0)]) as loop:
            (index,) = loop.phis
            loop.is_short = True
            loop.continue_while(index < count)
            yield index
            loop.updates = [index + 1]


def select(condition: Value, if_true: Value | float, if_false: Value | float) -> Value:
    """One of two values. At least one of them must be a `Value`, to give the type."""
    typed = if_true if isinstance(if_true, Value) else if_false
    assert isinstance(typed, Value)
    return condition.graph.apply("select", condition, typed.like(if_true), typed.like(if_false))


def _out_of_canonical_order(first: Value, second: Value) -> bool:
    """Commuting operands go oldest first and constants last, so that `a + b` matches `b + a`."""
    return (first.is_constant, first.serial) > (second.is_constant, second.serial)


def _checked_span(buffer: Buffer, offsets: Sequence[int]) -> int:
    """The span of some accesses. Clamping their index keeps them inside only if this fits."""
    span = max(offsets, default=0) + 1
    assert min(offsets, default=0) >= 0
    assert not len(offsets) or not buffer.size.is_constant or span <= buffer.size.detail
    return span
