"""The parts of the posterior that lie apart, each with a proposal and a surrogate of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.emulators.emulator import Emulator, Training, held_out_error
from marginald_worker.inference.emulators.gradients import GradientEmulator, slopes_of
from marginald_worker.inference.emulators.patches import Patchwork
from marginald_worker.inference.emulators.predictions import PredictionEmulator
from marginald_worker.inference.estimator.control_variate import (
    Check,
    ControlVariate,
    Surrogate,
    checked,
)
from marginald_worker.inference.estimator.importance_sample import Sample
from marginald_worker.inference.modes.basins import Basin
from marginald_worker.inference.modes.profiles import Profile
from marginald_worker.inference.numerics.angles import separation
from marginald_worker.inference.numerics.lattice import shifted_lattice
from marginald_worker.inference.numerics.mixture import Mixture, log_sum
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Mask
from marginald_worker.inference.proposal.adaptation import Particles, adapted, effective_size
from marginald_worker.inference.proposal.defensive import Defensive, Proposal, landed
from marginald_worker.inference.proposal.mapped import Mapped

# With fewer effective points than this, a region's mass is not yet known from the sample.
_FEW = 5.0
_PRIMING_ROUNDS = 4
# Sds within which two points teach a network the same.
_NUDGE = 0.05


@dataclass(frozen=True)
class Region:
    """`normal` has the mean and covariance of the region's mass.

    `emulators` are the candidates, in the order in which they are tried, and `chosen` is the one in
    use. `profiles` are the slices of the model that have been paid for. A region that
    `awaits_map` has only its mode's normal so far, whose mass may be far too small.
    """

    proposal: Defensive
    log_mass: float
    normal: Mixture
    emulators: tuple[Emulator, ...]
    chosen: int = 0
    profiles: tuple[Profile, ...] = ()
    awaits_map: bool = False

    @classmethod
    def around(cls, basin: Basin, target: Target) -> Self:
        """A new region, from a mode's normal."""
        normal = basin.shape
        wider = replace(normal, roots=normal.roots * np.sqrt(1 + 1 / np.sqrt(normal.dimension)))
        is_large = normal.dimension > tuning.FEW_PARAMETERS
        awaits_map = is_large and _learns_from_gradients(target)
        return cls(
            Defensive(wider), basin.log_mass, normal, candidates(target), awaits_map=awaits_map
        )

    def shrunk(self, target: Target) -> "Region":
        """For when no point has had any density: the support is narrower than the normal."""
        narrower = replace(self.normal, roots=self.normal.roots / 3)
        return Region.around(Basin(narrower, self.log_mass), target)

    def trained(self, data: Training, target: Target, rng: np.random.Generator) -> "Region":
        """With the first emulator that predicts held-out points well, or else with the best."""
        emulators, errors = list(self.emulators), []
        for index, each in enumerate(emulators):
            emulators[index] = each.fitted(data, target, rng)
            errors.append(
                held_out_error(emulators[index], data, tuning.THIN_COVER)
                if len(emulators) > 1
                else 0.0
            )
            if (
                errors[-1] < tuning.GOOD_EMULATOR
                or np.sum(data.fold >= 0) < tuning.POINTS_TO_CHOOSE
            ):
                break
        proposal = self.proposal
        if isinstance(proposal, Mapped):
            proposal = proposal.refitted(slopes_of(data, proposal.map, target)[0], target, rng)
        chosen = int(np.argmin(errors * tuning.HANDICAP ** np.arange(len(errors))))
        return replace(self, proposal=proposal, emulators=tuple(emulators), chosen=chosen)

    @property
    def emulator(self) -> Emulator:
        return self.emulators[self.chosen]

    @property
    def basin(self) -> Basin:
        return Basin(self.proposal.whole, self.log_mass)


def candidates(target: Target) -> tuple[Emulator, ...]:
    """What can be learnt from this model's outputs, the most promising first."""
    if target.problem.observations is not None:
        return PredictionEmulator(), Patchwork()
    if _learns_from_gradients(target) and target.dimension >= tuning.FEWEST_FOR_GRADIENTS:
        return GradientEmulator(), Patchwork()
    return (Patchwork(),)


def _learns_from_gradients(target: Target) -> bool:
    """A map is of the whole line in each parameter, so it does not serve for angles."""
    return target.has_gradient and not target.space.angles.any()


def proposal_of(regions: Sequence[Region]) -> Proposal:
    return Proposal(tuple(r.proposal for r in regions), np.array([r.log_mass for r in regions]))


def learned(
    regions: Sequence[Region],
    sample: Sample,
    repeated: Sequence[tuple[int, int]],
    target: Target,
    rng: np.random.Generator,
) -> tuple[list[Region], list[Particles], Check]:
    """Refit every surrogate, check it against the sample, and adapt the proposals to it.

    Also gives the free points that each proposal was fitted to. A `repeated` row shares the fold
    of the row that it repeats.
    """
    fold, log_weight = np.full(len(target), -1), np.full(len(target), -np.inf)
    sampled = sample.seen >= 0
    rows = len(target.earlier) + sample.seen[sampled]
    fold[rows], log_weight[rows] = sample.fold[sampled], sample.log_weight[sampled]
    for copy, first in np.add(repeated, len(target.earlier)):
        fold[copy] = fold[first]
    regions, surrogate = _trained(regions, fold, log_weight, target, rng)
    control = ControlVariate(surrogate, sample)
    missed = sample.u, np.abs(control.residuals)
    updated, particles = _adapted(regions, control.surrogate, missed, target, rng)
    return updated, particles, checked(control, particles)


def primed(regions: Sequence[Region], target: Target, rng: np.random.Generator) -> list[Region]:
    """Trained and adapted before any stage, on evaluations that were paid for earlier."""
    fold, log_weight = np.full(len(target), -1), np.full(len(target), -np.inf)
    updated, missed = list(regions), (np.empty((0, target.dimension)), np.empty(0))
    for _ in range(_PRIMING_ROUNDS):
        updated, surrogate = _trained(updated, fold, log_weight, target, rng)
        updated = _adapted(updated, surrogate, missed, target, rng)[0]
    return updated


def _adapted(
    regions: Sequence[Region],
    surrogate: Surrogate,
    missed: tuple[Array, Array],
    target: Target,
    rng: np.random.Generator,
) -> tuple[list[Region], list[Particles]]:
    """`missed` is paid points, (n, d), and the size of the surrogate's error at each."""
    (u, errors), updated, particles = missed, [], []
    owner, shares = surrogate.owners(u)[0], special.softmax([each.log_mass for each in regions])
    for index, region in enumerate(regions):
        target.density.problem.stop_if_asked()
        own = np.flatnonzero(owner == index)[-tuning.MOST_TRAINING :]
        log_ps = partial(surrogate, headroom=tuning.TRUST, only=index)
        proposal, free = adapted(
            region.proposal,
            log_ps,
            (u[own], errors[own]),
            target.space,
            rng,
            isinstance(region.emulator, PredictionEmulator),
        )
        log_mass = float(special.logsumexp(free.log_weight))
        normal, emulators = region.normal, list(region.emulators)
        if np.isfinite(log_mass):
            weight, own_errors = special.softmax(free.log_weight), errors[own] / shares[index]
            emulators[region.chosen] = region.emulator.reshaped(
                free.u, weight, normal, (u[own], own_errors)
            )
            normal = normal.refitted(free.u, weight)
        elif len(regions) == 1:
            log_mass = region.log_mass
        updated.append(
            replace(
                region,
                proposal=proposal,
                log_mass=log_mass,
                normal=normal,
                emulators=tuple(emulators),
            )
        )
        particles.append(free)
    return updated, particles


def _trained(
    regions: Sequence[Region],
    fold: Indices,
    log_weight: Array,
    target: Target,
    rng: np.random.Generator,
) -> tuple[list[Region], Surrogate]:
    """The regions with their emulators refitted, and the surrogate that those make together.

    `fold` and `log_weight` are for every point seen: -1 and -inf outside the sample.
    """
    proposal, (u, log_p) = proposal_of(regions), target.seen()
    parts = proposal.log_regions(u)
    owner, trained, log_scales = parts.argmax(axis=0), [], []
    for index, region in enumerate(regions):
        own, defensive = np.flatnonzero(owner == index), region.proposal
        own = own[(fold[own] >= 0) | _stand_apart(u[own], region.normal)]
        log_density = parts[index, own] - np.log(proposal.shares[index])
        log_mass = _log_mass(region, u[own], log_p[own], log_weight[own])
        draws = defensive.draw(shifted_lattice(256, u.shape[1] + 1, rng))
        typical = defensive.log_density(draws[landed(draws)])
        expected = log_mass + np.maximum(log_density, np.quantile(typical, 0.1))
        kept = _for_training(log_p[own] - expected)
        trusted = _trusted_box(region.normal, u[own], log_weight[own])
        data = Training(u[own], log_p[own], expected, fold[own], trusted, region.normal, log_mass)
        trained.append(region.trained(data.selected(kept), target, rng))
        allowance = tuning.EMULATOR_HEADROOM * isinstance(trained[-1].emulator, PredictionEmulator)
        log_scales.append(log_mass + allowance - np.log(proposal.shares[index]))
    emulators = tuple(region.emulator for region in trained)
    return trained, Surrogate(proposal, emulators, np.array(log_scales))


def _stand_apart(u: Array, normal: Mixture) -> Mask:
    """Which (n, d) points are not a mere nudge from the one before.

    A cheap climb's gradient would otherwise count d + 1 times in the fit, and crowd the sample out.
    """
    moves = np.linalg.norm(np.diff(u, axis=0) @ normal.whitenings[0].T, axis=1)
    return np.asarray(np.r_[True, moves > _NUDGE][: len(u)])


def _log_mass(region: Region, u: Array, log_p: Array, log_weight: Array) -> float:
    """From the sample; while that has all but missed the mass, from the highest point too.

    That point must be near: a climb may have gone far up the neck of a funnel, where no mass is.
    """
    if not np.isfinite(log_weight).any():
        return region.log_mass
    by_sample, d = float(special.logsumexp(log_weight)), u.shape[1]
    if effective_size(np.exp(log_weight - by_sample)) > _FEW:
        return by_sample
    peak = log_p[region.basin.is_near(u)].max(initial=-np.inf)
    return max(by_sample, float(peak - region.proposal.core.log_peaks.max() - d / 2))


def _trusted_box(normal: Mixture, u: Array, log_weight: Array) -> Array:
    """Somewhat beyond the sampled points that had mass. Further out, a network invents it."""
    mean, sds = normal.means[0], np.linalg.norm(normal.roots[0], axis=1)
    low, high = mean - 3 * sds, mean + 3 * sds
    if np.isfinite(log_weight).any():
        typical = np.quantile(log_weight[np.isfinite(log_weight)], 0.9)
        weighty = u[log_weight > typical - tuning.SOFT_DEPTH]
        if len(weighty) > 2 * _FEW:
            low, high = weighty.min(axis=0), weighty.max(axis=0)
    # The extremes of few points fall short of the mass.
    margin = (high - low) * (
        tuning.TRUSTED_MARGIN + _FEW / max(2 * _FEW, np.isfinite(log_weight).sum())
    )
    return np.where(normal.angles, [[-np.inf], [np.inf]], [low - margin, high + margin])


def _for_training(surprise: Array) -> Indices:
    """The newest rows, and those that lay far above what the proposal expected.

    Keeping every row that is a little high would lift the whole fit.
    """
    most, high = tuning.MOST_TRAINING, np.count_nonzero(surprise > tuning.THIN_COVER)
    kept = np.argsort(-surprise)[: min(high, most // 4)]
    return np.union1d(kept, np.arange(len(surprise))[len(kept) - most :])


def significant(regions: list[Region], depth: float = tuning.NEGLIGIBLE) -> list[Region]:
    """Those whose log mass is within this `depth` of the largest."""
    best = max(region.log_mass for region in regions)
    return [each for each in regions if each.awaits_map or not each.log_mass < best - depth]


def merged(regions: list[Region], sample: Sample) -> list[Region]:
    """With any two that overlap or are neighbours made one, under the heavier one's surrogate."""
    if len(regions) == 1:
        return regions
    regions = sorted(regions, key=lambda region: -region.log_mass)
    parts = np.array([r.log_mass + r.proposal.core.log_density(sample.u) for r in regions])
    shares = np.exp(parts - log_sum(parts)) * special.softmax(sample.log_weight)
    for light in range(len(regions) - 1, 0, -1):
        overlaps = np.minimum(shares[:light], shares[light]).sum(axis=1)
        overlaps += [_are_neighbours(each, regions[light]) for each in regions[:light]]
        if overlaps.max() > tuning.MERGING_OVERLAP * shares[light].sum():
            heavy = int(overlaps.argmax())
            pair = regions[heavy], regions.pop(light)
            log_masses = np.array([region.log_mass for region in pair])
            weights = special.softmax(log_masses)
            normal = Mixture.joined([region.normal for region in pair], weights).overall
            both = Defensive(Mixture.joined([each.proposal.whole for each in pair], weights))
            regions[heavy] = replace(
                pair[0],
                proposal=pair[0].proposal if isinstance(pair[0].proposal, Mapped) else both,
                log_mass=float(special.logsumexp(log_masses)),
                normal=normal,
                profiles=pair[0].profiles + pair[1].profiles,
            )
    return regions


def _are_neighbours(a: Region, b: Region) -> bool:
    """Whether their ranges meet in every parameter, so that one emulator of predictions serves."""
    if not all(isinstance(each.emulator, PredictionEmulator) for each in (a, b)):
        return False
    gaps = separation(a.normal.means[0], b.normal.means[0], a.normal.angles)
    sds = sum(np.linalg.norm(each.normal.roots[0], axis=1) for each in (a, b))
    return bool((np.abs(gaps) < tuning.NEIGHBOURS_WITHIN * sds).all())
