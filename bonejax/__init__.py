"""A differentiable simulator of bone remodelling. Importing it turns on float64 in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

import jax

from bonejax.core.declaration import Scalar, parameter
from bonejax.core.intervention import Intervention
from bonejax.core.model import Model
from bonejax.core.part import State, Terms
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, SolveError
from bonejax.interventions.infusion import Infusion
from bonejax.interventions.perturbation import Perturbation
from bonejax.interventions.prostate_cancer import ProstateCancer
from bonejax.models.buenzli2012 import Buenzli2012
from bonejax.numerics.diffrax_solver import FusedKvaerno
from bonejax.solve.angle import pth_angle
from bonejax.solve.results import Run, SteadyState
from bonejax.solve.simulate import simulate
from bonejax.solve.steady import steady_state
from bonejax.status import Status

jax.config.update("jax_enable_x64", True)
