"""The package's errors and warnings."""


class MarginaldError(Exception):
    """A refused request or a failed job. `code` is the service's own, and stable."""

    def __init__(self, code: str, detail: str, job_id: str | None = None) -> None:
        super().__init__(code, detail, job_id)
        self.code, self.detail, self.job_id = code, detail, job_id

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}{f', job {self.job_id}' if self.job_id else ''}]"


class FunctionError(Exception):
    """The user's function failed at `point`, or could not be run at all if that is None.

    Its own exception is the `__cause__`.
    """

    def __init__(
        self, message: str, point: dict[str, float] | None, job_id: str, kept: str = ""
    ) -> None:
        super().__init__(message, point, job_id, kept)
        self.point, self.job_id, self._kept = point, job_id, kept

    def __str__(self) -> str:
        advice = f"Once it is mended, go on with resume({self.job_id!r}, function)."
        return " ".join(filter(None, (self.args[0], self._kept, advice)))


class NotConvergedWarning(UserWarning):
    """The result did not meet its tolerance. The message says why, and what to try."""
