"""Evaluations that a request brings with it: an old chain, a trace, or another job's file."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from marginald_worker.contract.fields import Listed, RequestError, RequestModel, Text, naming
from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    quoted,
    read_number,
    suggestion,
    unbox,
)
from marginald_worker.inference.problem import Array


def _read_numbers(value: Any) -> list[float]:
    return [
        cell if type(cell) is float else math.nan if is_absent(cell) else read_number(cell)
        for cell in as_list(unbox(value))
    ]


Numbers = Annotated[list[float], BeforeValidator(_read_numbers)]


class EarlierEvaluations(RequestModel):
    """Values of the same function that are already paid for."""

    points: list[Numbers] = Field(
        repr=False, description="A row for each point, in the order of `parameters`."
    )
    log_density: Numbers = Field(
        repr=False, description="As the function gives it, give or take a constant."
    )
    names: Annotated[list[Text], Listed] | None = Field(
        default=None, description="The columns of `points`, if they are in another order."
    )

    @model_validator(mode="before")
    @classmethod
    def _as_rows(cls, value: Any) -> Any:
        """A data frame arrives as records or as columns, and a matrix of one row as a vector."""
        value = unbox(value)
        if not isinstance(value, dict) or is_absent(value.get("points")):
            return value
        points = value["points"]
        if isinstance(unbox(points), dict) or isinstance(unbox(as_list(points)[0]), dict):
            with naming("points"):
                return value | _named_rows(unbox(points))
        one_row = len(as_list(unbox(value.get("log_density")))) == 1
        flat = not any(isinstance(row, list) and len(row) > 1 for row in as_list(points))
        return value | {"points": [points] if one_row and flat else as_list(points)}

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if len(self.log_density) != len(self.points):
            raise RequestError(
                "log_density",
                f"There are {len(self.log_density):,} values for {len(self.points):,} points. "
                "Give one for each row of `points`.",
            )
        if math.inf in self.log_density:
            raise RequestError(
                f"log_density[{self.log_density.index(math.inf)}]",
                "A log density cannot be +Inf. Leave this row out, or look for a flipped sign.",
            )
        return self

    def matrix(self, parameters: Sequence[str]) -> Array:
        """(n, d + 1): the d named parameters, then the log density. Raises `RequestError`."""
        names = list(self.names or parameters)
        for index, row in enumerate(self.points):
            if len(row) != len(names):
                raise RequestError(
                    f"earlier_evaluations.points[{index}]",
                    f"The row has {len(row):,} numbers for {len(names):,} "
                    f"{'names' if self.names else 'parameters'}. Give a row for each point, with "
                    "a number for each parameter, fixed ones included.",
                )
        for name in parameters:
            if (count := names.count(name)) != 1:
                others = [each for each in names if each not in parameters]
                hint = f" or rename another. {suggestion(name, others)}" if others else "."
                fault = f"{count} columns. Keep one." if count else f"no column. Add it{hint}"
                raise RequestError(
                    "earlier_evaluations.names", f"The parameter {quoted(name)} has {fault}"
                )
        columns = [names.index(name) for name in parameters]
        return np.column_stack([np.array(self.points)[:, columns], self.log_density])


def _none_if_empty(value: Any) -> Any:
    table = unbox(value)
    is_table = isinstance(table, dict) and table.keys() >= {"points", "log_density"}
    return None if is_table and table["points"] == table["log_density"] == [] else value


EarlierField = Annotated[EarlierEvaluations | None, BeforeValidator(_none_if_empty)]


def _named_rows(table: Any) -> dict[str, Any]:
    if isinstance(table, dict):
        columns = {name: as_list(column) for name, column in table.items() if name != "_row"}
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError("The columns differ in length. Give each a value for every point.")
        return {"names": list(columns), "points": [*map(list, zip(*columns.values(), strict=True))]}
    records = [unbox(record) for record in table]
    if not all(isinstance(each, dict) and each.keys() == records[0].keys() for each in records):
        raise ValueError("The records differ in their names. Give every name at every point.")
    names = [name for name in records[0] if name != "_row"]
    return {"names": names, "points": [[record[name] for name in names] for record in records]}
