"""Instruction selection: the text of LLVM's instructions for the arithmetic of a graph.

A uniform value, which is the same at every point, is a scalar. A varying one is a vector with a
lane for each point. Where the two meet, the scalar is splatted (copied into every lane).

The text is LLVM IR, as defined in the LLVM Language Reference Manual. Here a "name" is whatever can
stand as an operand in it: a register such as `%v7`, or a literal.
"""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bonejax.numerics.kernel.graph import BOOL, Value

# What a library function's name starts with in a kernel, and what follows if it is SciPy's.
SYMBOL_PREFIX = "bonejax."
SCIPY_PREFIX = "special."


class _Binary(NamedTuple):
    """The instruction for an opcode, by the kind of its operands. Booleans count as unsigned."""

    floating: str | None
    signed: str
    unsigned: str


# `contract` lets a product and a sum fuse. No other liberty is taken with floats. Comparisons are
# ordered (`o`), and so false at NaN, but for `ne`, which is unordered (`u`) and so true.
_BINARY_INSTRUCTIONS = {
    "add": _Binary("fadd contract", "add", "add"),
    "sub": _Binary("fsub contract", "sub", "sub"),
    "mul": _Binary("fmul contract", "mul", "mul"),
    "div": _Binary("fdiv", "sdiv", "udiv"),
    "rem": _Binary(None, "srem", "urem"),
    "and": _Binary(None, "and", "and"),
    "or": _Binary(None, "or", "or"),
    "xor": _Binary(None, "xor", "xor"),
    "shift_left": _Binary(None, "shl", "shl"),
    "shift_right_logical": _Binary(None, "lshr", "lshr"),
    "shift_right_arithmetic": _Binary(None, "ashr", "ashr"),
    "lt": _Binary("fcmp olt", "icmp slt", "icmp ult"),
    "le": _Binary("fcmp ole", "icmp sle", "icmp ule"),
    "eq": _Binary("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": _Binary("fcmp une", "icmp ne", "icmp ne"),
}
# The field of `_Binary` for each `dtype.kind`.
_FIELD_OF_KIND = {"f": 0, "i": 1, "u": 2, "b": 2}
# Opcodes that are calls of LLVM's intrinsic (built-in) functions.
_INTRINSICS = {
    "sqrt": "sqrt",
    "floor": "floor",
    "ceil": "ceil",
    "round": "round",
    "roundeven": "roundeven",
    "abs": "fabs",
    "multiply_add": "fmuladd",
}


def scalar_type(dtype: np.dtype) -> str:
    """LLVM's type for one number. Its integers have no sign: the instructions do."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def literal(number: np.generic) -> str:
    """A number, exactly, in LLVM's notation."""
    if number.dtype.kind == "f":  # LLVM writes a float of either width as the bits of a double
        return f"0x{np.float64(number).view(np.uint64):016X}"
    return str(int(number.astype(f"i{number.itemsize}")))


class Emitter:
    """Writes the body of one LLVM function, a line at a time.

    A method that returns a name has first written the instructions that compute it.

    Attributes:
        width: The number of lanes in a vector.
        varying: The values that are vectors.
        lines: The body so far.
        globals: The declarations and constants that the body refers to, by name.
        library_calls: The functions of the C library and of SciPy that it calls.
        label: That of the basic block being written.
        names: The name of each value that has been written.
        available: The register that holds the result of each instruction that may be reused. It
            must hold only instructions that are sure to have run by this place in the function.
    """

    def __init__(self, width: int, varying: Collection[Value]) -> None:
        self.width = width
        self.varying = varying
        self.lines: list[str] = []
        self.globals: dict[str, str] = {}
        self.library_calls: list[str] = []
        self.label = "entry"
        self.names: dict[Value, str] = {}
        self.available: dict[str, str] = {}
        self._serials = itertools.count()

    # Instructions and basic blocks

    def unique(self, prefix: str) -> str:
        """A new name for a label or a global."""
        return f"{prefix}{next(self._serials)}"

    def emit(self, instruction: str, reusable: bool = True) -> str:
        """Write an instruction, unless its result is available, and give the name of that result.

        So callers need not keep track of the splats and addresses that they have made already. A
        load is not `reusable`, since memory may change.
        """
        if instruction in self.available:
            return self.available[instruction]
        name = f"%v{next(self._serials)}"
        self.lines.append(f"{name} = {instruction}")
        if reusable:
            self.available[instruction] = name
        return name

    def call(self, result_type: str, function: str, arguments: list[str]) -> str:
        """Call a function that has no side effects. Each argument is a type and a name."""
        if function not in self.globals:
            types = ", ".join(map(_type_part, arguments))
            self.globals[function] = f"declare {result_type} @{function}({types})"
        return self.emit(f"call {result_type} @{function}({', '.join(arguments)})")

    def start_block(self, label: str) -> None:
        """Start a basic block. The one before must have ended, with a jump or a branch."""
        self.lines.append(f"{label}:")
        self.label = label

    def jump(self, label: str) -> None:
        """End a basic block by going to another."""
        self.lines.append(f"br label %{label}")

    def branch(self, condition: str, if_true: str, if_false: str) -> None:
        """End a basic block by going to one of two others."""
        self.lines.append(f"br i1 {condition}, label %{if_true}, label %{if_false}")

    # Scalars and vectors

    def type_name(self, element_type: str, vector: bool) -> str:
        """A scalar type, or the type of a vector of it."""
        return f"<{self.width} x {element_type}>" if vector else element_type

    def operand(self, value: Value, vector: bool) -> str:
        """A value's name. If a vector is wanted, a uniform value is splatted."""
        if value.is_constant:
            text = literal(value.detail)
            return f"splat ({scalar_type(value.dtype)} {text})" if vector else text
        if vector and value not in self.varying:
            return self._splat(scalar_type(value.dtype), self.names[value])
        return self.names[value]

    def typed_operand(self, value: Value, vector: bool) -> str:
        """A value's type and then its name, as in `<4 x double> %v7`."""
        return f"{self.type_name(scalar_type(value.dtype), vector)} {self.operand(value, vector)}"

    def lane(self, value: Value, lane: int) -> str:
        """One lane of a value, as a scalar."""
        if value not in self.varying:
            return self.operand(value, vector=False)
        return self.emit(f"extractelement {self.typed_operand(value, vector=True)}, i32 {lane}")

    def join_lanes(self, element_type: str, lanes: list[str]) -> str:
        """Scalars as the lanes of a vector."""
        vector_type = self.type_name(element_type, vector=True)
        result = "poison"  # LLVM's word for a value that is not defined yet
        for lane, name in enumerate(lanes):
            result = self.emit(
                f"insertelement {vector_type} {result}, {element_type} {name}, i32 {lane}"
            )
        return result

    def _splat(self, element_type: str, name: str) -> str:
        vector_type = self.type_name(element_type, vector=True)
        in_lane_0 = self.emit(f"insertelement {vector_type} poison, {element_type} {name}, i32 0")
        all_lane_0 = f"<{self.width} x i32> zeroinitializer"
        return self.emit(
            f"shufflevector {vector_type} {in_lane_0}, {vector_type} poison, {all_lane_0}"
        )

    def mask_bits(self, mask: str) -> str:
        """A vector of booleans as one integer, with a bit for each lane."""
        return self.emit(f"bitcast <{self.width} x i1> {mask} to i{self.width}")

    def blend(self, mask: str, vector_type: str, active: str, inactive: str) -> str:
        """The lanes of one vector where a mask is true, and of another where it is false."""
        return self.emit(
            f"select <{self.width} x i1> {mask}, {vector_type} {active}, {vector_type} {inactive}"
        )

    def clamp_index(self, index: str, last: str) -> str:
        """An index from zero to `last`. The comparison is unsigned, so a negative one is large."""
        return self.call("i64", "llvm.umin.i64", [f"i64 {index}", f"i64 {last}"])

    # Arithmetic

    def arithmetic(self, value: Value) -> str:
        """Compute a value that does not touch memory."""
        opcode = value.opcode
        operands = value.operands
        first = operands[0]
        vector = value in self.varying
        if opcode in _BINARY_INSTRUCTIONS:
            instruction = _BINARY_INSTRUCTIONS[opcode][_FIELD_OF_KIND[first.dtype.kind]]
            second = self.operand(operands[1], vector)
            return self.emit(f"{instruction} {self.typed_operand(first, vector)}, {second}")

        result_type = self.type_name(scalar_type(value.dtype), vector)
        if opcode in _INTRINSICS:
            function = f"llvm.{_INTRINSICS[opcode]}.{self._intrinsic_suffix(first.dtype, vector)}"
            arguments = [self.typed_operand(operand, vector) for operand in operands]
            return self.call(result_type, function, arguments)
        match opcode:
            case "select":
                arguments = [self.typed_operand(operand, vector) for operand in operands]
                return self.emit(f"select {', '.join(arguments)}")
            case "neg" if first.dtype.kind == "f":
                return self.emit(f"fneg {self.typed_operand(first, vector)}")
            case "neg":
                subtrahend = self.operand(first, vector)
                return self.emit(f"sub {result_type} zeroinitializer, {subtrahend}")
            case "bitcast":
                return self.emit(f"bitcast {self.typed_operand(first, vector)} to {result_type}")
            case "convert":
                return self._convert(first, value.dtype, vector)
            case "call":
                return self._library_call(value.detail, operands, vector)
        raise AssertionError(opcode)

    def _intrinsic_suffix(self, dtype: np.dtype, vector: bool) -> str:
        """How a type is spelt in the name of an intrinsic, such as `v4f64`."""
        element = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        return f"v{self.width}{element}" if vector else element

    def _convert(self, value: Value, new: np.dtype, vector: bool) -> str:
        old = value.dtype
        source = self.typed_operand(value, vector)
        result_type = self.type_name(scalar_type(new), vector)
        if old.kind == "f" and new.kind != "f":
            # The plain instructions leave a float that is out of range undefined. These saturate.
            intrinsic = "fptosi.sat" if new.kind == "i" else "fptoui.sat"
            types = f"{self._intrinsic_suffix(new, vector)}.{self._intrinsic_suffix(old, vector)}"
            return self.call(result_type, f"llvm.{intrinsic}.{types}", [source])
        if old.kind == "f":
            instruction = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            instruction = "sext" if old.kind == "i" else "zext"
        else:
            instruction = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{instruction} {source} to {result_type}")

    def _library_call(self, function: str, operands: tuple[Value, ...], vector: bool) -> str:
        """Call a scalar function of doubles, once for each lane."""
        if function not in self.library_calls:
            self.library_calls.append(function)
        # Cython gives SciPy's functions one more argument, which they ignore.
        extra = ["i32 0"] if function.startswith(SCIPY_PREFIX) else []
        results = []
        for lane in range(self.width if vector else 1):
            arguments = [f"double {self.lane(operand, lane)}" for operand in operands]
            results.append(self.call("double", SYMBOL_PREFIX + function, arguments + extra))
        return self.join_lanes("double", results) if vector else results[0]


def _type_part(typed_operand: str) -> str:
    """The type in a text such as `double %v1` or `<4 x double> %v2`."""
    if typed_operand.startswith("<"):
        return typed_operand[: typed_operand.index(">") + 1]
    return typed_operand[: typed_operand.index(" ")]
