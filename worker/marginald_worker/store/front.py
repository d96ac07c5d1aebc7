"""The store as the API sees it. Another owner's job does not exist."""

import asyncio
import hashlib
import itertools
import json
import secrets
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from marginald_worker.contract.job import Delivery, Job
from marginald_worker.contract.parameters import PARAMETER_LIST, Parameter
from marginald_worker.contract.request import JobRequest, ModelRequest
from marginald_worker.contract.result import Summary
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array, Values
from marginald_worker.store import entries, packed_results
from marginald_worker.store.connection import AsyncConnection
from marginald_worker.store.script import (
    NEWS_FOR_CLIENTS,
    Argument,
    DiskError,
    RefusedError,
    ShelvedError,
    milliseconds,
)
from marginald_worker.store.shelf import Shelf

_FIELDS_AT_ONCE = 500
# A lease outlasts three missed beats, and the time that the third would take to arrive.
_BEATS_IN_A_LEASE = 3.5


@dataclass(frozen=True)
class Submission:
    """`model` is the name that the request gave. `idempotency` holds digests of a key and body.

    `new_parameters` says that the posterior differs from that of the job that this one refines.
    `searched` holds the parameters of an earlier job whose search for modes serves for this one
    too. With `takes_checkpoint`, the method may go on from that job's last state.
    """

    request: JobRequest
    model: str | None = None
    refines: str = ""
    idempotency: tuple[str, str] = ("", "")
    new_parameters: bool = False
    searched: list[Parameter] | None = None
    takes_checkpoint: bool = False


class Wish(NamedTuple):
    """What a pull client asks for. `holding` is batch ids, with commas.

    With a `heartbeat`, the client promises to renew its leases every so many seconds.
    """

    fewest: int
    most: int
    workers: int
    holding: str
    fingerprint: str = ""
    heartbeat: float | None = None


@dataclass(frozen=True)
class Census:
    queued: int
    running: int
    parked: int
    workers: int
    counts: dict[str, float]


@dataclass(frozen=True)
class Loan:
    """A claimed batch. It has no `points` once it has been answered."""

    rows: int
    points: Array | None
    seconds: float
    batch_size: int
    like: Values | None


class Front:
    """Every method may raise `UnavailableError`, or `RefusedError` with the script's reason."""

    def __init__(self, redis_url: str, shelf: Shelf | None = None) -> None:
        self.connection = AsyncConnection(redis_url)
        self.redis_url, self.shelf = redis_url, shelf

    async def close(self) -> None:
        await self.connection.close()

    def news(self) -> AsyncIterator[tuple[str, str]]:
        return self.connection.news(NEWS_FOR_CLIENTS)

    async def submit(
        self, owner: str, submission: Submission, most_waiting: int, retention_seconds: float
    ) -> Job:
        request, earlier = submission.request, b""
        names = [parameter.name for parameter in request.parameters or []]
        if request.earlier_evaluations is not None:  # kept apart, since a request is read often
            signature = request.signature()
            earlier = entries.pack(signature, *request.earlier_evaluations.runs(signature, names))
        fields: dict[str, Any] = {
            "request": request.model_copy(update={"earlier_evaluations": None}).stored(),
            "parameters": json.dumps(names),
            "new_parameters": int(submission.new_parameters) or None,
            "takes_checkpoint": int(submission.takes_checkpoint) or None,
            "searched": submission.searched and PARAMETER_LIST.dump_json(submission.searched),
            "source": "model" if submission.model else "pull" if request.pull else "callback",
            "model": submission.model,
            "seed": request.seed,
            "label": request.label,
            "delivery": request.webhook and Delivery().model_dump_json(),
            "retention": milliseconds(retention_seconds),
        }
        pairs = itertools.chain.from_iterable(p for p in fields.items() if p[1] is not None)
        head = secrets.token_hex(10), owner, most_waiting, *submission.idempotency
        return Job.from_view(await self._call("submit", *head, submission.refines, earlier, *pairs))

    async def job(self, job_id: str, owner: str) -> Job:
        job = Job.from_view(await self._call("job", job_id, owner))
        # Workers cannot report to a store in trouble, so they would seem to be the cause.
        fault = self.connection.fault
        if fault and (job.progress.waiting or (isinstance(fault, DiskError) and not job.ended)):
            job.progress.waiting = str(fault)
        return job

    async def check_owner(self, job_id: str, owner: str) -> None:
        await self._call("owns", job_id, owner)

    async def request(self, job_id: str, owner: str) -> JobRequest:
        return JobRequest.restore((await self._call("fields", job_id, owner, "request"))[0])

    async def searched(self, job_id: str, owner: str) -> list[Parameter] | None:
        """As in the job's `Submission`."""
        (stored,) = await self._call("fields", job_id, owner, "searched")
        return PARAMETER_LIST.validate_json(stored) if stored else None

    async def jobs(
        self, owner: str, before: int | None, limit: int
    ) -> tuple[list[Job], str | None]:
        """Newest first, with the cursor of the next page."""
        cursor, views = await self._call("list", owner, "+inf" if before is None else before, limit)
        return [Job.from_view(view) for view in views], cursor and cursor.decode()

    async def cancel(self, job_id: str, owner: str) -> Job:
        return Job.from_view(await self._call("cancel", job_id, owner))

    async def delete(self, job_id: str, owner: str) -> None:
        if self.shelf is None:
            await self._call("delete", job_id, owner)
        else:
            await asyncio.to_thread(self.shelf.delete, job_id, owner)

    async def tables(self, job_id: str, owner: str, names: Sequence[str]) -> list[Table]:
        fields = [packed_results.table_field(name) for name in names]
        found: list[Table] = []
        for start in range(0, len(fields), _FIELDS_AT_ONCE):
            some = fields[start : start + _FIELDS_AT_ONCE]
            packed = await self._call("result_fields", job_id, owner, *some)
            found += map(packed_results.unpack_table, packed)
        return found

    async def interim(self, job_id: str, owner: str) -> tuple[Summary, list[Table]] | None:
        """The best answer so far, with its tables in the order of `Summary.everything`."""
        if not (pairs := await self._call("interim", job_id, owner)):
            return None
        fields = dict(zip(map(bytes.decode, pairs[::2]), pairs[1::2], strict=True))
        summary = Summary.model_validate_json(fields[packed_results.SUMMARY])
        packed = [fields[packed_results.table_field(each.name)] for each in summary.everything]
        return summary, [*map(packed_results.unpack_table, packed)]

    async def draws(self, job_id: str, owner: str) -> Array:
        return (await self.matrices(job_id, owner, [packed_results.DRAWS]))[0]

    async def matrices(
        self, job_id: str, owner: str, fields: Sequence[str], interim: bool = False
    ) -> list[Array]:
        """Those of up to 1,000 fields that the result has, or else the interim answer."""
        operation = "interim_fields" if interim else "result_fields"
        packed = await self._call(operation, job_id, owner, *fields)
        return [entries.unpack_matrix(each) for each in packed if each]

    async def evaluations(
        self, job_id: str, owner: str, first: int
    ) -> tuple[list[bytes], Values | None]:
        """A page of the journal's entries from `first` on, and the job's columns."""
        columns, page = await self._call("evaluations", job_id, owner, first)
        return page, entries.unpack_columns(columns)

    async def census(self) -> Census:
        queued, running, parked, workers, counts = await self._call("census")
        totals = {k.decode(): float(v) for k, v in zip(counts[::2], counts[1::2], strict=True)}
        return Census(queued, running, parked, workers, totals)

    async def lend(
        self, job_id: str, owner: str, wish: Wish, lease_seconds: float
    ) -> tuple[str, Array] | None:
        """A batch's id, and its coordinates in one vector."""
        beat_lease = milliseconds(_BEATS_IN_A_LEASE * wish.heartbeat) if wish.heartbeat else ""
        client = wish.holding, _digest(wish.fingerprint), beat_lease
        sizes = wish.fewest, wish.most, wish.workers
        found = await self._call(
            "lend", job_id, owner, *sizes, *client, milliseconds(lease_seconds)
        )
        return found and (found[0].decode(), np.frombuffer(found[1], entries.FLOAT))

    async def take_over(self, job_id: str, owner: str, holding: str) -> None:
        """End the leases that no heartbeat keeps, but for those in `holding`."""
        await self._call("take_over", job_id, owner, holding)

    async def give_back(self, job_id: str, owner: str, batch_id: str, reason: str) -> None:
        await self._call("give_back", job_id, owner, batch_id, reason)

    async def loan(self, job_id: str, owner: str, batch_id: str) -> Loan:
        rows, packed, age, size, columns = await self._call("loan", job_id, owner, batch_id)
        points = np.frombuffer(packed, entries.FLOAT).reshape(rows, -1) if packed else None
        return Loan(rows, points, age / 1000, size, entries.unpack_columns(columns))

    async def answer(
        self,
        job_id: str,
        owner: str,
        batch_id: str,
        *,
        digest: str,
        entry: entries.Entry,
        next_size: int,
        point_seconds: float,
        fingerprint: str = "",
    ) -> bool:
        """False if another client has settled the columns meanwhile."""
        answer = _digest(fingerprint), digest, next_size, 1000 * point_seconds, *entry
        return bool(await self._call("answer", job_id, owner, batch_id, *answer))

    async def begin_check(self, job_id: str, owner: str, fingerprint: str) -> tuple[int, bool]:
        """How many of the journal's entries are trusted, and whether the job knows the function."""
        length, known = await self._call("begin_check", job_id, owner, _digest(fingerprint))
        return length, bool(known)

    async def note_check(self, job_id: str, owner: str, batch_id: str, answer: bytes) -> None:
        await self._call("note_check", job_id, owner, batch_id, answer)

    async def check_answers(
        self, job_id: str, owner: str, batch_ids: Sequence[str]
    ) -> list[bytes | None]:
        return await self._call("check_answers", job_id, owner, *batch_ids) if batch_ids else []

    async def end_check(
        self, job_id: str, owner: str, fingerprint: str, passed: bool, batch_ids: Sequence[str] = ()
    ) -> None:
        """Record the verdict on a function, and drop its answers to these batches."""
        await self._call("end_check", job_id, owner, _digest(fingerprint), int(passed), *batch_ids)

    async def put_model(self, owner: str, name: str, model: ModelRequest, most: int) -> bool:
        """Whether the name is new."""
        return bool(await self._call("put_model", owner, name, model.stored(), most))

    async def model(self, owner: str, name: str) -> ModelRequest | None:
        stored = await self._call("model", owner, name)
        return ModelRequest.restore(stored) if stored else None

    async def model_names(self, owner: str) -> list[str]:
        return sorted(name.decode() for name in await self._call("model_names", owner))

    async def delete_model(self, owner: str, name: str) -> bool:
        return bool(await self._call("delete_model", owner, name))

    async def _call(self, operation: str, *arguments: Argument) -> Any:
        while True:
            try:
                return await self.connection.call(operation, *arguments)
            except ShelvedError as shelved:
                if self.shelf is None:
                    raise RefusedError("job_file_unreadable") from None
                await asyncio.to_thread(self.shelf.read_back, shelved.job_id)


def _digest(fingerprint: str) -> str:
    """As the script knows a client's function: by one word, which is `-` for no fingerprint."""
    return hashlib.sha256(fingerprint.encode()).hexdigest()[:16] if fingerprint else "-"
