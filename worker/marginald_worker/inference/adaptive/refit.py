"""Move the proposal to where the surrogate, and the points themselves, say that the mass is."""

from collections.abc import Callable

import numpy as np
from scipy import special

from marginald_worker.inference.adaptive.chart import squared_norms
from marginald_worker.inference.adaptive.charting import fit_chart, fit_plain_chart
from marginald_worker.inference.adaptive.proposal import Proposal
from marginald_worker.inference.adaptive.sample import Sample
from marginald_worker.inference.adaptive.surrogate import Surrogate
from marginald_worker.inference.locate.ridge import Ridge
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.problem import Array, Indices
from marginald_worker.inference.sequence import MOST_POINTS, normal_lattice, shifted_lattice

_LEAST_PILOT = 2048
_MOST_REAL = 8192
# Weights are tempered until this share of the points carries them.
_PILOT_EFFICIENCY = 0.1
# Mass is believed within the range of the points this many nats from the heaviest, and a margin.
_DEPTH, _MARGIN, _FEWEST_FOUND = 8.0, 0.35, 12
# A chart is added if this much mass lies where the core is this many times too low, and if that
# gains this many nats for each point, of which no one point gives more than the largest.
_LEAST_BOOST, _SHORT, _LEAST_GAIN, _LARGEST_GAIN = 0.04, 2.0, 0.08, 6.0
_BOOST_STEPS, _MOST_BOOSTED = 4, 8
# No chart is dropped: its first few points may all have missed a mode that is there.
_LEAST_MASS = 1e-4


def along_ridge(ridge: Ridge, rng: np.random.Generator) -> Proposal:
    """A first chart for a ridge: its pieces' masses along the axis, and normals across it."""
    pieces, spine = Proposal.at_modes(ridge.pieces), Spine(ridge)
    unit = shifted_lattice(_LEAST_PILOT, pieces.dimension + 1, rng)
    # The first coordinate picks a piece, and the second moves along it.
    along = pieces.draw_core(unit)[:, ridge.axis]
    straight = np.insert(special.ndtri(unit[:, 2:]), ridge.axis, along, axis=1)
    weight = np.full(len(unit), 1 / len(unit))
    return Proposal((fit_chart(spine.curve(straight), weight, len(unit), spine),), np.ones(1))


def refitted(
    proposal: Proposal, surrogate: Surrogate, sample: Sample, worth: float, rng: np.random.Generator
) -> Proposal:
    """One step of EM. The surrogate counts for as much as `worth` independent draws."""
    d, charts, masses = proposal.dimension, [], []
    rows, real_weight = _thinned(_tempered(sample.log_weight, min(len(sample) / 4, 4 * d + 8)))
    real, real_height = sample.u[rows], sample.height[rows]
    real_worth = float(1 / (real_weight @ real_weight))
    trust = worth / (worth + real_worth)
    owners = special.softmax(proposal.log_cores(real), axis=0)
    log_explored = _explored(sample)
    z, log_steady = _steady_normals(d, len(proposal.charts), rng)
    pilots = [chart.from_normal(z) for chart in proposal.charts]
    log_densities = [surrogate.log_density(u) + log_explored(u) for u in pilots]
    log_weights = np.log(proposal.masses)[:, None] + log_steady + log_densities
    log_weights -= [proposal.log_core(u) for u in pilots]
    if np.isinf(log_weights).all():
        trust, log_weights = 0.0, np.zeros_like(log_weights)
    pilot_masses = special.softmax(special.logsumexp(log_weights, axis=1))
    pilot_weights = [
        trust * mass * _tempered(log_weight, _PILOT_EFFICIENCY * len(z), log_steady)
        for mass, log_weight in zip(pilot_masses, log_weights, strict=True)
    ]
    for old, old_mass, u, pilot_weight, owner in zip(
        proposal.charts, proposal.masses, pilots, pilot_weights, owners, strict=True
    ):
        weight = np.r_[pilot_weight, (1 - trust) * owner * real_weight]
        mass = weight.sum()
        effective = min(mass * (worth + real_worth), 4 * mass**2 / (weight @ weight + 1e-300))
        # A chart keeps some of its shape and mass, or a few points would make it collapse.
        kept = (d + 2) / (d + 2 + effective)
        weight *= (1 - kept) / (mass + 1e-300)
        weight[: len(u)] += kept * np.exp(log_steady)
        mass += old_mass * (d + 2) / (worth + real_worth)
        points = np.vstack([u, real])[weight > 0]
        charts.append(fit_chart(points, weight[weight > 0], effective + d + 2, old.spine))
        masses.append(max(mass, _LEAST_MASS))
    fitted = Proposal(tuple(charts), np.array(masses) / sum(masses))
    weight = np.concatenate([*pilot_weights, (1 - trust) * real_weight])
    log_density = np.concatenate([*log_densities, real_height - sample.log_evidence])
    return _boosted(fitted, np.vstack([*pilots, real]), weight, log_density, worth + real_worth)


def _boosted(
    proposal: Proposal, u: Array, weight: Array, log_density: Array, worth: float
) -> Proposal:
    """With one more chart, where the core falls far short of the density, if that pays."""
    d, rows = proposal.dimension, weight > 0
    u, weight, log_core = u[rows], weight[rows] / weight.sum(), proposal.log_core(u[rows])
    share = -np.expm1(np.minimum(0.0, log_core + np.log(_SHORT) - log_density[rows]))
    if len(proposal.charts) >= _MOST_BOOSTED or weight @ share < _LEAST_BOOST:
        return proposal
    spine = proposal.charts[
        np.argmax(special.softmax(proposal.log_cores(u), axis=0) @ (weight * share))
    ].spine
    for _ in range(_BOOST_STEPS):
        mass = float(np.clip(weight @ share, 1e-9, 0.9))
        own = (weight * share + 1e-300) / (weight @ share + 1e-300 * len(u))
        if min(1 / (own @ own), mass * worth) < d + 2:
            return proposal
        chart = fit_plain_chart(u, own, spine)
        log_own = np.log(mass) + chart.log_density(u)
        log_both = np.logaddexp(np.log1p(-mass) + log_core, log_own)
        share = np.exp(log_own - log_both)
    if weight @ np.minimum(log_both - log_core, _LARGEST_GAIN) < _LEAST_GAIN + d * (d + 3) / worth:
        return proposal
    return Proposal((*proposal.charts, chart), np.r_[(1 - mass) * proposal.masses, mass])


def _explored(sample: Sample) -> Callable[[Array], Array]:
    """0 near where points have found mass, and -inf elsewhere: a surrogate invents mass there."""
    heaviest = np.argsort(-sample.log_weight)
    found = max(
        _FEWEST_FOUND, np.count_nonzero(sample.log_weight > sample.log_weight.max() - _DEPTH)
    )
    low, high = np.quantile(sample.u[heaviest[:found]], [0, 1], axis=0)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    return lambda u: np.where(((u >= low) & (u <= high)).all(axis=1), 0.0, -np.inf)


def _steady_normals(d: int, charts: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Widened normal scores and log weights that have exactly the moments of a standard normal.

    A chart that is right then comes back unchanged, however many dimensions it has.
    """
    size = min(MOST_POINTS, max(_LEAST_PILOT // min(charts, 4), 2 ** int(np.log2(8 * d * d))))
    variance = 1 + 1.5 / np.sqrt(d)
    z = normal_lattice(size, d, rng) * np.sqrt(variance)
    log_weight = special.log_softmax(-squared_norms(z) / 2 * (1 - 1 / variance))
    z -= np.exp(log_weight) @ z
    root = np.linalg.cholesky((z.T * np.exp(log_weight)) @ z)
    return z @ np.linalg.inv(root).T, log_weight


def _tempered(log_weight: Array, effective: float, neutral: Array | float = 0.0) -> Array:
    """Normalised weights, drawn towards `neutral` until they are worth so many points."""
    alive = np.isfinite(log_weight)
    change = np.where(alive, log_weight - neutral, 0.0)
    for power in 0.8 ** np.arange(60):
        weight = special.softmax(
            neutral + power * change + np.where(alive | ~alive.any(), 0, -np.inf)
        )
        if 1 / (weight @ weight) >= min(effective, alive.sum() / 2):
            break
    return np.asarray(weight)


def _thinned(weight: Array) -> tuple[Indices, Array]:
    """Fewer rows with the same distribution, by systematic resampling, and their weights."""
    if len(weight) <= _MOST_REAL:
        return np.arange(len(weight)), weight
    order = np.argsort(-weight, kind="stable")
    chosen = np.searchsorted(np.cumsum(weight[order]), (np.arange(_MOST_REAL) + 0.5) / _MOST_REAL)
    places, counts = np.unique(chosen, return_counts=True)
    return order[places], counts / _MOST_REAL
