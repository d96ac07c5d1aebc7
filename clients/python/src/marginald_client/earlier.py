"""Read `earlier_evaluations` from a chain, a table or a file."""

import csv
import io
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marginald_client.encoding import read_text

_VALUES = "log_density"
# A spreadsheet would run a heading that starts with one of these, so the service quotes it.
_QUOTED_HEADING = re.compile(r"^'(?= *[-=+@\t\r\n])")


def earlier_evaluations(
    given: Any, names: list[str], series: Sequence[str] = (), *, with_gradient: bool = False
) -> Any:
    """The request's field, from a pair, a table like evaluations.csv, or the path of such a file.

    `names` are the model's inputs. The pair is (points, values), or with `series` it is (points,
    predictions).
    """
    values = _VALUES
    while values in names:  # a parameter has taken the name
        values += "_"
    if isinstance(given, str | os.PathLike):
        given = _read_csv(given, names, f"{series[0]}[1]" if series else values)
    if isinstance(given, tuple | list) and len(given) == 2:
        return _from_runs(given[0], given[1], series) if series else _from_chain(*given)
    headings = list(getattr(given, "columns", given if isinstance(given, Mapping) else []))
    if "points" in headings and "points" not in names:
        return given
    table = {unquoted(str(heading)): given[heading] for heading in headings}
    if not series and values not in table:
        raise ValueError(
            "Give `earlier_evaluations` as (points, values), or as a table or CSV file with a "
            f"column for each parameter and one named {values}."
        )
    field: dict[str, Any] = {_VALUES: table[values]} if values in table else {}
    if series:
        field["predictions"] = {name: _predictions(table, name) for name in series}
    names = names or [name for name in table if name != values]
    if absent := [name for name in names if name not in table]:
        raise ValueError(f"`earlier_evaluations` has no column {absent[0]!r}. Add it.")
    slopes = [f"gradient[{name}]" for name in names]
    if with_gradient and table.keys() >= set(slopes):
        field["gradient"] = _rows(table, slopes)
    return field | {"points": {name: table[name] for name in names}}


def unquoted(heading: str) -> str:
    """The name that a heading in one of the service's CSV files stands for."""
    return _QUOTED_HEADING.sub("", heading)


def _predictions(table: Mapping[str, Any], name: str) -> list[list[Any]]:
    # Where a derived vector has the series' name, the predictions' headings end in "_".
    headings: list[str] = []
    while (heading := f"{name}[{len(headings) + 1}]") in table:
        headings.append(f"{heading}_" if f"{heading}_" in table else heading)
    if not headings or (f"{name}[0]" in table and f"{name}[1]_" not in table):
        raise ValueError(
            "Give `earlier_evaluations` as (points, predictions), or as a table or CSV file with "
            f"a column for each parameter and for each prediction: {name}[1], {name}[2], ..."
        )
    return _rows(table, headings)


def _rows(table: Mapping[str, Any], headings: Sequence[str]) -> list[list[Any]]:
    return [list(row) for row in zip(*(table[heading] for heading in headings), strict=True)]


def _from_runs(points: Any, predictions: Any, series: Sequence[str]) -> dict[str, Any]:
    """`predictions` has a row for each point by series, or is a list of what each run returned."""
    if isinstance(predictions, list) and all(isinstance(run, Mapping) for run in predictions):
        predictions = {name: [run.get(name) for run in predictions] for name in series}
    elif not isinstance(predictions, Mapping):
        is_frame = hasattr(predictions, "columns")
        predictions = {series[0]: predictions.to_numpy() if is_frame else predictions}
    return {"points": points, "predictions": predictions}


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


def _read_csv(path: str | os.PathLike[str], names: list[str], values: str) -> dict[str, list[str]]:
    """Columns of text. The header is the first line that names the `values`, after any title."""
    text = read_text(path)
    for delimiter in ",;\t ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        lines = [(reader.line_num, [unquoted(cell.strip()) for cell in row]) for row in reader]
        starts = (at for at, (_, row) in enumerate(lines) if _folded(values) in map(_folded, row))
        if (start := next(starts, None)) is not None:
            break
    else:
        return {}
    (_, header), *lines = lines[start:]
    header = header[1:] if header[0] == "#" and delimiter == " " else header
    header[0] = header[0].removeprefix("# ")  # as numpy.savetxt writes it
    # A heading in another case stands for a name, unless two names differ only by case.
    wanted = [*names, values]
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
