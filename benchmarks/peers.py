"""The workload in the tools that people use today, each written for speed. States are scaled."""

import functools
import math
import re

import antimony
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from scipy.integrate import odeint

from benchmarks.workload import SCALES, SCENARIO, STATES, TIMES
from bonejax.core.assembly import evaluate

_SIGNALS = """
pca = PCa_max * (1 - exp(-time / tau_PCa))
psa = beta_PSA_max * (1 - exp(-time / tau_PSA)) * pca / D_PSA
pth = 250 / 86 + beta_PTHrP * pca / (D_PTHrP + k_PSA_PTHrP * psa)
risen = 1 / (1 + exp((t_Wnt - time) / tau_Wnt))
wnt = (beta_Wnt_min + (beta_Wnt_max - beta_Wnt_min) * risen) * pca / D_Wnt
q = 1.63e8 * 5e-4 * 0.222 * OBa / (0.222 + pth)
rankl = 168 * OBp / (1.34 + 1e-3 * q / (q / 2e8 + 0.35)) / (10 + 1.68e5 / 2.7e6 * (150 / pth + 1))
matured = D_OBp * 1.75 / (1.75 + OCa) * OBp
tgfb = OCa / (OCa + 5.63)
room = max(0, 1 - OBp * 1e-3 / OBp_sat) / (1 - 1e-3 / OBp_sat)
gained = (1 - nu) * 6.63 * tgfb + nu * (1 + alpha_Wnt * wnt / (k_Wnt_OBp + wnt)) * room * OBp
recruited = (1 + k_RANKL_OCp / RANKL_health) / 6.63 * rankl / (rankl + k_RANKL_OCp)
"""
_RATES = {
    "OBp": "D_OBp * (1.75 / 2.75) * gained - matured",
    "OBa": "2 * (matured - D_OBp * (1.75 / 2.75) * OBa)",
    "OCa": "A_OCa * (recruited - tgfb * OCa)",
    "BV_change": "0.02 * (OBa - OCa)",
}


def _short(name):
    return name.rpartition(".")[2]


def _with_numbers(text, free):
    """Write in the value of every parameter that does not vary, so that it is folded away."""
    pth = 250 / 86
    q = 1.63e8 * 5e-4 * 0.222 / (0.222 + pth)
    health = 168 / (1.34 + 1e-3 * q / (q / 2e8 + 0.35)) / (10 + 1.68e5 / 2.7e6 * (150 / pth + 1))
    fixed = {_short(n): float(x) for n, x in SCENARIO.parameters.items() if n not in free}
    fixed["RANKL_health"] = health
    return re.sub(r"[A-Za-z_]\w*", lambda m: repr(fixed[m[0]]) if m[0] in fixed else m[0], text)


def load_antimony(text):
    if antimony.loadAntimonyString(f"model bone\n{text}\nend") < 0:
        raise RuntimeError(antimony.getLastError())
    return roadrunner.RoadRunner(antimony.getSBMLString("bone"))


def equations(free):
    """The model in Antimony, with only the `free` parameters left as variables."""
    rules = [_SIGNALS.replace(" = ", " := "), *(f"{n}' = {rate}" for n, rate in _RATES.items())]
    values = [f"{_short(name)} = {float(SCENARIO[name])}" for name in free]
    start = "OBp = 1; OBa = 1; OCa = 1; BV_change = 0"
    return "\n".join([_with_numbers("\n".join(rules), free), start, *values])


class RoadRunner:
    """libRoadRunner's CVODE. Calling it gives the states at each row of values."""

    def __init__(self, free):
        self.runner = load_antimony(equations(free))
        self.runner.timeCourseSelections = list(STATES)
        known = self.runner.model.getGlobalParameterIds()
        self.slots = np.array([known.index(_short(name)) for name in free], np.int32)

    def __call__(self, rows, tolerance, times=None):
        runner, runs = self.runner, []
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = tolerance
        for row in np.ascontiguousarray(rows):
            runner.reset()
            runner.model.setGlobalParameterValues(self.slots, row)
            run = runner.simulate(0, 364, 53) if times is None else runner.simulate(times=times)
            runs.append(np.array(run))
        return np.array(runs)


def scipy_lsoda(free):
    """SciPy's LSODA on a plain Python function, called as `RoadRunner` is."""
    body = _with_numbers(f"{_SIGNALS}return {', '.join(_RATES.values())}", free)
    head = f"def field(y, time, {', '.join(map(_short, free))}):\nOBp, OBa, OCa, _ = y.tolist()"
    scope = {"exp": math.exp}
    exec((head + body).replace("\n", "\n "), scope)

    def solve(rows, tolerance):
        options = {"t": TIMES, "rtol": tolerance, "atol": tolerance}
        start = [1.0, 1.0, 1.0, 0.0]
        return np.array(
            [odeint(scope["field"], start, args=tuple(r.tolist()), **options) for r in rows]
        )

    return solve


def heyoka(free, width=4):
    """heyoka's Taylor method on a vector of points, called as `RoadRunner` is. None if missing."""
    try:
        import heyoka as hy  # noqa: PLC0415 - it has wheels for few platforms
    except ImportError:
        return None
    states = hy.make_vars(*STATES)
    scope = {"exp": hy.exp, "max": lambda _, x: hy.relu(x), "time": hy.time}
    scope |= dict(zip(STATES, states, strict=True))
    scope |= {_short(name): hy.par[i] for i, name in enumerate(free)}
    exec(_with_numbers(f"{_SIGNALS}rates = {', '.join(_RATES.values())}", free), scope)
    start, grid = np.repeat([[1.0], [1], [1], [0]], width, 1), np.repeat(TIMES[:, None], width, 1)

    @functools.cache
    def compiled(tolerance):
        system = list(zip(states, scope["rates"], strict=True))
        return hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)

    def solve(rows, tolerance):
        solver, runs = compiled(tolerance), []
        for some in np.reshape(rows, (-1, width, len(free))):
            solver.set_time(0.0)
            solver.state[:], solver.pars[:] = start, some.T
            runs.append(solver.propagate_grid(grid)[1].transpose(2, 0, 1))
        return np.concatenate(runs)

    return solve


@jax.jit
def stock_diffrax(scenario, tolerance):
    """Diffrax's Kvaerno5 as it comes, on bonejax's own equations."""

    def field(t, y, scenario):
        rates = evaluate(scenario, [True], t, dict(zip(STATES, y * SCALES, strict=True))).rates
        return jnp.stack([rates[name] for name in STATES]) / SCALES

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5(),
        0.0,
        364.0,
        0.1,
        jnp.stack([scenario[f"initial.{name}"] for name in STATES]) / SCALES,
        scenario,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    ).ys
