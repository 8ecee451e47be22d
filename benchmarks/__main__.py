"""Runs each benchmark in a process of its own, pinned to its cores.

`python -m benchmarks [NAME ...]`
"""

import os
import subprocess
import sys

# Each benchmark, and the cores that it gets.
BENCHMARKS = {
    "sweep": 1,
    "solve": 1,
    "gradient": 1,
    "batched_derivatives": 1,
    "inspection": 1,
    "angle_map": 1,
    "scaling": 2,
    "fit": 1,
    "sobol": 1,
    "dosing": 1,
    "waiting": 1,
}


def main(arguments):
    names = arguments or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}.")
    for name in names:
        pin = f"from benchmarks.harness import pin; pin({BENCHMARKS[name]}); "
        code = f"{pin}from benchmarks.{name} import main; main()"
        print(f"\n== {name}", flush=True)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-c", code], check=True, timeout=1800, env=environment)


if __name__ == "__main__":
    main(sys.argv[1:])
