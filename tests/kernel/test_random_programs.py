"""Random programs, with nested loops, branches and indexing, through a kernel and through XLA.

Every float is a multiple of a quarter, or NaN or infinite, so the two must agree exactly.
`BONEJAX_PROGRAMS` sets how many are drawn.
"""

import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.kernel.ways import as_kernel, assert_same, with_guarded_buffers


class Variables(NamedTuple):
    a: jax.Array
    b: jax.Array
    i: jax.Array
    flag: jax.Array
    vector: jax.Array
    large: jax.Array  # too large to hold in registers
    other: jax.Array


def tidy(x):
    """Back to a small multiple of a quarter."""
    return jnp.where(jnp.isfinite(x), jnp.floor(4 * jnp.clip(x, -50, 50)) / 4, x)


ASSIGNMENTS = [
    lambda v: {"a": tidy(v.a * v.b + v.vector[1]), "b": v.a},
    lambda v: {"b": tidy(v.a / jnp.abs(v.b))},
    lambda v: {"a": jnp.maximum(v.b, v.vector.min()), "flag": v.a < v.b},
    lambda v: {"b": jnp.where(v.flag, v.large[v.i], v.vector[v.i])},
    lambda v: {"a": jnp.where(jnp.isfinite(v.a), v.a, 1.25), "flag": ~v.flag ^ (v.a != v.a)},
    lambda v: {"i": (4 * v.a).astype(jnp.int32) // 3},
    lambda v: {"i": lax.rem(v.i * 7 - 3, jnp.int32(400)), "flag": v.flag | (v.i > 2)},
    lambda v: {"vector": v.vector.at[v.i].set(v.b)},
    lambda v: {"vector": lax.dynamic_slice_in_dim(v.large, v.i, 4)},
    lambda v: {"vector": tidy(v.vector[::-1] - v.a), "b": tidy(v.vector @ v.vector)},
    lambda v: {"large": lax.dynamic_update_slice_in_dim(v.large, v.vector, v.i, 0)},
    lambda v: {"large": v.large.at[v.i].add(v.a), "b": v.large[v.i]},
    lambda v: {"large": v.other, "other": v.large},
    lambda v: {"other": v.large},
    lambda v: {"other": jnp.minimum(v.other[::-1], v.large), "a": v.other[3]},
]


def draw_block(random, depth):
    statements = [draw_statement(random, depth) for _ in range(random.integers(2, 5))]

    def block(v):
        for statement in statements:
            v = statement(v)
        return v

    return block


def draw_statement(random, depth):
    kind = random.choice(["assign", "while", "scan", "switch"], p=[0.55, 0.2, 0.1, 0.15])
    if not depth or kind == "assign":
        assignment = ASSIGNMENTS[random.integers(len(ASSIGNMENTS))]
        return lambda v: v._replace(**assignment(v))
    first, second = draw_block(random, depth - 1), draw_block(random, depth - 1)
    length, reverse = int(random.choice([0, 1, 3, 40])), bool(random.integers(2))

    def repeat(v):
        def goes_on(state):
            count, now = state
            return (count < v.i % 5) & (now.flag | (count < 2))

        return lax.while_loop(goes_on, lambda s: (s[0] + 1, first(s[1])), (0, v))[1]

    def scan(v):
        def step(now, x):
            return first(now._replace(b=x)), now.a

        after, seen = lax.scan(step, v, jnp.arange(length) / 4, reverse=reverse)
        return after._replace(a=seen[v.i] if length else v.a)

    def switch(v):
        return lax.switch(v.i % 4 - 1, [first, second, lambda v: v], v)

    return {"while": repeat, "scan": scan, "switch": switch}[kind]


def draw_points(random, count):
    def floats(*shape):
        ordinary = random.integers(-20, 20, (count, *shape)) / 4
        strange = random.choice([np.nan, np.inf, -np.inf, 0], ordinary.shape)
        return np.where(random.random(ordinary.shape) < 0.08, strange, ordinary)

    indices = random.choice([0, 1, 2, 3, 4, 7, -1, -9, 258, 10**6], count).astype(np.int32)
    flags = random.random(count) < 0.5
    return Variables(floats(), floats(), indices, flags, floats(4), floats(260), floats(260))


@pytest.mark.parametrize("seed", range(int(os.environ.get("BONEJAX_PROGRAMS", "12"))))
def test_a_random_program(seed):
    random = np.random.default_rng(seed)
    program, points = draw_block(random, 2), draw_points(random, int(random.choice([1, 6, 11])))
    found = assert_same(program, points)
    if os.name == "posix":
        guarded, calls = with_guarded_buffers(jax.vmap(as_kernel(program)), points)
        assert calls == 1
        jax.tree.map(np.testing.assert_array_equal, guarded, found)


def collatz(n, scale):
    def step(state):
        n, count = state
        return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), count + scale

    return lax.while_loop(lambda state: state[0] > 1, step, (n, 0.0))[1]


COLLATZ = [0, 1, 7, 2, 5, 8, 16, 3, 19, 6, 14, 9, 9, 17, 17, 4, 12]  # from 1 upwards


@pytest.mark.parametrize("count", [0, 1, 2, 4, 5, 8, 9, 17])
def test_any_batch_size(count):
    found = jax.vmap(as_kernel(collatz), (0, None))(np.arange(1, count + 1), 1.0)
    assert found.tolist() == COLLATZ[:count]


def test_nested_batches_along_any_axes():
    n, scales = np.arange(1, 7).reshape(2, 3), np.array([1.0, 10, 100, 1000, 0.5])
    inner = jax.vmap(jax.vmap(as_kernel(collatz), (0, None)), (None, 0))
    found = jax.vmap(inner, (1, None))(n, scales)
    expected = np.reshape(COLLATZ[:6], (2, 3)).T[:, None] * scales[:, None]
    np.testing.assert_array_equal(found, expected)
    assert jax.vmap(inner, (1, None))(n, scales[:0]).shape == (3, 0, 2)
