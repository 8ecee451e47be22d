"""Writing SBML through libSBML."""

import re
import xml.sax.saxutils
from typing import Any

from bonejax.errors import InputError, require_extra


def sbml_id(name: str) -> str:
    """A name as SBML has it."""
    return name.replace(".", "_")


class Document:
    """An SBML model of parameters, rules and events."""

    def __init__(self) -> None:
        self.library = library = require_extra("libsbml", "sbml")
        self.document = library.SBMLDocument(3, 1)
        self.model = self.document.createModel()
        self.model.setId("_bonejax")
        day = self.model.createUnitDefinition()
        day.setId("day")
        unit = day.createUnit()
        unit.initDefaults()
        unit.setKind(library.UNIT_KIND_SECOND)
        unit.setMultiplier(86_400)
        self.model.setTimeUnits("day")
        self.names = {"time": "time"}
        self._parameters: dict[str, Any] = {}
        # The parser searches a model from end to end for each word of a formula, in case one of its
        # own, such as `pi`, is a parameter there. So it gets a model of only the ids that could be.
        self._plain_words = library.Model(3, 1)

    def declare(self, name: str, meaning: str, unit: str, value: Any = None) -> str:
        """Add a parameter, which is a constant if it has a value. Returns its id."""
        identifier = sbml_id(name)
        if not re.fullmatch(r"[A-Za-z_]\w*", identifier, re.ASCII):
            raise InputError(
                f"{name!r} cannot be an SBML id. Use ASCII letters, digits and underscores."
            )
        if identifier in self.names:
            raise InputError(
                f"{name} and {self.names[identifier]} would share the SBML id {identifier}. "
                "Rename one."
            )
        self.names[identifier] = name
        if "_" not in identifier:
            self._plain_words.createParameter().setId(identifier)
        entry = self.model.createParameter()
        self._parameters[identifier] = entry
        entry.setId(identifier)
        entry.setConstant(value is not None)
        if value is not None:
            entry.setValue(float(value))
        words = (meaning if unit in ("", "1") else f"{meaning} ({unit})").split()
        if note := " ".join(filter(str.isprintable, words)):
            text = xml.sax.saxutils.escape(note)
            entry.setNotes(f'<p xmlns="http://www.w3.org/1999/xhtml">{text}</p>')
        return identifier

    def add(self, kind: str, variable: str, formula: str) -> None:
        """Add a rule."""
        rule = getattr(self.model, f"create{kind}")()
        rule.setVariable(variable)
        rule.setMath(self._math(formula))

    def start(self, variable: str, formula: str, value: Any) -> None:
        """Give a variable its value on day 0."""
        self._parameters[variable].setValue(float(value))
        assignment = self.model.createInitialAssignment()
        assignment.setSymbol(variable)
        assignment.setMath(self._math(formula))

    def event(self, condition: str, variable: str, formula: str) -> None:
        """Add an event. It reads values as it runs, so that two doses at one instant add."""
        event = self.model.createEvent()
        event.setId(f"_event{self.model.getNumEvents()}")
        event.setUseValuesFromTriggerTime(False)
        trigger = event.createTrigger()
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        trigger.setMath(self._math(condition))
        assignment = event.createEventAssignment()
        assignment.setVariable(variable)
        assignment.setMath(self._math(formula))

    def text(self) -> str:
        """The XML."""
        return self.library.writeSBMLToString(self.document)

    def _math(self, formula: str) -> Any:
        tree = self.library.parseL3FormulaWithModel(formula, self._plain_words)
        if tree is None:
            raise InputError(f"SBML cannot hold a formula: {self.library.getLastParseL3Error()}")
        return tree
