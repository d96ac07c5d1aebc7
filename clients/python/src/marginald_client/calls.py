"""The package's functions that fit a model.

`url` and `api_key` default to MARGINALD_URL and MARGINALD_API_KEY. With no URL at all, a service is
started on this machine.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from marginald_client.cases import priors
from marginald_client.errors import MarginaldError
from marginald_client.fit import Fit
from marginald_client.function import Function, Gradient, UserFunction
from marginald_client.messages import tell
from marginald_client.observations import read_observations
from marginald_client.parameters import Initial, Parameters, declare
from marginald_client.programs.simulator import Case
from marginald_client.request import calibration_request, job_request, with_modes
from marginald_client.results import locate
from marginald_client.service import Service
from marginald_client.session import Session, evaluating, opened, predicting

FunctionOrCase = Function | str | os.PathLike[str]


def calibrate(
    simulator: FunctionOrCase,
    parameters: Parameters | None = None,
    observations: Any = None,
    *,
    noise: Mapping[str, Any] | None = None,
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
    """The posterior of a simulator's parameters, given observations of what it predicts.

    `simulator(x, *args, **kwargs)` returns a dict with an array of predictions for each series,
    or the array alone if there is one series. It may also be a `Program`, or the path of a PEST
    case or a PEtab problem, which brings its own parameters and observations.

    `observations` maps each series to its fields, as in `{"cases": {"values": y, "family":
    "poisson"}}`. It may also be an array, a data frame or the path of a CSV file, and `noise` then
    gives the fields, as in `{"sd": 0.5}`. A parameter that a field names, as `{"sd": "sigma"}`
    does, is left out of `x`. The other arguments are those of `marginals`.
    """
    user = UserFunction.checked(opened(simulator), vectorised or vectorized, args, kwargs)
    request = calibration_request(user, parameters, observations, noise, initial, fields)
    user = predicting(user, request["observations"])
    if isinstance(user.function, Case) and progress is not False:
        tell(priors.describe(request["parameters"]))
    with evaluating(user, pool, workers, timeout, progress) as evaluator:
        session = Session(Service(url, api_key), progress, evaluator)
        job = session.service.create("/v1/jobs", request | session.pool_fields())
        return session.finish(job["id"])


def marginals(
    function: Function,
    parameters: Parameters,
    *,
    initial: Initial = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    gradient: Gradient = None,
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

    `gradient` is a function with the same arguments that gives the gradient in the form of `x`, or
    True if `function` returns (value, gradient).

    `pool` is a number of processes, an executor, a `multiprocessing.Pool` or a Dask client, and
    `workers` is its width, where that cannot be seen. `timeout` limits a point's seconds.
    `fields` go into the request: `tolerance`, `max_evaluations`, `retries`, `seed`, `modes`,
    `earlier_evaluations` and so on.
    """
    user = UserFunction.checked(function, vectorised or vectorized, args, kwargs, gradient)
    fields |= {"gradient": True} if gradient else {}
    request = job_request(parameters, initial, {"pull": True, **fields})
    user = predicting(user, request.get("observations"))
    with evaluating(user, pool, workers, timeout, progress) as evaluator:
        session = Session(Service(url, api_key), progress, evaluator)
        job = session.service.create("/v1/jobs", request | session.pool_fields())
        return session.finish(job["id"])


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
    return Session(service, progress).finish(service.create("/v1/jobs", request)["id"])


def resume(
    job_id: Fit | str,
    function: FunctionOrCase | None = None,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    gradient: Gradient = None,
    vectorised: bool = False,
    vectorized: bool = False,
    pool: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    url: str | None = None,
    api_key: str | None = None,
) -> Fit:
    """Go on with a job that was interrupted or failed. Several processes may do so at once.

    The function is first run at a few stored points, and refused if it gives other values.
    """
    service, old = locate(job_id, url, api_key)
    job = service.job(old)
    user = _handed_over(service, job, function, vectorised or vectorized, args, kwargs, gradient)
    with evaluating(user, pool, workers, timeout, progress) as evaluator:
        session, checked = Session(service, progress, evaluator), 0
        while True:
            if job["progress"]["evaluations"] > checked:
                session.check(job["id"])
                checked = job["progress"]["evaluations"]
            if job["status"] not in ("failed", "cancelled"):
                return session.finish(job["id"], takes_over=True)
            # The key leads all who resume an ended job to one successor, and on to the latest.
            job = service.create(f"/v1/jobs/{job['id']}/refine", {}, f"resume-{job['id']}")


def refine(
    job: Fit | str,
    function: FunctionOrCase | None = None,
    *,
    parameters: Parameters | None = None,
    observations: Any = None,
    noise: Mapping[str, Any] | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    gradient: Gradient = None,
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

    Each of `parameters` replaces the prior and bounds of that name. `observations`, with `noise`
    as in `calibrate`, replace all the series. A job of `calibrate` or `marginals` needs its
    `function` again, which is first run at a few stored points and refused if it has changed.
    """
    service, old = locate(job, url, api_key)
    state, changes, user = service.job(old), with_modes(fields), None
    if observations is not None:
        changes["observations"] = read_observations(observations, noise)
    elif noise is not None:
        raise TypeError("`noise` describes observations. Pass those too, as `observations`.")
    if parameters is not None:
        changes["parameters"] = declare(parameters, existing=state.get("parameters", []))[0]
    if gradient is not None:
        changes["gradient"] = bool(gradient)
    if "callback" not in fields:
        how = vectorised or vectorized, args, kwargs, gradient, changes.get("observations")
        user = _handed_over(service, state, function, *how)
    with evaluating(user, pool, workers, timeout, progress) as evaluator:
        session = Session(service, progress, evaluator)
        changes |= session.pool_fields() or ({"workers": workers} if workers else {})
        return session.finish(_checked_successor(session, old, changes))


def _handed_over(
    service: Service,
    job: Mapping[str, Any],
    function: FunctionOrCase | None,
    vectorised: bool,
    args: Sequence[Any],
    kwargs: Mapping[str, Any] | None,
    gradient: Gradient,
    observations: Mapping[str, Any] | None = None,
) -> UserFunction | None:
    """The function for a job that exists, which needs none if the service runs its model."""
    if function is None:
        if job["source"] == "pull":
            raise TypeError("This job's model runs in your own program. Pass the function too.")
        return None
    user = UserFunction.checked(opened(function), vectorised, args, kwargs, gradient)
    if user.simulator is None:
        return user
    return predicting(user, observations or service.observations(job["id"]))


def _checked_successor(session: Session, old: str, changes: Mapping[str, Any]) -> str:
    """The id of the job that refines `old`. None is left behind if the function is refused."""
    # With these the function may rightly return more than it did, which only the new job knows.
    asks_for_more = "observations" in changes or "gradient" in changes
    if not asks_for_more:
        session.check(old)
    job_id = str(session.service.create(f"/v1/jobs/{old}/refine", changes)["id"])
    try:
        if asks_for_more:
            session.check(job_id, owner=old)
    except BaseException:
        session.service.hurry()
        with suppress(MarginaldError):
            session.service.call("DELETE", f"/v1/jobs/{job_id}")
        raise
    return job_id
