"""Evaluations that a request brings with it: an old chain, a trace, or another job's file."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, SkipValidation, model_validator

from marginald_worker.contract.columns import read_predictions, read_rows
from marginald_worker.contract.fields import Listed, RequestError, RequestModel, Text, naming
from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.signature import Signature
from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    quoted,
    read_number,
    suggestion,
    unbox,
)
from marginald_worker.contract.wire import Rows
from marginald_worker.inference.problem import Array, Values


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
    log_density: Numbers | None = Field(
        default=None,
        repr=False,
        description="As the function gives it, give or take a constant. It is needed unless there "
        "are predictions.",
    )
    predictions: SkipValidation[dict[str, Rows]] | None = Field(
        default=None,
        repr=False,
        description="With `observations`: a row for each point, by series.",
    )
    gradient: SkipValidation[Rows] | None = Field(
        default=None, repr=False, description="A row for each point, with the columns of `points`."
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
        one_row = "log_density" in value and len(as_list(unbox(value["log_density"]))) == 1
        flat = not any(isinstance(row, list) and len(row) > 1 for row in as_list(points))
        return value | {"points": [points] if one_row and flat else as_list(points)}

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if self.log_density is None:
            if self.predictions is None:
                raise RequestError("log_density", "It is missing. Add it, or `predictions`.")
            return self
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

    def runs(self, signature: Signature, parameters: Sequence[str]) -> tuple[Array, Outcome]:
        """The model's inputs, (n, k), and its answers there. Raises `RequestError`.

        With no `names`, a row holds either the inputs or all the `parameters`.
        """
        is_whole = len(self.points[0]) == len(parameters)
        names = list(self.names or (parameters if is_whole else signature.names))
        columns = self._columns(names, signature.names)
        given = np.zeros(len(self.points)) if self.log_density is None else self.log_density
        values, alive = Values.plain(np.array(given)), np.isfinite(given)
        if bool(signature.series) != (self.predictions is not None):
            why = "They need `observations` to be compared with. Add those, or leave these out."
            if signature.series:
                why = "With `observations`, a log density is not enough. Add the runs' predictions."
            raise RequestError("earlier_evaluations.predictions", why)
        try:
            if signature.series:
                predictions = read_predictions(self.predictions, alive, signature)
                values.log_density[alive & np.isnan(predictions).all(axis=1)] = np.nan
                values = replace(values, predictions=predictions)
            if signature.has_gradient and self.gradient is not None:
                each = "column of `points`"
                gradient = read_rows(self.gradient, alive, len(names), "the gradient", each)
                values = replace(values, gradient=gradient[:, columns])
        except ReplyError as error:
            field = "predictions" if signature.series else "gradient"
            raise RequestError(f"earlier_evaluations.{field}", error.detail) from None
        return np.array(self.points)[:, columns], Outcome.of(values)

    def _columns(self, names: list[str], parameters: Sequence[str]) -> list[int]:
        """Where each of these parameters is, in rows whose columns have these names."""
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
        return [names.index(name) for name in parameters]


def _none_if_empty(value: Any) -> Any:
    table = unbox(value)
    is_table = isinstance(table, dict) and table.get("points") == []
    return None if is_table and not table.get("log_density") else value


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
