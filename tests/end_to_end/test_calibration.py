"""A straight line through data of known noise, whose posterior and predictions are normal."""

import csv
import io

import numpy as np
import pytest
from scipy import stats

X, Y, SD = np.array([1.0, 2, 3, 4]), np.array([2.2, 3.7, 6.3, np.nan]), 0.5
SLOPE = stats.norm(X[:3] @ Y[:3] / 14, SD / np.sqrt(14))


@pytest.fixture(scope="module")
def job_id(service):
    series = {"x": X.tolist(), "values": [*Y[:3], None], "sd": SD}
    request = {"pull": True, "parameters": ["slope"], "observations": {"=y": series}}
    job_id = service.submit(request | {"tolerance": 0.03, "method": {"modes": "one"}, "seed": 1})
    batches = f"/v1/jobs/{job_id}/batches"
    while (claimed := service.http.post(batches, params={"wait": 60})).status_code == 200:
        batch = claimed.json()
        slopes, path = np.array(batch["points"]), f"{batches}/{batch['batch_id']}"
        wrong = service.http.put(path, json={"predictions": {"y": (slopes * X).tolist()}})
        assert "no predictions of the series '=y'" in wrong.json()["detail"]
        answer = {
            "predictions": (slopes * X).tolist(),
            "derived": {"v": (slopes * [1, 2]).tolist()},
        }
        service.http.put(path, json=answer).raise_for_status()
    return job_id


def table(service, job_id, name):
    reply = service.http.get(f"/v1/jobs/{job_id}/{name}").raise_for_status()
    return list(csv.reader(io.StringIO(reply.text)))


def test_the_result_has_the_exact_bands(service, job_id):
    result = service.result(job_id)
    assert [each["name"] for each in result["derived"]] == ["v[1]", "v[2]"]
    series = result["predictions"]["=y"]
    assert series["fitted"]["0.975"] == pytest.approx(SLOPE.ppf(0.975) * X, rel=0.02)
    new = stats.norm(SLOPE.mean() * X, np.hypot(SLOPE.std() * X, SD))
    assert series["predictive"]["0.025"] == pytest.approx(new.ppf(0.025), abs=0.2)
    assert (series["values"][3], series["residuals"][3]) == (None, None)
    header, *rows = table(service, job_id, "predictions.csv")
    forecast = dict(zip(header, rows[3], strict=True))
    assert [forecast[key] for key in ("series", "index", "x", "observed")] == [
        "'=y",
        "4",
        "4.0",
        "",
    ]
    assert float(forecast["fitted_q50"]) == series["fitted"]["0.5"][3]


def test_the_draws_of_a_series_belong_to_the_first_joint_draws(service, job_id):
    count = service.result(job_id)["draws"]["with_predictions"]
    slopes, fitted, log_likelihood, predictive = (
        np.array(table(service, job_id, f"draws{name}.csv")[1 : count + 1], dtype=float)
        for name in ("", "/fitted", "/log_likelihood", "/predictive")
    )
    np.testing.assert_allclose(fitted, slopes[:, :1] * X, atol=0.02)
    np.testing.assert_allclose(log_likelihood, stats.norm.logpdf(Y, fitted, SD))
    assert (predictive - fitted).std() == pytest.approx(SD, abs=4 * SD / np.sqrt(8 * count))
    missing = service.http.get(f"/v1/jobs/{job_id}/draws/fitted.csv", params={"series": "y"})
    assert (missing.status_code, missing.json()["code"]) == (404, "series_not_found")
