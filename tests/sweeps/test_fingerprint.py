"""A store is resumed by the sweep that began it, and by no other."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from bonejax.sweeps.batches import BatchedOutput, Recipe
from bonejax.sweeps.fingerprint import fingerprint
from tests.sweeps.functions import Knobs


class Unsaveable(Knobs):
    """No scenario file holds these fields, and the function's text has an address."""

    options: tuple = eqx.field(static=True, default=("linear", None, (1, 2)))
    shape: object = eqx.field(static=True, default=lambda x: x)

    def equations(self, t, y, u):
        return bj.Terms({"x": self.a - self.b * self.shape(y["x"])})


def of(output, model=None):
    scenario = bj.Scenario(model or Knobs())
    return fingerprint(BatchedOutput(Recipe(output, scenario, ["a"])))


def at_one_day(scenario, **options):
    return bj.simulate(scenario, 1.0, **options)["x"]


def called_back(factor, x):
    result = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(lambda x: factor * np.asarray(x), result, x, vmap_method="expand_dims")


def test_late_doses_of_a_scenario_that_no_file_holds_tell_stores_apart(tmp_path):
    class Mine(bj.Buenzli2012):
        options: tuple = eqx.field(static=True, default=("linear", None))

    def total(mg, name):
        scenario = bj.Scenario(Mine(), drug=bj.Denosumab(days=days, mg=mg))
        options = {"grid": {"nu": [0.5]}, "out": tmp_path / name}
        result = bj.sweep(lambda s: s["drug.mg"].sum() * s["nu"], scenario, **options)
        return result["output"].values.tolist()

    days = np.arange(0, 3650, 182.0)
    taper = np.where(days > 3000, 0.0, 60.0)
    assert total(60, "first.zarr") == total(60, "first.zarr") == [630]
    with pytest.raises(bj.InputError, match="different sweep"):
        total(taper, "first.zarr")
    assert total(taper, "second.zarr") == [510]


def test_a_sweep_with_a_callback_is_stored_but_never_resumed(tmp_path):
    options = {"scenario": Knobs(), "grid": {"a": [0.5]}, "out": tmp_path / "map.zarr"}
    assert bj.sweep(lambda s: called_back(2, s["a"]), **options)["output"] == 1
    with pytest.raises(bj.InputError, match=r"cannot resume.*callback"):
        bj.sweep(lambda s: called_back(10, s["a"]), **options)
    with pytest.raises(bj.InputError, match="different sweep"):
        bj.sweep(lambda s: 10 * s["a"], **options)
    assert bj.load(options["out"])["output"] == 1


def test_a_callback_in_the_equations_is_found():
    model = Unsaveable(shape=lambda x: x * called_back(2, jax.lax.stop_gradient(x)))
    assert of(at_one_day, model) is None


def long_table(middle):
    table = np.zeros(5000)
    table[2500] = middle
    return table


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda change, *_: slope * change)
    return function


# Each is an output with one detail left open, and two ways to fill it in.
DETAILS = {
    "long constant": (lambda v, s: (s["a"] * long_table(v)).sum(), 1, 2),
    "constant in a jit": (lambda v, s: jax.jit(lambda a: a * long_table(v))(s["a"]), 1, 2),
    "series": (lambda v, s: jnp.interp(s["a"], np.arange(5000.0), long_table(v)), 1, 2),
    "side": (lambda v, s: jnp.searchsorted(np.arange(3.0), s["a"], side=v), "left", "right"),
    "last bit": (lambda v, s: s["a"] * v, 1.0, np.nextafter(1, 2)),
    "type": (lambda v, s: s["a"].astype(v), jnp.float32, jnp.int32),
    "mode": (lambda v, s: jnp.ones(2).at[s["a"].astype(int)].get(mode=v), "clip", "fill"),
    "transform": (lambda v, s: v(s["a"] * jnp.ones(4, complex)), jnp.fft.fft, jnp.fft.ifft),
    "key": (lambda v, s: jax.random.normal(v) * s["a"], jax.random.key(0), jax.random.key(1)),
    "seed": (lambda v, s: jax.random.normal(jax.random.key(v)) * s["a"], 0, 1),
    "derivative rule": (lambda v, s: jax.grad(with_slope(v))(s["a"]), 2.0, 3.0),
    "guard": (lambda v, s: eqx.error_if(s["a"], s["a"] > v, "too large"), 5, 6),
    "printing": (lambda v, s: jax.debug.callback(print, s["a"]) or s["a"] * v, 2, 3),
}


@pytest.mark.parametrize("detail", DETAILS)
def test_any_detail_of_an_output_counts(detail):
    output, first, second = DETAILS[detail]
    one, again, other = (of(lambda s, v=v: output(v, s)) for v in (first, first, second))
    assert one == again
    assert None not in (one, other)
    assert one != other


def test_a_static_field_counts_by_its_value_or_by_what_it_does():
    usual = of(at_one_day, Unsaveable())
    assert of(at_one_day, Unsaveable(shape=lambda y: y)) == usual
    assert of(at_one_day, Unsaveable(shape=jnp.tanh)) not in (usual, None)
    assert of(at_one_day, Unsaveable(options=("linear", None, (1, 3)))) not in (usual, None)


def fingerprints():
    """Of a kernel, of forward mode through bonejax's own primitive, and of Diffrax's solver."""

    def slope(s):
        return jax.jvp(lambda b: at_one_day(s.replace({"b": b}), method="kvaerno5"), (2.0,), (1.0,))

    return [of(output, Unsaveable()) for output in (at_one_day, slope)]


def test_a_new_process_finds_the_same_fingerprints_and_resumes(tmp_path):
    options = {"grid": {"a": [1, 2]}, "out": str(tmp_path / "map.zarr")}
    bj.sweep(lambda s: s["a"], Unsaveable(), **options)
    code = f"""
from tests.sweeps.test_fingerprint import *
BatchedOutput.__call__ = None
bj.sweep(lambda s: s["a"], Unsaveable(), **{options!r})
print(*fingerprints())
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        text=True,
        timeout=240,
    )
    assert printed.split() == fingerprints()
