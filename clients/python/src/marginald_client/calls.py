"""The package's functions.

`url` and `api_key` default to MARGINALD_URL and MARGINALD_API_KEY. With no URL at all, a service is
started on this machine.
"""

import csv
import inspect
import io
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from marginald_client.errors import MarginaldError
from marginald_client.fit import Fit
from marginald_client.function import Array, Function, LogDensity
from marginald_client.parameters import Initial, Parameters, declare
from marginald_client.pools import Engine, engine_for
from marginald_client.progress import Progress
from marginald_client.pull import Puller
from marginald_client.request import job_request, with_modes
from marginald_client.results import fetch_fit, fetch_interim, locate
from marginald_client.service import Service


def marginals(
    function: Function,
    parameters: Parameters,
    *,
    initial: Initial = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorised: bool = False,
    vectorized: bool = False,
    pool: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """The marginals of the log posterior `function(x, *args, **kwargs)`, which runs on your side.

    `parameters` maps each name to (lower, upper), None for no bounds, a value to fix it at, a
    frozen `scipy.stats` prior, or a dict of `lower`, `upper`, `prior`, `periodic`, `initial` and
    `size`. The function leaves out any prior that is declared. `x` is a vector in the order of
    `parameters`, or a dict if any of them is a vector. If `vectorised`, each row is a point.

    `pool` is a number of processes, an executor, a `multiprocessing.Pool` or a Dask client, and
    `workers` is its width, where that cannot be seen. `timeout` limits a point's seconds.
    `fields` go into the request: `tolerance`, `seed`, `modes`, `earlier_evaluations` and so on.
    """
    log_density = _log_density(function, vectorised or vectorized, args, kwargs)
    request = job_request(parameters, initial, {"pull": True, **fields})
    with engine_for(pool, workers, timeout) as engine:
        service = Service(url, api_key)
        job_id = service.create("/v1/jobs", request)["id"]
        return _finish(service, job_id, progress, log_density, engine)


def fit_model(
    model: str,
    data: Any = None,
    *,
    parameters: Parameters | None = None,
    initial: Initial = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """The marginals of a registered model. A data frame may stand wherever `data` has a table."""
    request = job_request(parameters, initial, {"model": model, "data": data, **fields})
    service = Service(url, api_key)
    return _finish(service, service.create("/v1/jobs", request)["id"], progress)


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
    """All that a job has paid for, by column, as `earlier_evaluations` and pandas take it."""
    service, job_id = locate(job, url, api_key)
    text = service.call("GET", f"/v1/jobs/{job_id}/evaluations.csv").text
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, dtype=float).reshape(-1, len(header)).T, strict=True))


def jobs(
    limit: int = 20, *, url: str | None = None, api_key: str | None = None
) -> list[dict[str, Any]]:
    """Recent jobs, newest first, each with its `id`, `status`, `label` and `parameters`."""
    return list(Service(url, api_key).call("GET", f"/v1/jobs?limit={limit}").json()["jobs"])


def resume(
    job_id: Fit | str,
    function: Function | None = None,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorised: bool = False,
    vectorized: bool = False,
    pool: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
) -> Fit:
    """Go on with a job that was interrupted or failed. Several processes may do so at once."""
    with engine_for(pool, workers, timeout) as engine:
        service, old = locate(job_id, url, api_key)
        job = service.job(old)
        log_density = _needed(job, function, vectorised or vectorized, args, kwargs)
        # The key leads everyone who resumes an ended job to one successor, and on to the latest.
        while job["status"] in ("failed", "cancelled"):
            job = service.create(f"/v1/jobs/{job['id']}/refine", {}, f"resume-{job['id']}")
        return _finish(service, job["id"], progress, log_density, engine)


def refine(
    job: Fit | str,
    function: Function | None = None,
    *,
    parameters: Parameters | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    vectorised: bool = False,
    vectorized: bool = False,
    pool: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """A new job that goes on from an ended one with other `fields`, and reuses its evaluations.

    Each of `parameters` replaces the prior and bounds of that name. A job of `marginals` needs
    its `function` again.
    """
    with engine_for(pool, workers, timeout) as engine:
        service, old = locate(job, url, api_key)
        state, changes, log_density = service.job(old), with_modes(fields), None
        if "callback" not in fields:
            log_density = _needed(state, function, vectorised or vectorized, args, kwargs)
        if parameters is not None:
            changes["parameters"] = declare(parameters, existing=state.get("parameters", []))[0]
        job_id = service.create(f"/v1/jobs/{old}/refine", changes)["id"]
        return _finish(service, job_id, progress, log_density, engine)


def _log_density(
    function: Function, vectorised: bool, args: Any, kwargs: Mapping[str, Any] | None
) -> LogDensity:
    if not callable(function):
        raise TypeError(f"The log density must be a function, not {function!r:.100}.")
    # As in scipy, a lone argument need not be wrapped. As in emcee, a list is several.
    extra = tuple(args) if isinstance(args, tuple | list) else (args,)
    try:
        with suppress(ValueError):  # a compiled function may have no signature
            inspect.signature(function, follow_wrapped=False).bind("x", *extra, **(kwargs or {}))
    except TypeError as error:
        raise TypeError(
            f"The function cannot be called as function(x, *args, **kwargs): {error}. It gets all "
            "the parameters in `x`. Pass its data as `args=(data,)`."
        ) from None
    return LogDensity(function, vectorised, extra, dict(kwargs or {}))


def _needed(job: dict[str, Any], function: Function | None, *how: Any) -> LogDensity | None:
    if function is None and job["source"] == "pull":
        raise TypeError("This job's log density runs here. Pass the function too.")
    return None if function is None else _log_density(function, *how)


def _finish(
    service: Service,
    job_id: str,
    progress: bool | None,
    function: LogDensity | None = None,
    engine: Engine | None = None,
) -> Fit:
    puller = None
    try:
        with Progress(service, job_id, progress) as bar:
            if function is None:
                bar.follow()
            else:
                puller = Puller(service, job_id, function, engine or Engine())
                puller.run(bar.update)
    except KeyboardInterrupt as interrupt:
        service.hurry()
        with suppress(MarginaldError):
            service.call("POST", f"/v1/jobs/{job_id}/cancel")
        advice = (
            f"Cancelled, and the evaluations are kept. interim({job_id!r}) gives the answer so "
            f"far, and resume({job_id!r}{', function' if function else ''}) goes on from here."
        )
        # The note ends the traceback, so it is seen even where warnings are switched off.
        interrupt.__notes__ = [advice]
        warnings.warn(advice, stacklevel=3)
        raise
    except MarginaldError as error:  # the user needs the id, to resume the job
        raise MarginaldError(error.code, error.detail, job_id) from None
    return fetch_fit(service, job_id, puller.causes if puller else None, depth=4)
