"""A job's progress, as server-sent events."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from fastapi import APIRouter, Response
from fastapi.sse import EventSourceResponse, format_sse_event

from marginald_service.context import ALWAYS, LOOK_SECONDS, NO_JOB, Context, JobId, Service
from marginald_service.security import Owner
from marginald_worker.store.script import RefusedError, UnavailableError

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=ALWAYS)

# A quick model answers hundreds of batches in a second.
_BETWEEN_EVENTS = 0.1
_EVENT = {
    "type": "object",
    "properties": {
        "event": {"enum": ["progress", "succeeded", "failed", "cancelled"]},
        "data": {
            "type": "string",
            "contentMediaType": "application/json",
            "contentSchema": {"$ref": "#/components/schemas/Job"},
        },
    },
}
# OpenAPI 3.1 has no word for the items of a stream, and tools read the schema as that of each one.
_STREAM = {200: {"content": {"text/event-stream": {"schema": _EVENT}}}}


# Not one of FastAPI's generator routes, which have answered 200 before they can find no job.
@router.get("/{id}/events", response_class=Response, responses=_STREAM | NO_JOB)
async def follow_job(job_id: JobId, service: Service, owner: Owner) -> Response:
    """Each event holds the job: `progress` while it runs, then one event named by its status."""
    await service.store.job(job_id, owner)
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return EventSourceResponse(_events(service, job_id, owner), headers=headers)


async def _events(service: Context, job_id: str, owner: str) -> AsyncIterator[bytes]:
    """If the store fails, the stream just ends: a client reconnects, and is told why."""
    last = None
    with (
        service.news.listening(job_id, "progress", "ended") as listener,
        suppress(UnavailableError, RefusedError),
    ):
        while not service.news.closing:
            job = await service.store.job(job_id, owner)
            if job == last:
                yield format_sse_event(comment="waiting")
            else:
                name = job.status if job.ended else "progress"
                yield format_sse_event(data_str=job.model_dump_json(), event=name)
            if job.ended:
                return
            last = job
            await asyncio.sleep(_BETWEEN_EVENTS)
            await listener.wait(LOOK_SECONDS)
