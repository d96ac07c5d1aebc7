"""What an operator can set for `marginald serve`, beside the settings of its workers."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from worker.limits import MIB
from worker.settings import Words, WorkerSettings

# Each worker holds about 100 MiB, so a large machine is filled only on request.
_MOST_DEFAULT_WORKERS = 4


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "marginald"


class ServeSettings(WorkerSettings):
    host: str = "127.0.0.1"
    """The address to listen on. Any but loopback needs API keys."""
    port: int = Field(8000, ge=0, le=65_535)
    """The port to listen on; 0 takes a free one."""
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
    data_dir: Path = Field(default_factory=_default_data_dir)
    """The embedded server's folder; by default ~/.local/share/marginald."""
    max_stored_bytes: PositiveInt = 4096 * MIB
    """Memory of the embedded server. When it is full, new jobs are refused."""
    fsync: Literal["everysec", "always"] = "everysec"
    """How often the embedded server's data is forced to disk."""
