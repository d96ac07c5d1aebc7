"""The layouts in which programs write a table, each read into columns.

Each function raises ValueError with a message for the user.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from marginald_worker.contract.tolerant import as_list, quoted, unbox
from marginald_worker.models.delimited import read_delimited

_SPLIT_KEYS = {"columns", "data", "index", "index_names", "column_names"}


@dataclass
class Layout:
    """A table's raw columns. `cells` gives one by name, and `place` says where a row is."""

    names: list[str]
    rows: int
    cells: Callable[[str], list[Any]]
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    row_names: set[str] = field(default_factory=set)
    """Columns that only name the rows."""
    levels: dict[str, list[Any]] = field(default_factory=dict)
    """The levels of each column that is declared to be a factor."""
    delimiter: str | None = None
    """What separates the cells, if the table came as text."""
    warnings: list[str] = field(default_factory=list)


def read_layout(value: Any, wanted: Sequence[str]) -> Layout:
    """Recognise a table's layout. The first of the `wanted` names tells a header from a row."""
    known_column = wanted[0]
    if _is_list_of(value, list) and _is_list_of(value[0], str) and len(value) > 1:
        return _of_rows(value[0], value[1:])
    value = unbox(value)
    if _is_list_of(value, str):
        value = "\n".join(value)
    if isinstance(value, str):
        return _of_text(value, wanted)
    if value == [] or _is_list_of(value, dict):
        return _of_records(value)
    if not isinstance(value, dict):
        raise ValueError(
            'Expected columns, like {"y": [1, 2]}, a list of records, or the text of a CSV file.'
        )
    if known_column in value and not {"columns", "data"} <= value.keys():
        return _of_columns(value, known_column)
    if isinstance(value.get("schema"), dict) and _is_list_of(value.get("data"), dict):
        return _of_table_schema(value["schema"], value["data"])
    if {"columns", "data"} <= value.keys() <= _SPLIT_KEYS and _is_list_of(value["data"], list):
        return _of_rows(as_list(value["columns"]), value["data"])
    records, keys = list(value.values()), list(value)
    is_by_row = _is_list_of(records, dict) and any(known_column in each for each in records)
    if is_by_row and known_column not in value:
        layout = _of_records(records)
        layout.place = lambda row: f"row {quoted(keys[row])}"
        return layout
    return _of_columns(value, known_column)


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _of_records(records: Sequence[dict[str, Any]]) -> Layout:
    names = list(dict.fromkeys(name for record in records for name in record))
    return Layout(names, len(records), lambda name: [record.get(name) for record in records])


def _of_rows(header: Sequence[Any], rows: Sequence[list[Any]], ragged: bool = False) -> Layout:
    for number, row in enumerate(() if ragged else rows, 1):
        if len(row) != len(header):
            raise ValueError(f"Row {number:,} has {len(row):,} values for {len(header):,} names.")
    names = [str(name) for name in header]
    counts, positions = Counter(names), {name: k for k, name in enumerate(names)}

    def cells(name: str) -> list[Any]:
        if counts[name] > 1:
            raise ValueError(f"{counts[name]} columns are named {quoted(name)}. Rename them.")
        k = positions[name]
        return [row[k] if k < len(row) else None for row in rows]

    return Layout(list(positions), len(rows), cells)


def _of_text(text: str, wanted: Sequence[str]) -> Layout:
    found = read_delimited(text, wanted)
    layout = _of_rows(found.header, found.rows, ragged=True)
    layout.names = [name for name in layout.names if name]
    layout.place = lambda row: f"row {row + 1} (line {found.lines[row]})"
    layout.delimiter, layout.warnings = found.delimiter, found.warnings
    # R and pandas write the rows' names first, with no heading.
    start = next((k for k, name in enumerate(found.header) if name), 0)
    filled = {k for row in found.rows for k, cell in enumerate(row) if cell and k > start}
    if unnamed := sorted(k for k in filled if not found.header[k]):
        layout.warnings.append(
            f"Column {unnamed[0] + 1} has no name, and was left out. Name it if it is needed."
        )
    return layout


def _of_table_schema(schema: dict[str, Any], records: list[dict[str, Any]]) -> Layout:
    """What pandas writes with orient="table"."""
    layout = _of_records(records)
    if "pandas_version" in schema:
        layout.row_names = {str(name) for name in as_list(schema.get("primaryKey", []))}
    for entry in as_list(schema.get("fields")):
        match entry:
            case {"name": name, "constraints": {"enum": list(levels)}}:
                layout.levels[str(name)] = levels
    return layout


def _of_columns(given: dict[str, Any], known_column: str) -> Layout:
    """A column is a list, a factor with its `levels` and `values`, or an object keyed by row."""
    columns: dict[str, Any] = {}
    levels = {}
    for name, column in given.items():
        if isinstance(column, dict) and column.keys() == {"levels", "values"}:
            levels[name], column = as_list(column["levels"]), as_list(column["values"])
        columns[name] = column if isinstance(column, dict) else as_list(column)
    keyed = [name for name, column in columns.items() if isinstance(column, dict)]
    leader = known_column if known_column in keyed else next(iter(keyed), "")
    keys = list(columns[leader]) if keyed else []
    read: set[str] = set()

    def cells(name: str) -> list[Any]:
        read.add(name)
        column = columns[name]
        with_keys = [each for each in keyed if each in read]
        if 0 < len(with_keys) < len(read):
            _refuse_other_orders({each: columns[each] for each in with_keys}, keys)
        if isinstance(column, list):
            return column
        if odd := column.keys() ^ set(keys):
            raise ValueError(
                f"Only one of the columns {quoted(name)} and {quoted(leader)} has a row "
                f"{quoted(min(odd))}. Give both the same rows, or send them as lists."
            )
        return [column[key] for key in keys]

    layout = Layout(list(columns), max(map(len, columns.values()), default=0), cells, levels=levels)
    if keyed:
        layout.place = lambda row: f"row {quoted(keys[row]) if row < len(keys) else row + 1}"
    return layout


def _refuse_other_orders(columns: dict[str, dict[str, Any]], keys: list[str]) -> None:
    for name, column in columns.items():
        if list(column) != keys:
            raise ValueError(
                f"The column {quoted(name)} is keyed by row in an order of its own, so it cannot "
                "be paired with the columns that are lists. Write all the columns in one way."
            )
