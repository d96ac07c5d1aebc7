"""Look for mass beyond the proposal's reach: for free on the surrogate, and at times for pay.

Where the points stop while the density has not yet fallen, the surrogate knows no better, so the
slices are taken of the model. Those are kept, and stay in the proposal whatever the surrogate says.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.adaptive.hub_tails import mass_beyond_the_hubs
from marginald_worker.inference.adaptive.regions import Region
from marginald_worker.inference.estimator.control_variate import Check, Surrogate
from marginald_worker.inference.estimator.importance_sample import Sample
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.modes.profiles import (
    Tail,
    mixture_of,
    profiles_of,
    shares_of,
    thinly_covered,
)
from marginald_worker.inference.modes.starts import exact_steps
from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.optimise.climb import Mode, stacked
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, BudgetSpentError, Indices
from marginald_worker.inference.proposal.adaptation import Particles
from marginald_worker.inference.proposal.defensive import Defensive
from marginald_worker.inference.proposal.mapped import Mapped

# A walk starts at this level of a CDF. A tail is tested at the second, or further in if fewer
# than so many points lie beyond that.
_START_LEVEL, _OPEN_LEVEL, _FEWEST_IN_A_TAIL = 0.05, 0.005, 8
# Walks at one time, times the square of the dimension, which is what a slice costs.
_FREE_EFFORT, _PAID_EFFORT = 2500, 50
# No slice gets less of the mixture than this, or no paid point would check it.
_LEAST_WEIGHT, _MOST_ADDED, _MOST_WALKS_ADDED = 0.01, 0.4, 2
_DRAWS_FOR_A_SLICE = 32
# A normal has about equal gaps between these quantiles.
_TAIL_LEVELS = 0.75, 0.95, 0.995


def with_far_ends(
    regions: Sequence[Region],
    particles: Sequence[Particles],
    check: Check,
    target: Target,
    rng: np.random.Generator,
) -> tuple[list[Region], Check]:
    """The regions with the slices that they lacked, and the check with what those may hide."""
    sample, surrogate = check.control.sample, check.control.surrogate
    is_due = sample.rounds % tuning.PROFILE_EVERY == 0 and check.error < tuning.SETTLED
    is_ample = sample.total > tuning.PAID_PROFILE_FROM * max(
        1, target.dimension / tuning.FEW_PARAMETERS
    )
    may_pay = is_ample and (is_due or check.error < tuning.PAID_PROFILE_BELOW)
    # A small job may converge before it has that many points, with a ridge cut short.
    may_pay |= check.error < tuning.PAID_PROFILE_BELOW and target.dimension <= tuning.FEW_PARAMETERS
    may_pay &= not surrogate.knows_predictions
    updated, missing = list(regions), 0.0
    shares = special.softmax([region.log_mass for region in regions])
    for index in np.flatnonzero(shares > tuning.SHARE_THAT_MATTERS).tolist():
        region, missed = regions[index], 0.0
        if isinstance(region.proposal, Mapped):
            # A slice would cost d^2 points. The map's guards reach along its hubs instead.
            own = (surrogate.owners(sample.u)[0] == index) & np.isfinite(sample.log_p)
            log_density = sample.log_p[own] - sample.log_evidence
            missing += mass_beyond_the_hubs(region.proposal.map, sample.u[own], log_density, target)
            continue
        if target.dimension == 1 or not np.isfinite(particles[index].log_weight).any():
            continue
        if is_due or check.error <= tuning.PROFILE_BELOW:
            lowest = partial(_lowest_log_p, surrogate.unbounded, index, target)
            region, missed = _with_free_slices(region, particles[index], lowest, target)
        if may_pay:
            own = surrogate.owners(sample.u)[0] == index
            paid = Particles(sample.u[own], sample.log_p[None, own], sample.log_volume[own])
            try:
                others = [each.basin for each in updated if each is not regions[index]]
                region = _with_open_tails_followed(
                    region, paid, particles[index], others, target, is_ample
                )
            except BudgetSpentError:
                missed = 1.0
        unsampled = [_unsampled(each.slices, region, sample, rng) for each in region.profiles]
        missing += shares[index] * max([missed, *unsampled])
        updated[index] = _with_paid_slices(region)
    error = min(1.0, check.error + missing)
    return updated, replace(check, unsampled=check.unsampled + missing, error=error)


@dataclass(frozen=True)
class _End:
    """The outermost `rows` of some points, with the last furthest in, and their mean `log_p`."""

    axis: int
    sign: int
    rows: Indices
    level: float


def _ends(points: Particles, share: float, core: Mixture) -> Iterator[_End]:
    """Each holds this `share` of the weight. Levels are measured from the mean `log_p` of all."""
    weight = special.softmax(points.log_weight)
    for axis in np.flatnonzero(~core.angles).tolist():
        order = np.argsort(points.u[:, axis])
        for sign, rows in ((-1, order), (1, order[::-1])):
            rows = rows[: 1 + np.searchsorted(weight[rows].cumsum(), share)]
            yield _End(axis, sign, rows, _level(points, weight, rows))


def _level(points: Particles, weight: Array, rows: Indices, errors: float = 0) -> float:
    """The mean log density of these rows above that of all, less so many standard `errors`."""
    if not weight[rows].any():
        return np.inf
    log_p = np.median(points.log_ps, axis=0).clip(min=-1e300)
    share = weight[rows] / weight[rows].sum()
    mean = share @ log_p[rows]
    return float(mean - weight @ log_p - errors * np.linalg.norm(share * (log_p[rows] - mean)))


def _highest(ends: Iterator[_End], effort: int, dimension: int) -> list[_End]:
    return sorted(ends, key=lambda end: -end.level)[: max(2, effort // dimension**2)]


def _lowest_log_p(surrogate: Surrogate, region: int, target: Target, u: Array) -> Array:
    """By the lowest of the networks: this far out, any one of them may invent mass."""
    target.density.problem.stop_if_asked()
    return np.asarray(surrogate(u, np.inf, region).min(axis=0))


def _with_free_slices(
    region: Region, free: Particles, log_p_of: Callable[[Array], Array], target: Target
) -> tuple[Region, float]:
    """Also the share of the mass that lay in the slices which the mixture has gained."""
    core, log_mass, log_weight = region.proposal.core, region.log_mass, free.log_weight
    ends = _highest(_ends(free, _START_LEVEL, core), _FREE_EFFORT, core.dimension)
    tails = [Tail(e.axis, e.sign, free.u[e.rows[log_weight[e.rows].argmax()]]) for e in ends]
    profiles = profiles_of(tails, core, log_mass, log_p_of, exact_steps(target))
    walks = [thinly_covered(each.slices, region.proposal.whole, log_mass) for each in profiles]
    walks.sort(key=lambda slices: -shares_of(slices, log_mass).sum())
    # Walks along different parameters may find the same mass.
    missed = float(shares_of(walks[0], log_mass).sum()) if walks else 0.0
    if missed < tuning.FAINTEST_TAIL:
        return region, 0.0
    slices = [each for walk in walks[:_MOST_WALKS_ADDED] for each in walk]
    core = core.with_added(*_as_components(slices, region))
    return replace(region, proposal=replace(region.proposal, core=core)), min(1.0, missed)


def _with_open_tails_followed(
    region: Region,
    paid: Particles,
    free: Particles,
    others: Sequence[Basin],
    target: Target,
    is_ample: bool,
) -> Region:
    """A tail is open if its marginal ends abruptly, or if it is about as high as the rest.

    The few outermost points give a noisy level, which counts only if the sample `is_ample` and the
    surrogate nearly confirms it. Both ends of the parameter are then followed, since a funnel that
    has a neck has a mouth too.
    """
    core, weight = region.proposal.core, special.softmax(free.log_weight)
    count = np.isfinite(paid.log_weight).sum()
    if count < 4 * _FEWEST_IN_A_TAIL:
        return region

    def is_open(end: _End) -> bool:
        outward = end.sign * free.u[:, end.axis]
        beyond = np.flatnonzero(outward > end.sign * paid.u[end.rows[-1], end.axis])
        is_high = (
            is_ample
            and count >= tuning.PAID_PROFILE_FROM / 3
            and end.level > -tuning.OPEN_TAIL
            and _level(free, weight, beyond, 2) > -tuning.OPEN_TAIL_CONFIRMED
        )
        inner, outer = np.diff(
            np.quantile(outward, _TAIL_LEVELS, weights=weight, method="inverted_cdf")
        )
        return bool(is_high or outer < tuning.ABRUPT_TAIL * inner)

    def is_untrodden(end: _End) -> bool:
        edge = Tail(end.axis, end.sign, paid.u[end.rows[-1]])
        is_walked = any(each.covers(edge) for each in region.profiles)
        return not (is_walked or any(basin.is_near(edge.start[None])[0] for basin in others))

    share = max(_OPEN_LEVEL, _FEWEST_IN_A_TAIL / len(paid.u))
    untrodden = list(filter(is_untrodden, _ends(paid, share, core)))
    axes = {end.axis for end in _highest(filter(is_open, untrodden), _PAID_EFFORT, core.dimension)}
    # The points thin out well before they stop, so a walk starts further in than the test.
    starts = {(e.axis, e.sign): e.rows[-1] for e in _ends(paid, max(share, _START_LEVEL), core)}
    tails = [
        Tail(end.axis, end.sign, paid.u[starts[end.axis, end.sign]])
        for end in untrodden
        if end.axis in axes
    ]
    walks = profiles_of(
        tails, core, region.log_mass, target, exact_steps(target), target.problem.workers
    )
    return replace(region, profiles=(*region.profiles, *walks))


def _with_paid_slices(region: Region) -> Region:
    """All of them: a mixture that covers a slice's crest may still lack its flanks."""
    core = region.proposal.core
    slices = [each for profile in region.profiles for each in profile.slices]
    fixed = _as_components(slices, region) if slices else None
    return replace(region, proposal=Defensive(core, fixed))


def _as_components(slices: Sequence[Mode], region: Region) -> tuple[Mixture, float]:
    """And the share of the proposal that they should have."""
    weights = shares_of(slices, region.log_mass).clip(min=_LEAST_WEIGHT)
    return mixture_of(slices, weights, region.proposal.core), min(weights.sum(), _MOST_ADDED)


def _unsampled(
    slices: Sequence[Mode], region: Region, sample: Sample, rng: np.random.Generator
) -> float:
    """The share of the mass that a profile puts where no point of the sample is likely to be.

    Places are taken in falling order of the weight that a point there would have. Each counts
    with the chance that no point has landed there, or anywhere before it.
    """
    if slices:
        crests, log_ps = stacked(slices)
        # Ordinary weights are in the bound already.
        ordinary = sample.log_evidence + tuning.THIN_COVER - np.log(len(sample))
        slices = list(compress(slices, log_ps + sample.log_volume_at(crests) > ordinary))
    if not slices:
        return 0.0
    shares = shares_of(slices, region.log_mass)
    normals = mixture_of(slices, shares, region.proposal.core)
    scores = normal_lattice(_DRAWS_FOR_A_SLICE, normals.dimension, rng)
    u = np.concatenate(normals.means[:, None] + scores @ normals.roots.mT)
    mass = np.repeat(shares / len(scores), len(scores))
    log_weight = normals.log_density(u) + np.log(shares.sum()) + sample.log_volume_at(u)
    log_weight += region.log_mass - sample.log_evidence
    order = np.argsort(-log_weight)
    expected = np.cumsum(mass[order] * np.exp(-log_weight[order].clip(-100, 100)))
    return float(mass[order] @ np.exp(-expected))
