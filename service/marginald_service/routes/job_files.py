"""Export a job to one file, and import such a file."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from marginald_service.context import ALWAYS, NO_JOB, JobId, Service, json_response, problems
from marginald_service.refusals import ProblemError
from marginald_service.security import Owner
from marginald_worker.contract.job import Job
from marginald_worker.store import job_export
from marginald_worker.store.pieces import ArchiveError

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=ALWAYS)

_MEDIA_TYPES = ("application/gzip", "application/x-gzip", "application/octet-stream")
_BYTES = {"schema": {"type": "string", "format": "binary"}}
_FILE = {"content": {_MEDIA_TYPES[0]: _BYTES}}
_BODY = {"required": True, "content": dict.fromkeys(_MEDIA_TYPES, _BYTES)}
_CHUNK_BYTES, _MOST_IN_MEMORY = 2**20, 2**24
# Beside the evaluations, a file holds the request, the result and checkpoints, all as text.
_FILE_BYTES_PER_JOB_BYTE = 3


@router.get("/{id}/export", response_class=Response, responses={200: _FILE} | NO_JOB)
async def export_job(job_id: JobId, service: Service, owner: Owner) -> Response:
    """All of a job, ended or not, in one file. It leaves out the request's secrets and webhook."""
    store = service.store
    await store.check_owner(job_id, owner)
    with ExitStack() as stack:
        file = stack.enter_context(_scratch_file())
        await run_in_threadpool(job_export.export_job, store.redis_url, store.shelf, job_id, file)
        headers = {
            "Content-Length": str(file.tell()),
            "Content-Disposition": f'attachment; filename="{job_id}.jsonl.gz"',
        }
        return StreamingResponse(_chunks(file, stack.pop_all()), 200, headers, _MEDIA_TYPES[0])


@router.post(
    "/import",
    status_code=201,
    response_model=Job,
    responses={200: {"model": Job, "description": "This key has the job already."}}
    | problems(_413="The file is too large.", _415="The body is not marked as gzip."),
    openapi_extra={"requestBody": _BODY},
)
async def import_job(http: Request, service: Service, owner: Owner) -> Response:
    """Store an exported job, under the same id if that is free. One that had not ended arrives
    as `cancelled`, and `refine` goes on from it."""
    settings = service.settings
    most_bytes = _FILE_BYTES_PER_JOB_BYTE * settings.max_job_bytes + 2 * settings.max_body_bytes
    with _scratch_file() as file:
        await _receive(http, file, most_bytes)
        arguments = service.store.redis_url, file, owner, settings.retention_seconds, most_bytes
        try:
            is_new, job_id = await run_in_threadpool(job_export.import_job, *arguments)
        except ArchiveError as error:
            raise ProblemError(422, "invalid_export", str(error)) from error
    location = f"{http.scope.get('root_path', '')}/v1/jobs/{job_id}"
    return json_response(await service.store.job(job_id, owner), 201 if is_new else 200, location)


async def _receive(http: Request, file: IO[bytes], most_bytes: int) -> None:
    # A web page can post a form or plain text to any address unasked, but none of these types.
    if http.headers.get("content-type", "").partition(";")[0].strip().lower() not in _MEDIA_TYPES:
        detail = "Send the file itself as the body, with 'Content-Type: application/gzip'."
        raise ProblemError(415, "unsupported_media_type", detail)
    try:
        async for chunk in http.stream():
            file.write(chunk)
            if file.tell() > most_bytes:
                raise ProblemError(
                    413,
                    "body_too_large",
                    f"The file is larger than {most_bytes:,} bytes. To take it, raise the "
                    "service's --max-job-bytes.",
                )
    except ClientDisconnect:
        raise ProblemError(422, "invalid_export", "The file did not arrive whole.") from None


@contextmanager
def _scratch_file() -> Iterator[IO[bytes]]:
    try:
        with tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY) as file:
            yield file
    except OSError as error:
        raise ProblemError(
            503,
            "unavailable",
            f"The service cannot write a temporary file: {error.strerror}. Free some space in its "
            "temporary folder, or start it with another TMPDIR.",
        ) from error


def _chunks(file: IO[bytes], closing: ExitStack) -> Iterator[bytes]:
    with closing:
        file.seek(0)
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk
