"""Bad input is refused before anything compiles."""

import pytest

import bonejax as bj
from tests.common import Decay
from tests.fitting import problems as p

LONG = "time,observable,value,condition\n1,x,2,a\n\n2,x,1,a\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "3,y,1,a", "row 5, column 'observable': Unknown observable 'y'"),
        (LONG + "3,x,1,c", "row 5, column 'condition': Unknown condition 'c'"),
        (LONG + "3,x,-1,b", "row 5, column 'value': -1 has no logarithm"),
        ("time,x,Zed,condition\n1,2,,a\n2,1,4,a", "row 3, column 'Zed': Unknown observable"),
    ],
)
def test_errors_name_the_file_row_and_column(tmp_path, text, message):
    (path := tmp_path / "trial.csv").write_text(text)
    for data in (path, bj.read_measurements(path)):
        with pytest.raises(bj.InputError, match=rf"trial\.csv, {message}"):
            bj.fit({"a": Decay(), "b": Decay()}, data, free=p.DECAY, noise="log")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": {}}, "needs a scenario, and parameters"),
        ({"free": {"x00": (0, 1)}}, "Did you mean 'x0'"),
        ({"free": {"k": (1, 0)}}, "the lower first"),
        ({"free": {"x0": (-1, 1)}}, "too wide"),
        ({"free": {"other:k": (0, 1)}}, "Unknown condition 'other'"),
        ({"free": {"scale.y": (0, 1)}}, "Unknown measured observable 'y'"),
        ({"noise": "cubic"}, "Unknown noise scale"),
        ({"priors": {"k": (1, 0)}}, "sd above 0"),
        ({"priors": {"nu": (1, 1)}}, "Unknown free parameter"),
        ({"priors": [1, 2]}, "priors takes a dict"),
        ({"optimizer": "adam"}, "one of Optax's"),
        ({"starts": 0}, "starts"),
        ({"data": []}, "nothing to fit"),
        ({"data": p.decay_data()[:2]}, "too few measurements"),
        ({"data": bj.Target(p.line, [1, 2])}, "does not match its output's shape"),
        ({"data": bj.Target(lambda s: float(s["k"]), 1)}, "must be JAX code"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(Decay(), **{"data": p.decay_data(), "free": p.DECAY, **options})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"value": 1, "below": 2},
        {"value": 1, "sigma": 0},
        {"above": 2, "below": 1},
        {"value": float("nan")},
    ],
)
def test_bad_targets(options):
    with pytest.raises(bj.InputError, match="target on line"):
        bj.Target(p.line, **options)


def test_the_choices_for_an_unknown_parameter_are_sorted():
    arms = {"a": Decay(), "b": p.DOSED}
    with pytest.raises(bj.InputError, match=r"Choose from: k, pth.rate, pth.start, pth.stop, x0\."):
        bj.fit(arms, p.decay_data(condition="a"), free={"zzz": 2})


@pytest.mark.parametrize("options", [{"free": {"scale.zzz": 2}}, {"noise": {"zzz": "log"}}])
def test_the_choices_for_an_unmeasured_observable_are_sorted(options):
    data = p.decay_data(observable=["OCa", "OBp", "BV_change", "OBa"] * 3)
    with pytest.raises(bj.InputError, match=r"Choose from: BV_change, OBa, OBp, OCa\."):
        bj.fit(bj.Buenzli2012(), data, **{"free": {"nu": (0, 0.9)}, **options})
