"""A job's result, whole or one marginal at a time."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Path, Query, Response
from pydantic import BeforeValidator, Field
from pydantic_core import to_json
from starlette.concurrency import run_in_threadpool
from starlette.convertors import PathConvertor, register_url_convertor

from marginald_service.context import (
    ALWAYS,
    NO_JOB,
    NO_RESULT,
    JobId,
    Service,
    json_response,
    problems,
)
from marginald_service.refusals import ProblemError
from marginald_service.security import Owner
from marginald_worker.contract.result import HDI_LEVEL, Documented, Interval, Result, Summary
from marginald_worker.contract.series import Series
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.contract.tolerant import quoted, suggestion
from marginald_worker.inference.estimate import Table
from marginald_worker.inference.results.summaries import (
    cdf_at,
    density_at,
    highest_density_region,
    quantiles_at,
)

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=ALWAYS)

_MOST_VALUES = 2000


class _AnyText(PathConvertor):
    regex = "(?s:.*)"


register_url_convertor("text", _AnyText())


def _split_commas(values: list[str]) -> list[str]:
    return [word for value in values for word in str(value).split(",")]


Finite = Annotated[float, Field(allow_inf_nan=False)]
Probability = Annotated[float, Field(ge=0, le=1)]


class MarginalValues(Documented):
    name: str
    mean: float | None
    sd: float | None
    mode: float
    cdf_error: float | None
    x: list[float]
    """As asked for; the whole table if neither `x` nor `p` was."""
    density: list[float]
    cdf: list[float]
    p: list[float]
    quantiles: list[float]
    """One for each `p`."""
    level: float
    hdi: Sequence[Interval]


@router.get("/result", response_model=Result, responses=NO_RESULT)
async def get_result(job_id: JobId, service: Service, owner: Owner) -> Response:
    summary = await service.summary(job_id, owner)
    tables = await service.store.tables(job_id, owner, [each.name for each in summary.everything])
    predictions = await service.predictions(job_id, owner) if summary.draws.with_predictions else {}
    body = await run_in_threadpool(_result, summary, tables, predictions)
    return Response(body, media_type="application/json")


@router.get(
    "/interim",
    response_model=Result,
    responses=NO_JOB | problems(_409="There is none yet, or the job has its result."),
)
async def get_interim(job_id: JobId, service: Service, owner: Owner) -> Response:
    """The best answer so far of a running, cancelled or failed job. It is never `converged`."""
    if found := await service.store.interim(job_id, owner):
        predictions = await service.predictions(job_id, owner, interim=True)
        body = await run_in_threadpool(_result, *found, predictions)
        return Response(body, media_type="application/json")
    job = await service.store.job(job_id, owner)
    why = "The job has no answer yet. Ask again later."
    if job.status == "succeeded":
        why = f"The job has succeeded. Its answer is at GET /v1/jobs/{job.id}/result."
    elif job.ended:
        why = "The job ended before it had any answer. Refine it to go on from its evaluations."
    raise ProblemError(409, "no_interim", why)


@router.get("/observations", response_model=dict[str, Series], responses=NO_JOB)
async def get_observations(job_id: JobId, service: Service, owner: Owner) -> Response:
    """The job's series as a request writes them, whatever its status; empty if it has none."""
    observations = (await service.store.request(job_id, owner)).observations or {}
    shown = {
        name: series.model_dump(exclude_none=True, exclude={"former_x"})
        for name, series in observations.items()
    }
    return Response(to_json(shown), media_type="application/json")


@router.get("/marginals/{name:text}", response_model=MarginalValues, responses=NO_RESULT)
async def get_marginal(
    job_id: JobId,
    name: Annotated[str, Path(description="A parameter, derived quantity or latent.")],
    service: Service,
    owner: Owner,
    x: Annotated[
        list[Finite],
        Query(
            default_factory=list,
            max_length=_MOST_VALUES,
            description="Where to give the density and CDF. Repeat it, or use commas.",
        ),
        BeforeValidator(_split_commas),
    ],
    p: Annotated[
        list[Probability],
        Query(
            default_factory=list,
            max_length=_MOST_VALUES,
            description="Probabilities of the quantiles wanted. Repeat it, or use commas.",
        ),
        BeforeValidator(_split_commas),
    ],
    level: Annotated[
        float, Query(gt=0, lt=1, description="The mass of the highest-density region.")
    ] = HDI_LEVEL,
) -> Response:
    summary = await service.summary(job_id, owner)
    known = {each.name: each for each in summary.everything}
    if name not in known:
        why = f"It is fixed at {summary.fixed[name]}." if name in summary.fixed else ""
        detail = f"The result has no marginal {quoted(name)}. {why or suggestion(name, known)}"
        raise ProblemError(404, "marginal_not_found", detail)
    (table,) = await service.store.tables(job_id, owner, [name])
    at = np.array(x) if x or p else table.x
    return json_response(
        MarginalValues(
            **known[name].model_dump(exclude={"quantiles", "hdi"}),
            x=at.tolist(),
            density=density_at(table, at).tolist(),
            cdf=cdf_at(table, at).tolist(),
            p=p,
            quantiles=quantiles_at(table, np.array(p)).tolist(),
            level=level,
            hdi=highest_density_region(table, level),
        )
    )


def _result(
    summary: Summary, tables: Sequence[Table], predictions: dict[str, SeriesResult]
) -> bytes:
    """One marginal at a time, since 10,000 tables as Python floats would fill memory."""
    kinds, remaining = ("marginals", "derived", "latents"), iter(tables)
    pieces = [summary.model_dump_json(exclude=set(kinds)).encode().removesuffix(b"}")]
    for kind in kinds:
        texts = [
            to_json(each.model_dump() | _columns(next(remaining)))
            for each in getattr(summary, kind)
        ]
        pieces.append(b'"%s":[%s]' % (kind.encode(), b",".join(texts)))
    return b",".join([*pieces, b'"predictions":%s}' % to_json(predictions)])


def _columns(table: Table) -> dict[str, Any]:
    return {name: column.tolist() for name, column in vars(table).items()}
