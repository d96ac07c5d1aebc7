"""`marginald jobs`: list a service's jobs with their sizes, and delete or prune them."""

import argparse
import math
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from marginald_service.remote import Remote, job_path

Job = dict[str, Any]

_STATES = ("succeeded", "failed", "cancelled", "interrupted")
_LONGEST_DESCRIPTION = 40


def run_jobs(command: argparse.ArgumentParser, words: list[str]) -> None:
    given = _parse(command, words)
    remote = Remote(given.url)
    if given.action == "delete":
        for job_id in given.ids:
            remote.call("DELETE", job_path(job_id))
            print(f"Deleted job {job_id}.")
    elif given.action == "prune":
        _prune(remote, given.older_than, given.status or _STATES[:3], given.yes)
    elif jobs := list(_jobs(remote)):
        print(_table(jobs), _total(jobs) + ".", sep="\n")
    else:
        print("There are no jobs.")


def _parse(command: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    actions = command.add_subparsers(dest="action", metavar="ACTION")
    listing = actions.add_parser("list", help="list them, newest first (the default)")
    delete = actions.add_parser("delete", help="erase jobs, with their evaluations")
    delete.add_argument("ids", nargs="+", metavar="ID")
    prune = actions.add_parser("prune", help="erase the old ones, after asking")
    prune.add_argument(
        "--older-than",
        type=_days,
        required=True,
        metavar="DAYS",
        help="those that ended more than this many days ago",
    )
    prune.add_argument(
        "--status",
        action="append",
        choices=_STATES,
        help="only these; by default all but interrupted, whose age counts from their start",
    )
    prune.add_argument("--yes", action="store_true", help="do not ask")
    for parser in (command, listing, delete, prune):
        default = None if parser is command else argparse.SUPPRESS
        parser.add_argument("--url", default=default, help="a service other than the local one")
    return command.parse_args(words)


def _days(text: str) -> float:
    try:
        if 0 <= (days := float(text.lower().rstrip("days "))) < math.inf:
            return days
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write a number of days, such as 90, not {text!r}")


def _jobs(remote: Remote) -> Iterator[Job]:
    query = {"limit": 1000}
    while True:
        page = remote.call("GET", "/v1/jobs", params=query).json()
        yield from page["jobs"]
        if page["next_cursor"] is None:
            return
        query["cursor"] = page["next_cursor"]


def _prune(remote: Remote, days: float, states: tuple[str, ...], is_sure: bool) -> None:
    now = datetime.now(UTC)
    old = [
        job
        for job in _jobs(remote)
        if _state(job) in states and (now - _date(job)).total_seconds() > days * 86_400
    ]
    if not old:
        print(f"No such job is older than {days:g} days.")
        return
    print(_table(old))
    if not is_sure and not _agrees(f"Delete {_total(old)}? This cannot be undone. [y/N] "):
        sys.exit("Nothing was deleted. To delete these without being asked, add --yes.")
    for job in old:
        remote.call("DELETE", job_path(job["id"]))
    print(f"Deleted {_total(old)}.")


def _agrees(question: str) -> bool:
    try:
        return sys.stdin.isatty() and input(question).strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _state(job: Job) -> str:
    return "interrupted" if job["progress"]["stage"] == "parked" else str(job["status"])


def _date(job: Job) -> datetime:
    return datetime.fromisoformat(job["ended_at"] or job["created_at"])


def _table(jobs: list[Job]) -> str:
    rows = [("ID", "Date", "Status", "Evaluations", "Size", "Kept until", "Label or parameters")]
    rows += [
        (
            job["id"],
            f"{_date(job).astimezone():%Y-%m-%d}",
            _state(job),
            f"{job['progress']['evaluations']:,}",
            _size(job["stored_bytes"]) if "stored_bytes" in job else "?",
            (job["expires_at"] or "")[:10] or ("you delete it" if job["ended_at"] else ""),
            _description(job),
        )
        for job in jobs
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(map("{:{}{}}".format, row, "<<<>><<", widths)).rstrip() for row in rows
    )


def _description(job: Job) -> str:
    text = job["label"] or job["model"] or ", ".join(job.get("parameters", ()))
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= _LONGEST_DESCRIPTION else text[: _LONGEST_DESCRIPTION - 3] + "..."


def _total(jobs: list[Job]) -> str:
    counted = f"{len(jobs):,} job{'s' * (len(jobs) != 1)}"
    size = sum(job.get("stored_bytes", 0) for job in jobs)  # the first releases do not tell it
    return f"{counted}, {_size(size)}" if size else counted


def _size(count: int) -> str:
    for unit, factor in (("GB", 1e9), ("MB", 1e6)):
        if count >= factor:
            return f"{count / factor:,.1f} {unit}"
    return f"{math.ceil(count / 1000)} kB"
