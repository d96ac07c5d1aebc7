"""Gaussian process regression, with a kernel shaped like the log posteriors that people write.

The kernel is the sum of
- a quadratic in the normal scores;
- a second quadratic, whose coefficients drift along a few of the parameters' own axes, as they
  do with a scale parameter or in a hierarchical model;
- a polynomial in each of those axes alone, as a prior or a change of variable gives;
- a smooth function of the normal scores, for all the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import cho_solve, lapack
from scipy.optimize import minimize

from worker.inference.adaptive.chart import squared_norms
from worker.inference.problem import Array, Indices

# Settings are logs. These are their places; one precision for each axis follows.
_FIXED, _DRIFTING, _AXIAL, _SMOOTH, _PRECISION, _NOISE = (
    slice(0, 3),
    slice(3, 7),
    7,
    8,
    9,
    slice(10, 12),
)
_AXES = slice(12, None)
_PRIOR_SD = 3.0
_RANGE = 12.0
# Keeps the Cholesky factor accurate, relative to each point's own prior variance.
_JITTER = 1e-9
_LEVEL_VARIANCE = 10.0
# Blocks of this many kernel entries stay in the processor's cache.
_BLOCK = 2**15


def default_settings(d: int) -> Array:
    """Also the centre of the settings' prior."""
    variances = [0.1, 0.1, 0.01, 0.1, 0.1, 0.1, 0.01, 0.01, 0.1]
    return np.log([*variances, 0.1 / d, 1e-5, 1e-4, *[0.1 / d] * d])


@dataclass(frozen=True)
class Inputs:
    """Points as normal scores `z` and as standardised axes `x`, both (n, d)."""

    z: Array
    x: Array

    def take(self, rows: Indices | slice) -> "Inputs":
        return Inputs(self.z[rows], self.x[rows])

    @cached_property
    def radial(self) -> Array:
        d = self.z.shape[1]
        return np.asarray((squared_norms(self.z) - d) / np.sqrt(2 * d))

    @cached_property
    def axial(self) -> Array:
        cube = self.x * self.x * self.x
        return np.hstack([cube / 4, cube * self.x / 20, cube * self.x * self.x / 150])


@dataclass(frozen=True)
class Process:
    inputs: Inputs
    settings: Array
    coefficients: Array
    held_out: Array
    """What each training point would have been given without it."""

    @classmethod
    def fitted(cls, inputs: Inputs, y: Array, doubt: Array, settings: Array) -> Self:
        """`doubt` is (n,): a point's noise variance has a part in proportion to it."""
        inverse, coefficients, _ = _solve(_Gram(inputs, doubt).at(settings)[0], y)
        return cls(inputs, settings, coefficients, y - coefficients / np.diag(inverse))

    def __call__(self, at: Inputs) -> Array:
        known, weights, value = self.inputs, self.coefficients, np.exp(self.settings)
        d, (linear, square, radial), drifting = at.z.shape[1], value[_FIXED], value[_DRIFTING]
        mean = (
            _LEVEL_VARIANCE * weights.sum()
            + linear * at.z @ (weights @ known.z) / d
            + square * np.einsum("ij,ij->i", at.z @ ((known.z.T * weights) @ known.z), at.z) / d**2
            + radial * at.radial * (weights @ known.radial)
            + value[_AXIAL] * at.axial @ (weights @ known.axial)
        )
        along = _Distances(at.x * np.sqrt(value[_AXES]), known.x * np.sqrt(value[_AXES]))
        around = _Distances(at.z * np.sqrt(value[_PRECISION]), known.z * np.sqrt(value[_PRECISION]))
        plain = np.column_stack([drifting[0] * weights, drifting[3] * known.radial * weights])
        columns = known.z.T / d
        step = max(8, _BLOCK // len(weights))
        for start in range(0, len(mean), step):
            rows = slice(start, start + step)
            near, dot = along.nearness(rows), at.z[rows] @ columns
            level, slope = (near @ plain).T
            mean[rows] += level + slope * at.radial[rows]
            near *= dot
            mean[rows] += drifting[1] * (near @ weights)
            near *= dot
            mean[rows] += drifting[2] * (near @ weights)
            mean[rows] += value[_SMOOTH] * (around.nearness(rows) @ weights)
        return np.asarray(mean)


def tuned(inputs: Inputs, y: Array, doubt: Array, start: Array, steps: int) -> Array:
    """Settings with a higher marginal likelihood, under a weak prior."""
    gram, centre = _Gram(inputs, doubt), default_settings(inputs.z.shape[1])

    def cost(settings: Array) -> tuple[float, Array]:
        matrix, drift, smooth = gram.at(settings)
        inverse, coefficients, log_determinant = _solve(matrix, y)
        inverse += inverse.T
        inverse.flat[:: len(y) + 1] /= 2
        inverse -= np.outer(coefficients, coefficients)
        away = (settings - centre) / _PRIOR_SD
        slope = gram.slope(settings, inverse, drift, smooth) / 2 + away / _PRIOR_SD
        total = float(y @ coefficients + log_determinant + away @ away)
        return total / (2 * len(y)), slope / len(y)

    bounds = list(zip(centre - _RANGE, centre + _RANGE, strict=True))
    options: Any = {"maxfun": steps, "maxiter": steps, "ftol": 5e-4, "gtol": 1e-3}
    return np.asarray(minimize(cost, start, jac=True, bounds=bounds, options=options).x)


class _Distances:
    """exp(-|a - b|^2 / 2) between two sets of points, by one matrix product."""

    def __init__(self, a: Array, b: Array) -> None:
        self._left = np.column_stack([a, -squared_norms(a) / 2, np.ones(len(a))])
        self._right = np.vstack([b.T, np.ones(len(b)), -squared_norms(b) / 2])

    def nearness(self, rows: slice = slice(None)) -> Array:
        exponent = self._left[rows] @ self._right
        # Subnormal numbers would slow all that follows.
        return np.asarray(np.exp(np.maximum(exponent, -100.0, out=exponent), out=exponent))


class _Gram:
    """The kernel matrix of the training points, and its derivatives by the settings."""

    def __init__(self, inputs: Inputs, doubt: Array) -> None:
        self._inputs, self._doubt = inputs, doubt
        n, d = inputs.z.shape
        self._terms = np.empty((4, n, n))
        self._terms[0] = inputs.z @ inputs.z.T / d
        self._terms[1] = self._terms[0] ** 2
        self._terms[2] = np.outer(inputs.radial, inputs.radial)
        self._terms[3] = inputs.axial @ inputs.axial.T

    def at(self, settings: Array) -> tuple[Array, tuple[Array, Array], Array]:
        value = np.exp(settings)
        x, z = self._inputs.x * np.sqrt(value[_AXES]), self._inputs.z * np.sqrt(value[_PRECISION])
        near, smooth = _Distances(x, x).nearness(), _Distances(z, z).nearness()
        smooth *= value[_SMOOTH]
        drifting = np.tensordot(value[_DRIFTING][1:], self._terms[:3], 1)
        drifting += value[_DRIFTING][0]
        drifting *= near
        matrix = np.tensordot(np.r_[value[_FIXED], value[_AXIAL]], self._terms, 1)
        matrix += drifting
        matrix += smooth
        matrix += _LEVEL_VARIANCE
        floor, growth = value[_NOISE]
        matrix.flat[:: len(x) + 1] += _JITTER * np.diag(matrix) + floor + growth * self._doubt
        return matrix, (near, drifting), smooth

    def slope(
        self, settings: Array, pull: Array, drift: tuple[Array, Array], smooth: Array
    ) -> Array:
        """The sum over all entries of `pull` times the matrix's derivative by each setting."""
        value, slope = np.exp(settings), np.empty(len(settings))
        terms, (near, drifting) = self._terms.reshape(4, -1), drift
        sums = terms @ pull.ravel()
        slope[_FIXED], slope[_AXIAL] = sums[:3], sums[3]
        near *= pull
        slope[_DRIFTING] = np.r_[near.sum(), terms[:3] @ near.ravel()]
        drifting *= pull
        slope[_AXES] = _by_distance(drifting, self._inputs.x)
        smooth *= pull
        slope[_SMOOTH] = smooth.sum() / value[_SMOOTH]
        slope[_PRECISION] = _by_distance(smooth, self._inputs.z).sum()
        slope[_NOISE] = np.trace(pull), np.diag(pull) @ self._doubt
        return np.asarray(slope * value)


def _by_distance(matrix: Array, x: Array) -> Array:
    """Minus half the sum of a symmetric matrix's entries times each axis's squared distances."""
    return np.asarray(np.einsum("ij,ij->j", matrix @ x, x) - matrix.sum(axis=1) @ x**2)


def _solve(matrix: Array, y: Array) -> tuple[Array, Array, float]:
    """One triangle of the inverse, the inverse times y, and the log determinant."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        matrix.flat[:: len(y) + 1] *= 1.001
        return _solve(matrix, y)
    coefficients = cho_solve((factor, True), y, check_finite=False)
    log_determinant = 2 * float(np.log(np.diag(factor)).sum())
    return lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T, coefficients, log_determinant
