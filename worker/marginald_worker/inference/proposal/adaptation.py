"""Fit a region's mixture to its surrogate, by population Monte Carlo on free points."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.lattice import MOST_POINTS, shifted_lattice
from marginald_worker.inference.posterior.space import Space
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.proposal.defensive import Defensive, landed, temperature
from marginald_worker.inference.proposal.mapped import Mapped
from marginald_worker.inference.proposal.moves import moved

_MOST_ROUNDS, _EM_STEPS = 4, 3
# Free points: some in any case, and more for each entry of each component's mean.
_FEWEST_PARTICLES, _PARTICLES_EACH = 2048, 32
# Moved points make up for more, and an emulator of predictions is slow.
_MOST_WITH_MOVES = 6144


@dataclass(frozen=True)
class Particles:
    """Free points (n, d), each fold's log density there (folds, n), and the log of the volume that
    each point stands for (n,)."""

    u: Array
    log_ps: Array
    log_volume: Array

    @property
    def log_weight(self) -> Array:
        """By the median of the folds, so that no one network can invent or deny mass."""
        return np.asarray(np.median(self.log_ps, axis=0) + self.log_volume)


def particles_of(
    region: Defensive,
    surrogate: Callable[[Array], Array],
    rng: np.random.Generator,
    most: int = MOST_POINTS,
) -> Particles:
    k, d = region.whole.means.shape
    to_fit = (
        _FEWEST_PARTICLES if isinstance(region, Mapped) else max(_PARTICLES_EACH * k * d, 6 * d * d)
    )
    count = min(most, _FEWEST_PARTICLES + to_fit)
    u = region.draw(shifted_lattice(count, d + 1, rng))
    u = u[landed(u)]
    return Particles(u, surrogate(u), -region.log_density(u) - np.log(count))


def adapted(
    region: Defensive,
    surrogate: Callable[[Array], Array],
    missed: tuple[Array, Array],
    space: Space,
    rng: np.random.Generator,
    with_moves: bool = False,
) -> tuple[Defensive, Particles]:
    """The next proposal, and the last free points that it was fitted to.

    `missed` is paid points, (n, d), and the size of the surrogate's error at each. `with_moves` is
    for a surrogate that can be believed beyond the paid points.
    """
    if isinstance(region, Mapped):  # it has been fitted to the model's own gradients
        return region, particles_of(region, surrogate, rng)
    d = region.core.dimension
    paid, errors = missed
    errors = np.minimum(errors, errors.sum() / np.sqrt(len(errors) + 1)) + 1e-300
    paid_share = tuning.RESIDUAL_SHARE * min(
        1.0, effective_size(errors) / (20 * d), errors.sum() / tuning.NOTABLE_ERROR
    )
    for round_ in range(_MOST_ROUNDS):
        particles = particles_of(
            region, surrogate, rng, _MOST_WITH_MOVES if with_moves else MOST_POINTS
        )
        if not np.isfinite(particles.log_weight).any():
            break
        weight, core = _wanted(particles, space), region.core
        effective = effective_size(weight)
        settled = effective > tuning.GOOD_EFFICIENCY * len(weight)
        # A few heavy points are the very sign that components are lacking.
        usable = effective_size(np.minimum(weight, 8 * weight.mean()))
        u, seeds = particles.u, (particles.u, weight)
        efficiency = effective_size(special.softmax(particles.log_weight)) / len(u)
        is_short = with_moves and efficiency < tuning.POOR_EFFICIENCY
        if is_short and round_ % 2 == 0:
            cloud, _ = seeds = _moved_points(particles, region, surrogate, rng)
            weight = np.r_[_flattened(weight, len(u) / 8), np.full(len(cloud), 1 / len(cloud))] / 2
            u, usable = np.vstack([u, cloud]), usable + len(cloud) / 2
        room = min(tuning.MOST_COMPONENTS, usable / (8 * d)) - len(core)
        if not settled and room >= 1 and (round_ % 2 or is_short):
            count = int(min(room, 1 + len(core) / 3))
            core = core.with_components_at(seeds[0][_heavy(seeds[1], count, rng)])
        weight = _flattened(weight, min(len(weight) / 8, 10 * d * len(core)))
        u = np.vstack([u, paid])
        weight = np.r_[(1 - paid_share) * weight, paid_share * errors / (errors.sum() or 1.0)]
        for _ in range(_EM_STEPS):
            core = core.refitted(u, weight)
        region = replace(region, core=core)
        if settled or (round_ and effective > tuning.GOOD_EFFICIENCY * len(weight) / 3):
            break
    return region, particles


def _moved_points(
    particles: Particles,
    region: Defensive,
    surrogate: Callable[[Array], Array],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Points that follow the surrogate, and how far the proposal falls short at each, up to 1.

    The chains begin more often at heavy particles, and are a little tempered to reach further.
    """

    def median(u: Array) -> Array:
        return np.asarray(np.median(surrogate(u), axis=0))

    posterior = special.softmax(particles.log_weight)
    start = 0.7 * posterior + 0.3 * _flattened(posterior**2, 8)
    cloud = moved(particles.u, start, lambda u: median(u) / 1.2, region.core, rng)
    shortfall = median(cloud) - region.log_density(cloud)
    return cloud, np.exp(np.minimum(shortfall - np.quantile(shortfall, 0.97), 0))


def effective_size(weight: Array) -> float:
    """Kish's effective sample size."""
    weight = weight / (weight.max(initial=0.0) or 1.0)
    return float(weight.sum() ** 2 / (weight @ weight or 1.0))


def _wanted(particles: Particles, space: Space) -> Array:
    """Weights for the density that the next points should follow.

    The ideal for a control variate is the size of its error. That is largest in the tails, which
    tempering stands for, and where the folds disagree.
    """
    u, log_weight = particles.u, particles.log_weight
    log_p, posterior = log_weight - particles.log_volume, special.softmax(log_weight)
    # Between two bounds, it is the density on the natural scale that is flattened.
    flat = -(u[:, space.bounds == 2] ** 2).sum(axis=1) / 2
    tempered = (log_p - flat) / temperature(u.shape[1]) + flat + particles.log_volume
    # A heavy tail, tempered, would have no end.
    floor = (
        np.quantile(log_p, 0.01, weights=posterior, method="inverted_cdf") - 2 * tuning.SOFT_DEPTH
    )
    tempered = special.softmax(tempered + np.minimum(log_p - floor, 0))
    each = particles.log_ps + particles.log_volume
    masses = np.exp(each - each.max())
    disagreement = np.ptp(masses, axis=0) / (np.median(masses, axis=0).sum() + 1e-300)
    disagreement *= tuning.DISAGREEMENT_SHARE / max(disagreement.sum(), tuning.NOTABLE_ERROR)
    plain = 1 - tuning.TEMPERED_SHARE - disagreement.sum()
    return np.asarray(plain * posterior + tuning.TEMPERED_SHARE * tempered + disagreement)


def _flattened(weight: Array, least_effective: float) -> Array:
    """The weights to the highest power, up to 1, that leaves enough points to fit to."""
    for _ in range(30):
        if effective_size(weight) >= least_effective:
            break
        weight = weight**0.8
    return np.asarray(weight / weight.sum())


def _heavy(weight: Array, count: int, rng: np.random.Generator) -> Indices:
    """Rows drawn without replacement, in proportion to their squared weights."""
    return np.argsort(-2 * np.log(weight + 1e-300) - rng.gumbel(size=len(weight)))[:count]
