"""Run a simulator that computes in Python in processes of its own, one for each run under way."""

import multiprocessing
import os
import sys
import threading
from contextlib import suppress
from typing import Any

from marginald_client.programs import RunError, SetupError
from marginald_client.programs.simulator import Point, Record, Simulator

# A process loads its libraries and compiles its model during its first run.
_START_SECONDS = 120


class Isolated(Simulator):
    """Runs can then overlap, be ended after `timeout` seconds, and crash without harm."""

    def __init__(self, simulator: Simulator, timeout: float | None) -> None:
        self._simulator, self._timeout = simulator, timeout
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._all: set[_Process] = set()

    def run(self, point: Point) -> Record:
        with self._lock:
            process = self._idle.pop() if self._idle else _Process(self._simulator)
            self._all.add(process)
        answer = process.ask(point, self._timeout)
        with self._lock:
            if process in self._all:
                self._idle.append(process)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def fingerprint(self) -> str:
        return self._simulator.fingerprint()

    def close(self) -> None:
        with self._lock:
            processes, self._all, self._idle = self._all, set(), []
        for process in processes:
            process.kill()


class _Process:
    """It ends by itself when its pipe closes, as that does if the command is killed."""

    def __init__(self, simulator: Simulator) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(simulator, theirs), daemon=True)
        self._process.start()
        theirs.close()
        self._allowance = _START_SECONDS

    def ask(self, point: Point, timeout: float | None) -> Record | Exception:
        """The record, or the error that the run raised. It raises if the process is lost."""
        fault = "crashed"
        with suppress(EOFError, OSError):
            self._pipe.send(point)
            if self._pipe.poll(timeout and timeout + self._allowance):
                self._allowance = 0
                answer: Record | Exception = self._pipe.recv()
                return answer
            fault = f"took longer than the --timeout of {timeout:g} s"
        self.kill()
        self._pipe.close()
        raise RunError(f"The simulation {fault}.")

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(simulator: Simulator, pipe: Any) -> None:
    if sys.platform != "win32":
        os.setsid()  # Ctrl-C is then not taken for the simulation's crash
    with suppress(EOFError, ConnectionError):
        while True:
            point = pipe.recv()
            try:
                pipe.send(simulator.run(point))
            except (RunError, SetupError) as error:
                pipe.send(error)
