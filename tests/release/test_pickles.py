"""Pickles hold JAX's and pandas' internals too, so no stored sample would suit every version."""

import importlib
import io
import pickle
import sys
import types
from pathlib import Path

import cloudpickle
import jax
import pytest

import bonejax as bj

# What the pickles of a release can refer to, as "module:name". Lines are only added.
PICKLED_NAMES = (Path(__file__).parent / "pickled_names.txt").read_text().split()


def test_every_name_that_a_release_could_pickle_is_found():
    find = pickle.Unpickler(io.BytesIO()).find_class
    assert len(PICKLED_NAMES) > 50
    for line in PICKLED_NAMES:
        module, name = line.split(":")
        found = find(module, name)
        assert callable(found), line
        package = bj.plot if module.startswith("bonejax.plot") else bj
        assert found is getattr(package, name, found), line


def test_a_module_that_never_existed_is_still_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bonejax.core.nothing")


def test_a_parameter_that_a_pickle_lacks_takes_its_default():
    old = bj.Buenzli2012(D_OBp=0.2)
    del vars(old)["nu"], vars(old)["P_OBp"]
    loaded = pickle.loads(pickle.dumps(old))
    expected = bj.Buenzli2012(D_OBp=0.2)
    assert type(loaded) is bj.Buenzli2012
    assert jax.tree.structure(loaded) == jax.tree.structure(expected)
    assert jax.tree.leaves(loaded) == jax.tree.leaves(expected)


class Earlier(bj.Model):
    k: bj.Scalar = bj.parameter(0.1, "1/day", "loss")


class Later(Earlier):
    gained: bj.Scalar = bj.parameter(3.0, "1", "new in this version")


def test_so_does_one_that_the_base_of_a_scripts_class_has_gained(monkeypatch):
    library = types.ModuleType("library")
    library.Base = type(Earlier)("Base", (Earlier,), {"__module__": "library"})
    monkeypatch.setitem(sys.modules, "library", library)

    class Aged(library.Base):
        age: bj.Scalar = bj.parameter(70.0, "year", "age")

    data = cloudpickle.dumps(Aged(age=80))
    # As in another process, with a later version of the library.
    monkeypatch.setattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", {})
    library.Base = Later
    loaded = pickle.loads(data)
    assert sorted(map(float, jax.tree.leaves(loaded))) == [0.1, 3, 80]
