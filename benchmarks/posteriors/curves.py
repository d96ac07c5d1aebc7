"""The likelihood of a curve through data that are simulated from that curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from benchmarks.posteriors.distributions import log_normal_density
from marginald_worker.inference.problem import Array


@dataclass(frozen=True)
class NoisyCurve:
    """Maps (n, d) points to (n,) log likelihoods, under independent normal noise.

    `curve` takes an (n, 1) column for each parameter and gives (n, m) means. `noise` is their
    standard deviation, or a function of the last parameter, which `curve` then does not take.
    The data are the curve at `truth`, plus noise from `seed`.

    Only the references use the rest. The curve is linear in the parameters at the positions
    `linear`, and in ten to the power of those at `log_linear`.
    """

    curve: Callable[..., Array]
    noise: float | Array | Callable[[Array], Array]
    truth: Sequence[float]
    seed: int
    linear: tuple[int, ...] = ()
    log_linear: tuple[int, ...] = ()

    @cached_property
    def observed(self) -> Array:
        point = np.array([self.truth], dtype=float)
        mean = self.mean(point)
        # NumPy promises that this older generator's numbers never change.
        return (mean + self.sd(point) * np.random.RandomState(self.seed).randn(*mean.shape))[0]

    def mean(self, points: Array) -> Array:
        columns = points.T[:, :, None]
        return self.curve(*(columns[:-1] if callable(self.noise) else columns))

    def sd(self, points: Array) -> Array | float:
        return self.noise(points[:, -1:]) if callable(self.noise) else self.noise

    def __call__(self, points: Array) -> Array:
        return log_normal_density(self.observed, self.mean(points), self.sd(points)).sum(axis=1)


def lagged_decay(decay: Array, lag: Array, times: Array) -> Array:
    """The convolution of exp(-decay t) with exp(-lag t), which stays exact as the rates meet."""
    gap = np.abs(decay - lag) + 1e-300
    return np.exp(-np.minimum(decay, lag) * times) * -np.expm1(-gap * times) / gap


def peak(x: Array, centre: Array, width: Array | float) -> Array:
    """A bell of height 1."""
    return np.exp(-0.5 * ((x - centre) / width) ** 2)
