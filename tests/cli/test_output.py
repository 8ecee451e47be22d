"""Standard output on a system whose code page is not UTF-8, and on a full disk."""

import errno
import io
import sys
from xml.etree import ElementTree

import pytest

from bonejax_cli import main


class Terminal(io.BytesIO):
    def isatty(self):
        return True


@pytest.fixture
def printed(command, tmp_path, monkeypatch):
    """Runs a command line on a scenario with µg in it, and gives its status and its bytes."""
    (tmp_path / "case.toml").write_text(
        '[model]\ntype = "Postmenopausal"\n[interventions.pth]\n'
        'type = "Teriparatide"\nstart = 0\nstop = 2\n'
    )

    def run(line, encoding, target):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", io.TextIOWrapper(target, encoding))
            status = main(line.split())
            content = target.getvalue()
            target.close()
        return status, content

    return run


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_file_gets_utf_8(printed, encoding):
    status, content = printed("export case.toml", encoding, io.BytesIO())
    assert status == 0
    assert "µg" in "".join(ElementTree.fromstring(content).itertext())
    assert "µg" in printed("parameters case.toml", encoding, io.BytesIO())[1].decode("utf-8")


def test_a_terminal_gets_what_it_can_show(printed):
    assert b"\xb5g" in printed("parameters case.toml", "cp1252", Terminal())[1]
    assert b"?g" in printed("parameters case.toml", "ascii", Terminal())[1]


def test_a_full_disk_is_one_line(printed, capsys):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    assert printed("parameters case.toml", "utf-8", Full())[0] == 2
    assert capsys.readouterr().err.startswith("Error: Cannot write the output: No space left")
