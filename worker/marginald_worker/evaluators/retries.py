"""What to do about a request that failed: wait, send fewer points, or give up."""

import random
from dataclasses import dataclass
from enum import Enum, auto

from marginald_worker.contract.outcome import PointError
from marginald_worker.errors import JobError
from marginald_worker.outbound.client import Answer, Client, OutboundError

_FEWEST_TRIES = 3
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 5.0
# A callback that has never answered is more likely mistyped than starting up.
_STRANGER_PATIENCE = 3.0

_ADVICE = {
    "callback_unreachable": "Check that it is running, and that the service's workers can reach "
    "that host and port; if they cannot, use pull mode.",
    "callback_timeout": "Raise `callback.timeout`, or see whether the model hangs there.",
}
_STATUS_ADVICE = {
    401: "Put its credentials in `callback.headers`.",
    403: "Check the credentials in `callback.headers`.",
    404: "Check the URL's path.",
    405: "Make the route accept POST.",
    413: "Let it accept larger requests, or shorten `context`.",
    429: "Lower `callback.concurrency`.",
}


class Kind(Enum):
    FINAL = auto()
    """Trying again cannot help."""
    DOWN = auto()
    """The server is away or busy, whatever the points."""
    SLOW = auto()
    """Time ran out, here or at a gateway."""
    LARGE = auto()
    """The request was too large."""
    DROPPED = auto()
    """The server took the request and hung up, as when it crashes."""
    ERROR = auto()
    """The model raised an error, perhaps at just one of the points."""


_STATUS_KINDS = {413: Kind.LARGE, 502: Kind.DROPPED}
_STATUS_KINDS |= dict.fromkeys((408, 504, 524), Kind.SLOW)
_STATUS_KINDS |= dict.fromkeys((425, 429, 503, 521, 522, 523), Kind.DOWN)
_ERROR_KINDS = {"callback_unreachable": Kind.DROPPED, "callback_timeout": Kind.SLOW}


@dataclass(frozen=True)
class Failure:
    kind: Kind
    error: JobError
    retry_after: float | None = None
    quote: str = ""

    @classmethod
    def of_error(cls, error: JobError, quote: str = "") -> "Failure":
        detail = f"{error.detail} {_ADVICE.get(error.code, '')}".strip()
        kind = _ERROR_KINDS.get(error.code, Kind.FINAL)
        if kind is not Kind.FINAL and not (isinstance(error, OutboundError) and error.connected):
            kind = Kind.DOWN
        return cls(kind, JobError(error.code, detail), quote=quote)

    @classmethod
    def of_status(cls, answer: Answer, client: Client) -> "Failure":
        status = answer.status
        advice = _STATUS_ADVICE.get(status, "Its own log should say why.")
        if 300 <= status < 400:
            advice = "Redirects are not followed: give the final URL, minding a trailing slash."
        error = JobError("callback_status", f"{client.shown_url} answered {status}. {advice}")
        kind = _STATUS_KINDS.get(status, Kind.ERROR if status >= 500 else Kind.FINAL)
        return cls(kind, error, answer.retry_after, client.quote(answer))

    @property
    def may_be_the_points(self) -> bool:
        return self.retry_after is None and self.kind in (Kind.ERROR, Kind.SLOW, Kind.DROPPED)

    def at_a_point(self) -> PointError:
        """Once the point is known to be the cause."""
        message = self.final().detail
        if self.error.code == "callback_unreachable":
            message = "The callback hung up without a reply, as it would if it crashed."
        return PointError(self.error.code, message)

    def final(self, *remarks: str) -> JobError:
        sentences = (self.error.detail, *remarks, self.quote)
        return JobError(self.error.code, " ".join(filter(None, sentences)))


@dataclass
class Streak:
    """The failures in a row of one request."""

    since: float
    tries: int = 0

    def pause(self, failure: Failure, now: float, patience: float, known: bool) -> float | None:
        """Seconds to wait before another try, or None to give up.

        `known` says that the callback has answered before, and so is worth `patience` seconds.
        """
        self.tries += 1
        if failure.kind in (Kind.FINAL, Kind.LARGE):
            return None
        if failure.retry_after is None and failure.kind is Kind.ERROR:
            patience = 0
        elif failure.retry_after is None and not known:
            patience = min(patience, _STRANGER_PATIENCE)
        left = self.since + patience - now
        asked = failure.retry_after or 0
        if asked > max(left, _LONGEST_PAUSE) or (left <= 0 and self.tries >= _FEWEST_TRIES):
            return None
        backoff = min(_FIRST_PAUSE * 2 ** min(self.tries - 1, 16), _LONGEST_PAUSE)
        # The jitter keeps the jobs that share a callback from all coming back at once.
        return max(asked, min(backoff * random.uniform(0.5, 1), max(left, _FIRST_PAUSE)))

    def summary(self, failure: Failure, now: float) -> str:
        if failure.retry_after:
            return f"It asked for a pause of {failure.retry_after:,.0f} s, beyond our patience."
        return f"It was tried {self.tries} times in {now - self.since:.0f} s." * (self.tries > 1)
