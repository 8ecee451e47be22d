"""What a model or an intervention describes itself with: its states, and its equations' terms."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from jax.typing import ArrayLike

Values = Mapping[str, Any]
NOTHING: Values = MappingProxyType({})
# A density can regrow from far below normal, and its relative error then grows with it.
DENSITY_FLOOR = 1e-12
# The kinds of state that may be negative.
SIGNED_KINDS = ("signed", "accumulator")


class State(NamedTuple):
    """A quantity that a differential equation governs.

    Attributes:
        initial: Its value on day 0.
        unit: Such as `"pM"`.
        meaning: A few words, for tables and files.
        scale: Its usual size, for the solver's tolerances. By default the initial value's
            size, or 1 if that is zero.
        kind: A `"density"` can regrow from a tiny value, so it is solved to a relative accuracy,
            and a steady state needs it positive. An `"amount"` may run down to zero. A `"signed"`
            state may be negative. An `"accumulator"` may be too, feeds back into nothing but
            accumulators, and has no steady value.
    """

    initial: ArrayLike
    unit: str = ""
    meaning: str = ""
    scale: ArrayLike | None = None
    kind: Literal["density", "amount", "signed", "accumulator"] = "density"


class Terms(NamedTuple):
    """What a part's equations give at one moment.

    Attributes:
        rates: Each state's time derivative, by the state's name.
        observed: Any other quantity that users may ask for, by name.
        inputs: From an intervention, what it adds to the model's inputs, by name.
    """

    rates: Values = NOTHING
    observed: Values = NOTHING
    inputs: Values = NOTHING
