"""Turn observations, as arrays, data frames or files, into the series of a request."""

import json
import math
import os
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from marginald_client.encoding import read_text, to_json
from marginald_client.tables import Table, folded, is_missing, read_table

Series = dict[str, Any]

# The fields that may have a number for each value, and so may be columns.
_SETTINGS = (
    *("extra_sd", "relative_sd", "sd", "scale", "offset", "df", "size", "trials"),
    *("below_limit", "above_limit"),
)
_X_HEADINGS = re.compile(r"x|t|(time|date|year|month|week|day|hour|minute|second)s?|time_\w+")
_DATE = re.compile(r"\d{4}-\d\d-|\d+/\d+/\d|\d+\.\d+\.\d{4}|\d+[ -][A-Za-z]{3,}[ -]\d")
_LIMITS = {"<": "below_limit", "≤": "below_limit", ">": "above_limit", "≥": "above_limit"}
# The name of a series that was given none.
_UNNAMED = "y"


def read_observations(given: Any, noise: Mapping[str, Any] | None = None) -> dict[str, Series]:
    """The fields of each series, as plain JSON with None for what was not observed.

    `given` is the path of a table or of JSON, a data frame, one array, or a dict that maps each
    series to its values or its fields. `noise` holds fields for every series that lacks them, and
    under a series' name the fields that replace its own. Raises ValueError.
    """
    shared, own = _shared_and_own(noise)
    if isinstance(given, str | os.PathLike):
        given = _read_file(given)
    elif hasattr(given, "columns") or getattr(getattr(given, "dtype", None), "names", None):
        given = _as_table(given)
    if isinstance(given, Table):
        found = _from_table(given, shared, own)
    elif isinstance(given, Mapping) and not _is_one_series(given):
        found = {str(name): _fields(value) for name, value in given.items()}
    else:
        name = getattr(given, "name", None)
        found = {name if name and isinstance(name, str) else _UNNAMED: _fields(given)}
    if not found:
        raise ValueError("The observations hold no series. Give at least one column of values.")
    return {name: _plain(name, each) for name, each in with_noise(found, shared | own).items()}


def with_noise(found: Mapping[str, Series], noise: Mapping[str, Any] | None) -> dict[str, Series]:
    """The series, with the fields of `noise` as `read_observations` adds them."""
    shared, own = _shared_and_own(noise)
    if unknown := [name for name in own if name not in found]:
        raise ValueError(
            f"The noise names a series {unknown[0]!r}, and the observations have only "
            f"{', '.join(map(repr, found))}."
        )
    return {name: shared | fields | dict(own.get(name, {})) for name, fields in found.items()}


def named_parameters(observations: Mapping[str, Series]) -> set[str]:
    """The parameters that the series' settings name, which a simulator is not sent."""
    return {
        value
        for fields in observations.values()
        for key, value in fields.items()
        if key in (*_SETTINGS, "autocorrelation") and isinstance(value, str)
    }


def _shared_and_own(noise: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields for every series, and those for single ones by name."""
    own = {key: value for key, value in (noise or {}).items() if isinstance(value, Mapping)}
    return {key: value for key, value in (noise or {}).items() if key not in own}, own


def _read_file(path: str | os.PathLike[str]) -> Any:
    if not (text := read_text(path)).lstrip().startswith("{"):
        return read_table(path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}.") from None
    inner = content.get("observations")  # a whole request
    return inner if isinstance(inner, dict) and "values" not in inner else content


def _is_one_series(given: Mapping[str, Any]) -> bool:
    return "values" in given and not isinstance(given["values"], Mapping)


def _fields(value: Any) -> Series:
    """The fields of one series. The index of a pandas Series is its `x`."""
    if hasattr(value, "columns"):
        found = _from_table(_as_table(value), {}, {})
        if len(found) != 1:
            raise ValueError(f"A series is one column of values, not {len(found)}: {list(found)}.")
        return next(iter(found.values()))
    fields = dict(value) if isinstance(value, Mapping) else {"values": value}
    index = _index(fields.get("values"))
    return fields if index is None else {"x": index} | fields


def _index(frame: Any) -> Any:
    """A pandas index of times or numbers, unless it only counts the rows."""
    index = getattr(frame, "index", None)
    kind = getattr(getattr(index, "dtype", None), "kind", "O")
    return index if kind in "fM" or (kind in "iu" and getattr(index, "name", None)) else None


def _as_table(frame: Any) -> Table:
    headings = frame.columns if hasattr(frame, "columns") else frame.dtype.names
    columns = {str(heading): list(frame[heading]) for heading in headings}
    columns.pop("Unnamed: 0", None)  # row names, as pandas reads them
    if (index := _index(frame)) is not None and _heading(columns, _X_HEADINGS) is None:
        columns["x"] = list(index)
    return Table(columns, [f"row {row + 1}" for row in range(len(frame))])


def _heading(columns: Mapping[str, Any], pattern: str | re.Pattern[str]) -> str | None:
    return next((each for each in columns if re.fullmatch(pattern, folded(each))), None)


def _from_table(table: Table, shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Series]:
    """A column for each series, or the long form: one that names the series, and one of values.

    A field of `shared` or `own` that names a column is taken out of it, and read from there.
    """
    for_all = _named_columns(table, shared)
    for_one = {}
    for name, fields in own.items():
        own[name] = dict(fields)
        for_one[name] = _named_columns(table, own[name])
    taken = {*for_all.values(), *(each for named in for_one.values() for each in named.values())}
    free = {heading: folded(heading) for heading in table.columns if heading not in taken}
    if "x" not in for_all and len(free) > 1 and (x := _heading(free, _X_HEADINGS)):
        for_all["x"] = x
        del free[x]
    for heading, key in list(free.items()):
        if key in _SETTINGS and len(free) > 1:
            for_all.setdefault(key, heading)
            del free[heading]
    labels, values = _heading(free, "series|variable"), _heading(free, "values?")
    everything = list(range(len(table.places)))
    if labels and values:
        rows: dict[str, list[int]] = {}
        for row, label in enumerate(table.columns[labels]):
            rows.setdefault(str(label).strip(), []).append(row)
        layout = {name: ({"values": values}, chosen) for name, chosen in rows.items()}
    else:
        wide = _wide(free).items()
        layout = {name: (each, everything) for name, each in wide if not table.is_words(name)}
    return {
        name: _series(table, for_all | columns | for_one.get(name, {}), chosen)
        for name, (columns, chosen) in layout.items()
    }


def _named_columns(table: Table, fields: dict[str, Any]) -> dict[str, str]:
    """Removes the fields whose text is a heading, and returns them."""
    headings = {folded(each): each for each in table.columns} | {
        each: each for each in table.columns
    }
    named = {}
    for key, text in list(fields.items()):
        if key not in ("x", *_SETTINGS) or not isinstance(text, str):
            continue
        if heading := headings.get(text) or headings.get(folded(text)):
            named[key] = heading
            del fields[key]
        elif key == "x":
            raise ValueError(
                f"`x` names no column. They are {', '.join(map(repr, table.columns))}."
            )
    return named


def _wide(headings: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """For each series, the heading of each field. `cases_sd` belongs to `cases`."""
    owners = {key: heading for heading, key in headings.items()}
    layout = {heading: {"values": heading} for heading in headings}
    for heading, key in headings.items():
        for setting in _SETTINGS:
            owner = owners.get(key.removesuffix(f"_{setting}"), heading)
            if owner != heading and owner in layout:
                layout[owner][setting] = heading
                del layout[heading]
                break
    return layout


def _series(table: Table, headings: Mapping[str, str], rows: list[int]) -> Series:
    fields: Series = {}
    for key, heading in headings.items():
        if key == "values":
            fields |= _values(table, heading, rows)
        elif key == "x":
            fields[key] = np.take(_positions(table, heading), rows).tolist()
        elif key in _LIMITS.values():
            fields[key] = [_flag(table, heading, row) for row in rows]
        else:
            fields[key] = [table.number(heading, row) for row in rows]
    return fields


def _values(table: Table, heading: str, rows: list[int]) -> Series:
    """With the flags of any that are written like `<0.5`."""
    fields: Series = {"values": []}
    for at, row in enumerate(rows):
        cell = table.columns[heading][row]
        if isinstance(cell, str) and not is_missing(cell) and (key := _LIMITS.get(cell.strip()[0])):
            fields.setdefault(key, [False] * len(rows))[at] = True
            cell = cell.strip()[1:].removeprefix("=")
        fields["values"].append(table.number(heading, row, cell))
    return fields


def _flag(table: Table, heading: str, row: int) -> bool:
    word = str(table.columns[heading][row]).casefold()
    if word in ("true", "yes", "false", "no"):
        return word in ("true", "yes")
    return table.number(heading, row) > 0


def _positions(table: Table, heading: str) -> list[Any]:
    """A column of `x`: numbers, labels, or dates as ISO text."""
    cells = table.columns[heading]
    if (gap := next((row for row, cell in enumerate(cells) if is_missing(cell)), None)) is not None:
        raise ValueError(f"{heading!r} has no x in {table.places[gap]}. Give one for each value.")
    if not any(_DATE.match(str(cell)) for cell in cells):
        if table.is_words(heading):  # such as the names of sites
            return [str(cell) for cell in cells]
        return [table.number(heading, row) for row in range(len(cells))]
    times = []
    for cell, place in zip(cells, table.places, strict=True):
        try:
            time = datetime.fromisoformat(
                re.sub(r"(?<=\.\d{6})\d+", "", str(cell)).replace("/", "-")
            )
        except ValueError:
            raise ValueError(
                f"The column {heading!r} has {cell!r:.60} in {place}. Write dates as 2024-12-31."
            ) from None
        times.append(time.isoformat().removesuffix("T00:00:00"))
    return times


def _plain(name: str, fields: Series) -> Series:
    if fields.get("values") is None:
        raise ValueError(f"The series {name!r} has no `values`. Its fields are {list(fields)}.")
    if (shape := np.shape(np.asarray(fields["values"], dtype=object)))[1:] not in ((), (1,)):
        raise ValueError(
            f"The values of {name!r} have the shape {shape}. Give one series for each column, or "
            "flatten them and the predictions alike."
        )
    plain = dict(fields)
    for key in fields.keys() & {"values", "x"}:
        if fields[key] is None or isinstance(fields[key], str):
            continue
        column = fields[key] if hasattr(fields[key], "mask") else np.asarray(fields[key], object)
        is_times = getattr(getattr(fields[key], "dtype", None), "kind", "") == "M"
        cells = list(fields[key]) if is_times else list(np.ravel(column))
        places = [f"place {at + 1} of its {key}" for at in range(len(cells))]
        plain |= _series(Table({name: cells}, places), {key: name}, list(range(len(cells))))
    return {
        key: [None if isinstance(each, float) and math.isnan(each) else each for each in value]
        if isinstance(value, list)
        else value
        for key, value in json.loads(to_json(plain)).items()
    }
