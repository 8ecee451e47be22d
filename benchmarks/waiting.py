"""What a user waits for: whole processes, from starting Python to the answer, with nothing cached.

The unit is the time that Python takes to import JAX, in the same run.
"""

import compileall
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import race

ROOT = Path(__file__).parents[1]
_TUMOUR = "from benchmarks import workload as w; import bonejax as bj, jax; "
_DRUGS = (
    "import bonejax as bj; "
    "drugs = {'pth': bj.Teriparatide(start=0, stop=730), 'mab': bj.Denosumab(days=[0, 180])}; "
    "bj.simulate(bj.Scenario(bj.Postmenopausal(), **drugs), range(731))"
)
# Three synthetic arms with different numbers of doses, from their tables to the fit's plots.
_TRIAL = """
import io
import numpy as np, pandas as pd, bonejax as bj
doses = pd.DataFrame({"condition": ["low", "usual", "high"], "drug": "denosumab", "start": 0,
    "stop": 360, "every": [90, 180, 360], "amount": [6, 60, 210], "unit": "mg"})
arms = bj.read_arms(doses, bj.Postmenopausal())
days, random = np.array([14, 30, 60, 90, 150, 180, 270, 360]), np.random.default_rng(0)
curves = {"CTX": 0.2 + 0 * days, "BSAP": 0.4 + 0.6 * np.exp(-days / 60), "BMD": 1 + days / 1e4}
data = pd.concat(
    pd.DataFrame({"condition": arm, "time": days, "observable": name,
        "value": curve * random.lognormal(0, 0.005 if name == "BMD" else 0.1, len(days))})
    for arm in arms for name, curve in curves.items())
free = {"denosumab.zeta": (0.01, 1), "CTX_floor": (0, 0.5), "hip_turnover": (0.3, 5)}
best = bj.fit(arms, data, free=free, noise="log")
for plot in (bj.plot.fit, bj.plot.residuals, bj.plot.waterfall):
    plot(best).figure.savefig(io.BytesIO())
"""
PROGRAMS = {
    "import jax": "import jax",
    "Solve": _TUMOUR + "w.course(w.SCENARIO)",
    "Drugs": _DRUGS,
    "Gradient": _TUMOUR + "jax.block_until_ready(jax.grad(w.loss)(w.SCENARIO))",
    "Fit": _TUMOUR + "bj.fit(w.SCENARIO, w.MEASUREMENTS, free=w.FREE, starts=w.STARTS)",
    "Trial, with plots": _TRIAL,
    "Sweep of 4,096": _TUMOUR + "bj.sweep(w.course, w.SCENARIO, points=w.points(4096))",
}


def python(*arguments, cache=""):
    environment = os.environ | {"BONEJAX_CACHE": cache}
    options = {"cwd": ROOT, "env": environment, "capture_output": True, "timeout": 600}
    subprocess.run([sys.executable, *arguments], check=True, **options)


def main():
    # An installed package has its bytecode, which a checkout may lack.
    for package in ("bonejax", "bonejax_cli"):
        compileall.compile_dir(ROOT / package, quiet=1)
    jobs = {name: functools.partial(python, "-c", code) for name, code in PROGRAMS.items()}
    with tempfile.TemporaryDirectory() as folder:
        caches = (f"{folder}/{number}" for number in range(100))
        reproduce = functools.partial(python, "-m", "bonejax", "reproduce", "--out", folder)
        tuned = "import bonejax; bonejax.tune(); " + PROGRAMS["Fit"]
        cached = {
            "Fit, cached": lambda: python("-c", tuned, cache=f"{folder}/kept"),
            "reproduce, cached": lambda: reproduce(cache=f"{folder}/kept"),
        }
        for job in cached.values():
            job()
        times = race(jobs | {"reproduce": lambda: reproduce(cache=next(caches))} | cached, 5)
    for name, span in times.items():
        print(f"{name:20}{span:8.2f} s{span / times['import jax']:8.1f} units", flush=True)
