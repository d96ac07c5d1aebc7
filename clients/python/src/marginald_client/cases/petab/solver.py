"""Simulate one experiment, period by period, with libRoadRunner."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from marginald_client.cases.petab.formulas import compile_formula, names_in
from marginald_client.cases.petab.plan import START, Period, Plan
from marginald_client.programs.errors import RunError, SetupError

Values = dict[str, float]

# Far tighter than the data need, since the solver's error looks like noise to the method. Looser
# ones are tried where it fails.
_TOLERANCES = ((1e-9, 1e-13), (1e-6, 1e-9))
_MOST_STEPS = 100_000
# A state is steady when it has moved no more than this while the time grew tenfold.
_STEADY_RELATIVE, _STEADY_ABSOLUTE = 1e-6, 1e-10
_STEADY_TIMES = [10.0**power for power in range(3, 14)]
# A period stops this much early, so that an event at its end comes after the next one's changes.
_EARLY = 1 - 1e-12


class _NoSteadyStateError(Exception):
    pass


class Solver:
    """The compiled models of a plan. Only one thread at a time may use it."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._dynamics = plan, plan.dynamics
        self._runner = _load(plan.dynamics.sbml)
        self._model, self._integrator = self._runner.model, self._runner.integrator
        self._integrator.maximum_num_steps = _MOST_STEPS
        self._initial = {changed: _load(sbml) for changed, sbml in plan.initial_values.items()}
        periods = [period for each in plan.experiments.values() for period in each]
        self._values = {v: compile_formula(v) for each in periods for v in each.changes.values()}
        self._steady: dict[Any, Values] = {}
        self._parameters: Values = {}
        self._clock = 0.0

    def use(self, parameters: Values) -> None:
        """Take these values of the parameter table for the experiments that follow."""
        self._parameters, self._steady = parameters, {}

    def simulate(self, experiment: str, times: Sequence[float], names: Sequence[str]) -> Any:
        """The model's `names` at the rising `times`: (len(names), len(times)).

        They are NaN if a steady state is needed and there is none.
        """
        for relative, absolute in _TOLERANCES:
            self._integrator.relative_tolerance = relative
            self._integrator.absolute_tolerance = absolute
            try:
                visits = self._visit(self._plan.experiments[experiment], times)
                return np.array([[self._get(name) for name in names] for _ in visits]).T
            except _NoSteadyStateError:
                return np.full((len(names), len(times)), math.nan)
            except RuntimeError as error:
                cause = " ".join(str(error).split())[:200]
        raise RunError(f"The solver failed in {experiment or 'the model'}: {cause}")

    def _visit(self, periods: list[Period], times: Sequence[float]) -> Iterator[None]:
        """Bring the model to each of `times` in turn."""
        state: Values = {}
        for index, period in enumerate(periods):
            if period.start > times[-1]:
                return
            following = periods[index + 1] if index + 1 < len(periods) else None
            if period.start == -math.inf:
                assert following is not None, "an experiment does not end at -inf"
                state = self._equilibrated(period, following)
                continue
            self._start(period, state)
            for time in times:
                if period.start <= time and (following is None or time < following.start):
                    self._advance(time - period.start)
                    yield
            if following and following.start <= times[-1]:
                self._advance((following.start - period.start) * _EARLY)
                state = self._state(following)

    def _equilibrated(self, period: Period, following: Period) -> Values:
        """The steady state, which experiments with the same first changes share."""
        key = frozenset(period.changes.items()), frozenset(self._needed_by(following))
        if key not in self._steady:
            self._start(period, {})
            self._advance(math.inf)
            self._steady[key] = self._state(following)
        return self._steady[key]

    def _start(self, period: Period, before: Values) -> None:
        """Set the model to `before`, or else to its initial values, with the period's changes."""
        start = period.start if period.start > -math.inf else 0.0
        if before and not period.resets_constants:
            state = before | self._changes(period, before, start)
        else:
            own = self._initial_values({}, start, self._needed_by(period))
            changes = self._changes(period, own, start)
            state = self._initial_values(changes, start, self._dynamics.settable)
            state |= {k: before[k] for k in before.keys() & self._dynamics.variables - {*changes}}
        # A concentration is stored as an amount, by a volume that may depend on the time.
        self._model.setTime(0.0)
        self._model.setValue(START, start)
        for name in self._dynamics.settable:
            self._model.setValue(self._selector(name), state[name])
        for held, holds, at_first in self._dynamics.triggers:
            self._model.setValue(held, float(before.get(holds, at_first)))
        # Before time 0 each trigger is false, so the restart fires the events that are due.
        self._model.setTime(-1.0)
        self._integrator.restart(0.0)
        self._clock = 0.0

    def _changes(self, period: Period, state: Values, time: float) -> Values:
        known = self._parameters | state | {"time": time}
        return {name: float(self._values[value](known)) for name, value in period.changes.items()}

    def _needed_by(self, period: Period) -> list[str]:
        """The model's identifiers in the values of a period's changes."""
        names = set().union(*map(names_in, period.changes.values()))
        return sorted(names - {*self._plan.nominal, "time"})

    def _initial_values(self, changes: Values, time: float, names: Sequence[str]) -> Values:
        if not names:
            return {}
        model = self._initial[frozenset(changes)].model
        model.setTime(time)
        inputs = {own: self._parameters[name] for own, name in self._plan.inputs.items()}
        for name, value in (inputs | changes).items():
            model.setValue(name, value)
        return {name: model.getValue(name) for name in names}

    def _advance(self, elapsed: float) -> None:
        """Integrate to this time since the period's start, or to the steady state."""
        if elapsed == math.inf:
            self._settle()
        elif elapsed > self._clock:
            self._integrator.integrate(self._clock, elapsed - self._clock)
            self._clock = elapsed

    def _settle(self) -> None:
        origin, former = self._clock, None
        for duration in _STEADY_TIMES:
            self._advance(origin + duration)
            state = [self._get(name) for name in self._dynamics.variables]
            if former is not None and np.allclose(
                former, state, _STEADY_RELATIVE, _STEADY_ABSOLUTE
            ):
                return
            former = state
        raise _NoSteadyStateError

    def _state(self, following: Period) -> Values:
        names = [*self._dynamics.settable, *self._needed_by(following)]
        names += [holds for _, holds, _ in self._dynamics.triggers]
        return {name: self._get(name) for name in names}

    def _get(self, name: str) -> float:
        return float(self._model.getValue(self._selector(name)))

    def _selector(self, name: str) -> str:
        return f"[{name}]" if name in self._dynamics.concentrations else name


def _load(sbml: str) -> Any:
    # Both would print a page about each point at which the solver struggles.
    for level in ("ERROR", "WARNING"):
        os.environ.setdefault(f"SUNLOGGER_{level}_FILENAME", os.devnull)
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    try:
        return roadrunner.RoadRunner(sbml)
    except RuntimeError as error:
        raise SetupError(f"libRoadRunner cannot load the SBML model: {error}") from error
