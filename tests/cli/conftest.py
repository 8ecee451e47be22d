import shlex

import pytest

import bonejax as bj
from bonejax_cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder: its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bj, "tune", lambda: None)

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run
