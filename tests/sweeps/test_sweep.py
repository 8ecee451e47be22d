import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import bonejax as bj
from bonejax.sweeps import batches
from bonejax.sweeps.design import Design
from tests.sweeps.functions import Knobs, mixed

TIMES = np.array([0.0, 2.0, 1.0])


def course(s):
    return bj.simulate(s, TIMES)


def test_a_grid_is_crossed_with_points():
    a, b, c = [1.0, 2.0], [3.0, 4.0, 5.0], [6.0, 7.0, 8.0]
    result = bj.sweep(mixed, Knobs(), grid={"a": a}, points=pd.DataFrame({"b": b, "c": c}))
    assert result["sum"].dims == ("a", "point")
    np.testing.assert_allclose(result["sum"], np.add.outer(a, 10 * np.array(b)))
    np.testing.assert_allclose(result["powers"][1, :, 2], np.square(c) / 3)
    assert (result.a.units, result.format_version) == ("m", 1)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 100))
def test_blocks_cover_every_point_once(shape, size):
    design = Design({str(i): {str(i): np.arange(n)} for i, n in enumerate(shape)})
    blocks = [design.rows(block) for block in design.blocks(design.block_shape(size))]
    assert max(map(len, blocks)) <= size
    assert sorted(map(tuple, np.concatenate(blocks))) == list(np.ndindex(*shape))


@pytest.mark.parametrize("chunk_size", [None, 7])
def test_a_run_keeps_its_labels_and_its_status(chunk_size):
    b = np.random.default_rng(0).permutation(np.append(np.linspace(0.1, 5, 98), [-1e9, np.nan]))
    with pytest.warns(RuntimeWarning, match=r"2 of 100 points failed \(1 invalid") as caught:
        result = bj.sweep(course, Knobs(), points={"b": b}, chunk_size=chunk_size)
    exact = 1 / b + (1 - 1 / b) * np.exp(-np.outer(TIMES, np.where(b > 0, b, np.nan)))
    np.testing.assert_allclose(result["x"].T, exact, rtol=2e-6)
    assert result["status"][np.isnan(b)] == bj.Status.INVALID_PARAMETER
    assert (len(caught), result.x.units, result.method) == (1, "pM", "fused")
    np.testing.assert_array_equal(result.time, TIMES)


def test_any_other_output_is_invalid_or_not_finite():
    with pytest.warns(RuntimeWarning, match="2 of 3"):
        result = bj.sweep(lambda s: jnp.log(s["c"] ** 2), Knobs(), grid={"c": [1, 0, -20]})
    assert result["status"].values.tolist() == [
        0,
        bj.Status.NOT_FINITE,
        bj.Status.INVALID_PARAMETER,
    ]
    np.testing.assert_array_equal(result["output"], [0, np.nan, np.nan])


@pytest.mark.filterwarnings("error:.*before day 0")
@pytest.mark.parametrize("days", [range(-1, 200_000), [np.nan, -np.inf, -1, 5]])
def test_a_day_before_day_0_is_reported_before_any_work(tmp_path, days):
    infused = bj.Scenario(bj.Buenzli2012(), pth=bj.Infusion("PTH", rate=400))
    with pytest.raises(UserWarning, match="before day 0"):
        bj.sweep(lambda s: s["nu"], infused, grid={"pth.start": days}, out=tmp_path / "map.zarr")
    assert not any(tmp_path.iterdir())


def test_one_compilation_serves_any_points_and_any_like_function():
    bj.sweep(lambda s: course(s), Knobs(), points={"b": np.linspace(1, 2, 200)})  # noqa: PLW0108
    before = batches._compile.cache_info().misses
    for count in (1, 33, 3000):
        bj.sweep(lambda s: course(s), Knobs(a=count), points={"b": np.linspace(1, 2, count)})  # noqa: PLW0108
    assert batches._compile.cache_info().misses == before


def test_a_variable_that_the_output_reads_may_change():
    factor = [2.0]

    def scaled(s):
        return factor[0] * s["a"]

    assert bj.sweep(scaled, Knobs(), grid={"a": [1]})["scaled"] == 2
    factor[0] = 3.0
    assert bj.sweep(scaled, Knobs(), grid={"a": [1]})["scaled"] == 3


def test_a_model_that_no_file_can_hold_is_still_swept():
    class Shaped(Knobs):
        shape: object = eqx.field(static=True, default=np.square)

    result = bj.sweep(lambda s: s.model.shape(3.0) * s["a"], Shaped(), grid={"a": [1, 2]})
    assert result["output"].values.tolist() == [9, 18]
    assert result.scenario.startswith("# Scenario(Shaped(")


def test_every_device_takes_a_share():
    """In a new process, because JAX counts its devices once. Two virtual ones stand in."""
    subprocess.run(
        [sys.executable, "-m", "tests.sweeps.two_devices"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        check=True,
        timeout=120,
    )


def test_it_lowers_for_cuda_without_a_cpu_kernel_or_a_host_callback():
    tumour = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    work = batches.BatchedOutput(batches.Recipe(course, tumour, ["nu"], chunk_size=128))
    traced = jax.jit(batches.evaluate_batch, static_argnums=0).trace(
        work.function, work.shared, work.as_batch(np.ones((1, 1)))
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "@bonejax_" not in text
    assert "@bonejax_" in traced.lower(lowering_platforms=("cpu",)).as_text()


@pytest.mark.parametrize("sampler", ["sobol", "lhs"])
def test_samples_fill_their_ranges_evenly(sampler):
    options = {"ranges": {"a": (1, 100, "log"), "b": 2, "c": (0, 1)}, "n": 64, "sampler": sampler}
    result = bj.sweep(mixed, Knobs(), **options)
    for unit in (np.log10(result.a) / 2, np.log2(result.b) / 2, result.c):
        assert sorted(np.floor(64 * unit.values)) == list(range(64))
    xr.testing.assert_identical(result, bj.sweep(mixed, Knobs(), **options))
    assert not result.a.equals(bj.sweep(mixed, Knobs(), **options, seed=1).a)


def test_a_latin_hypercube_is_the_one_that_scipy_draws():
    result = bj.sweep(
        mixed, Knobs(), ranges=dict.fromkeys("ab", (0, 1)), n=7, sampler="lhs", seed=4
    )
    expected = qmc.LatinHypercube(2, rng=4).random(7)
    np.testing.assert_allclose(np.c_[result.a, result.b], expected, rtol=1e-15)


def test_points_come_from_a_table_as_people_save_it(tmp_path):
    (tmp_path / "points.csv").write_bytes(
        "My points\r\n A ;b\r\n0,5;1\r\n\r\n2;3\r\n".encode("utf-16")
    )
    assert bj.sweep(mixed, Knobs(), points=tmp_path / "points.csv")["sum"].values.tolist() == [
        10.5,
        32,
    ]
    (tmp_path / "points.csv").write_text("a,Notes,b\n0.5,checked,1\n")
    assert bj.sweep(mixed, Knobs(), points=tmp_path / "points.csv")["sum"].item() == 10.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,\n", "row 2, column 'b': the value is missing"),
        ("a,b\n1,high\n", "'high' is not a number. Write a plain number, or remove the row"),
        ("a,b\n1,<2\n", "one number for each point"),
        ('a,b\n0.5,"1,250"\n', "1.250 or 1250. Remove the thousands mark, or add a zero"),
        ("a,animal\n1,rat\n", "parameter.*'animal'"),
    ],
)
def test_a_bad_table_of_points_gets_a_remedy_that_a_sweep_has(tmp_path, text, message):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(bj.InputError, match=message):
        bj.sweep(mixed, Knobs(), points=tmp_path / "points.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to sweep"),
        ({"grid": {"aa": [1]}}, "Did you mean 'a'"),
        ({"grid": {"a": []}}, "at least one"),
        ({"grid": {"a": [1]}, "points": {"a": [1]}}, "twice"),
        ({"points": {"a": [1], "b": [1, 2]}}, "as many"),
        ({"ranges": {"a": (0, 1)}, "n": 100}, "64 or 128"),
        ({"ranges": {"a": (1, 0)}, "n": 8}, "lower first"),
        ({"grid": {"a": [1]}, "chunk_size": 0}, "chunk_size"),
        ({"grid": dict.fromkeys("abc", range(10**4))}, r"36,000.0 GB.*out="),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.sweep(mixed, Knobs(), **options)


HUGE = 10**8


@pytest.mark.parametrize("out", [None, "map.nc", "map.zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {"grid": dict.fromkeys("abc", range(HUGE))},
        {"grid": dict.fromkeys("abc", np.broadcast_to(np.int8(1), HUGE))},
        {"grid": {"a": range(HUGE)}, "ranges": {"b": 2}, "n": 2**26},
        {"grid": {"a": range(10**30)}},
    ],
)
def test_too_many_points_are_refused_before_any_is_made(tmp_path, options, out):
    tracemalloc.start()
    try:
        with pytest.raises(bj.InputError, match="fewer"):
            bj.sweep(mixed, Knobs(), **options, out=out and tmp_path / out)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < HUGE / 2
    assert not any(tmp_path.iterdir())


def test_a_long_range_has_its_own_values():
    given = range(400_000, -7, -3)
    result = bj.sweep(lambda s: s["a"], Knobs(), grid={"a": given})
    assert result["output"].values.tolist() == list(given)


def test_an_entry_does_not_take_the_place_of_a_dimension():
    result = bj.sweep(lambda s: [{"time": s["b"]}, course(s)], Knobs(), points={"b": [4.0]})
    assert result["time"].values.tolist() == [4]
    np.testing.assert_array_equal(result[result["x"].dims[-1]], TIMES)
