"""A steady start is part of a scenario's structure, and goes wherever the scenario does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from tests.common import Bolus, Decay
from tests.models.peers import run_sbml


class Cleared(Decay):
    """A file finds a class by its name, and a docstring's example has a `Decay` too."""


HEALTHY = bj.Scenario(Cleared(), pth=bj.Infusion("PTH", rate=3, stop=5))
DISEASE = HEALTHY.from_steady_state()
TREATED = bj.Scenario(DISEASE, more=bj.Infusion("PTH", rate=0.6))
FILE = """
[model]
type = "Cleared"

[interventions.pth]
type = "Infusion"
ligand = "PTH"
rate = 3
start = -100

[from_steady_state]
"""


def test_it_adds_no_leaf_and_can_be_undone():
    assert jax.tree.leaves(DISEASE) == jax.tree.leaves(HEALTHY)
    assert jax.tree.structure(DISEASE) != jax.tree.structure(HEALTHY)
    assert jax.tree.structure(DISEASE.from_health()) == jax.tree.structure(HEALTHY)


@pytest.mark.parametrize("scenario", [DISEASE, TREATED, HEALTHY.from_steady_state(under=[])])
def test_a_file_a_pickle_and_the_repr_keep_it(scenario, tmp_path):
    scenario.save(tmp_path / "saved.toml")
    names = {"Scenario": bj.Scenario, "Infusion": bj.Infusion, "Cleared": Cleared}
    copies = [bj.load(tmp_path / "saved.toml"), pickle.loads(pickle.dumps(scenario))]
    for copy in (*copies, eval(repr(scenario), names)):
        assert jax.tree.structure(copy) == jax.tree.structure(scenario)


def test_an_older_pickle_starts_from_health():
    old = HEALTHY.replace({})
    del vars(old)["_steady_start"]
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded["initial.x"] == 2
    assert loaded.from_steady_state()["initial.x"] == pytest.approx(10)


def test_a_subclass_and_a_stack_keep_it():
    class Patient(bj.Scenario):
        pass

    assert type(Patient(HEALTHY).from_steady_state().replace({"k": 1})) is Patient
    stack = jax.tree.map(lambda *x: jnp.stack(x), HEALTHY, HEALTHY.replace({"k": 0.5}))
    np.testing.assert_allclose(stack.from_steady_state()["initial.x"], [10, 6])


def test_a_file_may_leave_the_history_out(tmp_path):
    (tmp_path / "disease.toml").write_text(FILE)
    assert bj.load(tmp_path / "disease.toml")["initial.x"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('under = ["ptg"]', r"in \[from_steady_state\], Unknown intervention 'ptg'.*'pth'"),
        ("under = true", "takes the names of interventions"),
        ('undre = ["pth"]', "Did you mean 'under'"),
    ],
)
def test_a_bad_history_is_refused(tmp_path, line, message):
    (tmp_path / "disease.toml").write_text(FILE + line)
    with pytest.raises(bj.InputError, match=message):
        bj.load(tmp_path / "disease.toml")


def test_a_history_must_hold_what_it_perturbs():
    doubled = bj.Scenario(HEALTHY, double=bj.Perturbation("pth.rate", factor=2))
    with pytest.raises(bj.InputError, match=r"Name both.*'pth\.rate'"):
        doubled.from_steady_state("double")


def test_only_what_the_bone_will_not_feel_is_warned_of():
    TREATED.replace({"pth.start": -100})
    with pytest.warns(UserWarning, match=r"more \(Infusion\).*from_steady_state\(\)"):
        TREATED.replace({"more.start": -100})
    dosed = bj.Scenario(Decay(), drug=Bolus(days=[1], mg=[1])).from_steady_state()
    with pytest.warns(UserWarning, match="never given") as caught:
        dosed.replace({"drug.days": -1})
    assert "steady" not in str(caught[0].message)


def test_sbml_has_it_as_numbers():
    text = bj.to_sbml(DISEASE)
    assert "written as numbers" in text
    assert "written as numbers" not in bj.to_sbml(HEALTHY)
    found = run_sbml(text, [0, 4, 7], ["x"])["x"]
    np.testing.assert_allclose(found, [10, 10, 10 * np.exp(-0.6)], rtol=1e-5)
