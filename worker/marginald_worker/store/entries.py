"""The stored form of an answered batch: the model's inputs, and named blocks of its outputs.

An entry is its numbers of rows and columns, as little-endian uint32, then its rows as
little-endian float64: the inputs, the log density, derived quantities, latent means, latent sds.
The names of the last three are stored once for the job, as its `columns`. No prior is in them.

Further blocks follow as one line of JSON, and then their rows, block by block. The line lists the
`blocks`, each as its kind, series, width and the digest of its `x`; the `errors`, each as a row, a
code and a message; and the `unused` outputs. An entry that has only errors ends with their list
alone, as all did in format 2. One that has neither ends with its rows, as all did in format 1.
"""

import json
import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from marginald_worker.contract.outcome import Outcome, PointError
from marginald_worker.contract.signature import Signature
from marginald_worker.inference.problem import Array, Mask, Values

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
    def of(cls, signature: Signature, points: Array, outcome: Outcome, like: Values | None) -> Self:
        shown = ""
        if outcome.errors:
            row = max(outcome.errors)
            point = dict(zip(signature.names, points[row].tolist(), strict=True))
            shown = json.dumps({"point": point, "message": outcome.errors[row].message})
        packed = pack(signature, points, outcome)
        return cls(packed, len(points), pack_columns(like), len(outcome.errors), shown)


class Runs(NamedTuple):
    """Stored inputs, (n, k), and the model's answers there.

    A run is not `complete` if it was made for a job that asked for less: no gradient, or shorter
    series. What it lacks is NaN.
    """

    points: Array
    outcome: Outcome
    complete: Mask


class _Block(NamedTuple):
    kind: str
    series: str
    digest: str
    numbers: Array


def pack_matrix(matrix: Array) -> bytes:
    return _SHAPE.pack(*matrix.shape) + matrix.astype(FLOAT, copy=False).tobytes()


def unpack_matrix(packed: bytes) -> Array:
    rows, columns = _SHAPE.unpack_from(packed)
    return np.frombuffer(packed, FLOAT, rows * columns, _SHAPE.size).reshape(rows, columns)


def count_rows(entries: Sequence[bytes]) -> int:
    return sum(_SHAPE.unpack_from(entry)[0] for entry in entries)


def pack(signature: Signature, points: Array, outcome: Outcome) -> bytes:
    quantities = outcome.derived, outcome.latent_mean, outcome.latent_sd
    matrix = pack_matrix(np.column_stack([points, outcome.log_density, *quantities]))
    errors = [[row, *error] for row, error in outcome.errors.items()]
    if not (blocks := [*_blocks_of(signature, outcome)]) and not outcome.unused:
        return matrix + (json.dumps(errors).encode() if errors else b"")
    listed = [[each.kind, each.series, each.numbers.shape[1], each.digest] for each in blocks]
    line = json.dumps({"blocks": listed, "errors": errors, "unused": outcome.unused})
    numbers = (each.numbers.astype(FLOAT, copy=False).tobytes() for each in blocks)
    return b"".join([matrix, line.encode(), b"\n", *numbers])


def unpack(entries: Sequence[bytes], signature: Signature, like: Values | None) -> Runs:
    """The runs as a job with this signature sees them. With no `like`, quantities are left out.

    Entries from before the job's columns were known hold zero density alone, and get NaN there.
    """
    names = ((), ()) if like is None else (like.derived_names, like.latent_names)
    edges = np.cumsum([len(signature.inputs), 1, len(names[0]), len(names[1]), len(names[1])])
    n = count_rows(entries)
    matrix, predictions, gradient = (
        np.full((n, width), np.nan)
        for width in (edges[-1], signature.n_predictions, signature.n_slopes)
    )
    filled, errors, unused, rows = np.zeros(n, dtype=int), {}, set(), slice(0, 0)
    for entry in entries:
        main = unpack_matrix(entry)[:, : edges[-1]]
        rows = slice(rows.stop, rows.stop + len(main))
        matrix[rows, : main.shape[1]] = main
        about, blocks = _trailer(entry)
        errors.update({rows.start + row: PointError(*error) for row, *error in about["errors"]})
        unused.update(about.get("unused", ()))
        for block in blocks:
            filled[rows] += _fill(predictions[rows], gradient[rows], block, signature)
    points, log_density, derived, mean, sd = np.hsplit(matrix, edges[:-1])
    outcome = Outcome(
        log_density[:, 0],
        derived,
        mean,
        sd,
        *names,
        errors,
        tuple(sorted(unused)),
        predictions=predictions,
        gradient=gradient,
    )
    is_whole = filled == signature.n_predictions + signature.n_slopes
    return Runs(points, outcome, is_whole | ~np.isfinite(outcome.log_density))


def _blocks_of(signature: Signature, outcome: Outcome) -> Iterator[_Block]:
    if outcome.predictions.size:
        for name, columns in signature.columns.items():
            digest = signature.series[name].digest
            yield _Block("predictions", name, digest, outcome.predictions[:, columns])
    if outcome.gradient.size:
        yield _Block("gradient", "", "", outcome.gradient)


def _trailer(entry: bytes) -> tuple[dict[str, Any], list[_Block]]:
    rows, columns = _SHAPE.unpack_from(entry)
    start = _SHAPE.size + rows * columns * FLOAT.itemsize
    if not entry.startswith(b"{", start):
        return {"errors": json.loads(entry[start:] or b"[]")}, []
    offset = entry.index(b"\n", start) + 1
    about, blocks = json.loads(entry[start:offset]), []
    for kind, series, width, digest in about["blocks"]:
        numbers = np.frombuffer(entry, FLOAT, rows * width, offset).reshape(rows, width)
        blocks.append(_Block(kind, series, digest, numbers))
        offset += numbers.nbytes
    return about, blocks


def _fill(predictions: Array, gradient: Array, block: _Block, signature: Signature) -> int:
    """Copy what the job wants of a block into its place. Returns the number of columns."""
    if block.kind == "gradient" and signature.has_gradient:
        gradient[:] = block.numbers
        return signature.n_slopes
    if block.kind != "predictions" or block.series not in signature.series:
        return 0
    here, there = signature.series[block.series].shared_with(block.numbers.shape[1], block.digest)
    shared = block.numbers[:, there]
    predictions[:, signature.columns[block.series]][:, here] = shared
    return int(shared.shape[1])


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
