"""The equations of `RICH` typed a second time, with no bonejax arithmetic, and solved by SciPy."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from tests.common import CELLS, RICH, SCALES


def act(x):
    return x / (1 + x)


def rep(x):
    return 1 / (1 + x)


def signals(m, OBp, OBa, OCa, ext_PTH=0.0, ext_RANKL=0.0):
    p = (ext_PTH + m.beta_PTH) / m.D_PTH
    q = m.beta_OPG * OBa * rep(p / m.k_PTH_rep)
    OPG = q / (q / m.OPG_sat + m.D_OPG)
    RANKL = (
        (ext_RANKL + m.beta_RANKL * OBp)
        / (1 + m.k_RANKL_RANK * m.N_RANK * m.OCp + m.k_RANKL_OPG * OPG)
        / (m.D_RANKL + m.beta_RANKL / (m.N_RANKL * act(p / m.k_PTH_act)))
    )
    return m.n_TGFb * m.k_res * OCa / m.D_TGFb, RANKL


def slopes(t, y, m, ext_PTH, ext_RANKL, factor):
    OBp, OBa, OCa, _ = y
    TGFb_bar, RANKL_bar = signals(m, m.OBp_bar, m.OBa_bar, m.OCa_bar)
    rate = m.D_OBp * rep(TGFb_bar / m.k_TGFb_OBp)
    P_OBp = m.nu * rate / (1 - m.OBp_bar / m.OBp_sat)
    source = (1 - m.nu) * rate * m.OBp_bar / act(TGFb_bar / m.k_TGFb_OBu)
    recruits = m.A_OCa * act(TGFb_bar / m.k_TGFb_OCa) * m.OCa_bar / act(RANKL_bar / m.k_RANKL_OCp)
    TGFb, RANKL = signals(m, OBp, OBa, OCa, ext_PTH, ext_RANKL)
    matured = m.D_OBp * rep(TGFb / m.k_TGFb_OBp) * OBp
    divided = factor * P_OBp * max(0, 1 - OBp / m.OBp_sat) * OBp
    return [
        source * act(TGFb / m.k_TGFb_OBu) - matured + divided,
        matured - rate * m.OBp_bar / m.OBa_bar * OBa,
        recruits * act(RANKL / m.k_RANKL_OCp) - m.A_OCa * act(TGFb / m.k_TGFb_OCa) * OCa,
        m.k_form * OBa - m.k_res * OCa,
    ]


def scipy_course(values, times):
    """The states of `RICH` with other values but no tumour, restarting at each switch."""
    v = {name: float(x) for name, x in RICH.parameters.items()} | values
    times = np.asarray(times, float)
    y = [v.get(f"initial.{name}", SCALES[name]) for name in CELLS] + [0.0]
    table = np.tile(y, (len(times), 1))
    switches = {x for name, x in v.items() if name.endswith((".start", ".stop"))}
    days = sorted({0.0, times.max(), *(x for x in switches if 0 < x < times.max())})
    for start, end in itertools.pairwise(days):

        def on(name, field, otherwise=0.0, day=start):
            active = v[f"{name}.start"] <= day < v[f"{name}.stop"]
            return v[f"{name}.{field}"] if active else otherwise

        supplies = on("pth", "rate") + on("extra", "rate"), on("rankl", "rate")
        solution = solve_ivp(
            slopes,
            (0, end - start),
            y,
            "LSODA",
            dense_output=True,
            args=(SimpleNamespace(**v), *supplies, on("boost", "factor", 1.0)),
            first_step=min(1e-6, math.nextafter(end - start, 0)),
            rtol=1e-11,
            atol=[1e-26, 1e-26, 1e-26, 1e-13],
        )
        assert solution.success
        for row in np.flatnonzero((times > start) & (times <= end)):
            table[row] = solution.sol(times[row] - start)
        y = solution.y[:, -1]
    return dict(zip(SCALES, table.T, strict=True))
