"""Export one job to a file, and import such a file as a job of any owner on any service."""

import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

from redis import RedisError, ResponseError

from marginald_worker.contract.job import Job
from marginald_worker.contract.request import JobRequest
from marginald_worker.store.connection import Connection
from marginald_worker.store.pieces import (
    ArchiveError,
    Item,
    Piece,
    damaged,
    job_in,
    read_file,
    write_pieces,
)
from marginald_worker.store.script import PREFIX, milliseconds, translating_errors
from marginald_worker.store.shelf import Shelf
from marginald_worker.store.snapshot import part_keys, snapshot

# These fields of a job tie it to the service that it is on.
_OF_THE_SERVICE = {
    *(b"owner", b"idempotency", b"fingerprint", b"delivery", b"attempt", b"parked"),
    *(b"retention", b"expires_at", b"shelved", b"unused", b"imported_parts"),
}
_PART = re.compile(r"(?::([\w:.-]{1,64}))?", re.ASCII)
_MOST_PARTS = 64
# The keys of an import that was cut short go by themselves.
_DRAFT_SECONDS = 3600


def export_job(redis_url: str, shelf: Shelf | None, job_id: str, file: IO[bytes]) -> None:
    """Write all of a job but its secrets. The caller has seen to it that the job exists."""
    connection = Connection(redis_url)
    with translating_errors(), connection.client:
        if shelf is None:
            pieces = snapshot(connection, job_id, part_keys(connection, job_id))
        else:
            pieces = shelf.pieces(job_id)
        write_pieces(file, _portable(pieces, job_id), job_id)


def import_job(
    redis_url: str, file: IO[bytes], owner: str, retention_seconds: float, most_bytes: int
) -> tuple[bool, str]:
    """Whether the file's job is new to this owner, and its id here. Raises `ArchiveError`.

    The keys are written under an id that no request can reach, and checked before they are given
    to the owner in one step.
    """
    if (job_id := job_in(file)) is None:
        raise ArchiveError(
            "The file holds a whole store, not one job. Give it to `marginald import` with "
            "--data-dir or --redis-url."
        )
    connection, draft = Connection(redis_url), secrets.token_hex(10)
    job, adopted = f"{PREFIX}job:{draft}", None
    parts: set[str] = set()
    with connection.client as client:
        try:
            with translating_errors():
                connection.check()
                for piece in _portable(read_file(file, most_bytes), job_id):
                    _write_draft(client, job, piece, job_id, parts)
                client.hset(job, "retention", milliseconds(retention_seconds))
                _check_draft(connection, draft)
            is_new, adopted = connection.call("adopt", draft, job_id, owner, *sorted(parts))
            return bool(is_new), adopted.decode()
        except (ValueError, KeyError, TypeError, OverflowError, ResponseError) as error:
            raise damaged(file) from error
        finally:
            with suppress(RedisError):
                if adopted != draft.encode() and not client.hexists(job, "owner"):
                    client.unlink(job, *(f"{job}:{part}" for part in parts))


def _portable(pieces: Iterable[Piece], job_id: str) -> Iterator[Piece]:
    for piece in pieces:
        if piece.key != f"job:{job_id}":
            yield piece
        elif fields := [_without_secrets(*f) for f in piece.items if f[0] not in _OF_THE_SERVICE]:
            yield replace(piece, items=fields)


def _without_secrets(field: bytes, value: bytes) -> Item:
    """A request loses its webhook, and its callback's headers, user, password and query."""
    if field != b"request":
        return field, value
    request = JobRequest.restore(value)
    if callback := request.callback:
        url = re.sub(r"(?<=://)[^/]*@", "", callback.url.partition("?")[0], count=1)
        callback = callback.model_copy(update={"url": url, "headers": {}})
    return field, request.model_copy(update={"callback": callback, "webhook": None}).stored()


def _write_draft(client: Any, job: str, piece: Piece, job_id: str, parts: set[str]) -> None:
    before, _, suffix = piece.key.partition(f"job:{job_id}")
    named = _PART.fullmatch(suffix)
    if before or not named or len(parts) > _MOST_PARTS:
        raise ValueError("a key that is not the job's")
    parts.update(filter(None, [named[1]]))
    client.execute_command(piece.command, job + suffix, *piece.words)
    client.expire(job + suffix, _DRAFT_SECONDS)


def _check_draft(connection: Connection, draft: str) -> None:
    """Raises one of Python's or Redis's errors unless the job can be shown and refined."""
    client: Any = connection.client
    job = Job.from_view(connection.call("peek", draft))
    JobRequest.restore(client.hget(f"{PREFIX}job:{draft}", "request") or b"")
    if job.progress.evaluations and not client.llen(f"{PREFIX}job:{draft}:journal"):
        raise ValueError("no evaluations")
