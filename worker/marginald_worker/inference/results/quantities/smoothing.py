"""Smooth a sample's CDF by as much as its noise allows."""

import numpy as np
from numpy.polynomial import legendre
from scipy import interpolate, special

from marginald_worker.inference.problem import Array

# Beyond this much of each tail a sample says too little to be worth smoothing.
_TAIL = 1e-5
_FEWEST_KNOTS = 12
# Noise that a polynomial of this degree can follow looks like signal, and does no visible harm.
_SMOOTH_DEGREE = 5
# What is left of a random sample's noise after that, as a share of its variance.
_ROUGH_SHARE = 0.15
# Aim above the expected roughness: falling short of it would leave ripples.
_MARGIN = 1.5


def smoothed(knots: Array, cdf: Array, deviations: Array, effective: float) -> Array:
    """A rising CDF near `cdf`, at k knots that span the sample. Its noise is (groups, k).

    A spline is fitted to the normal scores, on an axis that stretches bounds and draws in heavy
    tails. Common shapes are nearly straight there, so smoothing costs them little.
    """
    rows = np.flatnonzero((cdf[1:-1] > _TAIL) & (cdf[1:-1] < 1 - _TAIL)) + 1
    if len(rows) < _FEWEST_KNOTS:
        return cdf
    axis = _warped(knots[rows], cdf[rows], knots[0], knots[-1])
    distinct = np.diff(axis, prepend=-np.inf) > 1e-9
    rows, axis = rows[distinct], axis[distinct]
    if len(rows) < _FEWEST_KNOTS:
        return cdf
    score, noise = special.ndtri(cdf[rows]), np.sqrt(cdf[rows] * (1 - cdf[rows]))
    if len(deviations) > 1:
        roughness = _roughness(score, deviations[:, rows] / noise)
    else:
        roughness = _ROUGH_SHARE * len(rows) / effective
    weight = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / noise
    # With full_output, FITPACK returns its nearest miss instead of warning. The caller measures
    # how far the result lies from the sample in any case.
    spline = interpolate.splrep(axis, score, weight, s=_MARGIN * roughness, full_output=True)[0]
    fitted = special.ndtr(np.asarray(interpolate.splev(axis, spline)))
    if not np.isfinite(fitted).all():
        return cdf
    result = cdf.copy()
    result[rows] = fitted
    rising = np.maximum.accumulate(result) + np.minimum.accumulate(result[::-1])[::-1]
    return np.asarray(rising / 2)


def _roughness(score: Array, deviations: Array) -> float:
    """The expected sum of squares of the noise that no smooth curve follows."""
    basis = np.linalg.qr(legendre.legvander(score / np.abs(score).max(), _SMOOTH_DEGREE))[0]
    rough = deviations - deviations @ basis @ basis.T
    return float((rough**2).sum() * len(deviations) / (len(deviations) - 1))


def _warped(x: Array, cdf: Array, lowest: float, highest: float) -> Array:
    median = float(np.interp(0.5, cdf, x))
    logit = _log_ratio(x, median, lowest) - _log_ratio(x, median, highest)
    low, high = np.interp([0.1, 0.9], cdf, logit)
    return np.asarray(np.arcsinh(logit / ((high - low) or 1.0)))


def _log_ratio(x: Array, median: float, end: float) -> Array:
    """log((x - end) / (median - end)), exact both near the end and far from it."""
    change = (x - median) / (median - end)
    near = np.log((x - end) / (median - end))
    return np.where(change < -0.5, near, np.log1p(change.clip(min=-0.5)))
