"""One suite for every model, each with every intervention that it accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.common import CELLS
from tests.models.peers import run_sbml
from tests.models.scenarios import INFUSIONS, SCENARIOS, TIMES, untreated, where_known

pytestmark = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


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

    values, structure = jax.tree.flatten(scenario)
    random = np.random.default_rng(0)
    usual = jax.grad(loss)(scenario)
    tight = jax.grad(loss)(scenario, rtol=1e-10)
    for _ in range(4):
        # A random direction, in which each parameter moves in proportion to its size.
        moves = [np.nan_to_num(x, posinf=0) * random.normal(size=x.shape) for x in values]
        ends = [[x + h * dx for x, dx in zip(values, moves, strict=True)] for h in (1e-6, -1e-6)]
        up, down = (loss(jax.tree.unflatten(structure, end), rtol=1e-12) for end in ends)
        for slopes, limit in ((usual, 1e-3), (tight, 1e-5)):
            terms = [np.sum(a * b) for a, b in zip(jax.tree.leaves(slopes), moves, strict=True)]
            assert sum(terms) == pytest.approx((up - down) / 2e-6, abs=limit * np.abs(terms).max())


def test_sbml_runs_to_the_same_course(scenario):
    text = bj.to_sbml(scenario)
    for change in ({}, {"nu": 0.3} if "nu" in scenario else {"pth.stop": 60.5}):
        run = bj.simulate(scenario.replace(change), TIMES)
        theirs = run_sbml(text, TIMES, scenario.observables, change)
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
