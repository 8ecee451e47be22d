"""What a user waits for: whole processes, imports included, with a cold cache and a warm one."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import seconds

_START = "import jax; from benchmarks import workload as w; "
PROGRAMS = {
    "first simulate": ["-c", _START + "w.course(w.SCENARIO)"],
    "first gradient": ["-c", _START + "jax.grad(lambda s: w.course(s)['OBp'].sum())(w.SCENARIO)"],
    "reproduce": ["-m", "bonejax", "reproduce", "--out", "{folder}/figures"],
    "reproduce again": ["-m", "bonejax", "reproduce", "--out", "{folder}/figures"],
    "--help": ["-c", "import bonejax_cli; bonejax_cli.main(['--help'])"],
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"BONEJAX_CACHE": f"{folder}/cache"}
        for name, arguments in PROGRAMS.items():
            command = [sys.executable, *(each.replace("{folder}", folder) for each in arguments)]
            options = {"env": environment, "capture_output": True, "timeout": 600}
            span = seconds(lambda c=command, o=options: subprocess.run(c, check=True, **o))
            print(f"{name:20}{span:8.1f} s", flush=True)
