"""JAX's elementwise primitives as operations of the graph, with XLA's results at the edges.

`exp` and `log` are written out, so that they work on whole vectors. The rarer functions are calls
to the C library or to SciPy, made once for each lane.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bonejax.numerics.kernel.graph import BOOL, FLOAT, INDEX, Unsupported, Value, select

# ln 2 in two parts. The first has 32 bits, so its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# A small number that is added to this is rounded to a whole one, which lands in the lowest bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS

# By primitive, the function that computes it. A name with a dot is one of SciPy's.
_LIBRARY = {
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: name for name in ("expm1", "log1p", "exp2", "cbrt", "erf", "erfc", "lgamma")},
    "digamma": "special.psi",
    "erf_inv": "special.erfinv",
    "igamma": "special.gammainc",
    "igammac": "special.gammaincc",
    "regularized_incomplete_beta": "special.betainc",
    "bessel_i0e": "special.i0e",
    "bessel_i1e": "special.i1e",
}


def convert(x: Value, dtype: np.dtype) -> Value:
    """`x` as another type. A float that no integer can hold saturates, and NaN becomes zero."""
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return x.apply("ne", 0)
    if x.is_constant and (x.dtype.kind != "f" or dtype.kind == "f"):
        with np.errstate(all="ignore"):
            return x.graph.constant(x.detail.astype(dtype), dtype)
    return x.graph.apply("convert", x, dtype=dtype)


def _bitcast(x: Value, dtype: np.dtype) -> Value:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported("the operation 'bitcast_convert_type' between types of different sizes")
    return x.graph.apply("bitcast", x, dtype=dtype)


def _is_nan(x: Value) -> Value:
    return x.apply("ne", x)


def _extreme(first_wins: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """The larger or the smaller of two values, and NaN if either is."""
    if b.is_constant:
        a, b = b, a  # the test of `a` for NaN then folds away
    chosen = select(first_wins(a, b), a, b)
    return select(_is_nan(a), a, chosen) if a.dtype.kind == "f" else chosen


maximum = functools.partial(_extreme, Value.__gt__)
minimum = functools.partial(_extreme, Value.__lt__)


def _horner(x: Value, coefficients: Sequence[Value | float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Horner's rule on the even and on the odd terms, which halves the dependent chain."""
    return _horner(x * x, coefficients[::2]) + x * _horner(x * x, coefficients[1::2])


def _power_of_two(biased_exponent: Value) -> Value:
    return _bitcast(biased_exponent.apply("shift_left", _MANTISSA_BITS), FLOAT)


def exp(x: Value) -> Value:
    """`2^k exp(r)` with `|r| <= ln(2) / 2`, by the reduction of Cody and Waite (1980)."""
    # Beyond these the result is zero or infinite anyway, and `k` would not fit an exponent.
    x = minimum(maximum(x, x.like(-746.0)), x.like(710.0))
    rounder = _ROUNDER + 2 * _EXPONENT_BIAS
    rounded = x * (1 / math.log(2)) + rounder
    k = rounded - rounder
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    series = 1 + (r + r * r * _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]))
    # Near either end of the range `2^k` is not a float, so it is applied in two halves.
    exponents = _bitcast(rounded, INDEX)
    half = exponents.apply("shift_right_logical", 1)
    return series * _power_of_two(half) * _power_of_two(exponents - half)


def log(x: Value) -> Value:
    """`k ln(2) + ln(1 + f)`, where `ln(1 + f) = 2 atanh(s)` for `s = f / (2 + f)`.

    The terms are ordered as in Sun's fdlibm, so that the large ones are exact.
    """
    subnormal = x < np.finfo(FLOAT).tiny
    bits = _bitcast(select(subnormal, x * 2.0**_MANTISSA_BITS, x), INDEX)
    # This shift makes the exponent step at the square root of two, so `|s|` is at most 0.172.
    lowest, one = np.array([math.sqrt(0.5), 1.0]).view(INDEX)
    shifted = bits + (one - lowest)
    f = _bitcast((shifted & (2**_MANTISSA_BITS - 1)) + lowest, FLOAT) - 1
    exponent = shifted.apply("shift_right_logical", _MANTISSA_BITS)
    k = _bitcast(exponent + np.array(_ROUNDER).view(INDEX), FLOAT) - (_ROUNDER + _EXPONENT_BIAS)
    k = select(subnormal, k - _MANTISSA_BITS, k)

    s = f / (2 + f)
    tail = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    half_square = 0.5 * f * f
    result = k * _LN2_HIGH + (f - (half_square - (s * (half_square + tail) + k * _LN2_LOW)))

    edge = select(x > 0, x, select(x.apply("eq", 0), x.like(-math.inf), math.nan))
    return select((x > 0) & (x < math.inf), result, edge)


def _in_double(function: Callable[..., Value], *operands: Value) -> Value:
    """Apply a function of float64 to floats of any width."""
    return convert(function(*(convert(x, FLOAT) for x in operands)), operands[0].dtype)


def _call(name: str, *operands: Value) -> Value:
    return _in_double(lambda *xs: xs[0].graph.apply("call", *xs, detail=name), *operands)


def _integer_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    root = _integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _divide(operation: str, a: Value, b: Value) -> Value:
    """A quotient or a remainder. Where a processor would trap, XLA defines the result."""
    if a.dtype.kind == "f":
        return a / b if operation == "div" else _call("fmod", a, b)
    by_zero = b.apply("eq", 0)
    traps = by_zero
    if a.dtype.kind == "i":
        traps |= a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", -1)
    result = a.apply(operation, select(traps, 1, b))
    return select(by_zero, ~a.like(0) if operation == "div" else a, result)


def _shift(operation: str, x: Value, count: Value) -> Value:
    """A shift by any count. LLVM leaves one of the whole width or more undefined."""
    bits = 8 * x.dtype.itemsize
    inside = (count >= 0) & (count < bits)
    shifted = x.apply(operation, select(inside, count, bits - 1))
    return shifted if operation == "shift_right_arithmetic" else select(inside, shifted, 0)


def _sign(x: Value) -> Value:
    positive = select(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else select(x < 0, -1, positive)


def _select_among(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    chosen = cases[0]
    for position, case in enumerate(cases[1:], start=1):
        chosen = select(which >= position, case, chosen)
    return chosen


def _ordered(x: Value) -> Value:
    """An integer that sorts as `x` does in the total order of floats, where NaN is largest."""
    if x.dtype.kind != "f":
        return x
    bits = _bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))
    return select(bits < 0, bits.apply("xor", np.iinfo(bits.dtype).max), bits)


def _direct(operation: str) -> Callable[..., Value]:
    return lambda first, *others: first.apply(operation, *others)


_SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")
_RULES: dict[str, Callable[..., Value]] = {
    **{name: _direct(name) for name in ("add", "sub", "mul", "neg", "sqrt", "floor", "ceil")},
    **{name: _direct(name) for name in ("and", "or", "xor", "lt", "le", "eq", "ne")},
    **{name: functools.partial(_call, function) for name, function in _LIBRARY.items()},
    **{name: functools.partial(_shift, name) for name in _SHIFTS},
    "add_any": Value.__add__,
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "gt": Value.__gt__,
    "ge": Value.__ge__,
    "lt_to": lambda a, b: _ordered(a) < _ordered(b),
    "le_to": lambda a, b: _ordered(a) <= _ordered(b),
    "eq_to": lambda a, b: _ordered(a).apply("eq", _ordered(b)),
    "not": Value.__invert__,
    "abs": lambda x: abs(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "select_n": _select_among,
    "is_finite": lambda x: abs(x) < math.inf,
    **dict.fromkeys(("fma", "fmuladd"), lambda a, b, c: a * b + c),
    "polynomial": lambda x, *coefficients: _horner(x, coefficients),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "reciprocal": lambda x: x.graph.apply("div", x.like(1), x, detail="reciprocal"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "pow": functools.partial(_call, "pow"),
    "exp": functools.partial(_in_double, exp),
    "log": functools.partial(_in_double, log),
    "log2": lambda x: _in_double(log, x) / math.log(2),
    "logistic": lambda x: 1 / (1 + _in_double(exp, -x)),
}


def rule(name: str, params: dict[str, Any], dtype: np.dtype) -> Callable[..., Value] | None:
    """What a primitive does to one element of each operand, or None if it is not elementwise."""
    match name:
        case "convert_element_type":
            return lambda x: convert(x, dtype)
        case "bitcast_convert_type":
            return lambda x: _bitcast(x, dtype)
        case "integer_pow":
            return lambda x: _integer_power(x, params["y"])
        case "round":
            return _direct("roundeven" if params["rounding_method"] else "round")
        case "mul" if params.get("out_dtype") is not None:
            return lambda a, b: convert(a, dtype) * convert(b, dtype)
    return _RULES.get(name)


def cost(name: str) -> int:
    """Roughly how many scalar operations an elementwise primitive takes to write out."""
    return 30 if name in ("exp", "log", "log2", "logistic", "pow", *_LIBRARY) else 1
