"""A job's summary, draws and evaluations as CSV."""

import csv
import io
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from marginald_service.context import ALWAYS, NO_JOB, NO_RESULT, JobId, Service
from marginald_service.security import Owner
from marginald_worker.inference.estimate import QUANTILE_LEVELS
from marginald_worker.inference.problem import Array
from marginald_worker.store import entries

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=ALWAYS)

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_NUMBERS_AT_ONCE = 2**16

Bom = Annotated[
    bool, Query(description="Start with a byte-order mark, which Excel needs for UTF-8.")
]


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


@router.get("/summary.csv", response_class=CsvResponse, responses=NO_RESULT)
async def get_summary_csv(job_id: JobId, service: Service, owner: Owner, bom: Bom = False) -> Any:
    """A row for each parameter, derived quantity and latent."""
    summary = await service.summary(job_id, owner)
    levels = [f"q{100 * level:g}" for level in QUANTILE_LEVELS]
    kinds = {"parameter": summary.marginals, "derived": summary.derived, "latent": summary.latents}

    async def rows() -> AsyncIterator[str]:
        yield _lines(
            [_text(m.name), kind, m.mean, m.sd, *m.quantiles.values(), m.mode, m.cdf_error]
            for kind, marginals in kinds.items()
            for m in marginals
        )

    header = ["variable", "kind", "mean", "sd", *levels, "mode", "cdf_error"]
    return _csv(f"{job_id}-summary", header, rows(), bom)


@router.get("/draws.csv", response_class=CsvResponse, responses=NO_RESULT)
async def get_draws_csv(job_id: JobId, service: Service, owner: Owner, bom: Bom = False) -> Any:
    """Joint draws of equal weight. The header `Effective-Draws` says how many they are worth."""
    about = (await service.summary(job_id, owner)).draws
    draws = await service.store.draws(job_id, owner)
    response = _csv(f"{job_id}-draws", about.names, _numbers(draws), bom)
    response.headers["Effective-Draws"] = f"{about.effective:.0f}"
    return response


@router.get("/evaluations.csv", response_class=CsvResponse, responses=NO_JOB)
async def get_evaluations_csv(
    job_id: JobId, service: Service, owner: Owner, bom: Bom = False
) -> Any:
    """Every stored evaluation, in the order answered, whatever the job's status."""
    names = [p.name for p in (await service.store.request(job_id, owner)).parameters or []]
    first_page, like = await service.store.evaluations(job_id, owner, 0)
    header = [*names, "log_density"]
    if like is not None:
        header += like.derived_names
        header += [f"{name}.{part}" for part in ("mean", "sd") for name in like.latent_names]

    async def rows() -> AsyncIterator[str]:
        page, done, like_now = first_page, 0, like
        while page and (like_now is None) == (like is None):  # new columns would not fit the header
            async for text in _numbers(entries.stacked(page, len(header))):
                yield text
            done += len(page)
            page, like_now = await service.store.evaluations(job_id, owner, done)

    return _csv(f"{job_id}-evaluations", header, rows(), bom)


def _csv(name: str, header: Sequence[str], rows: AsyncIterator[str], bom: bool) -> CsvResponse:
    async def content() -> AsyncIterator[str]:
        yield "\ufeff" * bom + _lines([map(_text, header)])
        async for text in rows:
            yield text

    return CsvResponse(
        content(), headers={"Content-Disposition": f'attachment; filename="{name}.csv"'}
    )


def _text(name: str) -> str:
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()


async def _numbers(matrix: Array) -> AsyncIterator[str]:
    for block in np.array_split(matrix, 1 + matrix.size // _NUMBERS_AT_ONCE):
        text = await run_in_threadpool(_lines, block.tolist())
        yield text.replace("inf", "Inf").replace("nan", "NaN")  # as R, Julia and pandas all read
