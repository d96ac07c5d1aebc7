"""Build the body of a request from a call's arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_client.answers import VECTORS
from marginald_client.earlier import earlier_evaluations
from marginald_client.encoding import with_factors
from marginald_client.function import UserFunction
from marginald_client.observations import Series, named_parameters, read_observations, with_noise
from marginald_client.parameters import Initial, Parameters, declare
from marginald_client.programs.simulator import Case


def job_request(
    parameters: Parameters | None,
    initial: Initial,
    fields: Mapping[str, Any],
    series: Mapping[str, Series] | None = None,
) -> dict[str, Any]:
    """`series` are observations that have been read already."""
    body = with_modes(fields)
    if parameters is not None:
        body["parameters"], vectors = declare(parameters, initial)
        # The job remembers its vectors, so that whoever resumes it passes them alike.
        if vectors and body.get("pull"):
            if not isinstance(body.get("context") or {}, Mapping):
                raise ValueError("With vector parameters, `context` must be a dict.")
            body["context"] = {**(body.get("context") or {}), VECTORS: vectors}
    if isinstance(seed := body.get("seed"), np.random.Generator):
        body["seed"] = seed.integers(2**31)
    if "data" in body:
        body["data"] = with_factors(body.get("model"), body["data"])
    if body.get("observations") is not None:
        series = read_observations(body["observations"], body.pop("noise", None))
    body |= {"observations": series} if series else {}
    if (earlier := body.get("earlier_evaluations")) is not None:
        unsent = named_parameters(series or {})
        records = body.get("parameters", [])
        inputs = [
            each["name"] for each in records if each.get("sent") or each["name"] not in unsent
        ]
        body["earlier_evaluations"] = earlier_evaluations(
            earlier, inputs, list(series or {}), with_gradient=bool(body.get("gradient"))
        )
    return body


def calibration_request(
    user: UserFunction,
    parameters: Parameters | None,
    observations: Any,
    noise: Mapping[str, Any] | None,
    initial: Initial,
    fields: Mapping[str, Any],
) -> dict[str, Any]:
    """A PEST case or a PEtab problem supplies what the user leaves out."""
    case = user.function if isinstance(user.function, Case) else None
    if case is None and (parameters is None or observations is None):
        raise TypeError(
            "Call calibrate(simulator, parameters, observations). For a function that returns a "
            "log density, use `marginals`."
        )
    if fields.get("gradient"):
        raise TypeError("`calibrate` takes no `gradient`. That is for `marginals`.")
    if case and observations is None:
        series = with_noise(case.observations, noise)
    else:
        series = read_observations(observations, noise)
    if case:
        changes, unsent = declare(parameters or {})[0], named_parameters(series)
        case.check_names(each["name"] for each in changes if each["name"] not in unsent)
        parameters = case.parameters_with(changes)
    return job_request(parameters, initial, {"pull": True, **fields}, series)


def with_modes(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, with `modes` moved to its place in `method`."""
    body = dict(fields)
    if (modes := body.pop("modes", None)) is not None:
        method = body.get("method") or "adaptive"
        body["method"] = {**({"name": method} if isinstance(method, str) else method)}
        body["method"]["modes"] = modes
    return body
