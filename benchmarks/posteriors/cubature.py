"""Weighted draws from the posterior of a `NoisyCurve`, by adaptive cubature.

A point of the unit cube gives the nonlinear parameters through their priors' quantiles, and then
the linear ones through their conditional least-squares fit, which straightens every ridge that
they make. The cube is cut into cells where the integrand is large and uneven, and Sobol points are
shared among the cells. The weights use the whole log density, so no approximation here biases them.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from benchmarks.posteriors.curves import NoisyCurve
from benchmarks.posteriors.posterior import Posterior
from marginald_worker.inference.problem import Array, Indices

_FIRST_CELLS = 4096
_CELLS = 30_000
_NOTHING = -1e300
_BLOCK = 4096
# Logistic errors have heavier tails than the normal ones that they stand in for.
_LOGISTIC_SCALE = 0.6


def _weigh(posterior: Posterior, unit: Array) -> tuple[Array, Array]:
    """The parameters at (n, d) points of the unit cube, and the log integrand there."""
    curve = posterior.log_likelihood
    assert isinstance(curve, NoisyCurve)
    linear, logged = [*curve.linear, *curve.log_linear], list(curve.log_linear)
    unit = unit.clip(1e-12, 1 - 1e-12)
    points = posterior.from_unit_cube(unit)
    log_jacobian = -np.delete(posterior.log_priors(points), linear, axis=1).sum(axis=1)

    def placed(coefficients: Array) -> Array:
        moved = points.copy()
        moved[:, linear] = coefficients
        moved[:, logged] = np.log10(moved[:, logged])
        return moved

    offset, *ends = (curve.mean(placed(row)) for row in np.eye(len(linear) + 1)[:, 1:])
    sd = curve.sd(points)
    design = np.stack([(end - offset) / sd for end in ends], axis=1)
    # A weak pull to the middle of the prior keeps a coefficient that the data leave free in range.
    limits = posterior.from_unit_cube(np.repeat([[0.01], [0.99]], posterior.dimension, axis=1))
    limits[:, logged] = 10 ** limits[:, logged]
    middle, pull = limits[:, linear].mean(axis=0), 4 / np.ptp(limits[:, linear], axis=0) ** 2
    precision = design @ design.mT
    precision += (pull + 1e-13 * np.einsum("nii->ni", precision))[:, None] * np.eye(len(linear))
    root = np.linalg.cholesky(precision)
    score = design @ ((curve.observed - offset) / sd)[..., None] + (pull * middle)[:, None]
    u = unit[:, linear]
    whitened = np.linalg.solve(root, score) + _LOGISTIC_SCALE * special.logit(u)[..., None]
    points = placed(np.linalg.solve(root.mT, whitened)[..., 0])
    log_jacobian += np.log(_LOGISTIC_SCALE / (u * (1 - u) * np.einsum("nii->ni", root))).sum(axis=1)
    log_jacobian -= np.log(np.log(10) * 10 ** points[:, logged]).sum(axis=1)
    total = posterior.log_density(points) + log_jacobian
    return np.nan_to_num(points), np.where(np.isfinite(total), total, -np.inf)


def _weigh_in_blocks(posterior: Posterior, unit: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        parts = [_weigh(posterior, b) for b in np.array_split(unit, 1 + len(unit) // _BLOCK)]
    return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class _Cells:
    """A binary tree of boxes that fill the unit cube. Each array has a row for each node."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self._posterior, self._rng = posterior, rng
        nodes, d = 3 * _CELLS, posterior.dimension
        self.corner, self.size = np.zeros((nodes, d)), np.ones((nodes, d))
        self.axis, self._first_child = np.zeros((2, nodes), dtype=int)
        self._best = np.full((nodes, d), 0.5)
        self._best_value, self._height = np.full((2, nodes), _NOTHING)
        self._count = 1

    @property
    def leaves(self) -> Indices:
        return np.flatnonzero(self._first_child[: self._count] == 0)

    def shares(self) -> Array:
        """Of the points, by leaf. Some go by flatter powers of the mass, to bound the weights."""
        log_volume, height = np.log(self.size[self.leaves]).sum(axis=1), self._height[self.leaves]
        powers = {1: 0.7, 0.5: 0.15, 0.2: 0.1, 0.03: 0.04, 0: 0.01}
        return sum(part * special.softmax(log_volume + p * height) for p, part in powers.items())

    def halve(self, nodes: Indices) -> Indices:
        """Cut each along its `axis`, and return the new leaves."""
        step = self.size[nodes] / 2 * np.eye(self.size.shape[1])[self.axis[nodes]]
        self._first_child[nodes] = left = self._count + 2 * np.arange(len(nodes))
        self._count += 2 * len(nodes)
        self.corner[left], self.corner[left + 1] = self.corner[nodes], self.corner[nodes] + step
        self.size[left] = self.size[left + 1] = self.size[nodes] - step
        self._best[left] = self.corner[left] + self.size[left] / 2
        self._best[left + 1] = self._best[left] + step
        self._note(self._best[nodes], self._best_value[nodes])
        return np.r_[left, left + 1]

    def probe(self, nodes: Indices) -> None:
        """Find the integrand's root mean square in each, and the axis along which it varies most.

        Probes come in pairs that differ along one axis, by half of the cell.
        """
        corner, size, d = self.corner[nodes], self.size[nodes], self.size.shape[1]
        base = self._rng.random((len(nodes), 3, 1, d))
        base[:, 0, 0] = (self._best[nodes] - corner) / size
        unit = corner[:, None, None] + size[:, None, None] * ((base + np.eye(d + 1, d, -1) / 2) % 1)
        values = self._evaluate(unit.reshape(-1, d)).reshape(len(nodes), 3, d + 1)
        self._height[nodes] = (special.logsumexp(2 * values, axis=(1, 2)) - np.log(3 * d + 3)) / 2
        softened = 1 / (1 + (values.max(axis=(1, 2), keepdims=True) - values))
        change = np.abs(softened[..., 1:] - softened[..., :1]).sum(axis=1)
        self.axis[nodes] = (change + 1e-6 * size).argmax(axis=1)

    def scout(self, n: int) -> None:
        """Look around the best points, for mass in a neighbour whose own probes missed it."""
        leaves = self.leaves
        nodes = self._rng.choice(leaves, n, p=self.shares())
        reach = self.size[nodes] * self._rng.standard_normal(self.size[nodes].shape)
        unit = self._best[nodes] + reach * (self._rng.random(reach.shape) < 0.4)
        self._evaluate(unit[((unit > 0) & (unit < 1)).all(axis=1)])
        if len(surprised := leaves[self._best_value[leaves] > self._height[leaves] + 3]):
            self.probe(surprised)

    def _evaluate(self, unit: Array) -> Array:
        values = _weigh_in_blocks(self._posterior, unit)[1].clip(min=_NOTHING)
        self._note(unit, values)
        return values

    def _note(self, unit: Array, values: Array) -> None:
        """Keep each leaf's highest point."""
        node = np.zeros(len(unit), dtype=int)
        while len(rows := np.flatnonzero(self._first_child[node])):
            child, axis = self._first_child[node[rows]], self.axis[node[rows]]
            node[rows] = child + (unit[rows, axis] >= self.corner[child + 1, axis])
        np.maximum.at(self._best_value, node, values)
        highest = values == self._best_value[node]
        self._best[node[highest]] = unit[highest]


def cubature_sampler(
    posterior: Posterior, rng: np.random.Generator
) -> Callable[[int], tuple[Array, Array]]:
    """A function from n to (n, d) draws and their log weights, independent from call to call."""
    curve, d = posterior.log_likelihood, posterior.dimension
    assert isinstance(curve, NoisyCurve)
    nonlinear = np.delete(np.arange(d), [*curve.linear, *curve.log_linear])
    cells = _Cells(posterior, rng)
    for axis in np.resize(nonlinear, int(np.log2(_FIRST_CELLS))):
        cells.axis[cells.leaves] = axis
        cells.halve(cells.leaves)
    cells.probe(cells.leaves)
    while len(cells.leaves) < _CELLS:
        cells.probe(cells.halve(cells.leaves[np.argsort(-cells.shares())[: _CELLS // 100]]))
        cells.scout(_CELLS // 10)
    order = np.lexsort(cells.corner[cells.leaves].T[nonlinear])
    leaves, shares = cells.leaves[order], cells.shares()[order]
    corner, size = cells.corner[leaves], cells.size[leaves]

    def draw(n: int) -> tuple[Array, Array]:
        unit = stats.qmc.Sobol(d + 1, rng=rng).random(n)
        cell = np.searchsorted(shares.cumsum()[:-1], unit[:, 0])
        points, values = _weigh_in_blocks(posterior, corner[cell] + size[cell] * unit[:, 1:])
        return points, values + np.log(size[cell]).sum(axis=1) - np.log(shares[cell])

    return draw
