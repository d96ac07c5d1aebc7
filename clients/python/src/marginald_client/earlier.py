"""Read `earlier_evaluations` from a chain, a table or a file."""

import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_client.encoding import read_text

_VALUES = "log_density"


def earlier_evaluations(given: Any, names: list[str]) -> Any:
    """From (points, values), a table with a column log_density, or the path of such a CSV file."""
    if isinstance(given, str | os.PathLike):
        given = _read_csv(given, names)
    if isinstance(given, tuple | list) and len(given) == 2:
        return _from_chain(*given)
    columns = list(getattr(given, "columns", given if isinstance(given, Mapping) else []))
    if _VALUES not in columns:
        raise ValueError(
            "Give `earlier_evaluations` as (points, values), or as a table or CSV file with a "
            f"column for each parameter and one named {_VALUES}."
        )
    if "points" in columns and "points" not in names:
        return given
    # evaluations.csv puts a quote before a name that a spreadsheet would run.
    column_of = {str(column).removeprefix("'"): column for column in columns}
    column_of |= {str(column): column for column in columns}
    wanted = names or [name for name in map(str, columns) if name != _VALUES]
    if absent := [name for name in wanted if name not in column_of]:
        raise ValueError(f"`earlier_evaluations` has no column {absent[0]!r}.")
    return {"points": {name: given[column_of[name]] for name in wanted}, _VALUES: given[_VALUES]}


def _from_chain(points: Any, values: Any) -> dict[str, Any]:
    """Without its repeats, which are most of a chain and would count towards the limit on rows."""
    try:
        rows, column = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return {"points": points, _VALUES: values}  # the service names the row at fault
    if rows.ndim == 3:  # an ensemble's: steps, walkers, parameters
        if column.shape not in (rows.shape[:2], (rows.shape[0] * rows.shape[1],)):
            raise ValueError(
                f"`earlier_evaluations` has points of shape {rows.shape} and values of shape "
                f"{column.shape}. Give the values the shape {rows.shape[:2]}."
            )
        rows, column = rows.reshape(-1, rows.shape[2]), column.ravel()
    elif hasattr(points, "columns") or rows.ndim != 2 or column.shape != rows.shape[:1]:
        return {"points": points, _VALUES: values}
    first = np.sort(np.unique(np.column_stack([rows, column]), axis=0, return_index=True)[1])
    return {"points": rows[first], _VALUES: column[first]}


def _read_csv(path: str | os.PathLike[str], names: list[str]) -> dict[str, list[str]]:
    """Columns of text. The header is the first line that names the values, after any title."""
    text = read_text(path)
    for delimiter in ",;\t ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        starts = (at for at, (_, row) in enumerate(lines) if _VALUES in map(_folded, row))
        if (start := next(starts, None)) is not None:
            break
    else:
        return {}
    (_, header), *lines = lines[start:]
    header = header[1:] if header[0] == "#" and delimiter == " " else header
    header[0] = header[0].removeprefix("# ")  # as numpy.savetxt writes it
    # A heading in another case stands for a name, unless two names differ only by case.
    wanted = [*names, _VALUES]
    if len(spelling := {_folded(name): name for name in wanted}) == len(wanted):
        absent = {key: name for key, name in spelling.items() if name not in header}
        header = [absent.pop(_folded(cell), cell) for cell in header]
    rows = []
    for number, row in lines:
        if not any(row) or row[0].startswith("#"):
            continue
        if any(header[len(row) :]) or any(row[len(header) :]):
            raise ValueError(
                f"Line {number} of {path} has {len(row)} cells, and its header has {len(header)}. "
                "Mend that line, or remove it."
            )
        # Where a semicolon parts the cells, a comma is the decimal mark.
        rows.append([cell.replace(",", ".") for cell in row] if delimiter == ";" else row)
    return {name: [row[at] for row in rows] for at, name in enumerate(header) if name}


def _folded(heading: str) -> str:
    return heading.casefold().replace(" ", "_")
