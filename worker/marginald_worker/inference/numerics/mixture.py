"""A mixture of normals, and its fit to weighted points by expectation-maximisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.angles import TURN, separation
from marginald_worker.inference.problem import Array, Mask

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# Blocks of this many numbers stay in the processor's cache.
_BLOCK = 2**16
# A component with less of the weight than this has no points left to be fitted to.
_EMPTY = 5e-4


def log_sum(terms: Array) -> Array:
    """The log of the sum of the exponentials along the first axis; quicker than scipy's."""
    top = terms.max(axis=0).clip(min=-1e300)
    # Exponentials are many times slower if they underflow, or in double precision.
    with np.errstate(over="ignore"):
        gaps = np.subtract(terms, top, out=np.empty(terms.shape, np.float32))
    np.maximum(gaps, -60, out=gaps)
    return np.asarray(top + np.log(np.exp(gaps, out=gaps).sum(axis=0)))


def inverse_root(root: Array) -> Array:
    """The inverse of (..., d, d) covariance roots, whose rows may differ wildly in scale."""
    spread = np.linalg.norm(root, axis=-1)
    return np.asarray(np.linalg.pinv(root / spread[..., None], rcond=1e-15) / spread[..., None, :])


@dataclass(frozen=True)
class Mixture:
    """`weights` is (k,) and sums to 1, `means` is (k, d), and `roots` is (k, d, d).

    A covariance is `root @ root.T`. It is never formed, since a thin ridge's would be singular.
    In the coordinates that are `angles`, (d,), a component ends half a turn from its mean.
    """

    weights: Array
    means: Array
    roots: Array
    angles: Mask

    @classmethod
    def normal(cls, mean: Array, root: Array, angles: Mask) -> Self:
        return cls(np.ones(1), mean[None], root[None], angles)

    @classmethod
    def joined(cls, parts: Sequence["Mixture"], shares: Array) -> Self:
        return cls(
            np.concatenate([s * part.weights for s, part in zip(shares, parts, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate([part.roots for part in parts]),
            parts[0].angles,
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dimension(self) -> int:
        return int(self.means.shape[1])

    @cached_property
    def whitenings(self) -> Array:
        return inverse_root(self.roots)

    @cached_property
    def log_peaks(self) -> Array:
        """Each weighted component's log density at its own mean, (k,)."""
        log_volumes = np.linalg.slogdet(self.roots)[1] + self.dimension * LOG_ROOT_2PI
        return np.asarray(np.log(self.weights.clip(min=1e-300)) - log_volumes)

    @cached_property
    def overall(self) -> "Mixture":
        """The one normal with the same mean and covariance."""
        origin = np.where(
            self.angles, np.angle(self.weights @ np.exp(1j * self.means)), self.means[0]
        )
        gaps = separation(self.means, origin, self.angles)
        shift = self.weights @ gaps
        columns = np.concatenate([self.roots, (gaps - shift)[..., None]], axis=2)
        rows = (np.sqrt(self.weights)[:, None, None] * columns).mT.reshape(-1, self.dimension)
        return Mixture.normal(
            origin + shift, np.transpose(np.linalg.qr(rows, mode="r")), self.angles
        )

    def squared_distances(self, u: Array) -> Array:
        """Mahalanobis's, from each component to each of (n, d) points: (k, n)."""
        k, d = self.means.shape
        stacked = self.whitenings.reshape(k * d, d)
        offsets = (self.whitenings @ (self.means - self.means[0])[..., None]).reshape(k * d, 1)
        squares, step = np.empty((k, len(u))), max(64, _BLOCK // (k * d))
        for start in range(0, len(u), step):
            z = stacked @ (u[start : start + step] - self.means[0]).T
            z -= offsets
            z = z.reshape(k, d, -1)
            if self.angles.any():
                gaps = u[start : start + step, self.angles].T - self.means[:, self.angles, None]
                z -= self.whitenings[:, :, self.angles] @ (TURN * np.round(gaps / TURN))
            squares[:, start : start + step] = np.einsum("kdn,kdn->kn", z, z)
        return squares

    def log_components(self, u: Array) -> Array:
        return self.log_peaks[:, None] - self.squared_distances(u) / 2

    def log_density(self, u: Array) -> Array:
        return log_sum(self.log_components(u))

    def cdfs(self, edges: Array) -> Array:
        """The marginal CDFs at (d, m) values, where there are no angles."""
        sds = np.linalg.norm(self.roots, axis=2)
        scores = (edges - self.means[..., None]) / sds[..., None]
        return np.tensordot(self.weights, special.ndtr(scores), 1)

    def refitted(self, u: Array, weight: Array) -> "Mixture":
        """One step of weighted EM (Cappé and others 2008), on (n, d) points.

        Each component is shrunk toward its former self, by as much as a few points would say.
        """
        logs = self.log_components(u)
        shares = np.exp(logs - log_sum(logs)) * (weight / weight.sum())
        masses, d = shares.sum(axis=1), self.dimension
        kept = np.flatnonzero(masses > _EMPTY)
        means, roots = self.means[kept], self.roots[kept]
        for place, index in enumerate(kept):
            rows = np.flatnonzero(shares[index] > 1e-4 * masses[index] / len(u))
            share = shares[index, rows] / masses[index]
            z = separation(u[rows], self.means[index], self.angles) @ self.whitenings[index].T
            belief = 1 / (1 + (d + 2) * (share @ share))
            shift = belief * (share @ z)
            z = (z - shift) * np.sqrt(share)[:, None]
            covariance = belief * z.T @ z + (1 - belief) * np.eye(d)
            covariance += 1e-12 * np.trace(covariance) * np.eye(d)
            means[place] += roots[place] @ shift
            roots[place] = roots[place] @ np.linalg.cholesky(covariance)
        return replace(self, weights=masses[kept] / masses[kept].sum(), means=means, roots=roots)

    def with_components_at(self, points: Array) -> "Mixture":
        """With a light component at each point, shaped like the nearest (Raftery and Bao 2010)."""
        nearest = self.squared_distances(points).argmin(axis=0)
        weights = np.full(len(points), 1 / len(points))
        added = Mixture(weights, points, 0.7 * self.roots[nearest], self.angles)
        return self.with_added(added, len(points) / (len(points) + len(self)) / 2)

    def with_added(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture.joined([self, other], np.array([1 - share, share]))
