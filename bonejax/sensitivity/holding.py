"""What stays fixed while a parameter changes."""

from collections.abc import Iterable
from typing import Any

from bonejax.core.assembly import initial_values
from bonejax.core.scenario import INITIAL, Scenario, as_scenario, canonical, derived
from bonejax.errors import InputError
from bonejax.outputs import Output
from bonejax.sensitivity.results import named_like


class Holding:
    """A scenario, and what follows a change in it so that health stays as it is.

    Attributes:
        scenario: The scenario to change. Without rebalancing, its derived rates and its start are
            fixed at their present values.
        followers: The parameters that are set so that formation equals resorption.
    """

    def __init__(self, subject: Any, rebalance: bool, balance_bone: bool) -> None:
        if balance_bone and not rebalance:
            raise InputError(
                "Bone cannot be held in balance without rebalancing, since the cells then leave "
                "their nominal densities. Choose one of balance_bone=True (--balance-bone) and "
                "rebalance=False (--no-rebalance)."
            )
        scenario = as_scenario(subject)
        balancing = _bone_balance(scenario) if balance_bone else {}
        if not rebalance:
            scenario = _with_health_fixed(scenario)
        self.scenario = scenario.replace(balancing)
        self.followers = tuple(balancing)
        self.attrs = {"rebalance": int(rebalance)} | ({"balance_bone": 1} if balance_bone else {})

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to vary a parameter that follows the others."""
        for name in names:
            if canonical(self.scenario, name) in self.followers:
                raise InputError(
                    f"{name} follows the other parameters while bone is held in balance, so it "
                    "cannot vary as well. Leave it out, or leave out balance_bone (--balance-bone)."
                )

    def output(self, output: Output) -> Output:
        """The output of a changed scenario, once the followers have followed."""
        if not self.followers or not callable(output):  # evaluating it explains what is wrong
            return output

        def balanced(scenario: Scenario) -> Any:
            return output(scenario.replace(_bone_balance(scenario)))

        return named_like(output, balanced)


def _with_health_fixed(scenario: Scenario) -> Scenario:
    starts = {INITIAL + name: value for name, value in initial_values(scenario).items()}
    return scenario.replace({name: scenario[name] for name in derived(scenario)} | starts)


def _bone_balance(scenario: Scenario) -> dict[str, Any]:
    model = scenario.model
    if not hasattr(model, "bone_balance"):
        raise InputError(
            f"{type(model).__name__} does not say how to hold bone in balance. Give it a method "
            "bone_balance(self) that returns the values, by name, that make formation equal "
            "resorption in health."
        )
    return model.bone_balance()
