"""A user's table, read as numbers or as labels. Every fault names its column and row."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import Field, ValidationError, WithJsonSchema

from marginald_worker.contract.fields import RequestModel, Unboxed, explain
from marginald_worker.contract.tolerant import quoted, suggestion, unbox
from marginald_worker.inference.problem import Array, Mask
from marginald_worker.models.cells import (
    STANDS_FOR_MISSING,
    TRUE_OR_FALSE,
    YES_OR_NO,
    are_measurements,
    decimal_marks,
    is_missing,
    is_number,
    label_by_value,
    number_in,
)
from marginald_worker.models.layouts import read_layout
from marginald_worker.models.model import DataError

Data = TypeVar("Data", bound=RequestModel)
Kind = Literal["numbers", "factor", "words", "quoted codes", "quoted numbers"]

# Squares and sums of larger numbers overflow.
_LARGEST = 1e100
_MOST_COLUMNS = 10_000
_MISSING = "The value is missing. Fill it in, or drop the row."

TableField = Annotated[
    Any,
    WithJsonSchema({"type": ["object", "array", "string"]}),
    Field(
        description="Columns by name, a list of records, any JSON form of a pandas data frame, or "
        "the text of a CSV or TSV file. Unused columns are ignored."
    ),
]
DecimalField = Annotated[
    Literal[".", ","] | None,
    Unboxed,
    Field(description="The decimal mark of numbers in text. Needed only if 1,234 is ambiguous."),
]


def read_data(kind: type[Data], data: Any) -> Data:
    """Check a request's `data` as a `kind`. A table by itself stands for `{"table": ...}`."""
    lone = unbox(data)
    try:
        return kind.model_validate(
            lone if isinstance(lone, dict) and "table" in lone else {"table": data}
        )
    except ValidationError as error:
        fault = explain(error.errors()[0])
        raise DataError(f"data.{fault.field}".rstrip("."), fault.detail) from None


class Table:
    """A table in any layout, whose columns are checked only when they are asked for.

    `wanted` are the columns that the request names, and the header is found by the first. `field`
    is the table's path in the request, for errors. `names` lists the columns, except row names.
    """

    def __init__(
        self,
        value: Any,
        field: str,
        most_rows: int,
        wanted: Sequence[str],
        decimal: str | None = None,
    ) -> None:
        try:
            self._layout = layout = read_layout(value, wanted)
        except ValueError as error:
            raise DataError(field, str(error)) from None
        self._field, self._decimal = field, decimal
        self._columns: dict[str, list[Any]] = {}
        self.names = [name for name in layout.names if name not in {"_row", *layout.row_names}]
        self.rows, self.warnings = layout.rows, layout.warnings
        if not (0 < self.rows <= most_rows and len(self.names) <= _MOST_COLUMNS):
            raise DataError(
                field,
                f"It has {self.rows:,} rows and {len(self.names):,} columns. This model takes 1 "
                f"to {most_rows:,} rows, and {_MOST_COLUMNS:,} columns at most.",
            )

    def __contains__(self, name: str) -> bool:
        return name in self._layout.names

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        """What each column seems to hold. One that mixes numbers and words counts as numbers.

        A column of numbers in quotes, beside others that have none, is how R writes a factor.
        Those are codes if the average one occurs twice or more.
        """
        for name in names:
            self._column(name)
        any_bare = any(not isinstance(cells[0], str) for cells in self._columns.values())
        return {name: self._kind(name, any_bare and not self._decimal) for name in names}

    def _kind(self, name: str, quotes_matter: bool) -> Kind:
        cells = self._column(name)
        if name in self._layout.levels:
            return "factor"
        if not all(isinstance(cell, str) for cell in cells):
            return "numbers"
        texts = list({cell.strip().lower() for cell in cells})
        if not any(map(is_number, texts)):
            told = [text for text in texts if text not in STANDS_FOR_MISSING]
            return (
                "numbers" if TRUE_OR_FALSE.keys() >= {*told} or are_measurements(told) else "words"
            )
        if not quotes_matter or not all(is_number(text) and "," not in text for text in texts):
            return "numbers"
        return "quoted codes" if 1 < len(texts) <= self.rows / 2 else "quoted numbers"

    def numbers(self, name: str, if_not: str = "") -> Array:
        """A column as finite numbers. Yes and no, or true and false, give 1 and 0.

        `if_not` is added to the error for a cell that is no number.
        """
        cells = self._column(name)
        if all(isinstance(cell, str) and cell.strip().lower() in YES_OR_NO for cell in cells):
            return np.array([YES_OR_NO[cell.strip().lower()] for cell in cells])
        column, decimal = np.empty(self.rows), self._decimal_of(name)
        for row, cell in enumerate(cells):
            try:
                column[row] = number_in(cell, decimal)
            except ValueError as error:
                absent = isinstance(cell, str) and cell.strip().lower() in STANDS_FOR_MISSING
                detail = _MISSING if absent else f"{error} {if_not}".strip()
                raise self._fault(name, row, detail) from None
        self.require(name, np.abs(column) < _LARGEST, "a finite number below 1e100")
        return column

    def labels(self, name: str) -> list[str]:
        """A column as text, with different labels for different values."""
        cells = self._column(name)
        self.require(name, np.array([not isinstance(c, list | dict) for c in cells]), "a label")
        labels = label_by_value(cells)
        if self._layout.delimiter and all(map(is_number, labels)):
            # A file's 4.0 and 0,5 are the labels that the numbers 4 and 0.5 would give.
            mark = "," if decimal_marks(labels) == {","} else "."
            labels = {c: re.sub(r"(?<=\d)\.0$", "", c.replace(mark, ".")) for c in labels}
        return [labels[cell] for cell in cells]

    def declared_levels(self, name: str) -> list[str]:
        """A column's distinct labels: in a factor's own order, or else as they are met."""
        declared = map(unbox, self._layout.levels.get(name, []))
        labels = dict(zip(self._column(name), self.labels(name), strict=True))
        first = [labels[c] for c in declared if not isinstance(c, list | dict) and c in labels]
        return list(dict.fromkeys([*first, *labels.values()]))

    def require(self, name: str, holds: Mask, what: str) -> None:
        """Refuse the first row of a column where `holds` is false, as not being `what`."""
        if not holds.all():
            row = int(np.argmin(holds))
            raise self._fault(name, row, f"Expected {what}, not {quoted(self._column(name)[row])}.")

    def _column(self, name: str) -> list[Any]:
        if name in self._columns:
            return self._columns[name]
        if name not in self:
            advice = suggestion(name, self.names)
            raise DataError(self._field, f"It has no column {quoted(name)}. {advice}")
        try:
            cells = [unbox(cell) for cell in self._layout.cells(name)]
        except ValueError as error:
            raise DataError(f"{self._field}.{name}", str(error)) from None
        if len(cells) < self.rows:
            raise self._fault(
                name, len(cells), f"The column ends here, and the longest has {self.rows:,} rows."
            )
        for row, cell in enumerate(cells):
            if is_missing(cell):
                raise self._fault(name, row, _MISSING)
        self._columns[name] = cells
        return cells

    def _decimal_of(self, name: str) -> str | None:
        """The decimal mark that the column shows, or else that the rest of the table implies."""
        delimiter, cells = self._layout.delimiter, self._column(name)
        if self._decimal or not delimiter:
            return self._decimal
        if proved := decimal_marks(cells):
            return min(proved, key=lambda mark: -sum(decimal_marks([c]) == {mark} for c in cells))
        open_to_doubt = (k for k, c in enumerate(cells) if is_number(c) and {*c} & {*".,"})
        if (row := next(open_to_doubt, None)) is None:
            return "."
        mark = "," if "," in cells[row] else "."
        customary = "," if delimiter == ";" else "."
        if len(self._marks) == 1 and not (delimiter == "," and mark == "."):
            return min(self._marks)
        if mark == customary and (delimiter == "," or not self._marks):
            return mark
        raise self._fault(
            name,
            row,
            f"In {quoted(cells[row])}, the {mark!r} could mark decimals or thousands. Set "
            '`decimal` to "." or ",".',
        )

    @cached_property
    def _marks(self) -> set[str]:
        marks: set[str] = set()
        for name in self._layout.names:
            with suppress(ValueError):  # two unused columns may share a name
                marks |= decimal_marks(self._layout.cells(name))
        return marks

    def _fault(self, name: str, row: int, detail: str) -> DataError:
        place = self._layout.place(row)
        return DataError(f"{self._field}.{name}", f"Column {quoted(name)}, {place}: {detail}")


def spread_of(column: Array) -> float:
    """A positive scale for default priors: the sd, or for a constant column its size."""
    return max(float(column.std() or np.abs(column).max() or 1.0), 1 / _LARGEST)
