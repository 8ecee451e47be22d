"""The slow signal by which pulses of PTH favour osteoblasts (Peterson and Riggs 2010)."""

from bonejax.core.parameters import Scalar
from bonejax.core.parts import State, Values
from bonejax.models.binding import act

_HOURS = 24.0
SIGNAL_STATES = {
    "Runx2": State(10.0, "1", "Runx2 in osteoblasts"),
    "CREB": State(10.0, "1", "CREB in osteoblasts"),
    "Bcl2": State(100.0, "1", "Bcl-2 in osteoblasts"),
}


def signal_rates(y: Values, P: Scalar) -> dict[str, Scalar]:
    """PTH, at `P` times its baseline, degrades Runx2 quickly and raises CREB slowly."""
    degraded = 0.125 + 5 * act(P / (5 / 0.568 - 1))
    raised = 10 * (0.5 + 3.39745 * act(P / (3.39745 / 0.5 - 1)))
    return {
        "Runx2": _HOURS * (6.93 - degraded * y["Runx2"]),
        "CREB": _HOURS * 0.00279513 * (raised - y["CREB"]),
        "Bcl2": _HOURS * 0.693 * (y["Runx2"] * y["CREB"] - y["Bcl2"]),
    }
