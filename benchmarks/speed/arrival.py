"""How long a new user waits for a first answer."""

import subprocess
import sys
from pathlib import Path

from benchmarks.speed.timing import in_turn, row, seconds
from tests.support.service import MARGINALD, environment

_IMPORTS = "import fastapi, numpy, scipy.optimize"
_FIRST_ANSWER = """
import time
from marginald_client import marginals
began = time.perf_counter()
fit = marginals(lambda x: -0.5 * (x @ x), ["a", "b"], seed=1, progress=False)
assert fit.converged
print(time.perf_counter() - began)
"""


def first_answer(folder: Path, repeats: int = 5) -> tuple[str, ...]:
    """A whole Python program with no service running, against what it cannot avoid.

    The job's own time is that of the same call once the service is warm and its URL is given.
    """
    variables = environment(MARGINALD_DATA_DIR=str(folder), MARGINALD_PORT="0")

    def run(*command: str, **more: str) -> str:
        return subprocess.check_output(command, env=variables | more, text=True).strip()

    def cold() -> float:
        run(*MARGINALD, "local", "--stop")
        return seconds(lambda: run(sys.executable, "-c", _FIRST_ANSWER))

    def allowed() -> float:
        job = run(sys.executable, "-c", _FIRST_ANSWER, MARGINALD_URL=run(*MARGINALD, "local"))
        return 3 * seconds(lambda: run(sys.executable, "-c", _IMPORTS)) + float(job)

    try:
        taken, limit = in_turn(cold, allowed, repeats)
    finally:
        run(*MARGINALD, "local", "--stop")
    what = "A first answer with no service / 3 imports of FastAPI, numpy and scipy, and the job"
    return row(what, taken, limit, "≤ 1")
