"""The parameters of a posterior, as a request declares them."""

import math
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Self

import numpy as np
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
    Unboxed,
    naming,
    read_list,
    refuse_unknown,
    stored_unless,
)
from marginald_worker.contract.prior_fields import DeclaredPriorField
from marginald_worker.contract.tolerant import (
    as_list,
    is_empty,
    quoted,
    read_number,
    suggestion,
    unbox,
)
from marginald_worker.inference.posterior.bounded_prior import BoundedPrior
from marginald_worker.inference.posterior.priors import check_prior, support
from marginald_worker.inference.problem import Array, Mask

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
    prior: DeclaredPriorField | None = Field(
        default=None,
        description="The function leaves it out. It is added, normalised between the bounds.",
    )
    periodic: Annotated[bool, Unboxed] = stored_unless(
        False, "The two bounds are one point, as for an angle."
    )
    sent: Annotated[bool, Unboxed] = stored_unless(
        False, "The simulator is sent it, although a setting of the observations names it."
    )

    @property
    def fixed(self) -> bool:
        return self.lower is not None and self.lower == self.upper

    @property
    def bounds(self) -> tuple[float, float]:
        """Infinite where there is none."""
        return (
            -math.inf if self.lower is None else self.lower,
            math.inf if self.upper is None else self.upper,
        )

    def bounded_prior(self) -> BoundedPrior | None:
        """Of a parameter that has been `admitted`. A fixed one has none."""
        return None if self.prior is None or self.fixed else BoundedPrior(self.prior, *self.bounds)

    def admitted(self, field: str) -> "Parameter":
        """With its bounds inside its prior's support. A `RequestError` names it as `field`."""
        name, (lower, upper) = quoted(self.name), self.bounds
        if self.periodic and not math.isfinite(upper - lower):
            raise RequestError(
                f"{field}.periodic",
                f"{name} is periodic, so it needs both `lower` and `upper`, one period apart.",
            )
        if self.prior is None or self.fixed:
            return self
        least, most = support(self.prior)
        least, most = max(lower, least), min(upper, most)
        subject = f"The {self.prior.family} prior of {name}"
        with naming(f"{field}.prior"):
            check_prior(self.prior, self.name, least, most)
            has_room = math.nextafter(least, math.inf) < most
            bounded = BoundedPrior(self.prior, least, most)
            if not (has_room and bounded.mass > 0):
                raise ValueError(
                    f"{subject} has no mass between its bounds, {lower} and {upper}. Move the "
                    "prior or the bounds."
                )
            if not bounded.computable:
                raise ValueError(
                    f"{subject} is too extreme to compute. Check its fields, or rescale {name}."
                )
            lives = f"{subject} lives between {least} and {most}"
            if self.periodic and (least, most) != (lower, upper):
                raise ValueError(f"{lives}, which is not a whole period. Choose another.")
        if self.initial is not None and not least < self.initial < most:
            raise RequestError(f"{field}.initial", f"{lives}. Start it strictly between them.")
        return Parameter.model_validate(dict(self) | {"lower": least, "upper": most})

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
        name, (lower, upper) = quoted(self.name), self.bounds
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


def with_overrides(
    own: Sequence[Parameter], overrides: Sequence[Parameter], named: Collection[str] = ()
) -> list[Parameter]:
    """A registered model's parameters, with a request's narrower bounds, guesses and priors.

    The request may add those that its settings have `named`. The model is sent all of its own.
    """
    merged = {p.name: p.model_copy(update={"sent": p.name in named}) for p in own}
    for index, override in enumerate(overrides):
        field = f"parameters[{index}]"
        if override.name not in merged and override.name in named:
            merged[override.name] = override.model_copy(update={"sent": False})
            continue
        if override.name not in merged:
            advice = suggestion(override.name, merged)
            raise RequestError(
                f"{field}.name", f"The model has no parameter {quoted(override.name)}. {advice}"
            )
        merged[override.name] = _narrowed(merged[override.name], override, field)
    return list(merged.values())


def _narrowed(own: Parameter, override: Parameter, field: str) -> Parameter:
    least, most = own.bounds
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
    narrowed = {
        "lower": lower,
        "upper": upper,
        "prior": override.prior or own.prior,
        "sent": own.sent,
    }
    narrowed["periodic"] = override.periodic or (own.periodic and (lower, upper) == own.bounds)
    return _with_guess(Parameter.model_validate(dict(override) | narrowed), own.initial, field)


def with_replacements(
    old: Sequence[Parameter], new: Sequence[Parameter], named: Collection[str] = ()
) -> list[Parameter]:
    """A job's parameters, with those that `refine` names put in their place.

    It may add those that the settings have `named`.
    """
    merged = {parameter.name: parameter for parameter in old}
    for index, parameter in enumerate(new):
        field = f"parameters[{index}]"
        if parameter.name in named:
            merged.setdefault(parameter.name, parameter)
        if parameter.name not in merged:
            advice = suggestion(parameter.name, merged)
            raise RequestError(
                f"{field}.name", f"The job has no parameter {quoted(parameter.name)}. {advice}"
            )
        merged[parameter.name] = _with_guess(parameter, merged[parameter.name].initial, field)
    return list(merged.values())


def within(points: Array, parameters: Sequence[Parameter]) -> Mask:
    """The rows that lie strictly between the bounds, and on the fixed values."""
    lower, upper = np.array([parameter.bounds for parameter in parameters]).T
    inside = np.where(lower == upper, points == lower, (lower < points) & (points < upper))
    return np.asarray(inside.all(axis=1))


def _with_guess(parameter: Parameter, guess: float | None, field: str) -> Parameter:
    """The parameter as admitted, with `guess` if it has none of its own and that lies inside."""
    parameter = parameter.admitted(field)
    lower, upper = parameter.bounds
    if parameter.initial is None and guess is not None and lower < guess < upper:
        return parameter.model_copy(update={"initial": guess})
    return parameter


PARAMETER_LIST = TypeAdapter(list[Parameter])
