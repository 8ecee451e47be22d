"""Other people's data, which some tests compare against, and which may not be distributed.

The environment variable `BONEJAX_TEST_DATA` names the folder that holds them:

    peers/    results of other implementations of the earlier models, and BioModels' SBML file
    trials/   arm means of clinical trials, and tables as their authors saved them
"""

import os
from pathlib import Path

import pytest

VARIABLE = "BONEJAX_TEST_DATA"


def outside_data(name):
    """The path of one file. The calling test is skipped if the variable is not set."""
    folder = os.environ.get(VARIABLE)
    if not folder:
        pytest.skip(f"{name} is other people's data. Set {VARIABLE} to the folder that holds it.")
    path = Path(folder) / name
    # Whoever sets the variable expects these tests to run, and a skip would hide a wrong path.
    if not path.is_file():
        pytest.fail(f"{VARIABLE} is set, but there is no {path}.")
    return path
