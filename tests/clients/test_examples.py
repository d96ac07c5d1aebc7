"""The examples, and the snippets in the manual."""

import csv
import io
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tests.support.service import ROOT, Process, environment, free_port, is_listening, until

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Their Python needs the files that their bash writes, so the tests of the shell run them.
RUN_ELSEWHERE = ("shell.md", "programs.md", "pest.md", "petab.md")


def snippets(language):
    """Each page's blocks, joined. Those marked `sh` install or start things, and are not run."""
    blocks = {
        page.name: re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S) for page in PAGES
    }
    for name in RUN_ELSEWHERE:
        blocks.pop(name, None)
    return [pytest.param("\n".join(found), id=name) for name, found in blocks.items() if found]


def run(service, folder, *command):
    variables = environment(
        MARGINALD_URL=service.url, PYTHONPATH=str(ROOT / "clients/python/src"), MPLBACKEND="agg"
    )
    done = subprocess.run(
        command, env=variables, cwd=folder, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.needs("curl")
def test_the_curl_script_with_the_python_callback(service, tmp_path):
    port = free_port()
    with Process(
        ["uvicorn", "callback:app", "--port", port], tmp_path / "log", cwd=ROOT / "examples"
    ):
        until(lambda: is_listening(port))
        printed = run(
            service, tmp_path, ROOT / "examples/curl.sh", f"http://127.0.0.1:{port}/log-density"
        )
    times = np.array([28, 26, 33, 24, 34, -44, 27, 16, 40, -2])
    truth, mu = (
        stats.t(9, times.mean(), stats.sem(times)),
        next(csv.DictReader(io.StringIO(printed))),
    )
    assert truth.cdf([float(mu["q25"]), float(mu["q97.5"])]) == pytest.approx(
        [0.25, 0.975], abs=0.02
    )


def test_the_workflow(service, tmp_path):
    assert run(service, tmp_path, sys.executable, ROOT / "examples/workflow.py").startswith(
        "succeeded"
    )


@pytest.mark.parametrize("name", ["calibration", "triangle"])
def test_the_pictures_of_the_readme(service, tmp_path, name):
    assert "Converged after" in run(service, tmp_path, sys.executable, ROOT / f"examples/{name}.py")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("code", snippets("python"))
def test_python_snippets(service, tmp_path, code):
    assert "Converged after" in run(service, tmp_path, sys.executable, "-c", code)


@pytest.mark.needs("R")
@pytest.mark.parametrize("code", snippets("r"))
def test_r_snippets(run_r, code):
    assert "Converged after" in run_r(code)


@pytest.mark.needs("curl")
@pytest.mark.parametrize("code", snippets("bash"))
def test_curl_snippets(service, tmp_path, code):
    printed = run(
        service, tmp_path, "bash", "-euc", code.replace("http://127.0.0.1:8000", service.url)
    )
    assert '"converged":true' in printed
    assert "urn:marginald:problem" not in printed
