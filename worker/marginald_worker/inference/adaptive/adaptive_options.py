"""The options of the adaptive method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AdaptiveOptions:
    """`starts` is the least number of climbs in the search for modes; None leaves it open.

    With `one_mode`, the user vouches for one mode near the first guess, and no other is sought.
    """

    starts: int | None = None
    one_mode: bool = False
