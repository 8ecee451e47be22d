import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bonejax as bj
from bonejax.io.files import decode
from bonejax.io.scenario_file import BUILT_IN_TYPES, parse_scenario, scenario_text
from tests.sweeps.functions import Knobs

TEXT = """# Größe in µg
[model]
type = "Buenzli2012"
nu = 0.6

[interventions.cancer]
type = "ProstateCancer"
t_Wnt = 150
"""


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.floats(0, 1), st.floats(-1e300, 1e300), st.floats(0, 1e3))
def test_every_value_survives_exactly(nu, rate, start):
    scenario = bj.Scenario(
        bj.Buenzli2012(nu=nu, A_OBa=0.2),
        z=bj.Infusion("OPG", rate=rate, start=start),
        a=bj.Perturbation("P_OBp", factor=2),
    ).replace({"initial.OBp": start})
    loaded = parse_scenario(scenario_text(scenario), "text")
    assert jax.tree.structure(loaded) == jax.tree.structure(scenario)
    np.testing.assert_array_equal(jax.tree.leaves(loaded), jax.tree.leaves(scenario))


def test_a_derived_rate_stays_a_formula(tmp_path):
    bj.Scenario(bj.Buenzli2012()).save(tmp_path / "case.toml")
    loaded = bj.load(tmp_path / "case.toml").replace({"nu": 0.25})
    assert loaded["P_OBp"] == pytest.approx(0.06602273 / 2)


@pytest.mark.parametrize("drug", [bj.Denosumab(days=[]), bj.Teriparatide(start=0, stop=0)])
def test_a_drug_with_no_doses_comes_back(tmp_path, drug):
    bj.Scenario(bj.Postmenopausal(), placebo=drug).save(tmp_path / "case.toml")
    assert bj.load(tmp_path / "case.toml")["placebo.days"].shape == (0,)


class WithOptions(Knobs):
    options: tuple = eqx.field(static=True, default=())


@pytest.mark.parametrize("options", [("a", 1), (True, 2, 0.5), (("a", 1), ("b", 2.0)), ("a", "b")])
def test_a_tuple_comes_back_with_each_entry_of_its_own_type(tmp_path, options):
    scenario = bj.Scenario(WithOptions(options=options))
    scenario.save(tmp_path / "case.toml")
    loaded = bj.load(tmp_path / "case.toml")
    assert repr(loaded.model.options) == repr(options)  # since 1 == 1.0 == True
    assert jax.tree.structure(loaded) == jax.tree.structure(scenario)


@pytest.mark.parametrize("options", [("a", None), ("a", (1, 2))])
def test_a_tuple_that_a_file_cannot_hold_is_refused(tmp_path, options):
    with pytest.raises(bj.InputError, match=r"WithOptions\.options cannot be saved"):
        bj.Scenario(WithOptions(options=options)).save(tmp_path / "case.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_as_editors_save_it(tmp_path, encoding, line_end):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    scenario = bj.load(tmp_path / "case.toml")
    assert (scenario["nu"], scenario["cancer.t_Wnt"]) == (0.6, 150)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_Wnt", "t_wnt", r"case.toml.*interventions.cancer.*Did you mean 't_Wnt'"),
        ("[model]", "[modle]", "Did you mean 'model'"),
        ("ProstateCancer", "ProstateCanser", "Did you mean 'ProstateCancer'"),
        ('"ProstateCancer"\nt_Wnt = 150', '"Infusion"', "needs a value for ligand and rate"),
        ('type = "Buenzli2012"', "", "needs a type"),
        ("0.6", "1.6", "nu = 1.6.*at most 1"),
        ("0.6", '"0.6"', "not a number"),
        pytest.param("0.6", "9" * 400, "case.toml", id="beyond a float"),
        pytest.param("0.6", "9" * 5000, "not valid TOML", id="beyond an integer"),
        ("0.6", "true", "not a number"),
        ("0.6", "0,6", "line 4.*decimal point"),
        ("[model]", "format_version = 2\n[model]", "version 2.*upgrade"),
        ("[interventions.cancer]", "[[interventions]]", "interventions must be a table"),
        ("t_Wnt = 150", "[initial]\nOBq = 1", "Did you mean"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(bj.InputError, match=message):
        parse_scenario(TEXT.replace(old, new), "case.toml")


def test_a_stray_byte_or_another_script_in_a_comment():
    for comment in (b"# \xb5g\n", "# Кость\n".encode("cp1251")):
        assert parse_scenario(decode(comment + TEXT.encode()), "case.toml")["nu"] == 0.6


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "case.toml").open("wb") as file:
        file.truncate(10**8)
    with pytest.raises(bj.InputError, match="limit of 10 MB"):
        bj.load(tmp_path / "case.toml")


def test_every_public_model_and_intervention_is_a_type():
    bases = (bj.Model, bj.Intervention)
    public = [getattr(bj, name) for name in bj.__all__]
    parts = {each for each in public if isinstance(each, type) and issubclass(each, bases)}
    assert parts - set(bases) == BUILT_IN_TYPES


@pytest.mark.parametrize("name", ["Drug", "Intervention"])
def test_a_base_class_is_no_type(tmp_path, name):
    text = f'[model]\ntype = "Buenzli2012"\n[interventions.a]\ntype = "{name}"\n'
    (tmp_path / "case.toml").write_text(text)
    with pytest.raises(bj.InputError, match=f"Unknown .*'{name}'"):
        bj.load(tmp_path / "case.toml")
