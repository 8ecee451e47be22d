"""Why a computation failed, in a form that survives `jit` and `vmap`."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of one solve. Zero is success, and a number never changes its meaning.

    >>> bj.Status(4).name
    'MAX_STEPS'
    """

    SUCCESS = 0
    INVALID_PARAMETER = 1
    INVALID_TIMES = 2
    NOT_FINITE = 3
    MAX_STEPS = 4
    STEP_TOO_SMALL = 5
    NEGATIVE_LIGAND = 6
    NO_POSITIVE_STATE = 7
    UNSTABLE = 8
    INPUTS_NEVER_SETTLE = 9
    NEGATIVE_STATE = 10
    NOT_COMPUTED = 11
    DEPENDS_ON_HISTORY = 12

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "success",
    Status.INVALID_PARAMETER: "a parameter, perturbed or not, is outside its allowed range",
    Status.INVALID_TIMES: "a time is negative or not finite; times are days from day 0",
    Status.NOT_FINITE: "a value is not finite; look for parameters of extreme size",
    Status.MAX_STEPS: "the solver reached its step limit; raise max_steps or loosen rtol",
    Status.STEP_TOO_SMALL: (
        "the step size fell to zero; the solution may blow up here, or rtol is too tight"
    ),
    Status.NEGATIVE_LIGAND: (
        "a sink removes more of a ligand than the bone makes, so its concentration turns "
        "negative; use a weaker sink"
    ),
    Status.NO_POSITIVE_STATE: (
        "no stable positive state: the cells die out or never come to rest; "
        "use simulate to see what they do"
    ),
    Status.UNSTABLE: (
        "the steady state that health leads to is unstable; use simulate to see what the cells do"
    ),
    Status.INPUTS_NEVER_SETTLE: (
        "the inputs never settle, so there is no steady state; give the intervention an end, "
        "or use simulate"
    ),
    Status.NEGATIVE_STATE: (
        "the equations drive a state below zero; mend them, or declare that state as signed"
    ),
    Status.NOT_COMPUTED: "the sweep stopped before this point; run it again to resume",
    Status.DEPENDS_ON_HISTORY: (
        "the states keep all that an input gave or took before it stopped, so where they rest "
        "depends on the run's history; use simulate"
    ),
}


def failing(condition: ArrayLike, status: Status) -> jax.Array:
    """`status` where the condition holds, and success elsewhere."""
    return lax.select(condition, np.int32(status), np.int32(Status.SUCCESS))


def first_failure(*statuses: ArrayLike) -> jax.Array:
    """The first status that is not success, so that a cause hides its consequences."""
    result = jnp.asarray(statuses[-1], jnp.int32)
    for status in reversed(statuses[:-1]):
        result = lax.select(status != 0, jnp.asarray(status, jnp.int32), result)
    return result
