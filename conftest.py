"""Runs the examples in the docstrings and the docs as tests, each file in an empty folder."""

import doctest
import gc
import os
import sys

import pytest
from sybil import Sybil
from sybil.parsers import markdown, rest

from tests import examples

# Set before Matplotlib loads.
os.environ["MPLBACKEND"] = "Agg"
# Tracing makes millions of objects that all stay, so collecting often is wasted.
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses, so that each function compiles once."""
    import jax  # noqa: PLC0415

    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("BONEJAX_CACHE", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def kernels_are_used(request, caplog):
    """A fall back to XLA gives the right answer, so no other check would notice it."""
    from bonejax.numerics.kernel import primitive  # noqa: PLC0415

    primitive.forget_logged_fallbacks()
    yield
    if not request.node.get_closest_marker("falls_back"):
        logged = [record.getMessage() for record in caplog.get_records("call")]
        assert not [line for line in logged if "through XLA" in line]


@pytest.fixture(autouse=True)
def closed_figures():
    """Each test starts with none, whatever an earlier test or example left open."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="module")
def empty_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        yield


def with_bonejax(namespace):
    import bonejax  # noqa: PLC0415

    namespace["bj"] = bonejax


docstrings = Sybil(
    [rest.DocTestParser(doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)],
    patterns=["bonejax/*.py", "bonejax/*/*.py", "bonejax/*/*/*.py"],
    setup=with_bonejax,
    fixtures=["empty_folder"],
)
pages = Sybil(
    [
        markdown.PythonCodeBlockParser(doctest_optionflags=doctest.ELLIPSIS),
        markdown.CodeBlockParser("sh", examples.shell),
        markdown.CodeBlockParser("toml", examples.toml),
    ],
    patterns=["README.md", "docs/*.md"],
    fixtures=["empty_folder"],
)
pytest_collect_file = (docstrings + pages).pytest()
