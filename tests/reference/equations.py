"""The four models and the two drugs, typed out a second time in plain Python, and solved by SciPy.

Nothing here imports bonejax. The sources are the equations in docs/model.md, docs/earlier-models.md
and docs/treatments.md. Where there is a choice, the algebra differs from the package's: the derived
rates are the paper's formulas, and binding is written with dissociation constants.

A model is a function of its parameters `p`, states `y` and inputs `u`, each read by attribute. It
returns two dicts: the states' rates, and the other observables.
"""

from itertools import pairwise
from math import exp, hypot, sqrt
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

INPUTS = ("PTH", "RANKL", "OPG", "TGFb", "PTH_agonist", "proliferation", "RANKL_bound")
NO_INPUT = SimpleNamespace(**dict.fromkeys(INPUTS, 0.0))

# fmt: off
LEMAIRE2004 = {
    "Cs": 5e-3, "D_A": 0.7, "dB": 0.7, "D_C": 2.1e-3, "D_R": 7e-4, "f0": 0.05, "K": 10,
    "k1": 1e-2, "k2": 10, "k3": 5.8e-4, "k4": 1.7e-2, "k5": 0.02, "k6": 3, "kB": 0.189,
    "KLP": 3e6, "kO": 0.35, "KOP": 2e5, "kP": 86, "rL": 1e3, "S_P": 250, "turnover": 0.02,
}
PIVONKA2008 = {
    "D_OBu": 7e-4, "D_OCp": 2.1e-3, "D_OBp": 0.2674077909527713, "A_OBa": 0.189, "A_OCa": 0.7,
    "k_TGFb_OBu": 4.545454545454545e-3, "k_TGFb_OCa": 4.545454545454545e-3,
    "k_TGFb_OBp": 1.415624253823446e-3, "k_RANKL_OCp": 4.457452802710724,
    "k_PTH_act": 150, "k_PTH_rep": 0.2225814277099542, "beta_PTH": 250, "D_PTH": 86,
    "beta_OPG": 1.624900337835679e8, "D_OPG": 0.35, "OPG_sat": 2e8,
    "beta_RANKL": 168.4195714712206, "D_RANKL": 10.132471014805027, "N_RANKL": 2.703476379131062e6,
    "RANK": 10, "k_RANKL_OPG": 1e-3, "k_RANKL_RANK": 3.411764705882353e-2, "turnover": 0.02,
}
BUENZLI2012 = {
    "nu": 0.5, "OBp_sat": 0.005, "OBp_bar": 1e-3, "OBa_bar": 5e-4, "OCa_bar": 1e-4,
    "OBu": 1e-3, "OCp": 1e-3, "k_res": 200, "k_form": 40, "n_TGFb": 0.01,
    "A_OCa": 5.65, "D_OBp": 0.166, "k_RANKL_OCp": 16.65,
    "k_TGFb_OCa": 5.63e-4, "k_TGFb_OBu": 5.63e-4, "k_TGFb_OBp": 1.75e-4,
    "k_PTH_act": 150, "k_PTH_rep": 0.222, "k_RANKL_RANK": 0.034, "k_RANKL_OPG": 0.001,
    "beta_RANKL": 1.68e5, "beta_OPG": 1.63e8, "beta_PTH": 250, "N_RANKL": 2.7e6, "N_RANK": 1e4,
    "OPG_sat": 2e8, "D_TGFb": 2, "D_RANKL": 10, "D_OPG": 0.35, "D_PTH": 86,
}
ANABOLIC_SIGNAL = {
    "D_Runx2": 0.125, "D_Runx2_PTH": 0.568, "D_Runx2_PTH_max": 5, "D_CREB": 0.00279513,
    "CREB_PTH": 0.5, "CREB_PTH_max": 3.39745, "D_Bcl2": 0.693, "Bcl2_threshold": 90,
}
POSTMENOPAUSAL = BUENZLI2012 | ANABOLIC_SIGNAL | {
    "Bcl2_effect": 0.64, "Bcl2_half": 30, "Bcl2_hill": 3.82,
    # The fitted values have no outside source. These are the ones that release 0.1.0 has.
    "nu": 0.014286, "D_OBp": 0.1371, "OBp_bar": 0.00013396, "A_OCa": 1.0458,
    "k_TGFb_OCa": 2.6545e-05, "k_RANKL_OCp": 13.643, "beta_OPG": 339260,
    "k_pool": 0.0018155, "g_pool": 0.15738, "PTH_commitment": 0.58479, "PTH_lining": 1.1635,
    "CTX_floor": 0.17171, "P1NP_floor": 0.1635, "BSAP_floor": 0.3564,
    "hip_turnover": 1.3216, "hip_damping": 29.343, "k_mineral": 0.0015623,
    "mineral_new": 0.79798, "BV_loss": 0.0013661,
}
# fmt: on


def _with_bone(observed, resorption, formation):
    """The rates and observables of the three populations and the bone, from the flows."""
    flow = SimpleNamespace(**{"divided": 0, **observed})
    rates = {
        "OBp": flow.committed + flow.divided - flow.matured,
        "OBa": flow.matured - flow.OBa_lost,
        "OCa": flow.recruited - flow.OCa_lost,
        "BV_change": formation - resorption,
    }
    bone = {"resorption": resorption, "formation": formation, "BV_rate": formation - resorption}
    return rates, observed | bone


def lemaire2004(p, y, u):
    piC = (y.OCa + p.f0 * p.Cs) / (y.OCa + p.Cs)
    piP = (u.PTH + p.S_P) / (u.PTH + p.kP * p.k6 / p.k5)
    OPG_production = u.OPG + p.KOP * y.OBp / piP
    competition = 1 + p.k3 * p.K / p.k4 + p.k1 * OPG_production / (p.k2 * p.kO)
    piL = (p.k3 / p.k4) * p.KLP * piP * y.OBa * (1 + u.RANKL / p.rL) / competition
    observed = {
        "piC": piC,
        "piP": piP,
        "piL": piL,
        "PTH": (u.PTH + p.S_P) / p.kP,
        "OPG": OPG_production / p.kO,
        "RANKL": piL * p.k4 / p.k3,
        "committed": p.D_R * piC,
        "matured": p.f0 * p.dB * y.OBp / piC,
        "OBa_lost": p.kB * y.OBa,
        "recruited": p.D_C * piL,
        "OCa_lost": p.D_A * piC * y.OCa,
    }
    return _with_bone(observed, p.turnover * y.OCa / p.OCa_bar, p.turnover * y.OBa / p.OBa_bar)


def _opg(p, y, u, PTH):
    production = p.beta_OPG * y.OBa * p.k_PTH_rep / (p.k_PTH_rep + PTH)
    return p.OPG_sat * (u.OPG + production) / (production + p.D_OPG * p.OPG_sat)


def pivonka2008(p, y, u):
    TGFb = y.OCa + u.TGFb
    PTH = (p.beta_PTH + u.PTH) / p.D_PTH
    OPG = _opg(p, y, u, PTH)
    carried = p.N_RANKL * y.OBp * PTH / (p.k_PTH_act + PTH)
    total = (p.beta_RANKL + u.RANKL) / (p.beta_RANKL / carried + p.D_RANKL)
    RANKL = total / (1 + p.k_RANKL_OPG * OPG + p.k_RANKL_RANK * p.RANK)
    bound_RANK = p.k_RANKL_RANK * p.RANK * RANKL
    observed = {
        "TGFb": TGFb,
        "PTH": PTH,
        "OPG": OPG,
        "RANKL": RANKL,
        "committed": p.D_OBu * TGFb / (p.k_TGFb_OBu + TGFb),
        "matured": p.D_OBp * y.OBp * p.k_TGFb_OBp / (p.k_TGFb_OBp + TGFb),
        "OBa_lost": p.A_OBa * y.OBa,
        "recruited": p.D_OCp * bound_RANK / (p.k_RANKL_OCp + bound_RANK),
        "OCa_lost": p.A_OCa * y.OCa * TGFb / (p.k_TGFb_OCa + TGFb),
    }
    return _with_bone(observed, p.turnover * y.OCa / p.OCa_bar, p.turnover * y.OBa / p.OBa_bar)


def _ligands(p, y, u):
    """The 2012 model's four, with RANKL in the paper's form, which has OBp above and below."""
    TGFb = (p.n_TGFb * p.k_res * y.OCa + u.TGFb) / p.D_TGFb
    PTH = (p.beta_PTH + u.PTH) / p.D_PTH
    agonist = PTH + u.PTH_agonist
    OPG = _opg(p, y, u, agonist)
    carried = p.N_RANKL * y.OBp * agonist / (p.k_PTH_act + agonist)
    total = (p.beta_RANKL * y.OBp + u.RANKL) / (p.beta_RANKL * y.OBp / carried + p.D_RANKL)
    RANKL = total / (1 + p.k_RANKL_RANK * p.N_RANK * p.OCp + p.k_RANKL_OPG * OPG + u.RANKL_bound)
    return SimpleNamespace(TGFb=TGFb, PTH=PTH, OPG=OPG, RANKL=RANKL)


def _health(p):
    """The nominal ligands, and how many osteoblasts and osteoclasts are replaced in a day."""
    nominal = SimpleNamespace(OBp=p.OBp_bar, OBa=p.OBa_bar, OCa=p.OCa_bar)
    health = _ligands(p, nominal, NO_INPUT)
    health.new_OBa = p.D_OBp * p.OBp_bar * p.k_TGFb_OBp / (p.k_TGFb_OBp + health.TGFb)
    health.new_OCa = p.A_OCa * p.OCa_bar * health.TGFb / (p.k_TGFb_OCa + health.TGFb)
    return health


def derived_rates(p):
    """The 2012 model's four, in closed form."""
    health = _health(p)
    return {
        "P_OBp": p.nu * health.new_OBa / p.OBp_bar / (1 - p.OBp_bar / p.OBp_sat),
        "D_OBu": (1 - p.nu) * health.new_OBa / p.OBu * (1 + p.k_TGFb_OBu / health.TGFb),
        "A_OBa": health.new_OBa / p.OBa_bar,
        "D_OCp": health.new_OCa / p.OCp * (1 + p.k_RANKL_OCp / health.RANKL),
    }


def buenzli2012(p, y, u):
    ligands = _ligands(p, y, u)
    TGFb = ligands.TGFb
    observed = vars(ligands) | {
        "committed": p.D_OBu * p.OBu * TGFb / (p.k_TGFb_OBu + TGFb),
        "divided": p.P_OBp * (1 + u.proliferation) * y.OBp * max(0, 1 - y.OBp / p.OBp_sat),
        "matured": p.D_OBp * y.OBp * p.k_TGFb_OBp / (p.k_TGFb_OBp + TGFb),
        "OBa_lost": p.A_OBa * y.OBa,
        "recruited": p.D_OCp * p.OCp * ligands.RANKL / (p.k_RANKL_OCp + ligands.RANKL),
        "OCa_lost": p.A_OCa * y.OCa * TGFb / (p.k_TGFb_OCa + TGFb),
    }
    return _with_bone(observed, p.k_res * y.OCa, p.k_form * y.OBa)


def _effect_of_bcl2(p, Bcl2):
    excess = (Bcl2 - p.Bcl2_threshold + hypot(Bcl2 - p.Bcl2_threshold, 2)) / 2
    return excess**p.Bcl2_hill / (excess**p.Bcl2_hill + p.Bcl2_half**p.Bcl2_hill)


def _effect_of_pth(P, baseline, most):
    return most * baseline * P / (most + baseline * (P - 1))


def postmenopausal(p, y, u):
    _, observed = buenzli2012(p, y, u)
    health = _health(p)
    E = _effect_of_bcl2(p, y.Bcl2)
    E0 = _effect_of_bcl2(p, 100)
    drain = observed["recruited"] / health.new_OCa

    observed["recruited"] *= y.pool
    observed["committed"] *= (1 + p.PTH_commitment * E) / (1 + p.PTH_commitment * E0)
    observed["OBa_lost"] *= (1 + p.PTH_lining * E0) * (1 - p.Bcl2_effect * E)
    observed["OBa_lost"] /= 1 - p.Bcl2_effect * E0
    observed["woken"] = p.PTH_lining * E * health.new_OBa
    rates, observed = _with_bone(observed, p.k_res * y.OCa, p.k_form * y.OBa)
    rates["OBa"] += observed["woken"]
    rates["pool"] = p.k_pool * (1 - y.pool - p.g_pool * y.pool * (drain - 1))

    P = (observed["PTH"] + u.PTH_agonist) / health.PTH
    degradation = p.D_Runx2 + _effect_of_pth(P, p.D_Runx2_PTH, p.D_Runx2_PTH_max)
    stimulus = 1 - p.CREB_PTH + _effect_of_pth(P, p.CREB_PTH, p.CREB_PTH_max)
    rates["Runx2"] = 240 * (p.D_Runx2 + p.D_Runx2_PTH) - 24 * degradation * y.Runx2
    rates["CREB"] = 24 * p.D_CREB * (10 * stimulus - y.CREB)
    rates["Bcl2"] = 24 * p.D_Bcl2 * (y.Runx2 * y.CREB - y.Bcl2)

    r = y.OCa / p.OCa_bar
    f = y.OBa / p.OBa_bar
    hip = 0.01 * p.hip_turnover / (1 + p.hip_damping * E * r)
    rates["BV_change"] -= p.BV_loss * r
    rates["hip_volume"] = hip * rates["BV_change"]
    rates["mineral"] = (
        p.k_mineral * (1 - y.mineral)
        + hip * p.k_form * p.OBa_bar * (1 - p.mineral_new)
        - hip * observed["formation"] * (y.mineral - p.mineral_new)
    )
    observed["CTX"] = r + p.CTX_floor * (1 - r)
    observed["P1NP"] = f + p.P1NP_floor * (1 - f)
    observed["BSAP"] = f + p.BSAP_floor * (1 - f)
    observed["BMD"] = y.hip_volume * y.mineral
    return rates, observed


def teriparatide(t, days, ug):
    """Its level in pM on day `t`: one Bateman function for each earlier dose."""
    ka = 4.38 * 24
    ke = 0.693 * 24
    shape = sum(exp(-ke * (t - day)) - exp(-ka * (t - day)) for day in days if day < t)
    return 0.95 * ug / 110 * ka / (ka - ke) * shape * 1e6 / 4117.8


def denosumab(t, y, days, mg):
    """The rates of its states `Ac`, `Ap` and `R`, and the RANKL that it binds for each free one."""
    doses = zip(days, mg, strict=True)
    absorbed = sum(0.638 * dose * 0.212 * exp(-0.212 * (t - day)) for day, dose in doses if day < t)
    b = y.Ac / 2.49 - y.R - 0.138
    C = (b + sqrt(b**2 + 4 * 0.138 * y.Ac / 2.49)) / 2
    bound = y.Ac / 2.49 - C
    exchanged = 24 * 37.9e-3 * (C - y.Ap / 1.36)
    rates = {
        "Ac": absorbed - 24 * 3.06e-3 * C - 24 * 0.00795 * 2.49 * bound - exchanged,
        "Ap": exchanged,
        "R": 24 * 0.00148 * (0.614 - (y.R - bound)) - 24 * 0.00795 * bound,
    }
    return rates, 0.097073 * 0.333 * C * 1e9 / 147_000


def integrate(rates, initial, times, events=()):
    """The states at `times`, by name. `rates(t, y)` may change abruptly on the days in `events`."""

    def slopes(t, values):
        found = rates(t, SimpleNamespace(**dict(zip(initial, values, strict=True))))
        return [found[name] for name in initial]

    values = list(initial.values())
    tolerances = {"rtol": 1e-10, "atol": [1e-12 * (abs(value) or 1) for value in values]}
    courses = np.empty((len(values), len(times)))
    # Starting afresh at each event keeps the solver from stepping over a pulse.
    for start, stop in pairwise(sorted({0, *events, times[-1]})):
        piece = solve_ivp(slopes, (start, stop), values, "LSODA", dense_output=True, **tolerances)
        assert piece.success, piece.message
        within = (start <= times) & (times <= stop)
        if within.any():
            courses[:, within] = piece.sol(times[within])
        values = piece.y[:, -1]
    return dict(zip(initial, courses, strict=True))
