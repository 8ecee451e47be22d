"""Each operation of the compiler against XLA, and our own `exp` and `log` against long doubles."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from tests.kernel.ways import as_kernel, assert_same

EDGES = np.array([0, 1, -1, 0.5, -2.5, 0.3, 3, 17.25, -40.7, 1e-9, 1e100, np.inf, -np.inf, np.nan])
PAIRS = np.array(list(itertools.product(EDGES, EDGES))).T
RANDOM = np.random.default_rng(0)


def every(*functions):
    """One kernel for several functions, since each takes a while to compile."""
    return lambda *arguments: [function(*arguments) for function in functions]


def test_exact_functions_of_one_number():
    functions = (jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sqrt, jnp.isnan)
    more = (jnp.isfinite, jnp.isinf, jnp.square, jnp.negative, jnp.float32, jnp.bool_, jax.nn.relu)
    whole = (jnp.int8, jnp.int32, jnp.int64, jnp.uint32, jnp.uint64)
    assert_same(every(*functions, *more, *whole, jnp.nan_to_num, jnp.signbit), EDGES)


def test_exact_functions_of_two_numbers():
    comparisons = (lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)
    others = (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, jnp.fmax, jnp.fmin)
    assert_same(every(*comparisons, *others, lambda a, b: jnp.clip(a, -1, b)), *PAIRS)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_elementary_functions(dtype, rtol):
    growth = (jnp.exp, jnp.expm1, jnp.exp2, jnp.log, jnp.log1p, jnp.log2, jnp.log10, jnp.cbrt)
    circular = (jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan)
    hyperbolic = (
        jnp.sinh,
        jnp.cosh,
        jnp.tanh,
        jnp.arcsinh,
        jnp.arctanh,
        lambda x: lax.acosh(abs(x)),
    )
    smooth = (
        lax.logistic,
        lax.rsqrt,
        jax.nn.softplus,
        jax.nn.gelu,
        lambda x: x**5,
        lambda x: x**-2,
    )
    with np.errstate(over="ignore"):
        edges = EDGES.astype(dtype)
    assert_same(every(*growth, *circular, *hyperbolic, *smooth), edges, rtol=rtol, atol=1e-30)


def test_powers_and_angles():
    assert_same(every(jnp.power, jnp.arctan2, jnp.hypot, jnp.logaddexp), *PAIRS, rtol=1e-13)


def test_special_functions():
    x = np.array([0, 0.01, 0.3, 0.9, 1, 2.5, 40, -0.3, -2.5, np.inf, np.nan])
    single = (special.erf, special.erfc, special.gammaln, special.i0e, special.i1e, special.ndtr)
    with_shape = (
        lambda x: special.gammainc(2.5, x),
        lambda x: special.gammaincc(0.7, x),
        lambda x: special.betainc(2.0, 3.5, x),
        lambda x: special.digamma(x + 0.25),
        special.erfinv,
    )
    assert_same(every(*single, *with_shape), x, rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32])
def test_whole_numbers_where_a_processor_would_trap(dtype):
    limits = np.iinfo(dtype)
    edges = np.array([0, 1, -1, 2, 7, -7, 31, 32, 64, limits.min, limits.max]).astype(dtype)
    shifts = (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)
    arithmetic = (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, lax.bitwise_xor)
    single = (jnp.abs, jnp.sign, jnp.invert, jnp.float64, jnp.int16, jnp.uint64)
    pairs = np.array(list(itertools.product(edges, edges))).T
    assert_same(every(*shifts, *arithmetic, lambda a, _: every(*single)(a)), *pairs)


def ulps(found, exact):
    spacing = np.spacing(np.abs(exact).astype(float))
    return float(np.max(np.abs(np.asarray(found).astype(np.longdouble) - exact) / spacing))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs a wider long double")
def test_exp_and_log_are_right_to_two_ulps_over_their_whole_range():
    tiny, huge = np.finfo(float).tiny, np.finfo(float).max
    near_zero = np.geomspace(1e-300, 1, 5000) * RANDOM.choice([-1, 1], 5000)
    halfway = (np.arange(-1022, 1024) + 0.5) * np.log(2)  # where the reduction changes
    ends = [np.log(tiny) + 1e-10, np.log(huge) - 1e-13]
    x = np.concatenate([RANDOM.uniform(*ends, 200_000), near_zero, halfway, ends])
    assert ulps(jax.vmap(as_kernel(jnp.exp))(x), np.exp(x.astype(np.longdouble))) < 2

    roots = np.sqrt(2) * 2.0 ** np.arange(-1022, 1023)
    x = np.concatenate([np.exp(x), 1 + near_zero / 2, RANDOM.uniform(0.5, 2, 50_000), roots])
    x = np.append(x, [tiny, huge])
    assert ulps(jax.vmap(as_kernel(jnp.log))(x), np.log(x.astype(np.longdouble))) < 2


def test_exp_and_log_beyond_their_range():
    beyond = np.array([709.783, 710, 1e4, 1e308, -746, -1e4, -1e308, 0.0, -0.0])
    assert jax.vmap(as_kernel(jnp.exp))(beyond).tolist() == [np.inf] * 4 + [0] * 3 + [1, 1]
    assert_same(jnp.log, np.array([0.0, -0.0, 1, -1e-300, -np.inf, np.inf, np.nan]))


INDICES = np.array([0, 1, 4, 5, 6, 299, 300, -1, -6, -301, 2**31, -(2**62), 2**63 - 1])


@pytest.mark.parametrize("rows", [5, 300], ids=["small", "in memory"])
def test_indices_clamp_as_xlas_do(rows):
    def indexed(table, i):
        pair = jnp.stack([i, 1 - i])
        return (
            table[i],
            table[i, i],
            lax.dynamic_slice(table, (i, i), (2, 2)),
            lax.dynamic_update_slice(table, jnp.ones((2, 1)), (i, i)),
            table[pair],
            table.at[pair].get(mode="fill", fill_value=-1.0),
            table.at[pair, 1].get(mode="clip"),
            table.at[i].set(7.0),
            table.at[pair, 0].add(1.0),
            table.at[i].max(0.0, mode="clip"),
            jnp.asarray(np.arange(rows) ** 2)[i],
        )

    indices = INDICES[np.abs(INDICES) < 2**31]  # JAX itself narrows a gather's indices to 32 bits
    assert_same(indexed, RANDOM.integers(-9, 9, (len(indices), rows, 3)).astype(float), indices)
    table = np.arange(rows, dtype=float)
    found = jax.vmap(as_kernel(row_at), (None, 0))(table, INDICES)
    np.testing.assert_array_equal(found[:, 0], INDICES.clip(0, rows - 1))


def row_at(table, i):
    return lax.dynamic_slice_in_dim(table, i, 1, allow_negative_indices=False)


@pytest.mark.parametrize("knots", [2, 12, 2000])
def test_interp_with_fixed_and_varying_tables(knots):
    days = np.sort(RANDOM.uniform(0, 10, knots))
    x = np.concatenate([RANDOM.uniform(-1, 11, 9), days[:2], [np.nan, np.inf]])

    def interpolated(x, heights):
        slope = jax.grad(lambda x: jnp.interp(x, days, heights))(x)
        return jnp.interp(x, days, np.sin(days)), jnp.interp(x, days, 2 * heights), slope

    assert_same(interpolated, x, RANDOM.normal(size=(len(x), knots)), rtol=1e-12)


@pytest.mark.parametrize(("rows", "columns"), [(3, 4), (20, 18), (40, 30)])
def test_matrix_products_and_moves(rows, columns):
    def arranged(a, x):
        return (
            a @ x,
            (a @ x) @ a,
            jnp.outer(x, a[:, 0]).T + a,
            jnp.einsum("ij,ij->i", a, a),
            a[:2] @ a[1:4].T,
            a[::-1, 1::2],
            jnp.pad(x, (2, 1), constant_values=5),
            lax.pad(x, 0.0, [(-1, 2, 1)]),
            jnp.concatenate([x, jnp.tile(x[:2], 2)]),
            jnp.cumsum(x),
            lax.cummax(x, reverse=True),
            (a.sum(axis=0), a.max(axis=1), jnp.prod(x[:3]), jnp.any(a > 8), jnp.all(x > -9)),
            (jnp.argmax(a, axis=0), jnp.argmin(x)),
        )

    a, x = (RANDOM.integers(-9, 10, (5, *s)).astype(float) for s in ((rows, columns), (columns,)))
    a[1, 1, 1], x[2, 2], x[3, 0] = np.nan, np.nan, np.inf
    assert_same(arranged, a, x)
