"""Jobs that are kept for good move from memory to a file each, and come back when they are used.

A job's file stays when the job is read back. So whatever a power cut undoes in the store, the job
is whole in one of the two places.
"""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from redis import ResponseError

from marginald_worker.store.connection import Connection
from marginald_worker.store.pieces import ArchiveError, Piece, read_file, save_file
from marginald_worker.store.script import (
    PREFIX,
    DiskError,
    RefusedError,
    UnavailableError,
    milliseconds,
    translating_errors,
)
from marginald_worker.store.snapshot import part_keys, snapshot

logger = logging.getLogger(__name__)

_LOOK_SECONDS, _TROUBLE_SECONDS = 1.0, 10.0
# A server whose disk was full tries it again once a second.
_DISK_RETRY_SECONDS = 2.0
_LOCKS = 64
_SHELVED_FIELDS = (b"request", b"summary")
# With more than this in memory, or half of all that is allowed, jobs leave as soon as they can.
_CROWDED_BYTES = 256 * 2**20
_SPARE_LOG_BYTES = 16 * 2**20


def file_of(folder: Path, job_id: str) -> Path:
    return folder / f"{job_id}.jsonl.gz"


def unshelve(client: Any, job_id: str, pieces: Iterable[Piece]) -> None:
    """Write a shelved job's keys. It is refused until the last step, so this can be cut short."""
    job, written = f"job:{job_id}", set()
    for piece in pieces:
        if piece.key == job:
            for field, value in piece.items:
                if field in _SHELVED_FIELDS:
                    client.hset(PREFIX + job, field, value)
            continue
        if piece.key not in written:
            written.add(piece.key)
            client.unlink(PREFIX + piece.key)
        client.execute_command(piece.command, PREFIX + piece.key, *piece.words)
    with client.pipeline() as last_step:
        last_step.zadd(PREFIX + "resting", {job_id: 1000 * client.time()[0]})
        last_step.hdel(PREFIX + job, "shelved").execute()


class Shelf:
    """For the one process that has the folder. Its methods block, and suit any thread."""

    def __init__(self, redis_url: str, folder: Path) -> None:
        self.folder = folder
        self._connection = Connection(redis_url)
        self._client: Any = self._connection.client
        self._locks = [threading.Lock() for _ in range(_LOCKS)]

    def read_back(self, job_id: str) -> None:
        with self._lock(job_id), translating_errors():
            if self._is_shelved(job_id):
                unshelve(self._client, job_id, self._read(job_id))

    def pieces(self, job_id: str) -> Iterator[Piece]:
        """All of a job, from wherever it is. Nothing is written, so a full disk does not matter."""
        with self._lock(job_id):
            if self._is_shelved(job_id):
                yield from self._read(job_id)
            else:
                yield from snapshot(self._connection, job_id, part_keys(self._connection, job_id))

    def delete(self, job_id: str, owner: str) -> None:
        """The file goes first, since a store whose disk is full takes no write until it has."""
        with self._lock(job_id):
            self._connection.call("owns", job_id, owner)
            for file in self.folder.glob(f"{job_id}.*"):  # a crash may have left a draft too
                file.unlink()
            try:
                self._connection.call("delete", job_id, owner)
            except DiskError:
                time.sleep(_DISK_RETRY_SECONDS)
                self._connection.call("delete", job_id, owner)

    def tend(self, seconds: float, stopping: threading.Event) -> None:
        """Until `stopping` is set, shelve the jobs that nobody has used for these `seconds`."""
        while not stopping.wait(min(_LOOK_SECONDS, seconds)):
            try:
                with translating_errors():
                    self._tidy(seconds, stopping)
            except UnavailableError:
                continue  # the workers report it
            except ArchiveError as error:
                logger.warning("%s The job stays in memory meanwhile.", error)
                stopping.wait(_TROUBLE_SECONDS)
            except Exception:
                logger.exception("A job could not be moved to its file")
                stopping.wait(_TROUBLE_SECONDS)

    def _tidy(self, seconds: float, stopping: threading.Event) -> None:
        state = self._client.info()
        if state["used_memory"] > min(_CROWDED_BYTES, state["maxmemory"] / 2 or _CROWDED_BYTES):
            seconds = min(seconds, _LOOK_SECONDS)
        unused = self._connection.call("unused", milliseconds(seconds))
        for job_id in unused:
            if not stopping.is_set():
                self._shelve(job_id.decode())
        # Until the server's log is rewritten, it holds a copy of each job that has left.
        worth_rewriting = state["aof_current_size"] > 2 * state["used_memory"] + _SPARE_LOG_BYTES
        if worth_rewriting and not unused and state["aof_last_bgrewrite_status"] == "ok":
            with suppress(ResponseError):  # one is under way
                self._client.bgrewriteaof()

    def _shelve(self, job_id: str) -> None:
        with self._lock(job_id):
            if not self._client.hexists(f"{PREFIX}job:{job_id}", "unused"):
                return  # it has just been used or deleted
            parts = part_keys(self._connection, job_id)
            self.folder.mkdir(mode=0o700, exist_ok=True)
            pieces = snapshot(self._connection, job_id, parts)
            save_file(file_of(self.folder, job_id), pieces, job_id)
            self._connection.call("shelve", job_id, *parts)

    def _read(self, job_id: str) -> Iterator[Piece]:
        try:
            yield from read_file(file_of(self.folder, job_id))
        except ArchiveError as error:
            logger.error("%s", error, extra={"job_id": job_id})
            raise RefusedError("job_file_unreadable") from error

    def _is_shelved(self, job_id: str) -> bool:
        return bool(self._client.hexists(f"{PREFIX}job:{job_id}", "shelved"))

    def _lock(self, job_id: str) -> threading.Lock:
        return self._locks[hash(job_id) % _LOCKS]
