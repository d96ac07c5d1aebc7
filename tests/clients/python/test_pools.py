"""The Python client's ways to evaluate several points at once, on real processes."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

import marginald as client
from marginald_client.function import LogDensity
from marginald_client.pools import engine_for
from tests.clients.python.usual import BOUNDS, at_point, is_right
from tests.support.service import is_alive, until

pytestmark = pytest.mark.usefixtures("_shared_service")
SPAWN = multiprocessing.get_context("spawn")
# Its one round has a known width, whatever the adaptive method asks for.
ONE_ROUND = {"method": {"name": "box", "support": "bounds", "points": 256}, "tolerance": 0.5}


def killing_one_worker(folder):
    """A closure, which notes who calls it and kills the first process to make ten calls."""

    def function(point):
        with (log := Path(folder, f"{os.getpid()}.pid")).open("a") as file:
            file.write(".")
        if log.stat().st_size == 10 and not Path(folder, "killed").exists():
            Path(folder, "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return at_point(point)

    return function


def callers(folder):
    return [int(path.stem) for path in folder.glob("*.pid")]


def test_a_number_of_processes_survives_a_killed_one_and_leaves_none(undisturbed, tmp_path):
    fit = client.marginals(killing_one_worker(tmp_path), BOUNDS, pool=2, seed=1)
    assert fit.result == undisturbed
    assert (tmp_path / "killed").exists()
    assert os.getpid() not in callers(tmp_path)
    until(lambda: not any(map(is_alive, callers(tmp_path))))


def test_a_dask_cluster_survives_a_killed_worker(undisturbed, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as dask:
        for pool in (dask, dask.get_executor()):
            with engine_for(pool, None, None) as engine:
                assert engine.width() == 2
        fit = client.marginals(killing_one_worker(tmp_path), BOUNDS, pool=dask, seed=1)
    assert fit.result == undisturbed
    assert (tmp_path / "killed").exists()
    assert len(callers(tmp_path)) >= 2


def test_a_multiprocessing_pool_survives_a_killed_worker(undisturbed, tmp_path):
    with SPAWN.Pool(2) as pool:
        fit = client.marginals(killing_one_worker(tmp_path), BOUNDS, pool=pool, seed=1)
    assert fit.result == undisturbed
    assert (tmp_path / "killed").exists()


def test_an_executor_of_processes_takes_a_lambda(undisturbed):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        fit = client.marginals(lambda x: at_point(x), BOUNDS, pool=pool, seed=1)
    assert fit.result == undisturbed


def test_anything_with_map(undisturbed):
    pool = SimpleNamespace(map=map)
    assert client.marginals(at_point, BOUNDS, pool=pool, workers=3, seed=1).result == undisturbed


@pytest.mark.filterwarnings("ignore::marginald.NotConvergedWarning")
def test_one_slow_point_idles_no_other_worker_and_keeps_its_lease():
    seen, lock = [], threading.Lock()

    def function(point):
        with lock:
            seen.append(tuple(point))
            is_first = len(seen) == 1
        if is_first:
            until(lambda: len(seen) > 200)
            time.sleep(3)  # longer than the shared service's lease
        return -(point @ point)

    with ThreadPoolExecutor(4) as pool:
        fit = client.marginals(function, [(-4, 4)] * 2, pool=pool, on_error="fail", **ONE_ROUND)
    assert len(seen) == fit.evaluations


def test_a_crash_or_a_hang_costs_only_its_own_point():
    def function(point):
        if point[0] == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(600 * (point[0] == 2))
        return sys.exit(2) if point[0] == 3 else point[0]

    with engine_for(1, None, timeout=3) as engine:
        answers = engine.evaluate(LogDensity(function), np.arange(5.0)[:, None])
    first, crash, hang, exits, last = answers
    assert (first, exits.message, last) == (0, "SystemExit: 2", 4)
    assert "died" in crash.message
    assert "no answer within 3 s" in hang.message


def test_an_exception_in_a_process_keeps_its_traceback():
    def broken(point):
        return {}["absent"]

    with pytest.raises(client.FunctionError, match="KeyError") as failure:
        client.marginals(broken, BOUNDS, pool=1)
    assert "in broken" in failure.value.__cause__.__notes__[0]


def test_a_pool_that_cannot_run_the_function_leaves_the_job_open_with_the_reason(service):
    with pytest.raises(client.FunctionError, match="cannot be sent to a process") as failure:
        client.marginals(lambda x, _: at_point(x), BOUNDS, args=threading.Lock(), pool=2, seed=1)
    assert "cannot be sent" in service.job(failure.value.job_id)["client_error"]
    assert is_right(client.resume(failure.value.job_id, at_point))


@pytest.mark.parametrize(
    "arguments", [{"pool": 0}, {"pool": "4"}, {"workers": 1.5}, {"timeout": 0}]
)
def test_senseless_arguments_are_refused_by_name(arguments):
    with pytest.raises(ValueError, match=f"`{next(iter(arguments))}` must be"):
        client.marginals(at_point, BOUNDS, **arguments)
