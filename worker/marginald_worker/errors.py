"""The ways in which a job fails."""

from typing import Literal

FailureCode = Literal[
    "callback_unreachable",
    "callback_timeout",
    "callback_refused",
    "callback_status",
    "callback_reply",
    "model_error",
    "model_changed",
    "worker_lost",
    "no_finite_density",
    "infinite_density",
    "improper_posterior",
    "budget_too_small",
    "storage_limit",
    "internal",
]


class JobError(Exception):
    """Fails a job. The user reads `detail`, so it names the cause and the remedy."""

    def __init__(
        self, code: FailureCode, detail: str, point: dict[str, float] | None = None
    ) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.point = point
