"""Gaussian-process regression of many outputs, which share one kernel and one amplitude.

    k(a, b) = e + w e^8 + t (1 + z_a · z_b),    e = exp(-|a - b|² / 2)

The distance has a length scale for each group of features. The term e^8 is a kernel a third as
wide, for kinks, and the last is a linear trend. The nugget grows with each point's `remoteness`,
so a run that is far from the mass need not be fitted closely. The hyperparameters maximise the
marginal likelihood (Rasmussen and Williams 2006, section 5.4.1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from marginald_worker.inference.problem import Array, Indices

# The logs of w, t, the nugget and its growth: first values, and limits.
_FIRST = np.log([1e-4, 1e-1, 1e-6, 1e-6])
_LIMITS = np.log([[1e-12, 1.0], [1e-5, 1e5], [1e-12, 10.0], [1e-14, 10.0]])
# A weak normal prior on the log of each inverse length scale.
_USUAL_RATE, _RATE_SD, _RATE_LIMITS = np.log(0.1), 2.0, (np.log(1e-4), np.log(5.0))
_BLOCK = 2**15
_FIRST_STEPS, _LATER_STEPS = 50, 25


@dataclass(frozen=True)
class Design:
    """Points as the kernel sees them: `features`, (n, f), each in one of the `groups`, (f,), and
    the coordinates of the `trend`, (n, t)."""

    features: Array
    trend: Array
    groups: Indices

    def take(self, rows: Indices | slice) -> "Design":
        return Design(self.features[rows], self.trend[rows], self.groups)


@dataclass(frozen=True)
class Kernel:
    """`logs` holds the log of each group's inverse length scale, then those of `_FIRST`."""

    logs: Array

    @classmethod
    def fitted(
        cls, design: Design, outputs: Array, remoteness: Array, before: "Kernel | None"
    ) -> "Kernel":
        """To (n, m) outputs of mean about 0."""
        groups, gram = (
            int(design.groups.max()) + 1,
            outputs @ outputs.T + 1e-12 * np.eye(len(outputs)),
        )
        first = np.r_[np.full(groups, _USUAL_RATE), _FIRST]

        def cost(logs: Array) -> tuple[float, Array]:
            # For each point, or the first step would go straight to a limit.
            value, gradient = cls(logs)._cost(design, gram, remoteness)
            return value / len(gram), gradient / len(gram)

        is_warm = before is not None and cost(before.logs)[0] < cost(first)[0]
        found = optimize.minimize(
            cost,
            before.logs if before and is_warm else first,
            jac=True,
            method="L-BFGS-B",
            bounds=[_RATE_LIMITS] * groups + _LIMITS.tolist(),
            options={"maxfun": _LATER_STEPS if is_warm else _FIRST_STEPS, "gtol": 3e-3},
        )
        return cls(found.x)

    def __call__(self, a: Design, b: Design) -> Array:
        """The covariances, (len(a), len(b)), without the nugget."""
        return np.asarray(self._local(a, b) + np.exp(self.logs[-3]) * (1 + a.trend @ b.trend.T))

    def predicted(self, new: Design, known: Design, weights: Array) -> Array:
        """`self(new, known) @ weights`, in blocks that stay in the processor's cache."""
        step, scale = max(16, _BLOCK // len(weights)), np.exp(self.logs[-3])
        total = scale * (weights.sum(axis=0) + new.trend @ (known.trend.T @ weights))
        left, right = self._factors(new, known)
        for start in range(0, len(total), step):
            rows = slice(start, start + step)
            total[rows] += self._with_narrow(_exp(left[rows] @ right)) @ weights
        return np.asarray(total)

    def weights(self, design: Design, outputs: Array, remoteness: Array) -> Array:
        """What `self(new, design)` is multiplied by to predict at new points: (n, m)."""
        return np.asarray(linalg.cho_solve(self._factor(design, remoteness), outputs))

    def _factors(self, a: Design, b: Design) -> tuple[Array, Array]:
        """Two matrices whose product is minus half the squared distances."""
        left, right = (each.features * np.exp(self.logs[each.groups]) for each in (a, b))
        return (
            np.column_stack([left, -np.vecdot(left, left) / 2, np.ones(len(left))]),
            np.vstack([right.T, np.ones(len(right)), -np.vecdot(right, right) / 2]),
        )

    def _wide(self, a: Design, b: Design) -> Array:
        return _exp(np.matmul(*self._factors(a, b)))

    def _local(self, a: Design, b: Design) -> Array:
        return self._with_narrow(self._wide(a, b))

    def _with_narrow(self, wide: Array) -> Array:
        narrow = wide * np.exp(self.logs[-4] / 8)
        for _ in range(3):
            narrow *= narrow
        narrow += wide
        return np.asarray(narrow)

    def _factor(self, design: Design, remoteness: Array) -> tuple[Array, bool]:
        least, growth = np.exp(self.logs[-2:])
        matrix = self(design, design)
        nugget, rounding = least + growth * remoteness, 1e-14 * np.diag(matrix)
        while True:
            try:
                return linalg.cho_factor(matrix + np.diag(nugget + rounding), check_finite=False)
            except linalg.LinAlgError:
                rounding = rounding * 30

    def _cost(self, design: Design, gram: Array, remoteness: Array) -> tuple[float, Array]:
        """Minus the log marginal likelihood at the best amplitude, and its gradient."""
        n, factor = len(gram), self._factor(design, remoteness)
        inverse = linalg.cho_solve(factor, np.eye(n), check_finite=False)
        solved = inverse @ gram
        energy = max(float(np.trace(solved)), 1e-300)
        rates = (self.logs[:-4] - _USUAL_RATE) / _RATE_SD
        value = n / 2 * np.log(energy) + np.log(np.diag(factor[0])).sum() + rates @ rates / 2
        by_matrix = (inverse - n / energy * solved @ inverse) / 2
        narrow, trend, least, growth = np.exp(self.logs[-4:])
        wide = self._wide(design, design)
        thin = narrow * ((wide**2) ** 2) ** 2
        by_distance, scaled = (
            by_matrix * (wide + 8 * thin),
            design.features * np.exp(self.logs[design.groups]),
        )
        by_feature = 2 * (scaled * (by_distance @ scaled)).sum(axis=0)
        by_feature -= 2 * by_distance.sum(axis=0) @ scaled**2
        gradient = np.r_[
            np.bincount(design.groups, by_feature) + rates / _RATE_SD,
            np.vdot(by_matrix, thin),
            trend * (by_matrix.sum() + np.vdot(design.trend, by_matrix @ design.trend)),
            least * np.trace(by_matrix),
            growth * np.diag(by_matrix) @ remoteness,
        ]
        return float(value), gradient


def _exp(logs: Array) -> Array:
    """In place. The eighth power of anything smaller would underflow, which is slow."""
    return np.asarray(np.exp(np.maximum(logs, -60, out=logs), out=logs))
