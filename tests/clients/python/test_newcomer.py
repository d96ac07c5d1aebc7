"""The Python client as a new user meets it: in a script with no service, and in a notebook."""

import re
import subprocess
import sys

import pytest
from jupyter_client.manager import start_new_kernel

from tests.support.service import MARGINALD, environment

CRASHES = """
import os
from marginald import marginals

calls = []

def function(x):
    calls.append(x)
    return -x[0] ** 2 / 2 if len(calls) < 10 else os._exit(9)

marginals(function, ["x"], seed=1)
"""
GOES_ON = """
import pickle, subprocess, sys
from marginald import jobs, resume

calls = []

def function(x):
    calls.append(x)
    if len(calls) == 2:  # as when the service has been idle, with a point that takes hours
        subprocess.run([sys.executable, "-m", "marginald_service", "local", "--stop"], check=True)
    return -x[0] ** 2 / 2

(job,) = jobs()
with open("fit.pickle", "wb") as file:
    pickle.dump(resume(job["id"], function), file)
"""
STUCK = """
import time
from marginald import marginals, resume

calls = []

def function(x):
    calls.append(x)
    if len(calls) == 10:
        print("stuck", flush=True)
        time.sleep(100)
    return -x[0] ** 2 / 2
"""
READS = """
import pickle
with open("fit.pickle", "rb") as file:
    fit = pickle.load(file)
fit.save_report("report.html")
print(fit.converged, round(fit.draws()["x"].std(), 1))
"""


def test_a_local_job_outlives_its_program_and_its_fit_outlives_the_service(tmp_path):
    settings = {"DATA_DIR": tmp_path / "data", "PORT": 0, "WORKERS": 1}
    variables = environment(**{f"MARGINALD_{k}": str(value) for k, value in settings.items()})

    def run(*command):
        return subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)

    try:
        crashed = run(sys.executable, "-c", CRASHES)
        assert crashed.returncode == 9, crashed.stderr
        resumed = run(sys.executable, "-c", GOES_ON)
        assert resumed.returncode == 0, resumed.stderr
    finally:
        run(*MARGINALD, "local", "--stop")
    assert run(sys.executable, "-c", READS).stdout == "True 1.0\n"
    assert "<svg" in (tmp_path / "report.html").read_text()
    assert not (tmp_path / "data/local.json").exists()


@pytest.fixture
def run_cell(service, tmp_path):
    """Runs code in a real Jupyter kernel, and gives the contents of what it sends back.

    The stop button is pressed once `stop_when` is true of the text so far.
    """
    variables = environment(MARGINALD_URL=service.url)
    variables.pop("MPLBACKEND", None)
    manager, kernel = start_new_kernel(env=variables, cwd=tmp_path, startup_timeout=120)

    def run(code, stop_when=None):
        contents, stops = [], []

        def note(message):
            contents.append(message["content"])
            if stop_when and not stops and stop_when(text_of(contents)):
                stops.append(manager.interrupt_kernel())

        reply = kernel.execute_interactive(code, output_hook=note, timeout=120)["content"]
        assert reply.get("ename") == (stop_when and "KeyboardInterrupt"), reply
        return contents

    yield run
    kernel.stop_channels()
    manager.shutdown_kernel(now=True)


def text_of(contents):
    return "".join(each.get("text", "") for each in contents)


def test_a_notebook_shows_a_bar_and_each_plot_once(run_cell):
    shown = run_cell("import marginald\nfit = marginald.marginals(lambda x: -x @ x, ['a', 'b'])")
    text = text_of(shown)
    assert "evaluations" in text
    assert "Warning" not in text
    for cell in ("fit.plot()", "fit.triangle()", "figure = fit.plot()"):
        assert sum("image/png" in each.get("data", {}) for each in run_cell(cell)) == 1


def test_a_notebooks_stop_button_says_how_to_go_on(run_cell):
    run_cell(STUCK)
    said = text_of(run_cell("marginals(function, ['x'])", stop_when=lambda text: "stuck" in text))
    job_id = re.search(r"resume\('(\w+)', function\)", said)[1]
    assert text_of(run_cell(f"print(resume('{job_id}', function, progress=False))")).startswith(
        "Converged"
    )
