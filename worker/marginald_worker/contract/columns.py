"""Read the numbers in an answer: a value for each point, a row for each point, or named ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.signature import Signature
from marginald_worker.contract.tolerant import (
    as_list,
    is_absent,
    is_empty,
    quoted,
    read_number,
    suggestion,
    unbox,
)
from marginald_worker.inference.problem import Array, Mask

MOST_GAPS = 2**22
"""Numbers that an answer may leave out. More would let a short text fill the memory."""

_PLAIN = {float, int}


def read_column(value: Any, n_points: int, what: str, *, indicators: bool = False) -> Array:
    """One number for each point, as (n,). With `indicators`, true and false are 1 and 0."""
    cells = as_list(unbox(value))  # a lone value, or a matrix of one row
    if len(cells) != n_points:
        raise ReplyError(
            f"{_capital(what)} has {len(cells):,} values for {n_points:,} points. "
            "Give one for each row of `points`, in their order, even where the density is zero."
        )
    return _numbers(cells, what, indicators)


def rows_of(value: Any, n_points: int) -> list[list[Any]]:
    """The cells of each point's row, however a lone row is boxed. An absent row has none."""
    rows = [value] if n_points == 1 else as_list(unbox(value))
    return [[] if _is_missing(row) else as_list(unbox(row)) for row in rows]


def read_rows(
    value: Any, needed: Mask, width: int, what: str, each: str, *, indicators: bool = False
) -> Array:
    """A row of `width` numbers for each point, one for `each`. A row that is absent is NaN.

    At points that are not `needed`, where the density is zero, a row of any length will do.
    """
    n_points = len(needed)
    rows = [[]] * n_points if is_empty(value) else rows_of(value, n_points)
    if len(rows) != n_points:
        hint = " It seems to be transposed." * (len(rows) == width > 1)
        raise ReplyError(
            f"There are {len(rows):,} rows in {what}, for {n_points:,} points. Give a row for each "
            f"row of `points`, with a number for each {each}.{hint}"
        )
    matrix = np.full((n_points, width), np.nan)
    for index, cells in enumerate(rows):
        if len(cells) == width:
            matrix[index] = _numbers(cells, f"{what}, row {index + 1:,}", indicators)
        elif cells and needed[index]:
            raise ReplyError(
                f"Row {index + 1:,} of {what} has {len(cells):,} number{'s' * (len(cells) > 1)}, "
                f"and needs {width:,}: one for each {each}."
            )
    return matrix


def read_predictions(value: Any, needed: Mask, signature: Signature) -> Array:
    """All the series side by side. Those that the job does not observe are left out."""
    rows = [unbox(row) for row in as_list(value)]
    if len(signature.series) == 1 and not any(isinstance(row, dict) and row for row in rows):
        named = dict.fromkeys(signature.series, value)
    else:
        named = read_named(value, "predictions", MOST_GAPS)
    if needed.any():
        check_series_given(named, signature)
    each = "of its values, observed or not"
    blocks = [
        read_rows(named.get(name), needed, grid.length, f"the predictions of {quoted(name)}", each)
        for name, grid in signature.series.items()
    ]
    return np.hstack(blocks)


def check_series_given(named: Mapping[str, Any], signature: Signature) -> None:
    for name in signature.series:
        if name not in named:
            others = [str(each) for each in named if each not in signature.series]
            hint = f", or rename one in `observations`. {suggestion(name, others)}"
            raise ReplyError(
                f"There are no predictions of the series {quoted(name)}. Add them"
                f"{hint if others else '.'}"
            )


def read_named(value: Any, what: str, most_names: int) -> dict[str, Any]:
    """Named columns, from columns or from records, which is how R writes a data frame."""
    value = unbox(value)
    if isinstance(value, dict):
        return {name: column for name, column in value.items() if name != "_row"}
    records: list[Any] = [{} if is_empty(record) else unbox(record) for record in as_list(value)]
    if not all(isinstance(record, dict) for record in records):
        raise ReplyError(f'Expected names in the {what} values, as in {{"name": [...]}}.')
    names = dict.fromkeys(name for record in records for name in record if name != "_row")
    if len(names) > most_names:
        raise too_many_names(most_names)
    # Records that each have a name of their own would otherwise fill a huge, empty table.
    if len(names) * len(records) > MOST_GAPS + sum(map(len, records)):
        raise ReplyError(f"Most of the {what} values are missing. Give every name at every point.")
    return {name: [record.get(name) for record in records] for name in names}


def too_many_names(limit: int) -> ReplyError:
    return ReplyError(
        f"The reply has more names than the limit of {limit:,} (--max-latents), with one for each "
        "element of a vector. Report fewer."
    )


def _numbers(cells: list[Any], what: str, indicators: bool) -> Array:
    if set(map(type, cells)) <= _PLAIN:
        try:
            return np.array(cells, dtype=float)
        except OverflowError:
            pass
    try:
        return np.array([c if type(c) is float else _read_cell(c, indicators) for c in cells])
    except ValueError as error:
        raise ReplyError(f"In {what}: {error}") from None


def _read_cell(cell: Any, indicators: bool) -> float:
    if indicators and isinstance(unbox(cell), bool):
        return float(unbox(cell))
    return math.nan if is_absent(cell) else read_number(cell)


def _is_missing(row: Any) -> bool:
    """A function often gives one NaN in place of a whole row."""
    return is_absent(row) or (
        not isinstance(lone := unbox(row), list) and str(lone).lower() == "nan"
    )


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
