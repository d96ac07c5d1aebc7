"""A simulator in processes of its own."""

import os
import time

import cloudpickle
import pytest

from marginald_client.programs import RunError, SetupError
from marginald_service.fit.isolated import Isolated
from tests.support.service import is_alive


def fragile():
    class Fragile:
        def run(self, point):
            if point["x"] < 0:
                raise SetupError("No such x.")
            time.sleep(point["x"])
            return {"log_density": os.getpid()} if point["x"] != 0.01 else os._exit(9)

    return Fragile()


class ByValue:
    """Unpickles as the simulator, in a process that cannot import this file."""

    def __reduce__(self):
        return cloudpickle.loads, (cloudpickle.dumps(fragile()),)


def test_a_process_serves_many_runs_and_is_replaced_if_it_hangs_or_crashes():
    simulator = Isolated(ByValue(), timeout=1)
    first = simulator({"x": 0})
    with pytest.raises(SetupError, match="No such x"):
        simulator({"x": -1})
    assert simulator({"x": 0}) == first
    with pytest.raises(RunError, match="took longer than the --timeout of 1 s"):
        simulator({"x": 600})
    with pytest.raises(RunError, match="crashed"):
        simulator({"x": 0.01})
    last = simulator({"x": 0})
    simulator.close()
    assert not any(map(is_alive, (first, last)))
