"""The adaptive method: locate, then draw, check and refit in stages until the bound is met."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from worker.inference import notices
from worker.inference.adaptive import objections
from worker.inference.adaptive.answer import Answer, paid_errors
from worker.inference.adaptive.chart import LOG_ROOT_2PI
from worker.inference.adaptive.options import AdaptiveOptions
from worker.inference.adaptive.proposal import Proposal
from worker.inference.adaptive.refit import covering, refitted
from worker.inference.adaptive.sample import SHIFTS, Sample
from worker.inference.adaptive.stage import Stage, misfit, reviewed
from worker.inference.adaptive.surrogate import Surrogate
from worker.inference.density import Density
from worker.inference.draws import joint_draws
from worker.inference.estimate import Estimate, Notice
from worker.inference.locate.climb import Mode
from worker.inference.locate.survey import Survey
from worker.inference.problem import Array, BudgetSpentError, Problem, Progress, Values
from worker.inference.quantities.marginals import Quantities, quantity_errors, quantity_marginals
from worker.inference.sequence import shifted_lattice
from worker.inference.target import Target
from worker.inference.weighted import Weighted, bound, correlation

# Each stage adds this share of the points so far. Sizes do not depend on the tolerance, so a job
# that is refined asks for the same points again.
_GROWTH = 0.4
_LARGEST_STAGE = 2**15
# However well they agree, fewer points than this over the tolerance could miss a feature that
# holds as much mass as the tolerance.
_FEWEST = 1.0
# Finishing adds errors of its own, so it is tried once the paid part is this share of the goal.
_NEARLY = 0.9
# A point this many nats above what was expected may be on the slope of another mode.
_SURPRISE = 4.0
# With fewer effective points than this, the surrogate gives better joint draws than they do.
_ENOUGH_FOR_DRAWS = 1000
_FREE_DRAWS = 2**12


def solve(problem: Problem, options: AdaptiveOptions, rng: np.random.Generator) -> Estimate:
    run = _Run(problem, rng)
    try:
        problem.report(Progress("locating"))
        run.survey.find_modes(options.starts)
        run.cover(run.survey.modes)
        while True:
            run.draw()
            if run.is_nearly_done() and (estimate := run.estimate()).cdf_error is not None:
                if estimate.cdf_error <= problem.tolerance:
                    return estimate
            run.adapt()
    except BudgetSpentError as spent:
        if not run.survey.modes:
            raise
        estimate = run.estimate()
        warning = notices.budget_spent(spent.budget, estimate.cdf_error, problem)
        return replace(estimate, warnings=(warning, *estimate.warnings))


def _laplace(modes: Sequence[Mode]) -> float:
    constant = len(modes[0].location) * LOG_ROOT_2PI
    return float(special.logsumexp([mode.log_mass for mode in modes]) + constant)


class _Run:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        # Checks draw from their own stream, so that the points do not depend on the tolerance.
        for_survey, self._rng, self._checking_rng = rng.spawn(3)
        self._problem = problem
        self._target = Target(Density(problem))
        self.survey = Survey(self._target, for_survey)
        self.proposal: Proposal | None = None
        self._sample = Sample(self._target)
        self._surrogate: Surrogate | None = None
        self._stages: list[Stage] = []
        self._newest: Stage | None = None
        self._history: list[tuple[int, float]] = []

    def cover(self, modes: Sequence[Mode]) -> None:
        """Add charts for these modes to the proposal."""
        ridges = [self.survey.pieces(mode) for mode in modes]
        parts = [covering(pieces, self._rng) for pieces in ridges]
        log_masses = [_laplace(pieces) for pieces in ridges]
        if self.proposal is not None:
            parts.insert(0, self.proposal)
            log_masses.insert(0, self._sample.log_evidence)
        self.proposal = Proposal.joined(parts, log_masses)

    def draw(self) -> None:
        assert self.proposal is not None
        size = min(max(_GROWTH * len(self._sample), 16, 3 * self._problem.dimension), _LARGEST_STAGE)
        unit = 8 if size < 128 else SHIFTS * 2 ** int(np.log2(size / 128))
        rows, group = self._sample.draw(self.proposal, unit * int(np.ceil(size / unit)), self._rng)
        self._newest = Stage(self.proposal, self._surrogate, rows, group)
        if self._sample.has_mass:
            self._stages = reviewed([*self._stages, self._newest], self._sample)

    def is_nearly_done(self) -> bool:
        if not self._stages:
            return False
        sample, tolerance = self._sample, self._problem.tolerance
        errors = paid_errors(self._stages, sample, self._checking_rng)
        if sample.has_quantities:
            errors = np.maximum(errors, quantity_errors(*sample.plain()[1:]))
        error = bound(errors)
        self._history.append((self._target.density.evaluations, error))
        self._problem.report(Progress("sampling", error))
        if self._follow_surprises():
            return False
        enough = len(sample) >= _FEWEST / tolerance
        return enough and error <= _NEARLY * tolerance and not objections.uneven_weights(sample)

    def adapt(self) -> None:
        assert self.proposal is not None and self._newest is not None
        if not self._sample.has_mass:
            self.proposal = self.proposal.shrunk()
            return
        self._surrogate = Surrogate.fitted(self._target, self.proposal, self._sample, self._surrogate)
        worth = len(self._sample) / misfit(self._surrogate, self._sample)
        self.proposal = refitted(self.proposal, self._surrogate, self._sample, worth, self._rng)
        objections.check_proper(self.proposal, self.survey)

    def estimate(self) -> Estimate:
        problem, target, sample, rng = self._problem, self._target, self._sample, self._checking_rng
        if self._stages:
            objections.check_room(sample, target)
        problem.report(Progress("fitting", self._history[-1][1] if self._history else None))
        blocking = objections.unfinished_search(self.survey)
        quantities = Quantities((), (), None, ())
        if self._stages:
            answer = Answer.integrated(target, self._stages, sample, rng)
            quantities = quantity_marginals(*sample.plain()[1:])
            blocking += objections.uneven_weights(sample)
        else:
            modes = self.survey.modes
            answer = Answer.untested(target, Proposal.at_modes(modes), _laplace(modes), rng)
        error, history = None, self._history
        if answer.errors is not None and quantities.errors is not None:
            error = bound(np.maximum(answer.errors, quantities.errors))
            history = [*history[:-1], (target.density.evaluations, error)]
        u, values, weighted = self._joint_sample()
        advice = [*target.density.warnings(), *notices.of_survey(self.survey), *quantities.warnings]
        return Estimate(
            cdf_error=error,
            evaluations=target.density.evaluations,
            log_evidence=answer.log_evidence,
            log_evidence_error=answer.log_evidence_error,
            marginals=answer.marginals,
            derived=quantities.derived,
            latents=quantities.latents,
            mode=target.density.best_point,
            correlation=correlation(target.space.natural(u), weighted.weight),
            draws=joint_draws(u, values, weighted, answer.marginals, quantities.derived, rng),
            history=tuple(history),
            warnings=(*blocking, *advice, *notices.at_bounds(answer.marginals, problem)),
            method={
                "name": "adaptive",
                "climbs": self.survey.climbs,
                "modes": len(self.survey.modes),
                "points": len(sample),
                "stages": len(history),
            },
        )

    def _follow_surprises(self) -> bool:
        """Climb from points far higher than expected. Tells whether that found a new mode."""
        assert self.proposal is not None and self._newest is not None
        sample, known = self._sample, self.survey.modes
        u, height = sample.u[self._newest.rows], sample.height[self._newest.rows]
        surprise = height - sample.log_evidence - self.proposal.log_core(u)
        rows = np.flatnonzero(surprise > _SURPRISE)
        if not self.survey.follow(u[rows], height[rows]):
            return False
        self.cover([mode for mode in self.survey.modes if all(mode is not old for old in known)])
        return True

    def _joint_sample(self) -> tuple[Array, Values, Weighted]:
        if self._stages:
            u, values, weighted = self._sample.plain()
            if values.derived_names or weighted.effective >= _ENOUGH_FOR_DRAWS:
                return u, values, weighted
        best = max(self._stages, key=lambda stage: stage.share, default=None)
        proposal = best.proposal if best else Proposal.at_modes(self.survey.modes)
        u = proposal.draw(shifted_lattice(_FREE_DRAWS, proposal.dimension + 1, self._checking_rng))
        log_weight = best.log_control(u) if best else proposal.log_core(u)
        if np.isinf(log_weight).all():
            log_weight = proposal.log_core(u)
        log_weight = log_weight - proposal.log_density(u)
        return u, Values.plain(log_weight), Weighted.from_logs(log_weight, np.zeros(len(u), np.intp))
