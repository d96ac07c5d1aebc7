"""The CDF of a mixture of many normals, in time that grows only linearly with their number."""

import numpy as np
from scipy import special

from marginald_worker.inference.numerics.weighted import Weighted
from marginald_worker.inference.problem import Array, Indices

# Components merge into one normal, of the same mean and variance, if their sds are within this
# ratio and their means within this many sds. The CDF then moves by MERGING_ERROR at most.
_SD_RATIO = 1.12
_MEAN_STEP = 0.8
MERGING_ERROR = 4e-4
# Below this fraction of the distance between knots, one sd is as good as another.
_NARROW = 0.2


def mixture_shares(mean: Array, sd: Array, sample: Weighted, knots: Array) -> Array:
    """Each group's share of the CDF at each of k rising knots, (groups, k).

    An sd may be 0, and a weight may be negative.
    """
    interval = np.searchsorted(knots, mean)
    exact = sd == 0
    shares = np.zeros((sample.groups, len(knots)))
    if exact.any():
        steps = sample.subset(exact).totals(interval[exact], len(knots) + 1)
        shares += steps.cumsum(axis=1)[:, :-1]
        if exact.all():
            return shares
        mean, sd, interval, sample = (
            mean[~exact],
            sd[~exact],
            interval[~exact],
            sample.subset(~exact),
        )
    cell = _cells(sd, interval.clip(1, len(knots) - 1) - 1, knots)
    if (negative := sample.weight < 0).any():
        # Both signs are cut into the same cells, so that terms which cancel still do once merged.
        cell = 2 * cell + negative
    totals = sample.totals(cell, int(cell.max()) + 1)
    mass = totals.sum(axis=0)
    mass[mass == 0] = 1.0
    centre = np.bincount(cell, sample.weight * mean) / mass
    variance = np.bincount(cell, sample.weight * (sd**2 + (mean - centre[cell]) ** 2)) / mass
    scale = np.sqrt(variance).clip(min=1e-150)
    return np.asarray(shares + totals @ special.ndtr((knots - centre[:, None]) / scale[:, None]))


def _cells(sd: Array, interval: Indices, knots: Array) -> Indices:
    """Number the sets of components that merge, from 0 and without gaps."""
    widths = np.diff(knots)
    log_sd = np.log(np.maximum(sd, _NARROW * widths[interval]))
    level = ((log_sd - log_sd.min()) / np.log(_SD_RATIO)).astype(np.intp)
    step = _MEAN_STEP * np.exp(log_sd.min() + np.log(_SD_RATIO) * np.arange(level.max() + 1))
    position = np.floor((knots[:-1] + widths / 2) / step[:, None])
    numbers = (np.diff(position, prepend=-np.inf) != 0).cumsum().reshape(position.shape)
    cell = numbers[level, interval]
    return np.asarray(((np.bincount(cell) > 0).cumsum() - 1)[cell])
