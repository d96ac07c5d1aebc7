"""The Lua script, the format that it stores, and the ways in which a call to it fails."""

import math
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files

from redis import exceptions

PREFIX = "marginald:v1:"
"""Starts every key and channel, whatever the format."""
FORMAT = 3
"""Raise it for any change that earlier releases would misread. So far each has only added."""
FORMAT_KEY = PREFIX + "format"
"""Holds the store's format, or `IMPORTING`. A store without it is in format 1."""
IMPORTING = "importing"
FOR_GOOD_SECONDS = 1000 * 365 * 86_400
"""The retention of a job that is kept until its owner deletes it."""
NEWS_FOR_WORKERS = PREFIX + "workers"
NEWS_FOR_CLIENTS = PREFIX + "clients"

_CONSTANTS = f"local PREFIX, FOR_GOOD = '{PREFIX}', {1000 * FOR_GOOD_SECONDS}"

KEEP_FOR_GOOD = f"{_CONSTANTS}\n{files(__package__).joinpath('lua/keep_for_good.lua').read_text()}"
"""A script of its own, which takes the date of expiry from every job."""

SOURCE = "\n".join(
    [
        _CONSTANTS,
        # In every call, since a newer release may migrate the store while this one runs.
        f"local stored_format = redis.call('GET', '{FORMAT_KEY}') or '1'",
        f"if (tonumber(stored_format) or math.huge) > {FORMAT} then",
        "  return redis.error_reply('FORMAT ' .. stored_format)",
        "end",
        *(
            files(__package__).joinpath(f"lua/{name}.lua").read_text()
            for name in ("common", "trust", "front", "queue", "pull", "job_files")
        ),
        # Lua's stack holds 8,000 values. Only `succeed` takes more, and it reads them itself.
        "return ops[ARGV[1]](unpack(ARGV, 2, math.min(#ARGV, 4000)))",
    ]
)

LATENCY_BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, math.inf)
"""Seconds. The counts of callback requests are stored under these upper edges."""

Argument = bytes | str | int | float

GRANT = f"Grant the user in --redis-url: ~{PREFIX}* &{PREFIX}* +@all -@dangerous +info"

_FULL = "The store is full."
_DOWN = "The store cannot be reached."
# A long script, and the states that a server passes through in a fail-over.
_OUTAGES = ("BUSY", "MASTERDOWN", "NOREPLICAS")
# Redis 6.2 puts this before the error of a command in a script, which hides its kind from redis-py.
_WRAPPING = re.compile(r"Error running script .*@user_script: ?\d+: -?")
_DENIED = ("The user executing the script", "ACL failure in script")


class UnavailableError(Exception):
    """Redis is down or full. The call may succeed later."""


class UnfitError(UnavailableError):
    """Redis cannot serve until an operator acts. The message names the setting to change."""


class ReplicaError(UnfitError):
    """The connection leads to a replica. After a failover, a new one may lead to the primary."""

    def __init__(self) -> None:
        super().__init__(
            "The store is a read-only replica. Unless a failover is under way, give the primary's "
            "address in --redis-url."
        )


class DiskError(UnfitError):
    """The server cannot write to its disk, and takes no writes until it can."""

    def __init__(self) -> None:
        super().__init__(
            "The disk on which the service keeps its jobs is full, or cannot be written to. Free "
            "some space on it. The jobs are kept, and then go on by themselves."
        )


class RefusedError(Exception):
    """The script would not do it, for the reason that `code` names."""

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.code = code


class ShelvedError(Exception):
    """The job must be read back from its file before the call can be made."""

    def __init__(self, job_id: str) -> None:
        super().__init__(job_id)
        self.job_id = job_id


@contextmanager
def translating_errors() -> Iterator[None]:
    try:
        yield
    except exceptions.AuthenticationError as error:
        raise UnfitError("The store refuses the user or password in --redis-url.") from error
    except (exceptions.ConnectionError, exceptions.TimeoutError) as error:
        raise _connection_failure(error) from error
    except exceptions.ResponseError as error:
        if failure := _reply_failure(error):
            raise failure from error
        raise


def unreadable_format(stored: str) -> UnfitError:
    if stored == IMPORTING:
        return UnfitError(
            "The store holds part of an import. Let `marginald import` end, or run it again."
        )
    return UnfitError(
        f"The store is in format {stored}, from a newer release of marginald. This one reads "
        f"format {FORMAT}, so upgrade it."
    )


def _connection_failure(error: Exception) -> UnavailableError:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return UnfitError(
                f"The store's certificate is not trusted: {cause.verify_message.rstrip('.')}. Use "
                "the host name that it is for, and for a private authority add "
                "?ssl_ca_certs=FILE to --redis-url."
            )
        if isinstance(cause, ssl.SSLError) and "ALERT" in (getattr(cause, "reason", "") or ""):
            return UnfitError(
                f"The store refuses the TLS connection with {cause.reason}. If it asks clients for "
                "a certificate, add ?ssl_certfile=FILE&ssl_keyfile=FILE to --redis-url."
            )
        cause = cause.__cause__ or cause.__context__
    if str(error).startswith("No master found"):
        return UnavailableError(
            "The store cannot be reached: no Sentinel in --redis-url gives a primary by that name."
        )
    return UnavailableError(_DOWN)


def _reply_failure(error: exceptions.ResponseError) -> Exception | None:
    text = _WRAPPING.sub("", str(error), count=1)
    kind, _, rest = text.partition(" ")
    if kind == "REFUSED":
        code, _, job_id = rest.partition(" ")
        return ShelvedError(job_id) if code == "shelved" else RefusedError(rest)
    if kind == "MISCONF":
        return DiskError()
    if kind == "FORMAT":
        return unreadable_format(rest)
    if kind == "OOM" or isinstance(error, exceptions.OutOfMemoryError):
        return UnavailableError(_FULL)
    if kind == "READONLY" or isinstance(error, exceptions.ReadOnlyError):
        return ReplicaError()
    if text.startswith(_DENIED) or isinstance(error, exceptions.NoPermissionError):
        return UnfitError(f"The store denies a command, key or channel. {GRANT}")
    if kind in _OUTAGES or isinstance(error, exceptions.MasterDownError):
        return UnavailableError("The store takes no writes at present.")
    return None


def milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))
