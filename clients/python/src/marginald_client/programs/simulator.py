"""What programs, PEST cases and PEtab problems have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from marginald_client.programs.errors import SetupError

Point = Mapping[str, float]
Record = dict[str, Any]
Observations = Mapping[str, Mapping[str, Any]]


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


class Case(Simulator):
    """A simulator whose files also give the `parameters` and `observations` of a request."""

    parameters: list[dict[str, Any]]
    observations: dict[str, dict[str, Any]]

    def parameters_with(self, changes: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Its parameters, each updated by the record of its name, and then the other records.

        A first guess from the files is dropped where the bounds or the prior change.
        """
        records = {each["name"]: dict(each) for each in self.parameters}
        for change in changes:
            record = records.setdefault(name := self.spelling(change["name"]), {})
            if change.keys() & {"lower", "upper", "prior"}:
                record.pop("initial", None)
            record.update(change, name=name)
        return list(records.values())

    def spelling(self, name: str) -> str:
        """A parameter's name as the case reports it."""
        return name

    @abstractmethod
    def check_names(self, names: Iterable[str]) -> None:
        """Raises `SetupError` unless each of `names` is a parameter that may be varied."""
