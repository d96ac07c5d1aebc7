"""A monotone map for each axis that gives a normal a skew and heavier tails (Johnson's SU)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from marginald_worker.inference.problem import Array

# The normal scores at which quantiles are matched, and how much each counts.
_SCORES = np.linspace(-2.75, 2.75, 23)
_EMPHASIS = np.exp(-(_SCORES**2) / 4) / np.exp(-(_SCORES**2) / 4).sum()
# The shapes that are tried. A tail of 1e-4 is the normal, and one of 2 is as heavy as Cauchy's.
# A skew of 1 would end the support on one side.
_NORMAL = 1e-4
_TAILS, _SKEWS = (
    grid.ravel()
    for grid in np.meshgrid(np.r_[_NORMAL, np.geomspace(0.08, 2.5, 24)], np.linspace(-0.9, 0.9, 19))
)
# A warp must mend this much mean squared error in the normal score, and more in a small sample.
_WORTHWHILE = 0.004
_CHANCE = 8.0
# Keeps sinh finite for the far points of a guard.
_FURTHEST = 200.0


@dataclass(frozen=True)
class Warp:
    """x = shift + scale * (sinh(tail z) + skew (cosh(tail z) - 1)) / tail. Each field is (d,)."""

    shift: Array
    scale: Array
    tail: Array
    skew: Array

    @classmethod
    def fitted(cls, x: Array, weight: Array, effective: float) -> Self | None:
        """Match the quantiles of standardised (n, d) points; None if all are near enough normal."""
        worthwhile = _WORTHWHILE + _CHANCE / effective
        fields = np.array([_fit_axis(column, weight, worthwhile) for column in x.T]).T
        return cls(*fields) if (fields[2] > _NORMAL).any() else None

    def from_normal(self, z: Array) -> Array:
        return self.shift + self.scale * _shape(z, self.tail, self.skew)

    def to_normal(self, x: Array) -> tuple[Array, Array]:
        """The normal scores, (n, d), and the log of the determinant of dz/dx, (n,)."""
        root = np.sqrt(1 - self.skew**2)
        sinh = (self.tail * (x - self.shift) / self.scale + self.skew) / root
        z = (np.arcsinh(sinh) - np.arctanh(self.skew)) / self.tail
        return z, -np.log(self.scale * root * np.hypot(1, sinh)).sum(axis=1)


def _shape(z: Array, tail: Array, skew: Array) -> Array:
    angle = np.clip(tail * z, -_FURTHEST, _FURTHEST)
    return np.asarray((np.sinh(angle) + skew * (np.cosh(angle) - 1)) / tail)


def _fit_axis(x: Array, weight: Array, worthwhile: float) -> tuple[float, float, float, float]:
    order = np.argsort(x)
    quantiles = np.interp(ndtr(_SCORES), np.cumsum(weight[order]) - weight[order] / 2, x[order])
    angle = _TAILS[:, None] * _SCORES
    shapes = _shape(_SCORES, _TAILS[:, None], _SKEWS[:, None])
    # Dividing by each shape's slope measures the misfit in normal scores.
    emphasis = _EMPHASIS / (np.cosh(angle) + _SKEWS[:, None] * np.sinh(angle)) ** 2
    total = emphasis.sum(axis=1, keepdims=True)
    shape_mean = (emphasis * shapes).sum(axis=1, keepdims=True) / total
    mean = (emphasis * quantiles).sum(axis=1, keepdims=True) / total
    shapes, centred = shapes - shape_mean, quantiles - mean
    scale = (emphasis * shapes * centred).sum(axis=1) / (emphasis * shapes**2).sum(axis=1)
    scale = scale.clip(min=1e-9)
    misfit = (emphasis * (centred / scale[:, None] - shapes) ** 2).sum(axis=1)
    best = int(np.argmin(misfit))
    if misfit[0] - misfit[best] < worthwhile:
        return 0.0, 1.0, _NORMAL, 0.0
    shift = mean[best, 0] - scale[best] * shape_mean[best, 0]
    return shift, scale[best], _TAILS[best], _SKEWS[best]
