"""Start a map: choose its hubs from the gradients, and centre it on the mass."""

import numpy as np

from marginald_worker.inference.numerics.lattice import normal_lattice
from marginald_worker.inference.problem import Array
from marginald_worker.inference.transport.slopes import Slopes
from marginald_worker.inference.transport.triangular_map import (
    Single,
    TriangularMap,
    hermite_basis,
    single,
)

_HUBS = 5
# A parameter is a hub, in place of the best direction, if it has this share of that one's misfit.
# In few points, noise alone gives the best direction four times the usual misfit.
_NEARLY_BEST = 0.25
# A hub's sd grows by no more than this factor in one step.
_MOST_GROWTH = 2.0
# Hubs are standardised again once they are this many sds off, by least squares on so many nodes.
_OFF_STANDARD, _NODES = 0.3, 512


def map_of_normal(mean: Array, root: Array) -> TriangularMap:
    """Of all whitenings, that whose axes are nearest the parameters' (Kessy and others 2018)."""
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    axes, widths, _ = np.linalg.svd(root / sds)
    whitening = axes / widths.clip(min=1e-12) @ axes.T / sds
    return TriangularMap.linear(mean, whitening, min(_HUBS, len(mean)))


def with_hubs(map_: TriangularMap, data: Slopes) -> TriangularMap:
    """A centred map, turned so that its hubs are where the gradient is least well fitted.

    A parameter that scales d others has d times their misfit, so it stands out even in few points.
    The scales' slopes and the skews are carried over, as far as the turn allows.
    """
    d, m = len(map_.centre), map_.hubs
    if len(data) <= m:
        return map_
    errors = data.excess_over(map_)
    errors -= np.median(errors, axis=0)
    lengths = np.linalg.norm(errors, axis=1, keepdims=True) + 1e-300
    errors *= np.minimum(1, 2 * np.median(lengths) / lengths)
    # What a present hub explains would be misfit without it.
    explained = np.eye(m, d) * map_.hub_strengths[:, None] * np.sqrt(len(data))
    hubs = _most_misfitted(np.vstack([errors, explained]), map_.axes, m)
    replaced: list[int] = []
    for hub in hubs.T:
        replaced.append(next(int(j) for j in np.argsort(-np.abs(hub)) if j not in replaced))
    others = np.delete(np.eye(d) - hubs @ hubs.T, replaced, axis=1)
    left, _, right = np.linalg.svd(others, full_matrices=False)
    others = left @ right
    new = TriangularMap.linear(map_.centre, map_.whitening @ np.hstack([hubs, others]), m)
    new.affine[d + m :, 1 : 1 + m] = (others**2).T @ map_.affine[d:, 1 : 1 + m] @ hubs[:m]
    new.shape[m:d, 0] = (others**3).T @ map_.shape[:d, 0]
    return new


def centred(map_: TriangularMap, y: Single) -> TriangularMap:
    """The map that is tangent to this one at an image y, (d, 1), and takes that point to 0.

    Only the scales' slopes and the skews are carried over, since the rest extrapolates badly.
    """
    d, m, t = len(map_.centre), map_.hubs, map_.inverse(y)
    jacobian = np.diag(1 / map_.forward(t)[1][:, 0]).astype(float)
    jacobian[:, :m] = map_.hub_tangents(y)[..., 0].T
    jacobian[:, :m] *= np.minimum(1, _MOST_GROWTH / np.linalg.norm(jacobian[:m, :m], axis=0))
    whitening = map_.whitening @ np.linalg.inv(jacobian).T
    new = TriangularMap.linear(map_.unwhitened(t)[0], whitening, m)
    new.affine[d + m :, 1 : 1 + m] = map_.affine[d + m :, 1 : 1 + m] @ jacobian[:m, :m]
    new.shape[m:d, 0] = map_.shape[m:d, 0]
    return new


def restandardised(map_: TriangularMap) -> TriangularMap:
    """Nearly the same map, with hubs of mean 0 and sd 1, where its polynomials have most room."""
    d, m = len(map_.centre), map_.hubs
    scores = np.zeros((d, _NODES), np.float32)
    scores[:m] = normal_lattice(_NODES, m, np.random.default_rng(0)).T
    t = map_.inverse(scores)[:m]
    mean, sd = t.mean(axis=1, keepdims=True), t.std(axis=1, keepdims=True)
    if not _OFF_STANDARD < max(np.abs(mean).max(), 2 * np.abs(np.log(sd)).max()) < np.inf:
        return map_
    before, after = map_.terms(mean + sd * scores[:m]), map_.terms(scores)

    def carried(weights: Single) -> Single:
        terms = slice(weights.shape[1])
        change = np.linalg.lstsq(after[terms].T, before[terms].T)[0]
        allowed = np.tile(hermite_basis(m).allowed(d)[:, terms], (2, 1))
        return single(weights @ change.T * allowed)

    affine, whitening = carried(map_.affine), map_.whitening.copy()
    affine[:m, :1] -= mean
    affine[:m] /= sd
    affine[d : d + m, :1] -= np.log(sd)
    whitening[:, :m] /= sd.T
    centre = map_.centre + map_.root[:, :m] @ mean[:, 0]
    return TriangularMap(centre, whitening, affine, carried(map_.shape))


def _most_misfitted(errors: Array, axes: Array, count: int) -> Array:
    """Orthonormal columns, (d, count), along which the (n, d) errors are largest."""
    found = []
    for _ in range(count):
        best = np.linalg.svd(errors, full_matrices=False)[2][0]
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        units = axes / np.where(lengths > 1e-3, lengths, np.inf)
        misfits = np.square(errors @ units.T).sum(axis=0)
        if misfits.max() > _NEARLY_BEST * np.square(errors @ best).sum():
            best = units[misfits.argmax()]
        found.append(best)
        errors, axes = (each - np.outer(each @ best, best) for each in (errors, axes))
    return np.asarray(np.linalg.qr(np.array(found).T)[0])
