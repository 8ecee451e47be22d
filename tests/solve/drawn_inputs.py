"""Inputs drawn at random, solved by bonejax blind and by SciPy when told where they lie.

`python -m tests.solve.drawn_inputs 1000` tries that many, and prints the count of failures.
"""

import functools
import itertools
import sys
from types import SimpleNamespace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import bonejax as bj
from tests.common import SCALES
from tests.solve.oracle import slopes

VALUE_ERROR, GRADIENT_ERROR = 1e-5, 1e-3
KNOTS, HEIGHTS = np.array([0, 0.1, 0.35, 0.4, 0.8, 1]), np.array([0, 0.7, 0.2, 1, 0.5, 0])

# Each is a function of `s`, which runs from 0 to 1 over the input, and where it must be restarted.
SHAPES = {
    "box": (lambda xp, s: xp.where((s >= 0) & (s < 1), 1.0, 0.0), [0, 1]),
    "box by abs": (lambda xp, s: xp.where(abs(s - 0.5) < 0.5, 1.0, 0.0), [0, 1]),
    "box by product": (lambda xp, s: xp.where(s * (1 - s) > 0, 1.0, 0.0), [0, 1]),
    "ramp": (lambda xp, s: xp.where(s < 1, xp.maximum(s, 0), 0.0), [0, 1]),
    "dome": (lambda xp, s: xp.maximum(0, 4 * s * (1 - s)), [0, 1]),
    "bell": (lambda xp, s: xp.exp(-0.5 * (6 * (s - 0.5)) ** 2), [-1, 0, 0.5, 1, 2]),
    "soft box": (lambda xp, s: (xp.tanh(20 * s) - xp.tanh(20 * (s - 1))) / 2, [-1, 0, 0.5, 1, 2]),
    "table": (lambda xp, s: xp.interp(s, KNOTS, HEIGHTS), KNOTS),
    "stairs": (lambda xp, s: xp.floor(3 * xp.clip(s, -0.1, 1.1) + 1) % 4 / 3, np.arange(4) / 3),
}
# What tells the time: the day, a state, or the day with a declared switch at the input's start.
KINDS = [
    *itertools.product(SHAPES, ["day", "state"]),
    ("bell", "switch"),
    ("table", "VaryingInfusion"),
]


class Pulse(bj.Intervention):
    shape: str = eqx.field(static=True)
    clock: str = eqx.field(static=True)
    start: bj.Scalar = bj.parameter(0.0, "day", "when it begins")
    width: bj.Scalar = bj.parameter(1.0, "day", "how long it lasts")
    height: bj.Scalar = bj.parameter(0.0, "pM/day", "its peak")
    slowing: bj.Scalar = bj.parameter(0.0, "1/day", "how the state falls behind the day")

    def states(self):
        return {"level": bj.State(0.0, scale=100, kind="amount")} if self.clock == "state" else {}

    def switches(self):
        return (self.start - self.width,) if self.clock == "switch" else ()

    def equations(self, t, y, passed):
        s = (y.get("level", t) - self.start) / self.width
        rates = {name: 1 - self.slowing * level for name, level in y.items()}
        return bj.Terms(rates, inputs={"PTH": self.height * SHAPES[self.shape][0](jnp, s)})


class Case(NamedTuple):
    kind: tuple[str, str]
    values: dict[str, float]
    times: np.ndarray
    weights: np.ndarray  # of each state at each time, in the sum that is differentiated


def draw(seed, kind):
    """Any place, and any width that is promised to be felt."""
    random = np.random.default_rng(seed)

    def spread(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    last = spread(5, 3650)
    narrowest = min(1.0, last / 100)
    width = narrowest if random.random() < 0.3 else spread(narrowest, last / 3)
    times = np.sort(np.append(random.uniform(0, last, 3), [last, last]))
    is_saved = kind[1] == "day" and random.random() < 0.2
    if is_saved or kind[1] in ("switch", "VaryingInfusion"):
        width = spread(1e-3, width)
    start = random.uniform(width, last - width)
    # One time is soon enough after the input for the cells still to show it.
    times[3] = start + width * (random.uniform(0.45, 0.55) if is_saved else random.uniform(1, 2))
    values = {
        "start": start,
        "width": width,
        "height": 0.0 if random.random() < 0.1 else spread(30, 3000) * max(1.0, 0.1 / width),
        "slowing": random.choice([0.0, 0.3 / last]) if kind[1] == "state" else 0.0,
        "nu": random.uniform(0.1, 0.6),
    }
    return Case(kind, values, np.sort(times), random.uniform(-1, 1, (len(times), len(SCALES))))


def scipy_states(case, values):
    """The states over their scales, from a solve that restarts wherever the input changes."""
    v, (shape, corners) = SimpleNamespace(**values), SHAPES[case.kind[0]]
    model = SimpleNamespace(**health() | {"nu": v.nu})
    levels = v.start + v.width * np.array(corners)
    # The level is `(1 - exp(-slowing t)) / slowing`.
    days = -np.log1p(-v.slowing * levels) / v.slowing if v.slowing else levels
    stops = np.unique(np.clip([0, *days, *case.times], 0, case.times[-1]))

    def field(since, y, begin, end):
        t = begin + np.clip(since, 1e-9 * (end - begin), (1 - 1e-9) * (end - begin))
        level = -np.expm1(-v.slowing * t) / v.slowing if v.slowing else t
        return slopes(t, y, model, v.height * shape(np, (level - v.start) / v.width), 0.0, 1.0)

    y, found = [*list(SCALES.values())[:3], 0.0], {}
    for begin, end in itertools.pairwise(stops):
        is_within = days[0] <= begin < days[-1]
        solution = solve_ivp(
            field,
            (0, end - begin),
            y,
            "LSODA",
            args=(begin, end),
            rtol=1e-12,
            atol=1e-13 * np.array(list(SCALES.values())),
            first_step=1e-6 * (end - begin),
            max_step=(end - begin) / 8 if is_within else np.inf,
        )
        assert solution.success
        y = found[end] = solution.y[:, -1]
    return np.array([found[t] for t in case.times]) / list(SCALES.values())


@functools.cache
def health():
    return {name: float(x) for name, x in bj.Scenario(bj.Buenzli2012()).parameters.items()}


def sizes(case):
    """A change in each parameter that matters about as much as the others."""
    v = case.values
    found = {"start": min(v["width"], 10), "width": v["width"], "height": v["height"] or 100}
    if case.kind[1] == "state":
        found["slowing"] = 2 * found["start"] / v["start"] ** 2
    return found | {"nu": 1.0}


def scipy_gradient(case):
    def total(name, change):
        moved = case.values | {name: case.values[name] + change}
        return np.sum(case.weights * scipy_states(case, moved))

    step = 3e-4
    changes = sizes(case).items()
    return np.array([total(n, step * x) - total(n, -step * x) for n, x in changes]) / (2 * step)


def our_states(kind, method, values, times):
    v = SimpleNamespace(**values)
    if kind[1] == "VaryingInfusion":
        supply = bj.VaryingInfusion("PTH", v.start + v.width * KNOTS, v.height * HEIGHTS)
    else:
        supply = Pulse(*kind, v.start, v.width, v.height, v.slowing)
    scenario = bj.Scenario(bj.Buenzli2012(nu=v.nu), supply=supply)
    run = bj.simulate(scenario, times, observe=list(SCALES), method=method)
    return jnp.stack([run[name] / scale for name, scale in SCALES.items()], axis=-1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def ours(kind, method, mode, values, times, weights):
    """The states, and the gradient of their weighted sum."""

    def total(values):
        states = our_states(kind, method, values, times)
        return jnp.sum(weights * states), states

    gradient, states = mode(total, has_aux=True)(values)
    return states, gradient


def errors(case, ways=(("fused", jax.grad),)):
    """For each method and mode, the error in the states and that in the gradient."""
    exact, exact_gradient = scipy_states(case, case.values), scipy_gradient(case)
    # Differences of a solve at 1e-12 are themselves good to about 1e-7.
    largest = np.abs(exact_gradient).max() + 1e-4
    found = []
    for method, mode in ways:
        states, gradient = ours(case.kind, method, mode, case.values, case.times, case.weights)
        scaled = np.array([gradient[name] * size for name, size in sizes(case).items()])
        found.append(
            (
                np.max(np.abs(states - exact) / (1 + np.abs(exact))),
                np.max(np.abs(scaled - exact_gradient)) / largest,
            )
        )
    return np.array(found)


def main(count):
    ways = ("fused", jax.grad), ("fused", jax.jacfwd), ("kvaerno5", jax.jacfwd)
    failures, worst = 0, np.zeros((len(ways), 2))
    for first, kind in enumerate(KINDS):
        for seed in range(first, count, len(KINDS)):
            found = errors(case := draw(seed, kind), ways)
            worst = np.maximum(worst, found)
            if not np.all(found <= [VALUE_ERROR, GRADIENT_ERROR]):
                failures += 1
                print(seed, case.kind, case.values, case.times, found.tolist(), flush=True)
        jax.clear_caches()
    print(f"{failures} failures in {count}. The worst errors in values and gradients:")
    for (method, mode), (value, gradient) in zip(ways, worst, strict=True):
        print(f"{method} by {mode.__name__}: {value:.1e} and {gradient:.1e}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
