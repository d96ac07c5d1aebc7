"""Keep a working copy of a folder equal to the original, by copying only what differs."""

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from pathlib import Path

from marginald_client.programs.errors import SetupError

SCRATCH_PREFIX = "marginald-run-"
KEPT_PREFIX = "marginald-failed-"
_MOST_FILES = 100_000

_Stamp = tuple[int, ...]


class Mirror:
    """A copy that serves one run after another, so that a file which no run changes is copied once.

    Files are real copies. Through a link, a program that writes to one would reach the original.
    """

    def __init__(self, original: Path, copy: Path) -> None:
        self._original, self.copy = original, copy
        self._stamps: dict[str, tuple[_Stamp, _Stamp]] = {}

    def restore(self, left_out: Collection[str]) -> None:
        """Make the copy equal to the original, less the files `left_out` in any letter case."""
        lowered = {name.lower() for name in left_out}
        wanted = {name: at for name, at in listing(self._original) if name.lower() not in lowered}
        self.copy.mkdir(parents=True, exist_ok=True)
        present = set()
        for name, status in list(listing(self.copy, most=None)):
            if name in wanted and self._stamps.get(name) == (_stamp(wanted[name]), _stamp(status)):
                present.add(name)
            elif stat.S_ISDIR(status.st_mode):
                shutil.rmtree(self.copy / name, ignore_errors=True)
            else:
                (self.copy / name).unlink(missing_ok=True)
        for name, status in wanted.items():
            if name not in present or not os.path.lexists(self.copy / name):
                self._copy(name, status)
                self._stamps[name] = _stamp(status), _stamp((self.copy / name).lstat())

    def _copy(self, name: str, status: os.stat_result) -> None:
        source, target = self._original / name, self.copy / name
        if stat.S_ISDIR(status.st_mode):
            target.mkdir(exist_ok=True)
        elif stat.S_ISLNK(status.st_mode):
            end = Path(os.path.realpath(source))
            if end.is_relative_to(self._original):
                end = Path(os.path.relpath(end, source.parent))
            target.symlink_to(end)
        else:
            shutil.copy2(source, target)


def listing(folder: Path, most: int | None = _MOST_FILES) -> Iterator[tuple[str, os.stat_result]]:
    """Each file, link and folder within `folder`, by its path from there. Parents come first."""
    waiting, count = [""], 0
    while waiting:
        parent = waiting.pop()
        with os.scandir(folder / parent) as entries:
            found = sorted(entries, key=lambda entry: entry.name)
        for entry in found:
            if entry.name == ".git" or entry.name.startswith((SCRATCH_PREFIX, KEPT_PREFIX)):
                continue
            if most is not None and (count := count + 1) > most:
                raise SetupError(
                    f"{folder} has more than {most:,} files, and each run works in a copy of it. "
                    "Give a folder that holds only the model, with links to large data."
                )
            if entry.is_dir(follow_symlinks=False):
                waiting.append(f"{parent}{entry.name}/")
            elif not (entry.is_symlink() or entry.is_file()):
                continue
            yield parent + entry.name, entry.stat(follow_symlinks=False)


def _stamp(status: os.stat_result) -> _Stamp:
    if stat.S_ISDIR(status.st_mode):
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
