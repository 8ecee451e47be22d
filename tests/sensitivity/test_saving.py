import pytest
import xarray as xr

import bonejax as bj
from tests.sweeps.functions import Knobs, mixed

SAMPLED = {"ranges": {"a": (1, 2), "c": (1, 3)}, "n": 16}
VERBS = {
    bj.elasticities: {},
    bj.sobol: SAMPLED | {"second_order": True},
    bj.morris: SAMPLED,
    bj.dgsm: SAMPLED,
}


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".zarr"])
@pytest.mark.parametrize("verb", VERBS)
def test_a_result_comes_back_whole(tmp_path, verb, suffix):
    result = verb(mixed, Knobs(b=7), **VERBS[verb], out=tmp_path / f"result{suffix}")
    loaded = bj.load(tmp_path / f"result{suffix}")
    xr.testing.assert_identical(loaded, result)
    (tmp_path / "again.toml").write_text(loaded.scenario)
    assert bj.load(tmp_path / "again.toml")["b"] == 7


@pytest.mark.parametrize("verb", VERBS)
def test_a_bad_destination_is_refused_before_any_work(tmp_path, verb):
    with pytest.raises(bj.InputError, match=r"\.nc"):
        verb(lambda s: pytest.fail("work began"), Knobs(), **VERBS[verb], out=tmp_path / "a.txt")
