"""Turn a problem's files into a request's parameters and series, and a plan for its runs."""

import math
import re
from dataclasses import replace
from typing import Any

from marginald_client.cases.petab import formulas
from marginald_client.cases.petab.experiments import experiment_of, read_experiments
from marginald_client.cases.petab.formulas import Formula, names_in, substitute
from marginald_client.cases.petab.measurements import Measurement, read_measurement
from marginald_client.cases.petab.parameters import is_estimated, read_parameter
from marginald_client.cases.petab.plan import Output, Period, Plan
from marginald_client.cases.petab.sbml import SbmlModel
from marginald_client.cases.petab.series import as_likelihood
from marginald_client.cases.petab.tables import Tables
from marginald_client.cases.rows import Row, by_name
from marginald_client.programs.errors import SetupError


class Reading:
    """A problem, checked across its tables: `parameters`, `likelihood` and `plan`.

    A parameter that takes no part in a simulation is kept out of the model, even if the SBML
    declares it or a condition sets it. Its value goes straight into the observables' formulas.
    """

    def __init__(self, tables: Tables) -> None:
        self._model = SbmlModel(tables.model)
        self._aliases = {
            row.text("petabEntityId"): row.get("modelEntityId").replace(".", "_")
            for row in tables.rows["mapping"]
            if row.get("modelEntityId")
        }
        self._read_parameters(tables)
        self._in_formulas = {
            name
            for row in tables.rows["observable"] + tables.rows["measurement"]
            for name in re.findall(r"\w+", " ".join(row.cells.values()))
        }
        self._experiments = read_experiments(tables, self._read_change)
        self._targets = {name for period in self._periods() for name in period.changes}
        observables = by_name(tables.rows["observable"], "observableId")
        measurements = [
            self._measurement(row, experiment_of(row, tables.version), observables)
            for row in tables.rows["measurement"]
        ]
        lowest = {each["name"]: each.get("lower", -math.inf) for each in self.parameters}
        free = frozenset(lowest.keys() - self._model.variables - self._targets)
        positive = frozenset(name for name in free if lowest[name] >= 0)
        self.likelihood = as_likelihood(measurements, free, positive)
        self.plan = self._plan(measurements)
        self._mark_sent()

    def _read_parameters(self, tables: Tables) -> None:
        self.parameters: list[dict[str, Any]] = []
        self._nominal: dict[str, float] = {}
        self._fixed: dict[str, Formula] = {}
        for name, row in by_name(tables.rows["parameter"], "parameterId").items():
            if self._aliases.get(name, name) in self._model.computed:
                raise row.error(f"lists {name}, which a rule of the model computes. Remove it.")
            if is_estimated(row):
                self.parameters.append(read_parameter(row, tables.version))
                self._nominal[name] = row.number("nominalValue", math.nan)
            else:
                self._nominal[name] = row.number("nominalValue")
                self._fixed[name] = formulas.number(self._nominal[name])
        if not self.parameters:
            raise SetupError("The problem estimates no parameter. Set `estimate` for at least one.")

    def _in_own_terms(self, formula: Formula) -> Formula:
        """With the model's names for the aliases of the mapping table, but for parameters'."""
        names = (names_in(formula) & self._aliases.keys()) - self._nominal.keys()
        return substitute(formula, {name: formulas.symbol(self._aliases[name]) for name in names})

    def _read_change(self, target: str, text: str, row: Row) -> tuple[str, Formula]:
        if (target := self._aliases.get(target, target)) in self._model.computed:
            raise row.error(f"sets {target}, which a rule of the model computes. Set its inputs.")
        value = self._in_own_terms(formulas.parse(text, row))
        known = {*self._nominal, *self._model.unused}
        if target in self._model.used:
            known |= {*self._model.used, "time"}
        elif target not in self._in_formulas and target not in self._model.unused:
            raise row.error(f"sets {target}, which is in neither the model nor an observable.")
        elif names_in(value) & self._model.used - known:
            raise row.error(
                f"sets {target} from the model's state, but the model does not use {target}. That "
                "is not supported: write the observable in terms of the model's own variables."
            )
        formulas.check_known(value, known, row)
        return target, value

    def _periods(self) -> list[Period]:
        return [period for periods in self._experiments.values() for period in periods]

    def _outside_values(self, periods: list[Period]) -> list[dict[str, Formula]]:
        """The values that are kept out of the model: at first, and then in each period."""
        defaults = {
            name: formulas.number(value)
            for name, value in self._model.unused.items()
            if name not in self._nominal and not math.isnan(value)
        }
        changing = self._model.variables | (self._targets & self._model.used)
        defaults |= {name: value for name, value in self._fixed.items() if name not in changing}
        values = [defaults]
        for period in periods:
            before = defaults if period.resets_constants else values[-1]
            changes = {k: v for k, v in period.changes.items() if k not in self._model.used}
            values.append(before | {k: substitute(v, before) for k, v in changes.items()})
        return values

    def _measurement(self, row: Row, experiment: str, observables: dict[str, Row]) -> Measurement:
        each = read_measurement(row, experiment, observables)
        begun = [period for period in self._experiments[experiment] if period.start <= each.time]
        values = self._outside_values(begun)[-1]
        formula, noise = (
            substitute(self._in_own_terms(f), values) for f in (each.formula, each.noise)
        )
        known = {*self._nominal, *self._model.used, "time"}
        formulas.check_known(formula, known, observables[each.observable])
        formulas.check_known(noise, known, row)
        if not names_in(noise) and not (noise.is_finite and noise.is_positive):
            raise row.error(f"has the noise {noise}. Give a number above 0.")
        return replace(each, formula=formula, noise=noise)

    def _plan(self, measurements: list[Measurement]) -> Plan:
        used, experiments = self._model.used, {}
        for name, periods in self._experiments.items():
            experiments[name] = [
                replace(
                    period,
                    changes={
                        k: substitute(v, before) for k, v in period.changes.items() if k in used
                    },
                )
                for period, before in zip(periods, self._outside_values(periods), strict=False)
            ]
        inputs = {self._aliases.get(name, name): name for name in self._nominal}
        inputs = {own: name for own, name in inputs.items() if own in used}
        starts = {frozenset[str]()} if self._starts_from_model(experiments) else set()
        for periods in experiments.values():
            starts |= {
                frozenset(p.changes) for p in periods if p is periods[0] or p.resets_constants
            }
        return Plan(
            self._model.dynamics(),
            {start: self._model.initial_values({*start, *inputs}) for start in starts},
            experiments,
            self._nominal,
            inputs,
            self.likelihood.predictions,
            self.likelihood.terms,
            [Output(m.experiment, m.time, m.formula, m.value) for m in measurements],
        )

    def _starts_from_model(self, experiments: dict[str, list[Period]]) -> bool:
        """Whether a condition's value needs the model's own initial values."""
        return any(
            names_in(value) - {*self._nominal, "time"}
            for periods in experiments.values()
            for period in periods
            if period is periods[0] or period.resets_constants
            for value in period.changes.values()
        )

    def _mark_sent(self) -> None:
        """A parameter that a setting names reaches a run only if it is marked so."""
        plan = self.plan
        outputs = [*plan.terms, *(each for series in plan.predictions.values() for each in series)]
        needed = {*plan.inputs.values()}
        needed = needed.union(*map(names_in, {each.formula for each in outputs}))
        for period in (period for periods in plan.experiments.values() for period in periods):
            needed = needed.union(*map(names_in, period.changes.values()))
        named = [each for each in self.parameters if each["name"] in self.likelihood.named]
        if len(named) == len(self.parameters):
            needed.add(named[0]["name"])  # a run needs at least one input
        for each in named:
            if each["name"] in needed:
                each["sent"] = True
