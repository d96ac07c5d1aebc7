"""The adaptive method: locate, then draw, check and refit in stages until the bound is met."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from marginald_worker.inference import notices
from marginald_worker.inference.adaptive import objections
from marginald_worker.inference.adaptive.answer import paid_errors
from marginald_worker.inference.adaptive.conclusion import conclude
from marginald_worker.inference.adaptive.joint import quantities_error
from marginald_worker.inference.adaptive.options import AdaptiveOptions
from marginald_worker.inference.adaptive.proposal import Proposal, log_laplace
from marginald_worker.inference.adaptive.refit import along_ridge, refitted
from marginald_worker.inference.adaptive.sample import SHIFTS, Sample
from marginald_worker.inference.adaptive.stage import Stage, misfit, reviewed
from marginald_worker.inference.adaptive.surrogate import Surrogate
from marginald_worker.inference.density import Density
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.locate.climb import Mode
from marginald_worker.inference.locate.survey import Survey
from marginald_worker.inference.lookahead import ROUND_UNIT
from marginald_worker.inference.problem import BudgetSpentError, Problem, Progress
from marginald_worker.inference.target import Target
from marginald_worker.inference.weighted import bound

# Each stage adds this share of the points so far. Sizes do not depend on the tolerance, so a job
# that is refined asks for the same points again.
_GROWTH = 0.4
_SMALLEST_STAGE, _LARGEST_STAGE = 16, 2**15
# However well they agree, fewer points than this over the tolerance could miss a feature that
# holds as much mass as the tolerance. A further chart, which gets few of them, calls for more.
_FEWEST, _PER_CHART, _ALWAYS_ENOUGH = 1.0, 1.5, 8.0
# Finishing adds errors of its own, so it is tried once the paid part is this share of the goal.
_NEARLY = 0.9
# A bound that falls faster than this from stage to stage may only have missed the places that
# raised it.
_FASTEST_FALL = 3.0
# A point this many nats above what was expected may be on the slope of another mode.
_SURPRISE = 4.0


def solve(problem: Problem, options: AdaptiveOptions, rng: np.random.Generator) -> Estimate:
    # Checks draw from their own stream, so that the points do not depend on the tolerance.
    for_survey, for_points, for_checks = rng.spawn(3)
    survey = Survey(Target(Density(problem)), for_survey)
    sample = Sample(survey.target)
    stages: list[Stage] = []
    history: list[tuple[int, float]] = []
    try:
        problem.report(Progress("locating"))
        survey.find_modes(options.starts)
        outposts = [] if survey.tame else survey.atlas.outposts()
        proposal, surrogate = _covering(survey, survey.modes + outposts, for_points), None
        while True:
            size = _stage_size(len(sample), problem.dimension)
            stage = Stage(proposal, surrogate, *sample.draw(proposal, size, for_points))
            if not sample.has_mass:
                proposal = proposal.shrunk()
                continue
            stages = reviewed([*stages, stage], sample)
            error = _paid_error(stages, sample, for_checks)
            history.append((survey.target.density.evaluations, error))
            problem.report(Progress("sampling", error))

            if new := _new_modes(survey, stage, sample):
                parts = [proposal, _covering(survey, new, for_points)]
                proposal = Proposal.joined(parts, [sample.log_evidence, log_laplace(new)])
            elif _may_stop([error for _, error in history], survey, sample, len(proposal.charts)):
                estimate = conclude(survey, stages, sample, history, for_checks)
                if (estimate.cdf_error or 0) <= problem.tolerance:
                    return estimate

            surrogate = Surrogate.fitted(survey.target, proposal, sample, surrogate)
            worth = len(sample) / misfit(surrogate, sample)
            proposal = refitted(proposal, surrogate, sample, worth, for_points)
            objections.check_proper(proposal, survey)
    except BudgetSpentError as spent:
        if not survey.modes:
            raise
        estimate = conclude(survey, stages, sample, history, for_checks)
        warning = notices.budget_spent(spent.budget, estimate.cdf_error, problem)
        return replace(estimate, warnings=(warning, *estimate.warnings))


def _covering(survey: Survey, modes: Sequence[Mode], rng: np.random.Generator) -> Proposal:
    parts, log_masses = [], []
    for mode in modes:
        ridge = survey.atlas.ridge_of(mode)
        parts.append(along_ridge(ridge, rng) if ridge else Proposal.at_modes([mode]))
        log_masses.append(log_laplace(ridge.pieces if ridge else [mode]))
    return Proposal.joined(parts, log_masses)


def _stage_size(so_far: int, dimension: int) -> int:
    """In multiples that suit a callback's concurrency, and of whole lattices once large."""
    size = min(max(_GROWTH * so_far, _SMALLEST_STAGE, 3 * dimension), _LARGEST_STAGE)
    unit = ROUND_UNIT if size < 128 else SHIFTS * 2 ** int(np.log2(size / 128))
    return unit * int(np.ceil(size / unit))


def _paid_error(stages: Sequence[Stage], sample: Sample, rng: np.random.Generator) -> float:
    error = bound(paid_errors(stages, sample, rng))
    return max(error, quantities_error(stages, sample)) if sample.has_quantities else error


def _may_stop(errors: Sequence[float], survey: Survey, sample: Sample, charts: int) -> bool:
    tolerance = survey.target.density.problem.tolerance
    error = max(past / _FASTEST_FALL**age for age, past in enumerate(errors[:-9:-1]))
    enough = len(sample) * tolerance >= min(_FEWEST + _PER_CHART * (charts - 1), _ALWAYS_ENOUGH)
    return enough and error <= _NEARLY * tolerance and not objections.uneven_weights(sample)


def _new_modes(survey: Survey, stage: Stage, sample: Sample) -> list[Mode]:
    """Those found by climbing from points that were far higher than expected."""
    u, height, known = sample.u[stage.rows], sample.height[stage.rows], survey.modes
    rows = height - sample.log_evidence - stage.proposal.log_core(u) > _SURPRISE
    survey.follow(u[rows], height[rows])
    return [mode for mode in survey.modes if all(mode is not old for old in known)]
