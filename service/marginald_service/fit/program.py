"""Run the user's program at one point, and read its log density. No shell is involved."""

import asyncio
import json
import math
import os
import re
import shutil
import signal
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from marginald_service.fit.session import FitError

_LONGEST_LINE = 2**20
_LONGEST_QUOTE = 300
# Launchers such as mpirun need a moment after SIGTERM to end what they started.
_GRACE_SECONDS = 2
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan)", re.I)


@dataclass(frozen=True)
class Program:
    """`words` are the executable and its arguments, in which `{name}` stands for a value."""

    words: Sequence[str]
    timeout: float | None = None

    def check_exists(self) -> None:
        name = self.words[0]
        if shutil.which(name):
            return
        if not Path(name).is_file():
            advice = " Give it and each of its arguments as a word of its own." * (" " in name)
            raise FitError(f"There is no program {name!r}.{advice}")
        if not os.access(name, os.X_OK):
            raise FitError(f"{name} is not executable. Use `chmod +x`, or name its interpreter.")
        raise FitError(f"{name} is not on the PATH. Write ./{name} for the one in this folder.")

    def arguments(self, point: Mapping[str, float]) -> list[str]:
        """The words with the point's values. If they name no parameter, the values follow them."""
        values = {f"{{{name}}}": repr(float(x)).removesuffix(".0") for name, x in point.items()}
        executable, *words = self.words
        unused = [mark for mark in values if not any(mark in word for word in words)]
        if len(unused) == len(values):
            if stray := [word for word in words if re.fullmatch(r"(-\S+=)?\{\w+\}", word)]:
                raise FitError(f"{stray[0]} names no parameter. They are {' '.join(values)}.")
            return [*self.words, *values.values()]
        if unused:
            raise FitError(f"The program's arguments lack {unused[0]}. Name every parameter.")
        marks = re.compile("|".join(map(re.escape, values)))
        return [executable, *(marks.sub(lambda mark: values[mark[0]], word) for word in words)]

    async def evaluate(self, point: Mapping[str, float]) -> dict[str, Any]:
        """One record of a batch's answer: it has `log_density`, or else `error`."""
        # Files, unlike pipes, cost no memory and are not held open by what the program leaves.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            fault = await self._run(self.arguments(point), output, errors)
            if fault is None:
                if (record := read_record(line := _last_line(output))) is not None:
                    return record
                fault = (
                    f"printed {line[:_LONGEST_QUOTE]!r} last, which is not a number"
                    if line
                    else "printed nothing"
                )
            said = _tail(errors).strip()[-_LONGEST_QUOTE:]
            return {"error": f"The program {fault}" + (f": {said}" if said else ".")}

    async def _run(self, arguments: list[str], output: IO[bytes], errors: IO[bytes]) -> str | None:
        """What went wrong, or None if the program ended well."""
        try:
            process = await asyncio.create_subprocess_exec(
                *arguments,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                # Its children can then be ended with it, and Ctrl-C is not taken for its crash.
                start_new_session=True,
            )
        except OSError as error:
            raise FitError(
                f"Cannot run {arguments[0]}: {error.strerror}. A script needs a first line such as "
                "#!/usr/bin/env python3, with Unix line ends."
            ) from error
        try:
            status = await asyncio.wait_for(process.wait(), self.timeout)
        except TimeoutError:
            return f"took longer than the --timeout of {self.timeout:g} s"
        finally:
            if process.returncode is None:
                await _end(process)
        if status < 0:
            return f"was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"exited with status {status}" if status else None


def read_record(line: str) -> dict[str, Any] | None:
    """A printed line as a record of an answer, or None if it is not one.

    It is a number as C, Fortran, R or Python print it, or JSON that has `log_density`.
    """
    if line.startswith("{"):
        with suppress(ValueError, RecursionError):
            # Numbers travel as text, since strict JSON has no infinity.
            record = json.loads(line, parse_constant=str, parse_float=str)
            return dict(record) if "log_density" in record else None
        return None
    text = line.removeprefix("[1]").strip().replace("\N{MINUS SIGN}", "-")
    if text == "NA":
        return {"log_density": "NaN"}
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return {"log_density": value if math.isfinite(value) else str(value)}


def _tail(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_LINE))
    return file.read(_LONGEST_LINE).decode("utf-8-sig", errors="replace")


def _last_line(file: IO[bytes]) -> str:
    return "".join(_tail(file).strip().splitlines()[-1:]).strip()


async def _end(process: asyncio.subprocess.Process) -> None:
    """End the program and all that it started."""
    if os.name != "posix":
        process.kill()
    else:
        try:
            with suppress(ProcessLookupError, TimeoutError):
                os.killpg(process.pid, signal.SIGTERM)
                await asyncio.wait_for(process.wait(), _GRACE_SECONDS)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    await process.wait()
