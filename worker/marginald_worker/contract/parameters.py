"""The parameters of a posterior, as a request declares them."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from marginald_worker.contract.fields import (
    Number,
    RequestError,
    RequestModel,
    Text,
    read_list,
    refuse_unknown,
)
from marginald_worker.contract.tolerant import (
    as_list,
    is_empty,
    quoted,
    read_number,
    suggestion,
    unbox,
)

LONGEST_NAME = 200
# People write 1e308 or the largest double for "no bound", and a width that large overflows.
_AS_GOOD_AS_INFINITE = 1e300


class Parameter(RequestModel):
    """One scalar parameter. `lower` equal to `upper` fixes its value."""

    shorthand = "name"
    free_text = ("name",)

    name: Text = Field(min_length=1, max_length=LONGEST_NAME, description="Any text.")
    lower: float | None = Field(default=None, description='Absent, or "-Inf", for no bound.')
    upper: float | None = Field(default=None, description='Absent, or "Inf", for no bound.')
    initial: Number | None = Field(
        default=None, description="A first guess, strictly between the bounds."
    )

    @property
    def fixed(self) -> bool:
        return self.lower is not None and self.lower == self.upper

    @field_validator("lower", "upper", mode="before")
    @classmethod
    def _read_bound(cls, value: Any, info: ValidationInfo) -> float | None:
        bound = read_number(value)
        outward = -1 if info.field_name == "lower" else 1
        if outward * bound >= _AS_GOOD_AS_INFINITE:
            return None
        if not abs(bound) < _AS_GOOD_AS_INFINITE:
            raise ValueError(f"The {info.field_name} bound cannot be {bound}. Omit it for none.")
        return bound

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        name = quoted(self.name)
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        if lower > upper:
            raise RequestError("lower", f"{name} has lower {lower} above upper {upper}. Swap them.")
        if math.nextafter(lower, math.inf) == upper:
            raise RequestError(
                "upper", f"No number lies between the bounds of {name}. Make them equal to fix it."
            )
        if self.initial is None or lower < self.initial < upper or lower == self.initial == upper:
            return self
        raise RequestError(
            "initial",
            f"{name} starts at {self.initial}, which is not strictly between its bounds, {lower} "
            f"and {upper}. Move it inside, or leave it out.",
        )


def _as_records(value: Any) -> list[Any]:
    value = unbox(value)
    if isinstance(value, dict):
        return _columns_as_records(value)
    # jsonlite writes a data frame's row names as a field of each record.
    return [
        {key: item for key, item in record.items() if key != "_row"}
        if isinstance(record, dict)
        else record
        for record in read_list(value)
    ]


def _columns_as_records(table: dict[str, Any]) -> list[Any]:
    """A lone parameter is a table of one row, and a lone value stands for its whole column."""
    if "name" not in table:
        raise ValueError(
            'Expected a list such as [{"name": "mu"}, {"name": "sigma", "lower": 0}]. An object '
            "keyed by name would lose the order of the parameters in some languages."
        )
    n_rows = len(read_list(table["name"]))
    columns = {
        key: as_list(column)
        for key, column in table.items()
        if key != "_row" and not is_empty(column)
    }
    refuse_unknown(columns, Parameter.model_fields)
    for key, column in columns.items():
        if len(column) not in (1, n_rows):
            raise RequestError(key, f"There are {len(column):,} values for {n_rows:,} names.")
    return [
        {key: column[row % len(column)] for key, column in columns.items()} for row in range(n_rows)
    ]


def _distinct(parameters: list[Parameter]) -> list[Parameter]:
    seen: set[str] = set()
    for index, parameter in enumerate(parameters):
        if parameter.name in seen:
            raise RequestError(
                f"[{index}].name", f"{quoted(parameter.name)} is repeated. Give each its own name."
            )
        seen.add(parameter.name)
    return parameters


Parameters = Annotated[
    list[Parameter], Field(min_length=1), BeforeValidator(_as_records), AfterValidator(_distinct)
]


def read_parameters(value: Any) -> list[Parameter]:
    """Parameters from records, columns or bare names."""
    return TypeAdapter(Parameters).validate_python(value)


def with_overrides(own: Sequence[Parameter], overrides: Sequence[Parameter]) -> list[Parameter]:
    """A registered model's parameters, with the narrower bounds and guesses of a request."""
    merged = {parameter.name: parameter for parameter in own}
    for index, override in enumerate(overrides):
        field = f"parameters[{index}]"
        if override.name not in merged:
            advice = suggestion(override.name, merged)
            raise RequestError(
                f"{field}.name", f"The model has no parameter {quoted(override.name)}. {advice}"
            )
        merged[override.name] = _narrowed(merged[override.name], override, field)
    return list(merged.values())


def _narrowed(own: Parameter, override: Parameter, field: str) -> Parameter:
    least = -math.inf if own.lower is None else own.lower
    most = math.inf if own.upper is None else own.upper
    lower = least if override.lower is None else override.lower
    upper = most if override.upper is None else override.upper
    initial = override.initial
    starts_inside = initial is None or lower < initial < upper or lower == initial == upper
    has_room = lower <= upper and math.nextafter(lower, math.inf) != upper
    if lower < least or upper > most or not has_room or not starts_inside:
        raise RequestError(
            field,
            f"The model defines {quoted(own.name)} from {least} to {most}. "
            "Keep its bounds and its initial value inside that range.",
        )
    if initial is None and own.initial is not None and lower < own.initial < upper:
        initial = own.initial
    return Parameter(name=own.name, lower=lower, upper=upper, initial=initial)
