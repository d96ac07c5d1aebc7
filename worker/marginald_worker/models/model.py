"""What every registered model is made of, built in or plugged in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, Field

from marginald_worker.contract.parameters import Parameter as Requested
from marginald_worker.inference.problem import Array

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
"""A model's name is part of a URL."""

Parameter = dict[str, Any]
"""`name`, and optionally `lower`, `upper` and `initial`, as in a job request."""

LogDensity = Callable[[Array], Any]
"""Maps (n, d) points to n log densities, or to a mapping shaped like a callback's reply."""


class DataError(Exception):
    """Refuses a request's `data`. `field` is a path such as `data.table.age`."""

    def __init__(self, field: str, detail: str) -> None:
        super().__init__(f"{field}: {detail}")
        self.field = field
        self.detail = detail


@dataclass(frozen=True)
class BoundModel:
    """A model with its data: a posterior. `warnings` tell of probable slips in the data.

    `check_bounds` takes the parameters with which a job would run, and raises `DataError` if the
    posterior is improper within their bounds. `gradient` maps (n, d) points to that of the log
    density, (n, d). The user has made the priors of the `flat` parameters constant.
    """

    parameters: tuple[Parameter, ...]
    log_density: LogDensity
    warnings: tuple[str, ...] = ()
    check_bounds: Callable[[Sequence[Requested]], None] = lambda requested: None
    gradient: Callable[[Array], Array] | None = None
    flat: frozenset[str] = frozenset()

    @property
    def names(self) -> list[str]:
        return [parameter["name"] for parameter in self.parameters]


@dataclass(frozen=True)
class Model:
    """A model that a request can name, before it has data.

    `bind` checks the data and returns the posterior, without evaluating it. With no `data_schema`
    it is given None. `bind_as` also takes a stored job's parameter names, and reads an ambiguous
    table in the way that gives those names.
    """

    name: str
    description: str
    bind: Callable[[Any], BoundModel]
    priors: Mapping[str, str] = field(default_factory=dict)
    data_schema: Mapping[str, Any] | None = None
    example_data: Any = None
    bind_as: Callable[[Any, Sequence[str]], BoundModel] | None = None


class ModelInfo(BaseModel):
    """A registered model, as the API describes it."""

    name: str
    description: str
    data_schema: dict[str, Any] | None = Field(
        description="The JSON schema of a request's `data`, or null if the model takes none."
    )
    priors: dict[str, str] = Field(description="The default priors, in words.")
    example: dict[str, Any] = Field(description="A job request that runs as it stands.")
    parameters: list[dict[str, Any]] = Field(description="The parameters of the example.")
    callback: dict[str, Any] | None = Field(
        default=None, description="Of a named callback, with its secrets masked."
    )
