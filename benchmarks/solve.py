"""Solve: one trajectory from Python, by a plain call of `simulate`."""

import numpy as np

import bonejax as bj
from benchmarks import peers
from benchmarks import workload as w
from benchmarks.harness import loosest, race, report, seconds

CALLS, ROUNDS = 100, 9


def main():
    rows, free = np.array([[0.5]]), ["nu"]
    exact = w.scaled(w.course(w.SCENARIO, method="kvaerno5", rtol=1e-11))
    rivals = {
        "libRoadRunner": lambda t, solve=peers.RoadRunner(free): solve(rows, t)[0],  # noqa: B008
        "SciPy LSODA": lambda t, solve=peers.scipy_lsoda(free): solve(rows, t)[0],  # noqa: B008
        "Diffrax Kvaerno5": lambda t: np.asarray(peers.stock_diffrax(w.SCENARIO, t)),
    }
    jobs, notes = {}, {}
    for name, method in (
        ("bonejax simulate", "fused"),
        ("the same step, diffeqsolve", bj.FusedKvaerno()),
    ):
        jobs[name] = lambda m=method: w.course(
            w.SCENARIO, method=m
        )  # it waits, to check the status
        first = seconds(jobs[name])
        notes[name] = (
            f"error {w.error(w.scaled(jobs[name]()), exact):.1e}; first call {first:.1f} s"
        )
    # A scenario that bonejax has not seen before must first be packed.
    fresh = iter([w.SCENARIO.replace({"nu": 0.5}) for _ in range(CALLS * ROUNDS)])
    jobs["bonejax, a new scenario each call"] = lambda: w.course(next(fresh))
    for name, solve in rivals.items():
        tolerance, error = loosest(lambda t, f=solve: w.error(f(t), exact), w.ERROR_LIMIT)
        jobs[name] = lambda f=solve, t=tolerance: f(t)
        notes[name] = f"tolerance {tolerance:.0e}, error {error:.1e}"
    repeated = {name: lambda job=job: [job() for _ in range(CALLS)] for name, job in jobs.items()}
    report({name: span / CALLS for name, span in race(repeated, ROUNDS).items()}, notes)
