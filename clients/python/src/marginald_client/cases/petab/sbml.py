"""Split an SBML model in two: one that gives initial values, and one that goes on from any state.

The second can then be started anew at each change of conditions, with no recompiling. Throughout,
a species' value is what it is in SBML's formulas: its concentration, or else its amount.
"""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import libsbml

from marginald_client.cases.petab.plan import START, Dynamics
from marginald_client.programs import files
from marginald_client.programs.errors import SetupError


class SbmlModel:
    """A model's identifiers, by what may be done with them, and its two halves."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self._document = _read(path)
        model = self._model = self._document.getModel()
        self._refuse_unsupported()
        species = {each.getId() for each in model.getListOfSpecies()}
        rules = list(model.getListOfRules())
        assigned = {rule.getVariable() for rule in rules if rule.isAssignment()}
        self.computed = assigned | {each.getId() for each in model.getListOfReactions()}
        """Those whose value follows from the others', and so cannot be set."""
        self.variables = species | {rule.getVariable() for rule in rules}
        """Those that may change with time."""
        for event in model.getListOfEvents():
            self.variables |= {each.getVariable() for each in event.getListOfEventAssignments()}
        self.used = self.variables | self.computed
        """All but the parameters that take no part in a simulation."""
        self.used |= {each.getId() for each in model.getListOfCompartments()}
        self.used |= {each.getSymbol() for each in model.getListOfInitialAssignments()}
        self.used |= {each.getConversionFactor() for each in (model, *model.getListOfSpecies())}
        self.used |= {
            node.getName() for node in _nodes(model) if node.getType() == libsbml.AST_NAME
        }
        self.unused = {
            each.getId(): each.getValue()
            for each in model.getListOfParameters()
            if each.getId() not in self.used
        }
        """The other parameters, with their values."""

    def initial_values(self, given: Collection[str]) -> str:
        """SBML with a parameter for each identifier. Once `given` are set, the others follow."""
        document = libsbml.SBMLDocument(3, 2)
        static = document.createModel()
        for name, formula in self._initial_formulas():
            if name in given:
                _add_parameter(static, name)
            elif formula is None:
                raise SetupError(
                    f"{name} has no value in {self._name}. Give it one there, or in the parameter "
                    "table, or in each experiment's first condition."
                )
            elif isinstance(formula, float):
                _add_parameter(static, name, formula)
            else:
                _add_parameter(static, name, formula=formula)
        return str(libsbml.writeSBMLToString(document))

    def dynamics(self) -> Dynamics:
        """The model with no initial assignments, and with a clock that starts at each period."""
        document = self._document.clone()
        model = document.getModel()
        model.getListOfInitialAssignments().clear()
        for each in model.getListOfParameters():
            each.setValue(1.0)
        for each in model.getListOfCompartments():
            each.setSize(1.0)
        for each in model.getListOfSpecies():
            each.setInitialAmount(1.0)
        for node in [node for node in _nodes(model) if node.getType() == libsbml.AST_NAME_TIME]:
            clock = node.deepCopy()
            node.setType(libsbml.AST_PLUS)
            node.addChild(clock)
            node.addChild(libsbml.parseL3Formula(START))
        _add_parameter(model, START)
        triggers = [_gate(model, event, n) for n, event in enumerate([*model.getListOfEvents()])]
        own = self._model
        parts = *own.getListOfParameters(), *own.getListOfCompartments(), *own.getListOfSpecies()
        state = self.used - self.computed
        settable = [each.getId() for each in parts if each.getId() in state]
        concentrations = {
            each.getId() for each in own.getListOfSpecies() if _is_concentration(each)
        }
        return Dynamics(
            libsbml.writeSBMLToString(document),
            sorted(settable, key=concentrations.__contains__),  # volumes must be set before them
            concentrations,
            self.variables - self.computed,
            triggers,
        )

    def _initial_formulas(self) -> Iterator[tuple[str, Any]]:
        """Each identifier, with the number or the formula of its initial value, or None."""
        model = self._model
        values: dict[str, Any] = {}
        for each in model.getListOfParameters():
            if each.getId() in self.used:
                values[each.getId()] = each.getValue() if each.isSetValue() else None
        for each in model.getListOfCompartments():
            values[each.getId()] = each.getSize() if each.isSetSize() else 1.0
        values |= {each.getId(): _initial_value(each) for each in model.getListOfSpecies()}
        for reaction in model.getListOfReactions():
            law = reaction.getKineticLaw()
            values[reaction.getId()] = law.getMath() if law and law.isSetMath() else 0.0
        values |= {each.getId(): each.getStoichiometry() for each in _references(model)}
        values |= {each.getSymbol(): each.getMath() for each in model.getListOfInitialAssignments()}
        rules = (each for each in model.getListOfRules() if each.isAssignment())
        yield from (values | {each.getVariable(): each.getMath() for each in rules}).items()

    def _refuse_unsupported(self) -> None:
        model = self._model
        changed = [each.getSymbol() for each in model.getListOfInitialAssignments()]
        changed += [each.getVariable() for each in model.getListOfRules() if each.isRate()]
        for event in model.getListOfEvents():
            changed += [each.getVariable() for each in event.getListOfEventAssignments()]
        features = {
            "an algebraic rule": any(each.isAlgebraic() for each in model.getListOfRules()),
            "an event with a delay": any(each.isSetDelay() for each in model.getListOfEvents()),
            "the function delay": any(
                node.getType() == libsbml.AST_FUNCTION_DELAY for node in _nodes(model)
            ),
            "a stoichiometry that is assigned": any(
                e.getId() in changed for e in _references(model)
            ),
        }
        for feature in (feature for feature, is_present in features.items() if is_present):
            raise SetupError(
                f"{self._name} has {feature}, which is not supported. Rewrite the model without "
                "it, or simulate it in a function of your own for `calibrate`."
            )


def _read(path: Path) -> Any:
    """The document as Level 3, with no submodels, functions or local parameters."""
    document = libsbml.readSBMLFromString(re.sub(r"^\s*(<\?xml.*?\?>\s*)?", "", files.read(path)))
    if document.getModel() is None:
        cause = document.getError(0).getMessage().strip() if document.getNumErrors() else ""
        raise SetupError(f"{path} is not an SBML model. {cause}")
    if any(each.getFast() for each in document.getModel().getListOfReactions()):
        raise SetupError(
            f"{path.name} has a fast reaction, which is not supported. Give it a rate."
        )
    if (plugin := document.getModel().getPlugin("comp")) and plugin.getNumSubmodels():
        raise SetupError(f"{path.name} has submodels, which are not supported. Flatten it first.")
    document.setLevelAndVersion(3, 2, False)
    document.setApplicableValidators(0)  # published models often break rules that do no harm
    for step in ("expandFunctionDefinitions", "promoteLocalParameters"):
        options = libsbml.ConversionProperties()
        options.addOption(step, True)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            raise SetupError(f"libSBML cannot apply {step} to {path.name}. Check it for errors.")
    return document


def _nodes(model: Any) -> Iterator[Any]:
    """Each node of each of the model's formulas."""
    elements = model.getListOfAllElements()
    waiting = [each.getMath() for each in elements if hasattr(each, "getMath") and each.isSetMath()]
    while waiting:
        yield (node := waiting.pop())
        waiting += [node.getChild(index) for index in range(node.getNumChildren())]


def _references(model: Any) -> Iterator[Any]:
    """The reactants and products that have an identifier, which stands for their stoichiometry."""
    for reaction in model.getListOfReactions():
        both = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        yield from (each for each in both if each.isSetId())


def _is_concentration(species: Any) -> bool:
    compartment = species.getModel().getCompartment(species.getCompartment())
    return (
        not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0
    )


def _initial_value(species: Any) -> Any:
    """A number, or a formula if it is stated as an amount and used as a concentration, or back."""
    is_amount = species.isSetInitialAmount()
    if not (is_amount or species.isSetInitialConcentration()):
        return 0.0
    value = species.getInitialAmount() if is_amount else species.getInitialConcentration()
    if is_amount != _is_concentration(species):
        return value
    formula = f"{value!r} {'/' if is_amount else '*'} {species.getCompartment()}"
    return libsbml.parseL3FormulaWithModel(formula, species.getModel())


def _add_parameter(model: Any, name: str, value: float = 0.0, formula: Any = None) -> None:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setConstant(False)
    parameter.setValue(value)
    if formula is not None:
        rule = model.createAssignmentRule()
        rule.setVariable(name)
        rule.setMath(formula)


def _gate(model: Any, event: Any, number: int) -> tuple[str, str, bool]:
    """Let an event fire at a period's start, unless its trigger already held before.

    Returns the parameter that says so, the one that says whether it holds now, and the first's
    initial value. A second event clears the first once the trigger is false.
    """
    held, holds = f"marginald_held_{number}", f"marginald_holds_{number}"
    trigger = event.getTrigger()
    condition, initial = trigger.getMath().deepCopy(), trigger.getInitialValue()

    def with_condition(text: str) -> Any:
        formula = libsbml.parseL3Formula(text)
        formula.replaceArgument("condition", condition)
        return formula

    _add_parameter(model, held)
    _add_parameter(model, holds, formula=with_condition("piecewise(1, condition, 0)"))
    trigger.setMath(with_condition(f"condition && {held} < 0.5"))
    trigger.setInitialValue(False)
    clearing = model.createEvent()
    clearing.setUseValuesFromTriggerTime(True)
    trigger = clearing.createTrigger()
    trigger.setMath(with_condition("!condition"))
    trigger.setInitialValue(False)
    trigger.setPersistent(True)
    assignment = clearing.createEventAssignment()
    assignment.setVariable(held)
    assignment.setMath(libsbml.parseL3Formula("0"))
    return held, holds, initial
