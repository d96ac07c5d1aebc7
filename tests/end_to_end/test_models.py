"""Registered models, through the API."""

import pytest
from jsonschema import validate

from tests.support.callback import PARAMETERS, Callback


@pytest.mark.parametrize(
    "name", ["glm", "meta-analysis", "gaussian-process", "lifetimes", "beta-4d"]
)
def test_an_example_fits_its_schema_and_runs(service, name):
    model = service.http.get(f"/v1/models/{name}").json()
    assert model in service.http.get("/v1/models").json()["models"]
    validate(model["example"].get("data"), model["data_schema"] or {"type": "null"})
    result = service.solve(model["example"] | {"tolerance": 0.05, "seed": 1})
    assert result["converged"]
    assert [m["name"] for m in result["marginals"]] == [p["name"] for p in model["parameters"]]


def test_a_request_may_fix_a_models_parameter(service):
    fixed = [{"name": "tau", "lower": 1e-6, "upper": 1e-6}]
    result = service.solve({"model": "eight-schools", "parameters": fixed, "seed": 1})
    assert result["fixed"] == {"tau": 1e-6}
    assert result["marginals"][0]["sd"] == pytest.approx(3.157, abs=0.02)  # of complete pooling


def test_a_models_parameter_takes_a_declared_prior_only_once_its_own_is_flat(service):
    request = {
        "model": "glm",
        "parameters": {"name": "x", "lower": 1, "upper": 9, "prior": "loguniform"},
    }
    data = {"table": {"x": [1, 2, 3, 4], "y": [2.1, 3.8, 6.3, 7.9]}}
    assert "would have two" in service.http.post("/v1/jobs", json=request | {"data": data}).text
    job_id = service.submit(request | {"data": data | {"priors": {"x": "uniform"}}})
    service.http.delete(f"/v1/jobs/{job_id}")


def test_bad_data_is_refused_at_submission(service):
    response = service.http.post("/v1/jobs", json={"model": "glm", "data": {"y": [1, None]}})
    assert response.status_code == 422
    assert response.json()["errors"][0]["field"] == "data.table.y"
    response = service.http.post("/v1/jobs", json={"model": "lifetimes", "data": [-1]})
    assert "each above 0" in response.json()["detail"]


def test_a_files_text_is_fitted_and_its_slips_are_reported(service):
    text = "\ufeffTrial 7\n\nid;y\n1;0,5\n2;1,5\n3;0,25\n4;2\n5;1\n6;1,75\n"
    result = service.solve({"model": "glm", "data": text, "tolerance": 0.05, "seed": 1})
    assert [m["name"] for m in result["marginals"]] == ["intercept", "id", "sigma"]
    (warning,) = [each for each in result["warnings"] if each["code"] == "suspect_data"]
    assert "'id' seems to identify the rows" in warning["message"]
    assert not warning["blocking"]


def test_an_exact_fit_is_refused_unless_sigma_is_kept_from_zero(service):
    request = {"model": "glm", "data": {"x": [1, 2, 3, 4, 5], "y": [3, 5, 7, 9, 11]}}
    fixed = [{"name": "sigma", "lower": 0.1, "upper": 0.1}]
    job_id = service.submit(request | {"parameters": fixed, "tolerance": 0.05, "seed": 1})
    assert service.result(job_id)["marginals"][1]["mean"] == pytest.approx(2, abs=0.01)
    freed = {"parameters": [{"name": "sigma", "lower": 0}]}
    for path, body in [("/v1/jobs", request), (f"/v1/jobs/{job_id}/refine", freed)]:
        response = service.http.post(path, json=body)
        assert response.status_code == 422
        assert "fit the response exactly" in response.json()["detail"]


def test_a_model_that_raises_fails_only_its_job(service, callback):
    error = service.failure({"model": "Fragile"})
    assert error["code"] == "model_error"
    assert "ZeroDivisionError: the model's own fault" in error["detail"]
    assert service.solve(callback.request())["converged"]


def test_a_job_keeps_the_named_callback_that_it_started_with(service, callback, undisturbed):
    def put(url):
        definition = {
            "callback": {"url": url, "headers": {"X-Key": "hunter22"}},
            "parameters": PARAMETERS,
        }
        return service.http.put("/v1/models/named", json=definition)

    created = put(callback.url)
    assert (created.status_code, created.json()["callback"]["headers"]) == (201, {"X-Key": "***"})
    callback.hold_after(20)
    job_id = service.submit({"model": "named", "seed": 1})
    with Callback() as other:
        assert put(other.url).status_code == 200
        assert service.http.delete("/v1/models/named").status_code == 204
        callback.release()
        assert service.result(job_id) == undisturbed
    assert not other.requests
    assert service.http.get("/v1/models/named").status_code == 404
    assert service.http.delete("/v1/models/glm").status_code == 409
