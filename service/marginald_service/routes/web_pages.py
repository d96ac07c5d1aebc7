"""The pages for people."""

from fastapi import APIRouter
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
async def get_home(service: Service, owner: Owner) -> HTMLResponse:
    jobs, _ = await service.store.jobs(owner, None, _RECENT_JOBS)
    return HTMLResponse(pages.home_page(jobs), headers=_HEADERS)


@router.get("/v1/jobs/{id}/report", responses=NO_JOB)
async def get_report(job_id: JobId, service: Service, owner: Owner) -> HTMLResponse:
    """One self-contained page: the result, the progress so far, or why the job failed."""
    job = await service.store.job(job_id, owner)
    if job.summary is None:
        return HTMLResponse(pages.status_page(job), headers=_HEADERS)
    names = [marginal.name for marginal in pages.plotted(job.summary)]
    tables = await service.store.tables(job_id, owner, names)
    draws = await service.store.draws(job_id, owner)
    page = await run_in_threadpool(pages.result_page, job, job.summary, tables, draws)
    return HTMLResponse(page, headers=_HEADERS)
