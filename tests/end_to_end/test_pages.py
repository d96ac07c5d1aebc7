"""The pages, in a real browser the size of a phone."""

from dataclasses import replace

import numpy as np
import pytest

import marginald
from marginald_worker.inference.problem import Progress
from marginald_worker.running import interim
from tests.support.browser import PHONE, chromium, fits_the_phone
from tests.support.callback import Callback
from tests.support.scripted import Bench, estimate
from tests.support.service import Service, until

pytestmark = pytest.mark.needs("chromium")

NAMES = ["σ²", "beta[1]", "<b>"]
# The boxes of the chosen elements, with each edge as a share of its picture's.
BOXES = """elements => elements.map(element => {
    const [own, all] = [element, element.closest('svg')].map(e => e.getBoundingClientRect())
    return {left: (own.left - all.left) / all.width, right: (own.right - all.left) / all.width,
            height: own.height}
})"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(service, browser):
    tab = browser.new_page(base_url=service.url, viewport=PHONE)
    asked = []
    tab.on("request", lambda request: asked.append(request.url))
    yield tab
    tab.close()
    assert all(url.startswith((service.url, "data:")) for url in asked)


@pytest.fixture(scope="module")
def job_id(service):
    """A quick result with odd names, long numbers, NaN in a tail, and a budget spent."""

    def log_density(points):
        z = points - [0, 0, 1e9]
        return np.where(z[:, 0] < -3.5, np.nan, -0.5 * (z**2).sum(axis=1)).tolist()

    bounds = [(-5, 5), (-5, 5), (1e9 - 5, 1e9 + 5)]
    parameters = [
        {"name": n, "lower": a, "upper": b} for n, (a, b) in zip(NAMES, bounds, strict=True)
    ]
    with Callback(lambda points: {"log_density": log_density(points)}) as callback:
        request = callback.request(parameters=parameters, label="<script>alert(1)</script>")
        method = {"name": "box", "support": "bounds", "points": 1024}
        job_id = service.submit(request | {"method": method, "tolerance": 1e-6})
        service.result(job_id)
    return job_id


@pytest.fixture
def bench(tmp_path):
    with Service(tmp_path, workers=0) as service:
        yield Bench(service)


def show(page, job_id):
    page.goto(f"/v1/jobs/{job_id}/report")
    return page.inner_text("main")


def test_the_list_and_the_report_show_text_as_text(page, job_id):
    page.goto("/")
    assert ", ".join(NAMES) in page.locator("tr", has_text=job_id[:6]).inner_text()
    assert fits_the_phone(page)
    page.get_by_role("link", name="<script>alert(1)</script>").click()
    text = page.inner_text("main")
    assert page.locator("#verdict").inner_text().startswith("Not converged")
    assert "The function gave NaN." in text
    assert "`" not in text
    assert page.locator(".note code").count() > 0
    assert page.locator("#marginals figcaption").all_inner_texts() == NAMES
    assert page.locator("#triangle .pair").count() == 3
    assert page.locator("script, b").count() == 0
    assert fits_the_phone(page)


def test_a_calibration_shows_each_series_in_its_bands(service, page):
    dates = ["2024-02-27", "2024-02-28", "2024-02-29", "2024-03-01"]
    series = {"x": dates, "values": [1, 2.2, 2.9, None], "sd": 0.2, "below_limit": [1, 0, 0, 0]}
    observations = {"<b>": series, "hidden": [None] * 4}
    fit = marginald.calibrate(
        lambda x: dict.fromkeys(observations, x[0] * np.arange(1, 5)),
        {"slope": (0, 3)},
        observations,
        modes="one",
        tolerance=0.05,
        url=service.url,
    )
    assert "3 of 3 observations lie in the light band" in show(page, fit.job_id)
    assert page.locator("#series figcaption").all_inner_texts() == [*observations]
    bands = page.get_by_role("img", name="Data and bands of <b>")
    assert "2024-03-01" in bands.text_content()
    data, curve, new_data, limits = (
        bands.locator(f".{style}").evaluate_all(BOXES)[0]
        for style in ("data", "curve", "new-data", "limits")
    )
    assert limits["right"] < data["left"] < data["right"] < curve["right"]
    assert data["height"] < curve["height"] < new_data["height"]
    assert page.get_by_role("img", name="Residuals of").count() == 1
    assert page.locator("script, b").count() == 0
    assert fits_the_phone(page)


def test_links_work_behind_a_proxy_that_adds_a_path(service, page, job_id):
    def forward(route):
        path = route.request.url.removeprefix(service.url)
        assert path.startswith("/lab/")
        reply = service.http.get(path.removeprefix("/lab"))
        route.fulfill(status=reply.status_code, headers=dict(reply.headers), body=reply.content)

    page.route("**/*", forward)
    for path in ("/lab/", f"/lab/v1/jobs/{job_id}/report"):
        page.goto(path)
        links = page.locator("a").evaluate_all("links => links.map(link => link.href)")
        assert all(link.startswith(f"{service.url}/lab/") for link in links)
    assert len(links) == 5
    assert all(service.http.get(link.replace("/lab", "", 1)).is_success for link in links)


def test_a_triangle_has_every_pair_of_the_first_ten_parameters(service, page):
    job_id = service.submit(
        {"model": "gamma-12d", "method": {"name": "box", "points": 2048}, "seed": 1}
    )
    service.result(job_id)
    assert "These are the first 10 parameters" in show(page, job_id)
    boxes = page.locator("#triangle .pair .inner").evaluate_all(BOXES)
    assert len(boxes) == 45
    assert all(box["height"] > 5 for box in boxes)
    assert fits_the_phone(page)


def test_a_prior_is_drawn_and_an_angles_mode_is_in_one_piece(service, page):
    parameters = [
        {"name": "mu", "prior": {"family": "normal", "mean": 0, "sd": 1}},
        {"name": "phase", "lower": 0, "upper": 360, "periodic": True},
    ]
    with Callback(lambda x: -1.5 * x[:, 0] ** 2 + 8 * np.cos(np.radians(x[:, 1] - 5))) as callback:
        job_id = service.submit(callback.request(parameters=parameters))
        service.result(job_id)
    text = show(page, job_id)
    assert page.locator("#verdict").inner_text().startswith("Converged")
    assert "One mode was assumed" not in text
    assert "Prior: normal(mean=0, sd=1)" in text
    assert "phase is periodic" in text
    mu, phase = page.locator("#marginals figure").all()
    # The posterior's sd is half the prior's, and both are cut off at 3.09 of the former.
    prior, line = (
        mu.locator(style).evaluate("e => e.getBBox().height") for style in ("path.prior", ".line")
    )
    assert prior / line == pytest.approx(0.5 * (1 - np.exp(-(3.09**2) / 8)), abs=0.04)
    (region,), (seam,) = (phase.locator(s).evaluate_all(BOXES) for s in (".shaded", ".seam"))
    assert 0.1 < region["left"] < seam["left"] < region["right"] < 0.9


def test_latents_go_by_name_and_a_thousand_stay_readable(service, page):
    service.result(few := service.submit({"model": "eight-schools", "seed": 1, "tolerance": 0.1}))
    show(page, few)
    assert page.locator("#forest span").all_inner_texts() == [f"theta[{s}]" for s in "ABCDEFGH"]
    assert fits_the_phone(page)
    table = {"effect": np.sin(np.arange(1000.0)).tolist(), "se": [0.5] * 1000}
    many = service.submit({"model": "meta-analysis", "data": table, "tolerance": 0.1, "seed": 1})
    assert len(service.result(many)["latents"]) == 1000
    show(page, many)
    assert page.locator("details tbody tr").count() == 1000
    assert page.evaluate("document.documentElement.scrollHeight") < 6000


def test_the_report_follows_a_job_to_its_failure(service, page, callback):
    callback.hold_after(0)
    callback.function = lambda points: np.zeros(len(points))
    assert "This page follows the job" in show(page, service.submit(callback.request()))
    callback.release()
    page.get_by_text("Failed: improper posterior").wait_for(timeout=60_000)


def test_the_report_and_the_printed_fit_say_what_was_searched(bench, monkeypatch):
    def with_facts(problem):
        facts = {"search": "We tried <9> starts.", "error_parts": {"sampling": 0.0042, "new": 0}}
        return replace(estimate(problem), method={"name": "adaptive", **facts})

    monkeypatch.setattr("tests.support.scripted.estimate", with_facts)
    with Callback() as callback:
        job = bench.run(callback.request(), lambda _: None)
    fit = marginald.fetch(job["id"], url=bench.service.url)
    report = bench.service.http.get(f"/v1/jobs/{job['id']}/report").text
    assert "We tried <9> starts." in repr(fit)
    assert "We tried &lt;9&gt; starts." in report
    assert "Chance in where the points fell (<code>sampling</code>): 0.0042" in report


def test_a_running_job_shows_its_answer_so_far_and_what_is_left(bench, browser, monkeypatch):
    def method(problem):
        problem.evaluate(np.array([[0.2]]))
        so_far = replace(
            estimate(problem, mean=0.625),
            cdf_error=None,
            evaluations=1,
            history=((1, 0.3),),
            method={"name": "adaptive", "modes_assumed": "one"},
        )
        problem.offer_interim(lambda: so_far)
        problem.evaluate(np.array([[0.4]]))
        problem.report(Progress("sampling", None, 40))
        texts.append(show(tab, bench.claim.job_id))
        curves.extend(tab.locator("#marginals :is(path.prior, .line), #history .seam").all())
        assert fits_the_phone(tab)
        bench.service.http.post(f"/v1/jobs/{bench.claim.job_id}/cancel")

    monkeypatch.setattr(interim, "_FIRST_SECONDS", 0)
    tab, texts, curves = browser.new_page(base_url=bench.service.url, viewport=PHONE), [], []
    parameter = {
        "name": "x",
        "lower": 0,
        "upper": 1,
        "prior": {"family": "normal", "mean": 0, "sd": 1},
    }
    with Callback(lambda points: points[:, 0]) as callback:
        job = bench.run(callback.request(parameters=[parameter]), method)
    (running,), cancelled = texts, show(tab, job["id"])
    tab.close()
    assert len(curves) == 3
    assert "Running: sampling. There is no error bound yet." in running
    assert "2 evaluations are stored. The job expects to need about 40 in all" in running
    assert "Cancelled." in cancelled
    assert "expects" not in cancelled
    for text in (running, cancelled):
        assert "The answer so far" in text
        assert "0.625" in text
        assert "One mode was assumed" in text
        assert "Prior: normal(mean=0, sd=1) from 0 to 1" in text
        assert "None" not in text


def test_a_functions_error_shows_on_the_page(service, page):
    method = {"name": "box", "support": "bounds"}
    parameters = [{"name": "x", "lower": 0, "upper": 1}]
    request = {"pull": True, "parameters": parameters, "method": method, "on_error": "zero"}
    batches = f"/v1/jobs/{(job_id := service.submit(request))}/batches"
    first = service.http.post(f"{batches}?wait=60&max_points=1").json()
    path = f"{batches}/{first['batch_id']}?next=true&wait=60"
    second = service.http.put(path, json=[{"error": "OverflowError: <i>"}]).json()
    service.http.delete(f"{batches}/{second['batch_id']}", params={"error": "KeyError: '<b>'"})
    until(lambda: service.job(job_id)["progress"]["stage"] == "parked")
    text = show(page, job_id)
    assert f"x = {first['points'][0][0]!r}:\n\nOverflowError: <i>" in text
    assert "KeyError: '<b>'" in text
    assert "Waiting for a client" not in text
    service.http.delete(f"/v1/jobs/{job_id}")


def test_the_api_reference_works_offline(page):
    page.goto("/docs")
    page.get_by_text("Submit Job").wait_for(timeout=60_000)
