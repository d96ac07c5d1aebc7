"""A case's observations and prior information, as a series for each group."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from marginald_client.cases.rows import Row
from marginald_client.programs.numbers import read_number
from marginald_client.programs.simulator import Point

# PEST++ takes the values of a group whose name starts thus for inequalities.
_LIMITS = {"below_limit": ("less_", "<@"), "above_limit": ("greater_", ">@")}
_TERM = re.compile(
    r"\s*(?P<sign>[-+]?)\s*(?P<factor>[^\s*]+)\s*\*\s*(?:log\((?P<log>\S+)\)|(?P<plain>\S+))"
)


@dataclass(frozen=True)
class Equation:
    """The left side of prior information: for each term, its factor, parameter and if logged."""

    terms: tuple[tuple[float, str, bool], ...]

    def at(self, values: Point) -> float:
        return sum(
            factor * (_log10(values[name]) if is_log else values[name])
            for factor, name, is_log in self.terms
        )


def read_equation(row: Row, parameters: Collection[str]) -> tuple[Row, Equation]:
    """A line of prior information as an observation's row, and the equation that predicts it."""
    left, _, right = row.text("line").lower().partition("=")
    label, _, left = " ".join(left.split()).partition(" ")
    malformed = row.error("is no prior information. Write it like `pi1 1.0 * log(k) = 0.3 2.0 pr`.")
    if not left or len(right.split()) < 3:
        raise malformed
    terms, at = [], 0
    while at < len(left):
        if not (term := _TERM.match(left, at)) or (factor := read_number(term["factor"])) is None:
            raise malformed
        if (name := term["log"] or term["plain"]) not in parameters:
            raise row.error(f"names {name}, which is not in the parameter data. Add or mend it.")
        terms.append((-factor if term["sign"] == "-" else factor, name, bool(term["log"])))
        at = term.end()
    cells = zip(("obsnme", "obsval", "weight", "obgnme"), [label, *right.split()], strict=False)
    return Row(dict(cells), row.place), Equation(tuple(terms))


def as_series(group: str, rows: Sequence[Row], *, is_forecast: bool) -> dict[str, Any]:
    """A weight is 1 / sd. Where it is zero, the value is only predicted."""
    sds = [0.0 if is_forecast else _sd(row) for row in rows]
    values = [row.number("obsval") if sd else None for row, sd in zip(rows, sds, strict=True)]
    series: dict[str, Any] = {"values": values, "sd": sds}
    for key, prefixes in _LIMITS.items():
        if group.startswith(prefixes):
            series[key] = [value is not None for value in values]
    return series


def _sd(row: Row) -> float:
    if not 0 <= (weight := row.number("weight")) < math.inf:
        raise row.error(f"has the weight {weight:g}. Give 1 / sd, or 0 for a forecast.")
    for column in ("less_than", "greater_than"):
        if weight and row.get(column):
            raise row.error(
                f"has a value under {column}, which is not supported. Put it under obsval, in a "
                f"group whose name starts with {column}."
            )
    if not weight:
        return 0.0
    if (sd := row.number("standard_deviation", 1 / weight)) <= 0:
        raise row.error(f"has the standard_deviation {sd:g}. Give one above 0, or none.")
    return sd


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else math.nan
