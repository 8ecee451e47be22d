import pytest

import bonejax as bj


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return bj.read_measurements(tmp_path / "data.csv", **options)

    return read
