"""The options of the adaptive method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AdaptiveOptions:
    """`starts` is the least number of climbs in the search for modes; None leaves it open."""

    starts: int | None = None
