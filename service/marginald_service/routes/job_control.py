"""Submit, watch, refine, cancel and delete jobs."""

import hashlib
import json
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Body, Header, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from marginald_service.admission import admitted, refined
from marginald_service.body import JsonRoute
from marginald_service.context import (
    ALWAYS,
    NO_JOB,
    WITH_BODY,
    Context,
    JobId,
    Service,
    Wait,
    json_response,
    problems,
)
from marginald_service.refusals import ProblemError
from marginald_service.search_reuse import is_another_posterior, search_to_reuse
from marginald_service.security import Owner
from marginald_worker.contract.fields import RequestModel
from marginald_worker.contract.job import Job
from marginald_worker.contract.request import JobRequest, RefineRequest
from marginald_worker.contract.result import Documented
from marginald_worker.store.front import Submission
from marginald_worker.store.script import UnavailableError

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], route_class=JsonRoute, responses=ALWAYS)

IdempotencyKey = Annotated[
    str | None,
    Header(
        max_length=255, description="The same key and body give the same job, while it is kept."
    ),
]
_SUBMITTED = (
    {200: {"model": Job, "description": "The job ended within `wait`."}}
    | WITH_BODY
    | problems(_429="Too many of this key's jobs are waiting.")
)


class JobList(Documented):
    jobs: list[Job]
    next_cursor: str | None
    """Pass it as `cursor` for the next page; null on the last."""


@router.post("", status_code=202, response_model=Job, responses=_SUBMITTED)
async def submit_job(
    body: JobRequest,
    http: Request,
    service: Service,
    owner: Owner,
    wait: Wait = 0,
    idempotency_key: IdempotencyKey = None,
) -> Response:
    request = await admitted(body, service, owner)
    submission = Submission(request, body.model, "", _digests(idempotency_key, body))
    return await _submit(submission, http, service, owner, wait)


@router.get("", response_model=JobList)
async def list_jobs(
    service: Service,
    owner: Owner,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    cursor: Annotated[str | None, Query(pattern=r"^[0-9]{1,18}$")] = None,
) -> Response:
    """Newest first, without their summaries."""
    jobs, after = await service.store.jobs(owner, None if cursor is None else int(cursor), limit)
    return json_response(JobList(jobs=jobs, next_cursor=after))


@router.get("/{id}", response_model=Job, responses=NO_JOB)
async def get_job(job_id: JobId, service: Service, owner: Owner, wait: Wait = 0) -> Response:
    """With `wait`, it answers as soon as the job ends."""
    return json_response(await service.job_after(job_id, owner, wait))


@router.post("/{id}/cancel", response_model=Job, responses=NO_JOB)
async def cancel_job(job_id: JobId, service: Service, owner: Owner) -> Response:
    """Stop a job and keep its evaluations. A job that has ended stays as it is."""
    return json_response(await service.store.cancel(job_id, owner))


@router.delete("/{id}", status_code=204, responses=NO_JOB)
async def delete_job(job_id: JobId, service: Service, owner: Owner) -> None:
    """Stop a job and erase all of it."""
    await service.store.delete(job_id, owner)


@router.post(
    "/{id}/refine",
    status_code=202,
    response_model=Job,
    responses=_SUBMITTED | NO_JOB | problems(_409="The job has not ended."),
)
async def refine_job(
    job_id: JobId,
    http: Request,
    service: Service,
    owner: Owner,
    body: Annotated[RefineRequest | None, Body()] = None,
    wait: Wait = 0,
    idempotency_key: IdempotencyKey = None,
) -> Response:
    """A new job that goes on from an ended one, and pays for no evaluation twice."""
    old = await service.store.job(job_id, owner)
    if not old.ended:
        detail = f"The job is {old.status}. Wait for it to end, or cancel it, before refining it."
        raise ProblemError(409, "job_not_ended", detail)
    changes = body or RefineRequest()
    before = await service.store.request(job_id, owner)
    request = await refined(before, changes, service)
    digests = _digests(idempotency_key, changes, job_id)
    reused = await service.store.searched(job_id, owner)
    searched = await run_in_threadpool(
        search_to_reuse, before, bool(old.converged), reused, request
    )
    is_other = is_another_posterior(before, request)
    # What failed the old job may be part of its method's state.
    goes_on = request.method == before.method and old.status != "failed"
    submission = Submission(request, old.model, job_id, digests, is_other, searched, goes_on)
    return await _submit(submission, http, service, owner, wait)


async def _submit(
    submission: Submission, http: Request, service: Context, owner: str, wait: float
) -> Response:
    settings = service.settings
    job = await service.store.submit(
        owner, submission, settings.max_waiting_jobs, settings.retention_seconds
    )
    with suppress(UnavailableError):  # the job is stored, so the client must learn its id
        job = await service.job_after(job.id, owner, wait) if wait else job
    location = f"{http.scope.get('root_path', '')}/v1/jobs/{job.id}"
    return json_response(job, 200 if wait and job.ended else 202, location)


def _digests(key: str | None, body: RequestModel, parent: str = "") -> tuple[str, str]:
    if not key:
        return "", ""
    canonical = json.dumps([parent, json.loads(body.stored())], sort_keys=True)
    return hashlib.sha256(key.encode()).hexdigest(), hashlib.sha256(canonical.encode()).hexdigest()
