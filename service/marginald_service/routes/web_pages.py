"""The pages for people."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool

from marginald_service.context import ALWAYS, NO_JOB, JobId, Service
from marginald_service.report import pages
from marginald_service.security import Owner

router = APIRouter(tags=["results"], responses=ALWAYS, default_response_class=HTMLResponse)

_RECENT_JOBS = 50
# The pages hold users' text, and need no script and nothing from elsewhere.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}


@router.get("/", include_in_schema=False)
async def get_home(
    http: Request,
    service: Service,
    owner: Owner,
    cursor: Annotated[int | None, Query(ge=0, lt=10**18)] = None,
) -> HTMLResponse:
    jobs, next_cursor = await service.store.jobs(owner, cursor, _RECENT_JOBS)
    page = pages.home_page(jobs, next_cursor, http.scope.get("root_path", ""))
    return HTMLResponse(page, headers=_HEADERS)


@router.get("/v1/jobs/{id}/report", responses=NO_JOB)
async def get_report(
    job_id: JobId,
    service: Service,
    owner: Owner,
    standalone: Annotated[
        bool, Query(description="Leave out the links to the service, for a page that is saved.")
    ] = False,
) -> HTMLResponse:
    """One self-contained page: the result, the answer so far, or why the job failed."""
    job = await service.store.job(job_id, owner)
    if job.summary is None:
        interim = await service.store.interim(job_id, owner) if job.has_interim else None
        predictions = await service.predictions(job_id, owner, interim=True) if interim else {}
        page = await run_in_threadpool(pages.status_page, job, interim, predictions, standalone)
    else:
        names = [marginal.name for marginal in pages.plotted(job.summary)]
        tables = await service.store.tables(job_id, owner, names)
        draws = await service.store.draws(job_id, owner)
        predictions = await service.predictions(job_id, owner)
        page = await run_in_threadpool(
            pages.result_page, job, job.summary, tables, draws, predictions, standalone
        )
    return HTMLResponse(page, headers=_HEADERS)
