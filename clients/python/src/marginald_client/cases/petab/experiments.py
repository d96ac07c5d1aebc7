"""Read the conditions of either format as experiments: periods, each with its changes."""

import math
from collections.abc import Callable, Mapping

from marginald_client.cases.petab.formulas import Formula
from marginald_client.cases.petab.plan import Period
from marginald_client.cases.petab.tables import Tables
from marginald_client.cases.rows import Row, by_name

Changes = dict[str, Formula]
ChangeReader = Callable[[str, str, Row], tuple[str, Formula]]
"""Checks a target and the text of its value, and gives them in the model's own terms."""


def experiment_of(measurement: Row, version: int) -> str:
    """The name of a measurement's experiment. In format 1, its conditions make it."""
    if version == 2:
        return measurement.get("experimentId")
    before = measurement.get("preequilibrationConditionId")
    return measurement.text("simulationConditionId") + (f" after {before}" if before else "")


def read_experiments(tables: Tables, read_change: ChangeReader) -> dict[str, list[Period]]:
    """The periods of each experiment that has measurements, in order. The last is not at -inf."""
    read = _of_format_1 if tables.version == 1 else _of_format_2
    known, experiments = read(tables, read_change), {}
    for row in tables.rows["measurement"]:
        if (name := experiment_of(row, tables.version)) not in known:
            raise row.error(f"names the experiment {name}, which is not in the experiment table.")
        experiments[name] = known[name]
        start = next(period.start for period in known[name] if period.start > -math.inf)
        if row.number("time") < start:
            raise row.error(f"has a time before {start:g}, when its experiment starts. Mend it.")
    return experiments


def _of_format_1(tables: Tables, read_change: ChangeReader) -> dict[str, list[Period]]:
    conditions = {
        name: dict(
            read_change(target, value, row)
            for target, value in row.cells.items()
            if target.lower() not in ("conditionid", "conditionname")
        )
        for name, row in by_name(tables.rows["condition"], "conditionId").items()
    }
    experiments = {}
    for row in tables.rows["measurement"]:
        changes = _condition(conditions, row.text("simulationConditionId"), row)
        periods = [Period(0.0, changes, resets_constants=True)]
        if before := row.get("preequilibrationConditionId"):
            periods.insert(0, Period(-math.inf, _condition(conditions, before, row)))
        experiments[experiment_of(row, 1)] = periods
    return experiments


def _of_format_2(tables: Tables, read_change: ChangeReader) -> dict[str, list[Period]]:
    conditions: dict[str, Changes] = {}
    for row in tables.rows["condition"]:
        change = read_change(row.text("targetId"), row.text("targetValue"), row)
        _add(conditions.setdefault(row.text("conditionId"), {}), dict([change]), row)
    timelines: dict[str, dict[float, Changes]] = {"": {}}
    for row in tables.rows["experiment"]:
        timeline = timelines.setdefault(row.text("experimentId"), {})
        if (start := row.number("time")) == math.inf:
            raise row.error("starts a period at inf. Write -inf for a steady state before it.")
        changes = timeline.setdefault(start, {})
        if name := row.get("conditionId"):
            _add(changes, _condition(conditions, name, row), row)
    for timeline in timelines.values():
        if not any(map(math.isfinite, timeline)):
            timeline[0.0] = {}
    return {
        name: [Period(start, timeline[start]) for start in sorted(timeline)]
        for name, timeline in timelines.items()
    }


def _condition(conditions: Mapping[str, Changes], name: str, row: Row) -> Changes:
    if name not in conditions:
        raise row.error(f"names the condition {name}, which is not in the condition table.")
    return conditions[name]


def _add(changes: Changes, more: Changes, row: Row) -> None:
    if twice := sorted(changes.keys() & more.keys()):
        raise row.error(f"sets {twice[0]} a second time at once. Keep one of the two values.")
    changes.update(more)
