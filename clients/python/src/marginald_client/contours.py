"""Smooth the joint draws of two parameters, and find the levels that hold 95% and 68% of them."""

import math
from typing import Any

import numpy as np

from marginald_client.answers import Array

_BINS = 128
_MASSES = (0.95, 0.68)
# The kernel widths to choose from, as multiples of Scott's (1992), which suits a normal.
_WIDTHS = (1.4, 1.0, 0.7, 0.5, 0.35, 0.25)
# The log density per draw that smooth contours are worth. The very best kernel frays the outer one.
_SLACK = 0.05
# Draws that are worth fewer than this make a rough answer.
_ROUGH_DRAWS = 200
_SCALINGS, _TINY = 2, 1e-9


def pair_density(
    pair: Array, ranges: Any, cdfs: Any, effective: float = math.inf
) -> tuple[Array, Array, Array, list[float]]:
    """A kernel estimate from (2, n) draws: x, y, density[x, y], and the contours' levels.

    `cdfs` are the two marginals' distribution functions, which are known better than the draws.
    The levels are quantiles of the estimate at the draws, so each contour holds its share of them.
    Draws that are worth few `effective` ones would then be circled clump by clump. They get the
    widest kernel, and contours that hold their share of the smoothed mass.
    """
    x, y = (np.linspace(low, high, _BINS + 1) for low, high in ranges)
    cells = np.array([(pair[0] - x[0]) / (x[1] - x[0]), (pair[1] - y[0]) / (y[1] - y[0])])
    cells = cells[:, ((cells >= 0) & (cells < _BINS)).all(axis=0)]
    if np.unique(cells, axis=1).shape[1] < 3:
        return x, y, np.zeros((_BINS, _BINS)), [0.0, 0.0]
    scott = np.cov(cells) * max(1, min(effective, cells.shape[1])) ** (-1 / 3)
    is_rough = effective < _ROUGH_DRAWS
    kernel = _WIDTHS[0] ** 2 * scott + np.eye(2) if is_rough else _kernel(cells, scott)
    density = _smoothed(cells, kernel)
    # Scaling rows and columns to the marginals takes back what smoothing spread into the tails.
    for _ in range(_SCALINGS):
        density *= (np.diff(cdfs[0](x)) / density.sum(axis=1).clip(_TINY))[:, None]
        density *= np.diff(cdfs[1](y)) / density.sum(axis=0).clip(_TINY)
    if is_rough:
        ordered = np.sort(density, axis=None)[::-1]
        levels = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() * np.array(_MASSES))]
    else:
        at_draws = np.zeros(pair.shape[1])
        at_draws[: cells.shape[1]] = density[tuple(cells.astype(int))]
        levels = np.quantile(at_draws, 1 - np.array(_MASSES))
    return (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, density, levels.tolist()


def _kernel(cells: Array, scott: Array) -> Array:
    """The covariance of the widest kernel with which half of the draws predict the rest well.

    It is tilted along a thin ridge, and narrow and upright where there are bends or several modes.
    """
    # Repeats of a draw stay in one half, or they would predict each other.
    in_first = np.unique(cells, axis=1, return_inverse=True)[1].ravel() % 2 == 0
    held_out = tuple(cells[:, ~in_first].astype(int))

    def score(kernel: Array) -> float:
        density = _smoothed(cells[:, in_first], kernel)
        # The floor keeps a few stray draws from choosing the width.
        return float(np.log(density[held_out] / density.sum() + 0.01 / _BINS**2).mean())

    shapes = scott, np.diag(np.diag(scott))
    kernels = [width**2 * shape + np.eye(2) for width in _WIDTHS for shape in shapes]
    scores = np.array([score(kernel) for kernel in kernels])
    return np.asarray(kernels[np.argmax(scores >= scores.max() - _SLACK)])


def _smoothed(cells: Array, kernel: Array) -> Array:
    counts = np.histogram2d(cells[0], cells[1], bins=_BINS, range=[(0, _BINS)] * 2)[0]
    u, v = np.fft.fftfreq(2 * _BINS)[:, None], np.fft.rfftfreq(2 * _BINS)
    spread = kernel[0, 0] * u**2 + 2 * kernel[0, 1] * u * v + kernel[1, 1] * v**2
    padded = (2 * _BINS, 2 * _BINS)
    spectra = np.fft.rfft2([counts, np.ones_like(counts)], padded) * np.exp(-2 * np.pi**2 * spread)
    smoothed, coverage = np.fft.irfft2(spectra, padded)[:, :_BINS, :_BINS]
    # Without `coverage`, mass would seem to thin out towards a bound.
    return np.asarray(np.maximum(smoothed, 0) / coverage)
