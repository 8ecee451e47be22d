import sys
from pathlib import Path

import pytest

import bonejax as bj
from tests.release.surface import surface

ROOT = Path(__file__).parents[2]


def test_every_released_name_signature_and_flag_is_kept():
    released, current = (
        set((ROOT / "tests/release/surface.txt").read_text().splitlines()),
        set(surface()),
    )
    assert released - current == set(), "these were released, so they must keep working"
    assert current - released == set(), (
        "if these are meant to be kept for ever, add them to surface.txt"
    )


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
