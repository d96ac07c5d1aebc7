"""Read every key of one job, whatever it holds, even while the job runs."""

from collections.abc import Iterator
from typing import Any

from marginald_worker.store.connection import Connection
from marginald_worker.store.pieces import Item, Piece, cut_up
from marginald_worker.store.script import PREFIX, UnavailableError

_PAGE = 100
# Answers to a check that is under way, which expire by themselves.
_NOT_COPIED = "checks"


def part_keys(connection: Connection, job_id: str) -> list[str]:
    """The job's keys, but for its own hash."""
    start = f"{PREFIX}job:{job_id}:"
    keys = {key.decode() for key in connection.client.scan_iter(f"{start}*", 10_000)}
    return sorted(keys - {start + _NOT_COPIED})


def snapshot(connection: Connection, job_id: str, parts: list[str]) -> Iterator[Piece]:
    """The job's hash and then these `parts`, as they were at one moment."""
    keys = [f"{PREFIX}job:{job_id}", *parts]
    for key, (kind, found) in zip(keys, connection.call("snapshot", *keys), strict=True):
        items = _items(connection.client, key, kind.decode(), found)
        yield from cut_up(key.removeprefix(PREFIX), kind.decode(), items)


def _items(client: Any, key: str, kind: str, found: Any) -> Iterator[Item]:
    if kind == "hash":
        yield from zip(found[::2], found[1::2], strict=True)
    elif kind == "zset":
        yield from zip(found[1::2], found[::2], strict=True)
    elif kind == "list":
        for first in range(0, found, _PAGE):
            stop = min(first + _PAGE, found)
            if len(page := client.lrange(key, first, stop - 1)) < stop - first:
                raise UnavailableError("The job changed while it was being copied.")
            yield from zip(page)
    else:
        yield from zip(found)
