"""The error for a failed solve. Under a JAX transformation nothing can raise, and it is NaN."""

import jax
import numpy as np

from bonejax.core import assembly
from bonejax.core.arrays import is_traced
from bonejax.core.scenario import Scenario
from bonejax.core.validity import check_values
from bonejax.errors import SolveError
from bonejax.status import Status


def raise_if_failed(what: str, scenario: Scenario, status: jax.Array, value: jax.Array) -> None:
    """Raise for a failure, unless the result belongs to a JAX transformation."""
    if is_traced(status) or is_traced(value):
        return
    # JAX's own wait hears Ctrl-C, and NumPy's would not.
    code = int(np.asarray(status.block_until_ready()))
    if not code:
        return
    cause = Status(code)
    if cause is Status.INVALID_PARAMETER:
        check_values(scenario)
    detail = _sinks(scenario) if cause is Status.NEGATIVE_LIGAND else ""
    raise SolveError(f"{what}: {cause.message}{detail}. This is {scenario!r}.", cause)


def _sinks(scenario: Scenario) -> str:
    days, y = np.array(assembly.switches(scenario)), assembly.initial_values(scenario)
    strongest: dict[str, float] = {}
    for day in np.unique(np.append(days[np.isfinite(days)], 0).clip(0)):
        for name, rate in assembly.evaluate(scenario, days <= day, day, y).inputs.items():
            strongest[name] = min(strongest.get(name, 0.0), float(rate))
    sinks = [f"{name} is supplied at {rate:g}" for name, rate in strongest.items() if rate < 0]
    return f" ({', '.join(sinks)})" if sinks else ""
