"""The form of every file that holds jobs: JSON lines in gzip.

The first line gives the store's format, and the job's id if the file holds just one. Each other
line is a piece of one key: its name after the prefix, its type, its expiry in Unix milliseconds,
and some items. Bytes that are not UTF-8 are written as {"base64": ...}.
"""

import base64
import gzip
import json
import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from marginald_worker.store.script import FORMAT

_HEADER = "marginald_format"
_PIECE_BYTES = 2**20
_LONGEST_HEADER = 1000
_JOB_ID = re.compile(r"[0-9a-f]{20}")
_WRITERS = {"string": "SET", "hash": "HSET", "list": "RPUSH", "set": "SADD", "zset": "ZADD"}

Item = tuple[bytes, ...]
"""The arguments with which a type's command writes one member."""


class ArchiveError(Exception):
    """An export or import cannot be made. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Piece:
    """In the export of a whole store, `shelved` is the id of the job whose own file held it."""

    key: str
    type: str
    items: list[Item]
    expires_at: int | None = None
    shelved: str | None = None

    @property
    def command(self) -> str:
        return _WRITERS[self.type]

    @property
    def words(self) -> list[bytes]:
        return [word for item in self.items for word in item]


def cut_up(
    key: str, kind: str, items: Iterable[Item], expires_at: int | None = None
) -> Iterator[Piece]:
    """A key's items in pieces of about 1 MiB."""
    some, size = [], 0
    for item in items:
        some.append(item)
        size += sum(map(len, item))
        if size > _PIECE_BYTES:
            yield Piece(key, kind, some, expires_at)
            some, size = [], 0
    if some:
        yield Piece(key, kind, some, expires_at)


def write_pieces(
    file: IO[bytes], pieces: Iterable[Piece], job_id: str | None, stored_format: int = FORMAT
) -> None:
    with gzip.GzipFile("", "wb", 1, file) as archive:
        header = {_HEADER: stored_format} | ({"job": job_id} if job_id else {})
        archive.write(json.dumps(header).encode() + b"\n")
        for piece in pieces:
            archive.write(json.dumps(vars(piece), default=_as_json).encode() + b"\n")


def save_file(
    path: Path, pieces: Iterable[Piece], job_id: str | None = None, stored_format: int = FORMAT
) -> None:
    """Write a file that only its owner can read. It is on the disk, whole, or not there at all."""
    draft = path.with_name(f"{path.name}.part")
    try:
        draft.touch(0o600)
        with draft.open("wb") as file:
            write_pieces(file, pieces, job_id, stored_format)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise ArchiveError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)


def job_in(source: Path | IO[bytes]) -> str | None:
    """The id of a file's one job, or None if it holds a whole store."""
    with _opened(source) as (job_id, _):
        return job_id


def read_file(source: Path | IO[bytes], most_bytes: int = sys.maxsize - 1) -> Iterator[Piece]:
    """`most_bytes` limits the size of the file once it is decompressed."""
    with _opened(source) as (_, archive):
        left = most_bytes
        while line := archive.readline(left + 1):
            if (left := left - len(line)) < 0:
                raise ArchiveError(
                    f"{_called(source)} holds more than {most_bytes:,} bytes. To take it, raise "
                    "the service's --max-job-bytes."
                )
            yield _piece(json.loads(line))


def _piece(line: dict[str, Any]) -> Piece:
    items = [tuple(map(_as_bytes, item)) for item in line["items"]]
    piece = Piece(str(line["key"]), line["type"], items, line["expires_at"], line.get("shelved"))
    width = 2 if piece.command in ("HSET", "ZADD") else 1
    if {len(item) for item in items} != {width}:
        raise ValueError("an item of the wrong size")
    _check_id(piece.shelved)
    return piece


@contextmanager
def _opened(source: Path | IO[bytes]) -> Iterator[tuple[str | None, gzip.GzipFile]]:
    name = _called(source)
    try:
        if not isinstance(source, Path):
            source.seek(0)
        with gzip.open(source) as archive:
            header = json.loads(archive.readline(_LONGEST_HEADER))
            if (stored := header[_HEADER]) > FORMAT:
                raise ArchiveError(
                    f"{name} is in format {stored}, from a newer release of marginald. Upgrade."
                )
            _check_id(header.get("job"))
            yield header.get("job"), archive
    except (
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        RecursionError,
    ) as error:
        raise damaged(source) from error
    except OSError as error:
        raise ArchiveError(f"Cannot read {name}: {error.strerror}.") from error


def damaged(source: Path | IO[bytes]) -> ArchiveError:
    return ArchiveError(
        f"{_called(source)} is damaged, or is not from `marginald export`. Export or copy it again."
    )


def _called(source: Path | IO[bytes]) -> str:
    return str(source) if isinstance(source, Path) else "The file"


def _check_id(job_id: str | None) -> None:
    """It becomes the name of keys and of a file."""
    if job_id is not None and not _JOB_ID.fullmatch(job_id):
        raise ValueError("not a job's id")


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _as_json(value: bytes) -> str | dict[str, str]:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(value).decode()}


def _as_bytes(value: str | dict[str, str]) -> bytes:
    return value.encode() if isinstance(value, str) else base64.b64decode(value["base64"])
