"""Put together all that the adaptive method reports."""

from collections.abc import Sequence

import numpy as np

from worker.inference import notices
from worker.inference.adaptive import objections
from worker.inference.adaptive.answer import Answer
from worker.inference.adaptive.proposal import Proposal, log_laplace
from worker.inference.adaptive.sample import Sample
from worker.inference.adaptive.stage import Stage
from worker.inference.draws import joint_draws
from worker.inference.estimate import Estimate
from worker.inference.locate.survey import Survey
from worker.inference.problem import Array, Progress, Values
from worker.inference.quantities.marginals import Quantities, quantity_marginals
from worker.inference.sequence import shifted_lattice
from worker.inference.weighted import Weighted, bound, correlation

# With fewer effective points than this, the surrogate gives better joint draws than they do.
_ENOUGH_FOR_DRAWS = 1000
_FREE_DRAWS = 2**12


def conclude(
    survey: Survey,
    stages: Sequence[Stage],
    sample: Sample,
    history: Sequence[tuple[int, float]],
    rng: np.random.Generator,
) -> Estimate:
    """With no stages, the answer is the normal approximation at the modes, with no bound."""
    target, density = survey.target, survey.target.density
    density.problem.report(Progress("fitting", history[-1][1] if history else None))
    blocking = objections.unfinished_search(survey)
    if stages:
        objections.check_room(sample, target)
        answer = Answer.integrated(target, stages, sample, rng)
        quantities = quantity_marginals(*sample.plain()[1:])
        blocking += objections.uneven_weights(sample)
        u, values, weighted = _joint_sample(stages, sample, rng)
    else:
        normal = Proposal.at_modes(survey.modes)
        answer = Answer.untested(target, normal, log_laplace(survey.modes), rng)
        quantities = Quantities((), (), None, ())
        u, values, weighted = _free_sample(normal, None, rng)
    error = None
    if answer.errors is not None and quantities.errors is not None:
        error = bound(np.maximum(answer.errors, quantities.errors))
        history = [*history[:-1], (density.evaluations, error)]
    advice = [*density.warnings(), *notices.of_survey(survey), *quantities.warnings]
    return Estimate(
        cdf_error=error,
        evaluations=density.evaluations,
        log_evidence=answer.log_evidence,
        log_evidence_error=answer.log_evidence_error,
        marginals=answer.marginals,
        derived=quantities.derived,
        latents=quantities.latents,
        mode=density.best_point,
        correlation=correlation(target.space.natural(u), weighted.weight),
        draws=joint_draws(u, values, weighted, answer.marginals, quantities.derived, rng),
        history=tuple(history),
        warnings=(*blocking, *advice, *notices.at_bounds(answer.marginals, density.problem)),
        method={
            "name": "adaptive",
            "climbs": survey.climbs,
            "modes": len(survey.modes),
            "points": len(sample),
            "stages": len(history),
        },
    )


def _joint_sample(
    stages: Sequence[Stage], sample: Sample, rng: np.random.Generator
) -> tuple[Array, Values, Weighted]:
    u, values, weighted = sample.plain()
    best = max(stages, key=lambda stage: stage.share)
    if values.derived_names or weighted.effective >= _ENOUGH_FOR_DRAWS:
        return u, values, weighted
    return _free_sample(best.proposal, best if np.isfinite(best.log_scales).any() else None, rng)


def _free_sample(
    proposal: Proposal, stage: Stage | None, rng: np.random.Generator
) -> tuple[Array, Values, Weighted]:
    """Points weighted to a stage's control, or else to the proposal's core."""
    u = proposal.draw(shifted_lattice(_FREE_DRAWS, proposal.dimension + 1, rng))
    log_weight = (stage.log_control if stage else proposal.log_core)(u) - proposal.log_density(u)
    return u, Values.plain(log_weight), Weighted.from_logs(log_weight, np.zeros(len(u), np.intp))
