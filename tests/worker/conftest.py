"""`bench` drives a job's runner with a scripted method, so its tests hold for any real one."""

import pytest

from tests.support.scripted import PLUGINS, Bench
from tests.support.service import ROOT, Service


@pytest.fixture(scope="session")
def _bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    with Service(folder, "--models", PLUGINS, workers=0, cwd=ROOT) as service:
        yield Bench(service)


@pytest.fixture
def bench(_bench):
    yield _bench
    http = _bench.service.http
    for job in http.get("/v1/jobs").json()["jobs"]:
        http.delete(f"/v1/jobs/{job['id']}")
