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

from marginald_worker.inference.adaptive.chart import squared_norms
from marginald_worker.inference.problem import Array, Indices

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
_FOLDS = 7
# A prediction is lowered by this many times its variance.
_CAUTION = 1.0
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
    """Predicts less wherever it is unsure, since inventing mass costs far more than missing it.

    `coefficients` is (n, 1 + folds): those of the fit, then their change without each fold. The
    spread of those changes is a jackknife variance that costs almost nothing to evaluate.
    """

    inputs: Inputs
    settings: Array
    coefficients: Array
    held_out: Array
    """What each training point would have been given without it."""

    @classmethod
    def fitted(cls, inputs: Inputs, y: Array, doubt: Array, settings: Array) -> Self:
        """`doubt` is (n,): a point's noise variance has a part in proportion to it."""
        inverse, weights, _ = _solve(_Gram(inputs, doubt).at(settings)[0], y)
        columns = [weights]
        for fold in np.array_split(np.random.default_rng(0).permutation(len(y)), _FOLDS):
            columns.append(
                np.linalg.solve(inverse[np.ix_(fold, fold)], weights[fold]) @ inverse[fold]
            )
        floor, growth = np.exp(settings[_NOISE])
        variance = (1 / np.diag(inverse) - floor - growth * doubt).clip(min=0)
        held_out = y - weights / np.diag(inverse) - _CAUTION * variance
        return cls(inputs, settings, np.column_stack(columns), held_out)

    def __call__(self, at: Inputs) -> Array:
        known, weights, value = self.inputs, self.coefficients, np.exp(self.settings)
        d, (linear, square, radial), drifting = at.z.shape[1], value[_FIXED], value[_DRIFTING]
        means = (
            _LEVEL_VARIANCE * weights.sum(axis=0)
            + linear * at.z @ (known.z.T @ weights) / d
            + radial * np.outer(at.radial, known.radial @ weights)
            + value[_AXIAL] * at.axial @ (known.axial.T @ weights)
        )
        for mean, column in zip(means.T, weights.T, strict=True):
            mean += (
                square / d**2 * np.einsum("ij,ij->i", at.z @ ((known.z.T * column) @ known.z), at.z)
            )
        along = Distances(at.x * np.sqrt(value[_AXES]), known.x * np.sqrt(value[_AXES]))
        around = Distances(at.z * np.sqrt(value[_PRECISION]), known.z * np.sqrt(value[_PRECISION]))
        # The drifting quadratic, a + b dot + c dot^2 + e radial radial, from two products.
        left = np.column_stack([at.z, at.radial, np.ones(len(means))])
        ones, zeros = np.ones(len(weights)), np.zeros(len(weights))
        rest = np.vstack(
            [drifting[1] / d * known.z.T, drifting[3] * known.radial, drifting[0] * ones]
        )
        scaled = np.vstack([np.sqrt(drifting[2]) / d * known.z.T, zeros, zeros])
        smooth = value[_SMOOTH] * weights
        step = max(8, _BLOCK // len(weights))
        for start in range(0, len(means), step):
            rows = slice(start, start + step)
            kernel = left[rows] @ scaled
            kernel *= kernel
            kernel += left[rows] @ rest
            kernel *= along.nearness(rows)
            means[rows] += kernel @ weights + around.nearness(rows) @ smooth
        return np.asarray(means[:, 0] - _CAUTION * squared_norms(means[:, 1:]))


def tuned(inputs: Inputs, y: Array, doubt: Array, start: Array, steps: int) -> Array:
    """Settings with a higher marginal likelihood, under a weak prior."""
    gram, centre = _Gram(inputs, doubt), default_settings(inputs.z.shape[1])

    def cost(settings: Array) -> tuple[float, Array]:
        matrix, drift, smooth = gram.at(settings)
        inverse, coefficients, log_determinant = _solve(matrix, y)
        inverse -= np.outer(coefficients, coefficients)
        away = (settings - centre) / _PRIOR_SD
        slope = gram.slope(settings, inverse, drift, smooth) / 2 + away / _PRIOR_SD
        total = float(y @ coefficients + log_determinant + away @ away)
        return total / (2 * len(y)), slope / len(y)

    bounds = list(zip(centre - _RANGE, centre + _RANGE, strict=True))
    options: Any = {"maxfun": steps, "maxiter": steps, "ftol": 5e-4, "gtol": 1e-3}
    return np.asarray(minimize(cost, start, jac=True, bounds=bounds, options=options).x)


class Distances:
    """The rational quadratic kernel (1 + |a - b|^2 / 16)^-8 between two sets of points.

    It is close to the usual exp(-|a - b|^2 / 2), and several times quicker.
    """

    def __init__(self, a: Array, b: Array) -> None:
        self._left = np.column_stack([a, 1 + squared_norms(a) / 16, np.ones(len(a))])
        self._right = np.vstack([-b.T / 8, np.ones(len(b)), squared_norms(b) / 16])

    def base(self, rows: slice = slice(None)) -> Array:
        """Dividing the kernel by this gives its derivative by -|a - b|^2 / 2."""
        return np.asarray(self._left[rows] @ self._right)

    def nearness(self, rows: slice = slice(None)) -> Array:
        kernel = self.base(rows)
        for _ in range(3):
            np.square(kernel, out=kernel)
        return np.reciprocal(kernel, out=kernel)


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
        near, smooth = Distances(x, x).nearness(), Distances(z, z).nearness()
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
        slope[_AXES] = _by_distance(drifting, self._inputs.x, value[_AXES])
        smooth *= pull
        slope[_SMOOTH] = smooth.sum() / value[_SMOOTH]
        slope[_PRECISION] = _by_distance(smooth, self._inputs.z, value[_PRECISION]).sum()
        slope[_NOISE] = np.trace(pull), np.diag(pull) @ self._doubt
        return np.asarray(slope * value)


def _by_distance(matrix: Array, x: Array, precision: Array) -> Array:
    """The derivative, by each axis's precision, of the sum of a kernel's weighted entries."""
    matrix /= Distances(x * np.sqrt(precision), x * np.sqrt(precision)).base()
    return np.asarray(np.einsum("ij,ij->j", matrix @ x, x) - matrix.sum(axis=1) @ x**2)


def _solve(matrix: Array, y: Array) -> tuple[Array, Array, float]:
    """The inverse, the inverse times y, and the log determinant."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        matrix.flat[:: len(y) + 1] *= 1.001
        return _solve(matrix, y)
    coefficients = cho_solve((factor, True), y, check_finite=False)
    log_determinant = 2 * float(np.log(np.diag(factor)).sum())
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    inverse += inverse.T
    inverse.flat[:: len(y) + 1] /= 2
    return inverse, coefficients, log_determinant
