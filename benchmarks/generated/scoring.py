"""Run the adaptive method on a generated case, and compare its answer with the truth."""

import argparse
import time
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from benchmarks.common import peak_mebibytes
from benchmarks.generated.case import Case
from marginald_worker.errors import JobError
from marginald_worker.inference.adaptive import loop
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.problem import Array, BudgetSpentError, Values


@dataclass(frozen=True)
class Settings:
    tolerance: float = 0.01
    budget: int = 20_000
    workers: int = 1

    @classmethod
    def add_to(cls, parser: argparse.ArgumentParser) -> None:
        """Add the options that `of` reads, and those for seeds and processes."""
        parser.add_argument("--first-seed", type=int, default=1)
        parser.add_argument("--tolerance", type=float, default=cls.tolerance)
        parser.add_argument("--budget", type=int, default=cls.budget, help="evaluations for a run")
        parser.add_argument("--workers", type=int, default=1, help="as a request declares them")
        parser.add_argument("--processes", type=int, help="runs at a time; one a core by default")

    @classmethod
    def of(cls, options: argparse.Namespace) -> Self:
        return cls(options.tolerance, options.budget, options.workers)


@dataclass(frozen=True)
class Score:
    """One run. `bound` and `evidence_z` are NaN where none was claimed, and `error` with no answer.

    `remarks` holds the codes of its warnings, or of its error. `seconds` is the processor time of
    the method without the model, and `mebibytes` the most memory that the process has held.
    """

    converged: bool
    bound: float
    error: float
    evidence_z: float
    remarks: tuple[str, ...]
    evaluations: int
    rounds: int
    seconds: float
    mebibytes: float

    def is_wrong(self, tolerance: float) -> bool:
        """Called converged, and off by more than twice the tolerance."""
        return self.converged and not self.error <= 2 * tolerance


def scored(case: Case, seed: int, settings: Settings) -> Score:
    batches: list[tuple[int, float]] = []

    def evaluate(points: Array) -> Values:
        began = time.process_time()
        values = case.problem.evaluate(points)
        batches.append((len(points), time.process_time() - began))
        return values

    def costs() -> tuple[int, int, float, float]:
        seconds = time.process_time() - began - sum(seconds for _, seconds in batches)
        return sum(size for size, _ in batches), len(batches), seconds, peak_mebibytes()

    problem = replace(
        case.problem,
        evaluate=evaluate,
        tolerance=settings.tolerance,
        max_evaluations=settings.budget,
        workers=settings.workers,
    )
    began = time.process_time()
    try:
        found = loop.solve(problem, AdaptiveOptions(), np.random.default_rng(seed))
    except (JobError, BudgetSpentError) as error:
        code = error.code if isinstance(error, JobError) else "budget_spent"
        return Score(False, np.nan, np.nan, np.nan, (code,), *costs())
    z = (found.log_evidence - case.log_evidence) / (found.log_evidence_error or np.nan)
    codes = tuple(dict.fromkeys(warning.code for warning in found.warnings))
    return Score(found.converged, found.cdf_error or np.nan, case.error(found), z, codes, *costs())
