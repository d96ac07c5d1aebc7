"""Pull mode: a client claims batches of points, and answers them."""

import hashlib
import time
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Depends, Path, Query, Request, Response

from marginald_service.body import read_body
from marginald_service.context import ALWAYS, NO_JOB, WITH_BODY, JobId, Service, Wait, problems
from marginald_service.refusals import ProblemError
from marginald_service.routes.pull_client import PullClient
from marginald_service.security import Owner
from marginald_worker.contract.outcome import one_line
from marginald_worker.contract.quantity_names import ReplyError, settle
from marginald_worker.contract.reply import parse_reply
from marginald_worker.contract.wire import Batch, batch_body
from marginald_worker.inference.problem import Values
from marginald_worker.store import entries
from marginald_worker.store.front import Loan, Wish

router = APIRouter(prefix="/v1/jobs/{id}/batches", tags=["pull mode"], responses=ALWAYS)

MOST_POINTS = 8192
# A batch is sized to take this long, which bounds what an interrupted client loses.
_TARGET_SECONDS = 2.0
_GROWTH = 16
# A lease may lapse with no news of it.
_LOOK_SECONDS = 1.0

BatchId = Annotated[str, Path(description="The `batch_id` of a claimed batch.")]
_ENDED = problems(_409="The job has ended, is not a pull job, or needs a check of your function.")
_ANSWER = {"schema": {"$ref": "#/components/schemas/BatchAnswer"}}


@dataclass
class _Claim(PullClient):
    wait: Wait = 0
    min_points: Annotated[
        int, Query(ge=1, le=MOST_POINTS, description="How many points you evaluate at once.")
    ] = 1
    max_points: Annotated[
        int,
        Query(ge=0, description="The most that you will take. With 0, leases are only renewed."),
    ] = MOST_POINTS
    workers: Annotated[
        int, Query(ge=1, le=MOST_POINTS, description="How many batches you keep open at once.")
    ] = 1
    holding: Annotated[
        str,
        Query(
            description="The batches that you are still evaluating, as ids with commas. Their "
            "leases are renewed.",
        ),
    ] = ""


Claim = Annotated[_Claim, Depends()]


@router.post(
    "",
    response_model=Batch,
    responses={204: {"description": "There is none yet. Ask again."}} | NO_JOB | _ENDED,
)
async def claim_batch(
    job_id: JobId, http: Request, service: Service, owner: Owner, claim: Claim
) -> Response:
    """The batch is leased. If it is not answered in time it is offered again, with the same id."""
    deadline, lease = time.monotonic() + claim.wait, service.settings.pull_lease_seconds
    sizes = claim.min_points, min(claim.max_points, MOST_POINTS), claim.workers
    wish = Wish(*sizes, claim.holding, claim.fingerprint, claim.heartbeat)
    if claim.take_over:
        await service.store.take_over(job_id, owner, claim.holding)
    with service.news.listening(job_id, "offered", "ended") as listener:
        while not (lent := await service.store.lend(job_id, owner, wish, lease)):
            if (left := deadline - time.monotonic()) <= 0 or service.news.closing or not wish.most:
                return Response(status_code=204)
            await listener.wait(min(left, _LOOK_SECONDS))
            if await http.is_disconnected():
                return Response(status_code=204)
    (batch_id, coordinates), signature = lent, await service.signature(job_id, owner)
    body = batch_body(job_id, batch_id, signature, coordinates.reshape(-1, len(signature.inputs)))
    return Response(body, media_type="application/json")


@router.put(
    "/{batch_id}",
    status_code=204,
    responses={200: {"model": Batch, "description": "With `next`: the next batch."}}
    | WITH_BODY
    | problems(
        _404="There is no such job or batch.",
        _409="The batch has another answer, or the job has ended.",
    ),
    openapi_extra={"requestBody": {"required": True, "content": {"application/json": _ANSWER}}},
)
async def answer_batch(
    job_id: JobId,
    batch_id: BatchId,
    http: Request,
    service: Service,
    owner: Owner,
    claim: Claim,
    claims_next: Annotated[
        bool, Query(alias="next", description="Then claim a batch, which saves a request.")
    ] = False,
) -> Response:
    """The body is a callback's reply. The same answer twice is fine."""
    body, stored = await read_body(http), False
    while not stored:
        loan = await service.store.loan(job_id, owner, batch_id)
        signature = await service.signature(job_id, owner)
        names = signature.names
        try:
            values = parse_reply(body, loan.rows, service.settings, signature)
            values, like = settle(values, names, loan.like)
        except ReplyError as error:
            raise ProblemError(422, "invalid_answer", error.detail) from error
        # Of a batch that has an answer already, only the digest is compared.
        points = np.zeros((loan.rows, len(names))) if loan.points is None else loan.points
        stored = await service.store.answer(
            job_id,
            owner,
            batch_id,
            digest=_digest(values),
            entry=entries.Entry.of(signature, points, values, like),
            next_size=min(
                _next_size(loan, values),
                signature.most_points(service.settings.max_body_bytes, like),
            ),
            point_seconds=loan.seconds / loan.rows,
            fingerprint=claim.fingerprint,
        )
    if claims_next:
        return await claim_batch(job_id, http, service, owner, claim)
    return Response(status_code=204)


@router.delete("/{batch_id}", status_code=204, responses=NO_JOB | _ENDED)
async def return_batch(
    job_id: JobId,
    batch_id: BatchId,
    service: Service,
    owner: Owner,
    error: Annotated[str, Query(description="Why, for the job to show as `client_error`.")] = "",
) -> None:
    """Give up a lease, so that the batch is offered again at once."""
    await service.store.give_back(job_id, owner, batch_id, one_line(error))


def _digest(values: Values) -> str:
    alive = values.take(values.log_density > -float("inf"))
    parts = [values.log_density, alive.derived, alive.latent_mean, alive.latent_sd]
    parts += alive.predictions, alive.gradient
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


def _next_size(loan: Loan, values: Values) -> int:
    """Only finite answers count as work: a model often returns -Inf without computing."""
    worked = max(1, int((values.log_density > -float("inf")).sum()))
    in_time = worked * _TARGET_SECONDS / max(loan.seconds, 1e-3)
    if loan.seconds < _TARGET_SECONDS / 10:  # a small batch measures the network, not the points
        in_time = max(in_time, loan.batch_size)
    return max(1, int(min(in_time, max(loan.batch_size, _GROWTH * loan.rows), MOST_POINTS)))
