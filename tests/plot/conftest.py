import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def leaves_settings_alone():
    pyplot.get_backend()  # choosing a backend is the one change that Matplotlib makes by itself
    before = matplotlib.rcParams.copy()
    yield
    pyplot.close("all")
    assert matplotlib.rcParams == before
