"""Run by `test_sweep.py` on two devices: a sweep is right, and uses both."""

import jax
import numpy as np

import bonejax as bj
from bonejax.sweeps.batches import BatchedOutput
from tests.sweeps.functions import Knobs, mixed

if __name__ == "__main__":
    used, call = set(), BatchedOutput._run

    def spy(self, *arguments):
        results = call(self, *arguments)
        used.update(results[0].devices())
        return results

    BatchedOutput._run = spy
    a = np.arange(20_000.0)
    np.testing.assert_array_equal(bj.sweep(mixed, Knobs(), grid={"a": a})["sum"], a + 20)
    assert used == set(jax.local_devices())
    assert len(used) == 2
