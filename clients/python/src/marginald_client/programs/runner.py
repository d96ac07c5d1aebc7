"""Make one run: restore its folder, write its inputs, run the command and read its answer."""

import errno
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import stat
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from marginald_client.programs.errors import OutputError, RunError, SetupError
from marginald_client.programs.mirror import listing
from marginald_client.programs.outputs import Output, tail
from marginald_client.programs.simulator import Point, Record
from marginald_client.programs.slots import Slot, explain, slots_of
from marginald_client.programs.templates import Template, write_inputs

Reader = Callable[[Path, Path], Record]
"""Takes a run's folder and the file of what it printed."""

_LONGEST_QUOTE = 300
_LONGEST_REPORTED = 2000
# Past this, a fingerprint knows files by their size and date.
_MOST_HASHED_BYTES = 2**26
_PATH_UPWARD = re.compile(r"(?<![\w./])(?:\.\./)+[^\s'\";&|<>]+")


@dataclass(frozen=True)
class Runner:
    """With no `folder`, runs work in the current folder and have no files of their own."""

    folder: Path | None
    templates: tuple[Template, ...] = ()
    outputs: tuple[Output, ...] = ()
    timeout: float | None = None
    writes_exponents: bool = True
    _key: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    def __post_init__(self) -> None:
        if self.timeout is not None and not 0 < self.timeout < math.inf:
            raise SetupError(
                f"The timeout must be a number of seconds above 0, not {self.timeout}."
            )
        targets = Counter(template.target for template in self.templates)
        if twice := [target for target, count in targets.items() if count > 1]:
            raise SetupError(f"Two templates write {twice[0]}. Give each its own file.")

    def run(self, arguments: Sequence[str], values: Point, read: Reader) -> Record:
        """Raises `RunError` if this run failed, and `SetupError` if any other would too."""
        slots = slots_of(self._key, self.folder)
        with slots.take() as slot:
            folder = self._prepare(slot, arguments, values)
            variables = dict(os.environ)
            if slot.mirror:  # Windows finds a program in the current folder, and cases rely on it
                path = os.pathsep.join([variables.get("PATH", os.defpath), str(folder)])
                variables |= {"PWD": str(folder), "PATH": path}
            outcome = slot.run(arguments, folder, variables, self.timeout)
            if "errno" in outcome:
                raise SetupError(_cannot_start(arguments[0], outcome["errno"]))
            if (fault := self._fault(outcome)) is None:
                try:
                    return read(folder, slot.stdout)
                except OutputError as error:
                    fault = str(error)
            keeps = slot.mirror is not None and slots.may_keep()
            raise _failure(fault, arguments, outcome, slot, folder, keeps)

    def close(self) -> None:
        slots_of(self._key, self.folder).close()

    def fingerprint(self, words: Sequence[str], *more: Any) -> str:
        """A digest of the command, the files that it names, the folder's files, and `more`."""
        digest = hashlib.sha256(repr((words, self.templates, self.outputs, more)).encode())
        named = [shutil.which(words[0]) or words[0], *words[1:]]
        if self.folder:
            own = set(self._own_files())
            named += [name for name, _ in listing(self.folder) if name not in own]
        room = _MOST_HASHED_BYTES
        for name in named:
            with suppress(OSError, ValueError):
                status = (path := (self.folder or Path()) / name).stat()
                if stat.S_ISREG(status.st_mode) and status.st_size <= room:
                    room -= status.st_size
                    digest.update(hashlib.sha256(path.read_bytes()).digest())
                elif stat.S_ISREG(status.st_mode):
                    digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
        return digest.hexdigest()

    def _own_files(self) -> list[str]:
        """Those that each run gets or writes anew. An old output is thus never in its folder."""
        return [each.target for each in self.templates] + [each.name for each in self.outputs]

    def _prepare(self, slot: Slot, arguments: Sequence[str], values: Point) -> Path:
        if slot.mirror is None:
            return Path.cwd()
        try:
            slot.mirror.restore(self._own_files())
            for path in _PATH_UPWARD.findall(" ".join(arguments)):
                slot.link_outside(path)
            write_inputs(self.templates, values, slot.mirror.copy, exponent=self.writes_exponents)
        except OSError as error:
            raise SetupError(
                f"Cannot copy or write {error.filename or self.folder}: {explain(error.errno)}"
            ) from error
        return slot.mirror.copy

    def _fault(self, outcome: dict[str, Any]) -> str | None:
        if outcome.get("timed_out"):
            return f"took longer than the --timeout of {self.timeout:g} s"
        if (status := outcome["status"]) < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}" if status else None


def _cannot_start(program: str, number: int) -> str:
    advice = ""
    if number in (errno.ENOEXEC, errno.ENOENT):
        advice = " A script needs a first line such as #!/usr/bin/env python3, with Unix line ends."
    elif number == errno.EACCES:
        advice = " Use `chmod +x`, and see that TMPDIR is a place where programs may run."
    return f"Cannot run {program}: {explain(number)}{advice}"


def _failure(
    fault: str,
    arguments: Sequence[str],
    outcome: dict[str, Any],
    slot: Slot,
    folder: Path,
    keeps: bool,
) -> RunError:
    printed, said = (tail(file, _LONGEST_REPORTED) for file in (slot.stdout, slot.stderr))
    kept = None
    with suppress(OSError):
        kept = str(slot.keep()) if keeps else None
    report = [
        f"Command: {shlex.join(arguments)}",
        f"Folder: {kept or folder}",
        f"Exit status: {outcome.get('status', 'none, since it was stopped')}",
    ]
    for stream, text in (("output", printed), ("error", said)):
        indented = "".join(f"\n    {line}" for line in text.splitlines())
        report.append(f"Standard {stream}:{indented or ' nothing'}")
    message = f"The program {fault}" + (f": {said[-_LONGEST_QUOTE:]}" if said else ".")
    return RunError(message, "\n".join(report), kept)
