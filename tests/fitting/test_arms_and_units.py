"""Which rows a fit takes, in which units, and whether derived rates follow. Data are synthetic."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from bonejax.core.equations import Observable
from bonejax.errors import select
from bonejax.fitting.problem import define_problem
from bonejax.fitting.result import estimate_of
from bonejax.fitting.units import conversion, is_known_to_differ
from tests.common import Decay
from tests.fitting import problems as p

ARMS = {"low dose": Decay(), "high dose": Decay(), "placebo": Decay()}
TRIAL = pd.concat([p.decay_data(condition=name) for name in ARMS], ignore_index=True)


def problem_of(subject, data, free=p.DECAY, noise="linear", **options):
    """What `fit` would search, which takes no compiling."""
    return define_problem(subject, data, free, noise, None, 1e-6, **options)[0]


def fitted_conditions(problem):
    return list(problem.table["condition"].unique())


# A subset of the arms


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [("a*", ["a1", "A[2]"]), ("A[2]", ["A[2]"]), (["b", "a[*"], ["A[2]", "b"]), (7, ["7"])],
)
def test_only_a_star_is_special_in_a_pattern(patterns, expected):
    assert select(patterns, ["a1", "A[2]", "b", "B", "7"], "condition") == expected


def test_conditions_leave_out_other_scenarios_rows_and_targets(caplog):
    other = p.decay_data(condition="untreated", observable="Zed")
    targets = [bj.Target(p.line, 1, condition="placebo"), bj.Target(p.line, below=99)]
    data = [TRIAL, other, *targets]
    problem = problem_of(ARMS, data, noise={"Zed": "log"}, conditions="* dose")
    assert list(problem.scenarios) == fitted_conditions(problem) == ["low dose", "high dose"]
    assert problem.targets == [targets[1]] * 2
    assert not caplog.text


def test_a_subset_is_fitted_as_if_it_were_alone_and_a_spare_scenario_stays():
    alone = bj.fit(Decay(), p.decay_data(), free=p.DECAY)
    data = TRIAL.assign(value=TRIAL["value"].where(TRIAL["condition"] == "placebo", 9.0))
    chosen = bj.fit(ARMS, data, free=p.DECAY, conditions=["placebo"])
    spare = bj.fit({"placebo": Decay(), "new": p.DOSED}, data[24:], free=p.DECAY)
    assert chosen.values == spare.values == alone.values
    assert list(chosen.scenario) == ["placebo"]
    assert spare.scenario["new"]["k"] == alone.values["k"]


def test_arms_with_no_scenario_are_left_out_and_reported(caplog):
    assert fitted_conditions(problem_of({"Low Dose": Decay()}, TRIAL)) == ["Low Dose"]
    assert "left out 24 measurements" in caplog.text
    for words in ("'high dose', 'placebo'", "read_arms(untreated=...)", "conditions="):
        assert words in caplog.text


TYPO = TRIAL.assign(condition=[*TRIAL["condition"][:-1], "plcebo"])
TWO_ARMS = {"low dose": Decay(), "high dose": Decay()}


@pytest.mark.parametrize(
    ("subject", "data", "conditions", "message"),
    [
        (TWO_ARMS | {"plcebo": Decay()}, TRIAL, None, "row 24.*Did you mean 'plcebo'.*conditions="),
        (ARMS, TYPO, None, "row 35.*Did you mean 'placebo'.*conditions="),
        (TWO_ARMS, TRIAL, ["low dose", "placebo"], "row 24.*Unknown condition 'placebo'"),
        (ARMS, TRIAL, ["placebo", "mid*"], r"Unknown condition 'mid\*'"),
        (ARMS, TRIAL, [], "No condition is chosen"),
        (ARMS, TRIAL[:12], "placebo", "nothing to fit"),
        (Decay(), TRIAL, None, "one scenario for 'low dose', 'high dose', 'placebo'.*conditions="),
        (Decay(), TRIAL, "* dose", "one scenario for"),
    ],
)
def test_what_may_be_a_slip_is_refused(subject, data, conditions, message):
    with pytest.raises(bj.InputError, match=message):
        problem_of(subject, data, conditions=conditions)


def test_a_slip_on_one_row_of_a_wide_file_is_refused(tmp_path):
    (path := tmp_path / "wide.csv").write_text("time,OBp,OBa,condition\n1,1,1,a\n2,1,1,a\n3,1,1,s")
    with pytest.raises(bj.InputError, match="row 4, column 'condition': Unknown condition 's'"):
        problem_of({"a": bj.Buenzli2012()}, path, free={"nu": (0, 1)})


@pytest.mark.parametrize(("data", "conditions"), [(TRIAL[24:], None), (TRIAL, "placebo")])
def test_a_lone_scenario_takes_one_named_condition(data, conditions):
    table = problem_of(Decay(), data, conditions=conditions).table
    pd.testing.assert_frame_equal(table, problem_of(Decay(), p.decay_data()).table)


# Units


@pytest.mark.parametrize(
    ("stated", "own", "factor"),
    [
        *[(unit, "pM", 1e6) for unit in ("µM", "μM", "uM", "umol/l", "nmol/mL", "micromolar")],
        *[(unit, "pM", 1) for unit in ("pm", "pmol/L", "pmol L-1", "pmol·L⁻¹", "pmol per litre")],
        *[(unit, "µg/mL", 1e-3) for unit in ("ng/mL", "ng / ml", "mcg/L")],
        *[(unit, "1", 1) for unit in ("ratio", "Fold change", "ratio to baseline", "-")],
        *[("ratio", own, 1) for own in ("-", "fold", "dimensionless")],
        ("mg/dL", "µg/mL", 10),
        ("nM/h", "pM/day", 24000),
        ("percent", "%", 1),
        ("% of baseline", "1", 0.01),
        *[(unit, "pM", None) for unit in ("ng/mL", "pmol", "ratio", "cells", "pM/day")],
        *[(unit, "1", None) for unit in ("%", "ng/mL")],
    ],
)
def test_units_as_people_spell_them(stated, own, factor):
    found = conversion(stated, Observable("X", own, "X, as a ratio to baseline", False))
    assert found == (None if factor is None else (factor, 0))


def read(**columns):
    """A table as the reader leaves it."""
    return p.decay_data(**{"sigma": 0.1, "condition": "", **columns})


@pytest.mark.parametrize("noise", ["linear", "log"])
@pytest.mark.parametrize("stated", [{"unit": "nM"}, {"observable": "x (nmol/L)"}])
def test_values_limits_and_sigmas_are_converted_but_not_a_log_sigma(caplog, noise, stated):
    data = read(censored=[0, 1] * 6, **stated)
    table = problem_of(Decay(), data, noise=noise).table
    for name in ("value", "low", "high"):
        assert table[name].tolist() == pytest.approx(1000 * data["value"].to_numpy())
    assert table["sigma"].tolist() == pytest.approx([0.1 if noise == "log" else 100] * 12)
    assert "converted x from n" in caplog.text


def test_a_unit_of_another_kind_is_refused_unless_the_scale_is_free(caplog):
    data = read(unit=["nM"] * 5 + ["ng/mL"] * 7)
    with pytest.raises(bj.InputError, match=r"row 5, column 'unit': 'ng/mL' .* pM.*free scale\.x"):
        problem_of(Decay(), data)
    table = problem_of(Decay(), data, free={"scale.x": (0.1, 10)}).table
    assert table["value"].tolist() == data["value"].tolist()
    assert "x is in nM and ng/mL, which are not converted" in caplog.text


def test_a_column_of_arbitrary_units_is_fitted_as_it_stands(caplog):
    data = p.decay_data(Units="a.u.")
    assert problem_of(Decay(), data).table["value"].tolist() == data["value"].tolist()
    assert "fitted x as it stands, though the table has it in a.u." in caplog.text


@pytest.mark.parametrize(
    ("stated", "own", "differs"),
    [("%", "1", False), ("cells/mm2", "cells", False), ("% BV/TV", "%", False), ("%", "pM", True)],
)
def test_only_a_known_unit_can_be_contradicted(stated, own, differs):
    assert is_known_to_differ(stated, Observable("X", own, "a state", False)) == differs


def test_a_sigma_that_the_reader_knows_to_be_a_logarithms_needs_log_noise():
    data = read()
    data.attrs["noise"] = {"x": "log"}
    assert problem_of(Decay(), data, noise="log").table["log"].all()
    with pytest.raises(bj.InputError, match=r"column 'sigma'.*noise=\{'x': 'log'\}"):
        problem_of(Decay(), data)


def test_a_change_in_percent_that_was_read_as_a_ratio_is_turned_back():
    data = read(observable="BV_change", value=0.98, sigma=0.001, unit="ratio")
    table = problem_of(bj.Buenzli2012(), data, free={"nu": (0, 1)}).table
    assert table[["value", "sigma"]].iloc[0].tolist() == pytest.approx([-2, 0.1])


def test_a_ratio_cannot_be_negative_beyond_its_noise(tmp_path):
    model = bj.Postmenopausal()
    free = {"nu": (0, 1)}
    (path := tmp_path / "change.csv").write_text("Month,CTX,BMD\n1,-85,0.5\n3,-83,1.5\n6,-70,2.1")
    message = (
        "row 2, column 'CTX': .*ratio cannot be negative.*percent_change=True.*--percent-change"
    )
    for noise in ("linear", "log"):
        with pytest.raises(bj.InputError, match=message):
            problem_of(model, path, free, noise)
    with pytest.raises(bj.InputError, match="ratio cannot be negative"):
        problem_of(model, read(observable="BMD", value=[-0.4, -0.9, -1.3] * 4), free)

    noisy = read(observable="CTX", value=0.17 + 0.3 * p.NOISE, sigma=np.nan)
    assert problem_of(model, noisy, free).table["value"].min() < -0.2
    for readout in ("scale.CTX", "offset.CTX"):
        assert problem_of(model, path, {readout: (-100, 100)}).table["value"].min() == -85


# Without rebalancing


def test_without_rebalancing_the_formulas_are_frozen():
    data = read(observable="OBp")
    problem = problem_of(bj.Buenzli2012(), data, {"nu": (0, 1)}, rebalance=False)
    assert problem.scenarios_at([0.1])[""]["P_OBp"] == bj.Scenario(bj.Buenzli2012())["P_OBp"]


def test_a_parameter_that_then_has_no_effect_is_named_and_the_choice_is_kept(tmp_path):
    """`x0` acts only through the starting state, which stays at 2."""
    best = bj.fit(Decay(), p.decay_data(), free=p.DECAY, noise="log", rebalance=False)
    slope = np.linalg.lstsq(p.DAYS[:, None], np.log(p.decay_data()["value"] / 2))[0]
    assert best.values["k"] == pytest.approx(-slope.item(), rel=1e-4)
    assert "No effect on the fit: x0. With rebalance=False" in str(best)
    assert "add data" not in str(best)
    best.save(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 2
    for loaded in (bj.load(tmp_path), pickle.loads(pickle.dumps(best))):
        assert not estimate_of(loaded).problem.rebalance
        assert str(loaded) == str(best)


# What programs that fit one scenario rely on


def test_groups_beside_observable_and_value_are_pooled_with_a_note(caplog):
    free = {"k": (0.01, 0.9), "x0": (0.5, 10)}
    data = p.decay_data(sigma=0.1)
    grouped = data.assign(Group=["cage 1", "cage 2"] * (len(data) // 2))
    assert bj.fit(Decay(), grouped, free=free).values == bj.fit(Decay(), data, free=free).values
    assert "pooled 'cage 1', 'cage 2'" in caplog.text
    for header in ("condition", "experimentId"):
        with pytest.raises(bj.InputError, match="there is one scenario for"):
            bj.fit(Decay(), grouped.rename(columns={"Group": header}), free=free)


def test_a_table_in_picomolar_has_five_columns_and_is_still_no_ratio():
    data = bj.read_measurements(pd.DataFrame({"time": [1], "observable": "CTX", "value (pM)": 3}))
    assert list(data) == ["time", "observable", "value", "sigma", "condition"]
    with pytest.raises(bj.InputError, match="'pM' cannot be converted"):
        bj.fit(bj.Postmenopausal(), data, free={"nu": (0, 0.9)})


@pytest.mark.parametrize("factor", [1, 1000])
def test_values_are_converted_once_whether_or_not_the_program_does_it(factor):
    in_pM = p.decay_data()
    data = bj.read_measurements(in_pM.assign(value=in_pM["value"] / 1000, Units="nM"))
    data["value"] *= factor
    best = bj.fit(Decay(), data[1:], free={"k": (0.01, 0.9), "x0": (0.5, 10)})
    assert best.residuals["value"].values == pytest.approx(in_pM["value"].values[1:])


def test_a_subject_column_names_the_same_arms_in_both_readers():
    table = pd.DataFrame({"Subject": 7, "TIME": [0, 9], "AMT": [60, 0], "DV": [np.nan, 0.2]})
    arms = bj.read_arms(table, bj.Postmenopausal(), drug="denosumab")
    assert bj.read_measurements(table)["condition"].tolist() == list(arms) == ["7"]
