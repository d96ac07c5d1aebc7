"""What an operator can set for `marginald serve`, beside the settings of its workers."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Literal, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from marginald_service.local.folder import default_data_dir
from marginald_worker.contract.limits import MIB
from marginald_worker.store.script import FOR_GOOD_SECONDS
from marginald_worker.worker_settings import DAY, Retention, Words, WorkerSettings

# Each worker holds about 100 MiB, so a large machine is filled only on request.
_MOST_DEFAULT_WORKERS = 4
_SHORTEST_PUBLIC_KEY = 16
_KEY = re.compile(r"[!-~]+")
_SEGMENTS = re.compile(r"(/[\w~@+-][\w.~@+-]*)*", re.ASCII)
# Under one of these, a request could not be told from one whose prefix the proxy had stripped.
_OWN_PATHS = re.compile(r"/(v1|docs|healthz|readyz|metrics|openapi\.json)(/.*)?")
_MAKE_A_KEY = 'Make one with: python3 -c "import secrets; print(secrets.token_urlsafe())"'


class StartError(Exception):
    """A command cannot start. The message names the cause and the remedy."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".") == "localhost"


class ServeSettings(WorkerSettings):
    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs API keys."""
    port: int = Field(8000, ge=0, le=65_535)
    """The port to listen on; 0 takes a free one."""
    root_path: str = ""
    """The path under which a proxy offers the service, such as /marginald."""
    workers: NonNegativeInt = Field(
        default_factory=lambda: min(os.cpu_count() or 1, _MOST_DEFAULT_WORKERS)
    )
    """Worker processes; by default one for each core, up to 4. 0 is the API alone."""
    api_keys: Words = Field((), repr=False)
    """Keys that clients must give, with commas. Each sees only its own jobs and models."""
    max_waiting_jobs: PositiveInt = 10_000
    """Most jobs of one API key that have not ended."""
    max_named_models: PositiveInt = 1000
    """Most callbacks that one API key names."""
    pull_lease_seconds: PositiveFloat = 30
    """The least time for which a claimed batch is not offered again."""
    data_dir: Path = Field(default_factory=default_data_dir)
    """The embedded server's folder; by default ~/.local/share/marginald."""
    retention_seconds: Retention = Field(
        default_factory=lambda given: 7 * DAY if given.get("redis_url") else FOR_GOOD_SECONDS
    )
    """How long an ended job is kept, and a pull job waits for a client: seconds, or forever. By
    default forever in a data folder, and 7 days with --redis-url."""
    shelve_seconds: PositiveFloat = 60
    """Time without use after which a job that is kept forever may move from memory to a file."""
    max_stored_bytes: PositiveInt = 4096 * MIB
    """Memory of the embedded server. When it is full, new jobs are refused."""
    fsync: Literal["everysec", "always"] = "everysec"
    """How often the embedded server's data is forced to disk."""

    @property
    def folder(self) -> Path:
        return self.data_dir.expanduser().absolute()

    @property
    def shelf(self) -> Path | None:
        """The folder for the files of jobs that are not in memory. An outside Redis has none."""
        return None if self.redis_url else self.folder / "jobs"

    @property
    def keeps_for_good(self) -> bool:
        return self.retention_seconds >= FOR_GOOD_SECONDS

    @property
    def callbacks_allowed(self) -> tuple[str, ...]:
        """Someone who can reach a service on loopback can reach its neighbours anyway."""
        return self.allow_callbacks or (("loopback", "private") if is_loopback(self.host) else ())

    @field_validator("root_path")
    @classmethod
    def _read_root_path(cls, path: str) -> str:
        path = f"/{path.strip('/')}".rstrip("/")
        if not _SEGMENTS.fullmatch(path):
            raise ValueError("Write it like /marginald, in letters, digits and . _ ~ @ + -")
        if own := _OWN_PATHS.fullmatch(path):
            raise ValueError(f"The service itself uses /{own[1]}. Start it with something else.")
        return path

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not all(_KEY.fullmatch(key) for key in self.api_keys):
            raise ValueError(f"An API key is ASCII text with no spaces. {_MAKE_A_KEY}")
        if (
            is_loopback(self.host)
            or min(map(len, self.api_keys), default=0) >= _SHORTEST_PUBLIC_KEY
        ):
            return self
        raise ValueError(
            f"Other machines can reach {self.host or 'that address'}, so it needs --api-keys "
            f"(MARGINALD_API_KEYS), each of {_SHORTEST_PUBLIC_KEY} characters or more. "
            + _MAKE_A_KEY
        )
