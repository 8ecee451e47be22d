"""A graph as LLVM assembly, with one point of the batch in each lane of a vector.

This is the model of ISPC (Pharr and Mark, InPar 2012). A value that is the same at every point is
uniform, and stays a scalar. Any other is varying, and becomes a vector. A loop with a varying
condition runs until its last lane is done, while a mask keeps the finished lanes as they were. So
no point's result depends on its neighbours.

Every index is clamped to its buffer just before it is used, whatever the graph did to compute it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bonejax.numerics.kernel import passes
from bonejax.numerics.kernel.graph import BOOL, Access, Block, Buffer, Loop, Store, Value
from bonejax.numerics.kernel.translation import Kernel

# A count that `native.interrupt` raises. A kernel that sees it change returns at once.
INTERRUPTS = "bonejax.interrupts"
# After about this many operations, a twentieth of a second, a kernel lets Python see its signals.
_PATIENCE = 2**27

# Without a frame pointer, LLVM spills vectors to addresses that straddle cache lines.
_ALIGNED_STACK = '"frame-pointer"="all"'

# Each operation's instruction for floats, for signed integers, and for unsigned ones and booleans.
# `contract` lets a product and a sum fuse. No other liberty is taken with floats.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right_logical": ("", "lshr", "lshr"),
    "shift_right_arithmetic": ("", "ashr", "ashr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}
_INTRINSICS = {name: name for name in ("sqrt", "floor", "ceil", "round", "roundeven")}
_INTRINSICS |= {"abs": "fabs", "multiply_add": "fmuladd"}

_LISTEN = f"""%{{x}}.count = load volatile i64, ptr @{INTERRUPTS}
%{{x}}.quiet = icmp eq i64 %{{x}}.count, %interrupts
br i1 %{{x}}.quiet, label %{{x}}.wait, label %interrupted, !prof !0
{{x}}.wait:
%{{x}}.before = load i64, ptr %patience
%{{x}}.left = sub i64 %{{x}}.before, {{work}}
store i64 %{{x}}.left, ptr %patience
%{{x}}.patient = icmp sgt i64 %{{x}}.left, 0
br i1 %{{x}}.patient, label %{{x}}.done, label %{{x}}.ask, !prof !0
{{x}}.ask:
store i64 {_PATIENCE}, ptr %patience
%{{x}}.raised = call i1 @signal_raised()
br i1 %{{x}}.raised, label %interrupted, label %{{x}}.done"""


class Scratch(NamedTuple):
    """Memory that a kernel needs beside its results: an array of this shape for each lane."""

    dtype: np.dtype
    shape: tuple[object, ...]


class Assembly(NamedTuple):
    """The function `i1 @kernel(ptr)`, which is false if it was interrupted.

    It takes an array of pointers: to its arguments, its results, and then its scratch. It needs the
    function `i1 @signal_raised()`.
    """

    text: str
    scratch: list[Scratch]
    calls: list[str]  # the library functions that it needs


def assemble(kernel: Kernel, width: int) -> Assembly:
    """A kernel's assembly, for `width` points at a time."""
    return _Writer(kernel, width).write()


def _enclosing_loops(block: Block | None) -> Iterator[Loop]:
    """The loops around a block, the innermost first."""
    while block is not None and block.loop is not None:
        yield block.loop
        block = block.parent


def _scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _memory_type(dtype: np.dtype) -> str:
    return "i8" if dtype == BOOL else _scalar_type(dtype)


def _literal(number: np.generic) -> str:
    if number.dtype.kind == "f":  # LLVM writes a float of either width as the bits of a double
        return f"0x{np.float64(number).view(np.uint64):016X}"
    return str(int(number.astype(f"i{number.itemsize}")))


class _Writer:
    """Writes one kernel. A method that returns text has first written what that text names."""

    def __init__(self, kernel: Kernel, width: int) -> None:
        self.kernel = kernel
        self.width = width
        passes.shorten_chains(passes.needed(kernel))
        self.needed = passes.needed(kernel)
        self.varying = passes.varying(kernel, self.needed) if width > 1 else set()
        self.lines: list[str] = []
        self.globals: dict[str, str] = {}
        self.calls: list[str] = []
        self.numbers = itertools.count()
        self.label = "entry"
        self.names: dict[Value, str] = {}
        self.masks: dict[Loop, str] = {}
        # Instructions without side effects that are in scope, so that each is written only once.
        self.written: dict[str, str] = {}
        passed = [*kernel.arguments, *kernel.results]
        self.pointers = {buffer: f"%buffer{i}" for i, buffer in enumerate(passed)}
        self.scratch: list[Scratch] = []
        self.discarded_span = 1

    def write(self) -> Assembly:
        graph = self.kernel.graph
        self.statements(graph.root.statements)
        count = self.operand(self.kernel.points, False)
        self.lines.append("br label %points")
        before = self.label
        self.start("points")
        self.lines.append(f"%first = phi i64 [0, %{before}], [%next, %points.next]")
        self.branch(self.emit(f"icmp slt i64 %first, {count}"), "points.body", "finished")
        self.start("points.body")
        self.names[graph.point] = self.points(count)
        self.listen(graph.each_point)
        self.statements(graph.each_point.statements)
        self.lines += ["br label %points.next", "points.next:"]
        self.lines += [f"%next = add i64 %first, {self.width}", "br label %points"]
        self.lines += ["finished:", "ret i1 true", "interrupted:", "ret i1 false", "}"]
        self.lines.append('!0 = !{!"branch_weights", i32 100000, i32 1}')

        pointers = [name for name in self.pointers.values() if name.startswith("%")]
        pointers.append("%discarded")
        self.scratch.append(Scratch(np.dtype(np.float64), (self.discarded_span,)))
        head = [f"@{INTERRUPTS} = external global i64", *self.globals.values()]
        head += [f"define i1 @kernel(ptr %buffers) noinline nounwind {_ALIGNED_STACK} {{", "entry:"]
        head.append(f"%interrupts = load volatile i64, ptr @{INTERRUPTS}")
        head += ["%patience = alloca i64", f"store i64 {_PATIENCE}, ptr %patience"]
        for position, name in enumerate(pointers):
            head.append(f"{name}.at = getelementptr ptr, ptr %buffers, i64 {position}")
            head.append(f"{name} = load ptr, ptr {name}.at")
        return Assembly("\n".join(head + self.lines), self.scratch, self.calls)

    # Text

    def emit(self, instruction: str, reusable: bool = True) -> str:
        """Write an instruction, and give the name of its result."""
        if instruction in self.written:
            return self.written[instruction]
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {instruction}")
        if reusable:
            self.written[instruction] = name
        return name

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def branch(self, condition: str, if_true: str, if_false: str) -> None:
        self.lines.append(f"br i1 {condition}, label %{if_true}, label %{if_false}")

    def shaped(self, scalar_type: str, vector: bool) -> str:
        return f"<{self.width} x {scalar_type}>" if vector else scalar_type

    def splat(self, scalar_type: str, name: str) -> str:
        vector = self.shaped(scalar_type, True)
        one = self.emit(f"insertelement {vector} poison, {scalar_type} {name}, i32 0")
        zeros = f"<{self.width} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {one}, {vector} poison, {zeros}")

    def operand(self, value: Value, vector: bool) -> str:
        """A value's name, as a vector if one is wanted."""
        if value.is_constant:
            text = _literal(value.detail)
            return f"splat ({_scalar_type(value.dtype)} {text})" if vector else text
        if vector and value not in self.varying:
            return self.splat(_scalar_type(value.dtype), self.names[value])
        return self.names[value]

    def typed(self, value: Value, vector: bool) -> str:
        return f"{self.shaped(_scalar_type(value.dtype), vector)} {self.operand(value, vector)}"

    def lane(self, value: Value, lane: int) -> str:
        """One lane of a value, as a scalar."""
        if value not in self.varying:
            return self.operand(value, False)
        return self.emit(f"extractelement {self.typed(value, True)}, i32 {lane}")

    def joined(self, scalar_type: str, lanes: list[str]) -> str:
        """Scalars as the lanes of a vector."""
        vector, result = self.shaped(scalar_type, True), "poison"
        for lane, name in enumerate(lanes):
            result = self.emit(f"insertelement {vector} {result}, {scalar_type} {name}, i32 {lane}")
        return result

    def call(self, result_type: str, function: str, arguments: list[str]) -> str:
        """Call a function. Each argument is a type and a name."""
        if function not in self.globals:
            types = ", ".join(_type_of(argument) for argument in arguments)
            self.globals[function] = f"declare {result_type} @{function}({types})"
        return self.emit(f"call {result_type} @{function}({', '.join(arguments)})")

    # Control flow

    def points(self, count: str) -> str:
        """Each lane's point. Lanes past the end repeat the last point, and write what it writes."""
        if self.width == 1:
            return "%first"
        last = self.emit(f"sub i64 {count}, 1")
        lanes = [self.emit(f"add i64 %first, {lane}") for lane in range(self.width)]
        return self.joined("i64", [self.at_most(lane, last) for lane in lanes])

    def at_most(self, index: str, limit: str) -> str:
        """The smaller of two indices. They are compared unsigned, so a negative one is large."""
        return self.call("i64", "llvm.umin.i64", [f"i64 {index}", f"i64 {limit}"])

    def listen(self, block: Block) -> None:
        """Return if there has been an interrupt. `block` is about to run, which takes patience."""
        label = f"listen{next(self.numbers)}"
        work = 1 + sum(statement in self.needed for statement in block.statements)
        self.lines.append(_LISTEN.format(x=label, work=work))
        self.start(f"{label}.done")

    def statements(self, statements: list[Value | Store | Loop]) -> None:
        for statement in passes.scheduled([each for each in statements if each in self.needed]):
            if isinstance(statement, Value):
                self.names[statement] = self.value(statement)
            elif isinstance(statement, Store):
                mask = self.mask(statement.block, statement.access.buffer.block)
                self.store(statement.access, statement.index, statement.value, mask)
            else:
                self.loop(statement)

    def mask(self, block: Block | None, outermost: Block | None = None) -> str | None:
        """The lanes that are active in a block, if a loop inside `outermost` has parted them."""
        for loop in _enclosing_loops(block):
            if outermost is not None and loop.block.depth <= outermost.depth:
                break
            if loop in self.masks:
                return self.masks[loop]
        return None

    def loop(self, loop: Loop) -> None:
        assert loop.condition is not None
        label = f"loop{next(self.numbers)}"
        carries = [carry for carry in loop.carries if carry in self.needed]
        initial = [self.operand(loop.initial[x.detail], x in self.varying) for x in carries]
        before = self.label
        self.lines.append(f"br label %{label}")
        self.start(label)
        phis = len(self.lines)  # filled in last, when the updates have names
        self.lines.append("")
        self.names.update((carry, f"%{label}.{carry.detail}") for carry in carries)
        self.statements(loop.block.statements[: loop.header_length])
        self.branch(self.any_active(loop, loop.condition), f"{label}.body", f"{label}.end")

        in_header = dict(self.written)
        self.start(f"{label}.body")
        if not loop.bounded:
            self.listen(loop.block)
        self.statements(loop.block.statements[loop.header_length :])
        lines = []
        for carry, first in zip(carries, initial, strict=True):
            kind = self.shaped(_scalar_type(carry.dtype), carry in self.varying)
            name, update = self.names[carry], loop.updates[carry.detail]
            following = self.operand(update, carry in self.varying)
            if loop in self.masks:
                mask = f"<{self.width} x i1> {self.masks[loop]}"
                following = self.emit(f"select {mask}, {kind} {following}, {kind} {name}")
            lines.append(f"{name} = phi {kind} [{first}, %{before}], [{following}, %{self.label}]")
        self.lines[phis] = "\n".join(lines)
        self.lines.append(f"br label %{label}")

        self.written = in_header
        self.start(f"{label}.end")
        self.names.update((loop.finals[carry.detail], self.names[carry]) for carry in carries)

    def any_active(self, loop: Loop, condition: Value) -> str:
        """Whether a loop goes on. If its lanes can disagree, this gives it a mask."""
        if condition not in self.varying:
            return self.operand(condition, False)
        active = self.operand(condition, True)
        if outer := self.mask(loop.block.parent):
            active = self.emit(f"and <{self.width} x i1> {active}, {outer}")
        self.masks[loop] = active
        return self.emit(f"icmp ne i{self.width} {self.mask_bits(active)}, 0")

    def mask_bits(self, mask: str) -> str:
        return self.emit(f"bitcast <{self.width} x i1> {mask} to i{self.width}")

    # Arithmetic

    def value(self, value: Value) -> str:
        operation, operands = value.operation, value.operands
        vector = value in self.varying
        first = operands[0]
        if operation in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS[operation][_COLUMN[first.dtype.kind]]
            second = self.operand(operands[1], vector)
            return self.emit(f"{instruction} {self.typed(first, vector)}, {second}")
        result_type = self.shaped(_scalar_type(value.dtype), vector)
        if operation in _INTRINSICS:
            function = f"llvm.{_INTRINSICS[operation]}.{self.suffix(first.dtype, vector)}"
            return self.call(result_type, function, [self.typed(x, vector) for x in operands])
        match operation:
            case "select":
                return self.emit(f"select {', '.join(self.typed(x, vector) for x in operands)}")
            case "neg" if first.dtype.kind == "f":
                return self.emit(f"fneg {self.typed(first, vector)}")
            case "neg":
                return self.emit(
                    f"sub {result_type} zeroinitializer, {self.operand(first, vector)}"
                )
            case "bitcast":
                return self.emit(f"bitcast {self.typed(first, vector)} to {result_type}")
            case "convert":
                return self.convert(first, value.dtype, vector)
            case "call":
                return self.library_call(value, vector)
            case "load":
                return self.load(value.detail, first, vector)
            case "pack":
                return self.pack(value.detail, operands)
        raise AssertionError(operation)

    def suffix(self, dtype: np.dtype, vector: bool) -> str:
        """How a type is spelt in the name of one of LLVM's intrinsic functions."""
        scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return f"v{self.width}{scalar}" if vector else scalar

    def convert(self, value: Value, dtype: np.dtype, vector: bool) -> str:
        old, source = value.dtype, self.typed(value, vector)
        result_type = self.shaped(_scalar_type(dtype), vector)
        if old.kind == "f" and dtype.kind != "f":
            saturating = "fptosi.sat" if dtype.kind == "i" else "fptoui.sat"
            types = f"{self.suffix(dtype, vector)}.{self.suffix(old, vector)}"
            return self.call(result_type, f"llvm.{saturating}.{types}", [source])
        if old.kind == "f":
            instruction = "fpext" if dtype.itemsize > old.itemsize else "fptrunc"
        elif dtype.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or dtype.itemsize > old.itemsize:
            instruction = "sext" if old.kind == "i" else "zext"
        else:
            instruction = "trunc" if dtype.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{instruction} {source} to {result_type}")

    def library_call(self, value: Value, vector: bool) -> str:
        if value.detail not in self.calls:
            self.calls.append(value.detail)
        # Cython gives SciPy's functions one more argument, which they ignore.
        extra = ["i32 0"] if value.detail.startswith("special.") else []
        results = []
        for lane in range(self.width if vector else 1):
            arguments = [f"double {self.lane(operand, lane)}" for operand in value.operands]
            results.append(self.call("double", f"bonejax.{value.detail}", arguments + extra))
        return self.joined("double", results) if vector else results[0]

    # Memory. In an argument or a result, each point's elements lie together. In scratch the lanes
    # are interleaved, so that a uniform index reaches a whole vector.

    def pointer(self, buffer: Buffer) -> str:
        if buffer not in self.pointers:
            if buffer.contents is None:
                self.pointers[buffer] = f"%scratch{len(self.scratch)}"
                shape = self.kernel.shapes.get(buffer) or (int(buffer.size.detail),)
                self.scratch.append(Scratch(buffer.dtype, shape))
            else:
                name = self.pointers[buffer] = f"@table{next(self.numbers)}"
                kind = _memory_type(buffer.dtype)
                numbers = ", ".join(f"{kind} {_literal(x)}" for x in buffer.contents)
                array = f"[{len(buffer.contents)} x {kind}] [{numbers}]"
                self.globals[name] = f"{name} = private constant {array}"
        return self.pointers[buffer]

    def address(self, access: Access, index: Value, lane: int, mask: str | None = None) -> str:
        """Where one lane's element is. An inactive lane is sent to memory that nobody reads."""
        buffer, kind = access.buffer, _memory_type(access.buffer.dtype)
        size = self.operand(buffer.size, False)
        if index.is_constant and buffer.size.is_constant:
            assert 0 <= index.detail <= buffer.size.detail - access.span
            position = self.operand(index, False)
        else:
            last = self.emit(f"sub i64 {size}, {access.span}")
            position = self.at_most(self.lane(index, lane), last)
        if buffer.item is None:
            stride, start = self.width, str(lane)
        else:
            stride, start = 1, self.emit(f"mul i64 {self.lane(buffer.item, lane)}, {size}")
        base = self.emit(f"getelementptr {kind}, ptr {self.pointer(buffer)}, i64 {start}")
        base = self.emit(f"getelementptr [{stride} x {kind}], ptr {base}, i64 {position}")
        if mask is not None:
            bit = self.emit(f"and i{self.width} {self.mask_bits(mask)}, {1 << lane}")
            active = self.emit(f"icmp ne i{self.width} {bit}, 0")
            base = self.emit(f"select i1 {active}, ptr {base}, ptr %discarded")
            self.discarded_span = max(self.discarded_span, access.span)
        return self.emit(f"getelementptr {kind}, ptr {base}, i64 {stride * access.offset}")

    def is_whole_vector(self, access: Access, index: Value) -> bool:
        return self.width > 1 and access.buffer.item is None and index not in self.varying

    def load(self, access: Access, index: Value, vector: bool) -> str:
        dtype, kind = access.buffer.dtype, _memory_type(access.buffer.dtype)

        def read(what: str, lane: int) -> str:
            address = self.address(access, index, lane)
            return self.emit(f"load {what}, ptr {address}, align {dtype.itemsize}", reusable=False)

        if not vector:
            result = read(kind, 0)
        elif self.is_whole_vector(access, index):
            result = read(self.shaped(kind, True), 0)
        else:
            result = self.joined(kind, [read(kind, lane) for lane in range(self.width)])
        if dtype == BOOL:
            return self.emit(f"icmp ne {self.shaped(kind, vector)} {result}, zeroinitializer")
        return result

    def store(self, access: Access, index: Value, value: Value, mask: str | None) -> None:
        kind, alignment = _memory_type(value.dtype), f"align {value.dtype.itemsize}"

        def stored(name: str, vector: bool) -> str:
            if value.dtype != BOOL:
                return name
            return self.emit(
                f"zext {self.shaped('i1', vector)} {name} to {self.shaped(kind, vector)}"
            )

        if not self.is_whole_vector(access, index):
            for lane in range(self.width):
                address = self.address(access, index, lane, mask)
                name = stored(self.lane(value, lane), False)
                self.lines.append(f"store {kind} {name}, ptr {address}, {alignment}")
            return
        vector, address = self.shaped(kind, True), self.address(access, index, 0)
        name = stored(self.operand(value, True), True)
        if mask is not None:
            old = self.emit(f"load {vector}, ptr {address}, {alignment}", reusable=False)
            name = self.emit(f"select <{self.width} x i1> {mask}, {vector} {name}, {vector} {old}")
        self.lines.append(f"store {vector} {name}, ptr {address}, {alignment}")

    def pack(self, buffer: Buffer, values: tuple[Value, ...]) -> str:
        if buffer.contents is None:
            zero = self.kernel.graph.constant(0)
            for offset, value in enumerate(values):
                self.store(Access(buffer, offset, len(values)), zero, value, None)
        return self.pointer(buffer)


def _type_of(typed_name: str) -> str:
    """The type in a text such as `double %v1` or `<4 x double> %v2`."""
    end = typed_name.index(">") + 1 if typed_name.startswith("<") else typed_name.index(" ")
    return typed_name[:end]
