"""Put together all that the adaptive method reports."""

from collections.abc import Sequence

import numpy as np

from marginald_worker.inference import notices
from marginald_worker.inference.adaptive import objections
from marginald_worker.inference.adaptive.answer import Answer
from marginald_worker.inference.adaptive.joint import free_sample, joint_sample
from marginald_worker.inference.adaptive.proposal import Proposal, log_laplace
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.stage import Stage
from marginald_worker.inference.draws import joint_draws
from marginald_worker.inference.estimate import Estimate
from marginald_worker.inference.locate.survey import Survey
from marginald_worker.inference.problem import Progress
from marginald_worker.inference.quantities.marginals import Quantities
from marginald_worker.inference.weighted import bound, correlation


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
        blocking += objections.uneven_weights(sample)
        (u, values, weighted), quantities = joint_sample(stages, sample, rng)
    else:
        normal = Proposal.at_modes(survey.modes)
        answer = Answer.untested(target, normal, log_laplace(survey.modes), rng)
        quantities = Quantities((), (), None, ())
        u, values, weighted = free_sample(normal, None, rng)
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
