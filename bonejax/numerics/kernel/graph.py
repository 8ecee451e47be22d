"""The compiler's intermediate form: scalar operations in nested loops, and buffers of memory.

It is in static single assignment form. Three optimisations happen as it is built: constants are
folded, an operation that already exists is reused, and each operation is placed in the outermost
loop that has its operands. The last two are Click's global value numbering and code motion
(PLDI 1995). They move whatever depends only on parameters out of the solver's loops.

The graph describes one point. Vector lanes do not appear until `assembly`.
"""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

BOOL, INDEX, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

# LLVM takes half a second for 10,000 operations. A program of more than this is left to XLA.
_MOST_VALUES = 200_000

_FOLDED: dict[str, Callable[..., Any]] = {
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
    """Something that a kernel cannot do. The message names it, and XLA does the work instead."""


class Value:
    """One scalar. Python's operators build new values, and take plain numbers too.

    Attributes:
        operation: Such as `"add"`, `"constant"` or `"load"`.
        detail: Whatever else the operation needs: a constant's number, or a load's `Access`.
        block: Where it is computed.
    """

    __slots__ = ("block", "detail", "dtype", "number", "operands", "operation")

    def __init__(
        self,
        operation: str,
        dtype: np.dtype,
        operands: tuple["Value", ...],
        detail: Any,
        block: "Block",
    ) -> None:
        self.operation = operation
        self.dtype = dtype
        self.operands = operands
        self.detail = detail
        self.block = block
        self.number = block.graph.next_number()

    @property
    def graph(self) -> "Graph":
        """The graph that it belongs to."""
        return self.block.graph

    @property
    def is_constant(self) -> bool:
        """Whether `detail` is its number."""
        return self.operation == "constant"

    def like(self, other: "Value | float") -> "Value":
        """A number as a constant of this value's type. A value is returned as it is."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def apply(self, operation: str, *others: "Value | float") -> "Value":
        """An operation with this as its first operand."""
        return self.graph.apply(operation, self, *map(self.like, others))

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
    """A run of statements: the whole kernel, the work for each point, or the inside of a loop."""

    graph: "Graph"
    parent: "Block | None"
    depth: int
    statements: list["Value | Store | Loop"] = dataclasses.field(default_factory=list)
    loop: "Loop | None" = None


@dataclasses.dataclass(eq=False)
class Loop:
    """A while loop. The first `header_length` statements of its block compute its condition."""

    block: Block
    initial: Sequence[Value]
    carries: Sequence[Value] = ()
    condition: Value | None = None
    header_length: int = 0
    updates: Sequence[Value] = ()
    finals: Sequence[Value] = ()
    bounded: bool = False  # whether it is known to be short, and so need not listen for Ctrl-C

    def continue_while(self, condition: Value) -> None:
        """End the header. What is built next is the body."""
        self.condition = condition
        self.header_length = len(self.block.statements)


@dataclasses.dataclass(eq=False)
class Buffer:
    """A flat array in memory.

    Attributes:
        size: Its number of elements, for one point. That may be known only at run time.
        block: Where it was allocated.
        item: For an argument or a result, which item of the batch is this point's. Without one it
            is scratch, and each lane has its own.
        contents: The numbers of a table of constants.
        owner: The one block that may update it in place. None if it never changes.
        version: How often it has been updated, so that a read of an older value is noticed.
    """

    dtype: np.dtype
    size: Value
    block: Block
    item: Value | None = None
    contents: np.ndarray | None = None
    owner: Block | None = None
    version: int = 0
    stores: list["Store"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Access:
    """A place in a buffer, `offset` after an index. No access from that index reaches `span`."""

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


class Graph:
    """A kernel under construction.

    Attributes:
        root: What is done once for the whole batch.
        each_point: What is done for each point.
        point: The point's position in the flattened batch.
        current: The block that is being built.
    """

    def __init__(self) -> None:
        self._count = 0
        self._existing: dict[Any, Value] = {}
        self.root = Block(self, None, 0)
        self.each_point = Block(self, self.root, 1)
        self.current = self.each_point
        self.point = Value("point", INDEX, (), None, self.each_point)

    def next_number(self) -> int:
        """A number that no other value has."""
        self._count += 1
        if self._count > _MOST_VALUES:
            raise Unsupported(f"over {_MOST_VALUES:,} scalar operations")
        return self._count

    def constant(self, number: Any, dtype: np.dtype = INDEX) -> Value:
        """A number of some type."""
        number = dtype.type(number)
        key = (dtype, number.tobytes())
        if key not in self._existing:
            self._existing[key] = Value("constant", dtype, (), number, self.root)
        return self._existing[key]

    def apply(
        self, operation: str, *operands: Value, dtype: np.dtype | None = None, detail: Any = None
    ) -> Value:
        """An operation with no side effect. By default its type is that of its last operand."""
        if dtype is None:
            dtype = BOOL if operation in _COMPARISONS else operands[-1].dtype
        if operation in _COMMUTATIVE and _in_wrong_order(*operands):
            operands = operands[::-1]
        key = (operation, dtype, operands, detail)
        value = self._existing.get(key)
        if value is None:
            value = self._simplified(operation, dtype, operands)
        if value is None:
            block = self.root
            for operand in operands:
                if operand.block.depth > block.depth:
                    block = operand.block
            value = self._existing[key] = Value(operation, dtype, operands, detail, block)
            block.statements.append(value)
        return value

    def _simplified(
        self, operation: str, dtype: np.dtype, operands: tuple[Value, ...]
    ) -> Value | None:
        """An existing value that is the same. `0 * x` is not zero, since `x` may be infinite."""
        if operation == "select":
            condition, chosen, otherwise = operands
            if condition.is_constant:
                return chosen if condition.detail else otherwise
            return chosen if chosen is otherwise else None
        if operation not in _FOLDED or not operands[-1].is_constant:
            return None
        first, last = operands[0], operands[-1]
        if first.is_constant:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[operation](*(x.detail for x in operands)), dtype)
        if operation in ("add", "sub", "or", "xor") and last.detail == 0:
            return first
        if operation == "mul" and last.detail == 1:
            return first
        if dtype == BOOL and operation in ("and", "or"):
            return first if last.detail and operation == "and" else last
        return None

    def allocate(self, dtype: np.dtype, size: Value) -> Buffer:
        """Scratch memory, with no contents yet, that the current block may update."""
        return Buffer(dtype, size, self.current, owner=self.current)

    def table(self, contents: np.ndarray) -> Buffer:
        """A buffer of constants."""
        flat, size = contents.ravel(), self.constant(contents.size)
        return Buffer(contents.dtype, size, self.root, item=self.constant(0), contents=flat)

    def pack(self, values: Sequence[Value]) -> Value:
        """Values gathered in a buffer, so that `load` can choose among them by a computed index."""
        packed = self.apply("pack", *values)
        if packed.detail is None:
            if all(value.is_constant for value in values):
                packed.detail = self.table(np.array([value.detail for value in values]))
            else:
                packed.detail = Buffer(packed.dtype, self.constant(len(values)), packed.block)
        return packed

    def load(self, source: Buffer | Value, index: Value, offsets: Sequence[int]) -> list[Value]:
        """The elements at `index + offset` of a buffer, or of packed values."""
        buffer = source.detail if isinstance(source, Value) else source
        span = _checked_span(buffer, offsets)
        if buffer.contents is not None and index.is_constant:
            return [self.constant(buffer.contents[index.detail + i], buffer.dtype) for i in offsets]
        accesses = [Access(buffer, offset, span) for offset in offsets]
        if buffer.owner is None:
            # Its contents never change, so a load may move out of loops, as far as what it needs.
            needs = source if isinstance(source, Value) else buffer.item
            assert needs is not None
            return [
                self.apply("load", index, needs, dtype=buffer.dtype, detail=a) for a in accesses
            ]
        loads = [Value("load", buffer.dtype, (index,), each, self.current) for each in accesses]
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

    @contextlib.contextmanager
    def loop(self, initial: Sequence[Value]) -> Iterator[Loop]:
        """Build a loop: call its `continue_while`, set its `updates`, and then read `finals`."""
        outside = self.current
        self.current = Block(self, outside, outside.depth + 1)
        loop = self.current.loop = Loop(self.current, initial)
        loop.carries = [
            Value("carry", value.dtype, (), position, self.current)
            for position, value in enumerate(initial)
        ]
        yield loop
        self.current = outside
        # It is entered last, so that what was moved out of it comes before it.
        outside.statements.append(loop)
        loop.finals = [Value("final", x.dtype, (x,), None, outside) for x in loop.carries]

    @contextlib.contextmanager
    def counting(self, count: Value) -> Iterator[Value]:
        """Build a loop that carries nothing but an index, from zero up to `count`."""
        with self.loop([self.constant(0)]) as loop:
            (index,) = loop.carries
            loop.bounded = True
            loop.continue_while(index < count)
            yield index
            loop.updates = [index + 1]


def select(condition: Value, chosen: Value | float, otherwise: Value | float) -> Value:
    """One of two values. At least one of them must be a `Value`, to give the type."""
    typed = chosen if isinstance(chosen, Value) else otherwise
    assert isinstance(typed, Value)
    return condition.graph.apply("select", condition, typed.like(chosen), typed.like(otherwise))


def _in_wrong_order(first: Value, second: Value) -> bool:
    """Commuting operands go oldest first and constants last, so that equal sums look equal."""
    return (first.is_constant, first.number) > (second.is_constant, second.number)


def _checked_span(buffer: Buffer, offsets: Sequence[int]) -> int:
    span = max(offsets, default=0) + 1
    assert min(offsets, default=0) >= 0
    assert not len(offsets) or not buffer.size.is_constant or span <= buffer.size.detail
    return span
