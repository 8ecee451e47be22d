"""What it costs in a sweep to look inside the steps, against the same equations unwatched."""

import jax.numpy as jnp

import bonejax as bj
from benchmarks import workload as w
from benchmarks.harness import race, report

POINTS = w.points(16_384)


def scenarios(mark):
    """Each kind of equations that is inspected, with `mark` around what makes it so."""

    class Rise(bj.Intervention):
        def equations(self, t, y, passed):
            return bj.Terms(inputs={"PTH": 200 * (1 - jnp.exp(-mark(t) / 50))})

    def with_loss_times(factor):
        class Changed(bj.Buenzli2012):
            def flows(self, y, u, signals):
                flows = super().flows(y, u, signals)
                relative = mark(y["OBa"]) / self.OBa_bar
                return flows | {"OBa_lost": flows["OBa_lost"] * factor(relative)}

        return bj.Scenario(Changed(), cancer=bj.ProstateCancer())

    return {
        "an input that reads the time": bj.Scenario(bj.Buenzli2012(), rise=Rise()),
        "a kink": with_loss_times(lambda x: jnp.minimum(5 * x, 1)),
        "a power": with_loss_times(lambda x: x**0.2),
    }


def main():
    inspected = scenarios(lambda x: x)
    for name, gradual in scenarios(bj.gradual).items():
        pair = {f"{name}, gradual": gradual, "the same, inspected": inspected[name]}
        jobs = {n: lambda s=s: bj.sweep(w.course, s, points=POINTS) for n, s in pair.items()}
        exact = w.scaled(bj.sweep(lambda s: w.course(s, rtol=1e-10), gradual, points=POINTS))
        notes = {n: f"error {w.error(w.scaled(job()), exact):.1e}" for n, job in jobs.items()}
        report({label: span / len(POINTS["nu"]) for label, span in race(jobs).items()}, notes)
