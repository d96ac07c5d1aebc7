"""Requests that are wrong, and requests that are only written differently."""

import gzip
import json

import pytest

from marginald_worker.contract.request import JobRequest

JSON = {"Content-Type": "application/json"}
NORMAL = {"family": "normal", "sd": 1}
SPIKE = {"family": "gamma", "shape": 1e308, "rate": 1}


def pull(*parameters, **fields):
    return json.dumps({"pull": True, "parameters": parameters or [{"name": "x"}]} | fields)


def earlier(points, log_density, **fields):
    evaluations = {"points": points, "log_density": log_density}
    return pull("a", "b", earlier_evaluations=evaluations, **fields)


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ('{"model": ', 400, "line 1, column"),
        ("{'model': 'glm'}", 400, "double quotes"),
        ("[" * 100 + "]" * 100, 400, "--max-json-depth"),
        ('{"seed": 1, "seed": 2}', 400, "'seed' appears twice"),
        ("", 422, "body: It is missing"),
        ("{}", 422, "exactly one of callback, model and pull"),
        (pull(tolerance=float("nan")), 422, "tolerance: Expected a finite number"),
        (pull(tolerance="0,01"), 422, "decimal point"),
        (pull(tolerence=0.1), 422, "Did you mean 'tolerance'?"),
        (pull({"name": "x", "lower": 2, "upper": 1}), 422, "parameters[0].lower"),
        (pull({"name": "x", "lower": 0, "initial": -1}), 422, "parameters[0].initial"),
        (pull({"name": "x"}, {"name": "x"}), 422, "parameters[1].name: 'x' is repeated"),
        (pull({"name": "x", "lower": 1, "upper": 1}), 422, "Every parameter is fixed"),
        (pull(*map(str, range(101))), 422, "--max-parameters"),
        (pull(max_evaluations=2**23), 422, "--max-evaluations"),
        (
            pull(*"abcdefghijkl", method={"name": "box", "point_set": "grid", "nodes": 5}),
            422,
            "244,140,625 points",
        ),
        (pull(method={"name": "box", "support": "bounds"}), 422, "finite `lower` and `upper`"),
        (pull(method={"points": 100}), 422, "an option of the method box"),
        (pull(on_error="ignore"), 422, "on_error: 'ignore' is not known"),
        (pull(method={"modes": "one", "starts": 9}), 422, "no search to start"),
        (pull({"name": "a", "lower": 0, "periodic": True}), 422, "[0].periodic: 'a' is periodic"),
        (pull({"name": "a", "lower": 1e6, "prior": NORMAL}), 422, "prior of 'a' has no mass"),
        (pull({"name": "a", "upper": 0, "prior": "loguniform"}), 422, "prior of 'a' has no mass"),
        (pull({"name": "a", "initial": -1, "prior": "loguniform"}), 422, "parameters[0].initial"),
        (pull({"name": "a", "prior": NORMAL | {"sd": 0}}), 422, "'a' needs a positive `sd`"),
        (pull({"name": "a", "prior": SPIKE}), 422, "prior of 'a' is too extreme"),
        (pull({"name": "a", "prior": "normal"}), 422, "parameters[0].prior.sd: A normal prior"),
        (earlier([[1, 2], [3]], [0, 0]), 422, "points[1]: The row has 1 numbers for 2 parameters"),
        (earlier([[1, 2], [3, 4]], [0]), 422, "1 values for 2 points"),
        (earlier([[1, 2], [3, 4]], [0, "Inf"]), 422, "log_density[1]: A log density cannot"),
        (earlier([[1, 2], [3, "x"]], [0, 0]), 422, "points[1]: Expected a number, not 'x'"),
        (earlier({"a": [1], "c": [2]}, [0]), 422, "The parameter 'b' has no column"),
        (earlier([1, 2], 0, method="box"), 422, "box places its own points"),
        pytest.param(
            earlier([[1, 2]] * 100_001, [0] * 100_001), 422, "--max-earlier", id="many rows"
        ),
        (
            json.dumps({"model": "eight-schools", "parameters": {"name": "mu", "prior": NORMAL}}),
            422,
            "'mu' would have two",
        ),
        ('{"model": "eight_schools"}', 422, "Did you mean 'eight-schools'?"),
        ('{"model": "glm"}', 422, "needs data"),
        ('{"callback": "localhost:8100", "parameters": ["x"]}', 422, "starts with http://"),
    ],
)
def test_a_bad_request_is_told_its_fault(service, body, status, words):
    response = service.http.post("/v1/jobs", content=body, headers=JSON)
    assert response.status_code == status
    assert response.headers["content-type"] == "application/problem+json"
    assert words in response.json()["detail"]


def test_refine_takes_only_the_jobs_own_parameters_within_its_model(service):
    job_id = service.submit({"model": "eight-schools"})
    service.http.post(f"/v1/jobs/{job_id}/cancel")
    for parameter, words in [
        ({"name": "tua"}, "Did you mean 'tau'?"),
        ({"name": "tau", "lower": -1}, "defines 'tau' from 0"),
        ({"name": "tau", "prior": NORMAL}, "would have two"),
    ]:
        response = service.http.post(f"/v1/jobs/{job_id}/refine", json={"parameters": [parameter]})
        assert words in response.json()["detail"]


def test_new_fields_at_their_defaults_leave_an_old_requests_digest_alone():
    new = pull({"name": "x", "periodic": False}, on_error="auto", method={"modes": "search"})
    assert JobRequest.restore(new).stored() == (
        b'{"pull":true,"parameters":[{"name":"x"}],"method":{"name":"adaptive"},"tolerance":0.01}'
    )


def test_a_body_without_a_content_type_is_told_the_header(service):
    response = service.http.post("/v1/jobs", content=pull())
    assert response.status_code == 415
    assert "'Content-Type: application/json'" in response.json()["detail"]


def test_unknown_routes_are_problems_too(service):
    assert service.http.get("/v2/jobs").json()["code"] == "not_found"
    assert service.http.patch("/v1/jobs").json()["code"] == "method_not_allowed"


def saved(text, encoding):
    return json.dumps(json.loads(text), indent=2).replace("\n", "\r\n").encode(encoding)


CLEAN = (
    '{"callback": "URL", "parameters": [{"name": "mu"}, {"name": "rate", "lower": 0}], "seed": 1}'
)
BOXED = """{"callback": ["URL"], "seed": [1], "tolerance": {}, "method": ["Adaptive "],
    "parameters": [{"name": ["mu"], "lower": ["-Inf"], "upper": {}},
     {"name": ["rate"], "lower": [0], "upper": ["Inf"]}]}"""
COLUMNS = """{"callback": {"url": "URL"}, "seed": "1", "max_evaluations": 2e+05,
    "parameters": {"name": ["mu", "rate"], "lower": ["NA", "0"], "upper": [null, Infinity]}}"""


@pytest.mark.parametrize(
    ("text", "encode", "headers"),
    [
        (BOXED, str.encode, {}),
        (COLUMNS, str.encode, {}),
        (CLEAN, lambda text: saved(text, "utf-8-sig"), {}),
        (CLEAN, lambda text: saved(text, "utf-16"), {}),
        (CLEAN, lambda text: gzip.compress(text.encode()), {"Content-Encoding": "gzip"}),
    ],
)
def test_other_spellings_give_the_clean_result(
    service, callback, undisturbed, text, encode, headers
):
    body = encode(text.replace("URL", callback.url))
    job = service.http.post("/v1/jobs", content=body, headers=JSON | headers).json()
    assert service.result(job["id"]) == undisturbed
