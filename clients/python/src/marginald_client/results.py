"""Fetch what a job has found, or raise why it failed."""

import warnings
from collections.abc import Mapping

from marginald_client.errors import FunctionError, MarginaldError, NotConvergedWarning
from marginald_client.fit import Fit
from marginald_client.messages import how_long_kept
from marginald_client.service import Service

Causes = Mapping[tuple[float, ...], BaseException | None]


def locate(job: Fit | str, url: str | None, api_key: str | None) -> tuple[Service, str]:
    """A job's service and id. A fit remembers where it came from."""
    if not isinstance(job, Fit):
        return Service(url, api_key), job
    if url is None and api_key is None:
        return job.service, job.job_id
    return Service(url or (None if job.is_local else job.url), api_key), job.job_id


def fetch_fit(service: Service, job_id: str, causes: Causes | None = None, depth: int = 3) -> Fit:
    """The whole fit of a job that has succeeded. `causes` are the function's own exceptions."""
    path = f"/v1/jobs/{job_id}"
    try:
        result = service.call("GET", f"{path}/result").json()
    except MarginaldError as error:
        job = service.job(job_id) if error.code == "no_result" else {}
        if not (failure := job.get("error")):
            raise MarginaldError(error.code, error.detail, job_id) from None
        if causes is not None and failure["code"] == "model_error":
            point = failure.get("point")
            cause = causes.get(tuple((point or {}).values()))
            raise FunctionError(failure["detail"], point, job_id, how_long_kept(job)) from cause
        raise MarginaldError(failure["code"], failure["detail"], job_id) from None
    fit = Fit.download(job_id, result, service)
    if not fit.converged:
        reasons = " ".join(warning["message"] for warning in fit.warnings if warning["blocking"])
        warnings.warn(
            f"The fit has not converged. {reasons}", NotConvergedWarning, stacklevel=depth
        )
    return fit


def fetch_interim(service: Service, job_id: str) -> Fit:
    try:
        result = service.call("GET", f"/v1/jobs/{job_id}/interim").json()
    except MarginaldError as error:
        if error.code == "no_interim" and service.job(job_id)["status"] == "succeeded":
            return fetch_fit(service, job_id, depth=4)
        raise MarginaldError(error.code, error.detail, job_id) from None
    return Fit(job_id, result, service)
