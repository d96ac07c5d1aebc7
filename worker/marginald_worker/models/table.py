"""A user's table, as columns or as records. Every fault names its column and row."""

import math
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field, ValidationError, WithJsonSchema

from marginald_worker.contract.fields import RequestModel, explain
from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    quoted,
    read_number,
    suggestion,
    unbox,
)
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.models.model import DataError

Data = TypeVar("Data", bound=RequestModel)

# Squares and sums of larger numbers overflow.
_LARGEST = 1e100
_MOST_COLUMNS = 10_000

TableField = Annotated[
    Any,
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "object", "additionalProperties": {"type": "array"}},
                {"type": "array", "items": {"type": "object"}},
            ]
        }
    ),
    Field(description="Columns by name, or a list of records. Unused columns are ignored."),
]


def read_data(kind: type[Data], data: Any) -> Data:
    """A table by itself stands for `{"table": ...}`."""
    lone = unbox(data)
    try:
        return kind.model_validate(
            lone if isinstance(lone, dict) and "table" in lone else {"table": data}
        )
    except ValidationError as error:
        fault = explain(error.errors()[0])
        raise DataError(f"data.{fault.field}".rstrip("."), fault.detail) from None


class Table:
    def __init__(self, value: Any, field: str, most_rows: int) -> None:
        self._field = field
        value = unbox(value)
        if isinstance(value, list) and all(isinstance(record, dict) for record in value):
            self.names = list(dict.fromkeys(name for record in value for name in record))
            self.rows = len(value)
            self._cells: Callable[[str], list[Any]] = lambda name: [row.get(name) for row in value]
        elif isinstance(value, dict):
            # pandas writes each column as an object keyed by its index.
            columns = {
                k: [*v.values()] if isinstance(v, dict) else as_list(v) for k, v in value.items()
            }
            self.names = list(columns)
            self.rows = max(map(len, columns.values()), default=0)
            self._cells = columns.__getitem__
        else:
            raise DataError(field, 'Expected columns, like {"y": [1, 2]}, or a list of records.')
        self.names = [name for name in self.names if name != "_row"]
        if not (0 < self.rows <= most_rows and len(self.names) <= _MOST_COLUMNS):
            raise DataError(
                field,
                f"It has {self.rows:,} rows and {len(self.names):,} columns. This model takes 1 "
                f"to {most_rows:,} rows, and {_MOST_COLUMNS:,} columns at most.",
            )

    def numbers(self, name: str) -> Array:
        column = np.empty(self.rows)
        for row, cell in enumerate(self._column(name)):
            try:
                column[row] = unbox(cell) if isinstance(unbox(cell), bool) else read_number(cell)
            except ValueError as error:
                raise self._fault(name, row, str(error)) from None
        self.require(name, np.abs(column) < _LARGEST, "a finite number below 1e100")
        return column

    def labels(self, name: str) -> list[str]:
        cells = [unbox(cell) for cell in self._column(name)]
        self.require(name, np.array([not isinstance(c, list | dict) for c in cells]), "a label")
        return [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in cells]

    def require(self, name: str, holds: Mask, what: str) -> None:
        if not holds.all():
            row = int(np.argmin(holds))
            cell = quoted(unbox(self._cells(name)[row]))
            raise self._fault(name, row, f"Expected {what}, not {cell}.")

    def _column(self, name: str) -> list[Any]:
        if name not in self.names:
            advice = suggestion(name, self.names)
            raise DataError(self._field, f"It has no column {quoted(name)}. {advice}")
        cells = self._cells(name)
        if len(cells) < self.rows:
            raise self._fault(
                name, len(cells), f"The column ends here, and the longest has {self.rows:,} rows."
            )
        for row, cell in enumerate(cells):
            if type(cell) is not int and _is_missing(cell):
                raise self._fault(name, row, "The value is missing. Fill it in, or drop the row.")
        return cells

    def _fault(self, name: str, row: int, detail: str) -> DataError:
        return DataError(f"{self._field}.{name}", f"Column {quoted(name)}, row {row + 1}: {detail}")


def spread_of(column: Array) -> float:
    """A scale for default priors, which a constant column has too."""
    return float(column.std() or np.abs(column).max() or 1.0)


def _is_missing(cell: Any) -> bool:
    return math.isnan(cell) if type(cell) is float else is_absent(cell)
