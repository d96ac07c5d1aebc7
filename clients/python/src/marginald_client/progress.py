"""A progress bar with the error bound and the time left."""

import sys
import time
from typing import Any

from tqdm import tqdm

from marginald_client.service import Service

_LOOK_SECONDS = 0.5
_WITH_TOTAL = "{percentage:3.0f}%|{bar:15}| {desc}"


class Progress:
    """By default it shows only in a terminal or a notebook."""

    def __init__(self, service: Service, job_id: str, shown: bool | None) -> None:
        self._service, self._job_id = service, job_id
        shown = True if shown is None and _in_notebook() else shown
        self._bar = tqdm(
            desc="0 evaluations",
            bar_format="{desc}",
            disable=None if shown is None else not shown,
            leave=False,
        )
        self._began, self._looked = time.monotonic(), 0.0
        self._at_first: int | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def update(self) -> None:
        """Cheap enough to call after every batch."""
        if not self._bar.disable and time.monotonic() - self._looked > _LOOK_SECONDS:
            self._look(0)

    def follow(self) -> None:
        """Until the job ends."""
        while self._look(1)["ended_at"] is None:
            pass

    def _look(self, seconds: float) -> dict[str, Any]:
        job, self._looked = self._service.job(self._job_id, seconds), time.monotonic()
        done = job["progress"]["evaluations"]
        if self._at_first is None:  # what a resumed job had before says nothing of its pace
            self._at_first, self._began = done, self._looked
        rate = (done - self._at_first) / max(self._looked - self._began, 1e-9)
        expected = job["progress"].get("expected_evaluations")
        self._bar.n, self._bar.total = done, expected and max(expected, done)
        self._bar.bar_format = _WITH_TOTAL if expected else "{desc}"
        self._bar.set_description_str(describe(job, rate))
        return job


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
        parts.append(f"CDF error {state['cdf_error']:.2g}")
    left = (state.get("expected_evaluations") or 0) - state["evaluations"]
    if left > 0 and rate > 0:
        parts.append(f"about {tqdm.format_interval(left / rate)} left")
    return ", ".join(parts)
