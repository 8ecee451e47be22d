"""Gradient: a trajectory's sum of squares, differentiated in every parameter."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers
from benchmarks import workload as w
from benchmarks.harness import loosest, race, report, seconds

CALLS = 10


def main():
    values = np.array(jax.tree.leaves(w.SCENARIO))
    exact = w.scaled(w.course(w.SCENARIO, method="kvaerno5", rtol=1e-11))
    tolerance, _ = loosest(
        lambda t: w.error(peers.stock_diffrax(w.SCENARIO, t), exact), w.ERROR_LIMIT
    )
    stock = jax.jit(jax.grad(lambda s, t: jnp.sum(peers.stock_diffrax(s, t) ** 2)))
    ours, value = jax.jit(jax.grad(w.loss)), jax.jit(w.loss)
    jobs = {
        "bonejax": lambda: ours(w.SCENARIO),
        "Diffrax Kvaerno5": lambda: stock(w.SCENARIO, tolerance),
    }
    firsts = {name: seconds(job) for name, job in jobs.items()}
    truth, notes = np.array(jax.tree.leaves(stock(w.SCENARIO, 1e-9))) * values, {}
    for name, job in jobs.items():
        error = (
            np.max(np.abs(np.array(jax.tree.leaves(job())) * values - truth)) / np.abs(truth).max()
        )
        assert error < 1e-3, error
        notes[name] = f"error {error:.0e}; first call {firsts[name]:.0f} s"
    jobs["bonejax, the value alone"] = lambda: value(w.SCENARIO)
    value(w.SCENARIO)
    repeated = {
        name: lambda job=job: [jax.block_until_ready(job()) for _ in range(CALLS)]
        for name, job in jobs.items()
    }
    times = {name: span / CALLS for name, span in race(repeated, 15).items()}
    report(times, notes)
    print(f"A gradient costs {times['bonejax'] / times['bonejax, the value alone']:.1f} solves.")
