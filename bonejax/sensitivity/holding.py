"""What stays fixed while a parameter changes."""

from typing import Any

from bonejax.core.assembly import initial_values
from bonejax.core.names import INITIAL, derived
from bonejax.core.scenario import Scenario, as_scenario


def held(subject: Any, rebalance: bool) -> Scenario:
    """The scenario. Without rebalancing, its derived rates and its start stay as they are now."""
    scenario = as_scenario(subject)
    if rebalance:
        return scenario
    starts = {INITIAL + name: value for name, value in initial_values(scenario).items()}
    return scenario.replace({name: scenario[name] for name in derived(scenario)} | starts)
