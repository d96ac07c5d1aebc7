"""Turn every exception that a route can meet into a problem."""

import logging
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

from marginald_service import validation
from marginald_service.refusals import ProblemError
from marginald_worker.errors import JobError
from marginald_worker.store.script import RefusedError, UnavailableError, UnfitError

logger = logging.getLogger(__name__)

_RETRY_SOON = {"Retry-After": "2"}
_REFUSALS = {
    "job_not_found": (
        404,
        "No job has this id. It may have been deleted or have expired, or be on another service "
        "or under another API key. `marginald jobs` lists yours.",
    ),
    "job_file_unreadable": (
        500,
        "The job's file, in the folder `jobs` of the service's data folder, is missing or damaged. "
        "Put it back from a backup, or delete the job.",
    ),
    "no_result": (409, "The job has no result."),
    "idempotency_key_reused": (
        422,
        "This Idempotency-Key came with another request before. Use a new key for a new job.",
    ),
    "too_many_jobs": (
        429,
        "As many of your jobs are waiting as --max-waiting-jobs allows. Let some end, or cancel "
        "them.",
    ),
    "too_many_models": (409, "You have as many models as --max-named-models allows. Delete one."),
    "not_a_pull_job": (409, 'Only a job submitted with "pull": true has batches to claim.'),
    "job_ended": (409, "The job has ended. GET it for its result or error."),
    "check_needed": (
        409,
        "The job's values came from a function with another fingerprint. Show that yours is the "
        "same model with POST /v1/jobs/{id}/check, and then send this request again.",
    ),
    "batch_not_found": (404, "The job has no open batch with this id. Claim another."),
    "batch_already_answered": (409, "This batch has another answer already. Claim the next one."),
}


def install(app: FastAPI) -> None:
    validation.install(app)
    for kind in (ProblemError, RefusedError, UnavailableError, JobError, HTTPException, Exception):
        app.add_exception_handler(kind, _respond)


async def _respond(request: Request, error: Exception) -> Response:
    return _problem(request, error).response()


def _problem(request: Request, error: Exception) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case RefusedError():
            status, detail = _REFUSALS[error.code]
            return ProblemError(status, error.code, detail, _RETRY_SOON if status == 429 else None)
        case UnfitError():
            return ProblemError(503, "unavailable", str(error), _RETRY_SOON)
        case UnavailableError():
            return ProblemError(503, "unavailable", f"{error} Try again shortly.", _RETRY_SOON)
        case JobError():
            return ProblemError(422, error.code, error.detail)
        case HTTPException():
            code = HTTPStatus(error.status_code).name.lower()
            detail = f"{request.method} is not served at this path. /docs lists the routes."
            return ProblemError(error.status_code, code, detail, error.headers)
    return ProblemError(
        500, "internal", "marginald met a fault of its own. Its log has the details."
    )
