"""An SBML document, built through libSBML from names and formulas in text."""

import re
import xml.sax.saxutils
from typing import TYPE_CHECKING, SupportsFloat

from bonejax.errors import InputError, require_extra

if TYPE_CHECKING:
    import libsbml

_SECONDS_PER_DAY = 24 * 60 * 60


def sbml_id(name: str) -> str:
    """A name as SBML has it. An id cannot hold a dot."""
    return name.replace(".", "_")


class Document:
    """An SBML Level 3 model of parameters, rules and events, with time in days.

    Every quantity is an SBML parameter, states too: the equations are rates, and not reactions
    between species. The methods take our names, and formulas that refer to ids.
    """

    def __init__(self) -> None:
        self._libsbml = require_extra("libsbml", "sbml")
        self._document = self._libsbml.SBMLDocument(3, 1)  # level 3, version 1
        self._model = self._document.createModel()
        self._model.setId("_bonejax")
        self._set_time_unit_to_day()
        # In a formula `time` is the clock, so nothing else may take that id.
        self._names_by_id = {"time": "time"}
        self._parameters_by_id: dict[str, libsbml.Parameter] = {}
        # The parser searches a model from end to end for each word of a formula, in case one of its
        # own, such as `pi`, is a parameter there. With thousands of doses that takes quadratic
        # time, so it gets a model of only the ids that could be: those without an underscore.
        self._model_for_parser = self._libsbml.Model(3, 1)

    def _set_time_unit_to_day(self) -> None:
        day = self._model.createUnitDefinition()
        day.setId("day")
        seconds = day.createUnit()
        seconds.initDefaults()
        seconds.setKind(self._libsbml.UNIT_KIND_SECOND)
        seconds.setMultiplier(_SECONDS_PER_DAY)
        self._model.setTimeUnits("day")

    def declare(
        self, name: str, meaning: str = "", unit: str = "", value: SupportsFloat | None = None
    ) -> None:
        """Add a parameter, which is a constant if it has a value."""
        identifier = self._claim_id(name)
        if "_" not in identifier:
            self._model_for_parser.createParameter().setId(identifier)
        parameter = self._model.createParameter()
        self._parameters_by_id[identifier] = parameter
        parameter.setId(identifier)
        parameter.setConstant(value is not None)
        if value is not None:
            parameter.setValue(float(value))
        if note := _note(meaning, unit):
            parameter.setNotes(_paragraph(note))

    def set_note(self, text: str) -> None:
        """Give the whole model a note."""
        self._model.setNotes(_paragraph(text))

    def _claim_id(self, name: str) -> str:
        identifier = sbml_id(name)
        if not re.fullmatch(r"[A-Za-z_]\w*", identifier, re.ASCII):
            raise InputError(
                f"{name!r} cannot be an SBML id. Use ASCII letters, digits and underscores."
            )
        if identifier in self._names_by_id:
            raise InputError(
                f"{name} and {self._names_by_id[identifier]} would share the SBML id {identifier}. "
                "Rename one."
            )
        self._names_by_id[identifier] = name
        return identifier

    def add_assignment_rule(self, name: str, formula: str) -> None:
        """Make a variable equal a formula at all times."""
        rule = self._model.createAssignmentRule()
        rule.setVariable(sbml_id(name))
        rule.setMath(self._parse(formula))

    def add_rate_rule(self, name: str, formula: str) -> None:
        """Give a variable its time derivative."""
        rule = self._model.createRateRule()
        rule.setVariable(sbml_id(name))
        rule.setMath(self._parse(formula))

    def set_initial(self, name: str, formula: str, value: SupportsFloat) -> None:
        """Give a variable its value on day 0: a number, and the formula that overrides it."""
        self._parameters_by_id[sbml_id(name)].setValue(float(value))
        assignment = self._model.createInitialAssignment()
        assignment.setSymbol(sbml_id(name))
        assignment.setMath(self._parse(formula))

    def add_event(self, condition: str, name: str, formula: str) -> None:
        """Set a variable to a formula at the moment that a condition turns true."""
        event = self._model.createEvent()
        event.setId(f"_event{self._model.getNumEvents()}")
        # It reads values as it runs, so that two doses at one instant add.
        event.setUseValuesFromTriggerTime(False)
        trigger = event.createTrigger()
        # A condition that already holds on day 0 does not fire it.
        trigger.setInitialValue(True)
        trigger.setPersistent(True)
        trigger.setMath(self._parse(condition))
        assignment = event.createEventAssignment()
        assignment.setVariable(sbml_id(name))
        assignment.setMath(self._parse(formula))

    def text(self) -> str:
        """The XML."""
        return self._libsbml.writeSBMLToString(self._document)

    def _parse(self, formula: str) -> "libsbml.ASTNode":
        tree = self._libsbml.parseL3FormulaWithModel(formula, self._model_for_parser)
        if tree is None:
            raise InputError(f"SBML cannot hold a formula: {self._libsbml.getLastParseL3Error()}")
        return tree


def _note(meaning: str, unit: str) -> str:
    """A parameter's meaning and unit, without the characters that XML cannot hold."""
    text = meaning if unit in ("", "1") else f"{meaning} ({unit})"
    printable_words = filter(str.isprintable, text.split())
    return " ".join(printable_words)


def _paragraph(text: str) -> str:
    return f'<p xmlns="http://www.w3.org/1999/xhtml">{xml.sax.saxutils.escape(text)}</p>'
