"""Copy a whole store to and from a file that does not depend on the server's kind or version."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from redis import Redis, WatchError

from marginald_worker.store.connection import Connection
from marginald_worker.store.pieces import ArchiveError, Piece, cut_up, read_file, save_file
from marginald_worker.store.script import (
    FORMAT,
    FORMAT_KEY,
    IMPORTING,
    KEEP_FOR_GOOD,
    PREFIX,
    translating_errors,
    unreadable_format,
)
from marginald_worker.store.shelf import file_of, unshelve

_PAGE = 100
_NOT_COPIED = ("format", "workers", "scratch")
# Any change to a job touches one of these, or its round of pull mode.
_SIGNS_OF_WORK = ("queue", "leases", "expiry", "resting", "webhooks", "counts")


def export_store(redis_url: str, path: Path, shelf: Path | None = None) -> int:
    """Write a new file, with the jobs in the folder `shelf` too. Returns the number of jobs."""
    if path.exists():
        raise ArchiveError(f"{path} exists. Give the name of a new file.")
    # No check of fitness, for an unfit server is one that jobs must be able to leave.
    with translating_errors(), Connection(redis_url).client as client:
        stored = _text(client.get(FORMAT_KEY)) or "1"
        if not stored.isdecimal() or int(stored) > FORMAT:
            raise unreadable_format(stored)
        save_file(path, _all_pieces(client, shelf), stored_format=int(stored))
        return sum(map(_is_job, _names(client)))


def import_store(
    redis_url: str,
    path: Path,
    new_owner: tuple[str, str] | None = None,
    shelf: Path | None = None,
    for_good: bool = False,
) -> int:
    """Fill an empty store, which serves nothing until it is whole. Returns the number of jobs.

    With `new_owner`, what the first of the pair owned goes to the second. Jobs that were in files
    go to files in `shelf`, if there is one. With `for_good`, no job keeps its date of expiry.
    """
    jobs = jobs_in(path)  # damage shows here, first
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
        for job_id, pieces in itertools.groupby(read_file(path), lambda piece: piece.shelved):
            if job_id is None:
                for piece in pieces:
                    _write(client, piece, new_owner, for_good)
            elif shelf is None:
                unshelve(client, job_id, pieces)
            else:
                shelf.mkdir(mode=0o700, exist_ok=True)
                own = (replace(piece, shelved=None) for piece in pieces)
                save_file(file_of(shelf, job_id), own, job_id)
        if for_good:
            client.eval(KEEP_FOR_GOOD, 0)
        client.set(FORMAT_KEY, FORMAT)
        return sum(bool(client.exists(PREFIX + name)) for name in jobs)


def jobs_in(path: Path) -> set[str]:
    """The names of the jobs' keys in a file."""
    return {piece.key for piece in read_file(path) if _is_job(piece.key)}


def _write(client: Any, piece: Piece, new_owner: tuple[str, str] | None, for_good: bool) -> None:
    name, words = piece.key, piece.words
    if new_owner:
        name, words = _handed_over(name, words, *new_owner)
    is_of_a_job = name.startswith("job:") or ":idempotency:" in name
    with client.pipeline(transaction=False) as commands:
        commands.execute_command(piece.command, PREFIX + name, *words)
        if piece.expires_at is not None and not (for_good and is_of_a_job):
            commands.pexpireat(PREFIX + name, piece.expires_at)
        commands.execute()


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


def _text(value: Any) -> str:
    return str(value.decode()) if value else ""


def _names(client: Redis) -> list[str]:
    names = {key.decode().removeprefix(PREFIX) for key in client.scan_iter(f"{PREFIX}*", 1000)}
    return sorted(names.difference(_NOT_COPIED))


def _all_pieces(client: Any, shelf: Path | None) -> Iterator[Piece]:
    with client.pipeline() as watch:
        watch.watch(*(PREFIX + name for name in _SIGNS_OF_WORK))
        names = _names(client)
        for name in names:
            if name.endswith(":round"):
                watch.watch(PREFIX + name)
        for name in names:
            yield from _pieces(client, name)
        for name in filter(_is_job, names):
            if client.hexists(PREFIX + name, "shelved"):
                yield from _shelved_pieces(shelf, name.removeprefix("job:"))
        try:
            watch.multi()
            watch.ping().execute()
        except WatchError:
            raise ArchiveError(
                "Jobs changed during the export. Stop the API and the workers, and try again."
            ) from None


def _shelved_pieces(shelf: Path | None, job_id: str) -> Iterator[Piece]:
    if shelf is None:
        raise ArchiveError("Some of these jobs are in the files of a data folder. Give --data-dir.")
    return (replace(piece, shelved=job_id) for piece in read_file(file_of(shelf, job_id)))


def _pieces(client: Any, name: str) -> Iterator[Piece]:
    key = PREFIX + name
    kind, left, (seconds, micro) = client.pipeline().type(key).pttl(key).time().execute()
    expires_at = None if left < 0 else 1000 * seconds + micro // 1000 + left
    return cut_up(name, kind.decode(), _items(client, key, kind.decode()), expires_at)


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
