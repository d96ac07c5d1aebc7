"""What programs, PEST cases and PEtab problems have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from marginald_client.programs.errors import SetupError

Point = Mapping[str, float]
Record = dict[str, Any]
Observations = Mapping[str, Mapping[str, Any]]

# The share of a parameter's range by which a first guess on a bound is moved inside.
_INSET = 0.01


class Simulator(ABC):
    """A model that takes its parameters by name, and that can be pickled and sent to a pool."""

    by_name = True
    """Tells a client to call it with a dict, and not with a vector."""
    runs_first_alone = False
    """Whether a client should wait for one good run before it starts many."""
    notes: Sequence[str] = ()
    """What was assumed in reading the user's files, for a client to print."""

    @abstractmethod
    def run(self, point: Point) -> Record:
        """One record of a reply: `log_density`, `predictions`, `derived` and so on."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes when the model's files or command do."""

    def for_observations(self, observations: Observations) -> "Simulator":
        """The simulator that predicts these series, which are as a request writes them."""
        return self

    def close(self) -> None:  # noqa: B027
        """End the runs under way and remove their files. It can be run again afterwards."""

    def __call__(self, point: Point) -> Any:
        """What a Python model would return: a log density, or a dict with each series."""
        if not isinstance(point, Mapping):
            raise SetupError(f"Call a {type(self).__name__} with a dict of values by name.")
        record = self.run(point)
        if record.keys() == {"log_density"}:
            return record["log_density"]
        return {**record.pop("predictions", {}), **record}


def first_guess(value: float, lower: float, upper: float, *, is_log: bool) -> float:
    """`value`, moved strictly inside the bounds, on the log scale if `is_log`."""
    if lower < value < upper:
        return value
    edge, other = (lower, upper) if value <= lower else (upper, lower)
    if not math.isfinite(other):
        return edge + math.copysign(_INSET * (abs(edge) or 1), other)
    if is_log and lower > 0:
        return float(edge * (other / edge) ** _INSET)
    return edge + _INSET * (other - edge)
