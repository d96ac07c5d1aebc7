"""A progress bar with the error bound and the time left, and the reason for any wait."""

import sys
import time
from typing import Any

from tqdm import tqdm

from marginald_client.messages import tell
from marginald_client.service import Service

_LOOK_SECONDS = 0.5
# A shorter wait is no news.
_SILENT_SECONDS = 3
_WITH_TOTAL = "{percentage:3.0f}%|{bar:15}| {desc}"


def is_shown(progress: bool | None) -> bool:
    """By default, progress shows only in a terminal or a notebook."""
    if progress is not None:
        return progress
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Watches a job. Why it is not moving is told even where the bar is hidden."""

    def __init__(self, service: Service, job_id: str, shown: bool | None) -> None:
        self._service, self._job_id = service, job_id
        self._bar = tqdm(
            desc="0 evaluations", bar_format="{desc}", disable=not is_shown(shown), leave=False
        )
        self._began, self._looked = time.monotonic(), 0.0
        self._at_first: int | None = None
        self._moved = self._began
        self._told: set[str] = set()
        self.has_ended = False

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def update(self) -> None:
        """Cheap enough to call after every batch."""
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._look(0)

    def follow(self) -> None:
        """Until the job ends."""
        while not self.has_ended:
            self._look(1)

    def _look(self, seconds: float) -> None:
        job, self._looked = self._service.job(self._job_id, seconds), time.monotonic()
        self.has_ended = job["ended_at"] is not None
        self._explain(job["progress"].get("waiting"))
        if not self._bar.disable:
            self._draw(job)

    def _explain(self, waiting: str | None) -> None:
        if waiting is None:
            self._moved = self._looked
        elif self._looked - self._moved >= _SILENT_SECONDS and waiting not in self._told:
            self._told.add(waiting)
            tell(f"Job {self._job_id} is waiting. {waiting}")

    def _draw(self, job: dict[str, Any]) -> None:
        done = job["progress"]["evaluations"]
        if self._at_first is None:  # what a resumed job had before says nothing of its pace
            self._at_first, self._began = done, self._looked
        rate = (done - self._at_first) / max(self._looked - self._began, 1e-9)
        expected = job["progress"].get("expected_evaluations")
        self._bar.n, self._bar.total = done, expected and max(expected, done)
        self._bar.bar_format = _WITH_TOTAL if expected else "{desc}"
        self._bar.set_description_str(describe(job, rate))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def describe(job: dict[str, Any], rate: float) -> str:
    """One line about a job that does `rate` evaluations a second."""
    state = job["progress"]
    parts = [f"{state['stage']}: {state['evaluations']:,} evaluations"]
    if job.get("model_errors"):
        parts.append(f"{job['model_errors']['count']:,} failed")
    if state["cdf_error"] is not None:
        parts.append(f"error bound {state['cdf_error']:.2g}")
    left = (state.get("expected_evaluations") or 0) - state["evaluations"]
    if left > 0 and rate > 0:
        parts.append(f"about {tqdm.format_interval(left / rate)} left")
    return ", ".join(parts)
