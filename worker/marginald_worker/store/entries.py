"""The stored form of an answered batch.

An entry is its numbers of rows and columns, as little-endian uint32, then its rows as
little-endian float64: the point, the log density, derived quantities, latent means, latent sds.
The names of the last three are stored once for the job, as its `columns`.
"""

import json
import struct
from collections.abc import Sequence

import numpy as np

from marginald_worker.inference.problem import Array, Values

FLOAT = np.dtype("<f8")
_SHAPE = struct.Struct("<II")


def pack_matrix(matrix: Array) -> bytes:
    return _SHAPE.pack(*matrix.shape) + matrix.astype(FLOAT, copy=False).tobytes()


def unpack_matrix(packed: bytes) -> Array:
    return np.frombuffer(packed, FLOAT, offset=_SHAPE.size).reshape(_SHAPE.unpack_from(packed))


def pack(points: Array, values: Values) -> bytes:
    extras = values.derived, values.latent_mean, values.latent_sd
    return pack_matrix(np.column_stack([points, values.log_density, *extras]))


def width(dimension: int, like: Values | None) -> int:
    extras = 0 if like is None else len(like.derived_names) + 2 * len(like.latent_names)
    return dimension + 1 + extras


def stacked(entries: Sequence[bytes], columns: int) -> Array:
    """Entries from before the columns were known hold zero density alone, and get NaN there."""
    blocks = [unpack_matrix(entry) for entry in entries]
    matrix = np.full((sum(map(len, blocks)), columns), np.nan)
    row = 0
    for block in blocks:
        matrix[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return matrix


def unpack(entries: Sequence[bytes], dimension: int, like: Values | None) -> tuple[Array, Values]:
    matrix = stacked(entries, width(dimension, like))
    names = ((), ()) if like is None else (like.derived_names, like.latent_names)
    edges = np.cumsum([dimension, 1, len(names[0]), len(names[1])])
    points, log_density, derived, mean, sd = np.hsplit(matrix, edges)
    return points, Values(log_density[:, 0], derived, mean, sd, *names)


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
