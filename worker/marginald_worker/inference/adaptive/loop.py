"""The adaptive method: one loop that samples the known modes and searches for others."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive import diagnostics
from marginald_worker.inference.adaptive.adaptive_options import AdaptiveOptions
from marginald_worker.inference.adaptive.findings import Findings, estimate_from
from marginald_worker.inference.adaptive.reweighting import is_slight, reweighted
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.posterior.density import Density
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, BudgetSpentError, Problem, Progress, Values
from marginald_worker.inference.results import notices

# Integrating and smoothing add errors of their own, so they are tried at this share of the goal.
_NEARLY = 0.9
# Sampling gives way to the search at this bound, or at a looser tolerance. It is fixed so that a
# job refined to a tighter tolerance asks for the same points again.
_GOOD_FOR_NOW = 0.01


def solve(problem: Problem, options: AdaptiveOptions, rng: np.random.Generator) -> Estimate:
    run = _carried_over(problem, options, deepcopy(rng)) or _Run.of(problem, options, rng)
    try:
        return run.to_tolerance()
    except BudgetSpentError as spent:
        if not run.search.modes:
            raise
        estimate = run.estimate()
        warning = notices.budget_spent(spent.budget, estimate.cdf_error, problem)
        return replace(estimate, warnings=(warning, *estimate.warnings))


def _carried_over(
    problem: Problem, options: AdaptiveOptions, rng: np.random.Generator
) -> "_Run | None":
    """The former job's run, retraced for free and moved to this prior; None if that cannot be."""
    if (former := problem.former) is None:
        return None
    retraced: set[bytes] = set()

    def recall(points: Array) -> Values:
        values = former.evaluate(points)
        retraced.update(point.tobytes() for point in points)
        return values

    def take_the_others() -> tuple[Array, Values] | None:
        """A second copy of a point would train the very network that the first is to check."""
        if (earlier := problem.take_earlier()) is None:
            return None
        rows = np.array([point.tobytes() not in retraced for point in earlier[0]])
        return (earlier[0][rows], earlier[1].take(rows)) if rows.any() else None

    run = _Run.of(replace(former, evaluate=recall), options, rng)
    problem.report(Progress("locating"))
    with suppress(BudgetSpentError):
        while True:
            run.step()
    sampler, search, target = run.sampler, run.search, run.search.target

    def prior_ratio(x: Array) -> Array:
        return problem.log_prior(x) - former.log_prior(x)

    def gain(u: Array) -> Array:
        return prior_ratio(target.density.clipped(target.space.natural(u)))

    if not (sampler.check and search.is_complete(sampler.basins) and is_slight(gain, sampler)):
        return None
    target.move_to(Density(replace(problem, take_earlier=take_the_others)), prior_ratio)
    search.is_closed = True
    # A new point, since a changed model is only noticed when it is asked for something.
    target(sampler.regions[0].normal.means)
    return replace(run, problem=problem, sampler=reweighted(gain, sampler, run.rng), history=[])


@dataclass
class _Run:
    """Answers draw from `answer_seed` alone, so making one changes none of the later points."""

    problem: Problem
    search: ModeSearch
    sampler: Sampler
    rng: np.random.Generator
    answer_seed: int
    history: list[tuple[int, float]] = field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem, options: AdaptiveOptions, rng: np.random.Generator) -> Self:
        for_search, for_points = rng.spawn(2)
        target = Target(Density(problem))
        search = ModeSearch(target, for_search, options.starts or 0, options.one_mode)
        return cls(problem, search, Sampler(target), for_points, int(rng.integers(2**32)))

    def to_tolerance(self) -> Estimate:
        while not (estimate := self._finished()):
            self.step()
        return estimate

    def step(self) -> None:
        """Climb to a first mode, or search for others, or sample a stage."""
        problem, search = self.problem, self.search
        if not search.modes:
            problem.report(Progress("locating"))
            search.find_first()
            self.sampler = self.sampler.covering(search.modes, self.rng)
        elif not search.is_over(self.sampler.basins) and self._is_time_to_search():
            self._report_search()
            new = search.look_further(self.sampler.settled_basins, self._report_search)
            self.sampler = self.sampler.covering(new, self.rng)
        else:
            self._sample_a_stage()

    def estimate(self) -> Estimate:
        findings = self._findings()
        self.problem.report(Progress("fitting", self._standing_error()))
        diagnostics.check_failures(findings.sampler)
        return estimate_from(findings, self.answer_seed)

    def _sample_a_stage(self) -> None:
        self.sampler = self.sampler.advanced(self.rng)
        diagnostics.check_proper(self.sampler, self.search.modes)
        if (error := self._standing_error()) is not None:
            self.history.append((self.search.target.density.evaluations, error))
            if error < diagnostics.FIT_TO_JUDGE_FAILURES:
                diagnostics.check_failures(self.sampler)
        self.problem.report(Progress("sampling", error, self._expected_evaluations()))
        self.problem.offer_interim(partial(estimate_from, self._findings(), self.answer_seed))

    def _report_search(self, climbing: int = 0) -> None:
        self.problem.report(Progress("locating", None, self._expected_evaluations(climbing)))

    def _is_time_to_search(self) -> bool:
        """The first answer comes first. From then on, the two get equal shares."""
        spent, d = self.search.target.density.evaluations, self.problem.dimension
        if self.sampler.check is None:
            return False
        if self._error() <= max(_GOOD_FOR_NOW, self.problem.tolerance):
            return True
        has_had_its_share = 2 * self.sampler.evaluations >= spent
        if self.search.has_probed:
            return has_had_its_share
        # Climbs end sooner in a basin whose whole extent is known.
        is_ready = has_had_its_share or bool(self.sampler.settled_basins)
        return is_ready and spent >= tuning.ANSWER_FIRST * (d + 2)

    def _is_nearly_done(self) -> bool:
        tolerance, sampler = self.problem.tolerance, self.sampler
        met = self._error() <= tolerance and sampler.errors[-1] <= _NEARLY * tolerance
        return met and not diagnostics.uneven_weights(sampler.sample)

    def _finished(self) -> Estimate | None:
        if not (self._is_nearly_done() and self.search.is_over(self.sampler.basins)):
            return None
        estimate = self.estimate()
        return estimate if (estimate.cdf_error or 0) <= self.problem.tolerance else None

    def _error(self) -> float:
        """The bound for the modes that are known."""
        return self.sampler.error(self.search.is_rugged)

    def _standing_error(self) -> float | None:
        """The bound, once the search has made it unlikely that an unseen mode could break it."""
        return self._error() if self.search.is_complete(self.sampler.basins) else None

    def _expected_evaluations(self, climbing: int = 0) -> int:
        """`climbing` is the cost of a wave that is about to begin.

        The bound falls about as 1 / n, since the surrogate improves as the sample grows.
        """
        sampler, density = self.sampler, self.search.target.density
        lacking = min(tuning.MOST_FORECAST, self._error() / self.problem.tolerance) - 1
        more = sampler.sample.total * max(0.0, lacking)
        if not self.search.is_over(sampler.basins):
            more += max(climbing, density.evaluations)
        return density.evaluations + min(density.remaining, int(more))

    def _findings(self) -> Findings:
        return Findings.of(self.search, self.sampler, self.history)
