"""Runs the docs' shell and TOML blocks. Sybil finds them, and runs the Python ones itself."""

import contextlib
import itertools
import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[1]
# The docs' cluster is started on this machine alone, on ports that are free.
ADDRESS = "tcp://SCHEDULER:8786"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running(words):
    with subprocess.Popen([sys.executable, "-m", *words], stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def succeeds(arguments):
    from bonejax_cli import main  # noqa: PLC0415

    with mock.patch("bonejax.tune"):  # the suite has its own settings
        assert main(arguments) == 0, arguments
    for flag, name in itertools.pairwise(arguments):
        assert flag not in ("--out", "--plot") or os.path.exists(name), arguments


def shell(example):
    """Each `bonejax` line must succeed, and each `make` line must be one that CI runs."""
    port = free_port()
    text = example.parsed.replace("\\\n", "").replace(ADDRESS, f"tcp://127.0.0.1:{port}")
    with contextlib.ExitStack() as servers:
        for line in text.splitlines():
            match words := shlex.split(line, comments=True):
                case ["bonejax", *arguments]:
                    succeeds(arguments)
                case ["dask", "scheduler"]:
                    servers.enter_context(running([*words, *LOOPBACK, "--port", str(port)]))
                case ["dask", "worker", _]:
                    servers.enter_context(running([*words, *LOOPBACK]))
                case ["make", target]:
                    assert f"make {target} " in (ROOT / ".ci/run").read_text(), line
                case _:
                    raise AssertionError(f"nothing runs this example: {line}")


def toml(example):
    """A scenario file must open."""
    Path("example.toml").write_text(example.parsed, encoding="utf-8")
    succeeds(["parameters", "example.toml"])
