"""Choose a few points that reach every side of a posterior's mass."""

import numpy as np
from scipy import special

from marginald_worker.inference.problem import Array, Indices, Mask

_FEWEST_IN_MASS, _MOST_CANDIDATES = 8, 2000
_RANDOM_DIRECTIONS = 32
_TAIL = 0.07
# A new constraint is most often on one parameter.
_WEIGHT_OF_AN_AXIS = 4.0


def in_mass(log_posterior: Array, dimension: int) -> Indices:
    """The rows that a normal posterior would have in its 99% region, or else the best quarter.

    The quarter serves where the highest value says little, as at a pole or under noise.
    """
    ranked = np.sort(log_posterior)[::-1]
    depth = special.chdtri(dimension, 0.01) / 2
    last = min(len(ranked), max(_FEWEST_IN_MASS, len(ranked) // 4)) - 1
    return np.flatnonzero(log_posterior >= min(ranked[0] - depth, ranked[last]))


def spread_over(points: Array, most: int) -> tuple[Indices, int]:
    """Up to `most` rows of distinct (n, d) points, and how many of the first reach every tail.

    Those are a greedy set cover of the tails along each axis and some random directions. So a cut
    that removes a tenth of the mass removes one of them. The others follow in random order.
    """
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(points))[:_MOST_CANDIDATES]
    scores = standardised(points[rows], points[rows])
    whitened, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    whitened = whitened[:, sizes > 1e-9 * sizes[0]]
    oblique = whitened @ rng.standard_normal((whitened.shape[1], _RANDOM_DIRECTIONS))
    tails = _in_upper_tail(np.hstack([scores, -scores, oblique, -oblique]))
    weights = np.where(np.arange(tails.shape[1]) < 2 * points.shape[1], _WEIGHT_OF_AN_AXIS, 1.0)
    cover: list[int] = []
    while len(cover) < most and (gains := tails @ weights).any():
        cover.append(int(np.argmax(gains)))
        weights[tails[cover[-1]]] = 0.0
    return np.concatenate([rows[cover], np.delete(rows, cover)])[:most], len(cover)


def standardised(points: Array, mass: Array) -> Array:
    """Each coordinate from the middle of `mass`, in units of its range there."""
    ranges = np.ptp(mass, axis=0)
    return np.asarray((points - np.median(mass, axis=0)) / np.where(ranges > 0, ranges, 1.0))


def _in_upper_tail(projections: Array) -> Mask:
    """Stored points crowd around a mode, so a tail also begins at least half way to the last."""
    middle, start, last = np.quantile(projections, [0.5, 1 - _TAIL, 1], axis=0)
    return np.asarray((projections >= np.maximum(start, (middle + last) / 2)) & (last > middle))
