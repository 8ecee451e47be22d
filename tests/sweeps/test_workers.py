import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
import xarray as xr

import bonejax as bj
from bonejax.sweeps.stores import ZarrStore
from bonejax.sweeps.workers import Workers
from bonejax_cli import main

distributed = pytest.importorskip("distributed")
GRID = {"nu": np.linspace(0, 0.9, 200), "D_OBp": np.linspace(0.1, 0.2, 100)}
MODEL = bj.Buenzli2012(OBp_sat=1 / 300)


def output():
    """A local function, which plain pickling could not send."""
    return lambda s: s["P_OBp"]


def check(result):
    exact = np.outer(GRID["nu"], GRID["D_OBp"]) * (1.75 / 2.75) / 0.7
    np.testing.assert_allclose(result["output"], exact, rtol=1e-14)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(3),
        lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    ],
)
def test_a_standard_executor(pool):
    with pool() as executor:
        check(bj.sweep(output(), MODEL, grid=GRID, executor=executor))


def test_a_forking_pool_is_refused_before_it_hangs():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(bj.InputError, match="spawn"):
        bj.sweep(output(), MODEL, grid=GRID, executor=pool)


def test_a_lost_worker_is_also_a_broken_pool():
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, spawn, initializer=os._exit, initargs=(1,))
    with pool, pytest.raises(BrokenProcessPool, match="lost its workers") as caught:
        bj.sweep(output(), MODEL, grid=GRID, executor=pool)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, bj.InputError)
    assert isinstance(copy, BrokenProcessPool)
    assert str(copy) == str(caught.value)


def test_a_pools_size_is_read():
    """It comes from a private attribute, which a later Python may drop."""
    assert Workers(ThreadPoolExecutor(3)).count == 3


def test_a_dask_worker_may_die(client, tmp_path, monkeypatch):
    write, victims = ZarrStore.write, [next(iter(client.run(os.getpid).values()))]

    def killing(*arguments):
        write(*arguments)
        if victims:
            os.kill(victims.pop(), 9)

    monkeypatch.setattr(ZarrStore, "write", killing)
    check(
        bj.sweep(
            output(), MODEL, grid=GRID, executor=client.get_executor(), out=tmp_path / "map.zarr"
        )
    )
    assert not victims


def test_the_command_line_takes_a_scheduler(client, tmp_path, monkeypatch):
    monkeypatch.setattr(bj, "tune", lambda: None)
    line = (
        f"sweep healthy --vary nu=0:0.5:2 --output pth_angle --scheduler {client.scheduler.address}"
    )
    assert main([*line.split(), "--out", str(tmp_path / "map.nc")]) == 0
    np.testing.assert_allclose(
        xr.load_dataset(tmp_path / "map.nc").pth_angle, [-4.663, -3.091], atol=5e-4
    )
