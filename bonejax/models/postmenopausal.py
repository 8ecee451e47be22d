"""The 2012 model, with what trials in postmenopausal women demand of it.

Each addition answers something that the trials show:

- Resorption overshoots when denosumab is stopped. So pre-osteoclasts are a finite pool, which fills
  while the drug keeps them from maturing.
- Daily injections of PTH build bone, though an infusion loses it. So a slow anabolic signal inside
  osteoblasts tells pulses from a steady level (Peterson and Riggs 2010, Bone 46:49).
- Trials measure bone mineral density (BMD) at the hip. So the hip has a volume and a mineral
  content, and loses bone slowly even on placebo.
- They also measure markers in blood: C-terminal telopeptide (CTX) for resorption, and procollagen
  type 1 N-propeptide (P1NP) and bone-specific alkaline phosphatase (BSAP) for formation.

"Baseline" is the trials' word for the state before treatment, which here is the model's health.
docs/treatments.md has all the equations, and the errors of the fit.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from bonejax.core.parameters import Scalar, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.models.buenzli2012 import Buenzli2012, health_of, remodelling_terms
from bonejax.models.building_blocks import act
from bonejax.numerics.integrator.inspection import gradual

_HOURS_PER_DAY = 24.0
_PERCENT = 100

# The anabolic signal's three proteins at baseline, on Peterson and Riggs's arbitrary scale. They
# are no parameters, since another scale would only rescale `Bcl2_threshold` and `Bcl2_half`.
_RUNX2_BASELINE = 10.0
_CREB_BASELINE = 10.0
_BCL2_BASELINE = _RUNX2_BASELINE * _CREB_BASELINE
# The width, on that scale, over which Bcl-2's threshold is rounded off. Narrower is closer to the
# published switch, and wider is easier on the solver and on gradients.
_THRESHOLD_WIDTH = 2


class Postmenopausal(Buenzli2012):
    """A research model of treatment in postmenopausal women. It is not for clinical decisions.

    It adds four things to `Buenzli2012`: a pool of pre-osteoclasts that differentiation drains;
    the slow signal by which pulses of PTH favour osteoblasts (Peterson and Riggs 2010); the hip's
    volume and mineral; and a background loss. `CTX`, `P1NP`, `BSAP` and total-hip `BMD` are ratios
    to baseline. docs/treatments.md says what is published, what is ours, and what is fitted.

    The defaults marked "fitted" come from one fit, by `experiments/calibrate_trials.py`, to ten
    arms of McClung et al. (2006, 2017), Bone et al. (2011) and Leder et al. (2014). Those of Runx2,
    CREB and Bcl-2 are Peterson and Riggs's, as OpenBoneMin implements them, and their rates are per
    hour as they are there. Baseline is a steady state for any allowed values of these.

    >>> treated = bj.Scenario(bj.Postmenopausal(), drug=bj.Denosumab(days=[0, 180], mg=60))
    >>> run = bj.simulate(treated, 270)
    >>> bool(run["CTX"] < 0.25), bool(run["BMD"] > 1.02)
    (True, True)
    """

    # The fitted values belong together, and with `Denosumab.zeta`: change one only by fitting them
    # all again. The script prints what it finds beside what is declared here.
    _: dataclasses.KW_ONLY

    # Seven of the 2012 model's parameters, with new defaults.
    nu: Scalar = parameter(
        0.014286, "1", "share of new OBp from proliferation; fitted", at_least=0, at_most=1
    )
    OBp_bar: Scalar = parameter(
        1.3396e-4, "pM", "nominal density of pre-osteoblasts; fitted", above=0
    )
    A_OCa: Scalar = parameter(
        1.0458, "1/day", "greatest rate of osteoclast apoptosis; fitted", at_least=0
    )
    D_OBp: Scalar = parameter(
        0.1371, "1/day", "greatest rate of OBp maturation; fitted", at_least=0
    )
    k_RANKL_OCp: Scalar = parameter(13.643, "pM", "RANKL for half effect on OCp; fitted", above=0)
    k_TGFb_OCa: Scalar = parameter(2.6545e-5, "pM", "TGF-β for half effect on OCa; fitted", above=0)
    beta_OPG: Scalar = parameter(3.3926e5, "1/day", "OPG made by each OBa; fitted", at_least=0)

    # The pool of pre-osteoclasts.
    k_pool: Scalar = parameter(1.8155e-3, "1/day", "renewal of the OCp pool; fitted", above=0)
    g_pool: Scalar = parameter(
        0.15738, "1", "share of OCp that differentiate; fitted", at_least=0, below=1
    )

    # What the anabolic signal does. The effect on apoptosis is Peterson and Riggs's.
    Bcl2_effect: Scalar = parameter(
        0.64, "1", "greatest fall in OBa apoptosis", at_least=0, below=1
    )
    Bcl2_half: Scalar = parameter(30.0, "1", "Bcl-2 over its threshold for half that fall", above=0)
    Bcl2_hill: Scalar = parameter(3.82, "1", "steepness of that fall", above=0)
    PTH_commitment: Scalar = parameter(
        0.58479, "1", "greatest rise in commitment; fitted", at_least=0
    )
    PTH_lining: Scalar = parameter(
        1.1635, "1", "most OBa from lining cells, over normal; fitted", at_least=0
    )

    # The markers.
    CTX_floor: Scalar = parameter(
        0.17171, "1", "CTX without resorption; fitted", at_least=0, at_most=1
    )
    P1NP_floor: Scalar = parameter(
        0.1635, "1", "P1NP without formation; fitted", at_least=0, at_most=1
    )
    BSAP_floor: Scalar = parameter(
        0.3564, "1", "BSAP without formation; fitted", at_least=0, at_most=1
    )

    # The hip, and the background loss.
    hip_turnover: Scalar = parameter(
        1.3216, "1", "hip's turnover over the model's; fitted", at_least=0
    )
    hip_damping: Scalar = parameter(
        29.343, "1", "reduction, at the hip, of the turnover that PTH adds; fitted", at_least=0
    )
    k_mineral: Scalar = parameter(1.5623e-3, "1/day", "rate of mineralisation; fitted", at_least=0)
    mineral_new: Scalar = parameter(
        0.79798, "1", "mineral in new bone; fitted", at_least=0, at_most=1
    )
    BV_loss: Scalar = parameter(1.3661e-3, "%/day", "background loss at baseline; fitted")

    # The anabolic signal itself (Peterson and Riggs 2010). Production rates and half-effect levels
    # are not among these, because they follow from the baseline: see `_signal_rates`.
    D_Runx2: Scalar = parameter(
        0.125, "1/hour", "degradation rate of Runx2 without PTH", at_least=0
    )
    D_Runx2_PTH: Scalar = parameter(
        0.568, "1/hour", "degradation of Runx2 that baseline PTH adds", above=0
    )
    D_Runx2_PTH_max: Scalar = parameter(
        5.0, "1/hour", "most degradation of Runx2 that PTH adds", above="D_Runx2_PTH"
    )
    D_CREB: Scalar = parameter(2.79513e-3, "1/hour", "degradation rate of CREB", above=0)
    CREB_PTH: Scalar = parameter(
        0.5, "1", "share of baseline CREB that is due to PTH", above=0, at_most=1
    )
    CREB_PTH_max: Scalar = parameter(
        3.39745, "1", "most CREB that is due to PTH, over baseline", above="CREB_PTH"
    )
    D_Bcl2: Scalar = parameter(0.693, "1/hour", "degradation rate of Bcl-2", above=0)
    Bcl2_threshold: Scalar = parameter(
        90.0, "1", "Bcl-2 at which its effects begin; baseline is 100", at_least=0
    )

    observables: ClassVar = Buenzli2012.observables | {
        "woken": ("pM/day", "lining cells becoming osteoblasts"),
        "CTX": ("1", "CTX, as a ratio to baseline"),
        "P1NP": ("1", "P1NP, as a ratio to baseline"),
        "BSAP": ("1", "BSAP, as a ratio to baseline"),
        "BMD": ("1", "total-hip BMD, as a ratio to baseline"),
    }

    def states(self) -> dict[str, State]:
        """The 2012 model's states, the pool, the signal's three proteins, and two for the hip."""
        return super().states() | {
            "pool": State(1.0, "1", "pre-osteoclasts, as a ratio to OCp"),
            "Runx2": State(_RUNX2_BASELINE, "1", "Runx2 in osteoblasts"),
            "CREB": State(_CREB_BASELINE, "1", "CREB in osteoblasts"),
            "Bcl2": State(_BCL2_BASELINE, "1", "Bcl-2 in osteoblasts"),
            "hip_volume": State(
                1.0, "1", "the hip's bone volume, over baseline", kind="accumulator"
            ),
            "mineral": State(1.0, "1", "mean mineral content, over baseline", kind="accumulator"),
        }

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """The 2012 model's flows as the pool and the signal change them, and the added states."""
        signals = self.signals(y, u)
        flows = self.flows(y, u, signals)
        baseline = health_of(self)

        # RANKL sets the share of the pool that matures each day, so a fuller pool gives more.
        maturation_ratio = flows["recruited"] / baseline.flows["recruited"]
        flows["recruited"] *= y["pool"]

        # The effect only rises with Bcl-2, so the solver need not search its steps for a band.
        anabolic = self._anabolic_effect(gradual(y["Bcl2"]))
        flows |= self._anabolic_flows(flows, anabolic, baseline.flows["matured"])
        cells = remodelling_terms(self, y, signals, flows)

        resorption_ratio = y["OCa"] / self.OCa_bar
        formation_ratio = y["OBa"] / self.OBa_bar
        # The background loss follows resorption, so a drug that stops the one stops the other.
        bone_gain = cells.rates["BV_change"] - self.BV_loss * resorption_ratio
        PTH_ratio = (signals["PTH"] + u["PTH_agonist"]) / baseline.signals["PTH"]
        rates = {
            **cells.rates,
            "OBa": cells.rates["OBa"] + flows["woken"],
            "BV_change": bone_gain,
            "pool": self._pool_rate(y["pool"], maturation_ratio),
            **self._signal_rates(y, PTH_ratio),
            **self._hip_rates(y["mineral"], bone_gain, anabolic, resorption_ratio, formation_ratio),
        }
        measured = {
            "CTX": _marker(self.CTX_floor, resorption_ratio),
            "P1NP": _marker(self.P1NP_floor, formation_ratio),
            "BSAP": _marker(self.BSAP_floor, formation_ratio),
            "BMD": y["hip_volume"] * y["mineral"],
        }
        return Terms(rates, {**measured, **cells.observed})

    def _pool_rate(self, pool: Scalar, maturation_ratio: Scalar) -> Scalar:
        """A steady supply of pre-osteoclasts, less those that leave.

        At baseline a share `g_pool` leave by maturing, and the others in ways that RANKL does not
        touch. With no RANKL at all, the pool therefore fills to `1 / (1 - g_pool)`.
        """
        leaving = 1 - self.g_pool + self.g_pool * maturation_ratio
        return self.k_pool * (1 - pool * leaving)

    def _signal_rates(self, y: Values, PTH_ratio: Scalar) -> dict[str, Scalar]:
        """The anabolic signal, under PTH at `PTH_ratio` times its baseline.

        Two transcription factors together make Bcl-2, a protein that holds off apoptosis. PTH
        degrades one, Runx2, within hours, and raises the other, CREB, over weeks. Between
        injections Runx2 recovers while CREB stays high, so their product rises. An infusion keeps
        Runx2 down.

        Each protein is made as fast as it is lost at baseline, whatever the parameters are.
        """
        Runx2_production = _RUNX2_BASELINE * (self.D_Runx2 + self.D_Runx2_PTH)
        Runx2_degradation = self.D_Runx2 + _saturating(
            PTH_ratio, at_baseline=self.D_Runx2_PTH, maximum=self.D_Runx2_PTH_max
        )
        CREB_from_PTH = _saturating(PTH_ratio, at_baseline=self.CREB_PTH, maximum=self.CREB_PTH_max)
        CREB_target = _CREB_BASELINE * (1 - self.CREB_PTH + CREB_from_PTH)
        return {
            "Runx2": _HOURS_PER_DAY * (Runx2_production - Runx2_degradation * y["Runx2"]),
            "CREB": _HOURS_PER_DAY * self.D_CREB * (CREB_target - y["CREB"]),
            "Bcl2": _HOURS_PER_DAY * self.D_Bcl2 * (y["Runx2"] * y["CREB"] - y["Bcl2"]),
        }

    def _anabolic_effect(self, Bcl2: Scalar) -> Scalar:
        """The share of its greatest effect that Bcl-2 has: a Hill function above a threshold."""
        # A smooth max(0, Bcl2 - threshold). The published switch has no gradient, and a power of a
        # negative excess would be NaN.
        threshold = self.Bcl2_threshold
        excess = (Bcl2 - threshold + jnp.sqrt((Bcl2 - threshold) ** 2 + _THRESHOLD_WIDTH**2)) / 2
        return act(jnp.exp(self.Bcl2_hill * jnp.log(excess / self.Bcl2_half)))

    def _anabolic_flows(
        self, flows: Values, anabolic: Scalar, matured_at_baseline: Scalar
    ) -> dict[str, Scalar]:
        """The three ways in which the signal adds osteoblasts, at a share `anabolic` of its effect.

        More progenitors commit, fewer osteoblasts die, and the lining cells that cover quiet bone
        wake as osteoblasts. The signal has a small effect even at baseline, of which the derived
        rates know nothing. That is cancelled here, or baseline would not be a steady state.
        """
        at_baseline = self._anabolic_effect(_BCL2_BASELINE)

        commitment = (1 + self.PTH_commitment * anabolic) / (1 + self.PTH_commitment * at_baseline)
        committed = flows["committed"] * commitment

        apoptosis = (1 - self.Bcl2_effect * anabolic) / (1 - self.Bcl2_effect * at_baseline)
        # The last factor removes as many osteoblasts as lining cells add at baseline.
        OBa_lost = flows["OBa_lost"] * apoptosis * (1 + self.PTH_lining * at_baseline)

        woken = self.PTH_lining * anabolic * matured_at_baseline
        return {"committed": committed, "OBa_lost": OBa_lost, "woken": woken}

    def _hip_rates(
        self,
        mineral: Scalar,
        bone_gain: Scalar,
        anabolic: Scalar,
        resorption_ratio: Scalar,
        formation_ratio: Scalar,
    ) -> dict[str, Scalar]:
        """The hip's volume and mineral content, as the skeleton gains `bone_gain` % a day."""
        # Markers come from the whole skeleton, and most of the turnover that PTH adds is elsewhere.
        # This form of the damping is empirical.
        damping = 1 + self.hip_damping * anabolic * resorption_ratio
        hip_per_percent = self.hip_turnover / damping / _PERCENT

        # New bone holds less mineral than old, so formation dilutes it. The second term is the
        # mineralisation that makes up for that at baseline. With less formation, mineral rises.
        dilution = formation_ratio * (mineral - self.mineral_new) - (1 - self.mineral_new)
        return {
            "hip_volume": hip_per_percent * bone_gain,
            "mineral": self.k_mineral * (1 - mineral)
            - hip_per_percent * self.k_form * self.OBa_bar * dilution,
        }


def _saturating(PTH_ratio: Scalar, at_baseline: Scalar, maximum: Scalar) -> Scalar:
    """An effect of PTH that is `at_baseline` at a ratio of one, and rises towards `maximum`."""
    # This solves maximum * act(1 / half_effect) = at_baseline.
    half_effect = maximum / at_baseline - 1
    return maximum * act(PTH_ratio / half_effect)


def _marker(floor: Scalar, activity_ratio: Scalar) -> Scalar:
    """A marker over its baseline. A share `floor` of it stays when the cells do nothing."""
    return floor + (1 - floor) * activity_ratio
