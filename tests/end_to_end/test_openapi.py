"""The published specification is current, and true."""

import json
import subprocess

import pytest
from openapi_spec_validator import OpenAPIV31SpecValidator

from marginald_service.app import specification
from tests.support.service import ROOT, Service, environment

SPECIFICATION = ROOT / "openapi/openapi.json"
EXAMPLES = json.loads(SPECIFICATION.read_text())["components"]["schemas"]["JobRequest"]["examples"]


def test_the_file_is_current():
    assert SPECIFICATION.read_text() == specification(), "Run scripts/openapi."


def test_it_is_valid_openapi_3_1():
    faults = OpenAPIV31SpecValidator(json.loads(specification())).iter_errors()
    assert [fault.message[:300] for fault in faults] == []


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_run(service, callback, example):
    if "callback" in example:
        example = example | {"callback": callback.url}
    job_id = service.submit(example)
    if example.get("pull"):
        assert service.http.post(f"/v1/jobs/{job_id}/batches?wait=60").json()["names"] == [
            "mu",
            "sigma",
        ]
    else:
        assert service.result(job_id)["marginals"][0]["name"] == "mu"


@pytest.mark.timeout(400)
def test_schemathesis_finds_no_500_and_nothing_outside_the_schema(tmp_path):
    with Service(tmp_path) as service:
        solved = service.submit({"model": "beta-4d", "seed": 1})
        service.ended(solved)
    settings = f"""
        [parameters]
        wait = 0
        [[operations]]
        include-path-regex = "result|csv|report|marginals|events"
        parameters = {{ wait = 0, id = "{solved}" }}
        [[operations]]
        include-path-regex = "marginals"
        parameters = {{ id = "{solved}", "path.name" = "theta[1]" }}
    """
    (tmp_path / "schemathesis.toml").write_text(settings)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    checks += ",response_schema_conformance"
    # With no worker, none of the URLs that it makes up is ever called.
    with Service(tmp_path, workers=0) as service:
        command = ["schemathesis", "run", SPECIFICATION, "--url", service.url, "--checks", checks]
        command += ["--seed", "1", "--max-examples", "25", "--phases", "examples,fuzzing"]
        command += ["--exclude-path", "/readyz", "--generation-database", "none"]
        command += ["--suppress-health-check", "all", "--request-timeout", "30"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment(), capture_output=True, text=True
        )
    assert done.returncode == 0, done.stdout[-6000:]
