"""JAX's own switches and caches work on a solve as they do on any jitted function."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import bonejax as bj
from tests.common import Decay


def test_a_solve_can_be_evaluated_while_another_function_is_traced():
    class Unseen(Decay):
        """So that it is first traced here."""

    @jax.jit
    def relative(x):
        with jax.ensure_compile_time_eval():
            baseline = float(bj.simulate(Unseen(k=0.5), 2.0)["x"])
        return x / baseline

    assert relative(2.0) == pytest.approx(np.e, rel=2e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda scenario: Decay(k=0.123456789),
        lambda scenario: bj.Scenario(scenario.model),
        lambda scenario: scenario.replace({"k": 0.123456789}),
        lambda scenario: scenario["initial.x"],
        jax.jit(lambda scenario: bj.simulate(scenario, 2.0)["x"]),
    ],
)
def test_nothing_is_built_or_rounded_while_float64_is_off(use):
    scenario = bj.Scenario(Decay())
    with jax.enable_x64(False), pytest.raises(bj.InputError, match="needs float64"):
        use(scenario)
    assert float(Decay(k=0.123456789).k) == 0.123456789


CLEARED = """
import jax, bonejax as bj
from tests.common import Decay
supply = 1.0
class Supplied(Decay):
    level: bj.Scalar = bj.parameter(None, "pM", "the steady state")
    def derive(self):
        return {"level": self.settle({"x": 1.0})["x"]}
    def equations(self, t, y, u):
        return bj.Terms({"x": supply - y["x"]}, {"level": self.level})
    observables = {"level": ("pM", "the steady state")}
for supply in (1.0, 3.0):
    jax.clear_caches()
    run = bj.simulate(Supplied(), 50.0)
    print(round(float(run["x"]), 4), round(float(run["level"]), 4))
"""
ON_SECOND_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import bonejax as bj
from tests.common import Decay
print(bj.simulate(jax.device_put(bj.Scenario(Decay()), jax.devices()[1]), 2.0)["x"].device.id)
"""
DEBUGGING_NANS = """
import jax, bonejax as bj
from tests.common import Decay
jax.config.update("jax_debug_nans", True)
swept = bj.sweep(lambda s: {"x": bj.simulate(s, 2.0)["x"]}, Decay(), grid={"k": [0.0, 0.5]})
print(*swept["x"].values.round(4))
"""


@pytest.mark.parametrize(
    ("program", "printed"),
    [(CLEARED, "1.0 1.0 3.0 3.0"), (ON_SECOND_DEVICE, "1"), (DEBUGGING_NANS, "2.0 0.7358")],
    ids=["clear_caches", "device_put", "debug_nans"],
)
def test_what_changes_a_whole_process(program, printed, pytestconfig):
    options = {"cwd": pytestconfig.rootpath, "capture_output": True, "text": True, "timeout": 300}
    finished = subprocess.run([sys.executable, "-c", program], check=True, **options)
    assert finished.stdout.split() == printed.split()
