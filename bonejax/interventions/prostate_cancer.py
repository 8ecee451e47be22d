"""The prostate cancer metastasis of Buenzli et al. (2012).

The tumour secretes three things. PTH-related protein (PTHrP) acts on the PTH receptor, and so
drives resorption. Prostate-specific antigen (PSA) is a protease that cleaves PTHrP. Wnt makes
pre-osteoblasts proliferate, and so drives formation.
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import Intervention, Terms, Values
from bonejax.models.building_blocks import act
from bonejax.numerics.integrator.inspection import gradual


class ProstateCancer(Intervention):
    """A bone metastasis that secretes PTHrP (catabolic) and, later, Wnt (anabolic).

    Its PSA cleaves PTHrP, so the early loss of bone fades as the gain begins. These are the
    paper's equations 20 to 26.

    >>> tumour = bj.Scenario(bj.Buenzli2012(), cancer=bj.ProstateCancer())
    >>> [f"{x:+.3f}" for x in bj.simulate(tumour, [35, 365])["BV_change"]]
    ['-0.498', '+6.679']
    """

    _: dataclasses.KW_ONLY
    PCa_max: Scalar = parameter(5e-3, "pM", "final density of tumour cells", at_least=0)
    tau_PCa: Scalar = parameter(10.0, "day", "time for the tumour to fill its site", above=0)
    tau_PSA: Scalar = parameter(200.0, "day", "time for PSA expression to rise", above=0)
    tau_Wnt: Scalar = parameter(50.0, "day", "width of the rise in Wnt expression", above=0)
    t_Wnt: Scalar = parameter(200.0, "day", "midpoint of the rise in Wnt expression")
    beta_PTHrP: Scalar = parameter(2e5, "1/day", "PTHrP made by each tumour cell", at_least=0)
    beta_PSA_max: Scalar = parameter(1e4, "1/day", "final PSA expression", at_least=0)
    beta_Wnt_min: Scalar = parameter(5e2, "1/day", "early Wnt expression", at_least=0)
    beta_Wnt_max: Scalar = parameter(1e4, "1/day", "final Wnt expression", at_least=0)
    D_PTHrP: Scalar = parameter(86.0, "1/day", "degradation rate of PTHrP", above=0)
    D_PSA: Scalar = parameter(4.0, "1/day", "degradation rate of PSA", above=0)
    D_Wnt: Scalar = parameter(2.0, "1/day", "degradation rate of Wnt", above=0)
    k_PSA_PTHrP: Scalar = parameter(60.0, "1/pM/day", "cleavage of PTHrP by PSA", at_least=0)
    k_Wnt_OBp: Scalar = parameter(2.0, "pM", "Wnt for half effect on OBp", above=0)
    alpha_Wnt: Scalar = parameter(2.0, "1", "greatest relative rise in P_OBp", at_least=-1)
    start: Scalar = parameter(0.0, "day", "when the tumour arrives")

    observables: ClassVar = {
        "PCa": ("pM", "tumour cells"),
        "beta_PSA": ("1/day", "PSA expression"),
        "beta_Wnt": ("1/day", "Wnt expression"),
        "PSA": ("pM", "prostate-specific antigen"),
        "PTHrP": ("pM", "PTH-related protein"),
        "Wnt": ("pM", "Wnt"),
    }

    def switches(self) -> Sequence[Scalar]:
        """The tumour's arrival."""
        return (self.start,)

    def equations(self, t: Scalar, y: Values, passed: Sequence[jax.Array]) -> Terms:
        """The tumour grows on its own clock, and its products are at their quasi-steady states."""
        (has_arrived,) = passed
        # Every term below rises to stay, or fades slowly. No step can pass over a pulse, so
        # `gradual` spares the solver from searching for one.
        age = jnp.where(has_arrived, gradual(t) - self.start, 0.0)
        PCa = self.PCa_max * (1 - jnp.exp(-age / self.tau_PCa))

        # What each tumour cell makes in a day.
        beta_PSA = self.beta_PSA_max * (1 - jnp.exp(-age / self.tau_PSA))
        Wnt_rise = jax.lax.logistic((age - self.t_Wnt) / self.tau_Wnt)
        beta_Wnt = self.beta_Wnt_min + (self.beta_Wnt_max - self.beta_Wnt_min) * Wnt_rise

        # Each concentration is its production over its rate of loss.
        PSA = beta_PSA * PCa / self.D_PSA
        PTHrP = self.beta_PTHrP * PCa / (self.D_PTHrP + self.k_PSA_PTHrP * PSA)
        Wnt = beta_Wnt * PCa / self.D_Wnt

        observed = {
            "PCa": PCa,
            "beta_PSA": beta_PSA,
            "beta_Wnt": beta_Wnt,
            "PSA": PSA,
            "PTHrP": PTHrP,
            "Wnt": Wnt,
        }
        proliferation = self.alpha_Wnt * act(Wnt / self.k_Wnt_OBp)
        return Terms(
            observed=observed, inputs={"PTH_agonist": PTHrP, "proliferation": proliferation}
        )
