"""A job's state, as clients see it."""

import json
from datetime import UTC, datetime
from typing import Any, Literal, Self

from pydantic import Field

from marginald_worker.contract.problem_details import ProblemDetails, is_absent
from marginald_worker.contract.result import Documented, Summary

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Source = Literal["callback", "model", "pull"]


class JobProgress(Documented):
    stage: str
    """For people. It is `parked` while a pull job waits for a client without a worker."""
    evaluations: int
    """Those stored so far, with any that `refine` took over."""
    cdf_error: float | None
    expected_evaluations: int | None = None
    """The total that the job now expects to need; null if it cannot tell, or has ended."""
    waiting: str | None = None
    """For people: why the job is not moving. Null while it is, and once it has ended."""


class ModelErrors(Documented):
    """The points at which the model has failed, and the latest of them."""

    count: int
    point: dict[str, float]
    message: str


class Delivery(Documented):
    """What became of the webhook."""

    status: Literal["pending", "delivered", "failed"] = "pending"
    attempts: int = 0
    detail: str | None = None
    """Why the last attempt failed."""


class Job(Documented):
    id: str
    status: Status
    source: Source
    model: str | None = None
    label: str | None = None
    parameters: list[str] = Field(default_factory=list)
    """Their names, fixed ones included."""
    seed: int
    refines: str | None = None
    """The job whose evaluations this one took over."""
    created_at: datetime
    started_at: datetime | None = None
    ended_at: datetime | None = None
    expires_at: datetime | None = None
    """When an ended job is deleted; null if it is kept for good. A pull job that has not ended is
    kept at least until then, even if no client comes again."""
    stored_bytes: int = 0
    """The size of its request, evaluations and result."""
    progress: JobProgress
    converged: bool | None = None
    """Null until the job has succeeded."""
    has_interim: bool = False
    """Whether `interim` has an answer to give."""
    model_errors: ModelErrors | None = Field(default=None, exclude_if=is_absent)
    client_error: str | None = Field(default=None, exclude_if=is_absent)
    """Why a pull client gave a batch back, until the next answer."""
    webhook: Delivery | None = Field(default=None, exclude_if=is_absent)
    error: ProblemDetails | None = Field(default=None, exclude_if=is_absent)
    """Only in a job that failed."""
    summary: Summary | None = Field(default=None, exclude_if=is_absent)
    """Only in a job that succeeded, and not in lists."""

    @property
    def ended(self) -> bool:
        return self.ended_at is not None

    @classmethod
    def from_view(cls, view: list[bytes | None]) -> Self:
        """From the names and values, in turn, that the store's script gives."""
        pairs = zip(view[::2], view[1::2], strict=True)
        fields: dict[str, Any] = {k.decode(): v.decode() for k, v in pairs if k and v}
        for name in fields:
            if name.endswith("_at"):
                fields[name] = datetime.fromtimestamp(float(fields[name]) / 1000, UTC)
            elif name in ("summary", "error", "delivery", "parameters", "model_errors"):
                fields[name] = json.loads(fields[name])
        progress = JobProgress(
            stage="parked" if "parked" in fields else fields["stage"],
            evaluations=fields["evaluations"],
            cdf_error=fields.get("cdf_error"),
            waiting=_why_waiting(fields.get("wait", "")),
        )
        if "expected_evaluations" in fields:
            expected = int(float(fields["expected_evaluations"]))
            progress.expected_evaluations = max(expected, progress.evaluations)
        if "model_errors" in fields:
            fields["model_errors"]["count"] = fields["failed_points"]
        return cls(**fields, progress=progress, webhook=fields.get("delivery"))


def _why_waiting(wait: str) -> str | None:
    """A sentence for what the store's script says that a job waits for."""
    match wait.split():
        case ["worker"]:
            return "No worker is alive. If none is starting, start one with `marginald worker`."
        case ["queue", "0"]:
            return "It is next in the queue, and every worker is busy with other jobs."
        case ["queue", ahead]:
            return f"It is queued behind {_counted(int(ahead), 'other job')}."
        case ["leases", points]:
            return (
                f"It needs {_counted(int(points), 'point')} that another client has leased. If "
                "that client has died, the job goes on when its lease lapses."
            )
        case ["client"]:
            return "No client is evaluating its points. Resume it to go on."
    return None


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
