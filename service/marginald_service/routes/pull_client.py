"""What a pull client says of itself: which function it holds, and how it keeps its leases."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Query

Fingerprint = Annotated[
    str,
    Query(
        max_length=128,
        description="A digest of your function with its arguments and data, or of your program. "
        "One that the job does not know is refused with `check_needed` until it passes `check`.",
    ),
]


@dataclass
class PullClient:
    fingerprint: Fingerprint = ""
    heartbeat: Annotated[
        float | None,
        Query(
            gt=0,
            le=86_400,
            allow_inf_nan=False,
            description="You will renew your leases at least this often, in seconds. They then "
            "lapse after three missed renewals, however long a batch takes.",
        ),
    ] = None
    take_over: Annotated[
        bool,
        Query(description="First free the leases of other clients that promised no heartbeat."),
    ] = False
