"""What every route needs, and the pieces of the specification that they share."""

import time
from dataclasses import dataclass, field
from typing import Annotated, Any

from fastapi import Depends, Path, Query, Request, Response
from pydantic import BaseModel

from marginald_service.news import News
from marginald_service.refusals import MEDIA_TYPE, ProblemError
from marginald_service.serve_settings import ServeSettings
from marginald_worker.contract.job import Job
from marginald_worker.contract.result import Summary
from marginald_worker.contract.series_result import SeriesResult
from marginald_worker.contract.signature import Signature
from marginald_worker.models.registry import Registry
from marginald_worker.store.front import Front
from marginald_worker.store.packed_results import series_field
from marginald_worker.store.script import UnavailableError

LONGEST_WAIT = 3600
# News can be lost, so those who wait also look for themselves this often.
LOOK_SECONDS = 10.0
_SIGNATURES_KEPT = 64


@dataclass(frozen=True)
class Context:
    settings: ServeSettings
    store: Front
    news: News
    registry: Registry
    _signatures: dict[tuple[str, str], Signature] = field(default_factory=dict)

    async def signature(self, job_id: str, owner: str) -> Signature:
        """It is remembered, since every batch needs it and a request may hold megabytes of data."""
        if (found := self._signatures.get((job_id, owner))) is None:
            found = (await self.store.request(job_id, owner)).signature()
            if len(self._signatures) >= _SIGNATURES_KEPT:
                del self._signatures[next(iter(self._signatures))]
            self._signatures[job_id, owner] = found
        return found

    async def predictions(
        self, job_id: str, owner: str, interim: bool = False
    ) -> dict[str, SeriesResult]:
        """What the result, or the interim answer, says of each series; empty if it has none."""
        if not (observations := (await self.store.request(job_id, owner)).observations):
            return {}
        fields = [series_field("bands", name) for name in observations]
        bands = await self.store.matrices(job_id, owner, fields, interim)
        return {
            name: SeriesResult.of(series, matrix)
            for (name, series), matrix in zip(observations.items(), bands, strict=False)
        }

    async def job_after(self, job_id: str, owner: str, wait: float) -> Job:
        """The job once it has ended, or as it is after `wait` seconds."""
        deadline = time.monotonic() + wait
        with self.news.listening(job_id, "ended") as listener:
            job = await self.store.job(job_id, owner)
            while (
                not (job.ended or self.news.closing) and (left := deadline - time.monotonic()) > 0
            ):
                await listener.wait(min(left, LOOK_SECONDS))
                try:
                    job = await self.store.job(job_id, owner)
                except UnavailableError:
                    continue  # the job is safe, and its last known state is a true answer
        return job

    async def summary(self, job_id: str, owner: str) -> Summary:
        job = await self.store.job(job_id, owner)
        if job.summary is not None:
            return job.summary
        why = f"is {job.status}. Wait for it with GET /v1/jobs/{job.id}?wait=60."
        if job.error is not None:
            why = f"failed. {job.error.detail}"
        elif job.ended:
            why = "was cancelled. Refine it to go on from its evaluations."
        raise ProblemError(409, "no_result", f"There is no result: the job {why}")


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


Service = Annotated[Context, Depends(_context)]
JobId = Annotated[str, Path(alias="id", description="The job's id.")]
Wait = Annotated[
    float, Query(ge=0, le=LONGEST_WAIT, allow_inf_nan=False, description="Seconds to wait at most.")
]


def json_response(body: BaseModel, status: int = 200, location: str | None = None) -> Response:
    headers = None if location is None else {"Location": location}
    return Response(body.model_dump_json(), status, headers, "application/json")


def problems(**descriptions: str) -> dict[int | str, dict[str, Any]]:
    """A route's refusals for the specification, each named like `_404`."""
    schema = {"$ref": "#/components/schemas/InvalidRequest"}
    return {
        int(status[1:]): {"description": text, "content": {MEDIA_TYPE: {"schema": schema}}}
        for status, text in descriptions.items()
    }


ALWAYS = problems(
    _401="The API key is missing or not known.",
    _403="The `Host` or `Origin` is refused.",
    _422="A field or parameter is wrong.",
    _503="The store is down or full. Try again after `Retry-After` seconds.",
)
WITH_BODY = problems(
    _400="The body is not JSON.",
    _413="The body is too large.",
    _415="The body is not marked as JSON.",
)
NO_JOB = problems(_404="There is no such job.")
NO_RESULT = NO_JOB | problems(_409="The job has no result.")
