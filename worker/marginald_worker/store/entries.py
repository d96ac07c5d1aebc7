"""The stored form of an answered batch.

An entry is its numbers of rows and columns, as little-endian uint32, then its rows as
little-endian float64: the point, the log density, derived quantities, latent means, latent sds.
The names of the last three are stored once for the job, as its `columns`. If the model failed at
any of the points, a JSON list follows, with the row, the code and the message of each.
"""

import json
import struct
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.inference.problem import Array, Values

FLOAT = np.dtype("<f8")
_SHAPE = struct.Struct("<II")


class Entry(NamedTuple):
    """A batch as the store records it. `last_failure` is JSON for the job to show, or empty."""

    packed: bytes
    rows: int
    columns: str
    failures: int
    last_failure: str

    @classmethod
    def of(cls, names: Sequence[str], points: Array, outcome: Outcome, like: Values | None) -> Self:
        shown = ""
        if outcome.errors:
            row = max(outcome.errors)
            point = dict(zip(names, points[row].tolist(), strict=True))
            shown = json.dumps({"point": point, "message": outcome.errors[row].message})
        packed = pack(points, outcome)
        return cls(packed, len(points), pack_columns(like), len(outcome.errors), shown)


def pack_matrix(matrix: Array) -> bytes:
    return _SHAPE.pack(*matrix.shape) + matrix.astype(FLOAT, copy=False).tobytes()


def unpack_matrix(packed: bytes) -> Array:
    rows, columns = _SHAPE.unpack_from(packed)
    return np.frombuffer(packed, FLOAT, rows * columns, _SHAPE.size).reshape(rows, columns)


def pack(points: Array, values: Outcome) -> bytes:
    extras = values.derived, values.latent_mean, values.latent_sd
    errors = [[row, *error] for row, error in values.errors.items()]
    trailer = json.dumps(errors).encode() if errors else b""
    return pack_matrix(np.column_stack([points, values.log_density, *extras])) + trailer


def without_failures(entry: bytes) -> bytes:
    if not (errors := _errors(entry)):
        return entry
    return pack_matrix(np.delete(unpack_matrix(entry), list(errors), axis=0))


def _errors(entry: bytes) -> dict[int, PointError]:
    rows, columns = _SHAPE.unpack_from(entry)
    trailer = entry[_SHAPE.size + rows * columns * FLOAT.itemsize :]
    return {row: PointError(*error) for row, *error in json.loads(trailer)} if trailer else {}


def width(dimension: int, like: Values | None) -> int:
    extras = 0 if like is None else len(like.derived_names) + 2 * len(like.latent_names)
    return dimension + 1 + extras


def stacked(entries: Sequence[bytes], columns: int) -> Array:
    """Entries from before the columns were known hold zero density alone, and get NaN there."""
    blocks = [unpack_matrix(entry)[:, :columns] for entry in entries]
    matrix = np.full((sum(map(len, blocks)), columns), np.nan)
    row = 0
    for block in blocks:
        matrix[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return matrix


def unpack(entries: Sequence[bytes], dimension: int, like: Values | None) -> tuple[Array, Outcome]:
    """With no `like`, any derived quantities and latents are left out."""
    matrix = stacked(entries, width(dimension, like))
    names = ((), ()) if like is None else (like.derived_names, like.latent_names)
    edges = np.cumsum([dimension, 1, len(names[0]), len(names[1])])
    points, log_density, derived, mean, sd = np.hsplit(matrix, edges)
    errors, first = {}, 0
    for entry in entries:
        errors.update({first + row: error for row, error in _errors(entry).items()})
        first += _SHAPE.unpack_from(entry)[0]
    return points, Outcome(log_density[:, 0], derived, mean, sd, *names, errors)


def pack_columns(like: Values | None) -> str:
    return "" if like is None else json.dumps([like.derived_names, like.latent_names])


def unpack_columns(columns: bytes | None) -> Values | None:
    """No rows, with the job's names; None until a point has had a density above zero."""
    if not columns:
        return None
    derived, latents = map(tuple, json.loads(columns))
    no_latents = np.empty((0, len(latents)))
    return Values(
        np.empty(0), np.empty((0, len(derived))), no_latents, no_latents, derived, latents
    )
