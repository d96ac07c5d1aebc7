"""Take the dates of expiry from a data folder's jobs, before its server starts.

Redis deletes a key whose date has passed as soon as it has loaded its data, and no command can
save such a key. But while it replays its log, nothing expires. So the script that removes the
dates is written into the log.
"""

import mmap
import os
from contextlib import suppress
from pathlib import Path

from marginald_worker.store.script import FOR_GOOD_SECONDS, KEEP_FOR_GOOD

_RECORD = "retention.txt"
_END_OF_TRANSACTION = b"*1\r\n$4\r\nEXEC\r\n"


def recorded_retention(folder: Path) -> float | None:
    """The retention with which the folder was last opened. The first releases kept no record."""
    with suppress(OSError, ValueError):
        return float((folder / _RECORD).read_text())
    return None


def apply_retention(folder: Path, seconds: float) -> None:
    """For a folder that the caller has locked, and in which no server runs."""
    if seconds == recorded_retention(folder):
        return
    if seconds >= FOR_GOOD_SECONDS and (log := _last_log(folder)):
        _insert(log, _command(b"EVAL", KEEP_FOR_GOOD.encode(), b"0"))
    (folder / _RECORD).write_text(f"{seconds}\n")


def _last_log(folder: Path) -> Path | None:
    """Redis 6.2 has one file. Later servers list theirs, as `file NAME seq NUMBER type KIND`."""
    manifest, single = folder / "appendonlydir/appendonly.aof.manifest", folder / "appendonly.aof"
    if not manifest.exists():
        return single if single.exists() else None
    lines = map(str.split, manifest.read_text().splitlines())
    files = [dict(zip(words[::2], words[1::2], strict=False)) for words in lines]
    names = [file["file"] for file in files if file.get("type") == "i"]
    return manifest.with_name(names[-1]) if names else None


def _insert(log: Path, command: bytes) -> None:
    """A crash may have cut the log's last write short, so the command goes before what is in doubt.

    That is all after the last whole transaction. Every job gets its date in a transaction.
    """
    with log.open("r+b") as file:
        size = place = file.seek(0, os.SEEK_END)
        if size:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                if (last := content.rfind(_END_OF_TRANSACTION)) >= 0:
                    place = last + len(_END_OF_TRANSACTION)
                elif content[:1] == b"*":  # not a snapshot, which only commands may follow
                    place = 0
        file.seek(place)
        rest = file.read()
        file.seek(place)
        file.write(command + rest)
        file.flush()
        os.fsync(file.fileno())


def _command(*words: bytes) -> bytes:
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in words)
