"""What the command shows: a job's progress, and a result as a table."""

import math
import sys
import time
from typing import Any

from marginald_service.report.figures import figures, spread

_LEVELS = ("0.025", "0.5", "0.975")
_MOST_OTHER_ROWS = 40
_LOG_LINE_SECONDS = 30
# A shorter wait is not worth a line.
_WAITING_SECONDS = 3


class Progress:
    """A bar on a terminal, and elsewhere a line now and then, as suits a batch job's log.

    If `quiet`, it only says why the job waits.
    """

    def __init__(self, job: dict[str, Any], *, quiet: bool) -> None:
        self._is_quiet = quiet
        self._logged_at = time.monotonic()
        self._bar = None
        self._waiting: str | None = None
        self._waiting_since = self._logged_at
        self._told_at = -math.inf
        if sys.stderr.isatty() and not quiet:
            from tqdm import tqdm

            done = job["progress"]["evaluations"]
            self._bar = tqdm(initial=done, unit=" points", leave=False, smoothing=0)

    def show(self, job: dict[str, Any]) -> None:
        progress = job["progress"]
        self._tell_why(progress.get("waiting"))
        done, expected = progress["evaluations"], progress.get("expected_evaluations")
        facts = [progress["stage"]]
        if progress["cdf_error"] is not None:
            facts.append(f"bound {progress['cdf_error']:.2g}")
        if errors := job.get("model_errors"):
            facts.append(f"{errors['count']:,} failed")
        if self._bar is not None:
            self._bar.n, self._bar.total = done, expected and max(expected, done)
            self._bar.set_postfix_str(", ".join(facts))
        elif not self._is_quiet and time.monotonic() - self._logged_at >= _LOG_LINE_SECONDS:
            self._logged_at = time.monotonic()
            total = f" of about {expected:,}" if expected else ""
            say(f"{done:,}{total} evaluations: {', '.join(facts)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _tell_why(self, waiting: str | None) -> None:
        """Say why the job is not moving, once that has stood for a while, and not too often."""
        now = time.monotonic()
        if not waiting:
            self._waiting, self._waiting_since = None, now
        elif (
            waiting != self._waiting
            and now - self._waiting_since >= _WAITING_SECONDS
            and now - self._told_at >= _LOG_LINE_SECONDS
        ):
            self._waiting, self._told_at = waiting, now
            say(waiting)


def say(text: str) -> None:
    """On standard error, so that standard output holds the result alone."""
    erase_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(erase_bar + "\n".join(map(_printable, text.splitlines())), file=sys.stderr, flush=True)


def summary_text(summary: dict[str, Any]) -> str:
    """The table of a summary or a result, then its verdict and warnings."""
    others = summary["derived"] + summary["latents"]
    rows = [["", "mean", "sd", "2.5%", "median", "97.5%"]]
    rows += map(_row, summary["marginals"] + others[:_MOST_OTHER_ROWS])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    ]
    if len(others) > _MOST_OTHER_ROWS:
        lines.append(f"and {len(others) - _MOST_OTHER_ROWS:,} more, which --json gives")
    lines += [f"{name} is fixed at {value}." for name, value in summary["fixed"].items()]
    lines += [
        f"{name} is periodic: its mean and sd are circular, and its quantiles count from its "
        "lower bound."
        for name in summary.get("periodic", ())
    ]
    lines += ["", *_verdict(summary)]
    lines += [f"Warning ({each['code']}): {each['message']}" for each in summary["warnings"]]
    return "\n".join(map(_printable, lines))


def _row(marginal: dict[str, Any]) -> list[str]:
    quantiles = marginal["quantiles"]
    scale = spread(quantiles, marginal["sd"])
    numbers = [marginal["mean"], marginal["sd"], *(quantiles[level] for level in _LEVELS)]
    cells = ["-" if number is None else figures(number, scale) for number in numbers]
    return [_printable(marginal["name"]), *cells]


def _verdict(summary: dict[str, Any]) -> list[str]:
    count = f"after {summary['evaluations']:,} evaluations"
    if not summary["converged"]:
        lines = [f"Not converged {count}. Read the warnings before you rely on these numbers."]
    else:
        bound = figures(summary["cdf_error"], digits=2)
        lines = [f"Converged {count}: with 95% confidence, no CDF is off by more than {bound}."]
    if summary["method"].get("modes_assumed") == "one":
        lines.append("One mode was assumed, and no other was looked for.")
    elif search := summary["method"].get("search"):
        lines.append(search)
    if summary.get("priors_proper"):
        value, error = summary["log_evidence"]["value"], summary["log_evidence"]["error"]
        margin = f" +/- {figures(error, digits=1)}" if error else ""
        lines.append(f"The log evidence is {figures(value, error or 0.01, 1)}{margin}.")
    return lines


def _printable(text: str) -> str:
    """Names and a program's messages must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
