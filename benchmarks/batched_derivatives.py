"""What derivatives cost inside a sweep, counted in solves."""

import jax

import bonejax as bj
from benchmarks import workload as w
from benchmarks.harness import race, report, seconds

POINTS = w.points(16_384)


def jacobian(scenario):
    def states(values):
        run = w.course(scenario.replace(values))
        return {name: run[name] for name in w.STATES}

    return jax.jacfwd(states)({name: scenario[name] for name in POINTS})


def gradient(scenario):
    return jax.tree.leaves(jax.grad(w.loss)(scenario))


def main():
    outputs = {
        "solve": w.course,
        "Jacobian in two parameters": jacobian,
        "gradient in all": gradient,
    }
    jobs = {n: lambda f=f: bj.sweep(f, w.SCENARIO, points=POINTS) for n, f in outputs.items()}
    notes = {name: f"first call {seconds(job):.0f} s" for name, job in jobs.items()}
    report({name: span / len(POINTS["nu"]) for name, span in race(jobs).items()}, notes)
