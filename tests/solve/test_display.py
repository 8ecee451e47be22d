"""How results show themselves, and what a run remembers of its scenario."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from bonejax.solve.results import scenario_of, with_label
from tests.common import Decay


@pytest.fixture(scope="module")
def run():
    return bj.simulate(Decay(k=0.5), [4.0, 0.0, 2.0])


def failed(run):
    blank = jax.tree.map(lambda x: np.nan * np.asarray(x), run._values)
    return bj.Run(blank, run._columns, run._solver, np.int32(4), run.times, run.steps)


def test_a_run_shows_its_span_scenario_and_values(run):
    heading, scenario, header, row = repr(run).splitlines()
    assert heading == "<Run SUCCESS: 3 times from day 0 to 4>"
    assert scenario == "Scenario(Decay(k=0.5))"
    assert header.split() == ["observable", "unit", "day", "0", "day", "4", "min", "max"]
    last = f"{2 * np.exp(-2):.4g}"
    assert row.split() == ["x", "pM", "2", last, last, "2"]


def test_a_steady_state_shows_its_values_and_names_those_that_do_not_fit():
    state = bj.steady_state(bj.Buenzli2012())
    assert ["OBa", "pM", "0.0005"] in [line.split() for line in repr(state).splitlines()]
    values = (state["OBa"],) * 40
    columns = tuple(state._columns[0]._replace(label=f"y{i}") for i in range(40))
    wide = bj.SteadyState(values, columns, (), state.status, state._jacobian, ())
    assert "and 24 more: y16, y17" in repr(wide)
    assert "<td>y39</td>" in wide._repr_html_()


def test_failed_and_batched_runs_say_so(run):
    assert "MAX_STEPS" in repr(failed(run))
    assert "raise max_steps" in repr(failed(run))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), run, failed(run), run)
    assert "batch of 3 (2 SUCCESS, 1 MAX_STEPS)" in repr(batch)
    assert repr(batch).split()[-1] == "2"


@pytest.mark.parametrize(
    "leaf", [lambda x: None, np.shape, lambda x: 0, jax.typeof, lambda x: x / 7 + 99, jnp.isnan]
)
def test_any_leaves_can_be_shown(run, leaf):
    odd = jax.tree.map(leaf, run)
    assert "pM" in repr(odd)
    assert "pM" in odd._repr_html_()


def test_a_traced_run_shows_its_names(run):
    shown = []
    jax.eval_shape(lambda traced: shown.append(repr(traced)), run)
    assert shown == ["<Run without values>\nobservable  unit\nx           pM"]


def test_text_stays_text_in_a_notebook(run):
    page = with_label(run, "<b>x</b> & y")._repr_html_()
    assert "<td>&lt;b&gt;x&lt;/b&gt; &amp; y</td>" in page


def test_the_scenario_is_no_part_of_the_pytree_or_the_pickle(run):
    other = bj.simulate(Decay(k=0.1), [1.0, 0.0, 2.0])
    assert float(scenario_of(other)["k"]) == 0.1
    assert jax.tree.structure(other) == jax.tree.structure(run)
    assert len(jax.tree.leaves(run)) == len(["x", "status", "times", "steps"])
    assert b"Decay" not in pickle.dumps(run)
    assert scenario_of(pickle.loads(pickle.dumps(run))) is None
