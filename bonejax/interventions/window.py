"""What the interventions that act from a start to a stop have in common."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bonejax.core.parameters import parameter


def start_day() -> Any:
    """The declaration of `start`."""
    return parameter(0.0, "day", "when it starts")


def stop_day() -> Any:
    """The declaration of `stop`."""
    return parameter(float("inf"), "day", "when it stops", at_least="start", infinite=True)


def during(passed: Sequence[jax.Array], value: Any, otherwise: float) -> jax.Array:
    """`value` between the two switches, and `otherwise` outside them."""
    started, stopped = passed
    return jnp.where(started & ~stopped, value, otherwise)
