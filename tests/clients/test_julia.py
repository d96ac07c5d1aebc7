"""The tests have no Julia: its files are parsed, and the requests that they make are replayed."""

import math
import re

import pytest
import tree_sitter
import tree_sitter_julia

from tests.support.callback import worst_error
from tests.support.service import ROOT

SOURCES = {path.name: path.read_text() for path in ROOT.glob("[ce]*/**/*.jl")}
SOURCES["julia.md"] = "\n".join(
    re.findall(r"```julia\n(.*?)```", (ROOT / "docs/julia.md").read_text(), re.S)
)


@pytest.mark.parametrize("name", ["Marginald.jl", "callback.jl", "julia.md"])
def test_the_syntax(name):
    parser = tree_sitter.Parser(tree_sitter.Language(tree_sitter_julia.language()))
    assert SOURCES[name]
    assert not parser.parse(SOURCES[name].encode()).root_node.has_error
    assert parser.parse(b"function f(\n" + SOURCES[name].encode()).root_node.has_error


def as_julia_writes(value):
    """Such as 1.0e-5, and "-Inf" as the package spells it."""
    if math.isinf(value):
        return '"-Inf"'
    return re.sub(r"^(-?\d)e", r"\1.0e", repr(value)).replace("e+", "e").replace("e-0", "e-")


def test_the_requests_of_marginals(service):
    def call(method, path, content=""):
        headers = {"Content-Type": "application/json", "Idempotency-Key": f"{id(service)}-7-host"}
        return service.http.request(method, path, content=content, headers=headers)

    def log_density(mu, rate):
        return -((mu - 3) ** 2) / 8 + 3 * math.log(rate) - 2 * rate if mu > -12 else -math.inf

    job_id = call(
        "POST",
        "/v1/jobs",
        '{"parameters":[{"name":"mu","initial":null,"upper":"Inf","lower":"-Inf"},'
        '{"name":"rate","initial":1.0,"upper":"Inf","lower":0}],"pull":true,"seed":1}',
    ).json()["id"]
    batches = f"/v1/jobs/{job_id}/batches"
    response = call("POST", f"{batches}?wait=20")
    assert call("DELETE", f"{batches}/{response.json()['batch_id']}").status_code == 204
    response = call("POST", f"{batches}?wait=20")
    while response.status_code == 200:
        answers = ",".join(as_julia_writes(log_density(*x)) for x in response.json()["points"])
        response = call(
            "PUT", f"{batches}/{response.json()['batch_id']}?next=true&wait=20", f"[{answers}]"
        )
    assert response.json()["code"] == "job_ended"
    assert "error" not in call("GET", f"/v1/jobs/{job_id}").json()
    assert worst_error(call("GET", f"/v1/jobs/{job_id}/result").json()) < 0.01
