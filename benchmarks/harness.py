"""Timing rivals in turn, in one process, at equal error."""

import os
import statistics
import time

# From loose to tight, three to a decade.
TOLERANCES = [m * 10.0**e for e in range(-5, -12, -1) for m in (1, 0.5, 0.2)]


def pin(cores):
    """Keep this process to its first few cores, where the system allows. Call before JAX loads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(jobs, rounds=7):
    """Each job's median seconds. They alternate, so that a slow spell falls on all alike."""
    spans = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            spans[name].append(seconds(job))
    return {name: statistics.median(each) for name, each in spans.items()}


def loosest(error_at, limit):
    """The loosest tolerance whose error is within the limit, and that error."""
    for tolerance in TOLERANCES:
        if (error := error_at(tolerance)) <= limit:
            return tolerance, error
    raise RuntimeError(f"No tolerance reaches an error of {limit}.")


def report(times, notes=None, unit="µs"):
    """Print each time, and its ratio to the first."""
    import jax  # noqa: PLC0415 - after pinning

    ours, scale = next(iter(times.values())), {"µs": 1e6, "ms": 1e3, "s": 1}[unit]
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    for name, span in times.items():
        note = (notes or {}).get(name, "")
        print(f"{name:34}{span * scale:12.4g} {unit}{span / ours:9.2f} x   {note}", flush=True)
