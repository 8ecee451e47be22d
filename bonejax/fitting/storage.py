"""A fit on disk. `fit.json` holds all of it, and the files beside it are for other programs."""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bonejax.errors import InputError
from bonejax.fitting.objective import Point
from bonejax.fitting.problem import Prior, Problem
from bonejax.fitting.result import Fit
from bonejax.fitting.summary import concerns
from bonejax.fitting.target import Target
from bonejax.io import files
from bonejax.io.csv_files import write_table
from bonejax.io.files import check_version, decode, stamp
from bonejax.io.scenario_file import UnsavableField, parse_scenario, save_scenario, scenario_text
from bonejax.outputs import OUTPUTS, Output, known_name
from bonejax.ranges import Range

FILE = "fit.json"
_REPORTED = (
    *("values", "standard_errors", "chi_square", "aic", "bic", "converged", "interrupted"),
    *("missed", "at_bound", "unidentifiable", "open_directions", "noise"),
    *("degrees_of_freedom", "collapsed"),
)


def save_fit(fit: Fit, folder: files.PathLike) -> None:
    """Write a fit into a folder."""
    problem = fit._problem
    texts = _scenario_texts(problem)
    folder = files.require_folder(folder)
    document = {
        **stamp(),
        **{name: getattr(fit, name) for name in _REPORTED},
        "warnings": concerns(fit),
        "intervals": fit.intervals(),
        "correlations": fit.correlations.to_dict(),
        "profiles": [[*key, each.to_dict()] for key, each in fit._profiles.items()],
        "problem": {
            "scenarios": texts,
            "table": problem.table.to_dict("list"),
            "targets": [known_name(target.output) for target in problem.targets],
            # A range says that it scales a list only where it does, so other files are as before.
            "free": {name: x if x.scales_list else x[:3] for name, x in problem.free.items()},
            "priors": problem.priors,
            "rtol": problem.rtol,
            "borrowed": problem.borrowed,
        },
        **_optimum(fit),
        "improvements": [{"values": each.values, **_optimum(each)} for each in fit._improvements],
    }
    files.write_text(folder / FILE, json.dumps(_strict(document), indent=1, allow_nan=False) + "\n")
    scenarios = problem.at(list(fit.values.values()))
    for condition, stem in file_stems("scenario", scenarios).items():
        save_scenario(scenarios[condition], folder / f"{stem}.toml")
    write_table(fit.residuals, folder / "residuals.csv")


def _scenario_texts(problem: Problem) -> dict[str, str]:
    """Each condition's scenario as text, or an error that says how else to keep the fit."""
    try:
        return {name: scenario_text(each) for name, each in problem.scenarios.items()}
    except UnsavableField as error:
        raise InputError(
            f"{error.field} cannot be saved: a fit's files hold only numbers and text. Nothing was "
            "written. To keep the whole fit, use pickle.dump(fit, file), or cloudpickle.dump if it "
            "has a lambda or a local class. Or keep fit.values as JSON, and the weights with "
            "equinox.tree_serialise_leaves(path, fit.scenario)."
        ) from None


def _optimum(fit: Fit) -> dict[str, Any]:
    """What tells a fit from others of the same problem."""
    return {
        "converged": fit.converged,
        "interrupted": fit.interrupted,
        "starts": fit.starts.to_dict("tight"),
        "optimum": fit._best._asdict(),
        "jacobian": fit._jacobian,
    }


def file_stems(prefix: str, names: Any) -> dict[str, str]:
    """For each of a user's names, a file's name that is safe and is its own on any system."""
    stems: dict[str, str] = {}
    for name in names:
        stem = f"{prefix}-{re.sub(r'[^0-9A-Za-z_.-]', '_', name)[:80]}" if name else prefix
        while stem.lower() in map(str.lower, stems.values()):
            stem += "_"
        stems[name] = stem
    return stems


def _strict(value: Any) -> Any:
    """Plain JSON, which has no NaN or infinity: those become null, "inf" and "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def load_fit(path: Path) -> Fit:
    """Open a fit's folder, or its `fit.json`."""
    path = path / FILE if path.is_dir() else path
    text = decode(files.read_bytes(path, 1000))
    try:
        document = json.loads(text)
        check_version(document["format_version"], path)
        return _rebuild(document, str(path))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a fit that bonejax saved: {error!r}"
        ) from None


def _rebuild(document: Any, source: str) -> Fit:
    saved = document["problem"]
    numeric = ("time", "value", "sigma", "low", "high")
    table = pd.DataFrame(
        {k: np.array(x, float) if k in numeric else x for k, x in saved["table"].items()}
    )
    problem = Problem(
        {name: parse_scenario(text, source) for name, text in saved["scenarios"].items()},
        table,
        # The table holds each target's numbers, so only its function is needed.
        [Target(_output(name), 0) for name in saved["targets"]],
        {name: Range(*each) for name, each in saved["free"].items()},
        {name: Prior(*each) for name, each in saved["priors"].items()},
        saved["rtol"],
        saved.get("borrowed", {}),
    )
    profiles = {
        (name, level): xr.Dataset.from_dict(each) for name, level, each in document["profiles"]
    }
    for each in profiles.values():
        each.attrs["interval"] = list(map(float, each.attrs["interval"]))
        each.attrs["threshold"] = float(each.attrs["threshold"])
    improvements = [_at_optimum(problem, each) for each in document.get("improvements", ())]
    fit = _at_optimum(problem, document)
    return dataclasses.replace(fit, _profiles=profiles, _improvements=improvements)


def _at_optimum(problem: Problem, saved: Any) -> Fit:
    best = Point(**{name: np.array(x, float) for name, x in saved["optimum"].items()})
    starts = pd.DataFrame.from_dict(saved["starts"], "tight")
    jacobian = saved.get("jacobian")
    if jacobian is not None:
        jacobian = np.array(jacobian, float).reshape(len(best.sigma), len(best.unit))
    return Fit(problem, best, saved["converged"], saved["interrupted"], starts, _jacobian=jacobian)


def _output(name: str | None) -> Output:
    def absent(_: Any) -> Any:
        raise InputError(
            "This fit has a target on a function of your own, which a file cannot hold. Run the "
            "fit again to profile it or refit samples, or use samples(refit=False)."
        )

    return OUTPUTS[name].function if name else absent
