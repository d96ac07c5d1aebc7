"""Put together all that the adaptive method reports."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive import diagnostics
from marginald_worker.inference.adaptive.joint import free_sample, joint_sample, pools
from marginald_worker.inference.adaptive.state import State
from marginald_worker.inference.estimate import Estimate, Notice
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.numerics.weighted import Weighted, correlation
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.defensive import Defensive, Proposal
from marginald_worker.inference.results import notices
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.integration import Integrals
from marginald_worker.inference.results.joint_outputs import JointOutputs
from marginald_worker.inference.results.quantities.marginals import Quantities, held_back_by


@dataclass(frozen=True)
class Findings:
    """A job's state and its counts at one moment. They stay as they are while the job goes on."""

    state: State
    evaluations: int
    best_point: Array
    warnings: tuple[Notice, ...]

    @classmethod
    def of(cls, state: State) -> Self:
        density = state.target.density
        return cls(
            state.snapshot(), density.evaluations, density.best_point, (*density.warnings(),)
        )


def estimate_from(findings: Findings) -> Estimate:
    """The answer. Before any stage has been checked it is a normal at each mode, with no bound.

    It has a random stream of its own, so making one changes none of the later points.
    """
    state, search, sampler = findings.state, findings.state.search, findings.state.sampler
    rng, budget = np.random.default_rng(state.seed), state.error
    basins = [Basin(region.normal, region.log_mass) for region in sampler.regions]
    basins = basins or search.laplace_basins(search.modes)
    modes = search.modes_of(sampler.basins or basins)
    target, problem = sampler.target, sampler.target.density.problem
    blocking: list[Notice] = []
    if sampler.check is not None:
        diagnostics.check_room(sampler.sample, target)
        integrals = Integrals.of(sampler.check, target, rng)
        blocking += diagnostics.uneven_weights(sampler.sample)
        (u, values, weighted), quantities = joint_sample(
            sampler.check.control,
            problem.stop_if_asked,
            rng,
            problem.tolerance,
            sampler.check.inflation,
        )
        quantities = quantities.widened(sampler.check.unsampled, floor=budget.floor)
        for_draws, for_bands = pools(sampler.check.control, (u, values, weighted), target, rng)
    else:
        log_masses = np.array([basin.log_mass for basin in basins])
        normals = Mixture.joined([b.shape for b in basins], special.softmax(log_masses))
        proposal = Proposal((Defensive(normals),), np.zeros(1))
        u, values, weighted = free_sample(proposal, normals.log_density, rng, 2**14)
        integrals = Integrals.unchecked(u, weighted.weight, special.logsumexp(log_masses), target)
        quantities = Quantities((), (), None, ())
        for_draws, for_bands = Pool(target.space.natural(u), weighted), None
    joint = JointOutputs.of(problem, integrals.marginals, for_draws, for_bands, rng)
    error = None
    if integrals.errors is not None and quantities.errors is not None:
        budget = budget.tabulated(integrals.errors, quantities.errors)
        error = budget.bound
    facts = {
        "name": "adaptive",
        "climbs": search.climbs,
        "modes": len(modes),
        "points": sampler.evaluations,
        "stages": len(sampler.errors),
        "search": notices.what_was_searched(search),
        **({"modes_assumed": "one"} if search.one_mode else {}),
        **({"error_parts": budget.parts(), "cdf_error_of_known_modes": error} if error else {}),
    }
    estimate = Estimate(
        cdf_error=error,
        evaluations=findings.evaluations,
        log_evidence=integrals.log_evidence,
        log_evidence_error=budget.of_log_evidence(integrals.log_evidence_error),
        marginals=tuple(
            each
            if each.cdf_error is None
            else replace(each, cdf_error=max(each.cdf_error, budget.floor))
            for each in integrals.marginals
        ),
        derived=quantities.derived,
        latents=quantities.latents,
        mode=findings.best_point,
        correlation=_correlation(u, weighted, target.space),
        draws=joint.draws,
        history=(*state.history[:-1], (findings.evaluations, error)) if error else (),
        warnings=(
            *blocking,
            *findings.warnings,
            *sampler.repeatability.warnings(),
            *notices.of_search(search, modes),
            *quantities.warnings,
            *joint.warnings,
            *notices.of_marginals(integrals.marginals, problem),
        ),
        method=facts,
        predictions=joint.predictions,
    )
    slow = held_back_by(estimate, problem.tolerance)
    estimate = replace(estimate, warnings=(*estimate.warnings, *slow))
    if sampler.repeatability.slip is not None:
        doubtful = {
            k: v for k, v in facts.items() if k not in ("error_parts", "cdf_error_of_known_modes")
        }
        return _without_a_bound(replace(estimate, method=doubtful))
    if not search.is_complete(sampler.basins or basins):
        warning = notices.search_incomplete(search.climbs, error)
        return _without_a_bound(replace(estimate, warnings=(warning, *estimate.warnings)))
    return estimate


def _without_a_bound(estimate: Estimate) -> Estimate:
    """For when an unseen mode, or a value that is wrong, could break any bound."""
    unbounded = {
        kind: tuple(replace(each, cdf_error=None) for each in getattr(estimate, kind))
        for kind in ("marginals", "derived", "latents")
    }
    return replace(
        estimate,
        cdf_error=None,
        log_evidence_error=None,
        history=(),
        marginals=unbounded["marginals"],
        derived=unbounded["derived"],
        latents=unbounded["latents"],
    )


def _correlation(u: Array, weighted: Weighted, space: Space) -> Array:
    """On the natural scale, with each angle measured from its circular mean."""
    turned = separation(u, np.angle(weighted.weight @ np.exp(1j * u * space.angles)), space.angles)
    return correlation(np.where(space.angles, turned, space.natural(u)), weighted.weight)
