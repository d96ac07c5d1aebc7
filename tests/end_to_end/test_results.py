"""Marginals at one's own values, exports, and the pages in a real browser."""

import csv
import io
import shutil
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

from tests.support.callback import Callback

NAMES = ["σ²", "beta[1]", "a/b", "=1+1", "<b>"]
COVARIANCE = 0.4 * np.eye(5) + 0.6
NORMAL = stats.multivariate_normal(np.arange(5.0), COVARIANCE)


@pytest.fixture(scope="module")
def job(service):
    with Callback(lambda points: np.atleast_1d(NORMAL.logpdf(points))) as callback:
        job_id = service.submit(
            callback.request(parameters=NAMES, label="<script>alert(1)</script>")
        )
        service.result(job_id)
    return f"/v1/jobs/{job_id}"


@pytest.fixture
def page(service):
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        tab = browser.new_page(base_url=service.url, viewport={"width": 390, "height": 800})
        asked = []
        tab.on("request", lambda request: asked.append(request.url))
        yield tab
        browser.close()
    assert all(url.startswith((service.url, "data:")) for url in asked)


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


@pytest.mark.needs("chromium")
class TestInABrowser:
    def test_the_report_shows_text_as_text_and_fits_a_phone(self, page, job):
        page.goto("/")
        page.get_by_role("link", name="<script>alert(1)</script>").click()
        assert page.locator("#verdict").inner_text().startswith("Converged")
        assert page.locator("#marginals figcaption").all_inner_texts() == NAMES
        assert page.locator("#pairs svg").count() == 6
        assert page.locator("script, b").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 390

    def test_the_report_follows_a_job_to_its_failure(self, service, page, callback):
        callback.hold_after(0)
        callback.function = lambda points: np.zeros(len(points))
        page.goto(f"/v1/jobs/{service.submit(callback.request())}/report")
        assert "This page follows the job" in page.inner_text("main")
        callback.release()
        page.get_by_text("Failed: improper posterior").wait_for(timeout=60_000)

    def test_a_thousand_latents_stay_readable(self, service, page):
        table = {"effect": np.sin(np.arange(1000.0)).tolist(), "se": [0.5] * 1000}
        job_id = service.submit(
            {"model": "meta-analysis", "data": table, "tolerance": 0.1, "seed": 1}
        )
        assert len(service.result(job_id)["latents"]) == 1000
        page.goto(f"/v1/jobs/{job_id}/report")
        assert page.locator("details tbody tr").count() == 1000
        assert page.evaluate("document.documentElement.scrollHeight") < 6000

    def test_the_api_reference_works_offline(self, page):
        page.goto("/docs")
        page.get_by_text("Submit Job").wait_for(timeout=60_000)
