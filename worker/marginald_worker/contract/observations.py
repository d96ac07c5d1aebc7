"""A request's series as a whole: how they tie in with its parameters, and with a former job's."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from marginald_worker.contract.fields import RequestError
from marginald_worker.contract.parameters import LONGEST_NAME, Parameter
from marginald_worker.contract.series import SPREADS, Series
from marginald_worker.contract.tolerant import quoted, suggestion, unbox

MOST_SERIES = 1000
_RANGES = dict.fromkeys((*SPREADS, "df", "size", "trials"), (0, math.inf))
_RANGES["autocorrelation"] = -1, 1

AllSeries = Mapping[str, Series]


def _read_named(value: Any) -> Any:
    value = unbox(value)
    if not isinstance(value, dict) or (
        "values" in value and not isinstance(unbox(value["values"]), dict)
    ):
        raise ValueError('Give each series a name, as in {"cases": {"values": [3, 5], "sd": 1}}.')
    if len(value) > MOST_SERIES:
        raise ValueError(
            f"There are {len(value):,} series, and the limit is {MOST_SERIES:,}. Join some: a "
            "setting may be a list with a number for each value."
        )
    for name in value:
        if not 0 < len(name) <= LONGEST_NAME:
            raise ValueError(f"The name {quoted(name)} must have 1 to {LONGEST_NAME} characters.")
    return value


Observations = Annotated[dict[str, Series], BeforeValidator(_read_named)]


def named_in(observations: AllSeries | None) -> set[str]:
    """The parameters that the settings name."""
    return {name for series in (observations or {}).values() for name in series.named.values()}


def inputs_of(parameters: Sequence[Parameter], observations: AllSeries | None) -> list[Parameter]:
    """The parameters that the model is sent, fixed ones included."""
    named = named_in(observations)
    return [each for each in parameters if each.sent or each.name not in named]


def check_against(observations: AllSeries, parameters: Sequence[Parameter]) -> None:
    """Raise `RequestError` unless the admitted parameters suit the settings that name them."""
    by_name = {parameter.name: parameter for parameter in parameters}
    for series_name, series in observations.items():
        for key, name in series.named.items():
            field = f"observations.{series_name}.{key}"
            if name not in by_name:
                advice = f"{suggestion(name, by_name)} Or add it to `parameters`."
                raise RequestError(field, f"No parameter is named {quoted(name)}. {advice}")
            lower, upper = by_name[name].bounds
            least, most = _RANGES.get(key, (lower, upper))
            if lower < least or upper > most:
                bound = f"`lower` {least}" if lower < least else f"`upper` {most}"
                raise RequestError(
                    field,
                    f"The parameter {quoted(name)} may be from {lower} to {upper}, but `{key}` "
                    f"lies between {least} and {most}. Give the parameter {bound}.",
                )
    if all(value is None for series in observations.values() for value in series.values):
        raise RequestError("observations", "Every value is null. Give at least one observation.")
    if all(parameter.fixed for parameter in inputs_of(parameters, observations)):
        raise RequestError(
            "parameters",
            "Every free parameter is named by a setting, so the simulator would be sent none. "
            'Add "sent": true to those that it uses.',
        )


def replacing(old: AllSeries, new: AllSeries) -> dict[str, Series]:
    """The new series, each of which remembers where the values of its namesakes lay."""
    replaced = dict(new)
    for name in new.keys() & old.keys():
        former = [*(old[name].former_x or []), old[name].x]
        kept = [x for x in former if x and x != new[name].x]
        replaced[name] = new[name].model_copy(update={"former_x": kept or None})
    return replaced
