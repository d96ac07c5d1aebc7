"""A small process that runs programs one at a time, and sees that none of their processes lasts.

It is run as a script, with the standard library alone. Each line of its input is a run, as JSON,
and each line of its output says how one ended. Its input closes when its client ends, even by
SIGKILL. It then ends the run under way and removes its scratch folder, which is its argument.

On Linux it adopts the orphans of its runs, so it finds them even in a session of their own.
Elsewhere it finds those that are still descendants, or in the run's session.
"""

import ctypes
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

# Launchers such as mpirun need a moment after SIGTERM to end what they started.
_GRACE_SECONDS = 2
# A process that waits for a dead disk, or that belongs to another user, cannot be killed.
_KILL_SECONDS = 10
_LOOK_SECONDS = 0.02
_PR_SET_CHILD_SUBREAPER = 36
_STOP, _EXITED = "stop", "exited"

_events: "queue.SimpleQueue[Any]" = queue.SimpleQueue()


def main(scratch: str) -> None:
    adopts = sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1) == 0
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: _events.put(_STOP))
    threading.Thread(target=_listen, daemon=True).start()
    try:
        while (run := _events.get()) != _STOP and (outcome := _run(run, adopts)):
            os.write(1, json.dumps(outcome).encode() + b"\n")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _listen() -> None:
    with suppress(ValueError):  # a line that the client's death cut short
        for line in sys.stdin.buffer:
            _events.put(json.loads(line))
    _events.put(_STOP)


def _run(run: dict[str, Any], adopts: bool) -> dict[str, Any] | None:
    """How the run ended, or None if it was stopped."""
    try:
        # Files, unlike pipes, cost no memory and are not held open by what the program leaves.
        with Path(run["stdout"]).open("wb") as output, Path(run["stderr"]).open("wb") as errors:
            process = subprocess.Popen(
                run["arguments"],
                cwd=run["folder"],
                env=run["variables"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                start_new_session=True,
            )
    except OSError as error:
        return {"errno": error.errno}
    threading.Thread(target=_report_exit, args=(process,), daemon=True).start()
    try:
        event = _events.get(timeout=run["timeout"])
    except queue.Empty:
        event = None
    _end_all(process, adopts)
    if event is None and _events.get() == _EXITED:
        return {"timed_out": True}
    return {"status": process.returncode} if event == _EXITED else None


def _report_exit(process: "subprocess.Popen[bytes]") -> None:
    process.wait()
    _events.put(_EXITED)


def _end_all(process: "subprocess.Popen[bytes]", adopts: bool) -> None:
    """Send SIGTERM to each process of the run, and SIGKILL to those that outlast the grace."""
    if sys.platform == "win32":
        if process.returncode is None:
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
        return
    start, is_warned = time.monotonic(), False
    while not (adopts and _has_no_child(process)) and time.monotonic() < start + _KILL_SECONDS:
        if not (members := _members(process.pid)) and not adopts:
            return
        is_late = time.monotonic() > start + _GRACE_SECONDS
        # What a handler of SIGTERM starts, in order to tidy up, is left alone during the grace.
        for pid in members if is_late or not is_warned else ():
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL if is_late else signal.SIGTERM)
        is_warned = True
        time.sleep(_LOOK_SECONDS)


def _has_no_child(process: "subprocess.Popen[bytes]") -> bool:
    """Collects the orphans that have ended. The program's own status is left to `process`."""
    try:
        while process.returncode is not None and os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return True
    return False


def _members(session: int) -> set[int]:
    """The processes that descend from this one, or are in the run's session."""
    parents = _parents()
    members = set()
    for pid in parents:
        with suppress(OSError):
            if os.getsid(pid) == session:
                members.add(pid)
    found = members | {os.getpid()}
    while found := {pid for pid, parent in parents.items() if parent in found} - members:
        members |= found
    return members


def _parents() -> dict[int, int]:
    """The parent of each process on this machine."""
    if sys.platform != "linux":
        with subprocess.Popen(["ps", "-Ao", "pid=,ppid="], stdout=subprocess.PIPE) as ps:
            rows = [line.split() for line in ps.communicate()[0].splitlines()]
        return {int(pid): int(parent) for pid, parent in rows if int(pid) != ps.pid}
    parents = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            parents[int(entry.name)] = int(
                (entry / "stat").read_bytes().rsplit(b")")[-1].split()[1]
            )
    return parents


if __name__ == "__main__":
    main(sys.argv[1])
