import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from SALib.analyze import morris as salib_morris
from scipy import stats

import bonejax as bj
from bonejax.ranges import sample_unit_box
from bonejax.sensitivity.study import Study
from tests.sweeps.functions import Knobs, ishigami, mixed

CIRCLE = dict.fromkeys("abc", (-np.pi, np.pi))
UNIT = dict.fromkeys("abc", (0, 1))
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
ISHIGAMI = {
    name: np.array(parts) / (V1 + V2 + V13)
    for name, parts in {"S1": [V1, V2, 0], "ST": [V1 + V13, V2, V13]}.items()
}
G = np.array([0.0, 1.0, 9.0])


def g_function(s):
    return jnp.prod((jnp.abs(4 * jnp.stack([s[name] for name in "abc"]) - 2) + G) / (1 + G))


def check_within(result, exact):
    for name, values in exact.items():
        assert np.all(np.abs(result[name] - values) <= result[f"{name}_conf"])
        assert result[f"{name}_conf"].max() < 0.06


def test_ishigami():
    result = bj.sobol(ishigami, Knobs(), ranges=CIRCLE, n=4096, second_order=True)
    check_within(result, ISHIGAMI)
    pairs = result.sel(parameter="a", partner=["b", "c"])
    check_within(pairs, {"S2": [0, V13 / (V1 + V2 + V13)]})
    np.testing.assert_array_equal(result["S2"], result["S2"].values.T)


def test_sobols_g_function():
    parts = 1 / (3 * (1 + G) ** 2)
    total = np.prod(1 + parts) - 1
    exact = {"S1": parts / total, "ST": parts * (total + 1) / (1 + parts) / total}
    check_within(bj.sobol(g_function, Knobs(), ranges=UNIT, n=4096), exact)


def test_the_estimators_are_scipys():
    a, b = np.hsplit(sample_unit_box("sobol", 256, 6, 3) * 2 * np.pi - np.pi, 2)

    def f(x):
        return np.array(ishigami(dict(zip("abc", x.T, strict=True))))[None]

    crossed = np.array([f(np.where(np.arange(3) == i, b, a)) for i in range(3)])
    theirs = stats.sobol_indices(func={"f_A": f(a), "f_B": f(b), "f_AB": crossed}, n=256)
    ours = bj.sobol(ishigami, Knobs(), ranges=CIRCLE, n=256, seed=3)
    np.testing.assert_allclose([ours["S1"], ours["ST"]], [theirs.first_order, theirs.total_order])


def test_an_interval_is_as_wide_as_the_scatter_of_random_samples(monkeypatch):
    random = np.random.default_rng(0)
    monkeypatch.setattr(
        "bonejax.sensitivity.sobol.sample_unit_box", lambda _, n, p, __: random.random((n, p))
    )
    runs = xr.concat(
        [bj.sobol(ishigami, Knobs(), ranges=CIRCLE, n=1024) for _ in range(100)], "run"
    )
    for name, exact in ISHIGAMI.items():
        assert (
            0.9 < np.mean(np.abs(runs[name].values - exact) <= runs[f"{name}_conf"].values) < 0.99
        )


def test_morris_agrees_with_salib(monkeypatch):
    seen, sample = [], Study.sample
    monkeypatch.setattr(Study, "sample", lambda *a: seen.append(a[2]) or sample(*a))
    ours = bj.morris(ishigami, Knobs(), ranges=CIRCLE, n=50)
    values = np.array(ishigami(dict(zip("abc", (seen[0] * 2 * np.pi - np.pi).T, strict=True))))
    theirs = salib_morris.analyze(
        {"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}, seen[0], values, seed=1
    )
    for name in ("mu", "mu_star", "sigma"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-9)


def test_dgsm_bounds_the_total_indices():
    result = bj.dgsm(ishigami, Knobs(), ranges=CIRCLE, n=4096)
    assert np.all(result["ST_bound"] > ISHIGAMI["ST"])
    assert result["dgsm"][1] == pytest.approx(49 / 2 * (2 * np.pi) ** 2, rel=1e-3)
    logarithmic = bj.dgsm(lambda s: jnp.log(s["a"]), Knobs(), ranges={"a": (1, 100, "log")}, n=64)
    assert logarithmic["dgsm"].item() == pytest.approx(np.log(100) ** 2)


@pytest.mark.parametrize(
    ("verb", "index"), [(bj.sobol, "ST"), (bj.morris, "mu_star"), (bj.dgsm, "ST_bound")]
)
class TestEveryVerb:
    def test_a_dict_with_a_constant_entry(self, verb, index):
        result = verb(mixed, Knobs(), ranges=UNIT, n=64)
        assert result["constant"].sel(output="powers").values.tolist() == [True, False, False]
        for output, name in (("sum", "b"), ("powers", "c")):
            assert result[index].sel(output=output)[:, 2].idxmax() == name
        xr.testing.assert_identical(result, verb(mixed, Knobs(), ranges=UNIT, n=64))

    def test_a_constant_output_is_reported(self, verb, index):
        with pytest.warns(RuntimeWarning, match="constant"):
            result = verb(lambda s: (s["a"] + 0.1) - s["a"], Knobs(), ranges=UNIT, n=64)
        assert result["constant"]

    def test_failed_samples_are_refused(self, verb, index):
        with pytest.raises(
            (bj.InputError, bj.SolveError), match=r"\d+ of \d+ points failed.*have c from"
        ):
            verb(mixed, Knobs(), ranges=UNIT | {"c": (-12, 0)}, n=64)


def test_n_must_be_a_power_of_two():
    with pytest.raises(bj.InputError, match=r"power of two.*512 or 1024"):
        bj.sobol(ishigami, Knobs(), ranges=CIRCLE, n=1000)
