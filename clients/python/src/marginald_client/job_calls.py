"""The package's functions that manage jobs, and need no function of the user's."""

import csv
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from marginald_client.answers import Array
from marginald_client.earlier import unquoted
from marginald_client.fit import Fit
from marginald_client.parameters import Initial, Parameters
from marginald_client.progress import Progress
from marginald_client.request import job_request
from marginald_client.results import fetch_fit, fetch_interim, locate
from marginald_client.service import Service


def submit(
    *,
    parameters: Parameters | None = None,
    initial: Initial = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> str:
    """Submit a request, with `callback`, `model` or `pull`, and return the job's id at once."""
    request = job_request(parameters, initial, fields)
    return str(Service(url, api_key).create("/v1/jobs", request)["id"])


def wait(
    job_id: str, *, progress: bool | None = None, url: str | None = None, api_key: str | None = None
) -> Fit:
    """Wait for a job to end. Ctrl-C stops the waiting, and not the job."""
    service = Service(url, api_key)
    with Progress(service, job_id, progress) as bar:
        bar.follow()
    return fetch_fit(service, job_id)


def fetch(job_id: str, *, url: str | None = None, api_key: str | None = None) -> Fit:
    """The result of a job that has ended."""
    return fetch_fit(Service(url, api_key), job_id)


def interim(job: Fit | str, *, url: str | None = None, api_key: str | None = None) -> Fit:
    """The best answer so far, also of a cancelled or failed job. It has no draws until the end."""
    return fetch_interim(*locate(job, url, api_key))


def cancel(job: Fit | str, *, url: str | None = None, api_key: str | None = None) -> None:
    """Stop a job. Its evaluations are kept, for `interim`, `resume` and `refine`."""
    service, job_id = locate(job, url, api_key)
    service.call("POST", f"/v1/jobs/{job_id}/cancel")


def fetch_evaluations(
    job: Fit | str, *, url: str | None = None, api_key: str | None = None
) -> dict[str, Array]:
    """All that a job has paid for, by column, as `earlier_evaluations` and pandas take it.

    A column whose name an earlier one has taken gets `_` after it, as in `log_density_`.
    """
    service, job_id = locate(job, url, api_key)
    text = service.call("GET", f"/v1/jobs/{job_id}/evaluations.csv").text
    header, *rows = csv.reader(io.StringIO(text))
    columns = np.array(rows, dtype=float).reshape(-1, len(header)).T
    return dict(zip(map(unquoted, header), columns, strict=True))


def jobs(
    limit: int = 20, *, url: str | None = None, api_key: str | None = None
) -> list[dict[str, Any]]:
    """Recent jobs, newest first, each with its `id`, `status`, `label` and `parameters`."""
    return list(Service(url, api_key).call("GET", f"/v1/jobs?limit={limit}").json()["jobs"])


def export_job(
    job: Fit | str,
    path: str | os.PathLike[str],
    *,
    url: str | None = None,
    api_key: str | None = None,
) -> None:
    """Write a job, with all of its evaluations, to one file that `import_job` reads."""
    service, job_id = locate(job, url, api_key)
    target = Path(path).expanduser()
    partial = target.with_name(f"{target.name}.partial")  # a failure must spare an older export
    try:
        service.call("GET", f"/v1/jobs/{job_id}/export", save_to=partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def import_job(
    path: str | os.PathLike[str], *, url: str | None = None, api_key: str | None = None
) -> str:
    """Give a service the job in a file of `export_job`. Returns its id, for `fetch` or `refine`."""
    file, headers = Path(path).expanduser(), {"Content-Type": "application/gzip"}
    return str(Service(url, api_key).call("POST", "/v1/jobs/import", file, headers).json()["id"])
