"""Make a Redis client from --redis-url, which names a server or the Sentinels that watch one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import redis
import redis.asyncio

from marginald_worker.store.script import UnfitError

_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_timeout": 10, "socket_connect_timeout": 2}
_SENTINEL = "+sentinel://"
_SENTINEL_PORT = 26379
# Brief, because a Sentinel that is silent delays the question to the next.
_SENTINEL_OPTIONS = _OPTIONS | {"socket_timeout": 1, "socket_connect_timeout": 1}
_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


class _BlockingSentinelPool(  # type: ignore[misc]
    redis.asyncio.SentinelConnectionPool, redis.asyncio.BlockingConnectionPool
):
    """Waits for a free connection, where the usual pool for Sentinel raises."""


def open_client(url: str) -> redis.Redis:
    """For threads. Each takes one connection at most, so the pool needs no limit of its own."""
    options = _OPTIONS | {"max_connections": 2**16}
    with _reading_url():
        if _SENTINEL in url:
            name, sentinels, own = _through_sentinels(url, redis.Sentinel)
            pool: Any = redis.SentinelConnectionPool(name, sentinels, **options | own)  # type: ignore[no-untyped-call]
        else:
            pool = redis.ConnectionPool.from_url(url, **options)
        _try_options(pool)
    return redis.Redis.from_pool(pool)


def open_async_client(url: str, most_connections: int) -> redis.asyncio.Redis:
    options = _OPTIONS | {"max_connections": most_connections}
    with _reading_url():
        if _SENTINEL in url:
            name, sentinels, own = _through_sentinels(url, redis.asyncio.Sentinel)
            pool: Any = _BlockingSentinelPool(name, sentinels, **options | own)  # type: ignore[no-untyped-call]
        else:
            pool = redis.asyncio.BlockingConnectionPool.from_url(url, **options)
        _try_options(pool)
    return redis.asyncio.Redis.from_pool(pool)


def _through_sentinels(url: str, connect: Callable[..., Any]) -> tuple[str, Any, dict[str, Any]]:
    """The primary's name, a client of its Sentinels, and the options for the primary itself."""
    scheme, _, rest = url.partition(_SENTINEL)
    authority, _, rest = rest.partition("/")
    credentials, _, hosts = authority.rpartition("@")
    path, _, query = rest.partition("?")
    name, _, database = path.partition("/")
    addresses = [urlsplit(f"//{host}") for host in hosts.split(",")]
    if not name or not all(address.hostname for address in addresses):
        raise UnfitError(
            "--redis-url needs the Sentinels and the name of their primary, as in "
            "redis+sentinel://one:26379,two:26379/mymaster."
        )
    options = dict(redis.connection.parse_url(f"redis://{credentials}@/{database}?{query}"))  # type: ignore[no-untyped-call]
    options |= {"ssl": True} if scheme == "rediss" else {}
    theirs = {key: value for key, value in options.items() if key.startswith("ssl")}
    theirs |= {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
    sentinels = connect(
        [(address.hostname, address.port or _SENTINEL_PORT) for address in addresses],
        sentinel_kwargs=_SENTINEL_OPTIONS | theirs,
    )
    return unquote(name), sentinels, options


def _try_options(pool: Any) -> None:
    """Else a mistake in the URL's query would show only later, and as an outage."""
    pool.connection_class(**pool.connection_kwargs)
    for option in _FILES:
        if (path := pool.connection_kwargs.get(option)) and not Path(path).is_file():
            raise UnfitError(f"In --redis-url, {option} names {path}, which is not a file.")


@contextmanager
def _reading_url() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, redis.RedisError):
        # The library's own message may quote a part of the password.
        raise UnfitError(
            "--redis-url cannot be read. Check its port and the options after '?', and "
            "percent-encode any of / ? # @ in its password."
        ) from None
