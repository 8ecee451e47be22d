"""The base case of a sensitivity analysis: the scenario that is varied, and what is held fixed.

"The effect of a parameter" has no one meaning in a model that derives some of its rates from
health. Two options choose among three:

- By default the derived rates and the initial state follow each change, so that health stays a
  steady state. That compares two healthy bones.
- With `rebalance=False` they keep their present values. That is a patient in whom the parameter
  changes.
- With `balance_bone=True` the parameters that the model's `bone_balance` names follow too, so that
  healthy formation stays equal to resorption. Otherwise a drift can swamp every other effect.
"""

from collections.abc import Iterable, Mapping

from jax.typing import ArrayLike
from jaxtyping import PyTree

from bonejax.core.parts import Model
from bonejax.core.scenario import Scenario, as_scenario, canonical, with_formulas_frozen
from bonejax.errors import InputError
from bonejax.outputs import Output, named_like


class BaseCase:
    """A scenario to vary, and what follows a change in it.

    Attributes:
        scenario: The scenario to change. Without rebalancing, its derived rates and its initial
            state are fixed at their present values.
        followers: The parameters that are set so that formation equals resorption.
        attrs: The options, as a result records them. They are integers, which any format holds.
    """

    def __init__(self, subject: Scenario | Model, rebalance: bool, balance_bone: bool) -> None:
        if balance_bone and not rebalance:
            raise InputError(
                "Bone cannot be held in balance without rebalancing, since the cells then leave "
                "their nominal densities. Choose one of balance_bone=True (--balance-bone) and "
                "rebalance=False (--no-rebalance)."
            )
        scenario = as_scenario(subject)
        if not rebalance:
            scenario = with_formulas_frozen(scenario)
        balancing_values = _bone_balance(scenario) if balance_bone else {}
        self.scenario = scenario.replace(balancing_values)
        self.followers = tuple(balancing_values)
        self.attrs = {"rebalance": int(rebalance)}
        if balance_bone:
            self.attrs["balance_bone"] = 1

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to vary a parameter that follows the others."""
        for name in names:
            if canonical(self.scenario, name) in self.followers:
                raise InputError(
                    f"{name} follows the other parameters while bone is held in balance, so it "
                    "cannot vary as well. Leave it out, or leave out balance_bone (--balance-bone)."
                )

    def balanced(self, output: Output) -> Output:
        """The output, made to set the followers first in whatever scenario it is given."""
        # What is not callable is left as it is, for `evaluate` to refuse with its own message.
        if not self.followers or not callable(output):
            return output

        def balanced_output(scenario: Scenario) -> PyTree:
            return output(scenario.replace(_bone_balance(scenario)))

        return named_like(output, balanced_output)


def _bone_balance(scenario: Scenario) -> Mapping[str, ArrayLike]:
    """The values, by name, that make healthy formation equal resorption."""
    model = scenario.model
    if not hasattr(model, "bone_balance"):
        raise InputError(
            f"{type(model).__name__} does not say how to hold bone in balance. Give it a method "
            "bone_balance(self) that returns the values, by name, that make formation equal "
            "resorption in health."
        )
    return model.bone_balance()
