"""Lines for the user that belong to no one step."""

import sys
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm


def tell(message: str) -> None:
    """Print a line to stderr, above any progress bar."""
    tqdm.write(message, file=sys.stderr)


def how_long_kept(job: Mapping[str, Any]) -> str:
    """A sentence on what becomes of a job's evaluations."""
    if (expiry := job.get("expires_at")) is None:
        return "The evaluations are kept until you delete the job."
    return (
        f"The evaluations are kept until {expiry[:10]} {expiry[11:16]} UTC, and `export_job` "
        "saves them for longer."
    )
