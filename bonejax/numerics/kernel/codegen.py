"""The compiler's back end: a graph becomes an LLVM function, with a point in each vector lane.

This is the model of ISPC (Pharr and Mark, InPar 2012). The function loops over the batch, `width`
points at a time. A value that is the same at every point is uniform, and stays a scalar. Any other
is varying, and becomes a vector.

A loop with a varying condition runs until its last lane is done. Its mask says which lanes are
still active. The others go on computing, but their variables keep their values and their stores
have no effect. So no point's result depends on its neighbours.

This file writes the control flow and the accesses to memory, and `instructions` the arithmetic.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bonejax.numerics.kernel import passes
from bonejax.numerics.kernel.arrays import Shape
from bonejax.numerics.kernel.graph import (
    BOOL,
    FLOAT,
    Access,
    Block,
    Buffer,
    Loop,
    Statement,
    Store,
    Value,
)
from bonejax.numerics.kernel.instructions import Emitter, literal, scalar_type
from bonejax.numerics.kernel.translation import Kernel

# The symbol of a count that `native.interrupt` raises. A kernel returns when it sees a change.
INTERRUPT_COUNT = "bonejax.interrupts"
# After about this many operations, a twentieth of a second, a kernel lets Python see its signals.
_OPERATIONS_BETWEEN_SIGNAL_CHECKS = 2**27

# The function keeps a frame pointer, or LLVM spills vectors to addresses that straddle cache lines.
_PROLOGUE = f"""define i1 @kernel(ptr %buffers) noinline nounwind "frame-pointer"="all" {{
entry:
%interrupts = load volatile i64, ptr @{INTERRUPT_COUNT}
%budget = alloca i64
store i64 {_OPERATIONS_BETWEEN_SIGNAL_CHECKS}, ptr %budget"""

# `!0` marks a branch that nearly always goes the first way.
_EPILOGUE = """finished:
ret i1 true
interrupted:
ret i1 false
}
!0 = !{!"branch_weights", i32 100000, i32 1}"""

# A poll for Ctrl-C. The count is cheap to read, so that is done each time. Asking Python means
# taking its lock, so the work of each iteration is charged to a budget until that runs out.
_POLL = f"""%{{label}}.count = load volatile i64, ptr @{INTERRUPT_COUNT}
%{{label}}.unchanged = icmp eq i64 %{{label}}.count, %interrupts
br i1 %{{label}}.unchanged, label %{{label}}.charge, label %interrupted, !prof !0
{{label}}.charge:
%{{label}}.before = load i64, ptr %budget
%{{label}}.after = sub i64 %{{label}}.before, {{work}}
store i64 %{{label}}.after, ptr %budget
%{{label}}.in_budget = icmp sgt i64 %{{label}}.after, 0
br i1 %{{label}}.in_budget, label %{{label}}.done, label %{{label}}.ask, !prof !0
{{label}}.ask:
store i64 {_OPERATIONS_BETWEEN_SIGNAL_CHECKS}, ptr %budget
%{{label}}.raised = call i1 @signal_raised()
br i1 %{{label}}.raised, label %interrupted, label %{{label}}.done"""


class Scratch(NamedTuple):
    """Working memory that the caller must supply: an array of this shape for each lane."""

    dtype: np.dtype
    shape: Shape


class LlvmModule(NamedTuple):
    """The text of the function `i1 @kernel(ptr)`, which returns false if it was interrupted.

    The function takes an array of pointers: to its arguments, its results, and then its scratch.
    It calls `i1 @signal_raised()`, which `native` adds.

    Attributes:
        library_calls: The functions of the C library and of SciPy that it must be linked to.
    """

    text: str
    scratch: list[Scratch]
    library_calls: list[str]


def generate(kernel: Kernel, width: int) -> LlvmModule:
    """Optimise a kernel's graph, and write it for `width` points at a time."""
    passes.combine_operations(passes.live_nodes(kernel))
    live = passes.live_nodes(kernel)  # again, since combining leaves dead code
    varying = passes.varying_values(kernel, live) if width > 1 else set()

    emitter = Emitter(width, varying)
    memory = _Memory(kernel, emitter)
    _ControlFlow(live, emitter, memory).write_kernel(kernel)
    # Only now is it known which globals and buffers the body uses.
    lines = [
        f"@{INTERRUPT_COUNT} = external global i64",
        *emitter.globals.values(),
        _PROLOGUE,
        *memory.pointer_loads(),
        *emitter.lines,
        _EPILOGUE,
    ]
    return LlvmModule("\n".join(lines), memory.scratch(), emitter.library_calls)


class _ControlFlow:
    """Writes a graph's live statements in order, with the loops around them and their masks."""

    def __init__(self, live: set[passes.Node], emitter: Emitter, memory: "_Memory") -> None:
        self.live = live
        self.emitter = emitter
        self.memory = memory
        self.masks: dict[Loop, str] = {}  # of the loops whose conditions are varying

    def write_kernel(self, kernel: Kernel) -> None:
        """The work for the whole batch, and then `for first in range(0, point_count, width)`."""
        emitter = self.emitter
        graph = kernel.graph
        self._write_statements(graph.root.statements)
        point_count = emitter.operand(kernel.point_count, vector=False)
        preheader = emitter.label
        emitter.jump("points")

        emitter.start_block("points")
        emitter.lines.append(f"%first = phi i64 [0, %{preheader}], [%next, %points.next]")
        has_points_left = emitter.emit(f"icmp slt i64 %first, {point_count}")
        emitter.branch(has_points_left, "points.body", "finished")

        emitter.start_block("points.body")
        emitter.names[graph.point] = self._point_of_each_lane(point_count)
        self._poll(graph.each_point)
        self._write_statements(graph.each_point.statements)
        emitter.jump("points.next")

        emitter.start_block("points.next")
        emitter.lines.append(f"%next = add i64 %first, {emitter.width}")
        emitter.jump("points")

    def _point_of_each_lane(self, point_count: str) -> str:
        """Lanes past the end repeat the last point and write what it writes, so need no mask."""
        emitter = self.emitter
        if emitter.width == 1:
            return "%first"
        last = emitter.emit(f"sub i64 {point_count}, 1")
        points = [emitter.emit(f"add i64 %first, {lane}") for lane in range(emitter.width)]
        return emitter.join_lanes("i64", [emitter.clamp_index(point, last) for point in points])

    def _poll(self, block: Block) -> None:
        """Return from the kernel if there has been an interrupt. `block` is about to run."""
        label = self.emitter.unique("poll")
        work = 1 + sum(statement in self.live for statement in block.statements)
        self.emitter.lines.append(_POLL.format(label=label, work=work))
        self.emitter.start_block(f"{label}.done")

    def _write_statements(self, statements: list[Statement]) -> None:
        emitter = self.emitter
        for statement in passes.scheduled([each for each in statements if each in self.live]):
            if isinstance(statement, Value):
                if statement.opcode == "load":
                    emitter.names[statement] = self.memory.load(statement)
                elif statement.opcode == "pack":
                    emitter.names[statement] = self.memory.pack(statement)
                else:
                    emitter.names[statement] = emitter.arithmetic(statement)
            elif isinstance(statement, Store):
                # A lane that has left a loop has no more use for a buffer that was allocated inside
                # it. So only loops inside the buffer's own block need to mask a store.
                mask = self._mask(statement.block, within=statement.access.buffer.block)
                self.memory.store(statement.access, statement.index, statement.value, mask)
            else:
                self._write_loop(statement)

    def _write_loop(self, loop: Loop) -> None:
        """Three basic blocks: a header that tests the condition, the body, and the exit."""
        emitter = self.emitter
        header = emitter.unique("loop")
        phis = [phi for phi in loop.phis if phi in self.live]
        initial = [
            emitter.operand(loop.initial[phi.detail], phi in emitter.varying) for phi in phis
        ]
        preheader = emitter.label
        emitter.jump(header)

        emitter.start_block(header)
        # The phi instructions come first, but must name the updates. So their line is filled last.
        phi_line = len(emitter.lines)
        emitter.lines.append("")
        for phi in phis:
            emitter.names[phi] = f"%{header}.{phi.detail}"
        self._write_statements(loop.block.statements[: loop.header_length])
        emitter.branch(self._is_any_lane_active(loop), f"{header}.body", f"{header}.end")
        available_in_header = dict(emitter.available)

        emitter.start_block(f"{header}.body")
        if not loop.is_short:
            self._poll(loop.block)
        self._write_statements(loop.block.statements[loop.header_length :])
        emitter.lines[phi_line] = self._phi_instructions(loop, phis, initial, preheader)
        emitter.jump(header)

        # The exit is reached from the header, and the body may not have run at all.
        emitter.start_block(f"{header}.end")
        emitter.available = available_in_header
        for phi in phis:
            emitter.names[loop.finals[phi.detail]] = emitter.names[phi]

    def _phi_instructions(
        self, loop: Loop, phis: Sequence[Value], initial: Sequence[str], preheader: str
    ) -> str:
        """End a loop's body with each variable's next value, and give the text of its phis."""
        emitter = self.emitter
        instructions = []
        for phi, first in zip(phis, initial, strict=True):
            vector = phi in emitter.varying
            type_name = emitter.type_name(scalar_type(phi.dtype), vector)
            name = emitter.names[phi]
            update = emitter.operand(loop.updates[phi.detail], vector)
            if loop in self.masks:
                update = emitter.blend(self.masks[loop], type_name, active=update, inactive=name)
            instructions.append(
                f"{name} = phi {type_name} [{first}, %{preheader}], [{update}, %{emitter.label}]"
            )
        return "\n".join(instructions)

    def _is_any_lane_active(self, loop: Loop) -> str:
        """Whether a loop goes on. If its lanes can disagree, this also gives it a mask."""
        emitter = self.emitter
        assert loop.condition is not None
        if loop.condition not in emitter.varying:
            return emitter.operand(loop.condition, vector=False)
        mask = emitter.operand(loop.condition, vector=True)
        # A lane that has left an outer loop computes nonsense, and must not keep this one going.
        outer_mask = self._mask(loop.block.parent)
        if outer_mask is not None:
            mask = emitter.emit(f"and <{emitter.width} x i1> {mask}, {outer_mask}")
        self.masks[loop] = mask
        return emitter.emit(f"icmp ne i{emitter.width} {emitter.mask_bits(mask)}, 0")

    def _mask(self, block: Block | None, within: Block | None = None) -> str | None:
        """The lanes that are active in a block. None if no loop inside `within` has a mask."""
        for loop in _enclosing_loops(block):
            if within is not None and loop.block.depth <= within.depth:
                break
            if loop in self.masks:
                return self.masks[loop]
        return None


def _enclosing_loops(block: Block | None) -> Iterator[Loop]:
    """The loops around a block, the innermost first."""
    while block is not None and block.loop is not None:
        yield block.loop
        block = block.parent


class _Memory:
    """Writes loads and stores, and keeps the list of the buffers that they reach.

    In an argument or a result, each point's elements lie together, as XLA has them. So each lane
    makes its own access. In scratch the lanes are interleaved, so that a uniform index reaches a
    whole vector at once.

    Every index is clamped to its buffer just before it is used, whatever the graph did to compute
    it. So neither a NaN nor the nonsense in an inactive lane can reach other memory.
    """

    def __init__(self, kernel: Kernel, emitter: Emitter) -> None:
        self._kernel = kernel
        self._emitter = emitter
        passed = [*kernel.arguments, *kernel.results]
        self._pointers = {buffer: f"%buffer{position}" for position, buffer in enumerate(passed)}
        self._scratch: list[Scratch] = []
        # The sink is a last piece of scratch, which takes the stores of inactive lanes.
        self._sink_length = 1

    def scratch(self) -> list[Scratch]:
        """The working memory that the accesses so far need."""
        return [*self._scratch, Scratch(FLOAT, (self._sink_length,))]

    def pointer_loads(self) -> list[str]:
        """The instructions that fetch the address of each buffer from the kernel's one argument."""
        names = [name for buffer, name in self._pointers.items() if buffer.constants is None]
        lines = []
        for position, name in enumerate([*names, "%sink"]):
            lines.append(f"{name}.at = getelementptr ptr, ptr %buffers, i64 {position}")
            lines.append(f"{name} = load ptr, ptr {name}.at")
        return lines

    def load(self, value: Value) -> str:
        emitter = self._emitter
        access: Access = value.detail
        index = value.operands[0]
        element_type = _memory_type(value.dtype)
        vector = value in emitter.varying

        def read(type_name: str, lane: int) -> str:
            address = self._address(access, index, lane)
            instruction = f"load {type_name}, ptr {address}, align {value.dtype.itemsize}"
            return emitter.emit(instruction, reusable=False)

        if not vector:
            loaded = read(element_type, lane=0)
        elif self._is_contiguous(access, index):
            loaded = read(emitter.type_name(element_type, vector=True), lane=0)
        else:
            lanes = [read(element_type, lane) for lane in range(emitter.width)]
            loaded = emitter.join_lanes(element_type, lanes)
        if value.dtype != BOOL:
            return loaded
        loaded_type = emitter.type_name(element_type, vector)
        return emitter.emit(f"icmp ne {loaded_type} {loaded}, zeroinitializer")

    def store(self, access: Access, index: Value, value: Value, mask: str | None) -> None:
        emitter = self._emitter
        element_type = _memory_type(value.dtype)
        alignment = f"align {value.dtype.itemsize}"
        if not self._is_contiguous(access, index):
            for lane in range(emitter.width):
                address = self._address(access, index, lane, mask)
                stored = self._storable(emitter.lane(value, lane), value.dtype, vector=False)
                emitter.lines.append(f"store {element_type} {stored}, ptr {address}, {alignment}")
            return

        vector_type = emitter.type_name(element_type, vector=True)
        address = self._address(access, index, lane=0)
        stored = self._storable(emitter.operand(value, vector=True), value.dtype, vector=True)
        if mask is not None:  # inactive lanes write back what is there
            old = emitter.emit(f"load {vector_type}, ptr {address}, {alignment}", reusable=False)
            stored = emitter.blend(mask, vector_type, active=stored, inactive=old)
        emitter.lines.append(f"store {vector_type} {stored}, ptr {address}, {alignment}")

    def pack(self, packed: Value) -> str:
        """Fill the buffer of a "pack" with its operands, unless they are constants."""
        buffer: Buffer = packed.detail
        if buffer.constants is None:
            zero = self._kernel.graph.constant(0)
            span = len(packed.operands)
            for offset, value in enumerate(packed.operands):
                self.store(Access(buffer, offset, span), zero, value, mask=None)
        return self._pointer(buffer)

    def _is_contiguous(self, access: Access, index: Value) -> bool:
        """Whether the lanes' elements lie side by side, so that one vector access reaches all."""
        is_scratch = access.buffer.batch_index is None
        return self._emitter.width > 1 and is_scratch and index not in self._emitter.varying

    def _storable(self, name: str, dtype: np.dtype, vector: bool) -> str:
        """A value in the type that it has in memory."""
        if dtype != BOOL:
            return name
        bits = self._emitter.type_name("i1", vector)
        return self._emitter.emit(f"zext {bits} {name} to {self._emitter.type_name('i8', vector)}")

    def _address(self, access: Access, index: Value, lane: int, mask: str | None = None) -> str:
        """Where one lane's element is. If the lane is inactive, that is in the sink.

        The offset is added last, so that the accesses of one row share all that comes before.
        """
        emitter = self._emitter
        buffer = access.buffer
        element_type = _memory_type(buffer.dtype)
        size = emitter.operand(buffer.size, vector=False)
        if index.is_constant and buffer.size.is_constant:
            assert 0 <= index.detail <= buffer.size.detail - access.span
            position = emitter.operand(index, vector=False)
        else:
            last = emitter.emit(f"sub i64 {size}, {access.span}")
            position = emitter.clamp_index(emitter.lane(index, lane), last)

        if buffer.batch_index is None:
            stride = emitter.width
            lane_start = str(lane)
        else:
            stride = 1
            lane_start = emitter.emit(f"mul i64 {emitter.lane(buffer.batch_index, lane)}, {size}")
        pointer = self._pointer(buffer)
        array = emitter.emit(f"getelementptr {element_type}, ptr {pointer}, i64 {lane_start}")
        row = emitter.emit(
            f"getelementptr [{stride} x {element_type}], ptr {array}, i64 {position}"
        )

        if mask is not None:  # choosing an address needs no branch
            lane_bit = emitter.emit(f"and i{emitter.width} {emitter.mask_bits(mask)}, {1 << lane}")
            is_active = emitter.emit(f"icmp ne i{emitter.width} {lane_bit}, 0")
            row = emitter.emit(f"select i1 {is_active}, ptr {row}, ptr %sink")
            self._sink_length = max(self._sink_length, access.span)
        offset = stride * access.offset
        return emitter.emit(f"getelementptr {element_type}, ptr {row}, i64 {offset}")

    def _pointer(self, buffer: Buffer) -> str:
        """The name of a buffer's address. Scratch and constants are made on their first use."""
        if buffer not in self._pointers:
            if buffer.constants is None:
                self._pointers[buffer] = self._add_scratch(buffer)
            else:
                self._pointers[buffer] = self._add_constants(buffer.constants)
        return self._pointers[buffer]

    def _add_scratch(self, buffer: Buffer) -> str:
        name = f"%scratch{len(self._scratch)}"
        # The buffer of a "pack" has no shape on record, and that of a scalar has an empty one.
        shape = self._kernel.shapes.get(buffer) or (int(buffer.size.detail),)
        self._scratch.append(Scratch(buffer.dtype, shape))
        return name

    def _add_constants(self, numbers: np.ndarray) -> str:
        name = self._emitter.unique("@constants")
        element_type = _memory_type(numbers.dtype)
        elements = ", ".join(f"{element_type} {literal(number)}" for number in numbers)
        array = f"[{len(numbers)} x {element_type}] [{elements}]"
        self._emitter.globals[name] = f"{name} = private constant {array}"
        return name


def _memory_type(dtype: np.dtype) -> str:
    """LLVM's type for a number in memory, where a boolean takes a whole byte."""
    return "i8" if dtype == BOOL else scalar_type(dtype)
