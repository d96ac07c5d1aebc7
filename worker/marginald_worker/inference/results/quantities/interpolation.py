"""Interpolate derived quantities and latents between the paid points.

Each column gets a kernel interpolant with a linear trend. Its length scale, and whether it is
fitted as it is or as a log or a logit, are chosen by leave-one-out error, which has a closed form
(Rippa 1999).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from marginald_worker.inference.problem import Array, Indices, Mask, Values

# More would fill memory with their values at the free points.
_MOST_COLUMNS = 2000
_MOST_TRAINING, _FEWEST_TRAINING = 600, 24
# Points this many times lighter than the average teach nothing that matters.
_LIGHTEST = 1e-4
# Length scales to try, in standard deviations, for each square root of the dimension.
_LENGTHS = (0.35, 0.7, 1.4, 2.8, 5.6)
_NUGGET = 1e-9
_LARGEST = 1e100
# A column is discrete if it takes each of its values this often on average.
_REPEATS = 8
_IDENTITY, _LOG, _LOGIT = range(3)
_BLOCK = 256


def columns_of(values: Values) -> Array:
    """Side by side: the derived quantities, the latents' means, and the latents' sds."""
    return np.hstack([values.derived, values.latent_mean, values.latent_sd])


@dataclass(frozen=True)
class _Whitening:
    """Maps points to coordinates of unit covariance, with each angle as its cosine and sine."""

    angles: Mask
    centre: Array
    matrix: Array

    @classmethod
    def of(cls, u: Array, weight: Array, angles: Mask) -> Self:
        x = _on_circles(u, angles)
        # Halfway to equal weights, so that a few heavy points cannot flatten the frame.
        centre, even = weight @ x, np.sqrt((weight + 1 / len(u)) / 2)[:, None]
        scale = np.linalg.norm((x - centre) * even, axis=0) + 1e-300
        _, lengths, directions = np.linalg.svd((x - centre) * even / scale, full_matrices=False)
        kept = lengths > 1e-10 * lengths[0]
        matrix = directions[kept].T / lengths[kept] / scale[:, None]
        return cls(angles, centre, matrix / np.sqrt(u.shape[1]))

    def __call__(self, u: Array) -> Array:
        return np.asarray((_on_circles(u, self.angles) - self.centre) @ self.matrix)


@dataclass(frozen=True)
class Interpolant:
    """Predicts the c columns of `columns_of`. One that is not `usable`, (c,), is predicted as 0.

    `held_out`, (n, c), has the prediction at each given point from the other points alone.
    `levels` holds the values of each discrete column, to which its predictions are rounded.
    """

    whitening: _Whitening
    nodes: Array
    coefficients: Array
    length: Indices
    link: Indices
    limits: Array
    levels: dict[int, Array]
    usable: Mask
    held_out: Array

    @classmethod
    def fitted(cls, u: Array, columns: Array, weight: Array, angles: Mask) -> Self | None:
        """To (n, c) columns at (n, d) points. None if the points are too few."""
        rows = np.flatnonzero(weight > _LIGHTEST / len(u))[-_MOST_TRAINING:]
        fewest = max(_FEWEST_TRAINING, 2 * (u.shape[1] + angles.sum()))
        if len(rows) < fewest or not 0 < columns.shape[1] <= _MOST_COLUMNS:
            return None
        weight = weight[rows] / weight[rows].sum()
        usable = np.asarray((np.abs(columns[rows]) < _LARGEST).all(axis=0))
        known = np.where(usable, columns[rows], 0.0)
        whitening = _Whitening.of(u[rows], weight, angles)
        nodes = whitening(u[rows])
        coefficients, length, link, left_out = _best_fits(nodes, known, weight)
        linked = _linked(known, link)
        # Far from every point the trend is not believed without limit.
        limits = np.array([linked.min(axis=0), linked.max(axis=0)])
        limits += np.outer([-1, 1], np.ptp(linked, axis=0))
        limits[0, (link == _IDENTITY) & (known >= 0).all(axis=0)] = 0.0
        distinct = [np.unique(column) for column in known.T]
        levels = {j: each for j, each in enumerate(distinct) if _REPEATS * len(each) <= len(rows)}
        held_out = np.empty_like(columns)
        self = cls(whitening, nodes, coefficients, length, link, limits, levels, usable, held_out)
        others = np.setdiff1d(np.arange(len(u)), rows)
        held_out[rows], held_out[others] = self._finished(left_out), self(u[others])
        return self

    def __call__(self, u: Array) -> Array:
        z, linked = self.whitening(u), np.empty((len(u), len(self.link)))
        count = len(self.nodes)
        groups = [(_LENGTHS[k], np.flatnonzero(self.length == k)) for k in np.unique(self.length)]
        parts = [self.coefficients[:count, columns] for _, columns in groups]
        for start in range(0, len(u), _BLOCK):
            block = slice(start, start + _BLOCK)
            squares = cdist(z[block], self.nodes, "sqeuclidean")
            for (length, columns), part in zip(groups, parts, strict=True):
                linked[block, columns] = _kernel(squares, length) @ part
        return self._finished(linked + _trend(z) @ self.coefficients[count:])

    def _finished(self, linked: Array) -> Array:
        # Reflected at the lower limit and not clipped, which would make an atom there.
        low, high = self.limits
        predicted = _unlinked(np.minimum(low + np.abs(linked - low), high), self.link)
        for j, levels in self.levels.items():
            own = _unlinked(linked[:, [j]].clip(low[j], high[j]), self.link[[j]])[:, 0]
            predicted[:, j] = levels[np.searchsorted(levels[:-1] + np.diff(levels) / 2, own)]
        return predicted


def _best_fits(nodes: Array, known: Array, weight: Array) -> tuple[Array, Indices, Indices, Array]:
    """For each column: coefficients, length scale, link, and leave-one-out values on that link."""
    count, width = known.shape
    trend, squares = _trend(nodes), cdist(nodes, nodes, "sqeuclidean")
    nugget = np.diag(_NUGGET * np.maximum(1, 1 / (count * weight)))
    corner = -_NUGGET * np.eye(trend.shape[1])
    positive = (known > 0).all(axis=0)
    allowed = np.ones(width, dtype=bool), positive, positive & (known < 1).all(axis=0)
    spread = weight @ np.abs(known - np.median(known, axis=0)) + 1e-300
    coefficients, left_out = np.zeros((count + trend.shape[1], width)), np.zeros_like(known)
    lengths, links = np.zeros((2, width), dtype=np.intp)
    least = np.full(width, np.inf)
    for index, length in enumerate(_LENGTHS):
        system = np.block([[_kernel(squares, length) + nugget, trend], [trend.T, corner]])
        inverse = np.linalg.inv(system)[:, :count]
        for link in (_IDENTITY, _LOG, _LOGIT):
            columns = np.flatnonzero(allowed[link])
            same = np.full(len(columns), link)
            linked = _linked(known[:, columns], same)
            # The inverse is ill-conditioned, so the trend is taken out first, and exactly.
            slopes = np.linalg.lstsq(trend, linked)[0]
            solved = inverse @ (linked - trend @ slopes)
            predicted = linked - solved[:count] / np.diag(inverse)[:, None]
            solved[count:] += slopes
            miss = np.abs(_unlinked(predicted, same) - known[:, columns]) / spread[columns]
            loss = weight @ np.minimum(miss, 1)
            better = loss < least[columns]
            chosen = columns[better]
            least[chosen], lengths[chosen], links[chosen] = loss[better], index, link
            coefficients[:, chosen], left_out[:, chosen] = solved[:, better], predicted[:, better]
    return coefficients, lengths, links, left_out


def _linked(columns: Array, link: Indices) -> Array:
    linked = columns.copy()
    linked[:, link == _LOG] = np.log(columns[:, link == _LOG])
    linked[:, link == _LOGIT] = special.logit(columns[:, link == _LOGIT])
    return linked


def _unlinked(linked: Array, link: Indices) -> Array:
    columns = linked.copy()
    columns[:, link == _LOG] = np.exp(linked[:, link == _LOG].clip(max=np.log(_LARGEST)))
    columns[:, link == _LOGIT] = special.expit(linked[:, link == _LOGIT])
    return columns


def _on_circles(u: Array, angles: Mask) -> Array:
    return np.hstack([u[:, ~angles], np.cos(u[:, angles]), np.sin(u[:, angles])])


def _trend(z: Array) -> Array:
    return np.column_stack([np.ones(len(z)), z])


def _kernel(squares: Array, length: float) -> Array:
    """The rational quadratic (1 + r^2 / 16)^-8: near the squared exponential, and quicker."""
    kernel = 1 + squares / (16 * length**2)
    for _ in range(3):
        np.square(kernel, out=kernel)
    return np.asarray(np.reciprocal(kernel, out=kernel))
