"""The 2012 model, with what trials in postmenopausal women demand of it."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from bonejax.core.parameters import Scalar, declarations, parameter
from bonejax.core.parts import State, Terms, Values
from bonejax.models.anabolic_signal import SIGNAL_STATES, signal_rates
from bonejax.models.binding import act
from bonejax.models.buenzli2012 import Buenzli2012
from bonejax.models.fitted import FITTED
from bonejax.numerics.integrator.inspection import gradual


def _fitted(name: str, unit: str, meaning: str, **rules: Any) -> Any:
    return parameter(FITTED[name], unit, f"{meaning}; fitted", **rules)


def _refitted(name: str) -> Any:
    """One of the 2012 model's parameters, with a fitted default."""
    known = declarations(Buenzli2012)[name]
    rules = {rule.words.replace(" ", "_"): rule.bound for rule in known.rules}
    return _fitted(name, known.unit, known.meaning, **rules)


class Postmenopausal(Buenzli2012):
    """A research model of treatment in postmenopausal women. It is not for clinical decisions.

    It adds four things to `Buenzli2012`: a pool of pre-osteoclasts that differentiation drains;
    the slow signal by which pulses of PTH favour osteoblasts (Peterson and Riggs 2010); the hip's
    volume and mineral; and a background loss. `CTX`, `P1NP`, `BSAP` and total-hip `BMD` are ratios
    to baseline. docs/treatments.md says what is published, what is ours, and what is fitted.

    >>> treated = bj.Scenario(bj.Postmenopausal(), drug=bj.Denosumab(days=[0, 180], mg=60))
    >>> run = bj.simulate(treated, 270)
    >>> bool(run["CTX"] < 0.25), bool(run["BMD"] > 1.02)
    (True, True)
    """

    _: dataclasses.KW_ONLY
    nu: Scalar = _refitted("nu")
    OBp_bar: Scalar = _refitted("OBp_bar")
    A_OCa: Scalar = _refitted("A_OCa")
    D_OBp: Scalar = _refitted("D_OBp")
    k_RANKL_OCp: Scalar = _refitted("k_RANKL_OCp")
    k_TGFb_OCa: Scalar = _refitted("k_TGFb_OCa")
    beta_OPG: Scalar = _refitted("beta_OPG")
    k_pool: Scalar = _fitted("k_pool", "1/day", "renewal of the OCp pool", above=0)
    g_pool: Scalar = _fitted("g_pool", "1", "share of OCp that differentiate", at_least=0, below=1)
    Bcl2_effect: Scalar = parameter(
        0.64, "1", "greatest fall in OBa apoptosis", at_least=0, below=1
    )
    Bcl2_half: Scalar = parameter(30.0, "1", "Bcl-2 over 90 for half that fall", above=0)
    Bcl2_hill: Scalar = parameter(3.82, "1", "steepness of that fall", above=0)
    PTH_commitment: Scalar = _fitted(
        "PTH_commitment", "1", "greatest rise in commitment", at_least=0
    )
    PTH_lining: Scalar = _fitted(
        "PTH_lining", "1", "most OBa from lining cells, over normal", at_least=0
    )
    CTX_floor: Scalar = _fitted("CTX_floor", "1", "CTX without resorption", at_least=0, at_most=1)
    P1NP_floor: Scalar = _fitted("P1NP_floor", "1", "P1NP without formation", at_least=0, at_most=1)
    BSAP_floor: Scalar = _fitted("BSAP_floor", "1", "BSAP without formation", at_least=0, at_most=1)
    hip_turnover: Scalar = _fitted(
        "hip_turnover", "1", "hip's turnover over the model's", at_least=0
    )
    hip_damping: Scalar = _fitted(
        "hip_damping", "1", "how far PTH's turnover misses the hip", at_least=0
    )
    k_mineral: Scalar = _fitted("k_mineral", "1/day", "rate of mineralisation", at_least=0)
    mineral_new: Scalar = _fitted("mineral_new", "1", "mineral in new bone", at_least=0, at_most=1)
    BV_loss: Scalar = _fitted("BV_loss", "%/day", "background loss at baseline")

    observables: ClassVar = Buenzli2012.observables | {
        "woken": ("pM/day", "lining cells becoming osteoblasts"),
        "CTX": ("1", "CTX, as a ratio to baseline"),
        "P1NP": ("1", "P1NP, as a ratio to baseline"),
        "BSAP": ("1", "BSAP, as a ratio to baseline"),
        "BMD": ("1", "total-hip BMD, as a ratio to baseline"),
    }

    def states(self) -> dict[str, State]:
        """The 2012 model's states, the pool, the signal's three steps, and the hip's two."""
        return super().states() | {
            "pool": State(1.0, "1", "pre-osteoclasts, as a ratio to OCp"),
            **SIGNAL_STATES,
            "hip_volume": State(
                1.0, "1", "the hip's bone volume, over baseline", kind="accumulator"
            ),
            "mineral": State(1.0, "1", "mean mineral content, over baseline", kind="accumulator"),
        }

    def equations(self, t: Scalar, y: Values, u: Values) -> Terms:
        """The 2012 model's flows as the pool and the signal change them, and the added states."""
        signals = self.signals(y, u)
        flow, (normal, normal_flow) = self.flows(y, u, signals), self._health()
        drain = flow["recruited"] / normal_flow["recruited"]
        flow["recruited"] *= y["pool"]
        # Each effect of the signal is taken relative to its small effect at baseline.
        signal = self._anabolic(gradual(y["Bcl2"]))
        resting = self._anabolic(SIGNAL_STATES["Bcl2"].initial)
        flow["committed"] *= (1 + self.PTH_commitment * signal) / (
            1 + self.PTH_commitment * resting
        )
        flow["OBa_lost"] *= (1 - self.Bcl2_effect * signal) / (1 - self.Bcl2_effect * resting)
        flow["OBa_lost"] *= 1 + self.PTH_lining * resting
        flow["woken"] = self.PTH_lining * signal * normal_flow["matured"]
        cells = self._balance(y, signals, flow)

        resorbing, forming = y["OCa"] / self.OCa_bar, y["OBa"] / self.OBa_bar
        gained = cells.rates["BV_change"] - self.BV_loss * resorbing
        # Markers come from the whole skeleton, and most of the turnover that PTH adds is elsewhere.
        hip = self.hip_turnover / (1 + self.hip_damping * signal * resorbing) / 100
        # Mineral relaxes upwards, and new bone dilutes it. The two balance at baseline.
        diluted = forming * (y["mineral"] - self.mineral_new) - (1 - self.mineral_new)
        rates = {
            "OBa": cells.rates["OBa"] + flow["woken"],
            "BV_change": gained,
            "pool": self.k_pool * (1 - y["pool"] * (1 - self.g_pool + self.g_pool * drain)),
            **signal_rates(y, (signals["PTH"] + u["PTH_agonist"]) / normal["PTH"]),
            "hip_volume": hip * gained,
            "mineral": self.k_mineral * (1 - y["mineral"])
            - hip * self.k_form * self.OBa_bar * diluted,
        }
        markers = {
            "CTX": self.CTX_floor + (1 - self.CTX_floor) * resorbing,
            "P1NP": self.P1NP_floor + (1 - self.P1NP_floor) * forming,
            "BSAP": self.BSAP_floor + (1 - self.BSAP_floor) * forming,
            "BMD": y["hip_volume"] * y["mineral"],
        }
        return Terms({**cells.rates, **rates}, {**markers, **cells.observed})

    def _anabolic(self, Bcl2: Any) -> Scalar:
        """The share of its greatest effect that Bcl-2 has."""
        # A smooth positive part: the original's switch has no gradient, and a bare power is NaN.
        excess = (Bcl2 - 90 + jnp.sqrt((Bcl2 - 90) ** 2 + 4)) / 2
        return act(jnp.exp(self.Bcl2_hill * jnp.log(excess / self.Bcl2_half)))
