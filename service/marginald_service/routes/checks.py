"""Check a client's function against a job's stored values, before it is trusted with the job."""

import re
import secrets
from collections import deque
from dataclasses import dataclass, replace
from typing import Annotated, Self

from fastapi import APIRouter, Path, Request, Response
from starlette.concurrency import run_in_threadpool

from marginald_service.body import read_body
from marginald_service.context import ALWAYS, NO_JOB, WITH_BODY, Context, JobId, Service, problems
from marginald_service.refusals import ProblemError
from marginald_service.routes.pull_client import Fingerprint
from marginald_service.security import Owner
from marginald_worker.contract.outcome import Outcome
from marginald_worker.contract.quantity_names import ReplyError
from marginald_worker.contract.reply import parse_reply
from marginald_worker.contract.wire import Batch, batch_body
from marginald_worker.errors import JobError
from marginald_worker.inference.problem import Array, Values
from marginald_worker.sameness import MOST_NUMBERS
from marginald_worker.store import entries

router = APIRouter(prefix="/v1/jobs/{id}/check", tags=["pull mode"], responses=ALWAYS)

# A known function is still checked, since a file that it reads may have changed.
_POINTS_IF_KNOWN = 2
_BATCH_ID = re.compile(r"check-([0-9a-f]{12})-([0-9]{1,10})-([01])-([0-9]{1,2})")
_ANSWER = {"schema": {"$ref": "#/components/schemas/BatchAnswer"}}


@dataclass(frozen=True)
class _Step:
    """One batch of a check against the journal's first `length` entries. Its id says all this."""

    token: str
    length: int
    is_known: bool
    number: int = 0

    @classmethod
    def read(cls, batch_id: str) -> Self:
        if not (parts := _BATCH_ID.fullmatch(batch_id)):
            raise _no_such_batch()
        return cls(parts[1], int(parts[2]), parts[3] == "1", int(parts[4]))

    @property
    def batch_id(self) -> str:
        return f"check-{self.token}-{self.length}-{self.is_known:d}-{self.number}"

    @property
    def earlier_ids(self) -> list[str]:
        return [replace(self, number=number).batch_id for number in range(self.number)]


class _UnansweredError(Exception):
    """The check has come to points for which it has no reply."""

    def __init__(self, points: Array) -> None:
        self.points = points


@router.post(
    "",
    response_model=Batch,
    responses={204: {"description": "The job has no values to check against."}} | NO_JOB,
)
async def begin_check(
    job_id: JobId, service: Service, owner: Owner, fingerprint: Fingerprint = ""
) -> Response:
    """Stored points, spread over the mass, for your function to evaluate again.

    Call it whenever a function is handed to an existing job: before `refine`, and before you
    resume or join a job.
    """
    step = _Step(secrets.token_hex(6), *await service.store.begin_check(job_id, owner, fingerprint))
    if step.length and (batch := await _next_batch(service, job_id, owner, step, [])):
        return batch
    if step.length or (await service.store.job(job_id, owner)).progress.evaluations:
        await service.store.end_check(job_id, owner, fingerprint, passed=True)
    return Response(status_code=204)


@router.put(
    "/{batch_id}",
    status_code=204,
    responses={200: {"model": Batch, "description": "More points are needed. Answer these too."}}
    | WITH_BODY
    | problems(_404="There is no such job or batch.", _409="The model has changed."),
    openapi_extra={"requestBody": {"required": True, "content": {"application/json": _ANSWER}}},
)
async def answer_check(
    job_id: JobId,
    batch_id: Annotated[str, Path(description="The `batch_id` of a check's batch.")],
    http: Request,
    service: Service,
    owner: Owner,
    fingerprint: Fingerprint = "",
) -> Response:
    """The body is a callback's reply, which is not stored with the job's evaluations.

    With 204 it is the same model, and the job now knows the fingerprint.
    """
    step, body, store = _Step.read(batch_id), await read_body(http), service.store
    earlier = await store.check_answers(job_id, owner, step.earlier_ids)
    if None in earlier:  # the verdict was lost on its way, and this is a retry
        return await begin_check(job_id, service, owner, fingerprint)
    try:
        batch = await _next_batch(service, job_id, owner, step, [*filter(None, earlier), body])
    except ReplyError as error:
        raise ProblemError(422, "invalid_answer", error.detail) from error
    except JobError as error:
        await store.end_check(job_id, owner, fingerprint, False, step.earlier_ids)
        raise ProblemError(409, "model_changed", error.detail) from error
    if batch:
        await store.note_check(job_id, owner, batch_id, body)
        return batch
    await store.end_check(job_id, owner, fingerprint, True, step.earlier_ids)
    return Response(status_code=204)


async def _next_batch(
    service: Context, job_id: str, owner: str, step: _Step, replies: list[bytes]
) -> Response | None:
    """Replay the check with the replies so far. None if it passes, or has nothing to ask."""
    request = await service.store.request(job_id, owner)
    signature = request.signature()
    stored, like = await _newest_entries(service, job_id, owner, step.length)
    unread = iter(replies)

    def ask(points: Array) -> Outcome:
        if (reply := next(unread, None)) is None:
            raise _UnansweredError(points)
        return parse_reply(reply, len(points), service.settings, signature)

    def replay() -> bool:
        # These load SciPy, which would slow the API's start.
        from marginald_worker.sameness.comparison import check_unchanged
        from marginald_worker.sameness.reference import Reference

        points, values, _ = entries.unpack(stored, signature, like)
        if reference := Reference.of(request, points, values):
            check_unchanged(reference, ask, _POINTS_IF_KNOWN if step.is_known else None)
        return reference is not None

    try:
        if not await run_in_threadpool(replay) and replies:
            raise _no_such_batch()
    except _UnansweredError as needed:
        batch_id = replace(step, number=len(replies)).batch_id
        body = batch_body(job_id, batch_id, signature, needed.points)
        return Response(body, media_type="application/json")
    return None


async def _newest_entries(
    service: Context, job_id: str, owner: str, length: int
) -> tuple[list[bytes], Values | None]:
    """Of the journal's first `length` entries, as many as a check uses; and the job's columns."""
    kept: deque[bytes] = deque()
    n_read, n_bytes, like = 0, 0, None
    while n_read < length:
        page, like = await service.store.evaluations(job_id, owner, n_read)
        if not (page := page[: length - n_read]):
            raise _no_such_batch()
        kept += page
        n_read, n_bytes = n_read + len(page), n_bytes + sum(map(len, page))
        while n_bytes - len(kept[0]) > MOST_NUMBERS * entries.FLOAT.itemsize:
            n_bytes -= len(kept.popleft())
    return list(kept), like


def _no_such_batch() -> ProblemError:
    return ProblemError(404, "batch_not_found", "No check has this batch. Begin another check.")
