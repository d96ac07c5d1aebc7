"""What a map and its ridges leave, by kernel regression on the gradients of the residual.

    r(y) = sum_i k(y . y_i / d) (y . a_i)

The kernel k is a polynomial, so this fits the dense cubic and quartic terms of a regression without
forming them. It is a Gaussian process with derivative observations, whose (n d)^2 system is solved
by conjugate gradients at a cost of n^2 d for each step (de Roos, Gessner and Hennig 2021).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference.problem import Array
from marginald_worker.inference.transport.triangular_map import Single, single

_NUGGET, _STEPS = 0.05, 25
# Nats at which the correction levels off, since a polynomial is not to be believed far out.
_LARGEST = 2.0
_FURTHEST, _STEEPEST = 8.0, 1e3


@dataclass(frozen=True)
class Correction:
    """`centres` and `weights` are (n, d): the y_i and a_i, in the kernel's metric."""

    centres: Single
    weights: Single

    @classmethod
    def fitted(cls, y: Single, residuals: Single) -> Self:
        """From (n, d) images, and the residual's gradients there."""
        residuals = np.nan_to_num(residuals).clip(-_STEEPEST, _STEEPEST)
        d, squares = y.shape[1], np.square(residuals).sum(axis=1, keepdims=True)
        outlying = np.maximum(1, squares / (2 * np.median(squares) + 1e-12))
        # Directions in which the residual changes faster get shorter length scales.
        variances, axes = np.linalg.eigh((residuals / outlying).T @ residuals)
        spreads = np.sqrt(variances.clip(min=1e-4 * variances.max() + 1e-20))
        stretches = np.sqrt(spreads / spreads.mean())
        metric = single(axes * stretches)
        x, rest = y.clip(-_FURTHEST, _FURTHEST) @ metric, residuals @ single(axes / stretches)

        products = x @ x.T / d
        first = _polynomial(_kernel(d), products)
        second = _polynomial([p * each / d for p, each in enumerate(_kernel(d))][1:], products)
        nugget = _NUGGET * outlying * first.diagonal()[:, None]
        diagonal, weights = first.diagonal()[:, None] + nugget, np.zeros_like(x)
        direction = rest / diagonal
        size = np.vdot(rest, direction)
        for _ in range(_STEPS):
            bent = first @ direction + (second * (x @ direction.T)) @ x + nugget * direction
            if not (curvature := np.vdot(direction, bent)) > 0:
                break
            weights += size / curvature * direction
            rest -= size / curvature * bent
            size, before = np.vdot(rest, rest / diagonal), size
            direction = rest / diagonal + size / before * direction
        return cls(x @ metric.T / d, weights @ metric.T)

    def __call__(self, y: Single) -> Array:
        """At (d, n) images."""
        y = y.clip(-_FURTHEST, _FURTHEST)
        values = np.einsum(
            "in,in->n", _polynomial(_kernel(len(y)), self.centres @ y), self.weights @ y
        )
        return np.asarray(_LARGEST * np.tanh(values / _LARGEST), dtype=float)


def _kernel(d: int) -> list[float]:
    """The coefficients of k. The map has fitted the low degrees, and high ones need a small d."""
    decay = min(0.7, 6 / d)
    return [0.1 / d, 1.5 / d, 1.0, decay, 0.7 * decay**2]


def _polynomial(coefficients: list[float], x: Single) -> Single:
    """By Horner's rule, in place."""
    values = coefficients[-1] * x
    for each in coefficients[-2:0:-1]:
        values += each
        values *= x
    values += coefficients[0]
    return values
