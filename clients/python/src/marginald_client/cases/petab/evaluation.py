"""Compute a list of outputs at a point, with one simulation of each experiment."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginald_client.cases.petab.formulas import Compiled, compile_formula, names_in
from marginald_client.cases.petab.plan import MEASURED, Output, Plan
from marginald_client.cases.petab.solver import Solver


@dataclass(frozen=True)
class _Block:
    """The outputs at `places` share a formula. `visits` index their experiment's times."""

    function: Compiled
    places: list[int]
    visits: list[int]
    measured: Any


class Evaluation:
    """Only one thread at a time may use it."""

    def __init__(self, plan: Plan, outputs: Sequence[Output]) -> None:
        self._solver, self._size = Solver(plan), len(outputs)
        places: dict[str, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
        for place, output in enumerate(outputs):
            places[output.experiment][output.formula].append(place)
        compiled = {each: compile_formula(each) for each in {each.formula for each in outputs}}
        # A name of the parameter table is read from the model only if it can change there.
        changing = plan.dynamics.variables.union(
            *(period.changes for periods in plan.experiments.values() for period in periods)
        )
        given = {*plan.nominal.keys() - changing, "time", MEASURED}
        self._experiments = []
        for experiment, by_formula in places.items():
            times = sorted({outputs[place].time for each in by_formula.values() for place in each})
            visit = {time: index for index, time in enumerate(times)}
            blocks = [
                _Block(
                    compiled[formula],
                    each,
                    [visit[outputs[place].time] for place in each],
                    np.array([outputs[place].measured for place in each]),
                )
                for formula, each in by_formula.items()
            ]
            names = sorted(set().union(*map(names_in, by_formula)) - given)
            self._experiments.append((experiment, times, names, blocks))

    def at(self, parameters: dict[str, float]) -> list[float]:
        """The outputs' values, in order. `parameters` has all of the parameter table."""
        values = np.empty(self._size)
        self._solver.use(parameters)
        with np.errstate(all="ignore"):
            for experiment, times, names, blocks in self._experiments:
                table = np.vstack([self._solver.simulate(experiment, times, names), times])
                for block in blocks:
                    known = dict(zip([*names, "time"], table[:, block.visits], strict=True))
                    known[MEASURED] = block.measured
                    values[block.places] = block.function(parameters | known)
        return list(map(float, values))
