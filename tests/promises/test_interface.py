"""A program written against a release keeps working: nothing that it could use has gone."""

from pathlib import Path

import pytest
from pydantic_settings import EnvSettingsSource

from marginald_service.serve_settings import ServeSettings
from marginald_worker.worker_settings import WorkerSettings
from tests.promises import interface
from tests.support.service import MARGINALD, ROOT

RELEASED = [
    line
    for path in Path(__file__).parent.glob("*/interface.txt")
    for line in path.read_text().splitlines()
]


def gone(present, *kinds):
    promised = {line for line in RELEASED if line.split()[0] in kinds}
    assert promised
    return sorted(promised - set(present))


def test_routes_fields_metrics_and_models(service):
    assert gone(interface.of_service(service.http), "route", "field", "metric", "model") == []


def test_flags():
    assert gone(interface.of_commands(MARGINALD), "flag") == []


@pytest.mark.parametrize(
    ("command", "kind"), [("serve", ServeSettings), ("worker", WorkerSettings)]
)
def test_each_flag_is_still_a_variable(monkeypatch, command, kind):
    flags = [line.split(" --")[1] for line in RELEASED if line.startswith(f"flag {command} --")]
    names = {flag.replace("-", "_") for flag in flags}
    for name in names:
        monkeypatch.setenv(f"MARGINALD_{name.upper()}", "1")
    assert "redis_url" in names
    assert names <= EnvSettingsSource(kind)().keys()


@pytest.mark.parametrize(
    "language",
    [
        "python",
        pytest.param("r", marks=pytest.mark.needs("Rscript")),
        pytest.param("julia", marks=pytest.mark.needs("julia")),
    ],
)
def test_the_clients_functions_and_arguments(language):
    assert gone(getattr(interface, f"of_{language}")(ROOT), language) == []
