"""Build the body of a request from a call's arguments."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marginald_client.encoding import with_factors
from marginald_client.function import VECTORS
from marginald_client.parameters import Initial, Parameters, declare


def job_request(
    parameters: Parameters | None, initial: Initial, fields: Mapping[str, Any]
) -> dict[str, Any]:
    body = with_modes(fields)
    if parameters is not None:
        body["parameters"], vectors = declare(parameters, initial)
        # The job remembers its vectors, so that whoever resumes it passes them alike.
        if vectors and body.get("pull"):
            if not isinstance(body.get("context") or {}, Mapping):
                raise ValueError("With vector parameters, `context` must be a dict.")
            body["context"] = {**(body.get("context") or {}), VECTORS: vectors}
    if "data" in body:
        body["data"] = with_factors(body.get("model"), body["data"])
    if body.get("earlier_evaluations") is not None:
        names = [record["name"] for record in body.get("parameters", [])]
        body["earlier_evaluations"] = _earlier(body["earlier_evaluations"], names)
    return body


def with_modes(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, with `modes` moved to its place in `method`."""
    body = dict(fields)
    if (modes := body.pop("modes", None)) is not None:
        method = body.get("method") or "adaptive"
        body["method"] = {**({"name": method} if isinstance(method, str) else method)}
        body["method"]["modes"] = modes
    return body


def _earlier(given: Any, names: list[str]) -> Any:
    """From (points, values), a table with a column log_density, or the path of such a CSV file."""
    if isinstance(given, str | os.PathLike):
        given = _read_csv(Path(given))
    if isinstance(given, tuple | list) and len(given) == 2:
        points, values = given
        if np.ndim(points) == 3:  # an ensemble's chain: steps, walkers, parameters
            points, values = np.reshape(points, (-1, np.shape(points)[2])), np.ravel(values)
        return {"points": points, "log_density": values}
    columns = list(getattr(given, "columns", given if isinstance(given, Mapping) else []))
    if "log_density" not in columns:
        raise ValueError(
            "Give `earlier_evaluations` as (points, values), or as a table or CSV file with a "
            "column for each parameter and one named log_density."
        )
    if "points" in columns and "points" not in names:
        return given
    # evaluations.csv puts a quote before a name that a spreadsheet would run.
    column_of = {str(column).removeprefix("'"): column for column in columns}
    column_of |= {str(column): column for column in columns}
    wanted = names or [name for name in map(str, columns) if name != "log_density"]
    if absent := [name for name in wanted if name not in column_of]:
        raise ValueError(f"`earlier_evaluations` has no column {absent[0]!r}.")
    points = {name: given[column_of[name]] for name in wanted}
    return {"points": points, "log_density": given["log_density"]}


def _read_csv(path: Path) -> dict[str, list[str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.DictReader(file)
        rows = list(reader)
        return {name: [row[name] for row in rows] for name in reader.fieldnames or []}
