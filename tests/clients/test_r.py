"""The R package and the plumber example, in a real R."""

import io
import re
import subprocess

import numpy as np
import pytest
from scipy import special

from tests.support.service import ROOT, Process, environment, free_port, is_listening, until

pytestmark = pytest.mark.needs("R")

BY_PULL = """
design <- cbind(1, mtcars$wt, mtcars$hp / 100)
log_density <- function(b) {
  sum(dbinom(mtcars$am, 1, plogis(design %*% b), log = TRUE), dnorm(b, 0, 10, log = TRUE))
}
cat(marginald::marginals(log_density, c("a", "b", "c"), seed = 1)$id)
"""


def mtcars_cdfs(run_r):
    """By a grid, in coordinates that follow the correlation."""
    am, wt, hp = np.loadtxt(io.StringIO(run_r("write(t(mtcars[c('am', 'wt', 'hp')]), '', 3)"))).T
    design = np.array([wt**0, wt, hp / 100]) * (2 * am - 1)
    centre, root = np.array([15.0, -7.0, 3.0]), np.diag([6.0, 3.0, 2.0])
    steps = np.stack(np.meshgrid(*[np.linspace(-6, 6, 60)] * 3), axis=-1).reshape(-1, 3)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]  # no ties in a marginal
    for _ in range(3):
        points = centre + steps @ turn @ root.T
        weights = special.softmax(
            special.log_expit(points @ design).sum(axis=1) - (points**2).sum(axis=1) / 200
        )
        centre, root = weights @ points, np.linalg.cholesky(np.cov(points.T, aweights=weights))
    orders = np.argsort(points, axis=0).T
    return [(x[order], weights[order].cumsum()) for x, order in zip(points.T, orders, strict=True)]


@pytest.mark.timeout(600)
def test_the_package_passes_its_checks_against_the_live_service(service, run_r, tmp_path):
    # An empty repository, or the check would look for the package's dependencies online.
    (tmp_path / "src/contrib").mkdir(parents=True)
    (tmp_path / "src/contrib/PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "file://{tmp_path}"))\n')
    variables = environment(MARGINALD_URL=service.url, R_PROFILE_USER=str(tmp_path / "profile"))
    options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True}
    subprocess.run(["R", "CMD", "build", ROOT / "clients/r"], check=True, **options)
    done = subprocess.run(
        ["R", "CMD", "check", "--no-manual", "--run-donttest", *tmp_path.glob("*.tar.gz")],
        **options,
    )
    assert "Status: OK" in done.stdout, done.stdout + done.stderr
    assert "unable to access" not in done.stdout + done.stderr
    assert (
        "FAIL 0 | WARN 0 | SKIP 0"
        in (tmp_path / "marginald.Rcheck/tests/testthat.Rout").read_text()
    )
    # The manual's recipe for TMB is marked `R` so that it runs only here, with its model compiled.
    (recipe,) = re.findall(r"```R\n(.*?)```", (ROOT / "docs/r.md").read_text(), re.S)
    printed = run_r(f'library(marginald)\nsetwd("marginald.Rcheck/tests/testthat")\n{recipe}')
    assert re.search(r"Converged after.*difference.*effect\[4\]", printed, re.S)


def test_mtcars_by_pull_and_by_plumber_matches_a_grid(service, run_r, tmp_path):
    port = free_port()
    with Process(["Rscript", ROOT / "examples/callback.R", port], tmp_path / "log"):
        until(lambda: is_listening(port))
        url = f"http://127.0.0.1:{port}/log-density"
        served = service.solve({"callback": url, "parameters": ["a", "b", "c"], "seed": 1})
    truths = mtcars_cdfs(run_r)
    for result in (served, service.result(run_r(BY_PULL))):
        assert result["converged"]
        for table, truth in zip(result["marginals"], truths, strict=True):
            assert np.interp(table["x"], *truth) == pytest.approx(table["cdf"], abs=0.01)
