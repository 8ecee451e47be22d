"""A differentiable simulator of bone remodelling. Importing it turns on float64 in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

import jax

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention, Model, State, Terms
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError
from bonejax.interventions.denosumab import Denosumab
from bonejax.interventions.infusion import Infusion
from bonejax.interventions.perturbation import Perturbation
from bonejax.interventions.prostate_cancer import ProstateCancer
from bonejax.interventions.teriparatide import Teriparatide
from bonejax.interventions.varying_infusion import VaryingInfusion
from bonejax.models.buenzli2012 import Buenzli2012
from bonejax.models.lemaire2004 import Lemaire2004
from bonejax.models.pivonka2008 import Pivonka2008
from bonejax.models.postmenopausal import Postmenopausal
from bonejax.moved import forward_moved_modules
from bonejax.numerics.integrator.inspection import gradual
from bonejax.solve.results import Run, SteadyState
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import pth_angle, steady_state
from bonejax.status import Status
from bonejax.tuning import tune

if TYPE_CHECKING:
    from bonejax import plot
    from bonejax.fitting.fit import fit
    from bonejax.fitting.result import Fit
    from bonejax.fitting.target import Target
    from bonejax.io.sbml.export import to_sbml
    from bonejax.io.tables.arms import read_arms
    from bonejax.io.tables.measurements import read_measurements
    from bonejax.loading import load
    from bonejax.numerics.integrator.diffrax_solver import FusedKvaerno
    from bonejax.populations.predictive_check import vpc
    from bonejax.populations.subjects import population
    from bonejax.sensitivity.dgsm import dgsm
    from bonejax.sensitivity.local import elasticities
    from bonejax.sensitivity.morris import morris
    from bonejax.sensitivity.sobol import sobol
    from bonejax.sweeps.sweep import sweep

jax.config.update("jax_enable_x64", True)
forward_moved_modules()

# These need Diffrax, xarray, pandas or Matplotlib, which are slow to import, so they load late.
_LAZY = {
    "Fit": "fitting.result",
    "FusedKvaerno": "numerics.integrator.diffrax_solver",
    "Target": "fitting.target",
    "dgsm": "sensitivity.dgsm",
    "elasticities": "sensitivity.local",
    "fit": "fitting.fit",
    "load": "loading",
    "morris": "sensitivity.morris",
    "plot": "plot",
    "population": "populations.subjects",
    "read_arms": "io.tables.arms",
    "read_measurements": "io.tables.measurements",
    "sobol": "sensitivity.sobol",
    "sweep": "sweeps.sweep",
    "to_sbml": "io.sbml.export",
    "vpc": "populations.predictive_check",
}

__all__ = [
    "Buenzli2012",
    "Denosumab",
    "Fit",
    "FusedKvaerno",
    "Infusion",
    "InputError",
    "Intervention",
    "Lemaire2004",
    "Model",
    "Perturbation",
    "Pivonka2008",
    "Postmenopausal",
    "ProstateCancer",
    "Run",
    "Scalar",
    "Scenario",
    "SolveError",
    "State",
    "Status",
    "SteadyState",
    "Target",
    "Teriparatide",
    "Terms",
    "VaryingInfusion",
    "dgsm",
    "elasticities",
    "fit",
    "gradual",
    "load",
    "morris",
    "parameter",
    "plot",
    "population",
    "pth_angle",
    "read_arms",
    "read_measurements",
    "simulate",
    "sobol",
    "steady_state",
    "sweep",
    "to_sbml",
    "tune",
    "vpc",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    return module if name == _LAZY[name] else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
