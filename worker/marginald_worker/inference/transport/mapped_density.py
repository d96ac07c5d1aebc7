"""A log density made of a triangular map, and of ridge functions for what the map leaves.

    f(u) = log det(dy/du) - |y|^2 / 2 + sum_j p_j(w_j . y)

Each p_j is a polynomial that levels off far out, and whose square term is linear in the hubs. A
regression's likelihood is such a sum, and so are most terms of a hierarchy or a state-space model.
With no ridges, f is a normalised density that can be drawn from.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from marginald_worker.inference.numerics.mixture import LOG_ROOT_2PI
from marginald_worker.inference.problem import Array
from marginald_worker.inference.transport.triangular_map import Single, TriangularMap, single

# Sds at which a ridge levels off.
_REACH = 5.0
# The powers 1 to 4 in the orthonormal Hermite polynomials of degrees 2, 3 and 4.
_HERMITE = single(
    np.array([[0, 1, 0, 0], [-3, 0, 1, 0], [0, -6, 0, 1]]) / np.sqrt([[2], [6], [24]])
)
BLOCK = 256
"""Points whose arrays stay in the processor's cache."""

Pullback = Callable[[Single], list[Single]]
"""From a weight for each point, the gradient of the weighted sum of the log densities: by a matrix
that multiplies t, and then by each array of `MappedDensity.weights`."""


@dataclass(frozen=True)
class MappedDensity:
    """`directions` is (k, d). `log_ps`, (k, 3), are the ridges' Hermite coefficients, and
    `couplings`, (k, hubs), say how their square terms follow the hubs."""

    map: TriangularMap
    directions: Single
    log_ps: Single
    couplings: Single

    @classmethod
    def of(cls, map_: TriangularMap) -> Self:
        widths = len(map_.centre), len(_HERMITE), map_.hubs
        return cls(map_, *(np.zeros((0, width), np.float32) for width in widths))

    def with_ridges(self, directions: Array) -> Self:
        """With more ridges, as yet flat, along these (k, d) directions."""
        units = single(directions / np.linalg.norm(directions, axis=1, keepdims=True))
        more = ((0, len(units)), (0, 0))
        return type(self)(
            self.map,
            np.vstack([self.directions, units]),
            np.pad(self.log_ps, more),
            np.pad(self.couplings, more),
        )

    @property
    def weights(self) -> list[Single]:
        return [self.map.affine, self.map.shape, self.directions, self.log_ps, self.couplings]

    def with_weights(self, weights: list[Single]) -> Self:
        return type(self)(replace(self.map, affine=weights[0], shape=weights[1]), *weights[2:])

    def __call__(self, u: Array, correction: Callable[[Single], Array] | None = None) -> Array:
        """At (n, d) points, with a `correction` that is a function of their (d, n) images."""
        values, powers = np.empty(len(u)), (self.log_ps @ _HERMITE).T
        for start in range(0, len(u), BLOCK):
            y, slopes, _ = self.map.forward(self.map.whitened(u[start : start + BLOCK]))
            value = (np.log(slopes) - np.square(y, dtype=float) / 2).sum(axis=0)
            if len(self.directions):
                x, hubs = _levelled(self.directions @ y)[0], _levelled(y[: self.map.hubs])[0]
                square = x * x
                value += powers[0] @ x + powers[1] @ square + powers[2] @ (square * x)
                value += powers[3] @ (square * square)
                value += (self.couplings.T @ (square - 1) * hubs).sum(axis=0)
            values[start : start + BLOCK] = value + (correction(y) if correction else 0.0)
        return np.asarray(values + self.map.log_determinant - u.shape[1] * LOG_ROOT_2PI)

    def linearised(self, t: Single) -> tuple[Single, Pullback]:
        """The gradient at (d, n) whitened points, and a function that differentiates by weights."""
        y, _, backward = self.map.forward(t)
        if not len(self.directions):
            by_t, factors = backward(-y)
            return by_t, lambda weight: [*_outer([(by_t, t), *factors], weight), *self.weights[2:]]
        (x, slope), (hubs, hub_slope) = (
            _levelled(self.directions @ y),
            _levelled(y[: self.map.hubs]),
        )
        rates = (self.log_ps @ _HERMITE * np.arange(1, 5, dtype=np.float32)).T[..., None]
        square = x * x
        by_x = rates[3] * square + rates[2] * x + rates[1] + 2 * self.couplings @ hubs
        by_x = (by_x * x + rates[0]) * slope
        by_y, excess = self.directions.T @ by_x - y, square - 1
        by_y[: len(hubs)] += self.couplings.T @ excess * hub_slope
        by_t, factors = backward(by_y)

        def pullback(weight: Single) -> list[Single]:
            sums = [power @ weight for power in (x, square, square * x, square * square)]
            outer = _outer([(by_t, t), *factors, (by_x, y), (excess, hubs)], weight)
            return [*outer[:-1], np.column_stack(sums) @ _HERMITE.T, outer[-1]]

        return by_t, pullback


def _levelled(x: Single) -> tuple[Single, Single]:
    """Values that level off at the ridges' reach, and their derivatives."""
    level = np.tanh(x / _REACH)
    return _REACH * level, 1 - level * level


def _outer(factors: list[tuple[Single, Single]], weight: Single) -> list[Single]:
    """The weighted sum over points of each pair's outer products."""
    return [left @ (right * weight).T for left, right in factors]
