"""One suite for every model, each with every intervention that it accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.models.peers import run_sbml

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
CELLS = ("OBp", "OBa", "OCa")
pytestmark = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


def where_known(scenario, values):
    return scenario.replace({name: value for name, value in values.items() if name in scenario})


def untreated(scenario):
    sizes = (
        "pth.rate",
        "rankl.rate",
        "opg.rate",
        "tgfb.rate",
        "cancer.PCa_max",
        "drug.mg",
        "shots.ug",
    )
    return where_known(scenario, dict.fromkeys((*sizes, "shift.offset"), 0) | {"shift.factor": 1})


def test_health_is_steady(scenario):
    run = bj.simulate(untreated(scenario), 365 * TIMES)
    for name in CELLS:
        np.testing.assert_allclose(run[name], run[name][0], rtol=1e-9)
    np.testing.assert_allclose([run["formation"], run["resorption"]], 0.02, rtol=1e-9)


def test_densities_stay_non_negative(scenario):
    harsh = {"opg.rate": 1e10, "drug.mg": 500}
    run = bj.simulate(where_known(scenario, harsh), TIMES)
    assert min(run[name].min() for name in CELLS) >= 0
    assert run["OCa"][-1] < 0.2 * run["OCa"][0]


def test_gradients_match_finite_differences(scenario):
    scenario = bj.Scenario(scenario.model, pth=INFUSIONS["pth"])

    def loss(scenario, **settings):
        run = bj.simulate(scenario, TIMES, **settings)
        return jnp.mean(
            run["BV_change"]
            + 1e3 * (run["OBa"] + run["OCa"])
            + run["BMD" if "BMD" in run else "OBp"]
        )

    (values, structure), random = jax.tree.flatten(scenario), np.random.default_rng(0)
    usual, tight = jax.grad(loss)(scenario), jax.grad(loss)(scenario, rtol=1e-10)
    for _ in range(4):
        moves = [np.nan_to_num(x, posinf=0) * random.normal(size=x.shape) for x in values]
        ends = [[x + h * dx for x, dx in zip(values, moves, strict=True)] for h in (1e-6, -1e-6)]
        up, down = (loss(jax.tree.unflatten(structure, end), rtol=1e-12) for end in ends)
        for slopes, limit in ((usual, 1e-3), (tight, 1e-5)):
            terms = [np.sum(a * b) for a, b in zip(jax.tree.leaves(slopes), moves, strict=True)]
            assert sum(terms) == pytest.approx((up - down) / 2e-6, abs=limit * np.abs(terms).max())


def test_sbml_runs_to_the_same_course(scenario):
    text = bj.to_sbml(scenario)
    for change in ({}, {"nu": 0.3} if "nu" in scenario else {"pth.stop": 60.5}):
        run, theirs = (
            bj.simulate(scenario.replace(change), TIMES),
            run_sbml(text, TIMES, scenario.observables, change),
        )
        for name in run:
            np.testing.assert_allclose(
                run[name],
                theirs[name],
                atol=1e-5 * np.abs(theirs[name]).max(),
                rtol=0,
                err_msg=name,
            )


def test_a_file_holds_it(scenario, tmp_path):
    scenario.save(tmp_path / "case.toml")
    loaded = bj.load(tmp_path / "case.toml")
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, scenario))
