"""Each model with every intervention that it accepts.

Each new structure of scenario, and each new number of times, compiles again. So tests start from
these and from `TIMES`, and turn off with `replace` whatever they do not want.
"""

import numpy as np

import bonejax as bj

TIMES = np.linspace(0, 100, 101)
INFUSIONS = {
    "pth": bj.Infusion("PTH", rate=1000, start=20.5, stop=80.5),
    "rankl": bj.Infusion("RANKL", rate=50, stop=10.5),
    "opg": bj.Infusion("OPG", rate=1e4, start=50.5),
    "shift": bj.Perturbation("OCa_bar", factor=1.1, start=30.5),
}
TGFB = {"tgfb": bj.Infusion("TGFb", rate=1e-4, start=5.5)}
OTHERS = {
    "shift": bj.Perturbation("P_OBp", factor=1.1, offset=0.001, start=30.5),
    "cancer": bj.ProstateCancer(start=3.5),
    "drug": bj.Denosumab(days=[60.2, 70.2], mg=[0.01, 0.02]),
    "shots": bj.Teriparatide(days=[0.98, 1.97, 40.95], ug=20),
}
SCENARIOS = {
    "Lemaire2004": bj.Scenario(bj.Lemaire2004(), **INFUSIONS),
    "Pivonka2008": bj.Scenario(bj.Pivonka2008(), **INFUSIONS, **TGFB),
    "Buenzli2012": bj.Scenario(bj.Buenzli2012(), **INFUSIONS | TGFB | OTHERS),
    "Postmenopausal": bj.Scenario(bj.Postmenopausal(), **INFUSIONS | TGFB | OTHERS),
}


def where_known(scenario, values):
    """`replace`, passing over the names that this scenario does not have."""
    return scenario.replace({name: value for name, value in values.items() if name in scenario})


def untreated(scenario):
    """The scenario with every intervention at zero strength."""
    infusions = {"pth.rate": 0, "rankl.rate": 0, "opg.rate": 0, "tgfb.rate": 0}
    drugs = {"drug.mg": 0, "shots.ug": 0}
    others = {"cancer.PCa_max": 0, "shift.offset": 0, "shift.factor": 1}
    return where_known(scenario, infusions | drugs | others)
