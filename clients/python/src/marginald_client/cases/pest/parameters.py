"""A case's parameters: the priors of those that are adjusted, and the values of all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from marginald_client.cases.priors import LN10, Prior, declare
from marginald_client.cases.rows import Row, by_name
from marginald_client.programs.errors import SetupError
from marginald_client.programs.simulator import Point

# The most inputs that a calibration takes.
_MOST_ADJUSTED = 50


@dataclass(frozen=True)
class Parameter:
    """The model reads `scale` · value + `offset`. A tied value keeps its ratio to its parent's."""

    start: float
    scale: float
    offset: float
    parent: str | None
    place: str


def read_parameters(rows: Sequence[Row]) -> tuple[dict[str, Parameter], list[dict[str, Any]]]:
    """All parameters by name, and a request's record of each that is neither fixed nor tied."""
    named = by_name(rows, "parnme", fold=True)
    kinds = {
        n: row.choice("partrans", ("none", "log", "fixed", "tied")) for n, row in named.items()
    }
    parameters, adjusted = {}, []
    for name, row in named.items():
        start, parent = row.number("parval1"), None
        if kinds[name] == "tied":
            if kinds.get(parent := row.get("partied").lower()) not in ("none", "log"):
                raise row.error(
                    f"marks {name} as tied, but it has no adjustable parent. Add a line "
                    f"`{name} PARENT` after the parameters."
                )
            if not named[parent].number("parval1"):
                raise row.error(
                    f"ties {name} to {parent}, which starts at 0 and so gives no ratio."
                )
        elif kinds[name] != "fixed":
            bounds = row.number("parlbnd"), row.number("parubnd")
            adjusted.append(declare(row, name, bounds, start, _prior(row, kinds[name] == "log")))
        scale, offset = row.number("scale", 1.0), row.number("offset", 0.0)
        parameters[name] = Parameter(start, scale, offset, parent, row.place)
    if not adjusted:
        raise SetupError("The case adjusts no parameter. Mark at least one `none` or `log`.")
    if len(adjusted) > _MOST_ADJUSTED:
        raise SetupError(
            f"The case adjusts {len(adjusted):,} parameters, and marginald takes {_MOST_ADJUSTED}. "
            "Mark the least sensitive ones `fixed`, or tie those of a zone to one parent. For a "
            "field of hundreds, use an ensemble method such as PESTPP-IES."
        )
    return parameters, adjusted


def values_at(parameters: dict[str, Parameter], point: Point) -> dict[str, float]:
    """The value of every parameter, before its scale and offset."""
    values = {name: each.start for name, each in parameters.items()} | dict(point)
    for name, each in parameters.items():
        if each.parent and name not in point:
            values[name] = each.start * values[each.parent] / parameters[each.parent].start
    return values


def _prior(row: Row, is_log: bool) -> Prior:
    """Uniform on the parameter's scale, unless an external table gives its standard deviation."""
    sd, start = row.number("standard_deviation", math.nan), row.number("parval1")
    if math.isnan(sd):
        return {"family": "loguniform" if is_log else "uniform"}
    if not is_log:
        return {"family": "normal", "mean": start, "sd": sd}
    if start <= 0:
        raise row.error("has a log parameter whose value is not above 0. Raise it.")
    return {"family": "lognormal", "meanlog": math.log(start), "sdlog": sd * LN10}
