"""Marginals at one's own values, and exports."""

import csv
import io
from urllib.parse import quote

import numpy as np
import pytest
from scipy import stats

from tests.support.callback import Callback

NAMES = ["σ²", "beta[1]", "a/b", "=1+1", "<b>"]
COVARIANCE = 0.4 * np.eye(5) + 0.6
NORMAL = stats.multivariate_normal(np.arange(5.0), COVARIANCE)


@pytest.fixture(scope="module")
def job(service):
    with Callback(lambda points: np.atleast_1d(NORMAL.logpdf(points))) as callback:
        job_id = service.submit(callback.request(parameters=NAMES))
        service.result(job_id)
    return f"/v1/jobs/{job_id}"


def rows_of(service, path):
    return list(csv.reader(io.StringIO(service.http.get(path).raise_for_status().text)))


@pytest.mark.parametrize(("index", "name"), list(enumerate(NAMES)))
def test_a_marginal_at_the_users_values(service, job, index, name):
    query = f"x={index},{index + 1}&x=-99&p=0.1&p=0.5&level=0.5"
    found = service.http.get(f"{job}/marginals/{quote(name, safe='')}?{query}").json()
    assert found["density"] == pytest.approx(stats.norm.pdf([0, 1, -99]), abs=0.005)
    assert found["cdf"] == pytest.approx(stats.norm.cdf([0, 1, -99]), abs=0.005)
    assert found["quantiles"] == pytest.approx(stats.norm.ppf([0.1, 0.5], index), abs=0.02)
    assert found["hdi"] == [pytest.approx(stats.norm.ppf([0.25, 0.75], index), abs=0.05)]


def test_a_wrong_name_or_value_is_explained(service, job):
    assert "Did you mean 'beta[1]'?" in service.http.get(f"{job}/marginals/beta1").json()["detail"]
    for query in ("p=2", "x=nan", "level=1"):
        assert service.http.get(f"{job}/marginals/a/b?{query}").status_code == 422


def test_exports_keep_names_as_text_and_agree_with_the_result(service, job):
    result, guarded = service.http.get(f"{job}/result").json(), [*NAMES[:3], "'=1+1", "<b>"]
    header, *summary = rows_of(service, f"{job}/summary.csv")
    assert [row[0] for row in summary] == guarded
    assert float(summary[1][header.index("q50")]) == result["marginals"][1]["quantiles"]["0.5"]

    header, *evaluations = rows_of(service, f"{job}/evaluations.csv")
    evaluations = np.array(evaluations, dtype=float)
    assert (header, len(evaluations)) == ([*guarded, "log_density"], result["evaluations"])
    assert evaluations[:, -1] == pytest.approx(NORMAL.logpdf(evaluations[:, :-1]), rel=1e-12)

    header, *draws = rows_of(service, f"{job}/draws.csv")
    draws = np.array(draws, dtype=float)
    assert (header, len(draws)) == (guarded, result["draws"]["count"])
    assert np.cov(draws.T) == pytest.approx(COVARIANCE, abs=0.05)
    assert result["correlation"]["matrix"] == pytest.approx(COVARIANCE, abs=0.03)
    assert stats.kstest(draws[:, 2], stats.norm(2).cdf).statistic < 0.005
    assert service.http.get(f"{job}/draws.csv?bom=true").content.startswith(b"\xef\xbb\xbf")
