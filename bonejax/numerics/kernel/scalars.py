"""Lowering of JAX's elementwise primitives: what each does to one element, as values of the graph.

The results are XLA's at the edges too: at NaN and infinity, and where the processor would trap or
LLVM leaves the result undefined. `exp` and `log` are written out, so that they work on whole
vectors. The rarer functions are calls to the C library or to SciPy, made once for each lane.

To support another primitive, add it to `_RULES` or to `_LIBRARY_FUNCTIONS`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from bonejax.numerics.kernel.graph import BOOL, FLOAT, INDEX, Unsupported, Value, select
from bonejax.numerics.kernel.jaxprs import Params

# Takes one element of each operand, and gives that element of the result.
Rule = Callable[..., Value]

# The layout of a float64.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Floats of this size are one apart. So a small number that is added to it is rounded to a whole
# one, which can then be read from the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
# ln 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# At these arguments `exp` has underflowed to zero, and overflowed to infinity.
_EXP_UNDERFLOW = -746.0
_EXP_OVERFLOW = 710.0
# Taylor coefficients of `(exp(r) - 1 - r) / r^2` in `r`, and `(2 atanh(s) - 2 s) / s^3` in `s^2`.
# Over the reduced ranges, the first term that is left out is below the result's rounding error.
_EXP_SERIES = [1 / math.factorial(n) for n in range(2, 14)]
_ATANH_SERIES = [2 / n for n in range(3, 23, 2)]

# By primitive, the function that computes it: the C library's, or after "special." SciPy's.
_LIBRARY_FUNCTIONS = {
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: name for name in ("pow", "expm1", "log1p", "exp2", "cbrt", "erf", "erfc", "lgamma")},
    "digamma": "special.psi",
    "erf_inv": "special.erfinv",
    "igamma": "special.gammainc",
    "igammac": "special.gammaincc",
    "regularized_incomplete_beta": "special.betainc",
    "bessel_i0e": "special.i0e",
    "bessel_i1e": "special.i1e",
}
# Each of these counts as this many operations, roughly the length of `exp` when it is written out.
_TRANSCENDENTAL = {"exp", "log", "log2", "logistic", *_LIBRARY_FUNCTIONS}
_TRANSCENDENTAL_COST = 30


def rule(name: str, params: Params, dtype: np.dtype) -> Rule | None:
    """The rule for a primitive whose result is of `dtype`, or None if it is not elementwise."""
    match name:
        case "convert_element_type":
            return lambda x: convert(x, dtype)
        case "bitcast_convert_type":
            return lambda x: _bitcast(x, dtype)
        case "integer_pow":
            return lambda x: _integer_power(x, params["y"])
        case "round":  # the method says whether halves go away from zero (0) or to even (1)
            return _opcode_rule("roundeven" if params["rounding_method"] else "round")
        case "mul" if params.get("out_dtype") is not None:
            return lambda a, b: convert(a, dtype) * convert(b, dtype)
    return _RULES.get(name)


def cost(name: str) -> int:
    """Roughly how many scalar operations an elementwise primitive takes to write out."""
    return _TRANSCENDENTAL_COST if name in _TRANSCENDENTAL else 1


# Conversions


def convert(x: Value, dtype: np.dtype) -> Value:
    """`x` as another type. A float that no integer can hold saturates, and NaN becomes zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.apply("ne", 0)
    # A float is not folded to an integer, because NumPy does not saturate.
    if x.is_constant and (x.dtype.kind != "f" or dtype.kind == "f"):
        with np.errstate(all="ignore"):
            return x.graph.constant(x.detail.astype(dtype), dtype)
    return x.graph.apply("convert", x, dtype=dtype)


def _bitcast(x: Value, dtype: np.dtype) -> Value:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported("the operation 'bitcast_convert_type' between types of different sizes")
    return x.graph.apply("bitcast", x, dtype=dtype)


def _in_float64(function: Rule, *operands: Value) -> Value:
    """Apply a function of float64 to floats of any width."""
    widened = [convert(x, FLOAT) for x in operands]
    return convert(function(*widened), operands[0].dtype)


# Comparisons and choices


def is_nan(x: Value) -> Value:
    """Whether `x` is NaN, which alone differs from itself."""
    return x.apply("ne", x)


def maximum(a: Value, b: Value) -> Value:
    """The larger of two values, and NaN if either is."""
    return _extremum(Value.__gt__, a, b)


def minimum(a: Value, b: Value) -> Value:
    """The smaller of two values, and NaN if either is."""
    return _extremum(Value.__lt__, a, b)


def clamp(low: Value, x: Value, high: Value) -> Value:
    """`x`, or the nearer limit if it lies outside them."""
    return minimum(maximum(x, low), high)


def _extremum(beats: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    # A comparison with NaN is false, and so picks `b`. Only `a` needs a test for NaN, then, and
    # that folds away if `a` is the constant.
    if b.is_constant:
        a, b = b, a
    winner = select(beats(a, b), a, b)
    return select(is_nan(a), a, winner) if a.dtype.kind == "f" else winner


def _sign(x: Value) -> Value:
    """-1 or 1, or `x` itself if it is zero or NaN."""
    unless_negative = select(x > 0, 1, x)
    return unless_negative if x.dtype.kind == "u" else select(x < 0, -1, unless_negative)


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    chosen = cases[0]
    for position, case in enumerate(cases[1:], start=1):
        chosen = select(which >= position, case, chosen)
    return chosen


def _total_order_key(x: Value) -> Value:
    """An integer that sorts as `x` does in the total order of floats, where NaN is largest."""
    if x.dtype.kind != "f":
        return x
    # The bits of positive floats sort as they do. Negative ones sort backwards, so all their bits
    # but the sign are flipped.
    bits = _bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))
    return select(bits < 0, bits.apply("xor", np.iinfo(bits.dtype).max), bits)


# Arithmetic


def _integer_power(x: Value, exponent: int) -> Value:
    """By repeated squaring."""
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent == 0:
        return x.like(1)
    if exponent == 1:
        return x
    root = _integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _divide(opcode: str, a: Value, b: Value) -> Value:
    """A quotient ("div") or a remainder ("rem").

    A processor traps if an integer is divided by zero, or the most negative one by -1. XLA defines
    `a / 0` to have every bit set and `a % 0` to be `a`, and in the other case divides by one.
    """
    if a.dtype.kind == "f":
        return a / b if opcode == "div" else _library_call("fmod", a, b)
    by_zero = b.apply("eq", 0)
    would_trap = by_zero
    if a.dtype.kind == "i":
        would_trap |= a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", -1)
    result = a.apply(opcode, select(would_trap, 1, b))
    return select(by_zero, ~a.like(0) if opcode == "div" else a, result)


def _shift(opcode: str, x: Value, count: Value) -> Value:
    """A shift by any count. By the whole width or more, XLA shifts every bit out.

    LLVM leaves that undefined.
    """
    bit_count = 8 * x.dtype.itemsize
    in_range = (count >= 0) & (count < bit_count)
    shifted = x.apply(opcode, select(in_range, count, bit_count - 1))
    return shifted if opcode == "shift_right_arithmetic" else select(in_range, shifted, 0)


def _horner(x: Value, coefficients: Sequence[Value | float]) -> Value:
    """A polynomial by Horner's rule. The constant term comes first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _even_odd_horner(x: Value, coefficients: Sequence[float]) -> Value:
    """A polynomial as `even(x^2) + x odd(x^2)`, which halves the chain of dependent operations."""
    square = x * x
    return _horner(square, coefficients[::2]) + x * _horner(square, coefficients[1::2])


# Transcendental functions


def _library_call(function: str, *operands: Value) -> Value:
    def call(*widened: Value) -> Value:
        return widened[0].graph.apply("call", *widened, detail=function)

    return _in_float64(call, *operands)


def _exp(x: Value) -> Value:
    """`exp(x) = 2^k exp(r)`, where `k` is the integer nearest `x / ln 2` and `r = x - k ln 2`.

    This is the range reduction of Cody and Waite (1980). It leaves `|r| <= ln(2) / 2`, for which a
    short Taylor series is enough.
    """
    # Beyond these limits the result no longer changes, and `k` would not fit an exponent.
    x = clamp(x.like(_EXP_UNDERFLOW), x, x.like(_EXP_OVERFLOW))
    rounder = _ROUNDER + 2 * _EXPONENT_BIAS
    rounded = x * (1 / math.log(2)) + rounder
    k = rounded - rounder
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    exp_r = 1 + (r + r * r * _even_odd_horner(r, _EXP_SERIES))

    # Near either end of the range `2^k` is not a float, so it is applied in two halves. The lowest
    # bits of `rounded` hold `k` plus two biases, which is the sum of the halves' biased exponents.
    exponent_sum = _bitcast(rounded, INDEX)
    half = exponent_sum.apply("shift_right_logical", 1)
    return exp_r * _power_of_two(half) * _power_of_two(exponent_sum - half)


def _power_of_two(biased_exponent: Value) -> Value:
    """The float with this exponent field. Higher bits of the argument are shifted out."""
    return _bitcast(biased_exponent.apply("shift_left", _MANTISSA_BITS), FLOAT)


def _log(x: Value) -> Value:
    """`ln(x) = k ln(2) + ln(1 + f)`, where `x = 2^k (1 + f)`.

    With `s = f / (2 + f)`, which is at most 0.172 in size, `ln(1 + f) = 2 atanh(s)`. That is summed
    as `f - f^2 / 2 + s (f^2 / 2 + tail)`, where `2 atanh(s) = 2 s + s tail`. The order is that of
    Sun's fdlibm, in which the largest terms are exact.
    """
    k, f = _reduce_for_log(x)
    s = f / (2 + f)
    tail = s * s * _even_odd_horner(s * s, _ATANH_SERIES)
    half_square = 0.5 * f * f
    leading_term = k * _LN2_HIGH
    small_terms = s * (half_square + tail) + k * _LN2_LOW
    result = leading_term + (f - (half_square - small_terms))

    # Infinity gives itself, zero gives minus infinity, and a negative number or NaN gives NaN.
    is_positive = x > 0
    unless_positive = select(x.apply("eq", 0), x.like(-math.inf), math.nan)
    special_result = select(is_positive, x, unless_positive)
    return select(is_positive & (x < math.inf), result, special_result)


def _reduce_for_log(x: Value) -> tuple[Value, Value]:
    """The floats `k` and `f` with `x = 2^k (1 + f)` and `sqrt(1/2) <= 1 + f < sqrt(2)`."""
    # A subnormal number has no leading one in its mantissa, until it is scaled up.
    is_subnormal = x < np.finfo(FLOAT).tiny
    bits = _bitcast(select(is_subnormal, x * 2.0**_MANTISSA_BITS, x), INDEX)
    # With this added, the exponent field goes up at the square root of two, and not at two.
    root_half_bits, one_bits = np.array([math.sqrt(0.5), 1.0]).view(INDEX)
    shifted = bits + (one_bits - root_half_bits)
    mantissa = shifted & (2**_MANTISSA_BITS - 1)
    f = _bitcast(mantissa + root_half_bits, FLOAT) - 1
    # The rounder's trick in reverse, since AVX2 cannot convert a vector of int64 to floats.
    biased_exponent = shifted.apply("shift_right_logical", _MANTISSA_BITS)
    rounder_bits = np.array(_ROUNDER).view(INDEX)
    k = _bitcast(biased_exponent + rounder_bits, FLOAT) - (_ROUNDER + _EXPONENT_BIAS)
    return select(is_subnormal, k - _MANTISSA_BITS, k), f


# The table of rules


def _opcode_rule(opcode: str) -> Rule:
    """The rule for a primitive that is one operation of the graph."""
    return lambda first, *others: first.apply(opcode, *others)


_SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")
_RULES: dict[str, Rule] = {
    **{name: _opcode_rule(name) for name in ("add", "sub", "mul", "neg", "sqrt", "floor", "ceil")},
    **{name: _opcode_rule(name) for name in ("and", "or", "xor", "lt", "le", "eq", "ne")},
    **{name: functools.partial(_shift, name) for name in _SHIFTS},
    **{
        name: functools.partial(_library_call, function)
        for name, function in _LIBRARY_FUNCTIONS.items()
    },
    "add_any": Value.__add__,
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "gt": Value.__gt__,
    "ge": Value.__ge__,
    "lt_to": lambda a, b: _total_order_key(a) < _total_order_key(b),
    "le_to": lambda a, b: _total_order_key(a) <= _total_order_key(b),
    "eq_to": lambda a, b: _total_order_key(a).apply("eq", _total_order_key(b)),
    "not": Value.__invert__,
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": clamp,
    "select_n": _select_n,
    "is_finite": lambda x: abs(x) < math.inf,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "polynomial": lambda x, *coefficients: _horner(x, coefficients),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    # `rewriting` makes these. The detail lets `passes.combine_operations` undo a needless one.
    "reciprocal": lambda x: x.graph.apply("div", x.like(1), x, detail="reciprocal"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "exp": functools.partial(_in_float64, _exp),
    "log": functools.partial(_in_float64, _log),
    "log2": lambda x: _in_float64(_log, x) / math.log(2),
    "logistic": lambda x: 1 / (1 + _in_float64(_exp, -x)),
}
