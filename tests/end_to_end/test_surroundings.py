"""The service under a path prefix, and among a user's own modules."""

import re
from urllib.parse import urljoin

import httpx
import pytest
from pydantic import ValidationError

import marginald_client
from marginald_service.serve_settings import ServeSettings
from tests.support.service import Service

KEY, PREFIX = "a-key", "/user/ada@lab/marginald"
MODEL = """
class x:
    parameters = [{"name": "z"}]

    def log_density(self, points):
        return -((points[:, 0] - 5) ** 2) / 2
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """Started in a project with a `worker.py` and a `service` package, which are on its path."""
    project = tmp_path_factory.mktemp("project")
    (project / "worker.py").write_text("raise SystemExit('the worker.py of the user was run')")
    (project / "service").mkdir()
    (project / "service/__init__.py").touch()
    (project / "service/models.py").write_text(MODEL)
    flags = ["--models", "service.models:x", "--root-path", f"{PREFIX}/", "--api-keys", KEY]
    with Service(project, *flags, key=KEY, cwd=project, PYTHONPATH=str(project)) as running:
        yield running


@pytest.fixture(scope="module")
def fit(service):
    return marginald_client.fit_model("x", url=service.url + PREFIX, api_key=KEY, seed=1)


def test_a_model_loads_from_the_users_own_service_package(fit):
    assert fit["z"].mean == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("kept", [PREFIX, ""], ids=["proxy keeps it", "proxy strips it"])
def test_all_that_is_linked_to_is_under_the_prefix(service, fit, kept):
    def through_proxy(path):
        assert path.startswith(f"{PREFIX}/")
        return service.http.get(kept + path.removeprefix(PREFIX)).raise_for_status()

    submitted = service.http.post(f"{kept}/v1/jobs", json={"pull": True, "parameters": ["x"]})
    assert through_proxy(submitted.headers["location"]).json()["id"] == submitted.json()["id"]
    service.http.delete(submitted.headers["location"]).raise_for_status()
    for page in (f"{PREFIX}/", f"{PREFIX}/docs", f"{PREFIX}/v1/jobs/{fit.job_id}/report"):
        links = re.findall(
            r"""(?:href=|src=|url: )["'](?!data:|#)([^"']+)""", through_proxy(page).text
        )
        assert links
        for link in links:
            through_proxy(urljoin(page, link))
    assert through_proxy(f"{PREFIX}/openapi.json").json()["servers"] == [{"url": PREFIX}]
    redirect = service.http.get(f"{kept}/v1/jobs/").headers["location"]
    assert redirect == f"{service.url}{PREFIX}/v1/jobs"
    with httpx.Client(base_url=service.url + kept, trust_env=False) as keyless:
        assert keyless.get("/readyz").status_code == 200
        assert keyless.get("/v1/jobs").status_code == 401


@pytest.mark.parametrize(
    "path", ["http://host/x", "/a b", "/a/../b", "/a//b", '/"', "/v1", "docs/x"]
)
def test_a_prefix_that_would_not_work_is_refused(path):
    with pytest.raises(ValidationError, match="root_path"):
        ServeSettings(root_path=path)
