"""A rough picture of one quantity's distribution: enough to place knots and to see its tails."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array

SIZE = 4096
_GOLDEN = (np.sqrt(5) - 1) / 2
# Normal scores in an order that keeps every run of them evenly spread.
_SCORES = special.ndtri((np.arange(SIZE) * _GOLDEN + 0.5) % 1)
# A value that several points share is an atom once it has 0.2% of the mass.
_ATOM_DRAWS = 8
# Knots run out to this normal score, and then step towards the extremes.
_LAST_SCORE = 3.5
_STEPS_OUTWARD = np.geomspace(1e-3, 1, 6)
_REACH_IN_SD = 6.0
# An interval gets another knot where the CDF leaves its chord by more than this, over the root
# of the sample size: half as much again as noise alone would give.
_CHORD_GAP = 0.2
_REFINEMENTS = 4
# A moment is untrustworthy once the outermost 0.2% of the draws give this share of it. That
# happens for the mean of a Cauchy, and the variance of a Student-t with 2 degrees of freedom.
_OUTERMOST = 8
_MOST_OF_MEAN, _MOST_OF_VARIANCE = 0.15, 0.5


@dataclass(frozen=True)
class Sketch:
    """Sorted draws from the continuous part, the atoms beside it, and the extremes of both."""

    draws: Array
    atoms: Array
    lowest: float
    highest: float

    @classmethod
    def of(cls, mean: Array, sd: Array, sample: Weighted) -> Self:
        rows = sample.resampled(SIZE)
        draws = mean[rows] + sd[rows] * _SCORES
        atoms = np.empty(0)
        if (exact := rows[sd[rows] == 0]).size:
            values, counts = np.unique(mean[exact], return_counts=True)
            _, points = np.unique(mean[np.unique(exact)], return_counts=True)
            few = len(values) < _ATOM_DRAWS
            atoms = values[few | (counts >= _ATOM_DRAWS) & (points > 1)]
            draws = draws[~np.isin(draws, atoms)]
        reach = _REACH_IN_SD * sd
        return cls(np.sort(draws), atoms, float((mean - reach).min()), float((mean + reach).max()))

    def knots(self, count: int, effective: float) -> Array:
        """Rising abscissae between which the continuous part's CDF is nearly straight."""
        values, counts = np.unique(self.draws, return_counts=True)
        if len(values) < 2:
            return np.unique([self.lowest, self.highest])
        # Between draws and not on them, where the CDF of a few heavy points would jump.
        x, cdf = values[:-1] + np.diff(values) / 2, np.cumsum(counts)[:-1] / len(self.draws)
        levels = special.ndtr(np.linspace(-_LAST_SCORE, _LAST_SCORE, count))
        chosen = np.searchsorted(cdf, levels).clip(max=len(x) - 1)
        chosen = np.unique(np.r_[0, chosen, len(x) - 1])
        for _ in range(_REFINEMENTS):
            gap = np.abs(cdf - np.interp(x, x[chosen], cdf[chosen]))
            worst = np.maximum.reduceat(gap, chosen)
            if not (large := worst[worst > _CHORD_GAP / np.sqrt(min(effective, SIZE))]).size:
                break
            chosen = np.union1d(chosen, np.flatnonzero(np.isin(gap, large)))
        below = self.lowest + (x[0] - self.lowest) * (1 - _STEPS_OUTWARD)
        above = self.highest - (self.highest - x[-1]) * (1 - _STEPS_OUTWARD)
        return np.unique(np.concatenate([below, x[chosen], above]))

    @property
    def spread(self) -> float:
        """The interquartile range of the continuous part."""
        quarter = len(self.draws) // 4
        return float(self.draws[-1 - quarter] - self.draws[quarter]) if quarter else 0.0

    def finite_moments(self) -> int:
        """How many of the mean and the variance the tails allow."""
        if len(self.draws) < SIZE // 2:
            return 2
        distance = np.sort(np.abs(self.draws - self.draws[len(self.draws) // 2]))
        for moments, most in enumerate((_MOST_OF_MEAN, _MOST_OF_VARIANCE)):
            terms = distance ** (moments + 1)
            if terms[-_OUTERMOST:].sum() > most * terms.sum():
                return moments
        return 2
