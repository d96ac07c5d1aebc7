"""`marginald fit`, with real programs."""

import csv
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from tests.support.callback import PARAMETERS, worst_error
from tests.support.service import MARGINALD, ROOT, environment, free_port, is_alive, until

# Standard normal about 1. It leaves its process id in `runs`, and stalls if `stall` exists.
NORMAL = """#!/bin/sh
echo $$ >> runs
[ -e stall ] && { sleep 600 & echo $! >> sleepers; wait; }
awk -v x="$1" 'BEGIN { print "a log line"; printf "%.17g\\r\\n\\n", -(x - 1)^2 / 2 }'
"""
# It crashes on its first run, and then on every tenth.
CRASHING = """echo >> $LOG
[ $(($(wc -l < $LOG) % 10)) != 1 ] || kill -SEGV $$
cp in out
"""
QUICK = ["--seed", "1", "--tolerance", "0.05"]


@pytest.fixture
def fit(service, tmp_path):
    (tmp_path / "normal").write_text(NORMAL)
    (tmp_path / "normal").chmod(0o755)

    def start(*words, **variables):
        variables = environment(**{"MARGINALD_URL": service.url} | variables)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([*MARGINALD, "fit", *words], cwd=tmp_path, env=variables, **pipes)

    def run(*words, **variables):
        command = start(*words, **variables)
        printed, errors = command.communicate(timeout=200)
        assert "Traceback" not in errors
        return command.returncode, printed, errors

    run.start = start
    return run


def ids_in(file):
    return [int(word) for word in file.read_text().split()] if file.exists() else []


def job_in(errors):
    return re.search(r"^Job (\w+):", errors, re.M)[1]


def test_the_manual_runs_as_written(service, tmp_path):
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/shell.md").read_text(), re.S)
    variables = environment(MARGINALD_URL=service.url)
    done = subprocess.run(
        ["sh", "-ec", "".join(blocks)], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    rows = {words[0]: words[1:] for words in map(str.split, done.stdout.splitlines()) if words}
    assert list(map(float, rows["rate"][:2] + rows["z"][:2])) == pytest.approx(
        [2, 1, 1, 1], abs=0.03
    )
    assert {"intercept", "dose", "site[south]"} <= rows.keys()
    page = (tmp_path / "report.html").read_text()
    assert "Converged" in page
    assert "<a " not in page


@pytest.mark.parametrize(("page", "power"), [("programs", 0), ("pest", -1), ("petab", 0)])
def test_a_recipe_gives_the_exact_posterior_in_the_shell_and_in_python(
    service, tmp_path, page, power
):
    """The three have one model and one set of data. The rate's prior is rate^`power`."""
    start, rate = np.meshgrid(np.linspace(16, 24, 200), np.linspace(0.3, 0.8, 200))
    data = {0: 20.3, 1: 12.4, 2: 6.9, 4: 3.1}
    squares = sum((y - start * np.exp(-rate * t)) ** 2 for t, y in data.items())
    weights = rate**power * np.exp(-squares / (2 * 0.5**2))
    text = (ROOT / f"docs/{page}.md").read_text()
    for language, command in (("bash", ["sh", "-ec"]), ("python", [sys.executable, "-c"])):
        code = "".join(re.findall(rf"```{language}\n(.*?)```", text, re.S))
        options = {"env": environment(MARGINALD_URL=service.url), "cwd": tmp_path, "text": True}
        done = subprocess.run([*command, code], capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        assert "Converged after" in done.stdout
        assert ("The priors are" in done.stderr) == (page != "programs")
        rows = {words[0]: words[1:3] for words in map(str.split, done.stdout.splitlines()) if words}
        for name, x in (("start", start), ("rate", rate)):
            mean, sd = np.average(x, weights=weights), np.cov(x.flat, aweights=weights.flat) ** 0.5
            assert list(map(float, rows[name])) == pytest.approx([mean, sd], abs=0.06 * sd)
    if page != "petab":
        *_, last = csv.DictReader((tmp_path / "predictions.csv").read_text().splitlines())
        forecast = np.average(start * np.exp(-6 * rate), weights=weights)
        assert float(last["fitted_q50"]) == pytest.approx(forecast, rel=0.03)


def test_json_alone_is_printed_and_no_word_meets_a_shell(fit, tmp_path):
    script = """BEGIN {
        if (ARGV[3] != "$(touch hacked); {y} *" || ARGV[4] != "--fixed=5") exit 9
        printf "{\\"log_density\\": %.17g, \\"derived\\": {\\"twice\\": %.17g}}\\n",
            -(ARGV[1] - 3)^2 / 8 + 3 * log(ARGV[2]) - 2 * ARGV[2], 2 * ARGV[1] }"""
    (tmp_path / "request.json").write_text('{"parameters": ["mu", "rate"]}', encoding="utf-16")
    words = ["--request", "request.json", "-p", "rate:0:", "-p", "n:5:5", "-j", "3", "--json"]
    program = ["awk", script, "{mu}", "{rate}", "$(touch hacked); {y} *", "--fixed={n}"]
    status, printed, errors = fit(*words, *QUICK, "--draws", "draws.csv", "--", *program)
    assert status == 0, errors
    result = json.loads(printed)
    assert result["derived"].pop()["mean"] == pytest.approx(6, abs=0.3)
    assert worst_error(result) < 0.05
    assert (tmp_path / "draws.csv").read_text().startswith("mu,rate,twice")
    assert not (tmp_path / "hacked").exists()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_runs_overlap_and_end_with_the_command(fit, service, tmp_path, number, status):
    words = ["-p", "x:-4:6", "--jobs", "3", "--request", "box.json"]
    (tmp_path / "stall").touch()
    (tmp_path / "box.json").write_text('{"method": {"name": "box", "support": "bounds"}}')
    command = fit.start(*words, "--", "./normal")
    until(lambda: len(ids_in(tmp_path / "sleepers")) >= 3)
    command.send_signal(number)
    errors = command.communicate(timeout=60)[1]
    assert command.returncode == status
    assert len(ids_in(tmp_path / "runs")) == 3
    started = ids_in(tmp_path / "runs") + ids_in(tmp_path / "sleepers")
    assert until(lambda: not any(map(is_alive, started)))
    assert f"--resume {job_in(errors)}" in errors
    assert fit("--cancel", job_in(errors))[0] == 0
    assert service.job(job_in(errors))["status"] == "cancelled"


def test_a_timeout_fails_the_job_which_goes_on_once_mended(fit, tmp_path):
    words = ["-p", "x", "--on-error", "fail", *QUICK]
    (tmp_path / "stall").touch()
    status, printed, errors = fit(*words, "--timeout", "0.5", "--", "./normal", "{x}")
    assert (status, printed) == (1, "")
    assert "took longer than the --timeout of 0.5 s" in errors
    assert until(lambda: not any(map(is_alive, ids_in(tmp_path / "sleepers"))))
    (tmp_path / "stall").unlink()
    status, printed, errors = fit(*words, "--resume", job_in(errors), "--", "./normal", "{x}")
    assert status == 0, errors
    assert float(printed.splitlines()[1].split()[1]) == pytest.approx(1, abs=0.1)
    assert fit("--resume", job_in(errors))[:2] == (0, printed)


def test_only_the_same_program_may_go_on_from_stored_values(fit, service):
    words = ["-p", "x", *QUICK]
    job_id = job_in(fit(*words, "--", "./normal")[2])
    shifted = ["awk", "BEGIN { print -(ARGV[1] - 2)^2 / 2 }"]
    for flags, program in (([], ["false"]), (words, shifted)):
        status, printed, errors = fit(*flags, "--resume", job_id, "--", *program)
        assert (status, printed) == (1, "")
        assert "--resume" in errors
    assert fit("--resume", job_id, "--", "sh", "normal")[0] == 0


def test_a_gradient_is_passed_on_in_the_order_of_the_parameters(fit, service):
    script = """BEGIN { x = ARGV[1]; y = ARGV[2]; OFMT = CONVFMT = "%.17g"
        print "{\\"log_density\\": " (-(x - 1)^2 / 2 - 2 * y^2) \\
            ", \\"gradient\\": {\\"y\\": " (-4 * y) ", \\"x\\": " (1 - x) "}}" }"""
    status, _, errors = fit("-p", "x", "-p", "y", "--gradient", *QUICK, "--", "awk", script)
    assert status == 0, errors
    table = service.http.get(f"/v1/jobs/{job_in(errors)}/evaluations.csv").text
    row = {name: float(cell) for name, cell in list(csv.DictReader(table.splitlines()))[-1].items()}
    assert [row["gradient[x]"], row["gradient[y]"]] == pytest.approx([1 - row["x"], -4 * row["y"]])


def test_a_program_that_crashes_now_and_then_is_calibrated(fit, tmp_path):
    (model := tmp_path / "model").mkdir()
    (model / "in.tpl").write_text("y\n{a}\n{a}\n")
    (model / "run").write_text(CRASHING)
    (tmp_path / "data.csv").write_text("y\n1\n2\n")
    words = ["-p", "a:-9:9", "--observations", "data.csv", "--noise", "sd=1", "--folder", "model"]
    words += ["--template", "in.tpl:in", "--output", "out", "-j", "3", *QUICK]
    variables = {"TMPDIR": str(tmp_path), "LOG": str(tmp_path / "log")}
    status, printed, errors = fit(*words, "--", "sh", "run", **variables)
    assert status == 0, errors
    mean, sd = map(float, printed.splitlines()[1].split()[1:3])
    assert (mean, sd) == pytest.approx((1.5, 0.5**0.5), abs=0.06)
    assert "The first run failed" in errors
    assert "Command: sh run" in errors
    assert 1 <= len(list(tmp_path.glob("marginald-*/run/in"))) <= 3
    assert not list(tmp_path.glob("marginald-run-*"))
    again = [*words[6:12], "--resume", job_in(errors), "--", "sh", "run"]  # with no --observations
    assert fit(*again, **variables)[:2] == (0, printed)


def test_a_result_that_has_not_converged_is_not_a_success(fit):
    words = ["eight-schools", "--seed", "1", "--tolerance", "1e-5", "--max-evaluations", "60"]
    status, printed, _ = fit(*words, "-p", "mu:4:4")
    assert status == 3
    assert "mu is fixed at 4.0" in printed
    assert "Not converged" in printed


def test_a_models_whole_command_can_be_repeated_to_go_on(fit, tmp_path):
    (tmp_path / "counts.csv").write_text("y\n3\n5\n4\n")
    (tmp_path / "request.json").write_text('{"model": "glm", "data": {"family": "poisson"}}')
    words = ["glm", "counts.csv", "--request", "request.json", *QUICK]
    words += ["--prior", "intercept=normal,mean=1,sd=0.01"]
    status, _, errors = fit(*words, "--max-evaluations", "12")
    assert status == 3, errors
    status, printed, errors = fit(*words, "--max-evaluations", "5000", "--resume", job_in(errors))
    assert status == 0, errors
    assert "keeps its own model, data and priors, seed" in errors
    assert float(printed.splitlines()[1].split()[2]) == pytest.approx(0.01, rel=0.1)
    assert "not of the model beta-4d" in fit("beta-4d", "--resume", job_in(errors))[2]


def test_a_prior_goes_on_the_parameter_of_a_model_that_is_a_callback(fit, service, callback):
    model = {"callback": callback.url, "parameters": PARAMETERS}
    service.http.put("/v1/models/for-the-shell", json=model).raise_for_status()
    words = ["for-the-shell", "-p", "mu", "--prior", "mu=normal,mean=-3,sd=2", "--json"]
    status, printed, errors = fit(*words, *QUICK)
    service.http.delete("/v1/models/for-the-shell")
    assert status == 0, errors
    assert json.loads(printed)["marginals"][0]["mean"] == pytest.approx(0, abs=0.2)


def test_with_no_url_it_starts_a_service_and_restarts_it(fit, tmp_path):
    local = {"MARGINALD_URL": "", "MARGINALD_PORT": "0", "MARGINALD_WORKERS": "1"}
    local["MARGINALD_DATA_DIR"] = str(tmp_path / "data")
    stop = [*MARGINALD, "local", "--stop"]
    (tmp_path / "stall").touch()
    command = fit.start("-p", "x", *QUICK, "--", "./normal", **local)
    try:
        (sleeper,) = until(lambda: ids_in(tmp_path / "sleepers"))
        subprocess.run(stop, env=environment(**local), check=True)
        (tmp_path / "stall").unlink()
        os.kill(sleeper, signal.SIGTERM)
        printed, errors = command.communicate(timeout=200)
        assert "Converged" in printed, errors
    finally:
        command.kill()
        subprocess.run(stop, env=environment(**local), check=True)


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("-p rate:0 -- ./normal", 2, "with both colons"),
        ("-p x ./normal {x}", 2, "Put -- before a program"),
        ("-p x -- normal", 1, "Write ./normal"),
        ("-p x -p y -- ./normal {x} {z}", 1, "lack {y}"),
        ("-p x:2:1 -- ./normal", 1, "Swap them"),
        ("-p x --report absent/report.html -- ./normal", 2, "a folder that exists"),
        ('-p x -- awk BEGIN{print"broken">"/dev/stderr";exit(4)}', 1, "status 4: broken"),
        ("glm absent.csv", 1, "Cannot read absent.csv"),
        ("glm normal --famly normal", 2, "--famly"),
        ("gml", 1, "'glm'"),
    ],
)
def test_a_slip_is_named(fit, words, status, said):
    done = fit(*words.split())
    assert done[:2] == (status, "")
    assert said in done[2]


def test_a_url_that_is_down_is_not_replaced(fit, tmp_path):
    url, folder = f"127.0.0.1:{free_port()}", tmp_path / "data"
    variables = {"MARGINALD_DATA_DIR": str(folder), "MARGINALD_PORT": "0"}
    status, _, errors = fit("eight-schools", "--url", f"http://me:secret@{url}", **variables)
    assert status == 1
    assert f"http://{url} does not answer" in errors
    assert not folder.exists()
