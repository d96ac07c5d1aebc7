"""Derived quantities and latents at free points, where they are smooth enough to interpolate.

Their marginals then cost no more evaluations than the parameters' own. Where they are not, as for
an indicator or with many parameters, the misfit shows it, and the paid points alone are used.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from marginald_worker.inference.numerics.mixture import inverse_root
from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array, Mask, Values

# More would fill memory with their values at the free points.
_MOST_COLUMNS = 2000
_MOST_TRAINING, _FEWEST_TRAINING = 600, 24
# Points this many times lighter than the average teach nothing that matters.
_LIGHTEST = 1e-4
# Length scales to try, in sds and for each root of a parameter.
_LENGTHS = (0.7, 1.4, 2.8, 5.6)
_NUGGET = 1e-9
_ATOM = 1e100
# Moving a value moves a CDF by at most the density times as much. Its peak is taken as the mass
# between neighbours among these quantiles, over the least distance between them.
_LEVELS = np.linspace(0.05, 0.95, 7)


@dataclass(frozen=True)
class Interpolant:
    """Kernel interpolation. `misfit` bounds, to first order, how far it moves any CDF."""

    angles: Mask
    centre: Array
    whitening: Array
    known: Array
    coefficients: Array
    level: Array
    like: Values
    misfit: float

    @classmethod
    def fitted(cls, u: Array, values: Values, weighted: Weighted, angles: Mask) -> Self | None:
        """To the model's `values` at (n, d) weighted points."""
        rows = np.flatnonzero(weighted.weight > _LIGHTEST / len(u))[-_MOST_TRAINING:]
        values, weight = values.take(rows), weighted.subset(rows).normalised().weight
        columns = np.hstack([values.derived, values.latent_mean, values.latent_sd])
        usable = columns.shape[1] <= _MOST_COLUMNS and (np.abs(columns) < 1e100).all()
        if len(rows) < _FEWEST_TRAINING or not usable:
            return None
        x, level = _on_circles(u[rows], angles), weight @ columns
        # Halfway to equal weights, so that a few heavy points cannot flatten the frame.
        centre, even = weight @ x, np.sqrt((weight + 1 / len(rows)) / 2)[:, None]
        root = np.transpose(np.linalg.qr((x - centre) * even, mode="r"))
        if root.shape[0] != root.shape[1]:
            return None
        peaks, fits = _peak_densities(values, weight), []
        for length in np.sqrt(u.shape[1]) * np.array(_LENGTHS):
            whitening = inverse_root(root).T / length
            known = (x - centre) @ whitening
            nugget = np.diag(_NUGGET * np.maximum(1, 1 / (len(rows) * weight)))
            inverse = np.linalg.inv(_kernel(known, known) + nugget)
            coefficients = inverse @ (columns - level)
            derived, mean, sd = _split(np.abs(coefficients / np.diag(inverse)[:, None]), values)
            # Each point is judged without itself, and can move no more than its own mass.
            moves = np.minimum(1, np.hstack([derived, mean + sd]) * peaks)
            misfit = float((weight @ moves).max()) if peaks.max() < _ATOM else 1.0
            fits.append(cls(angles, centre, whitening, known, coefficients, level, values, misfit))
        return min(fits, key=lambda fit: fit.misfit)

    def __call__(self, u: Array) -> Values:
        z = (_on_circles(u, self.angles) - self.centre) @ self.whitening
        blocks = (_kernel(z[start : start + 256], self.known) for start in range(0, len(u), 256))
        columns = np.vstack([self.level + block @ self.coefficients for block in blocks])
        derived, mean, sd = _split(columns, self.like)
        return replace(
            self.like,
            log_density=np.zeros(len(u)),
            derived=derived,
            latent_mean=mean,
            latent_sd=np.abs(sd),
        )


def _on_circles(u: Array, angles: Mask) -> Array:
    return np.hstack([u[:, ~angles], np.cos(u[:, angles]), np.sin(u[:, angles])])


def _kernel(a: Array, b: Array) -> Array:
    """The rational quadratic (1 + |a - b|^2 / 16)^-8: near the usual normal kernel, and quicker."""
    kernel = np.asarray(1 + cdist(a, b, "sqeuclidean") / 16)
    for _ in range(3):
        np.square(kernel, out=kernel)
    return np.asarray(1 / kernel)


def _split(columns: Array, like: Values) -> list[Array]:
    return np.hsplit(columns, np.cumsum([len(like.derived_names), len(like.latent_names)]))


def _peak_densities(values: Values, weight: Array) -> Array:
    """For each quantity; enormous for one that takes some value again and again."""
    means = np.hstack([values.derived, values.latent_mean])
    quantiles = np.quantile(means, _LEVELS, axis=0, weights=weight, method="inverted_cdf")
    peaks = np.diff(_LEVELS)[0] / (np.diff(quantiles, axis=0).min(axis=0) + 1e-150)
    # Nor is a mixture of normals denser than its components are on average.
    of_components = weight @ (0.4 / (values.latent_sd + 1e-150))
    latents = slice(len(values.derived_names), None)
    peaks[latents] = np.minimum(peaks[latents], of_components)
    return np.asarray(peaks)
