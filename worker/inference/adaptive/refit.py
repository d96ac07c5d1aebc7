"""Move the proposal to where the surrogate, and the points themselves, say that the mass is."""

from collections.abc import Callable

import numpy as np
from scipy import special

from worker.inference.adaptive.chart import squared_norms
from worker.inference.adaptive.charting import fit_chart
from worker.inference.adaptive.proposal import Proposal
from worker.inference.adaptive.sample import Sample
from worker.inference.adaptive.surrogate import Surrogate
from worker.inference.problem import Array
from worker.inference.sequence import MOST_POINTS, normal_lattice

_LEAST_PILOT = 2048
_MOST_REAL = 8192
# Weights are tempered until this share of the points carries them.
_PILOT_EFFICIENCY = 0.1
# Mass is believed within the range of the points this many nats from the heaviest, and a margin.
_DEPTH, _MARGIN, _FEWEST_FOUND = 8.0, 0.35, 12
# A chart with less of the mass than this is dropped.
_NEGLIGIBLE = 1e-6


def refitted(
    proposal: Proposal, surrogate: Surrogate, sample: Sample, worth: float, rng: np.random.Generator
) -> Proposal:
    """One step of EM. The surrogate counts for as much as `worth` independent draws."""
    d, charts, masses = proposal.dimension, [], []
    rows = np.argsort(-sample.log_weight, kind="stable")
    real_weight = _tempered(sample.log_weight[rows], min(len(rows) / 4, 4 * d + 8))
    real, real_weight = _thinned(sample.u[rows], real_weight)
    real_worth = 1 / (real_weight @ real_weight)
    trust = worth / (worth + real_worth)
    owners = special.softmax(proposal.log_cores(real), axis=0)
    log_explored = _explored(sample)
    z, log_steady = _steady_normals(d, len(proposal.charts), rng)
    pilots = [chart.from_normal(z) for chart in proposal.charts]
    log_weights = np.log(proposal.masses)[:, None] + [
        log_steady + surrogate.log_density(u) - proposal.log_core(u) + log_explored(u)
        for u in pilots
    ]
    if np.isinf(log_weights).all():
        trust, log_weights = 0.0, np.zeros_like(log_weights)
    pilot_masses = special.softmax(special.logsumexp(log_weights, axis=1))
    for u, log_weight, pilot_mass, owner in zip(pilots, log_weights, pilot_masses, owners, strict=True):
        mass = trust * pilot_mass + (1 - trust) * owner @ real_weight
        if not mass > _NEGLIGIBLE:
            continue
        pilot_weight = _tempered(log_weight, _PILOT_EFFICIENCY * len(u), log_steady)
        weight = np.r_[trust * pilot_mass * pilot_weight, (1 - trust) * owner * real_weight] / mass
        effective = min(mass * (worth + real_worth), 4 / (weight @ weight))
        charts.append(fit_chart(np.vstack([u, real])[weight > 0], weight[weight > 0], effective))
        masses.append(mass)
    return Proposal(tuple(charts), np.array(masses) / sum(masses))


def _explored(sample: Sample) -> Callable[[Array], Array]:
    """0 near where points have found mass, and -inf elsewhere: a surrogate invents mass there."""
    heaviest = np.argsort(-sample.log_weight)
    found = max(_FEWEST_FOUND, np.count_nonzero(sample.log_weight > sample.log_weight.max() - _DEPTH))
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
        weight = special.softmax(neutral + power * change + np.where(alive | ~alive.any(), 0, -np.inf))
        if 1 / (weight @ weight) >= min(effective, alive.sum() / 2):
            break
    return np.asarray(weight)


def _thinned(u: Array, weight: Array) -> tuple[Array, Array]:
    """Fewer points with the same distribution, by systematic resampling."""
    if len(u) <= _MOST_REAL:
        return u, weight
    chosen = np.searchsorted(np.cumsum(weight), (np.arange(_MOST_REAL) + 0.5) / _MOST_REAL)
    rows, counts = np.unique(chosen, return_counts=True)
    return u[rows], counts / _MOST_REAL
