"""What 16 workers gain on a slow function in R and in Julia."""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.timing import row
from tests.support.service import ROOT, Service, environment

# Each prints its seconds and its evaluations. The posterior is five gammas, of shapes 2 to 6.
_R = """
slow <- function(p, delay) {{ Sys.sleep(delay); sum(dgamma(p$x, 2:6, log = TRUE)) }}
x <- marginald::parameter(lower = 0, size = 5)
engine <- list({engine})
arguments <- c(list(slow, list(x = x), delay = {delay}, seed = 1), engine)
taken <- system.time(fit <- do.call(marginald::marginals, arguments))
stopifnot(fit$converged)
cat(taken[["elapsed"]], fit$evaluations)
"""
_JULIA = """
using Marginald
slow(p, delay) = (Libc.systemsleep(delay); sum((1:5) .* log.(p.x) .- p.x))
solve(delay) = marginals(slow, (x = (lower = 0, size = 5),); args = delay, {engine}, seed = 1)
solve(0.0)  # compiles
taken = @elapsed fit = solve({delay})
@assert fit.converged
print(taken, " ", fit.evaluations)
"""
_ENGINES = {
    "R, cores": (["Rscript"], _R, "cores = 16"),
    "R, a cluster": (["Rscript"], _R, "cluster = parallel::makeCluster(16)"),
    "Julia, threads": (["julia", "--threads=16,1"], _JULIA, "parallel = :threads"),
}


def sixteen_workers(folder: Path, delay: float) -> Iterator[tuple[str, ...]]:
    """A row for each engine. One worker is taken to need its sleep and nothing more."""
    julia_path = f"{ROOT / 'clients/julia'}{os.pathsep}@stdlib"
    with Service(folder) as service:
        service.solve({"model": "eight-schools", "seed": 1})  # the worker's imports
        variables = environment(
            MARGINALD_URL=service.url, R_LIBS=str(folder), JULIA_LOAD_PATH=julia_path
        )
        install = ["R", "CMD", "INSTALL", str(ROOT / "clients/r")]
        subprocess.run(install, env=variables, check=True, capture_output=True)
        for name, (command, code, engine) in _ENGINES.items():
            script = folder / "script"
            script.write_text(code.format(engine=engine, delay=float(delay)))
            printed = subprocess.check_output([*command, script], env=variables, text=True)
            taken, evaluations = map(float, printed.split())
            what = f"{name}: 5 parameters at {delay:g} s a point, the sleep added up / 16 workers"
            yield row(what, evaluations * delay, taken, "≥ 10")
