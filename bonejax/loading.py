"""One way to open whatever bonejax saved."""

from typing import Any

from bonejax.errors import InputError
from bonejax.io import datasets, files
from bonejax.io.scenario_file import load_scenario


def load(path: files.PathLike) -> Any:
    """Open a scenario (`.toml`), or a dataset (`.nc`, `.csv`, `.zarr`).

    >>> bj.Scenario(bj.Buenzli2012(nu=0.3)).save("case.toml")
    >>> bj.load("case.toml")
    Scenario(Buenzli2012(nu=0.3))
    """
    path = files.as_path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.suffix.lower() == ".toml":
        return load_scenario(path)
    if path.suffix.lower() in datasets.SUFFIXES:
        return datasets.load_dataset(path)
    raise InputError(f"Cannot tell what {path} is. load opens .toml, .nc, .csv and .zarr.")
