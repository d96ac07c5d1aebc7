"""Remake the stored references: python -m benchmarks.posteriors.make_references [NAME ...]

Plain importance sampling with millions of points. They come from `cubature.py` for a simulator,
and otherwise from a mixture of Student-t distributions that is fitted by weighted EM. The error
comes from the spread of independently scrambled Sobol sequences. With --check, the chains of
`tempering.py` give a second opinion. None of this shares code with the product's methods.
"""

import argparse
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.posteriors import POSTERIORS
from benchmarks.posteriors.cubature import cubature_sampler
from benchmarks.posteriors.curves import NoisyCurve
from benchmarks.posteriors.posterior import PROBABILITIES, REFERENCES, Posterior
from benchmarks.posteriors.tempering import chain_cdfs
from marginald_worker.inference.problem import Array

CDF_ERROR = 0.0007  # three standard errors, at the worst quantile of the worst marginal
_CHECK_ERROR = 0.002
_REPLICATES = 16
_MOST_REPLICATES = 96
_BATCH = 2**13
_BINS = 8192
_EM_ROUNDS = 30
_EM_POINTS = 2**15
_COMPONENTS = 8
# A share of the points comes from a wide, heavy-tailed component, which bounds the weights.
_GUARD_SHARE, _GUARD_DEGREES = 0.1, 3


@dataclass(frozen=True)
class Component:
    share: float
    centre: Array
    root: Array
    degrees: float

    def log_density(self, z: Array) -> Array:
        d, nu = len(self.centre), self.degrees
        distance = (((z - self.centre) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1)
        constant = special.gammaln((nu + d) / 2) - special.gammaln(nu / 2)
        constant += np.log(self.share) - np.log(np.diag(self.root)).sum()
        return constant - d / 2 * np.log(nu * np.pi) - (nu + d) / 2 * np.log1p(distance / nu)

    def place(self, unit: Array) -> Array:
        """Turn (n, d + 1) uniform points into draws."""
        stretch = np.sqrt(self.degrees / special.chdtri(self.degrees, unit[:, :1]))
        return self.centre + stretch * special.ndtri(unit[:, 1:]) @ self.root.T


def constrain(posterior: Posterior, z: Array) -> tuple[Array, Array]:
    """Points on the parameters' own scale, and the log Jacobian."""
    width = posterior.upper - posterior.lower
    both = np.isfinite(width)
    below = np.isfinite(posterior.lower) & ~both
    points = z.copy()
    points[:, below] = posterior.lower[below] + np.exp(z[:, below].clip(max=700))
    points[:, both] = posterior.lower[both] + width[both] * special.expit(z[:, both])
    logistic = np.log(width[both]) + special.log_expit(z[:, both]) + special.log_expit(-z[:, both])
    return points, z[:, below].sum(axis=1) + logistic.sum(axis=1)


def _unconstrain(posterior: Posterior, point: Array) -> Array:
    above_lower = np.where(np.isfinite(posterior.lower), point - posterior.lower, 1)
    below_upper = np.where(np.isfinite(posterior.upper), posterior.upper - point, 1)
    return np.where(np.isfinite(posterior.lower), np.log(above_lower / below_upper), point)


def _log_target(posterior: Posterior, z: Array) -> Array:
    points, log_jacobian = constrain(posterior, z)
    return posterior.log_density(points) + log_jacobian


def _sample(
    posterior: Posterior, mixture: list[Component], unit: Array
) -> tuple[Array, Array, Array]:
    """From (n, d + 2) uniform points: draws, their log weights, and (k, n) responsibilities."""
    chosen = np.searchsorted(np.cumsum([part.share for part in mixture])[:-1], unit[:, 0])
    z = np.empty((len(unit), posterior.dimension))
    for k, part in enumerate(mixture):
        z[chosen == k] = part.place(unit[chosen == k, 1:].clip(1e-12, 1 - 1e-12))
    parts = np.array([part.log_density(z) for part in mixture])
    log_proposal = special.logsumexp(parts, axis=0)
    return z, _log_target(posterior, z) - log_proposal, np.exp(parts - log_proposal)


def _fitted(z: Array, weights: Array, share: float, degrees: float) -> Component:
    root = np.linalg.cholesky(np.cov(z.T, aweights=weights, ddof=0))
    return Component(share, np.average(z, axis=0, weights=weights), root, degrees)


def _proposal(posterior: Posterior, rng: np.random.Generator) -> list[Component]:
    d = posterior.dimension
    starts = [_unconstrain(posterior, np.array(x)) for x in posterior.modes or [posterior.initial]]
    count = _COMPONENTS if d < 30 else 1  # beyond that the fit's noise costs more than it gains
    degrees = 10 + 2 * d
    mixture = []
    for start in starts:
        root = np.diag(0.3 + 0.1 * np.abs(start))
        for _ in range(count // len(starts)):
            mixture.append(Component(1 / count, start + root @ rng.normal(size=d) / d, root, 5))
    for _ in range(_EM_ROUNDS):
        z, log_weights, owners = _sample(posterior, mixture, rng.random((_EM_POINTS, d + 2)))
        # Temper the weights while too few points carry them to fit anything.
        for power in 0.8 ** np.arange(100):
            weights = special.softmax(power * log_weights)
            if 1 / (weights**2).sum() > _EM_POINTS / 10:
                break
        shares = owners @ weights
        mixture = [
            _fitted(z, weights * owner, share / shares[shares > 0.002].sum(), degrees)
            for owner, share in zip(owners, shares, strict=True)
            if share > 0.002
        ]
    kept = [Component(c.share * (1 - _GUARD_SHARE), c.centre, c.root, degrees) for c in mixture]
    return [*kept, _fitted(z, weights, _GUARD_SHARE, _GUARD_DEGREES)]


def _by_mixture(posterior: Posterior) -> dict[str, Any]:
    d, rng = posterior.dimension, np.random.default_rng(1)
    mixture = _proposal(posterior, rng)
    z, log_weights, _ = _sample(posterior, mixture, rng.random((_EM_POINTS, d + 2)))
    offset, weights = log_weights.max(), special.softmax(log_weights)
    low, high = np.quantile(z, [1e-5, 1 - 1e-5], axis=0, weights=weights, method="inverted_cdf")
    edges = constrain(posterior, np.linspace(low, high, _BINS + 1)[1:])[0].T

    engines = [stats.qmc.Sobol(d + 2, rng=rng) for _ in range(_REPLICATES)]
    mass, batches, error = np.zeros((_REPLICATES, d, _BINS)), 0, 1.0
    while error > CDF_ERROR or batches < 8:
        batches += 1
        for engine, histograms in zip(engines, mass, strict=True):
            z, log_weights, _ = _sample(posterior, mixture, engine.random(_BATCH))
            cells = ((z - low) / (high - low) * _BINS).clip(0, _BINS - 1).astype(int)
            weights = np.exp(log_weights - offset)
            histograms += [np.bincount(column, weights, _BINS) for column in cells.T]
        cdfs = mass.cumsum(axis=2) / mass.sum(axis=2, keepdims=True)
        error = 3 * stats.sem(cdfs).max()

    evidence = mass[:, 0].sum(axis=1) / (batches * _BATCH)
    pooled = np.average(cdfs, axis=0, weights=evidence)
    return _summary(posterior, edges, pooled, error, offset, evidence)


def _by_cubature(posterior: Posterior) -> dict[str, Any]:
    draw = cubature_sampler(posterior, np.random.default_rng(1))
    points, log_weights = draw(16 * _BATCH)
    offset, weights = log_weights.max(), special.softmax(log_weights)
    # Bins of equal mass resolve narrow modes however far apart they are.
    levels = np.linspace(0, 1, _BINS)[1:-1]
    edges = np.quantile(points, levels, axis=0, weights=weights, method="inverted_cdf").T
    replicates, error = [], 1.0
    while len(replicates) < _REPLICATES or (
        error > CDF_ERROR and len(replicates) < _MOST_REPLICATES
    ):
        points, log_weights = draw(8 * _BATCH)
        weights = np.exp(log_weights - offset) / len(points)
        bins = [row.searchsorted(column) for row, column in zip(edges, points.T, strict=True)]
        replicates.append([np.bincount(each, weights, _BINS - 1).cumsum() for each in bins])
        below = np.array(replicates)
        evidence, pooled = below[:, 0, -1], below.sum(axis=0) / below[:, 0, -1].sum()
        residuals = (below - pooled * evidence[:, None, None]) / evidence.mean()
        error = 3 * residuals.std(axis=0).max() / np.sqrt(max(len(below) - 1, 1))
    return _summary(posterior, edges, pooled[:, :-1], error, offset, evidence)


def _summary(
    posterior: Posterior, edges: Array, cdfs: Array, error: float, offset: float, evidence: Array
) -> dict[str, Any]:
    """A reference as it is stored. `evidence` has each replicate's, divided by exp(`offset`)."""
    return {
        "cdf_error": round(float(error), 5),
        "log_evidence": round(float(offset + np.log(evidence.mean())), 5),
        "log_evidence_error": round(float(3 * stats.sem(evidence) / evidence.mean()), 5),
        "quantiles": {
            name: [float(f"{x:.8g}") for x in np.interp(PROBABILITIES, cdf, grid)]
            for name, cdf, grid in zip(posterior.names, cdfs, edges, strict=True)
        },
    }


def _second_opinion(posterior: Posterior) -> dict[str, float]:
    at = posterior.reference.quantiles
    cdfs, error = chain_cdfs(posterior, at, _CHECK_ERROR, np.random.default_rng(2))
    difference = float(np.abs(cdfs - PROBABILITIES).max())
    return {"check_difference": round(difference, 5), "check_error": round(error, 5)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(POSTERIORS))
    parser.add_argument(
        "--check", action="store_true", help="check the stored ones by Markov chains"
    )
    options = parser.parse_args()
    for name in options.names:
        posterior = POSTERIORS[name]
        path = REFERENCES / f"{name}.json"
        if options.check:
            reference = json.loads(path.read_text()) | _second_opinion(posterior)
        elif isinstance(posterior.log_likelihood, NoisyCurve):
            reference = _by_cubature(posterior)
        else:
            reference = _by_mixture(posterior)
        quantiles = reference.pop("quantiles")
        print(name, reference, flush=True)
        text = json.dumps(reference | {"quantiles": quantiles}, separators=(",", ":"))
        path.write_text(text.replace(',"', ',\n"') + "\n")


if __name__ == "__main__":
    main()
