"""Build the body of a request from a call's arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marginald_client.earlier import earlier_evaluations
from marginald_client.encoding import with_factors
from marginald_client.function import VECTORS
from marginald_client.parameters import Initial, Parameters, declare


def job_request(
    parameters: Parameters | None, initial: Initial, fields: Mapping[str, Any]
) -> dict[str, Any]:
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
    if body.get("earlier_evaluations") is not None:
        names = [record["name"] for record in body.get("parameters", [])]
        body["earlier_evaluations"] = earlier_evaluations(body["earlier_evaluations"], names)
    return body


def with_modes(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, with `modes` moved to its place in `method`."""
    body = dict(fields)
    if (modes := body.pop("modes", None)) is not None:
        method = body.get("method") or "adaptive"
        body["method"] = {**({"name": method} if isinstance(method, str) else method)}
        body["method"]["modes"] = modes
    return body
