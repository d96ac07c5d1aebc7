"""Declare a case's parameters as a request does, and say what priors they have."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from marginald_client.cases.rows import Row

Prior = dict[str, Any]

LN10 = math.log(10)
# The share of a parameter's range by which a first guess on a bound is moved inside.
_INSET = 0.01
_POSITIVE = ("loguniform", "lognormal", "log_laplace", "exponential", "gamma", "rayleigh")


def declare(
    row: Row, name: str, bounds: tuple[float, float], guess: float, prior: Prior
) -> dict[str, Any]:
    """A request's record of one parameter. `guess` is NaN if there is none."""
    lower, upper = bounds
    if prior["family"] == "loguniform" and lower <= 0:
        raise row.error(f"puts {name} on a log scale, so its lower bound must be above 0.")
    if is_positive := prior["family"] in _POSITIVE:
        lower = max(lower, 0.0)
    if lower > upper:
        raise row.error(f"leaves {name} no values: it must be above {lower:g} and below {upper:g}.")
    record: dict[str, Any] = {"name": name, "prior": prior}
    record |= {key: at for key, at in (("lower", lower), ("upper", upper)) if math.isfinite(at)}
    if lower < upper and math.isfinite(guess):
        record["initial"] = _inside(guess, lower, upper, is_log=is_positive and lower > 0)
    return record


def describe(parameters: Sequence[Mapping[str, Any]]) -> str:
    """A line for each parameter's prior and bounds, under a title."""
    width = max(len(each["name"]) for each in parameters)
    lines = ["The priors are:"]
    for each in parameters:
        lower, upper = _shown(each.get("lower", -math.inf)), _shown(each.get("upper", math.inf))
        fields = dict(each.get("prior") or {"family": "flat"})
        text = fields.pop("family")
        if fields:
            text += f"({', '.join(f'{key}={_shown(value)}' for key, value in fields.items())})"
        text = f"fixed at {lower}" if lower == upper else f"{text} from {lower} to {upper}"
        lines.append(f"  {each['name']:{width}}  {text}")
    return "\n".join(lines)


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _inside(value: float, lower: float, upper: float, *, is_log: bool) -> float:
    """`value`, moved strictly inside the bounds, on the log scale if `is_log`."""
    if lower < value < upper:
        return value
    edge, other = (lower, upper) if value <= lower else (upper, lower)
    if not math.isfinite(other):
        return edge + math.copysign(_INSET * (abs(edge) or 1), other)
    return float(edge * (other / edge) ** _INSET) if is_log else edge + _INSET * (other - edge)
