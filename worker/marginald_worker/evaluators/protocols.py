"""How points and their values are put into a callback's requests and replies."""

import hashlib
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.reply import parse_reply
from marginald_worker.contract.signature import Signature
from marginald_worker.contract.wire import batch_body
from marginald_worker.inference.problem import Array, Values


class Message(NamedTuple):
    """A body to POST, or None to GET, at a path below the callback's URL."""

    body: bytes | None
    path: str = ""


class Protocol(typing.Protocol):
    """`learn`, `follow_up` and `values` raise `JobError` for a reply that they cannot use."""

    def question(self) -> Message | None:
        """What must be asked before any point is sent, until there is nothing left."""

    def learn(self, reply: bytes) -> None:
        """Take the reply to the current question."""

    def request(self, points: Array) -> Message: ...

    def follow_up(self, points: Array, replies: Sequence[bytes]) -> Message | None:
        """A further request that these points need, after the replies so far."""

    def values(self, replies: Sequence[bytes], n_points: int) -> Values:
        """An `Outcome`, if the protocol can report an error at one point."""


@dataclass(frozen=True)
class BatchProtocol:
    """Our own: many points in a request, and no questions."""

    job_id: str
    signature: Signature
    limits: Limits

    def question(self) -> None:
        return None

    def learn(self, reply: bytes) -> None:
        raise AssertionError("No question was asked.")

    def request(self, points: Array) -> Message:
        # Named by its content, a batch keeps its id when it is sent again, even by another worker.
        batch_id = hashlib.sha256(self.job_id.encode() + points.tobytes()).hexdigest()[:24]
        return Message(batch_body(self.job_id, batch_id, self.signature, points))

    def follow_up(self, points: Array, replies: Sequence[bytes]) -> None:
        return None

    def values(self, replies: Sequence[bytes], n_points: int) -> Values:
        return parse_reply(replies[0], n_points, self.limits, self.signature)
