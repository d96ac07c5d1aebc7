"""A job's summary, draws, predictions and evaluations as CSV."""

import csv
import io
import itertools
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from fastapi import APIRouter, Path, Query
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from marginald_service.context import ALWAYS, NO_JOB, NO_RESULT, JobId, Service, problems
from marginald_service.refusals import ProblemError
from marginald_service.security import Owner
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.contract.signature import indexed
from marginald_worker.contract.tolerant import quoted, suggestion
from marginald_worker.inference.estimate import QUANTILE_LEVELS
from marginald_worker.inference.problem import Array
from marginald_worker.store import entries
from marginald_worker.store.packed_results import DrawKind, series_field

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=ALWAYS)

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_NUMBERS_AT_ONCE = 2**16
_LEVELS = [f"q{100 * level:g}" for level in QUANTILE_LEVELS]
_NO_SERIES = NO_RESULT | problems(_404="There is no such job or series.")

T = TypeVar("T")
Bom = Annotated[
    bool, Query(description="Start with a byte-order mark, which Excel needs for UTF-8.")
]


class CsvResponse(StreamingResponse):
    media_type = "text/csv"


@router.get("/summary.csv", response_class=CsvResponse, responses=NO_RESULT)
async def get_summary_csv(job_id: JobId, service: Service, owner: Owner, bom: Bom = False) -> Any:
    """A row for each parameter, derived quantity and latent."""
    summary = await service.summary(job_id, owner)
    kinds = {"parameter": summary.marginals, "derived": summary.derived, "latent": summary.latents}

    async def rows() -> AsyncIterator[str]:
        yield _lines(
            [_text(m.name), kind, m.mean, m.sd, *m.quantiles.values(), m.mode, m.cdf_error]
            for kind, marginals in kinds.items()
            for m in marginals
        )

    header = ["variable", "kind", "mean", "sd", *_LEVELS, "mode", "cdf_error"]
    return _csv(f"{job_id}-summary", header, rows(), bom)


@router.get("/draws.csv", response_class=CsvResponse, responses=NO_RESULT)
async def get_draws_csv(job_id: JobId, service: Service, owner: Owner, bom: Bom = False) -> Any:
    """Joint draws of equal weight. The header `Effective-Draws` says how many they are worth."""
    about = (await service.summary(job_id, owner)).draws
    draws = await service.store.draws(job_id, owner)
    response = _csv(f"{job_id}-draws", about.names, _numbers(draws), bom)
    response.headers["Effective-Draws"] = f"{about.effective:.0f}"
    return response


@router.get("/draws/{kind}.csv", response_class=CsvResponse, responses=_NO_SERIES)
async def get_series_draws_csv(
    job_id: JobId,
    kind: Annotated[DrawKind, Path(description="Centres, new data, or each value's likelihood.")],
    service: Service,
    owner: Owner,
    series: Annotated[str | None, Query(description="Only this series.")] = None,
    bom: Bom = False,
) -> Any:
    """A column for each value of each series. The rows belong to the first rows of `draws.csv`."""
    await service.summary(job_id, owner)
    grids = _observed((await service.signature(job_id, owner)).series)
    if series is not None and series not in grids:
        detail = f"The job has no series {quoted(series)}. {suggestion(series, grids)}"
        raise ProblemError(404, "series_not_found", detail)
    names = list(grids) if series is None else [series]
    blocks = await service.store.matrices(job_id, owner, [series_field(kind, n) for n in names])
    header = [column for name in names for column in indexed(name, grids[name].length)]
    return _csv(f"{job_id}-{kind}", header, _numbers(np.hstack(blocks)), bom)


@router.get("/predictions.csv", response_class=CsvResponse, responses=_NO_SERIES)
async def get_predictions_csv(
    job_id: JobId, service: Service, owner: Owner, bom: Bom = False
) -> Any:
    """A row for each value of each series, with its datum, its two bands and its residual."""
    await service.summary(job_id, owner)
    predictions = _observed(await service.predictions(job_id, owner))

    async def rows() -> AsyncIterator[str]:
        for name, series in predictions.items():
            yield await run_in_threadpool(_lines, _series_rows(name, series))

    bands = [f"{band}_{level}" for band in ("fitted", "predictive") for level in _LEVELS]
    header = ["series", "index", "x", "observed", "limit", *bands, "residual"]
    return _csv(f"{job_id}-predictions", header, rows(), bom)


@router.get("/evaluations.csv", response_class=CsvResponse, responses=NO_JOB)
async def get_evaluations_csv(
    job_id: JobId, service: Service, owner: Owner, bom: Bom = False
) -> Any:
    """Every stored evaluation, in the order answered, whatever the job's status.

    The header `Input-Columns` counts the first columns, and `Prediction-Columns` and
    `Gradient-Columns` the last. A column whose name is taken has `_` added to it.
    """
    first_page, like = await service.store.evaluations(job_id, owner, 0)
    signature = await service.signature(job_id, owner)
    header = [*signature.names, "log_density"]
    if like is not None:
        header += like.derived_names
        header += [f"{name}.{part}" for part in ("mean", "sd") for name in like.latent_names]
    header += signature.prediction_names
    header += [f"gradient[{name}]" for name in signature.names[: signature.n_slopes]]

    async def rows() -> AsyncIterator[str]:
        page, done, like_now = first_page, 0, like
        while page and (like_now is None) == (like is None):  # new columns would not fit the header
            points, values, _ = entries.unpack(page, signature, like)
            async for text in _numbers(np.hstack([points, values.side_by_side()])):
                yield text
            done += len(page)
            page, like_now = await service.store.evaluations(job_id, owner, done)

    response = _csv(f"{job_id}-evaluations", _distinct(header), rows(), bom)
    response.headers["Input-Columns"] = str(len(signature.inputs))
    response.headers["Prediction-Columns"] = str(signature.n_predictions)
    response.headers["Gradient-Columns"] = str(signature.n_slopes)
    return response


def _observed(series: Mapping[str, T]) -> Mapping[str, T]:
    if not series:
        detail = "The job has no `observations`, and so no predictions."
        raise ProblemError(404, "series_not_found", detail)
    return series


def _series_rows(name: str, series: SeriesResult) -> Iterator[list[Any]]:
    numbers = [*series.fitted.values(), *series.predictive.values(), series.residuals]
    sides = {"below": series.below_limit, "above": series.above_limit}
    for index, value in enumerate(series.values):
        x = series.x[index] if series.x else None
        limit = next((side for side, flags in sides.items() if flags and flags[index]), None)
        place = [_text(name), index + 1, _text(x) if isinstance(x, str) else x]
        yield [*place, value, limit, *(column[index] for column in numbers)]


def _distinct(names: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        free = next(name + "_" * n for n in itertools.count() if name + "_" * n not in taken)
        taken[free] = None
    return list(taken)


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
