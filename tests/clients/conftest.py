import os
import subprocess

import pytest

from tests.support.service import ROOT, environment


@pytest.fixture(scope="session")
def r_library(tmp_path_factory):
    """The variables with which R finds the installed package."""
    variables = {"R_LIBS": str(tmp_path_factory.mktemp("library"))}
    install = ["R", "CMD", "INSTALL", ROOT / "clients/r"]
    subprocess.run(install, check=True, env=environment(**variables), capture_output=True)
    return variables


@pytest.fixture
def run_r(service, r_library, tmp_path):
    """Runs R code with the package installed, and gives what it prints."""

    def run(code):
        (tmp_path / "script.R").write_text(code)
        options = {"env": environment(MARGINALD_URL=service.url, **r_library), "cwd": tmp_path}
        done = subprocess.run(["Rscript", "script.R"], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def julia_library(tmp_path_factory):
    """The variables with which Julia finds the package, and only its own libraries besides."""
    variables = {
        "JULIA_DEPOT_PATH": f"{tmp_path_factory.mktemp('depot')}{os.pathsep}",
        "JULIA_LOAD_PATH": f"{ROOT / 'clients/julia'}{os.pathsep}@stdlib",
        "JULIA_PKG_OFFLINE": "true",
    }
    # Compiled here, so that no test's wait includes it.
    load = ["julia", "-O0", "-e", "using Marginald"]
    subprocess.run(load, check=True, env=environment(**variables), capture_output=True)
    return variables
