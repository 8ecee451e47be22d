"""Runs each benchmark in a process of its own, pinned to its cores.

`python -m benchmarks [--tuned] [NAME ...]`. With `--tuned`, each calls `bonejax.tune` first.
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
    "angle_map": 1,
    "scaling": 2,
    "fit": 1,
    "sobol": 1,
    "dosing": 1,
    "waiting": 2,
}


def main(arguments):
    names = [name for name in arguments if name != "--tuned"] or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}.")
    tune = "bonejax.tune(cache=False); " * ("--tuned" in arguments)
    for name in names:
        pin = f"from benchmarks.harness import pin; pin({BENCHMARKS[name]}); "
        code = f"{pin}import bonejax; {tune}from benchmarks.{name} import main; main()"
        print(f"\n== {name}", flush=True)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-c", code], check=True, timeout=1800, env=environment)


if __name__ == "__main__":
    main(sys.argv[1:])
