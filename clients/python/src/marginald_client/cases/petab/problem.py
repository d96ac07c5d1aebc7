"""A PEtab problem as a simulator, with its parameters and observations."""

import hashlib
import importlib.util
import itertools
import pickle
import threading
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from marginald_client.programs import files
from marginald_client.programs.errors import SetupError
from marginald_client.programs.simulator import Case, Point, Record

if TYPE_CHECKING:
    from marginald_client.cases.petab.evaluation import Evaluation

# Compiled models that no thread is using. They are kept by the problem's fingerprint, since a
# pool may unpickle a problem anew for each of its runs.
_idle: dict[tuple[str, bool], list["Evaluation"]] = defaultdict(list)
_compiling = threading.Lock()


class PetabProblem(Case):
    """The PEtab problem of a YAML file, in format 1 or 2, which `calibrate` takes as it is.

    Parameters keep their ids, and are on the linear scale. It needs the extra `marginald[petab]`.
    """

    def __init__(self, yaml_file: files.PathLike) -> None:
        if not all(map(importlib.util.find_spec, ("petab", "roadrunner"))):
            raise SetupError("PEtab needs two more packages. Run pip install 'marginald[petab]'.")
        from marginald_client.cases.petab.reading import Reading
        from marginald_client.cases.petab.tables import read_tables

        tables = read_tables(files.find(Path(), yaml_file))
        reading = Reading(tables)
        self.parameters, self.observations = reading.parameters, reading.likelihood.observations
        self.notes = [
            f"The noise of {name} is a formula that each run must compute, so its parameters cost "
            f"runs. Its data are fitted as the series 'residual of {name}'."
            for name in reading.likelihood.standardised
        ]
        self._nominal, self._has_terms = reading.plan.nominal, bool(reading.plan.terms)
        self._lengths = {name: len(each) for name, each in reading.plan.predictions.items()}
        # As bytes, since SymPy's expressions are slow to unpickle.
        self._plan = pickle.dumps(reading.plan)
        text = "\0".join(map(files.read, tables.paths))
        self._fingerprint = hashlib.sha256(text.encode()).hexdigest()

    def simulate(self, point: Point | None = None) -> list[float]:
        """The observable of each row of the measurement table. `point` replaces nominal values."""
        return self._evaluate(point or {}, for_series=False)

    def run(self, point: Point) -> Record:
        values = iter(self._evaluate(point, for_series=True))
        predictions = {k: list(itertools.islice(values, n)) for k, n in self._lengths.items()}
        return {"predictions": predictions} | (
            {"log_density": sum(values)} if self._has_terms else {}
        )

    def fingerprint(self) -> str:
        return self._fingerprint

    def close(self) -> None:
        for for_series in (True, False):
            _idle.pop((self._fingerprint, for_series), None)

    def check_names(self, names: Iterable[str]) -> None:
        known = dict.fromkeys(each["name"] for each in self.parameters)
        for name in (name for name in names if name not in known):
            if name in self._nominal:
                raise SetupError(f"The problem does not estimate {name}. Change that in its table.")
            raise SetupError(f"The problem has no parameter {name!r}. It has {', '.join(known)}.")

    def _evaluate(self, point: Point, *, for_series: bool) -> list[float]:
        from marginald_client.cases.petab.evaluation import Evaluation

        self.check_names(point)
        idle = _idle[self._fingerprint, for_series]
        with _compiling:
            if not idle:
                plan = pickle.loads(self._plan)
                outputs = [*itertools.chain(*plan.predictions.values()), *plan.terms]
                idle.append(Evaluation(plan, outputs if for_series else plan.simulations))
            evaluation = idle.pop()
        try:
            return evaluation.at(self._nominal | {name: float(x) for name, x in point.items()})
        finally:
            idle.append(evaluation)
