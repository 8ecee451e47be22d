"""Every verb takes a model whose undeclared fields hold Python's own numbers, or a random key."""

import json
import pickle
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from tests.sweeps.functions import Knobs


class Fielded(Knobs):
    extra: Any = None


class Decaying(Fielded):
    def gain(self):
        """Six, from every kind of field."""
        extra = self.extra
        dropout = extra.get("dropout", lambda x: x)
        product = extra["float"] * extra["int"] * sum(extra["tuple"])
        return dropout(jnp.where(extra["flag"], product, 0))

    def equations(self, t, y, u):
        return bj.Terms({"x": -self.gain() * self.a * y["x"]})


def output(s):
    one = jax.random.uniform(s.model.extra["key"], minval=1, maxval=1)
    return one * s.model.gain() * s["a"] ** 2


PLAIN = {"float": 0.5, "int": 3, "flag": True, "tuple": (1.0, 3.0), "key": jax.random.key(0)}
WITH_DROPOUT = PLAIN | {"dropout": eqx.nn.Dropout(0.5, inference=True)}


@pytest.mark.parametrize("extra", [PLAIN, WITH_DROPOUT], ids=["leaves", "static"])
def test_every_verb(extra):
    model = Decaying(extra=extra)
    assert bj.sweep(output, model, grid={"a": [1, 2]})["output"].values.tolist() == [6, 24]
    assert bj.elasticities(output, model, parameters="a")["derivative"].item() == pytest.approx(12)
    for verb, measure in {bj.sobol: "ST", bj.dgsm: "dgsm"}.items():
        found = verb(output, model, ranges={"a": 2, "b": 2}, n=16)[measure].values
        assert found[0] > 0
        assert found[1] == 0
    best = bj.fit(model, bj.Target(output, 24), free={"a": (0.5, 5)})
    assert best.values["a"] == pytest.approx(2)


def test_each_condition_of_a_fit_keeps_its_own_fields():
    arms = {"six": Decaying(extra=PLAIN), "two": Decaying(extra=PLAIN | {"int": 1})}
    rows = {"condition": list(arms), "value": np.exp([-0.6, -0.2])}
    data = pd.DataFrame(rows).assign(time=1.0, observable="x", sigma=0.01)
    best = bj.fit(arms, data, free={"a": (0.05, 2)})
    assert best.values["a"] == pytest.approx(0.1, rel=1e-4)
    assert best.chi_square < 1e-4


def through_network(s):
    return s["a"] + s.model.extra(0.0)


def networked(seed):
    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jax.nn.softplus, key=jax.random.key(seed))
    return bj.Scenario(Fielded(extra=network))


def test_a_fit_with_a_network_is_kept_as_its_refusal_advises(tmp_path):
    best = bj.fit(networked(0), bj.Target(through_network, 3), free={"a": (-9, 9)})
    with pytest.raises(bj.InputError, match=r"Fielded\.extra .*pickle.*tree_serialise_leaves"):
        best.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())

    unpickled = pickle.loads(pickle.dumps(best))
    assert str(unpickled) == str(best)
    assert through_network(unpickled.scenario) == pytest.approx(3)

    assert json.loads(json.dumps(best.values)) == best.values
    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", best.scenario)
    restored = eqx.tree_deserialise_leaves(tmp_path / "leaves.eqx", networked(1))
    assert through_network(restored) == pytest.approx(3)
