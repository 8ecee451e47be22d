"""The two ways to run a function, and a third that catches any access outside a buffer."""

import ctypes
import functools
import mmap
import os
from unittest import mock

import jax
import numpy as np

import bonejax  # noqa: F401 - turns on float64
from bonejax.numerics.kernel import primitive


def _apply(function, *arguments):
    return function(*arguments)


def as_kernel(function):
    return functools.partial(primitive.call, _apply, function)


def assert_same(function, *batches, rtol=0.0, atol=0.0):
    """A kernel gives what XLA does at each point of a batch, NaN and infinity included."""
    found = jax.jit(jax.vmap(as_kernel(function)))(*batches)
    expected = jax.jit(jax.vmap(function))(*batches)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if rtol:
            np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, strict=True)
        else:
            np.testing.assert_array_equal(ours, theirs, strict=True)
    return found


def lowered(function, *arguments, kernels=True):
    """A new function is lowered anew, so it sees the variable as it is now."""
    with mock.patch.dict(os.environ, BONEJAX_KERNELS=str(int(kernels))):
        return jax.jit(functools.partial(function)).lower(*arguments)


def through_xla(function, *arguments):
    program = lowered(function, *arguments, kernels=False)
    assert "@bonejax_" not in program.as_text()
    return program.compile()(*arguments)


def _guarded(shape, dtype, at_end):
    """An array that touches a page which cannot be read or written, at its start or its end."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    inside = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = mmap.mmap(-1, inside + 2 * mmap.PAGESIZE)
    memory.write(b"\xff" * len(memory))  # NaN, or -1: an unwritten element that is used will show
    whole = np.frombuffer(memory, np.uint8)
    for page in (0, mmap.PAGESIZE + inside):
        address = ctypes.c_void_p(whole.ctypes.data + page)
        assert ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, 0) == 0
    start = mmap.PAGESIZE + (inside - size if at_end else 0)
    return whole[start : start + size].view(dtype).reshape(shape)


def with_guarded_buffers(function, *arguments):
    """Run a function with each of its kernels called on guarded buffers. Also gives their count.

    An access outside a buffer ends the process, which fails the test.
    """
    calls = []

    def through_callback(code, *operands, routine, batched):
        sizes, types = primitive.buffers(code, operands, routine, batched)
        count = len(routine.jaxpr.out_avals)
        kernel = ctypes.CFUNCTYPE(ctypes.c_uint8, ctypes.c_void_p)(code.loaded.address)

        def run(*operands):
            calls.append(code)
            for at_end in (False, True):
                given = [sizes, *map(np.asarray, operands)]
                buffers = [_guarded(x.shape, x.dtype, at_end) for x in (*given, *types)]
                for buffer, array in zip(buffers, given, strict=False):
                    buffer[...] = array
                pointers = (ctypes.c_void_p * len(buffers))(*(x.ctypes.data for x in buffers))
                assert kernel(pointers) & 1
                for buffer, array in zip(buffers, given, strict=False):
                    assert buffer.tobytes() == array.tobytes(), "an argument was overwritten"
            return [x.copy() for x in buffers[len(given) :][:count]]

        call = jax.pure_callback(run, types[:count], *operands)
        return list(call)

    assert primitive._self_test() is None
    with mock.patch.object(primitive, "_through_kernel", through_callback):
        results = jax.block_until_ready(lowered(function, *arguments).compile()(*arguments))
    return results, len(calls)
