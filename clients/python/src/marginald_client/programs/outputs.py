"""Turn what a run printed or wrote into a record of a reply."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from marginald_client.encoding import read_text
from marginald_client.programs import files
from marginald_client.programs.errors import OutputError
from marginald_client.programs.instructions import Instructions
from marginald_client.programs.numbers import is_overflow, read_number
from marginald_client.programs.simulator import Observations, Record
from marginald_client.programs.tables import Column, read_columns, read_rows

PRINTED = "its standard output"
_LONGEST_LINE = 2**24
_LARGEST_FILE = 2**28
_LONGEST_QUOTE = 300
_TIME_COLUMNS = ("x", "t", "time", "day", "year")


@dataclass(frozen=True)
class Output:
    """A file that each run writes, by its path from the run's folder."""

    name: str
    instructions: Instructions | None = None

    def path(self, folder: Path) -> Path:
        if not (path := files.find(folder, self.name)).is_file():
            raise OutputError(f"wrote no {self.name}")
        return path

    def values(self, folder: Path) -> list[tuple[str, float | None]]:
        """What the instructions read, by name and in order. Overflow stars are None."""
        assert self.instructions is not None
        return self.instructions.apply(_text(self.path(folder), self.name), self.name)


def read_answer(
    outputs: Sequence[Output], folder: Path, printed: Path, observations: Observations | None
) -> Record:
    """The record that the output files hold, or the file `printed` if there are none."""
    record: Record = {}
    columns: dict[str, Column] = {}
    for output in outputs or [Output(PRINTED)]:
        path = output.path(folder) if outputs else printed
        if output.instructions:
            columns |= _grouped(output.values(folder), observations)
        elif (found := _last_record(path, observations)) is not None:
            record |= found
        elif observations is not None:
            columns |= _table(_text(path, output.name), observations, output.name)
        elif outputs and (table := read_columns(_text(path, output.name), None, output.name)):
            columns |= table
        else:
            raise OutputError(_no_number(path, output.name))
    if observations is not None:
        columns |= _series_in(record, observations)
        return record | {"predictions": as_predictions(columns, observations)}
    lengths = [len(column) for column in columns.values()]
    if lengths == [1] and all(output.instructions for output in outputs):
        if (value := next(iter(columns.values()))[0]) is None:
            raise OutputError("wrote overflow stars for the log density")
        return {"log_density": value}
    return record | ({"predictions": columns} if columns else {})


def read_record(line: str) -> Record | None:
    """A line that is a log density, or a JSON object, as a record. Otherwise None."""
    if line.startswith("{"):
        with suppress(ValueError, RecursionError):
            return dict(json.loads(line))
        return None
    value = read_number(line.removeprefix("[1]"))
    return None if value is None else {"log_density": value}


def as_predictions(
    columns: Mapping[str, Column], observations: Observations
) -> dict[str, list[float]]:
    """The column of each series, checked against its observations."""
    return {name: _as_series(name, columns, each) for name, each in observations.items()}


def _as_series(name: str, columns: Mapping[str, Column], series: Mapping[str, Any]) -> list[float]:
    if name not in columns:
        found = f", only {', '.join(columns)[:_LONGEST_QUOTE]}" if columns else ""
        raise OutputError(f"gave no numbers under the name {name!r}{found}")
    column, values = columns[name], series["values"]
    if len(column) != len(values):
        raise OutputError(
            f"gave {len(column):,} values of {name!r}, whose observations are {len(values):,}"
        )
    for row, (predicted, observed) in enumerate(zip(column, values, strict=True), 1):
        # The true value is unknown, and to call its density zero could cut off real mass.
        if predicted is None and observed is not None and observed == observed:
            raise OutputError(f"wrote overflow stars for value {row} of {name!r}")
    return [math.nan if value is None else value for value in column]


def tail(path: Path, length: int) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - length))
            return file.read(length).decode("utf-8-sig", errors="replace").strip()
    except FileNotFoundError:
        return ""


def _text(path: Path, name: str) -> str:
    if path.stat().st_size > _LARGEST_FILE:
        raise OutputError(f"wrote more than {_LARGEST_FILE // 2**20} MiB to {name}")
    return read_text(path)


def _last_line(path: Path) -> str:
    lines = (line.strip() for line in reversed(tail(path, _LONGEST_LINE).splitlines()))
    return next((line for line in lines if line and not line.startswith(("#", "!"))), "")


def _last_record(path: Path, observations: Observations | None) -> Record | None:
    """The last line's record, if it is an answer of the kind that the job takes."""
    line = _last_line(path)
    if (record := read_record(line)) is None:
        return None
    if observations is not None:
        return record if line.startswith("{") else None
    return record if record.keys() & {"log_density", "predictions"} else None


def _no_number(path: Path, name: str) -> str:
    verb, place = ("printed", "") if name == PRINTED else ("wrote", f" in {name}")
    if not (line := _last_line(path)):
        return f"{verb} nothing{place}"
    kind = "Fortran's sign of an overflow" if is_overflow(line) else "not a number"
    return f"{verb} {line[:_LONGEST_QUOTE]!r} last{place}, which is {kind}"


def _series_in(record: Record, observations: Observations) -> dict[str, Column]:
    """Take the series out of a JSON record, where they are under `predictions` or by themselves."""
    given = record.pop("predictions", {})
    if not isinstance(given, dict):
        given = {next(iter(observations)): given} if len(observations) == 1 else {}
    given |= {name: record.pop(name) for name in observations if name in record}
    columns = {name: each if isinstance(each, list) else [each] for name, each in given.items()}
    return {name: [_json_number(v, name) for v in column] for name, column in columns.items()}


def _json_number(value: Any, name: str) -> float:
    number = math.nan if value is None else read_number(str(value))
    if number is None:
        raise OutputError(f"gave {value!r:.40} for a number in {name!r}")
    return number


def _table(text: str, observations: Observations, file: str) -> dict[str, Column]:
    if columns := read_columns(text, observations.keys(), file):
        times = [columns[name] for name in columns if name.lower() in _TIME_COLUMNS]
        for name in observations.keys() & columns.keys():
            if len(times) == 1 and name.lower() not in _TIME_COLUMNS:
                columns[name] = _at(observations[name].get("x"), times[0], columns[name])
        return columns
    if len(observations) == 1:
        ((name, series),) = observations.items()
        rows = read_rows(text)
        if rows and all(len(row) == 2 for row in rows) and len(rows) == len(series["values"]):
            if [row[0] for row in rows] == series.get("x"):
                return {name: [row[1] for row in rows]}
        elif len(rows) == 1 or (rows and all(len(row) == 1 for row in rows)):
            return {name: [value for row in rows for value in row]}
    return read_columns(text, None, file)  # so that the error can say what it has instead


def _at(x: Sequence[Any] | None, times: Column, column: Column) -> Column:
    """The rows of `column` at the observations' `x`, if `times` has each once. Else all rows."""
    rows = {time: row for row, time in enumerate(times)}
    if x is None or not len(rows) == len(times) == len(column) or not rows.keys() >= set(x):
        return column
    return [column[rows[each]] for each in x]


def _grouped(
    values: list[tuple[str, float | None]], observations: Observations | None
) -> dict[str, Column]:
    """Series from what instructions read: `head`, `head2` and `head_3` are all of `head`."""
    spelling = {name.lower(): name for name in observations or ()}
    columns: dict[str, Column] = {}
    for name, value in values:
        stems = [name, re.sub(r"[_.-]?\d+$", "", name), re.sub(r"\d+$", "", name)]
        series = next((spelling[stem] for stem in stems if stem in spelling), stems[1])
        columns.setdefault(series, []).append(value)
    if len(spelling) == 1 and not columns.keys() & spelling.values():
        return {name: [value for _, value in values] for name in spelling.values()}
    return columns
