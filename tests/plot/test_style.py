"""Saving figures."""

import pytest
from matplotlib import pyplot

import bonejax as bj
from bonejax.plot.style import axes, save_figure


def test_the_extension_picks_the_format_and_the_figure_closes(tmp_path):
    save_figure(axes(None).figure, tmp_path / "a.PNG", tmp_path / "a.pdf")
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert not pyplot.get_fignums()


def test_a_failure_keeps_the_earlier_file(tmp_path):
    path, figure = tmp_path / "a.pdf", pyplot.figure()
    path.write_text("earlier")
    figure.text(0, 0, r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(figure, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    assert not pyplot.get_fignums()


def test_an_unknown_extension_is_refused(tmp_path):
    with pytest.raises(bj.InputError, match=r"\.png"):
        save_figure(pyplot.figure(), tmp_path / "a.docx")
