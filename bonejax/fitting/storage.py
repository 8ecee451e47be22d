"""A fit on disk. `fit.json` holds all of it, and the files beside it are for other programs.

`fit.json` begins with results, such as `values` and `standard_errors`, which are only for people
and other programs to read. Loading computes those again, from what `_SavedFit` describes.

A fit with censored rows, proportional or combined noise, or `rebalance=False` is in version 2 of
the format, since a reader of version 1 would pass over those in silence. Others stay in version 1.
"""

import dataclasses
import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn, NotRequired, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.core.scenario import Scenario
from bonejax.errors import InputError
from bonejax.fitting.data import is_least_squares
from bonejax.fitting.estimate import Estimate
from bonejax.fitting.objective import Point
from bonejax.fitting.problem import Prior, Problem, parse_names
from bonejax.fitting.summary import concerns
from bonejax.fitting.target import Target
from bonejax.io import files
from bonejax.io.csv_files import write_table
from bonejax.io.scenario_file import UnsavableField, parse_scenario, save_scenario, scenario_text
from bonejax.outputs import OUTPUTS, known_name
from bonejax.ranges import Range

_FILE_NAME = "fit.json"
_EXTENDED_VERSION = 2
# A larger file is refused, rather than left to fill the memory.
_MOST_MEGABYTES = 1000
# A user's name is cut to this length in a file's name, well within what file systems allow.
_LONGEST_NAME = 80
# The table's columns that may hold NaN or infinity, which JSON spells as null and as text.
_FLOAT_COLUMNS = ("time", "value", "sigma", "low", "high")
# The file's key for each field of a `Point`, in their order.
_POINT_KEYS = ("unit", "value", "gradient", "curvature", "misfit", "predicted", "sigma")


# What is read back. The first release wrote none of the keys that are not required.


class _SavedProblem(TypedDict):
    scenarios: dict[str, str]  # as TOML
    table: dict[str, list[object]]  # by column
    targets: list[str | None]  # None for a function of the user's own
    free: dict[str, tuple[float, float, bool] | tuple[float, float, bool, bool]]
    priors: dict[str, tuple[float, float, bool]]
    rtol: float
    borrowed: NotRequired[dict[str, float]]
    rebalance: NotRequired[bool]


class _SavedOptimum(TypedDict):
    converged: bool
    interrupted: bool
    starts: dict[str, object]  # in pandas' "tight" form
    optimum: dict[str, object]
    jacobian: NotRequired[object]


class _SavedFit(_SavedOptimum):
    format_version: int
    problem: _SavedProblem
    profiles: list[tuple[str, float, dict[str, Any]]]  # the name, the level, and xarray's dict
    improvements: NotRequired[list[_SavedOptimum]]


# Writing


def save_estimate(estimate: Estimate, folder: files.PathLike) -> None:
    """Write a fit into a folder."""
    # This comes first, so that nothing is written if a scenario cannot be.
    problem = _encode_problem(estimate.problem)
    folder = files.require_folder(folder)
    document = {
        **files.stamp(),
        "format_version": _format_version(estimate.problem),
        **_results(estimate),
        "profiles": [
            (name, level, profile.to_dict()) for (name, level), profile in estimate.profiles.items()
        ],
        "problem": problem,
        **_encode_optimum(estimate),
        "improvements": [
            {"values": better.values, **_encode_optimum(better)} for better in estimate.improvements
        ],
    }
    text = json.dumps(_as_strict_json(document), indent=1, allow_nan=False)
    files.write_text(folder / _FILE_NAME, text + "\n")

    scenarios = estimate.scenarios
    for condition, stem in file_stems("scenario", scenarios).items():
        save_scenario(scenarios[condition], folder / f"{stem}.toml")
    write_table(estimate.residuals, folder / "residuals.csv")


def _format_version(problem: Problem) -> int:
    is_extended = not is_least_squares(problem.table) or not problem.rebalance
    return _EXTENDED_VERSION if is_extended else 1


def _results(estimate: Estimate) -> dict[str, object]:
    return {
        "values": estimate.values,
        "standard_errors": estimate.standard_errors,
        "chi_square": estimate.chi_square,
        "aic": estimate.aic,
        "bic": estimate.bic,
        "converged": estimate.converged,
        "interrupted": estimate.interrupted,
        "missed": estimate.missed,
        "at_bound": estimate.at_bound,
        "unidentifiable": estimate.unidentifiable,
        "open_directions": estimate.open_directions,
        "noise": estimate.noise,
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "collapsed": estimate.uncertainty.collapsed,
        "warnings": concerns(estimate),
        "intervals": estimate.intervals(),
        "correlations": estimate.correlations.to_dict(),
    }


def _encode_problem(problem: Problem) -> _SavedProblem:
    try:
        scenarios = {name: scenario_text(scenario) for name, scenario in problem.scenarios.items()}
    except UnsavableField as error:
        raise InputError(
            f"{error.field} cannot be saved: a fit's files hold only numbers and text. Nothing was "
            "written. To keep the whole fit, use pickle.dump(fit, file), or cloudpickle.dump if it "
            "has a lambda or a local class. Or keep fit.values as JSON, and the weights with "
            "equinox.tree_serialise_leaves(path, fit.scenario)."
        ) from None
    saved: _SavedProblem = {
        "scenarios": scenarios,
        "table": problem.table.to_dict("list"),
        "targets": [known_name(target.output) for target in problem.targets],
        # `scales_list` is written only where it is set, so other ranges keep the first format.
        "free": {
            name: span if span.scales_list else (span.low, span.high, span.log)
            for name, span in problem.free.items()
        },
        "priors": dict(problem.priors),
        "rtol": problem.rtol,
        "borrowed": problem.borrowed,
    }
    if not problem.rebalance:
        saved["rebalance"] = False
    return saved


def _encode_optimum(estimate: Estimate) -> _SavedOptimum:
    """What tells an estimate from others of the same problem."""
    return {
        "converged": estimate.converged,
        "interrupted": estimate.interrupted,
        "starts": estimate.starts.to_dict("tight"),
        "optimum": dict(zip(_POINT_KEYS, estimate.best, strict=True)),
        "jacobian": estimate.jacobian,
    }


def _as_strict_json(value: object) -> object:
    """Plain JSON, which has no NaN or infinity: those become null, "inf" and "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_strict_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_strict_json(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def file_stems(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """For each of a user's names, a file's name that is safe and is its own on any system."""
    stems = {}
    taken: set[str] = set()  # in lower case, since some file systems ignore case
    for name in names:
        safe_name = re.sub(r"[^0-9A-Za-z_.-]", "_", name)[:_LONGEST_NAME]
        stem = f"{prefix}-{safe_name}" if name else prefix
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


# Reading


def load_estimate(path: Path) -> Estimate:
    """Open a fit's folder, or its `fit.json`."""
    if path.is_dir():
        path = path / _FILE_NAME
    text = files.decode(files.read_bytes(path, _MOST_MEGABYTES))
    try:
        document = json.loads(text)
        files.check_version(document["format_version"], path, newest=_EXTENDED_VERSION)
        return _decode_estimate(document, source=str(path))
    except InputError:  # it says what is wrong already, and would be caught as a ValueError
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a fit that bonejax saved: {error!r}"
        ) from None


def _decode_estimate(saved: _SavedFit, source: str) -> Estimate:
    problem = _decode_problem(saved["problem"], source)
    profiles = {(name, level): _decode_profile(each) for name, level, each in saved["profiles"]}
    improvements = [_decode_optimum(each, problem) for each in saved.get("improvements", [])]
    estimate = _decode_optimum(saved, problem)
    return dataclasses.replace(estimate, profiles=profiles, improvements=improvements)


def _decode_problem(saved: _SavedProblem, source: str) -> Problem:
    table = pd.DataFrame(
        {
            name: _decode_floats(column) if name in _FLOAT_COLUMNS else column
            for name, column in saved["table"].items()
        }
    )
    scenarios = {name: parse_scenario(text, source) for name, text in saved["scenarios"].items()}
    return Problem(
        scenarios=scenarios,
        table=table,
        targets=[_decode_target(name) for name in saved["targets"]],
        free={name: Range(*span) for name, span in saved["free"].items()},
        parsed=parse_names(saved["free"], scenarios, table),
        priors={name: Prior(*prior) for name, prior in saved["priors"].items()},
        rtol=saved["rtol"],
        borrowed=saved.get("borrowed", {}),
        rebalance=saved.get("rebalance", True),
    )


def _decode_target(name: str | None) -> Target:
    """A target with only its function. The table holds its numbers, so its own value is unused."""
    return Target(OUTPUTS[name].function if name else _unsaved_output, value=0)


def _decode_optimum(saved: _SavedOptimum, problem: Problem) -> Estimate:
    best = Point(*(_decode_floats(saved["optimum"][key]) for key in _POINT_KEYS))
    jacobian = None
    if saved.get("jacobian") is not None:
        block_count = 1 if is_least_squares(problem.table) else 2
        shape = (block_count * len(best.sigma), len(best.coordinates))
        jacobian = _decode_floats(saved["jacobian"]).reshape(shape)
    return Estimate(
        problem=problem,
        best=best,
        jacobian=jacobian,
        converged=saved["converged"],
        interrupted=saved["interrupted"],
        starts=pd.DataFrame.from_dict(saved["starts"], "tight"),
    )


def _decode_profile(saved: dict[str, Any]) -> xr.Dataset:
    profile = xr.Dataset.from_dict(saved)
    # These may be infinite, and so saved as text.
    profile.attrs["interval"] = [float(end) for end in profile.attrs["interval"]]
    profile.attrs["threshold"] = float(profile.attrs["threshold"])
    return profile


def _decode_floats(saved: object) -> np.ndarray:
    """Undo `_as_strict_json`: NumPy reads None as NaN, and "inf" as infinity."""
    return np.array(saved, float)


def _unsaved_output(_scenario: Scenario) -> NoReturn:
    """Stands in for a user's function, so that a loaded fit fails only where that is needed."""
    raise InputError(
        "This fit has a target on a function of your own, which a file cannot hold. Run the "
        "fit again to profile it or refit samples, or use samples(refit=False)."
    )
