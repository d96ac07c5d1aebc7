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

import dask
import numpy as np
import pytest
from distributed import Client

import marginald as client
from marginald_client.engine import DIED
from marginald_client.function import UserFunction
from marginald_client.pools import engine_for
from marginald_client.service import Service
from tests.clients.python.usual import BOUNDS, LINE, SLOPE, at_point, exact_slope, is_right, line
from tests.support.service import is_alive, until

pytestmark = pytest.mark.usefixtures("_shared_service")
SPAWN = multiprocessing.get_context("spawn")
# Its one round has a known width, whatever the adaptive method asks for.
ONE_ROUND = {"method": {"name": "box", "support": "bounds", "points": 256}, "tolerance": 0.5}


def killing_one_worker(folder):
    """A closure, which notes who calls it and kills the first process to make three calls."""

    def simulate(x):
        with (log := Path(folder, f"{os.getpid()}.pid")).open("a") as file:
            file.write(".")
        if log.stat().st_size == 3 and not Path(folder, "killed").exists():
            Path(folder, "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[0] * np.arange(1, 5)

    return simulate


def callers(folder):
    return [int(path.stem) for path in folder.glob("*.pid")]


def calibrates(simulator, **how):
    """Whether it finds the known answer, when no failed point is asked again."""
    fit = client.calibrate(simulator, SLOPE, LINE, modes="one", retries=0, seed=1, **how)
    return is_right(fit, exact_slope()) and not fit.warnings


def at_each(engine, function, values):
    points = np.array(values, dtype=float)[:, None]
    answers = engine.evaluate_widely(UserFunction(function), points)
    return [getattr(answer, "message", answer) for answer in answers]


def test_a_number_of_processes_survives_a_killed_one_and_leaves_none(tmp_path):
    assert calibrates(killing_one_worker(tmp_path), pool=2)
    assert (tmp_path / "killed").exists()
    assert os.getpid() not in callers(tmp_path)
    until(lambda: not any(map(is_alive, callers(tmp_path))))


def test_a_process_that_grows_by_over_300_mb_goes_on():
    def grows(point, kept=[]):  # noqa: B006
        if point[0] == 0:
            kept.append(np.ones(45_000_000))
            time.sleep(1.1)  # loky looks for leaks once a second
        return len(kept)

    with engine_for(1, None, None) as engine:
        assert at_each(engine, grows, [0, 1, 2]) == [1, 1, 1]


def test_a_crash_on_a_dask_worker_fails_no_point_beside_it():
    def function(point):
        time.sleep(0.2 if point[0] == 1 else 0.6)
        return os._exit(1) if point[0] == 1 else point[0]

    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(host="127.0.0.1", **options) as cluster,
    ):
        assert calibrates(lambda x: x[0] * np.arange(1, 5), pool=cluster)
        with engine_for(cluster.get_executor(), None, None) as engine:
            assert engine.width() == 2
            assert at_each(engine, function, [1, 2]) == [DIED, 2]


@pytest.mark.parametrize("most_tasks", [None, 2])
def test_a_multiprocessing_pool_notices_a_worker_that_exits_with_status_0(most_tasks):
    def stops(point):
        return os._exit(0) if point[0] == 1 else point[0]

    with SPAWN.Pool(2, maxtasksperchild=most_tasks) as pool:
        with engine_for(pool, None, None) as engine:
            assert at_each(engine, stops, [0, 1, 2, 3]) == [0, DIED, 2, 3]
        assert most_tasks or calibrates(lambda x: x[0] * np.arange(1, 5), pool=pool)
        pool.close()
        pool.join()


def test_an_executor_of_processes_takes_a_lambda():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        assert calibrates(lambda x: x[0] * np.arange(1, 5), pool=pool)


def test_anything_with_map_and_the_request_has_its_width(monkeypatch):
    requests, create = [], Service.create
    monkeypatch.setattr(Service, "create", lambda *a: requests.append(a[2]) or create(*a))
    assert calibrates(line, pool=SimpleNamespace(map=map), workers=3)
    assert calibrates(line)
    assert [request.get("workers") for request in requests] == [3, None]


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
        answers = engine.evaluate(UserFunction(function), np.arange(5.0)[:, None])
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
