"""A problem's parameter table, with its priors as those of a request on the linear scale."""

import math
from typing import Any

from marginald_client.cases.priors import LN10, Prior, declare
from marginald_client.cases.rows import Row
from marginald_client.programs.numbers import read_number

# Each prior of format 2: the request's family, and the fields that its numbers give.
_FAMILIES = {
    "uniform": ("uniform", "lower", "upper"),
    "log-uniform": ("loguniform", "lower", "upper"),
    "normal": ("normal", "mean", "sd"),
    "log-normal": ("lognormal", "meanlog", "sdlog"),
    "laplace": ("laplace", "location", "scale"),
    "log-laplace": ("log_laplace", "location", "scale"),
    "cauchy": ("cauchy", "location", "scale"),
    "rayleigh": ("rayleigh", "scale"),
    "exponential": ("exponential", "scale"),
    "gamma": ("gamma", "shape", "scale"),
    "chisquare": ("gamma", "df"),
}
_OF_FORMAT_1 = {
    "uniform": "uniform",
    "normal": "normal",
    "laplace": "laplace",
    "logNormal": "log-normal",
    "logLaplace": "log-laplace",
    "parameterScaleUniform": "uniform",
    "parameterScaleNormal": "normal",
    "parameterScaleLaplace": "laplace",
}


def is_estimated(row: Row) -> bool:
    return row.choice("estimate", ("1", "0", "true", "false", "1.0", "0.0"))[0] in "1t"


def read_parameter(row: Row, version: int) -> dict[str, Any]:
    """The request's record of an estimated parameter."""
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    kind, numbers = _prior_of_format_1(row) if version == 1 else _prior_of_format_2(row)
    family, *fields = _FAMILIES[kind]
    if not numbers and "lower" in fields:
        numbers = [lower, upper]
    if len(numbers) != len(fields):
        raise row.error(f"has a {kind} prior, whose parameters are {';'.join(fields)}. Give those.")
    prior: Prior = {"family": family, **dict(zip(fields, numbers, strict=True))}
    if any(prior.get(field, 1) <= 0 for field in ("sd", "sdlog", "scale", "shape", "df")):
        raise row.error(f"has a {kind} prior whose {fields[-1]} or shape is not above 0. Raise it.")
    if kind == "chisquare":
        prior |= {"shape": prior.pop("df") / 2, "rate": 0.5}
    elif kind in ("exponential", "gamma"):
        prior["rate"] = 1 / prior.pop("scale")
    bounds = max(lower, prior.pop("lower", lower)), min(upper, prior.pop("upper", upper))
    return declare(
        row, row.text("parameterId"), bounds, row.number("nominalValue", math.nan), prior
    )


def _prior_of_format_2(row: Row) -> tuple[str, list[float]]:
    return row.choice("priorDistribution", _FAMILIES, "uniform"), _numbers(row, "priorParameters")


def _prior_of_format_1(row: Row) -> tuple[str, list[float]]:
    """As format 2 would state it. With none, a parameter is uniform on its own scale."""
    if row.get("priorType"):
        raise row.error("has the former column priorType. Rename it to objectivePriorType.")
    given = row.choice("objectivePriorType", _OF_FORMAT_1, "parameterScaleUniform")
    kind, numbers = _OF_FORMAT_1[given], _numbers(row, "objectivePriorParameters")
    scale = row.choice("parameterScale", ("lin", "log", "log10"))
    if scale == "lin" or not given.startswith("parameterScale"):
        return kind, numbers
    natural = [each * (LN10 if scale == "log10" else 1) for each in numbers]
    if kind == "uniform":
        return "log-uniform", [math.exp(min(each, 700)) for each in natural]
    return f"log-{kind}", natural


def _numbers(row: Row, heading: str) -> list[float]:
    numbers = [read_number(part) for part in row.get(heading).split(";") if part.strip()]
    if None in numbers:
        raise row.error(f"has {row.get(heading)!r:.40} for {heading}. Write it like 0.5;2.")
    return [each for each in numbers if each is not None]
