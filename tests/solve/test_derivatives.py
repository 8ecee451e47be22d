"""Derivatives of the bone model's time courses against finite differences, by each route.

A few parameters ride along with the solve. With many, forward mode solves once for each, and
reverse mode runs the adjoint. Each route compiles once, and the cases differ only in values.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bonejax as bj
from bonejax.numerics.autodiff.reverse_step import TAPE_LENGTH
from tests.common import (
    CELLS,
    RICH,
    SCALES,
    TUMOUR,
    compilations,
    course,
    difference,
    padded,
    window,
)

DERIVED = ("P_OBp", "D_OBu", "A_OBa", "D_OCp")
NAMES = [name for name in RICH.parameters if name not in DERIVED] + [f"initial.{c}" for c in CELLS]
FEW = ("nu", "pth.rate")
ENDINGS = (".start", ".stop", ".rate", ".factor", ".PCa_max")
CONTROLS = {"nu", "OBp_bar", "initial.OBp", *(name for name in NAMES if name.endswith(ENDINGS))}
# One signal as well, and one that does not jump at a switch, where it would have no derivative.
OBSERVED = SCALES | {"TGFb": 1e-4}
TIMES = padded([0, 0.7, 10, 22, 35, 50, 51.5, 80, 120.0])
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1, (len(OBSERVED), len(TIMES)))
WEIGHTS[:, 9:] = 0
# The sizes of parameters that may be zero.
SIZES = {"nu": 1.0, "rate": 400.0, "start": 10.0, "offset": 0.05, "PCa_max": 5e-3}
ACCURACIES = pytest.mark.parametrize(("rtol", "tolerance"), [(1e-10, 1e-5), (None, 1e-3)])

FLAT = (
    {"cancer.start": 3.0}
    | window("pth", 20, 45)
    | window("extra", 30, 70)
    | window("rankl", 5, 60)
    | window("boost", 15, 90)
)
TREATED = (
    FLAT | TUMOUR | {"pth.rate": 400, "extra.rate": 150, "rankl.rate": 80, "boost.factor": 1.5}
)
CASES = {
    "treated": TREATED | {"initial.OBp": 7e-4, "initial.OCa": 2e-4},
    "nu = 0": TREATED | {"nu": 0},
    "above OBp_sat": TREATED | {"initial.OBp": 8e-3},
    "flat": FLAT,
    "flat and never stopping": {"cancer.start": 3.0},
    "switches on day 0": TREATED | {"pth.start": 0, "extra.start": 0, "boost.start": 0},
    "switches at saved times": TREATED | window("boost", 22, 120) | {"cancer.start": 200},
    "tied switches": TREATED | {"extra.start": 20, "rankl.stop": 45},
}
# Tied switches are crossed in the order listed, so the first of two can only come earlier.
FROM_THE_LEFT = {"tied switches": ("pth.start", "pth.stop")}


def values_of(case):
    return {name: float(CASES[case].get(name, RICH[name])) for name in NAMES}


def size(name, value):
    return abs(value) if 0 < abs(value) < np.inf else SIZES.get(name.rpartition(".")[2], 1.0)


def solved(values, rtol, base=RICH):
    """Each observable at each time in units of its scale, and the run."""
    run = bj.simulate(base.replace(values), TIMES, **({"rtol": rtol} if rtol else {}))
    return jnp.stack([run[name] for name in OBSERVED]) / np.c_[list(OBSERVED.values())], run


def loss(values, rtol, weights=WEIGHTS, base=RICH):
    return jnp.sum(weights * solved(values, rtol, base)[0])


@functools.cache
def table(case, *changes):
    run = bj.simulate(RICH.replace(CASES[case] | dict(changes)), TIMES, rtol=1e-11)
    return np.array([np.asarray(run[name]) / scale for name, scale in OBSERVED.items()])


def slope(case, name):
    """The derivative of the table in one parameter, times that parameter's size."""
    value = float(CASES[case].get(name, RICH[name]))
    step = size(name, value) * (-1e-4 if name in FROM_THE_LEFT.get(case, ()) else 1e-4)

    def moved(x):
        return table(case) if x == value else table(case, (name, x))

    return size(name, value) * difference(moved, value, step)


def assert_agrees(case, found, tolerance, weights=None):
    values = values_of(case)
    assert all(np.isfinite(x).all() for x in found.values())
    # Differences are slow on JAX 0.10, so the cases about switches leave out the constants.
    if case not in ("treated", "nu = 0", "above OBp_sat"):
        found = {name: x for name, x in found.items() if name in CONTROLS}
    expected = np.array([slope(case, name) for name in found])
    if weights is not None:
        expected = np.sum(weights * expected, axis=(1, 2))
    scaled = np.array([size(name, values[name]) * np.asarray(x) for name, x in found.items()])
    misses = np.abs(scaled - expected).reshape(len(found), -1).max(axis=1) / np.abs(expected).max()
    assert {n: miss for n, miss in zip(found, misses, strict=True) if not miss < tolerance} == {}


@ACCURACIES
@pytest.mark.parametrize("case", CASES)
def test_few_parameters(case, rtol, tolerance):
    values = values_of(case)
    found = jax.grad(loss)({name: values[name] for name in FEW}, rtol, base=RICH.replace(values))
    assert_agrees(case, found, tolerance, WEIGHTS)


@ACCURACIES
@pytest.mark.parametrize("case", CASES)
def test_forward_mode_in_every_parameter(case, rtol, tolerance):
    found = jax.jacfwd(lambda values: solved(values, rtol)[0])(values_of(case))
    assert_agrees(case, found, tolerance)
    assert_agrees(case, {"pth.rate": found["pth.rate"]}, tolerance)


@ACCURACIES
@pytest.mark.parametrize("case", CASES)
def test_reverse_mode_in_every_parameter(case, rtol, tolerance):
    found = jax.grad(loss)(values_of(case), rtol)
    assert_agrees(case, found, tolerance, WEIGHTS)
    # In a flat run, the initial state would hide an error in the infusion's entry.
    assert_agrees(case, {"pth.rate": found["pth.rate"]}, tolerance, WEIGHTS)


def test_reverse_mode_for_values_saved_on_day_0():
    weights = WEIGHTS * (TIMES == 0)
    assert_agrees("treated", jax.grad(loss)(values_of("treated"), None, weights), 1e-8, weights)


def test_new_values_do_not_compile_a_gradient_again():
    jax.grad(loss)(values_of("treated"), None)
    with compilations() as seen:
        jax.grad(loss)(values_of("flat"), 1e-8)
    assert not seen


@pytest.mark.parametrize(("rtol", "tolerance"), [(1e-14, 1e-5), (None, 1e-3)])
def test_a_batch_of_gradients_with_failed_lanes(rtol, tolerance):
    broken = [{"nu": 1.5}, {"k_res": np.nan}, {"rankl.rate": -500}]
    lanes = [*map(values_of, CASES), *(values_of("treated") | change for change in broken)]
    columns = {name: np.array([lane[name] for lane in lanes]) for name in NAMES if name != "A_OCa"}
    own = {name: columns.pop(name) for name in (*FEW, "pth.start", "pth.stop", "initial.OBp")}

    def total(own, shared):
        tables, runs = jax.vmap(lambda values: solved(values | shared, rtol))(columns | own)
        return jnp.sum(jnp.where(runs.ok[:, None, None], WEIGHTS * tables, 0)), runs

    (found, shared), runs = jax.grad(total, (0, 1), has_aux=True)(own, {"A_OCa": 5.65})
    invalid, drained = bj.Status.INVALID_PARAMETER, bj.Status.NEGATIVE_LIGAND
    assert runs.status.tolist() == [0] * len(CASES) + [invalid, invalid, drained]
    assert all(np.isnan(runs[name][len(CASES) :]).all() for name in OBSERVED)
    assert not runs.steps[-3:-1].any()
    assert runs.steps[-1] < runs.steps[0]
    # At the tight tolerance, some of the ten stretches are longer than the tape.
    assert rtol is None or runs.steps.max() > 10 * TAPE_LENGTH
    found = jax.device_get(found)
    for lane, case in enumerate(CASES):
        assert_agrees(case, {name: x[lane] for name, x in found.items()}, tolerance, WEIGHTS)
    expected = sum(np.sum(WEIGHTS * slope(case, "A_OCa")) for case in CASES)
    assert 5.65 * shared["A_OCa"] == pytest.approx(expected, rel=tolerance)


def test_second_derivative():
    def bone(nu):
        model, start = bj.Buenzli2012(nu=nu), {"OBp": 1e-4}
        return bj.simulate(model, 60, observe="BV_change", initial=start, rtol=1e-12)["BV_change"]

    h = 0.01
    values = [
        course({"nu": 0.5 + k * h, "initial.OBp": 1e-4}, [60], rtol=1e-13) for k in range(-2, 3)
    ]
    expected = np.dot([-1, 16, -30, 16, -1], [x["BV_change"][0] for x in values]) / (12 * h**2)
    assert jax.jit(jax.hessian(bone))(0.5) == pytest.approx(expected, rel=1e-5)
