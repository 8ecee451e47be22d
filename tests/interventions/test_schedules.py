"""Regular doses by `every`, the warning of daily denosumab, and users' subclasses of the drugs."""

import dataclasses
import inspect
import pickle
from fractions import Fraction

import cloudpickle
import jax
import numpy as np
import pytest

import bonejax as bj

SIX_MONTHLY = [0, 182.5, 365, 547.5, 730, 912.5]


def test_every_gives_the_same_drug_as_its_days():
    regular = bj.Denosumab(start=0, stop=1095, every=182.5, mg=60)
    listed = bj.Denosumab(days=SIX_MONTHLY, mg=60)
    assert regular.days.tolist() == SIX_MONTHLY
    assert jax.tree.structure(regular) == jax.tree.structure(listed)
    assert vars(regular).keys() == vars(listed).keys()
    assert bj.Teriparatide(stop=15, every=7, ug=[1, 2, 3]).days.tolist() == [0, 7, 14]
    assert "every" in inspect.signature(bj.Teriparatide).parameters


def test_rounding_neither_adds_a_dose_on_the_stop_nor_drops_one():
    random = np.random.default_rng(0)
    for start, every, count in random.integers(1, 400, (50, 3)).tolist():
        exact = Fraction(start, 10), Fraction(start + count * every, 10), Fraction(every, 10)
        first, stop, interval = map(float, exact)
        assert bj.Teriparatide(start=first, stop=stop, every=interval).days.size == count
        assert bj.Teriparatide(start=first, stop=stop + 1e-6, every=interval).days.size == count + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"days": [0, 1], "every": 7}, "either days"),
        ({"start": 0, "every": 7}, "start, stop and every"),
        ({"stop": 9, "every": 0}, "every = 0.0 is not allowed"),
        ({"stop": 9, "every": -1}, "above 0"),
        ({"stop": 9, "every": np.nan}, "every = nan"),
        ({"stop": 9, "every": np.inf}, "finite"),
        ({"stop": 9, "every": [1, 2]}, "one finite number"),
        ({"stop": 9, "every": "Q6M"}, "not a number"),
        ({"stop": 1000, "every": 1e-6}, "at most 100,000"),
        ({"stop": 1e300, "every": 1e-300}, "at most 100,000"),
        ({"start": np.inf, "stop": np.inf}, "start <= stop"),
        ({"stop": 9, "evry": 7}, "Did you mean 'every'"),
    ],
)
def test_a_bad_interval_is_refused(arguments, message):
    with pytest.raises(bj.InputError, match=message):
        bj.Denosumab(**arguments)


def test_the_amount_may_be_traced_but_not_the_interval():
    assert jax.grad(lambda mg: bj.Denosumab(stop=1095, every=182.5, mg=mg).mg.sum())(60.0) == 6
    with pytest.raises(bj.InputError, match="cannot be traced"):
        jax.jit(lambda every: bj.Denosumab(stop=1095, every=every))(182.5)


def test_daily_denosumab_warns_once_at_the_line_that_asks_for_it(tmp_path):
    with pytest.warns(UserWarning, match=r"1,095 doses.*every six months.*every=182\.5") as seen:
        daily = bj.Denosumab(start=0, stop=1095)
    assert [warning.filename for warning in seen] == [__file__]
    assert daily.days.tolist() == list(range(1095))

    # The suite turns any further warning into an error.
    scenario = bj.Scenario(bj.Buenzli2012(), drug=daily).replace({"drug.mg": 1})
    scenario.save(tmp_path / "daily.toml")
    bj.load(tmp_path / "daily.toml")
    pickle.loads(pickle.dumps(scenario))
    dataclasses.replace(daily, mg=30)
    bj.Denosumab(start=0, stop=1095, every=1)
    bj.Denosumab(start=5, stop=6)
    bj.Teriparatide(start=0, stop=730)


def test_a_scenario_file_takes_every(tmp_path):
    path = tmp_path / "case.toml"
    text = '[model]\ntype = "Buenzli2012"\n[interventions.drug]\ntype = "Denosumab"\nstop = 1095\n'
    path.write_text(text + "every = 182.5\n")
    assert bj.load(path)["drug.days"].tolist() == SIX_MONTHLY
    path.write_text(text + "every = 0\n")
    with pytest.raises(bj.InputError, match=r"\[interventions.drug\], every = 0"):
        bj.load(path)
    path.write_text(text)
    with pytest.warns(UserWarning, match="1,095 doses") as seen:
        bj.load(path)
    assert seen[0].filename == __file__


def test_a_subclass_with_its_own_post_init_gains_every():
    class Delayed(bj.Denosumab):
        delay: float = 10.0

        def __post_init__(self, start, stop):
            super().__post_init__(start + self.delay, stop + self.delay)

    for cls in (Delayed, pickle.loads(cloudpickle.dumps(Delayed))):
        assert cls(start=0, stop=60, every=30).days.tolist() == [10, 40]


def test_a_subclass_keeps_a_field_of_its_own_named_every():
    class Thinned(bj.Denosumab):
        lag: float = 0.0
        every: int = 30

        def __post_init__(self, start, stop):
            if stop is not None:
                self.days = np.arange(start, stop, self.every) + self.lag
            super().__post_init__(None, None)

    drug = Thinned((), 60, 1.0, 45, start=0, stop=100)
    assert (drug.days.tolist(), drug.every) == ([1, 46, 91], 45)
    assert jax.tree.leaves(drug)[-2:] == [1.0, 45]
    assert dataclasses.replace(drug, mg=30).every == 45


def test_a_subclass_that_makes_its_own_schedule_neither_warns_nor_ignores_every():
    class Twice(bj.Denosumab):
        def __post_init__(self, start, stop):
            self.days = np.array([start, stop], float)
            self.mg = np.full(2, self.mg)

    assert Twice(start=0, stop=100).days.tolist() == [0, 100]
    with pytest.raises(bj.InputError, match="makes its own schedule"):
        Twice(start=0, stop=100, every=7)
