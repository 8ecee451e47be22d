"""Sweep: microseconds a trajectory, each tool at the loosest tolerance that meets the limit."""

import functools

import jax
import numpy as np

import bonejax as bj
from benchmarks import peers
from benchmarks import workload as w
from benchmarks.harness import loosest, race, report, seconds


def main():
    many, fewer, few = w.points(65_536), w.points(16_384), w.points(256)
    rows, exact = np.stack(list(few.values()), -1), w.reference(few)

    def ours(points):
        return bj.sweep(w.course, w.SCENARIO, points=points)

    @jax.jit
    def stock(rows, tolerance):
        def one(row):
            return peers.stock_diffrax(
                w.SCENARIO.replace(dict(zip(few, row, strict=True))), tolerance
            )

        return jax.vmap(one)(rows)

    first = seconds(lambda: ours(few))
    error = w.error(w.scaled(ours(few)), exact)
    assert error <= w.ERROR_LIMIT, error
    jobs = {"bonejax sweep": lambda: ours(many), "the same, of 16,384": lambda: ours(fewer)}
    notes = {"bonejax sweep": f"defaults, error {error:.1e}; first call {first:.1f} s"}

    def under_diffeqsolve(rows, tolerance):
        output = functools.partial(w.course, method=bj.FusedKvaerno(), rtol=tolerance)
        return w.scaled(bj.sweep(output, w.SCENARIO, points=dict(zip(few, rows.T, strict=True))))

    rivals = {
        "the same step, diffeqsolve": under_diffeqsolve,
        "libRoadRunner": peers.RoadRunner(list(few)),
        "SciPy LSODA": peers.scipy_lsoda(list(few)),
        "Diffrax Kvaerno5, vmap": lambda rows, tolerance: np.asarray(stock(rows, tolerance)),
    }
    for name, solve in rivals.items():
        tolerance, error = loosest(lambda t, f=solve: w.error(f(rows, t), exact), w.ERROR_LIMIT)
        jobs[name] = lambda f=solve, t=tolerance: f(rows, t)
        notes[name] = f"tolerance {tolerance:.0e}, error {error:.1e}"
    if heyoka := peers.heyoka(list(few)):
        # A Taylor step does not see a kink, so a few points miss the limit at any tolerance.
        def errors(tolerance):
            return np.array(list(map(w.error, heyoka(rows, tolerance), exact)))

        tolerance, _ = loosest(lambda t: np.quantile(errors(t), 0.95), w.ERROR_LIMIT)
        jobs["heyoka"] = lambda: heyoka(rows, tolerance)
        missed = np.sum(errors(tolerance) > w.ERROR_LIMIT)
        notes["heyoka"] = f"tolerance {tolerance:.0e}; {missed} of {len(rows)} miss the limit"
    counts = [len(many["nu"]), len(fewer["nu"]), *[len(rows)] * (len(jobs) - 2)]
    report({n: span / k for (n, span), k in zip(race(jobs).items(), counts, strict=True)}, notes)
