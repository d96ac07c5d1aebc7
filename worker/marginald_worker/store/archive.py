"""Copy a whole store to and from a file that does not depend on the server's kind or version.

The file is JSON lines in gzip. The first line gives the store's format. Each other line is a piece
of one key: its name after the prefix, its type, its expiry in Unix milliseconds, and some items.
Bytes that are not UTF-8 are written as {"base64": ...}.
"""

import base64
import gzip
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from redis import Redis, WatchError

from marginald_worker.store.connection import Connection
from marginald_worker.store.script import (
    FORMAT,
    FORMAT_KEY,
    IMPORTING,
    PREFIX,
    translating_errors,
    unreadable_format,
)

_HEADER = "marginald_format"
_PIECE_BYTES = 2**20
_PAGE = 100
_NOT_COPIED = ("format", "workers", "scratch")
# Any change to a job touches one of these, or its round of pull mode.
_SIGNS_OF_WORK = ("queue", "leases", "expiry", "webhooks", "counts")
_WRITERS = {"string": "SET", "hash": "HSET", "list": "RPUSH", "set": "SADD", "zset": "ZADD"}


class ArchiveError(Exception):
    """An export or import cannot be made. The message names the cause and the remedy."""


def export_store(redis_url: str, path: Path) -> int:
    """Write a new file, which only its owner can read. Returns the number of jobs in it."""
    if path.exists():
        raise ArchiveError(f"{path} exists. Give the name of a new file.")
    draft = path.with_name(f"{path.name}.part")
    try:
        # No check of fitness, for an unfit server is one that jobs must be able to leave.
        with translating_errors(), Connection(redis_url).client as client:
            draft.touch(0o600)
            with draft.open("wb") as file:
                with gzip.GzipFile("", "wb", 1, file) as archive:
                    jobs = _write_archive(client, archive)
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise ArchiveError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
    return jobs


def import_store(redis_url: str, path: Path, new_owner: tuple[str, str] | None = None) -> int:
    """Fill an empty store, which serves nothing until it is whole. Returns the number of jobs.

    With `new_owner`, what the first of the pair owned goes to the second.
    """
    jobs = {name for name, *_ in _read_archive(path) if _is_job(name)}  # damage shows here, first
    connection = Connection(redis_url)
    with translating_errors(), connection.client as client:
        if client.get(FORMAT_KEY) == IMPORTING.encode():
            for name in _names(client):
                client.unlink(PREFIX + name)
            client.delete(FORMAT_KEY)
        connection.check()
        if set(_names(client)) - {"counts"}:
            raise ArchiveError(
                "The store already holds jobs or models. Import into a new --data-dir, or an "
                "unused database, such as redis://HOST:6379/1."
            )
        client.set(FORMAT_KEY, IMPORTING)
        for name, command, words, expires_at in _read_archive(path):
            if new_owner:
                name, words = _handed_over(name, words, *new_owner)
            with client.pipeline(transaction=False) as piece:
                piece.execute_command(command, PREFIX + name, *words)
                if expires_at is not None:
                    piece.pexpireat(PREFIX + name, expires_at)
                piece.execute()
        client.set(FORMAT_KEY, FORMAT)
        return sum(bool(client.exists(PREFIX + name)) for name in jobs)


def _handed_over(name: str, words: list[bytes], old: str, new: str) -> tuple[str, list[bytes]]:
    """An owner is named in its own keys, in two fields of a job, and in the members of `expiry`."""
    old_keys, new_keys = f"owner:{old}:", f"owner:{new}:"
    if name.startswith(old_keys):
        return name.replace(old_keys, new_keys, 1), words
    if name == "expiry":
        return name, [re.sub(f" {old}$".encode(), f" {new}".encode(), word) for word in words]
    if not _is_job(name):
        return name, words
    fields = dict(zip(words[::2], words[1::2], strict=True))
    if fields.get(b"owner") == old.encode():
        fields[b"owner"] = new.encode()
    if key := fields.get(b"idempotency"):
        fields[b"idempotency"] = key.replace(old_keys.encode(), new_keys.encode(), 1)
    return name, [word for pair in fields.items() for word in pair]


def _is_job(name: str) -> bool:
    return name.startswith("job:") and name.count(":") == 1


def _names(client: Redis) -> list[str]:
    names = {key.decode().removeprefix(PREFIX) for key in client.scan_iter(f"{PREFIX}*", 1000)}
    return sorted(names.difference(_NOT_COPIED))


def _write_archive(client: Any, archive: gzip.GzipFile) -> int:
    stored = (client.get(FORMAT_KEY) or b"1").decode()
    if not stored.isdecimal() or int(stored) > FORMAT:
        raise unreadable_format(stored)
    archive.write(json.dumps({_HEADER: int(stored)}).encode() + b"\n")
    with client.pipeline() as watch:
        watch.watch(*(PREFIX + name for name in _SIGNS_OF_WORK))
        names = _names(client)
        for name in names:
            if name.endswith(":round"):
                watch.watch(PREFIX + name)
        for name in names:
            for piece in _pieces(client, name):
                archive.write(json.dumps(piece, default=_as_json).encode() + b"\n")
        try:
            watch.multi()
            watch.ping().execute()
        except WatchError:
            raise ArchiveError(
                "Jobs changed during the export. Stop the API and the workers, and try again."
            ) from None
    return sum(map(_is_job, names))


def _pieces(client: Any, name: str) -> Iterator[dict[str, Any]]:
    key = PREFIX + name
    kind, left, (seconds, micro) = client.pipeline().type(key).pttl(key).time().execute()
    expires_at = None if left < 0 else 1000 * seconds + micro // 1000 + left
    head = {"key": name, "type": kind.decode(), "expires_at": expires_at}
    items, size = [], 0
    for item in _items(client, key, kind.decode()):
        items.append(item)
        size += sum(map(len, item))
        if size > _PIECE_BYTES:
            yield head | {"items": items}
            items, size = [], 0
    if items:
        yield head | {"items": items}


def _items(client: Any, key: str, kind: str) -> Iterable[tuple[bytes, ...]]:
    """Each as the arguments with which the type's command writes it."""
    match kind:
        case "string":
            return [] if (value := client.get(key)) is None else [(value,)]
        case "hash":
            return client.hscan_iter(key, count=_PAGE)  # type: ignore[no-any-return]
        case "set":
            return ((member,) for member in client.sscan_iter(key, count=_PAGE))
        case "zset":
            scored = client.zscan_iter(key, count=_PAGE, score_cast_func=float)
            return ((repr(score).encode(), member) for member, score in scored)
        case "list":
            starts = range(0, client.llen(key), _PAGE)
            return ((e,) for first in starts for e in client.lrange(key, first, first + _PAGE - 1))
    return []  # it has just expired


def _as_json(value: bytes) -> str | dict[str, str]:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(value).decode()}


def _as_bytes(value: str | dict[str, str]) -> bytes:
    return value.encode() if isinstance(value, str) else base64.b64decode(value["base64"])


def _read_archive(path: Path) -> Iterator[tuple[str, str, list[bytes], int | None]]:
    """For each piece: its key's name, the command and arguments that write it, and its expiry."""
    try:
        with gzip.open(path) as archive:
            if (stored := json.loads(archive.readline())[_HEADER]) > FORMAT:
                raise ArchiveError(
                    f"{path} is in format {stored}, from a newer release of marginald. Upgrade."
                )
            for piece in map(json.loads, archive):
                words = [_as_bytes(word) for item in piece["items"] for word in item]
                yield piece["key"], _WRITERS[piece["type"]], words, piece["expires_at"]
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, KeyError, TypeError) as error:
        raise ArchiveError(
            f"{path} is damaged, or is not from `marginald export`. Export or copy it again."
        ) from error
    except OSError as error:
        raise ArchiveError(f"Cannot read {path}: {error.strerror}.") from error
