"""One way to open whatever bonejax saved: `load` picks the reader by the file's extension."""

from typing import Any

from bonejax.errors import InputError, file_error
from bonejax.fitting.result import as_fit
from bonejax.fitting.storage import load_estimate
from bonejax.io import datasets, files
from bonejax.io.scenario_file import load_scenario


# The file decides what comes back. A union would make every caller narrow it before use.
def load(path: files.PathLike) -> Any:
    """Open a scenario (`.toml`), a dataset (`.nc`, `.csv`, `.zarr`), or a fit's folder.

    >>> bj.Scenario(bj.Buenzli2012(nu=0.3)).save("case.toml")
    >>> bj.load("case.toml")
    Scenario(Buenzli2012(nu=0.3))
    """
    path = files.as_path(path)
    try:
        path.stat()
    except FileNotFoundError as error:
        raise file_error(f"{path} does not exist. Check the path.", error, path) from None
    except OSError as error:
        raise files.unreadable(path, error) from None
    suffix = path.suffix.lower()
    if suffix == ".toml":
        return load_scenario(path)
    if suffix in datasets.SUFFIXES:
        return datasets.load_dataset(path)
    if path.is_dir() or suffix == ".json":
        return as_fit(load_estimate(path))
    raise InputError(f"Cannot tell what {path} is. load opens .toml, .nc, .csv, .zarr and fits.")
