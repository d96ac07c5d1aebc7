"""The Julia package and its pages, in a real Julia."""

import os
import re
import subprocess
import xml.etree.ElementTree as ET

import pytest

from tests.support.callback import worst_error
from tests.support.service import ROOT, environment

pytestmark = pytest.mark.needs("julia")

# The tests reach no registry, so this has what we use of that package's interface.
LOG_DENSITY_PROBLEMS = """
module LogDensityProblems
struct LogDensityOrder{K} end
capabilities(::Type) = nothing
capabilities(object) = capabilities(typeof(object))
function dimension end
function logdensity end
function logdensity_and_gradient end
end
"""
PROBLEM = """
using Marginald
import LogDensityProblems

struct Problem{Order} end
slopes = Ref(0)
LogDensityProblems.capabilities(::Type{Problem{K}}) where K =
    LogDensityProblems.LogDensityOrder{K}()
LogDensityProblems.dimension(::Problem) = 2
LogDensityProblems.logdensity(::Problem, x) = -(x[1] - 3)^2 / 8 + 3 * log(abs(x[2])) - 2 * x[2]
function LogDensityProblems.logdensity_and_gradient(problem::Problem{1}, x)
    slopes[] += 1
    return LogDensityProblems.logdensity(problem, x), [-(x[1] - 3) / 4, 3 / x[2] - 2]
end

for order in 0:1
    println(marginals(Problem{order}(), (mu = nothing, rate = (0, Inf)); seed = 1).id)
end
println(slopes[])
println(join(first.(Marginald.unbounded(Problem{0}())), ","))
try marginals(Problem{0}(), [:a, :b, :c]) catch e println(e.msg) end
"""


@pytest.fixture
def run_julia(service, julia_library, tmp_path):
    """Runs Julia with these arguments, and gives what it prints."""

    def run(*arguments, **variables):
        variables = environment(MARGINALD_URL=service.url, **julia_library | variables)
        command = ["julia", "-O0", "--threads=2", *arguments]
        done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.timeout(400)
def test_the_package_passes_its_own_tests(run_julia):
    assert "Test Summary" in run_julia(ROOT / "clients/julia/test/runtests.jl")


def test_the_code_of_its_pages(run_julia, tmp_path):
    pages = [ROOT / "README.md", ROOT / "clients/julia/README.md", ROOT / "docs/julia.md"]
    blocks = [re.findall(r"```julia\n(.*?)```", page.read_text(), re.S) for page in pages]
    modules = [f"module Page{n}\n{''.join(code)}\nend\n" for n, code in enumerate(blocks)]
    assert "Converged after" in run_julia("-e", "".join(modules))
    assert "sigma" in ET.parse(tmp_path / "pairs.svg").getroot().itertext()
    assert "drug" in ET.parse(tmp_path / "bands.svg").getroot().itertext()


def test_a_log_density_problem_stands_for_the_function(run_julia, julia_library, service, tmp_path):
    package = tmp_path / "LogDensityProblems"
    (package / "src").mkdir(parents=True)
    (package / "src/LogDensityProblems.jl").write_text(LOG_DENSITY_PROBLEMS)
    (package / "Project.toml").write_text(
        'name = "LogDensityProblems"\nuuid = "6fdf6af0-433a-55f7-b3ed-c6c6e0b8df7c"\n'
    )
    path = f"{julia_library['JULIA_LOAD_PATH']}{os.pathsep}{package}"
    *job_ids, slopes, names, refusal = run_julia("-e", PROBLEM, JULIA_LOAD_PATH=path).splitlines()
    plain, sloped = map(service.result, job_ids)
    assert max(worst_error(plain), worst_error(sloped)) < 0.01
    assert int(slopes) >= sloped["evaluations"]
    assert "wrong_gradient" not in str(sloped["warnings"])
    assert names == "x[1],x[2]"
    assert "dimension 2, and 3 parameters" in refusal
