"""Places for runs: each has a supervisor process and a scratch folder, and serves many runs."""

import errno
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from marginald_client.programs.errors import RunError, SetupError
from marginald_client.programs.mirror import KEPT_PREFIX, SCRATCH_PREFIX, Mirror

FILES_PER_SLOT = 2
"""The file descriptors that a slot holds open in this process."""
_MOST_KEPT = 3
_SUPERVISOR = Path(__file__).with_name("supervisor.py")


class Slot:
    """Runs one program at a time, in a copy of `original` if there is one."""

    def __init__(self, original: Path | None) -> None:
        self._original = original
        self._scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX)).resolve()
        self.stdout, self.stderr = self._scratch / "stdout.txt", self._scratch / "stderr.txt"
        # The copy lies as deep as the original, so that ../bin can be linked beside it.
        self._root = self._scratch / "copy"
        self.mirror = (
            Mirror(original, self._root.joinpath(*original.parts[1:])) if original else None
        )
        try:
            self._supervisor = subprocess.Popen(
                [sys.executable, "-I", "-S", _SUPERVISOR, self._scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                # Ctrl-C is then not taken for the program's crash.
                start_new_session=True,
            )
        except OSError:
            self._scratch.rmdir()
            raise

    def link_outside(self, path: str) -> None:
        """Let a path such as `../bin/model` lead to the same file from the copy."""
        assert self._original is not None
        end = Path(os.path.normpath(self._original / path))
        for place in [*reversed(end.parents), end]:
            link = self._root.joinpath(*place.parts[1:])
            if not os.path.lexists(link) and place.exists():
                link.symlink_to(place)
            if link.is_symlink() or place == self._original:
                return

    def run(
        self, arguments: Sequence[str], folder: Path, variables: Mapping[str, str], timeout: Any
    ) -> dict[str, Any]:
        """How the run ended: with a `status`, `timed_out`, or with an `errno` at its start."""
        run = {"arguments": arguments, "folder": folder, "variables": variables, "timeout": timeout}
        run |= {"stdout": self.stdout, "stderr": self.stderr}
        line = json.dumps(run, default=os.fspath).encode() + b"\n"
        assert self._supervisor.stdin is not None
        assert self._supervisor.stdout is not None
        with suppress(OSError, ValueError):
            while line:
                line = line[self._supervisor.stdin.write(line) :]
            return dict(json.loads(self._supervisor.stdout.readline()))
        self.stop()
        raise RunError("The run was stopped from outside.")

    def keep(self) -> Path:
        """Move the last run's folder, and what it printed, to where it is not cleaned away."""
        assert self.mirror is not None
        kept = Path(tempfile.mkdtemp(prefix=KEPT_PREFIX, dir=self._scratch.parent))
        folder = self.mirror.copy.rename(kept / "run")
        for printed in (self.stdout, self.stderr):
            printed.rename(kept / printed.name)
        return folder

    @property
    def is_usable(self) -> bool:
        assert self._supervisor.stdin is not None
        return not self._supervisor.stdin.closed and self._supervisor.poll() is None

    def stop(self) -> None:
        """Have the supervisor end its run and remove the scratch folder. It does not wait."""
        assert self._supervisor.stdin is not None
        self._supervisor.stdin.close()

    def join(self) -> None:
        assert self._supervisor.stdout is not None
        self._supervisor.wait()
        self._supervisor.stdout.close()
        shutil.rmtree(self._scratch, ignore_errors=True)  # a copy may have been under way


class Slots:
    """The slots of one program in this process: as many as have been needed at once."""

    def __init__(self, original: Path | None) -> None:
        self._original, self._lock = original, threading.Lock()
        self._idle: list[Slot] = []
        self.all: set[Slot] = set()
        self._n_kept = 0

    @contextmanager
    def take(self) -> Iterator[Slot]:
        slot = self._idle_or_new()
        try:
            yield slot
        except (RunError, SetupError):
            raise
        except BaseException:
            slot.stop()  # it may be in the middle of a run
            raise
        finally:
            if not slot.is_usable:
                slot.join()
            with self._lock:
                self._idle.append(slot)

    def may_keep(self) -> bool:
        """Whether one more failed run's folder is to be kept."""
        with self._lock:
            self._n_kept += 1
            return self._n_kept <= _MOST_KEPT

    def close(self) -> None:
        with self._lock:
            slots, self.all, self._idle, self._n_kept = self.all, set(), [], 0
        for slot in slots:
            slot.stop()
        for slot in slots:
            slot.join()

    def _idle_or_new(self) -> Slot:
        with self._lock:
            while self._idle:
                if (slot := self._idle.pop()).is_usable:
                    return slot
                self.all.discard(slot)
            try:
                self.all.add(slot := Slot(self._original))
            except OSError as error:
                raise SetupError(f"Cannot start a run: {explain(error.errno)}") from error
            return slot


def explain(number: int | None) -> str:
    """An error of the system, with its remedy if it means that something has run out."""
    remedies = {
        errno.EMFILE: " Run fewer at once, or raise `ulimit -n`.",
        errno.ENFILE: " Run fewer at once.",
        errno.EAGAIN: " Run fewer at once, or raise `ulimit -u`.",
        errno.ENOMEM: " Run fewer at once.",
        errno.ENOSPC: f" Runs work in {tempfile.gettempdir()}. Set TMPDIR to a place with room.",
    }
    return f"{os.strerror(number or 0)}.{remedies.get(number or 0, '')}"


# By a key that pickling keeps, since a pool may unpickle a program anew for each of its runs.
_registry: dict[str, Slots] = {}


def slots_of(key: str, original: Path | None) -> Slots:
    return _registry.setdefault(key, Slots(original))


def _forget_in_child() -> None:
    """A fork's copies of the pipes would hide from the supervisors that their client has ended."""
    for slots in _registry.values():
        for slot in slots.all:
            slot.stop()
    _registry.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_in_child)
