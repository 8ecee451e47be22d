import ast
import re
import sys
from pathlib import Path

import pytest

import bonejax as bj
from tests.release.surface import surface

ROOT = Path(__file__).parents[2]
# Each layer imports only from those before it.
LAYERS = [
    "status",
    "errors",
    "machine",
    "progress",
    "numerics",
    "tuning",
    "core",
    "models",
    "interventions",
    "solve",
    "io",
    "outputs",
    "ranges",
    "sweeps",
    "fitting",
    "sensitivity",
    "loading",
    "plot",
    "paper",
]


def test_every_released_name_signature_and_flag_is_kept():
    released, current = (
        set((ROOT / "tests/release/surface.txt").read_text().splitlines()),
        set(surface()),
    )
    assert released - current == set(), "these were released, so they must keep working"
    assert current - released == set(), (
        "if these are meant to be kept for ever, add them to surface.txt"
    )


def imports(path):
    """The modules and names that a file imports at its top level."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way_and_avoid_private_modules():
    for path in (ROOT / "bonejax").rglob("*.py"):
        layer = path.relative_to(ROOT / "bonejax").parts[0].removesuffix(".py")
        assert not re.search(
            r"^\s*(from|import) [\w.]+\.(_\w|internal)", path.read_text(encoding="utf-8"), re.M
        ), path
        for package, *rest in (name.split(".") for name in imports(path)):
            if package == "bonejax" and rest and layer in LAYERS:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, rest)


def test_a_missing_extra_gives_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"pip install 'bonejax\[sbml\]'"):
        bj.to_sbml(bj.Buenzli2012())


def test_every_experiment_is_run_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests/experiments").glob("*.py"))
    scripts = [path.stem for path in (ROOT / "experiments").glob("*.py")]
    assert scripts
    assert [name for name in scripts if f"{name}.main(" not in tests] == []


def test_the_api_page_is_what_the_docstrings_say():
    from docs.make_api import page  # noqa: PLC0415

    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page(), (
        "run python docs/make_api.py"
    )
