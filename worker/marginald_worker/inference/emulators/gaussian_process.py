"""Gaussian-process regression of many outputs, which share one kernel and one amplitude.

    k(a, b) = sum over c of w_c exp(-|a - b|_c² / 2)  +  t (1 + z_a · z_b)

Each term c has its own length scale for each group of features. One may then follow a kink in a
single input, or the part of a sum that depends on a few. The last term is a linear trend. The
nugget grows with each point's `remoteness`, so a run that is far from the mass need not be fitted
closely. The hyperparameters maximise the marginal likelihood (Rasmussen and Williams 2006, 5.4.1).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, optimize

from marginald_worker.inference import tuning
from marginald_worker.inference.problem import Array, Indices

# The logs of t, the nugget and its growth: first values, and limits.
_FIRST, _LIMITS = np.log([1e-1, 1e-6, 1e-6]), np.log([[1e-5, 1e5], [1e-12, 10], [1e-14, 10]])
# Those of each w but the first, which is 1.
_FIRST_WEIGHT, _WEIGHT_LIMITS = np.log(0.03), (np.log(1e-10), np.log(1e3))
# A weak normal prior on the log of each inverse length scale.
_USUAL_RATE, _RATE_SD, _RATE_LIMITS = np.log(0.1), 2.0, (np.log(1e-4), np.log(5.0))
_MOST_STEPS, _MOST_FOR_THE_KERNEL = 50, 256
# Blocks of this many numbers stay in the processor's cache.
_BLOCK = 2**15


@dataclass(frozen=True)
class Design:
    """Points as the kernel sees them: `features`, (n, f), each in one of the `groups`, (f,), and
    the coordinates of the `trend`, (n, t)."""

    features: Array
    trend: Array
    groups: Indices

    def beside(self, more: Array) -> "Design":
        """With these (n, j) further features, each with a length scale of its own."""
        groups = np.r_[self.groups, self.groups.max() + 1 + np.arange(more.shape[1])]
        return Design(np.hstack([self.features, more]), np.hstack([self.trend, more]), groups)

    def take(self, rows: Indices | slice) -> "Design":
        return Design(self.features[rows], self.trend[rows], self.groups)


@dataclass(frozen=True)
class Kernel:
    """`logs` holds the logs of all the inverse length scales, of the w, and of `_FIRST`."""

    terms: int
    logs: Array

    @classmethod
    def first(cls, terms: int, design: Design, rng: np.random.Generator) -> Self:
        """The terms start apart, or they would stay alike."""
        rates = _USUAL_RATE + 0.7 * rng.standard_normal((terms, int(design.groups.max()) + 1))
        rates[0] = _USUAL_RATE
        return cls(terms, np.r_[rates.ravel(), [_FIRST_WEIGHT] * (terms - 1), _FIRST])

    def fitted(
        self, design: Design, outputs: Array, remoteness: Array, rng: np.random.Generator
    ) -> Self:
        """To (n, m) outputs of mean about 0, from these values and from `_reseeded` ones."""
        gram = outputs @ outputs.T + 1e-12 * np.eye(len(outputs))

        def cost(logs: Array) -> tuple[float, Array]:
            # For each point, or the first step would go straight to a limit.
            value, gradient = type(self)(self.terms, logs)._cost(design, gram, remoteness)
            return value / len(gram), gradient / len(gram)

        limits = [_RATE_LIMITS] * self._rates.size + [_WEIGHT_LIMITS] * (self.terms - 1)

        fits = [
            optimize.minimize(
                cost,
                logs,
                jac=True,
                method="L-BFGS-B",
                bounds=limits + _LIMITS.tolist(),
                options={"maxfun": _MOST_STEPS, "gtol": 2e-3},
            )
            for logs in (self.logs, self._reseeded(rng))
        ]
        return type(self)(self.terms, min(fits, key=lambda fit: fit.fun).x)

    def _reseeded(self, rng: np.random.Generator) -> Array:
        """With the least useful term made a rival of the most useful one.

        A term whose weight has fallen to nothing has no gradient, and would never come back.
        """
        rates, weights = self._rates.copy(), np.r_[0, self.logs[-2 - self.terms : -3]]
        order = np.argsort(weights + 2 * rates.max(axis=1))
        least, most, spread = order[0], order[-1], rng.standard_normal(rates.shape[1])
        rates[[least, most]] = rates[most] + np.outer([1, -1], spread).clip(max=0)
        weights[least] = weights[most]
        weights = (weights - weights[0]).clip(*_WEIGHT_LIMITS)
        others = np.maximum(self.logs[-3:], _FIRST - 4)
        return np.concatenate([rates.clip(*_RATE_LIMITS).ravel(), weights[1:], others])

    def weights(self, design: Design, outputs: Array, remoteness: Array) -> Array:
        """What the covariances with these points are multiplied by to predict: (n, m)."""
        factor = self._factor(self._parts(design), remoteness)
        return np.asarray(linalg.cho_solve(factor, outputs))

    def predicted(self, new: Design, known: Design, weights: Array) -> Array:
        """At the `new` points, from the `weights` of the `known` ones."""
        total = np.exp(self.logs[-3]) * (
            weights.sum(axis=0) + new.trend @ (known.trend.T @ weights)
        )
        factors, step = self._exponents(new, known), max(16, _BLOCK // (1 + len(weights)))
        for start in range(0, len(total), step):
            rows = slice(start, start + step)
            covariances, *others = (_exp(left[rows] @ right) for left, right in factors)
            for each in others:
                covariances += each
            total[rows] += covariances @ weights
        return np.asarray(total)

    @property
    def _rates(self) -> Array:
        return self.logs[: -2 - self.terms].reshape(self.terms, -1)

    def _exponents(self, a: Design, b: Design) -> list[tuple[Array, Array]]:
        """For each term, two matrices whose product is its logarithm."""
        pairs = []
        for rates, weight in zip(self._rates, [0, *self.logs[-2 - self.terms : -3]], strict=True):
            left, right = (each.features * np.exp(rates[each.groups]) for each in (a, b))
            left = np.column_stack([left, weight - np.vecdot(left, left) / 2, np.ones(len(left))])
            pairs.append(
                (left, np.vstack([right.T, np.ones(len(right)), -np.vecdot(right, right) / 2]))
            )
        return pairs

    def _parts(self, design: Design) -> list[Array]:
        """Each term's covariances among these points, and last the trend's."""
        trend = np.exp(self.logs[-3]) * (1 + design.trend @ design.trend.T)
        return [*(_exp(left @ right) for left, right in self._exponents(design, design)), trend]

    def _factor(self, parts: list[Array], remoteness: Array) -> tuple[Array, bool]:
        (least, growth), matrix = np.exp(self.logs[-2:]), np.sum(parts, axis=0)
        nugget, rounding = least + growth * remoteness, 1e-14 * np.diag(matrix)
        while True:
            try:
                return linalg.cho_factor(matrix + np.diag(nugget + rounding), check_finite=False)
            except linalg.LinAlgError:
                rounding = rounding * 30

    def _cost(self, design: Design, gram: Array, remoteness: Array) -> tuple[float, Array]:
        """Minus the log marginal likelihood at the best amplitude, and its gradient."""
        n, parts = len(gram), self._parts(design)
        factor = self._factor(parts, remoteness)
        inverse = linalg.cho_solve(factor, np.eye(n), check_finite=False)
        solved, scores = inverse @ gram, (self._rates - _USUAL_RATE) / _RATE_SD
        energy = max(float(np.trace(solved)), 1e-300)
        value = n / 2 * np.log(energy) + np.log(np.diag(factor[0])).sum() + (scores**2).sum() / 2
        by_matrix = (inverse - n / energy * solved @ inverse) / 2
        by_parts, by_rates = [by_matrix * part for part in parts], scores / _RATE_SD
        for term, rates in enumerate(self._rates):
            scaled, each = design.features * np.exp(rates[design.groups]), by_parts[term]
            by_feature = (scaled * (each @ scaled)).sum(axis=0) - each.sum(axis=0) @ scaled**2
            by_rates[term] += 2 * np.bincount(design.groups, by_feature)
        by_nugget = np.exp(self.logs[-2:]) * [np.trace(by_matrix), np.diag(by_matrix) @ remoteness]
        return float(value), np.r_[
            by_rates.ravel(), [each.sum() for each in by_parts[1:]], by_nugget
        ]


def _exp(logs: Array) -> Array:
    """In place, and without underflow, which is slow."""
    return np.asarray(np.exp(np.maximum(logs, -300, out=logs), out=logs))


@dataclass(frozen=True)
class CrossFitted:
    """A process for each fold. `weights` is (folds, n, m), and 0 at a fold's own points."""

    kernel: Kernel
    design: Design
    remoteness: Array
    weights: Array

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        design: Design,
        outputs: Array,
        remoteness: Array,
        fold: Indices,
        rng: np.random.Generator,
    ) -> Self:
        """The `kernel` is fitted further, on some of the points. A `fold` of -1 trains all."""
        few = rng.permutation(len(outputs))[:_MOST_FOR_THE_KERNEL]
        kernel = kernel.fitted(design.take(few), outputs[few], remoteness[few], rng)
        weights = np.zeros((tuning.FOLDS, *outputs.shape))
        for index, each in enumerate(weights):
            if len(own := np.flatnonzero(fold != index)):
                each[own] = kernel.weights(design.take(own), outputs[own], remoteness[own])
        return cls(kernel, design, remoteness, weights)

    def __call__(self, new: Design) -> Array:
        """Each fold's outputs: (folds, n, m)."""
        outputs = self.kernel.predicted(new, self.design, np.hstack(list(self.weights)))
        return np.asarray(np.split(outputs, tuning.FOLDS, axis=1))

    def of_fold(self, index: int, new: Design) -> Array:
        """One fold's outputs: (n, m)."""
        own = np.flatnonzero(self.weights[index].any(axis=1))
        return self.kernel.predicted(new, self.design.take(own), self.weights[index, own])
