"""What an operator can set for a worker. Each field is a flag and a MARGINALD_* variable."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from marginald_worker.contract.limits import MIB, Limits
from marginald_worker.store.script import FOR_GOOD_SECONDS

DAY = 86_400
_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://")


def _split_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [word.strip() for word in value.split(",") if word.strip()]
    return value


Words = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_commas)]
"""A list that is written with commas in a flag or a variable."""


def _read_forever(value: Any) -> Any:
    return FOR_GOOD_SECONDS if str(value).strip().lower() == "forever" else value


Retention = Annotated[PositiveFloat, BeforeValidator(_read_forever)]


class WorkerSettings(BaseSettings, Limits):
    model_config = SettingsConfigDict(
        env_prefix="MARGINALD_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )

    redis_url: str | None = Field(None, repr=False)
    """The Redis or Valkey server, as redis://, rediss://, unix:// or redis+sentinel://."""
    allow_callbacks: Words = ()
    """Private hosts and networks that callbacks and webhooks may reach, with commas."""
    models: Words = ()
    """An operator's models, each as module:name, with commas."""
    max_job_bytes: PositiveInt = 1024 * MIB
    """Most bytes of evaluations that one job stores."""
    retention_seconds: Retention = 7 * DAY
    """How long an ended job is kept, and a pull job waits for a client: seconds, or forever."""
    jobs_per_worker: PositiveInt = 128
    """Jobs that one worker holds at once, nearly all of them waiting for answers."""
    lease_seconds: PositiveFloat = 10
    """Silence after which a worker's jobs go to another worker."""
    max_attempts: PositiveInt = 4
    """Workers that a job may lose in a row, with no progress, before it fails."""
    park_seconds: PositiveFloat = 10
    """Time without a client after which a pull job frees its worker."""
    webhook_retry_seconds: PositiveFloat = DAY
    """How long a webhook is tried again."""
    health_file: Path | None = None
    """A file that a worker touches each time it reaches Redis, for a container's probe."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """debug also logs each HTTP request."""

    @field_validator("redis_url")
    @classmethod
    def _check_scheme(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(_SCHEMES):
            raise ValueError(
                "Write it like redis://127.0.0.1:6379, or with rediss://, unix:// or "
                "redis+sentinel://."
            )
        return url
