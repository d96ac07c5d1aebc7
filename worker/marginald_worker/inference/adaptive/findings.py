"""Put together all that the adaptive method reports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive import diagnostics
from marginald_worker.inference.adaptive.joint import free_sample, joint_sample, pools
from marginald_worker.inference.adaptive.sampler import Sampler
from marginald_worker.inference.estimate import Estimate, Notice
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.modes.mode_search import ModeSearch
from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.numerics.weighted import Weighted, bound, correlation
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array
from marginald_worker.inference.proposal.defensive import Guarded, Proposal
from marginald_worker.inference.results import notices
from marginald_worker.inference.results.draws import Pool
from marginald_worker.inference.results.integration import Integrals
from marginald_worker.inference.results.joint_outputs import JointOutputs
from marginald_worker.inference.results.quantities.marginals import Quantities


@dataclass(frozen=True)
class Findings:
    """The state of a run at one moment. It stays as it is while the run goes on."""

    sampler: Sampler
    basins: tuple[Basin, ...]
    least_error: float
    search_is_complete: bool
    evaluations: int
    best_point: Array
    history: tuple[tuple[int, float], ...]
    warnings: tuple[Notice, ...]
    facts: dict[str, Any]

    @classmethod
    def of(cls, search: ModeSearch, sampler: Sampler, history: Sequence[tuple[int, float]]) -> Self:
        density, angles = search.target.density, search.target.space.angles
        basins = [Basin(region.normal, region.log_mass) for region in sampler.regions]
        basins = basins or [Basin.of(mode, angles) for mode in search.modes]
        modes = search.modes_of(sampler.basins or basins)
        facts = {
            "name": "adaptive",
            "climbs": search.climbs,
            "modes": len(modes),
            "points": sampler.evaluations,
            "stages": len(sampler.errors),
        }
        return cls(
            sampler,
            tuple(basins),
            sampler.least_error(search.is_rugged) if sampler.check else 1.0,
            search.is_complete(sampler.basins or basins),
            density.evaluations,
            density.best_point,
            tuple(history),
            (*density.warnings(), *notices.of_search(search, modes)),
            facts | ({"modes_assumed": "one"} if search.one_mode else {}),
        )


def estimate_from(findings: Findings, seed: int) -> Estimate:
    """Before any stage has been checked, the answer is a normal at each mode, with no bound."""
    sampler, rng = findings.sampler, np.random.default_rng(seed)
    target, problem = sampler.target, sampler.target.density.problem
    blocking: list[Notice] = []
    if sampler.check is not None:
        diagnostics.check_room(sampler.sample, target)
        integrals = Integrals.of(sampler.check, target, rng)
        blocking += diagnostics.uneven_weights(sampler.sample)
        (u, values, weighted), quantities = joint_sample(
            sampler.check.control, problem.stop_if_asked, rng
        )
        for_draws, for_bands = pools(sampler.check.control, (u, values, weighted), target, rng)
    else:
        log_masses = np.array([basin.log_mass for basin in findings.basins])
        normals = Mixture.joined([b.shape for b in findings.basins], special.softmax(log_masses))
        proposal = Proposal((Guarded(normals),), np.zeros(1))
        u, values, weighted = free_sample(proposal, normals.log_density, rng, 2**14)
        integrals = Integrals.unchecked(u, weighted.weight, special.logsumexp(log_masses), target)
        quantities = Quantities((), (), None, ())
        for_draws, for_bands = Pool(target.space.natural(u), weighted), None
    joint = JointOutputs.of(problem, integrals.marginals, for_draws, for_bands, rng)
    error = None
    if integrals.errors is not None and quantities.errors is not None:
        error = max(findings.least_error, bound(np.maximum(integrals.errors, quantities.errors)))
    estimate = Estimate(
        cdf_error=error,
        evaluations=findings.evaluations,
        log_evidence=integrals.log_evidence,
        log_evidence_error=integrals.log_evidence_error,
        marginals=tuple(
            each
            if each.cdf_error is None
            else replace(each, cdf_error=max(each.cdf_error, findings.least_error))
            for each in integrals.marginals
        ),
        derived=quantities.derived,
        latents=quantities.latents,
        mode=findings.best_point,
        correlation=_correlation(u, weighted, target.space),
        draws=joint.draws,
        history=(*findings.history[:-1], (findings.evaluations, error)) if error else (),
        warnings=(
            *blocking,
            *findings.warnings,
            *quantities.warnings,
            *joint.warnings,
            *notices.at_bounds(integrals.marginals, problem),
        ),
        method=findings.facts,
        predictions=joint.predictions,
    )
    return estimate if findings.search_is_complete else _without_a_bound(estimate)


def _without_a_bound(estimate: Estimate) -> Estimate:
    """A mode that the search has yet to find could break any bound."""
    warning = notices.search_incomplete(estimate.method["climbs"], estimate.cdf_error)
    unbounded = {
        kind: tuple(replace(each, cdf_error=None) for each in getattr(estimate, kind))
        for kind in ("marginals", "derived", "latents")
    }
    return replace(
        estimate,
        cdf_error=None,
        log_evidence_error=None,
        history=(),
        warnings=(warning, *estimate.warnings),
        marginals=unbounded["marginals"],
        derived=unbounded["derived"],
        latents=unbounded["latents"],
    )


def _correlation(u: Array, weighted: Weighted, space: Space) -> Array:
    """On the natural scale, with each angle measured from its circular mean."""
    turned = separation(u, np.angle(weighted.weight @ np.exp(1j * u * space.angles)), space.angles)
    return correlation(np.where(space.angles, turned, space.natural(u)), weighted.weight)
