"""What only a whole process can show: starting a service, missing one, heartbeats and Ctrl-C."""

import re
import shutil
import signal
import subprocess
from dataclasses import dataclass

import pytest
import redis

from tests.support.callback import worst_error
from tests.support.service import MARGINALD, Process, environment, free_port, until


@dataclass
class Language:
    command: list[str]
    fit: str
    """Prints a fit."""
    stuck: str
    """Evaluates 30 points, then prints "stuck" and waits for ever. Its job's label is LABEL."""
    resume: str
    """Goes on with the job ID, and prints the new id."""


R_DENSITY = """
f <- function(p) dnorm(p[["mu"]], 3, 2, log = TRUE) + dgamma(p[["rate"]], 4, 2, log = TRUE)
"""
JULIA_DENSITY = """
using Marginald
f(x) = -(x[1] - 3)^2 / 8 + 3 * log(x[2]) - 2 * x[2]
"""
LANGUAGES = {
    "r": Language(
        ["Rscript", "-e"],
        'marginald::marginals(function(p) -p^2, "x")',
        R_DENSITY
        + """calls <- 0
        slow <- function(p) {
          if ((calls <<- calls + 1) > 30) { message("stuck"); Sys.sleep(600) }
          f(p)
        }
        marginald::marginals(slow, list(mu = NULL, rate = c(0, Inf)), seed = 1, label = "LABEL")""",
        R_DENSITY + 'cat(marginald::resume_job("ID", f)$id)',
    ),
    "julia": Language(
        ["julia", "-O0", "-e"],
        "using Marginald; print(marginals(x -> -x[1]^2, [:x]))",
        JULIA_DENSITY
        + """calls = Ref(0)
        marginals((mu = nothing, rate = (0, Inf)); seed = 1, label = "LABEL") do x
            (calls[] += 1) > 30 && (println(stderr, "stuck"); flush(stderr); sleep(600))
            f(x)
        end""",
        JULIA_DENSITY + 'print(resume("ID", f).id)',
    ),
}


@pytest.fixture(
    params=[
        pytest.param("r", marks=pytest.mark.needs("R")),
        pytest.param("julia", marks=pytest.mark.needs("julia")),
    ]
)
def session(request):
    """A language, and the variables with which it finds the package."""
    return LANGUAGES[request.param], request.getfixturevalue(f"{request.param}_library")


def run(session, code, **variables):
    (program, *flags), library = session[0].command, session[1]
    return subprocess.run(
        [shutil.which(program), *flags, code],
        env=environment(**library, **variables),
        capture_output=True,
        text=True,
    )


def test_a_local_service_is_started(session, tmp_path):
    local = {"MARGINALD_DATA_DIR": str(tmp_path), "MARGINALD_PORT": "0", "MARGINALD_WORKERS": "1"}
    try:
        done = run(session, session[0].fit, **local)
    finally:
        stopped = subprocess.check_output([*MARGINALD, "local", "--stop"], env=environment(**local))
    assert "Converged after" in done.stdout, done.stderr
    assert b"has stopped" in stopped


def test_a_missing_program_and_a_url_that_is_down_are_named(session, tmp_path):
    port = str(free_port())
    bare = {"PATH": "/usr/bin:/bin", "HOME": str(tmp_path), "MARGINALD_PORT": port}
    assert "pip install" in run(session, session[0].fit, **bare).stderr
    down = {"MARGINALD_URL": f"http://127.0.0.1:{port}", "MARGINALD_DATA_DIR": str(tmp_path / "d")}
    assert f"{port} does not answer" in run(session, session[0].fit, **down).stderr
    assert not (tmp_path / "d").exists()


def lease_end(service, label):
    (job,) = [job for job in service.http.get("/v1/jobs").json()["jobs"] if job["label"] == label]
    with redis.Redis.from_url(service.store_url) as store:
        (key,) = store.keys(f"*{job['id']}:lent")
        return store.zrange(key, -1, -1, withscores=True)[0][1]


def test_a_long_point_keeps_its_lease_and_an_interrupt_cancels_the_job(session, service, tmp_path):
    (language, library), log = session, tmp_path / "log"
    command = [*language.command, language.stuck.replace("LABEL", tmp_path.name)]
    with Process(command, log, MARGINALD_URL=service.url, **library) as process:
        until(lambda: "stuck" in log.read_text())
        granted = lease_end(service, tmp_path.name)
        until(lambda: lease_end(service, tmp_path.name) > granted)
        process.signal(signal.SIGINT)
        process.popen.wait(60)
    (job_id,) = re.findall(r'interim\("(\w+)"\)', log.read_text())
    job = service.ended(job_id)
    assert job["status"] == "cancelled"
    assert job["progress"]["evaluations"] > 0
    done = run(session, language.resume.replace("ID", job_id), MARGINALD_URL=service.url)
    assert done.returncode == 0, done.stderr
    assert service.job(done.stdout)["refines"] == job_id
    assert worst_error(service.result(done.stdout)) < 0.01
