"""A second opinion on a reference, from Markov chains that know nothing of the model's form.

Draws from the prior are tempered to the posterior by sequential Monte Carlo. Each then runs on as
a Metropolis chain, with differential-evolution steps and independent proposals from a mixture.
"""

import numpy as np
from scipy import special, stats

from benchmarks.posteriors.posterior import Posterior
from marginald_worker.inference.problem import Array

_CHAINS = 8192
_GROUPS = 32
_MOST_SWEEPS = 600
# The mixture is refitted until no marginal CDF moves by more than this between two fits.
_SETTLED = 0.007
_MOST_REFITS = 30


class _Mixture:
    """Normal distributions, fitted to (n, d) points by classification EM."""

    def __init__(self, points: Array, count: int, rng: np.random.Generator) -> None:
        self._middle = points.mean(axis=0)
        points, d = points - self._middle, points.shape[1]
        scaled = points / points.std(axis=0)
        seeds = scaled[rng.choice(len(points), count, replace=False)]
        owner = (scaled @ seeds.T - (seeds**2).sum(axis=1) / 2).argmax(axis=1)
        floor = np.diag(1e-14 * points.var(axis=0))
        for _ in range(6):
            members = [points[owner == k] for k in np.flatnonzero(np.bincount(owner) > 4 * d)]
            self._shares = np.array([len(m) for m in members]) / sum(map(len, members))
            self._centres = np.array([m.mean(axis=0) for m in members])
            covariances = [(1 + 1 / d) * np.cov(m.T) + floor for m in members]
            self._roots = np.linalg.cholesky(covariances)
            owner = self._parts(points).argmax(axis=0)

    def _parts(self, centred: Array) -> Array:
        heights = np.log(self._shares) - np.log(np.einsum("kii->ki", self._roots)).sum(axis=1)
        parts, columns = np.empty((len(heights), len(centred))), centred.T.copy()
        for k, inverse in enumerate(np.linalg.inv(self._roots)):
            z = inverse @ (columns - self._centres[k, :, None])
            parts[k] = heights[k] - np.einsum("in,in->n", z, z) / 2
        return parts

    def log_density(self, points: Array) -> Array:
        parts = self._parts(points - self._middle)
        top = parts.max(axis=0)
        return top + np.log(np.exp((parts - top).clip(min=-50)).sum(axis=0))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        k = rng.choice(len(self._shares), n, p=self._shares)
        z = rng.standard_normal((n, len(self._middle)))
        return self._middle + self._centres[k] + np.einsum("nij,nj->ni", self._roots[k], z)


class _Chains:
    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self._posterior, self._rng, self.power = posterior, rng, 0.0
        self.points = posterior.from_unit_cube(rng.random((16 * _CHAINS, posterior.dimension)))
        self._terms = self._log_prior_and_likelihood(self.points)

    def cool(self) -> None:
        """Raise the likelihood's power as far as keeps half of the chains, and resample them."""
        for step in (1 - self.power) * 0.8 ** np.arange(200):
            weights = special.softmax(step * self._terms[:, 1])
            if 1 / (weights**2).sum() > _CHAINS / 2:
                break
        self.power += step
        kept = np.searchsorted(weights.cumsum(), (np.arange(_CHAINS) + 0.5) / _CHAINS)
        self.points, self._terms = self.points[kept], self._terms[kept]

    def sweep(self, mixture: _Mixture, archive: Array) -> None:
        first, second = archive[self._rng.integers(len(archive), size=(2, _CHAINS))]
        stride = 10 ** self._rng.uniform(-2, 0, (_CHAINS, 1))
        self._offer(self.points + stride * (first - second), 0.0)
        current = mixture.log_density(self.points)
        for _ in range(3):
            proposed = mixture.draw(_CHAINS, self._rng)
            density = mixture.log_density(proposed)
            current = np.where(self._offer(proposed, current - density), density, current)

    def _offer(self, proposed: Array, log_correction: Array | float) -> Array:
        terms = self._log_prior_and_likelihood(proposed)
        gain = (terms - self._terms) @ [1, self.power] + log_correction
        taken = -self._rng.exponential(size=_CHAINS) < gain
        self.points = np.where(taken[:, None], proposed, self.points)
        self._terms = np.where(taken[:, None], terms, self._terms)
        return taken

    def _log_prior_and_likelihood(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = self._posterior.log_density(points)
            prior = self._posterior.log_priors(points).sum(axis=1)
            terms = np.column_stack([prior, total - prior])
        return np.where(np.isfinite(total)[:, None], terms, -1e300)


def chain_cdfs(
    posterior: Posterior, at: Array, goal: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """Each marginal CDF at its row of `at`, (d, k), and three standard errors of the worst.

    The chains stop once that error is within `goal`.
    """
    chains = _Chains(posterior, rng)
    while chains.power < 1 - 1e-12:
        chains.cool()
        mixture, archive = _Mixture(chains.points, 40, rng), chains.points
        for _ in range(2):
            chains.sweep(mixture, archive)
    for _ in range(_MOST_REFITS):
        visited, earlier = [], archive
        for _ in range(8):
            chains.sweep(mixture, archive)
            visited.append(chains.points)
        archive = np.vstack(visited)
        mixture = _Mixture(archive[::2], 60, rng)
        if stats.ks_2samp(earlier, archive, method="asymp").statistic.max() < _SETTLED:
            break
    cells = at.shape[1] + 1
    group = np.arange(_CHAINS) * _GROUPS // _CHAINS * cells
    counts = np.zeros((len(at), _GROUPS * cells))
    for sweep in range(1, 1 + _MOST_SWEEPS):
        chains.sweep(mixture, archive)
        for count, edges, column in zip(counts, at, chains.points.T, strict=True):
            count += np.bincount(group + edges.searchsorted(column), minlength=len(count))
        below = counts.reshape(len(at), _GROUPS, cells).cumsum(axis=2)[..., :-1]
        cdfs = below / (sweep * _CHAINS / _GROUPS)
        if (error := 3 * stats.sem(cdfs, axis=1).max()) < goal:
            break
    return cdfs.mean(axis=1), float(error)
