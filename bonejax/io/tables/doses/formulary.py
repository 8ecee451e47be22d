"""The drugs that a dose table may name, and how each is given a schedule.

They are the built-in drugs, those that the base scenario has, and those that the user passes.
Of two with one name, the later in that list is taken.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bonejax.core.arrays import as_leaf
from bonejax.core.parameters import check, declarations
from bonejax.core.parts import Intervention, replace_unchecked
from bonejax.core.scenario import Scenario
from bonejax.errors import InputError, expect
from bonejax.interventions.schedules import Drug, amounts_field, brand_names
from bonejax.io.scenario_file import BUILT_IN_TYPES
from bonejax.io.tables.sheets import tidy

# A drug as the user gives it: a class, an instance whose other parameters are kept, or a name.
DrugSpec = type[Intervention] | Intervention | str

_BUILT_IN_DRUGS = {cls.__name__.lower(): cls for cls in BUILT_IN_TYPES if issubclass(cls, Drug)}


class Entry(NamedTuple):
    """One drug.

    Attributes:
        name: Its name in a scenario.
        template: Its class, or an instance whose other parameters are to be kept.
        amounts: The parameter that holds its amounts.
        unit: The unit of those.
    """

    name: str
    template: type[Intervention] | Intervention
    amounts: str
    unit: str

    def with_doses(self, days: np.ndarray, amounts: np.ndarray) -> Intervention:
        """The drug with this schedule, in place of any that it had."""
        schedule = {"days": days, self.amounts: amounts}
        if isinstance(self.template, type):
            return self.template(**schedule)
        # As `Scenario.replace` does, this leaves alone what the drug's constructor has worked out.
        leaves = {name: as_leaf(name, value, many=True) for name, value in schedule.items()}
        drug = replace_unchecked(self.template, leaves)
        check(drug, leaves, prefix=f"{self.name}.")
        return drug


class Formulary:
    """The drugs, by any of their names, in any letter case."""

    def __init__(self, base: Scenario, own: Mapping[str, DrugSpec]) -> None:
        expect(own, Mapping, 'drugs takes a dict, such as {"mydrug": MyDrug}')
        self._base = base
        self._entries: dict[str, Entry] = {}
        self._aliases: dict[str, str] = {}
        for name, cls in _BUILT_IN_DRUGS.items():
            # Giving an instance its doses is quicker than building one, which checks every field.
            self._add(name, cls(days=[]))
            self._aliases |= {_spelling(brand): name for brand in brand_names(cls)}
        for name, intervention in base.interventions.items():
            if amounts_field(type(intervention)):
                self._add(name, intervention)
        for name, drug in own.items():
            if not isinstance(drug, str):
                known = self._entries.get(_spelling(name))
                self._add(known.name if known else _spelling(name), drug)
        for alias, drug in own.items():
            if isinstance(drug, str):
                self._aliases[_spelling(alias)] = _spelling(self.require(drug, "drugs").name)

    def _add(self, name: str, template: type[Intervention] | Intervention) -> None:
        cls = template if isinstance(template, type) else type(template)
        amounts = amounts_field(cls) if issubclass(cls, Intervention) else None
        if amounts is None:
            raise InputError(
                f"drugs[{name!r}] = {template!r:.60} is no drug. Give an intervention that has "
                "doses, and two parameters that are lists: `days`, and the amounts."
            )
        unit = declarations(cls)[amounts].unit
        self._entries[_spelling(name)] = Entry(name, template, amounts, unit)
        self._aliases.pop(_spelling(name), None)

    def find(self, name: str) -> Entry | None:
        """The drug of a name, if there is one."""
        spelling = _spelling(name)
        return self._entries.get(self._aliases.get(spelling, spelling))

    def require(self, name: str, option: str) -> Entry:
        """The drug that an option names."""
        expect(name, str, f"{option} takes a drug's name, such as 'denosumab'")
        entry = self.find(name)
        if entry is None:
            raise InputError(f"In the {option} option, {self.describe_unknown(name)}")
        return entry

    def describe_unknown(self, name: str) -> str:
        """The cause and the remedy, for a name that is no drug's."""
        known = ", ".join(sorted(entry.name for entry in self._entries.values()))
        return (
            f"{name!r:.60} is not a known drug. Those known are: {known}. In Python, drugs= "
            "adds your own, or another name for one of those."
        )

    def check_base(self, given: Collection[Entry]) -> None:
        """Refuse a base scenario that would double a table's drug, or lose another part to it."""
        names = {entry.name for entry in given}
        for name, intervention in self._base.interventions.items():
            if name in names and not amounts_field(type(intervention)):
                raise InputError(
                    f"The scenario's {name} is no drug, and the table gives a drug of that name. "
                    "Rename it in the scenario."
                )
            same = [entry.name for entry in given if _is_same_drug(intervention, entry)]
            if same and name not in names:
                raise InputError(
                    f"The scenario gives {same[0]} under the name {name!r}, and the table gives "
                    f"it too, so the arms would get both. Name it {same[0]} to have the table "
                    "set its doses. If both are meant, add it to each arm afterwards."
                )


def _is_same_drug(intervention: Intervention, entry: Entry) -> bool:
    """Whether both are one built-in drug. A user's class may well serve for several drugs."""
    cls = _BUILT_IN_DRUGS.get(entry.name.lower())
    return cls is not None and isinstance(intervention, cls)


def _spelling(name: object) -> str:
    """A drug's name in lower case, with underscores between its words, as a scenario needs it."""
    return re.sub(r"\W+", "_", tidy(name).lower()).strip("_")
