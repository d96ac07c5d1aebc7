"""Keys, the checks against web pages, and limits."""

import pytest

from tests.support.callback import PARAMETERS
from tests.support.service import Api, Service, until

FIRST, SECOND = "first-key-0123456789", "second-key-0123456789"
PULL = {"pull": True, "parameters": ["x"]}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    flags = [
        "--api-keys",
        f"{FIRST},{SECOND}",
        "--allow-callbacks",
        "none",
        "--max-waiting-jobs",
        3,
    ]
    flags += ["--max-body-bytes", 4096, "--max-job-bytes", 2000, "--max-named-models", 1]
    with Service(tmp_path_factory.mktemp("guarded"), *flags, key=FIRST) as service:
        yield service


def test_only_the_probes_need_no_key(guarded):
    stranger = Api(guarded.url).http
    assert [stranger.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    for path in ("/", "/docs", "/metrics", "/v1/jobs", "/v1/models"):
        assert stranger.get(path).status_code == 401
    assert Api(guarded.url, FIRST + "x").http.get("/v1/jobs").json()["code"] == "unauthorized"
    assert "Basic" in stranger.get("/").headers["www-authenticate"]
    assert stranger.get("/", auth=("anyone", FIRST)).status_code == 200


def test_jobs_and_models_are_private_to_their_key(guarded, callback):
    other, job_id = Api(guarded.url, SECOND).http, guarded.submit(PULL)
    for path in ("", "/result", "/report", "/events", "/evaluations.csv", "/marginals/x"):
        assert other.get(f"/v1/jobs/{job_id}{path}").status_code == 404
    for path in ("cancel", "refine", "batches"):
        assert other.post(f"/v1/jobs/{job_id}/{path}").status_code == 404
    assert other.delete(f"/v1/jobs/{job_id}").status_code == 404
    assert job_id not in other.get("/v1/jobs").text + other.get("/").text
    definition = {"callback": callback.url, "parameters": PARAMETERS}
    assert guarded.http.put("/v1/models/mine", json=definition).status_code == 201
    assert other.get("/v1/models/mine").status_code == 404
    assert other.post("/v1/jobs", json={"model": "mine"}).status_code == 422
    assert guarded.http.put("/v1/models/more", json=definition).json()["code"] == "too_many_models"
    assert FIRST not in guarded.log.read_text()


def test_callbacks_and_webhooks_cannot_reach_loopback_unless_allowed(guarded, callback):
    job_id = guarded.submit(callback.request(webhook=callback.url))
    error = guarded.ended(job_id)["error"]
    assert error["code"] == "callback_refused"
    assert "--allow-callbacks" in error["detail"]
    until(lambda: guarded.job(job_id)["webhook"]["status"] == "failed")
    assert not callback.requests


def test_waiting_jobs_are_limited(guarded):
    other = Api(guarded.url, SECOND)
    ids = [other.submit(PULL) for _ in range(3)]
    refusal = other.http.post("/v1/jobs", json=PULL)
    assert (refusal.status_code, refusal.json()["code"]) == (429, "too_many_jobs")
    other.http.delete(f"/v1/jobs/{ids[0]}")
    other.submit(PULL)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused(guarded, chunked):
    chunks = [b" " * 1000] * 50
    content = iter(chunks) if chunked else b"".join(chunks)
    refusal = guarded.http.post(
        "/v1/jobs", content=content, headers={"Content-Type": "application/json"}
    )
    assert refusal.status_code == 413
    assert "--max-body-bytes" in refusal.json()["detail"]


def test_evaluations_that_could_not_be_stored_are_not_made(guarded):
    job = guarded.ended(guarded.submit({"model": "beta-4d"}))
    assert job["error"]["code"] == "storage_limit"
    assert 0 < job["progress"]["evaluations"] <= 2000 / 40


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Host": "rebound.example"}, "host_refused"),
        ({"Origin": "https://other.example"}, "origin_refused"),
        ({"Origin": "null"}, "origin_refused"),
    ],
)
def test_a_web_page_cannot_drive_a_service_without_keys(service, headers, code):
    refusal = service.http.post("/v1/jobs", json=PULL, headers=headers)
    assert (refusal.status_code, refusal.json()["code"]) == (403, code)
    assert service.http.get("/v1/jobs", headers={"Origin": service.url}).status_code == 200
