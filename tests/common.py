"""Shared by the tests: reference values, finite differences, and scenarios that compile once."""

import contextlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import bonejax as bj

REFERENCE = Path(__file__).parent / "reference"
# Each state's usual size, below which an error counts as absolute and not relative.
SCALES = {"OBp": 1e-3, "OBa": 5e-4, "OCa": 1e-4, "BV_change": 1.0}
CELLS = ("OBp", "OBa", "OCa")
# The value that turns on the tumour of `RICH`.
TUMOUR = {"cancer.PCa_max": 5e-3}
# Every run of `RICH` has this many times, because each new number of times compiles again.
LENGTH = 55

# Health, with every kind of intervention present at zero strength. `replace` turns them on.
RICH = bj.Scenario(
    bj.Buenzli2012(),
    cancer=bj.ProstateCancer(PCa_max=0),
    pth=bj.Infusion("PTH", rate=0),
    extra=bj.Infusion("PTH", rate=0),
    rankl=bj.Infusion("RANKL", rate=0),
    boost=bj.Perturbation("P_OBp"),
).replace({f"initial.{name}": SCALES[name] for name in CELLS})


def reference(name):
    """The columns of a file in `reference/`, by name."""
    table = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",", names=True)
    return {column: table[column] for column in table.dtype.names}


def error(result, expected, names=SCALES):
    """The worst `|x - ref| / (scale + |ref|)`, which is NaN if any value is."""
    worst = []
    for name in names:
        gap = np.abs(np.asarray(result[name]) - expected[name])
        size = SCALES.get(name, 1.0) + np.abs(expected[name])
        worst.append(np.max(gap / size))
    return np.max(worst)


def window(name, start, stop, **values):
    """The values that set one intervention of `RICH`."""
    fields = {"start": start, "stop": stop, **values}
    return {f"{name}.{field}": value for field, value in fields.items()}


def padded(times):
    """The times, with the last repeated up to `LENGTH`."""
    return np.pad(np.asarray(times), (0, LENGTH - len(times)), mode="edge")


def course(values, times, **options):
    """The observables of `RICH` by their short names, at up to `LENGTH` ascending times."""
    run = bj.simulate(RICH.replace(values), padded(times), **options)
    return {name.rpartition(".")[2]: np.asarray(run[name])[: len(times)] for name in run}


def difference(function, x, step):
    """A third-order derivative from the side that `step` points to, so it suits bounds and ties."""
    values = [np.asarray(function(x + k * step)) for k in range(4)]
    # Newton's forward-difference formula, in changes from the first value to limit rounding.
    changes = [value - values[0] for value in values[1:]]
    return (3 * changes[0] - 1.5 * changes[1] + changes[2] / 3) / step


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each function lowered, whether or not a cache holds it."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Decay(bj.Model):
    """`x' = PTH - k x`, which has closed forms and compiles quickly."""

    k: bj.Scalar = bj.parameter(0.3, "1/day", "rate of loss")
    x0: bj.Scalar = bj.parameter(2.0, "pM", "value on day 0", at_least=0)
    inputs = ("PTH",)

    def states(self):
        return {"x": bj.State(self.x0, "pM")}

    def equations(self, t, y, u):
        return bj.Terms({"x": u["PTH"] - self.k * y["x"]})


class Bolus(bj.Intervention):
    """Doses into a depot, which empties into the model's PTH input."""

    days: jax.Array = bj.parameter(..., "day", "days of the doses", many=True)
    mg: jax.Array = bj.parameter(..., "mg", "size of each dose", at_least=0, many=True)
    release: bj.Scalar = bj.parameter(1.1, "1/day", "rate of release", above=0)

    def states(self):
        return {"depot": bj.State(0.0, "mg", kind="amount")}

    def doses(self):
        return {"depot": (self.days, jnp.asarray(self.mg))}

    def equations(self, t, y, passed):
        released = self.release * y["depot"]
        return bj.Terms({"depot": -released}, inputs={"PTH": released})
