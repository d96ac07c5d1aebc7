"""What every emulator is: a free stand-in for the model over one region, fitted once for each fold.

This is cross-fitting (Chernozhukov and others 2018). Every sampled point both trains and checks,
and where the folds disagree, the data have not settled the density.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.numerics.mixture import Mixture
from marginald_worker.inference.posterior.target import Target
from marginald_worker.inference.problem import Array, Indices, Mask


@dataclass(frozen=True)
class Training:
    """Points (n, d) that have been run, oldest first, and what is known of their region.

    `expected` are the log densities that the proposal expects there. `fold` is -1 for a point that
    every fold may use. `trusted`, (2, d), is a box somewhat wider than the points that had mass.
    `normal` and `log_mass` are the region's shape and mass.
    """

    u: Array
    log_p: Array
    expected: Array
    fold: Indices
    trusted: Array
    normal: Mixture
    log_mass: float

    def selected(self, rows: Mask | Indices) -> "Training":
        return replace(
            self,
            u=self.u[rows],
            log_p=self.log_p[rows],
            expected=self.expected[rows],
            fold=self.fold[rows],
        )


class LogDensities(Protocol):
    def __call__(self, u: Array, walled: bool = True) -> Array:
        """Each fold's log density at (n, d) points: (folds, n).

        Unless `walled`, no learnt edge of the support is applied.
        """


class Emulator(LogDensities, Protocol):
    def fitted(self, data: Training, target: Target, rng: np.random.Generator) -> Self:
        """Trained on, going on from this one. No fold sees its own points."""

    def reshaped(
        self, u: Array, weight: Array, normal: Mixture, missed: tuple[Array, Array]
    ) -> Self:
        """Ready for the mass of (n, d) weighted free points, whose shape was `normal`.

        `missed` is paid points, and the error at each as a share of the mass.
        """


def held_out_error(log_ps: LogDensities, data: Training, most: float = tuning.TRUST) -> float:
    """The squared Hellinger distance at the sampled points, as a share of their mass.

    A value counts up to `most` nats above the expected one.
    """
    data = data.selected(data.fold >= 0)
    if not len(data.u):
        return 0.0
    predicted = log_ps(data.u)[data.fold, np.arange(len(data.u))]
    roots = np.exp(np.minimum(np.array([predicted, data.log_p]) - data.expected, most) / 2)
    return float((np.diff(roots, axis=0) ** 2).sum() / (roots[1] @ roots[1] + 1e-300))


def is_within(u: Array, box: Array) -> Mask:
    return np.asarray(((u >= box[0]) & (u <= box[1])).all(axis=1))
