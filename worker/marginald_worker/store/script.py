"""The Lua script, how to reach the server that runs it, and the two ways in which a call fails."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

from redis import exceptions

PREFIX = "marginald:v1:"
"""Starts every key and channel. A change in what is stored takes a new version."""
NEWS_FOR_WORKERS = PREFIX + "workers"
NEWS_FOR_CLIENTS = PREFIX + "clients"

SOURCE = "\n".join(
    [
        f"local PREFIX = '{PREFIX}'",
        *(
            files(__package__).joinpath(f"lua/{name}.lua").read_text()
            for name in ("common", "front", "queue", "pull")
        ),
        # Lua's stack holds 8,000 values. Only `succeed` takes more, and it reads them itself.
        "return ops[ARGV[1]](unpack(ARGV, 2, math.min(#ARGV, 4000)))",
    ]
)

CONNECTION: dict[str, Any] = {"protocol": 2, "socket_timeout": 10, "socket_connect_timeout": 2}

LATENCY_BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, math.inf)
"""Seconds. The counts of callback requests are stored under these upper edges."""

Argument = bytes | str | int | float

_FULL = "The store is full."
_DOWN = "The store cannot be reached."
# A full disk, a long script, and the states that a server passes through in a fail-over.
_OUTAGES = ("MISCONF", "BUSY", "MASTERDOWN", "NOREPLICAS")


class UnavailableError(Exception):
    """Redis is down or full. The call may succeed later."""


class RefusedError(Exception):
    """The script would not do it, for the reason that `code` names."""

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.code = code


@contextmanager
def translating_errors() -> Iterator[None]:
    try:
        yield
    except exceptions.OutOfMemoryError as error:
        raise UnavailableError(_FULL) from error
    except exceptions.AuthenticationError as error:
        raise UnavailableError("The store refuses the password in --redis-url.") from error
    except (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.ReadOnlyError) as error:
        raise UnavailableError(_DOWN) from error
    except exceptions.ResponseError as error:
        kind, _, code = str(error).partition(" ")
        if kind == "REFUSED":
            raise RefusedError(code) from None
        if kind in _OUTAGES or isinstance(error, exceptions.MasterDownError):
            raise UnavailableError("The store takes no writes at present.") from error
        raise


def milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))
