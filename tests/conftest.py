import os
import shutil
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads

import hypothesis
import pytest

from tests.support.callback import Callback
from tests.support.service import ROOT, Service

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--require-tools", action="store_true", help="fail where a test would skip")


def pytest_configure():
    """A shell starts a background job deaf to Ctrl-C, which the tests' programs would inherit."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        for tool in mark.args:
            if not shutil.which(tool):
                stop = pytest.fail if item.config.getoption("require_tools") else pytest.skip
                stop(f"{tool} is not installed")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Shared, so tests must not stop it or count its jobs."""
    models = "models:Lifetimes,tests.support.plugins:Fragile,tests.support.plugins:Brittle"
    flags = ["--models", models, "--park-seconds", 1]
    flags += ["--pull-lease-seconds", 2, "--callback-patience", 3, "--max-reply-bytes", 2**23]
    path = f"{ROOT / 'examples'}{os.pathsep}{ROOT}"
    with Service(tmp_path_factory.mktemp("service"), *flags, PYTHONPATH=path) as running:
        yield running


@pytest.fixture
def callback():
    with Callback() as server:
        yield server


@pytest.fixture(scope="session")
def undisturbed(service):
    """The result of the usual test posterior, with seed 1."""
    with Callback() as server:
        return service.solve(server.request())
