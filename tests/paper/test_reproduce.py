"""The paper's figures and claims, from one run."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import bonejax as bj
from bonejax.paper.reproduce import FIGURES, reproduce


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("paper") / "new folder"


@pytest.fixture(scope="module")
def claims(out):
    with matplotlib.rc_context({"font.size": 31}):
        result = reproduce(out, progress=False)
        assert matplotlib.rcParams["font.size"] == 31
    return result


@pytest.fixture(scope="module")
def tables(out, claims):
    """Each figure's CSV file, without the units in its headings."""
    read = {name: pd.read_csv(out / f"{name}.csv") for name in FIGURES}
    return {name: table.rename(columns=lambda c: c.split()[0]) for name, table in read.items()}


def test_every_claim_holds_and_is_written(out, claims):
    assert [claim for claim in claims if claim.holds is not True] == []
    assert {claim.claim[:6] for claim in claims} == {f"Fig. {n}" for n in range(2, 7)}
    written = pd.read_csv(out / "claims.csv")
    assert list(written["claim"]) == [claim.claim for claim in claims]
    assert written["holds"].all()


def test_the_folder_holds_the_files_and_no_drafts(out, claims):
    names = {f"figure{n}.{kind}" for n in range(2, 7) for kind in ("png", "pdf", "csv")}
    assert {path.name for path in out.iterdir()} == names | {"claims.csv"}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in out.glob("*.png"))
    assert all(path.read_bytes().startswith(b"%PDF") for path in out.glob("*.pdf"))
    assert "BV_change (%)" in pd.read_csv(out / "figure5.csv")


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_can_be_redrawn_from_its_file_and_has_units(tables, name):
    assert not tables[name].isna().any(axis=None)
    for ax in FIGURES[name].draw(tables[name]).axes:
        assert ax.get_ylabel().endswith(")")


# Numbers that a wrong model might have given.
WRONG = {
    "figure2": lambda t: t.assign(BV_rate=-t["BV_rate"] - 1e-6),
    "figure3": lambda t: t.assign(BV_rate=-t["BV_rate"], PTH_rate=t["PTH_rate"] + 0.02),
    "figure4": lambda t: t.assign(pth_angle=t["pth_angle"] + 2, OBp_sat=t["OBp_sat"] * 1.2),
    "figure5": lambda t: t.assign(BV_change=-t["BV_change"]),
    "figure6": lambda t: t.assign(formation=0.02),
}


@pytest.mark.parametrize("name", FIGURES)
def test_every_claim_fails_on_wrong_numbers(tables, name):
    assert all(claim.holds for claim in FIGURES[name].check(tables[name]))
    assert [c for c in FIGURES[name].check(WRONG[name](tables[name])) if c.holds] == []


def test_a_missing_crossing_fails_its_claim(tables):
    table = tables["figure3"]
    failed = [c for c in FIGURES["figure3"].check(table[table["series"] != "E'"]) if not c.holds]
    assert ["two crossings" in claim.claim for claim in failed] == [True]


def test_a_tumour_without_wnt_fails_to_build_bone(claims, monkeypatch):
    silent = bj.ProstateCancer(alpha_Wnt=0)
    monkeypatch.setattr(bj, "ProstateCancer", lambda: silent)
    figure = FIGURES["figure5"]
    assert not any(claim.holds for claim in figure.check(figure.compute()))


def test_the_crossings_lie_on_the_diagonal(tables):
    crossings = tables["figure3"][tables["figure3"]["series"].str.startswith("E")]
    assert list(crossings["panel"]) == ["a", "b", "b"]
    np.testing.assert_allclose(crossings["formation"], crossings["resorption"], rtol=1e-9)


def test_an_unusable_folder_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(FIGURES["figure2"], "compute", lambda: pytest.fail("work began"))
    (tmp_path / "file").touch()
    with pytest.raises(bj.InputError, match="Cannot write in the folder"):
        reproduce(tmp_path / "file" / "out")
    (tmp_path / "figure6.pdf").mkdir()
    with pytest.raises(bj.InputError, match="it is a folder"):
        reproduce(tmp_path)
