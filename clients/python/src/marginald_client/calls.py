"""The package's functions. `url` and `api_key` default to MARGINALD_URL and MARGINALD_API_KEY."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from tqdm.auto import tqdm

from marginald_client.fit import Fit, NotConvergedWarning
from marginald_client.pull import Function, Pool, answer_batches
from marginald_client.service import MarginaldError, Service

Parameters = Mapping[str, Sequence[float | None] | float | None] | Sequence[Any]
Initial = Mapping[str, float] | Sequence[float] | None

_STATUS_SECONDS = 1.0


def marginals(
    function: Function,
    parameters: Parameters,
    *,
    initial: Initial = None,
    vectorised: bool = False,
    pool: Pool | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """The marginals of the log posterior `function`, which runs here.

    `function` takes a vector, in the order of `parameters`; if `vectorised`, a row for each point.
    `parameters` maps each name to (lower, upper), to None for no bounds, or to a fixed value.
    `fields` go into the request: `tolerance`, `seed`, `max_evaluations` and so on.
    """
    service = Service(url, api_key)
    request = {"pull": True, "parameters": _records(parameters, initial), **fields}
    return _finish(
        service, service.create("/v1/jobs", request), progress, function, vectorised, pool
    )


def fit_model(
    model: str,
    data: Any = None,
    *,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """The marginals of a registered model. A data frame may stand wherever `data` has a table."""
    job_id = submit(model=model, data=data, url=url, api_key=api_key, **fields)
    return _finish(Service(url, api_key), job_id, progress)


def submit(
    *,
    parameters: Parameters | None = None,
    initial: Initial = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> str:
    """Submit a request, with `callback`, `model` or `pull`, and return the job's id at once."""
    records = None if parameters is None else _records(parameters, initial)
    return Service(url, api_key).create("/v1/jobs", {"parameters": records, **fields})


def wait(
    job_id: str, *, progress: bool | None = None, url: str | None = None, api_key: str | None = None
) -> Fit:
    """Wait for a job to end. Ctrl-C stops the waiting, and not the job."""
    service = Service(url, api_key)
    with _progress(service, job_id, progress) as bar:
        bar.follow()
    return _fetch(service, job_id)


def fetch(job_id: str, *, url: str | None = None, api_key: str | None = None) -> Fit:
    """The result of a job that has ended."""
    return _fetch(Service(url, api_key), job_id)


def resume(
    job_id: str,
    function: Function,
    *,
    vectorised: bool = False,
    pool: Pool | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
) -> Fit:
    """Answer a pull job until it ends. Several processes may do so at once."""
    return _finish(Service(url, api_key), job_id, progress, function, vectorised, pool)


def refine(
    job: Fit | str,
    function: Function | None = None,
    *,
    vectorised: bool = False,
    pool: Pool | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
    **fields: Any,
) -> Fit:
    """Go on from an ended job with other `fields`. A pull job needs its `function` again."""
    service = job.service if isinstance(job, Fit) and url is None else Service(url, api_key)
    old = job.job_id if isinstance(job, Fit) else job
    if function is None and "callback" not in fields and service.job(old)["source"] == "pull":
        raise TypeError("This job's log density runs here. Pass the function to refine too.")
    job_id = service.create(f"/v1/jobs/{old}/refine", fields)
    return _finish(service, job_id, progress, function, vectorised, pool)


def _finish(
    service: Service,
    job_id: str,
    progress: bool | None,
    function: Function | None = None,
    vectorised: bool = False,
    pool: Pool | None = None,
) -> Fit:
    try:
        with _progress(service, job_id, progress) as bar:
            if function is None:
                bar.follow()
            else:
                answer_batches(service, job_id, function, vectorised, pool, bar.advance)
    except KeyboardInterrupt:
        with suppress(MarginaldError):
            service.cancel(job_id)
        warnings.warn(f"Cancelled. refine({job_id!r}, ...) goes on from here.", stacklevel=3)
        raise
    return _fetch(service, job_id)


def _fetch(service: Service, job_id: str) -> Fit:
    try:
        fit = Fit(job_id, service.call("GET", f"/v1/jobs/{job_id}/result").json(), service)
    except MarginaldError as error:
        failure = service.job(job_id).get("error") if error.code == "no_result" else None
        code, detail = (
            (failure["code"], failure["detail"]) if failure else (error.code, error.detail)
        )
        raise MarginaldError(code, detail, job_id) from None
    if not fit.converged:
        reasons = " ".join(warning["message"] for warning in fit.warnings if warning["blocking"])
        warnings.warn(reasons, NotConvergedWarning, stacklevel=4)
    return fit


class _Progress:
    def __init__(self, service: Service, job_id: str, bar: "tqdm[Any]") -> None:
        self._service, self._job_id, self._bar = service, job_id, bar
        self._looked = time.monotonic()

    def advance(self, evaluations: int) -> None:
        self._bar.update(evaluations)
        if not self._bar.disable and time.monotonic() - self._looked > _STATUS_SECONDS:
            self._look(0)

    def follow(self) -> None:
        while self._look(_STATUS_SECONDS)["ended_at"] is None:
            pass

    def _look(self, seconds: float) -> dict[str, Any]:
        job, self._looked = self._service.job(self._job_id, seconds), time.monotonic()
        state = job["progress"]
        error = "" if state["cdf_error"] is None else f", CDF error {state['cdf_error']:.2g}"
        self._bar.set_postfix_str(state["stage"] + error, refresh=False)
        self._bar.update(max(0, state["evaluations"] - self._bar.n))
        return job


@contextmanager
def _progress(service: Service, job_id: str, shown: bool | None) -> Iterator[_Progress]:
    """By default it shows only in a terminal or a notebook."""
    with tqdm(
        unit=" evaluations", disable=None if shown is None else not shown, leave=False
    ) as bar:
        yield _Progress(service, job_id, bar)


def _records(parameters: Parameters, initial: Initial) -> list[dict[str, Any]]:
    if isinstance(parameters, Mapping):
        records = [{"name": name} | _bounds(name, bounds) for name, bounds in parameters.items()]
    else:
        records = [{"name": each} if isinstance(each, str) else dict(each) for each in parameters]
    names: list[Any] = [record.get("name") for record in records]
    if initial is None:
        return records
    if not isinstance(initial, Mapping) and len(initial) != len(names):
        raise ValueError(f"`initial` has {len(initial)} values for {len(names)} parameters.")
    guesses = initial if isinstance(initial, Mapping) else dict(zip(names, initial, strict=True))
    if unknown := [name for name in guesses if name not in names]:
        raise ValueError(f"`initial` names {unknown[0]!r}, which is not among the parameters.")
    return [
        record | ({"initial": guesses[name]} if name in guesses else {})
        for record, name in zip(records, names, strict=True)
    ]


def _bounds(name: str, bounds: Any) -> dict[str, Any]:
    pair = list(bounds) if hasattr(bounds, "__len__") else [bounds, bounds]
    if len(pair) != 2:
        raise ValueError(f"Give {name!r} a pair (lower, upper), None, or one value to fix it at.")
    return {"lower": pair[0], "upper": pair[1]}
