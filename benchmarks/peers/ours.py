"""marginald in the race: one job for each budget, until one converges."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.generated.case import Case
from benchmarks.generated.scoring import Settings, scored
from benchmarks.peers.races import WORKERS, Meter, Result, simulator, with_gradient

_BUDGETS = (300, 1000, 3000, 10_000, 30_000)


def _jobs(case: Case, seed: int, budget: int) -> Iterator[Result]:
    for each in sorted({min(each, budget) for each in _BUDGETS}):
        meter = Meter()
        problem = replace(case.problem, evaluate=meter.counting(case.problem.evaluate))
        score = scored(replace(case, problem=problem), seed, Settings(0.01, each, WORKERS))
        yield meter.result(score.error)
        if score.converged:
            return


def from_log_density(race: str, seed: int, budget: int) -> Iterator[Result]:
    return _jobs(simulator(race).as_log_density(), seed, budget)


def from_predictions(race: str, seed: int, budget: int) -> Iterator[Result]:
    return _jobs(simulator(race).as_calibration(), seed, budget)


def from_gradients(race: str, seed: int, budget: int) -> Iterator[Result]:
    return _jobs(with_gradient(race), seed, budget)
