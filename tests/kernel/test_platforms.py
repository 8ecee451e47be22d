"""Machine code on disk, other processors, and machines where no kernel can run."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.interpreters import ad, batching, mlir

from bonejax.numerics.kernel import cache, native, primitive
from tests.kernel.ways import as_kernel, lowered

posix = pytest.mark.skipif(os.name != "posix", reason="needs file modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    primitive._self_test()  # now, or its kernel would be an entry in this folder
    monkeypatch.setattr(cache, "_choice", [tmp_path / "cache"])
    return tmp_path / "cache" / "kernels"


@pytest.fixture
def compilations(monkeypatch):
    """Runs a small kernel as a new process would, and tells whether LLVM had to compile it."""
    assert primitive._self_test() is None
    compile_text, texts = native._compile, []
    monkeypatch.setattr(native, "_compile", lambda text: texts.append(text) or compile_text(text))
    # XLA takes each name only once.
    register, names = native._register, (f"{id(texts)}_{os.urandom(4).hex()}" for _ in range(99))
    monkeypatch.setattr(native, "_register", lambda name, code: register(name + next(names), code))

    def run():
        texts.clear()
        monkeypatch.setattr(native, "_loaded", {})
        program = lowered(as_kernel(lambda x: 7 * x + jax.numpy.sin(x)), 0.0)
        assert program.compile()(1.0) == pytest.approx(7 + np.sin(1))
        return len(texts)

    return run


@posix
def test_code_is_kept_where_only_the_user_can_write(folder, compilations):
    assert [compilations(), compilations()] == [1, 0]
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[:200] + bytes([x[200] ^ 1]) + x[201:]],
    ids=["cut short", "empty", "one bit"],
)
def test_a_damaged_entry_is_not_loaded_and_heals(folder, compilations, damage):
    compilations()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_one_entry_cannot_stand_in_for_another(folder):
    cache.write("first", b"code")
    (folder / "first").rename(folder / "second")
    assert cache.read("second") is None


@posix
@pytest.mark.parametrize("shared", ["folder", "file"])
def test_what_others_could_have_written_is_not_loaded(folder, shared):
    cache.write("key", b"code")
    assert cache.read("key") == b"code"
    (folder if shared == "folder" else folder / "key").chmod(0o777)
    assert cache.read("key") is None


@posix
def test_what_another_user_owns_is_not_loaded(folder, monkeypatch):
    cache.write("key", b"code")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert cache.read("key") is None


def test_a_failed_write_leaves_the_old_entry_and_nothing_else(folder, monkeypatch):
    cache.write("key", b"old")

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(type(folder), "replace", full_disk)
    cache.write("key", b"new")
    assert (cache.read("key"), [each.name for each in folder.iterdir()]) == (b"old", ["key"])


def test_another_processor_or_version_has_its_own_entry(folder, compilations, monkeypatch):
    compilations()
    plain = native.processor()._replace(name="generic", features="")
    monkeypatch.setattr(native, "processor", lambda: plain)
    assert compilations() == 1
    monkeypatch.setattr(jax, "__version__", "99.0")
    assert compilations() == 1
    assert len(list(folder.iterdir())) == 3


COMPILE = """
import sys, warnings, bonejax, jax, numpy
warnings.simplefilter("error")
bonejax.tune(sys.argv[1])
for function in (jax.numpy.sin, jax.numpy.cos, jax.numpy.tan, jax.numpy.exp):
    jax.jit(function)(numpy.ones(3))
"""


def test_damaged_entries_of_xla_heal_and_sound_ones_stay(tmp_path):
    def run():
        command = [sys.executable, "-c", COMPILE, tmp_path]
        subprocess.run(command, cwd=Path(__file__).parents[2], timeout=120, check=True)

    run()
    short, empty, zeroed, sound = entries = sorted((tmp_path / "xla").glob("*-cache"))
    cache.remove_damaged_xla_entries(tmp_path / "xla")  # so that all are remembered as sound
    written = sound.stat().st_mtime_ns
    short.write_bytes(short.read_bytes()[:-9])
    empty.write_bytes(b"")
    zeroed.write_bytes(bytes(zeroed.stat().st_size))
    run()  # in which JAX's warning would be an error
    assert all(cache._decompresses(entry.read_bytes()) for entry in entries)
    assert sound.stat().st_mtime_ns == written


def test_no_interface_that_jax_is_retiring_is_used():
    # These two give no warning, but JAX's source has them as shims that are to be deleted.
    retiring = {"primitive_batchers", "axis_primitive_batchers"}
    retiring |= {
        f"{module.__name__.rpartition('.')[2]}.{name}"
        for module in (ad, batching, mlir, jax.core)
        for name in getattr(module, "_deprecations", ())
    }
    used = set()
    for path in (Path(__file__).parents[2] / "bonejax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                used |= {node.attr, ".".join(ast.unparse(node).split(".")[-2:])}
            elif isinstance(node, ast.alias):
                used.add(node.name)
    assert "batching.fancy_primitive_batchers" in used
    assert used & retiring == set()


SOLVE = """
import bonejax as bj, jax
from tests.common import Decay
solve = jax.jit(lambda model: bj.simulate(model, 2.0)["x"])
print(round(float(solve(Decay(k=0.5))), 5), "@bonejax_" in solve.lower(Decay()).as_text())
"""
BROKEN_INTERFACE = """
import jax
def refuse(*arguments, **keywords):
    raise RuntimeError("unsupported version")
import bonejax
jax.ffi.register_ffi_target = refuse
"""


@pytest.mark.parametrize(
    ("before", "setting", "logged"),
    [
        ("", "0", None),
        ("import sys; sys.modules['llvmlite'] = None", "", "llvmlite"),
        (BROKEN_INTERFACE, "", "unsupported version"),
    ],
    ids=["turned off", "no llvmlite", "failed self-test"],
)
def test_without_kernels_xla_does_the_work(before, setting, logged):
    ended = subprocess.run(
        [sys.executable, "-c", before + SOLVE],
        cwd=__file__.rpartition("tests")[0],
        env=os.environ | {"BONEJAX_KERNELS": setting},
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    assert ended.stdout.split() == [f"{2 * np.exp(-1):.5f}", "False"]
    lines = [line for line in ended.stderr.splitlines() if "bonejax" in line]
    assert [logged in line for line in lines] == ([True] if logged else [])


@pytest.mark.falls_back
def test_a_cause_of_falling_back_is_logged_once_until_it_is_forgotten(caplog):
    def lines_after_a_sort():
        lowered(as_kernel(jax.numpy.sort), np.ones(3))
        return len(caplog.messages)

    assert [lines_after_a_sort(), lines_after_a_sort()] == [1, 1]
    primitive.forget_logged_fallbacks()
    assert lines_after_a_sort() == 2


def test_a_solve_imports_no_heavy_library():
    heavy = ("diffrax", "optimistix", "optax", "pandas", "xarray", "matplotlib", "scipy.special")
    code = f"{SOLVE}import sys; print([name for name in {heavy} if name in sys.modules])"
    options = {"cwd": __file__.rpartition("tests")[0], "text": True, "timeout": 120}
    printed = subprocess.check_output([sys.executable, "-c", code], **options)
    assert printed.split()[1:] == ["True", "[]"]
