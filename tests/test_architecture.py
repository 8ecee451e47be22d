"""Rules of the source that import-linter, which checks the order of imports, cannot see."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = [path for name in ("bonejax", "bonejax_cli") for path in (ROOT / name).rglob("*.py")]
# A named tuple's public methods start with an underscore.
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}
# The standard library has no public way to ask a pool for its size, or how it starts its workers.
PROCESS_POOL = {"_max_workers", "_mp_context"}


def is_private(name):
    is_allowed = name.endswith("__") or name in NAMED_TUPLE | PROCESS_POOL
    return name.startswith("_") and not is_allowed


def is_on_own_object(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def foreign_private_names(source):
    """The private names that some code imports, or reads from an object, without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    defined = set()
    used = set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and not is_on_own_object(node):
            used.add(node.attr)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            defined.add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "getattr":
            used.add(str(getattr(node.args[1], "value", "")))
    return sorted(filter(is_private, used - defined))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("print(fit._problem.table)", ["_problem"]),
        ("getattr(drug, '_refuses', False)", ["_refuses"]),
        ("from other import _helper", ["_helper"]),
        ("class A:\n    _x: int\nprint(A()._x, point._replace(), A.__name__)", []),
    ],
)
def test_private_names_are_recognised(source, expected):
    assert foreign_private_names(source) == expected


def test_no_file_reads_the_private_names_of_another():
    found = {path: foreign_private_names(path.read_text(encoding="utf-8")) for path in SOURCES}
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


def test_no_private_module_of_a_library_is_imported():
    private_import = re.compile(r"^\s*(from|import) [\w.]+\.(_\w|internal)", re.MULTILINE)
    assert [x for x in SOURCES if private_import.search(x.read_text(encoding="utf-8"))] == []
