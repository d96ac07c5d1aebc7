"""Whether a Redis server can be trusted with jobs, and if not, which setting to change."""

import re
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from redis import exceptions

from marginald_worker.store.script import (
    FORMAT,
    FORMAT_KEY,
    GRANT,
    NEWS_FOR_CLIENTS,
    NEWS_FOR_WORKERS,
    PREFIX,
    SOURCE,
    DiskError,
    ReplicaError,
    UnfitError,
    unreadable_format,
)

OLDEST_VERSION = (6, 2)

_PERMISSIONS = files(__package__).joinpath("lua/permissions.lua").read_text()
_COMMANDS = sorted(set(re.findall(r"call\('([A-Z]+)'", SOURCE)) - {"PUBLISH"})
_ARGUMENTS = FORMAT_KEY, FORMAT, PREFIX + "scratch", NEWS_FOR_WORKERS, NEWS_FOR_CLIENTS, *_COMMANDS

# Managed services withhold CONFIG. Some users are denied INFO too, but none is denied HELLO.
QUESTIONS = (("HELLO", 2), ("INFO",), ("EVAL", _PERMISSIONS, 0, *_ARGUMENTS))


def judge(replies: Sequence[Any]) -> list[str]:
    """Warnings about a server, from its replies to `QUESTIONS`, any of which may be an error.

    Raises `UnfitError` for a server that would lose or strand jobs.
    """
    hello, info, permissions = replies
    facts = _greeting(hello) | (info if isinstance(info, dict) else {})
    _check_kind(facts)
    if facts.get("aof_last_write_status") == "err":
        raise DiskError
    if isinstance(permissions, exceptions.NoPermissionError):
        raise UnfitError(f"The store denies scripts. {GRANT}")
    if isinstance(permissions, Exception):
        raise permissions
    stored, denied = permissions[0].decode(), b", ".join(permissions[1]).decode()
    if denied:
        raise UnfitError(f"The store denies {denied}. {GRANT}")
    if not stored.isdecimal() or int(stored) > FORMAT:
        raise unreadable_format(stored)
    return _check_durability(facts)


def _greeting(hello: Any) -> dict[str, Any]:
    if not isinstance(hello, list):
        return {}
    pairs = zip(hello[::2], hello[1::2], strict=True)
    return {name.decode(): value.decode() for name, value in pairs if isinstance(value, bytes)}


def _check_kind(facts: dict[str, Any]) -> None:
    version = str(facts.get("redis_version") or facts.get("version", ""))
    if version and tuple(map(int, re.findall(r"\d+", version))) < OLDEST_VERSION:
        raise UnfitError(f"The store is Redis {version}. Use Redis 6.2 or later, or Valkey.")
    if facts.get("mode") == "sentinel":
        raise UnfitError(
            "--redis-url names a Sentinel. Write it like redis+sentinel://HOST:26379/mymaster."
        )
    if facts.get("mode") == "cluster" or facts.get("cluster_enabled"):
        raise UnfitError(
            "The store is part of a cluster, which cannot keep a job's keys together. Use a server "
            "with `cluster-enabled no`."
        )
    if facts.get("role") in ("replica", "slave"):
        raise ReplicaError


def _check_durability(facts: dict[str, Any]) -> list[str]:
    policy = facts.get("maxmemory_policy")
    if policy is None:
        return [
            "The store does not tell its settings through INFO. See to it yourself that it has "
            "`maxmemory-policy noeviction` and `appendonly yes`, or it can lose jobs."
        ]
    if policy != "noeviction":
        raise UnfitError(
            f"The store has `maxmemory-policy {policy}`, so it would delete jobs and models when "
            "it is full. Set `maxmemory-policy noeviction`."
        )
    if not facts.get("aof_enabled"):
        return [
            "The store has `appendonly no`. Unless a replica takes over, a restart loses all that "
            "came after its last snapshot. Set `appendonly yes`."
        ]
    return []
