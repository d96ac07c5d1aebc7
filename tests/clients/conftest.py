import subprocess

import pytest

from tests.support.service import ROOT, environment


@pytest.fixture(scope="session")
def run_r(service, tmp_path_factory):
    """Runs R code with the package installed, and gives what it prints."""
    library = tmp_path_factory.mktemp("library")
    variables = environment(MARGINALD_URL=service.url, R_LIBS=str(library))
    options = {"env": variables, "cwd": library, "capture_output": True, "text": True}
    subprocess.run(["R", "CMD", "INSTALL", ROOT / "clients/r"], check=True, **options)

    def run(code):
        (library / "script.R").write_text(code)
        done = subprocess.run(["Rscript", "script.R"], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
