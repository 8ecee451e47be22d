"""A sweep on two cores against one, with failed points, and at ten times the size on disk."""

import os
import resource
import tempfile
import warnings

import numpy as np

import bonejax as bj
from benchmarks import workload as w
from benchmarks.harness import race, report, seconds


def on_cores(cores, job):
    for thread in os.listdir("/proc/self/task"):
        try:  # noqa: SIM105
            os.sched_setaffinity(int(thread), cores)
        except ProcessLookupError:
            pass  # the thread has just ended
    return job()


def main():
    points, both = w.points(65_536), sorted(os.sched_getaffinity(0))
    points["k_res"] = np.full(len(points["nu"]), 200.0)
    spoiled = {name: values.copy() for name, values in points.items()}
    spoiled["nu"][::200] = 2  # invalid
    spoiled["k_res"][100::200] = 1e-320  # valid, but the solve fails

    def sweep(points, **options):
        return bj.sweep(w.course, w.SCENARIO, points=points, **options)

    sweep(w.points(64))
    for count in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            span = seconds(lambda n=count, f=folder: sweep(w.points(n), out=f"{f}/runs.zarr"))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{count:>9,} trajectories into Zarr: {span:6.2f} s, peak memory {peak:.2f} GB")

    warnings.filterwarnings("ignore", ".*points failed")
    jobs = {
        "two cores": lambda: on_cores(both, lambda: sweep(points)),
        "two cores, 1 % bad points": lambda: on_cores(both, lambda: sweep(spoiled)),
        "one core": lambda: on_cores(both[:1], lambda: sweep(points)),
    }
    sweep(points)
    notes = {"two cores, 1 % bad points": f"{int((sweep(spoiled)['status'] != 0).sum())} failed"}
    report({name: span / len(points["nu"]) for name, span in race(jobs).items()}, notes)
