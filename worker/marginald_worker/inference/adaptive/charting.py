"""Fit a chart to a weighted sample, with no more curvature than the sample supports."""

import numpy as np
from scipy.linalg import solve_triangular

from marginald_worker.inference.adaptive.chart import (
    DRIVER_RANGE,
    Bend,
    Chart,
    Frame,
    scale_features,
    shift_features,
    squared_norms,
    with_constant,
)
from marginald_worker.inference.adaptive.warp import Warp
from marginald_worker.inference.locate.spine import Spine
from marginald_worker.inference.problem import Array

# Points beyond this many sds past a normal's typical radius count as if they lay on that radius,
# so that a heavy tail cannot swing the frame.
_OUTLYING = 3.5
_ROBUST_PASSES = 3
_MOST_DRIVERS = 4
_CANDIDATES = 2
# A driver must gain this many nats for each point, beyond what its coefficients gain by chance.
_WORTHWHILE = 0.04
_BEND_PASSES = 4
_RIDGE = 1e-4


def fit_chart(u: Array, weight: Array, effective: float, spine: Spine | None = None) -> Chart:
    """`weight` sums to 1, and the (n, d) points are worth `effective` independent ones."""
    d, u = u.shape[1], spine.straighten(u)[0] if spine else u
    robust = _robust_weights(u, weight)
    frame, bend = _frame(u, robust, []), None
    best = float(weight @ Chart(frame).log_density(u))
    residual, drivers = frame.whiten(u), list[int]()
    price = _WORTHWHILE + 6 * (d - 1) / effective
    while len(drivers) < min(_MOST_DRIVERS, d - 1):
        promise = _promise(frame.standardise(u), residual, robust)
        promise[drivers] = -np.inf
        hopeful = [
            int(axis) for axis in np.argsort(-promise)[:_CANDIDATES] if promise[axis] > price
        ]
        charts = [_bent(u, weight, robust, [*drivers, axis]) for axis in hopeful]
        scores = [float(weight @ chart.log_density(u)) for chart in charts]
        if not scores or max(scores) < best + price:
            break
        best = max(scores)
        chart = charts[scores.index(best)]
        frame, bend, residual = chart.frame, chart.bend, chart.to_normal(u)[0]
        drivers = [*drivers, hopeful[scores.index(best)]]
    return Chart(frame, bend, Warp.fitted(residual, weight, effective), spine)


def fit_plain_chart(u: Array, weight: Array, spine: Spine | None) -> Chart:
    """With no bend or warp."""
    u = spine.straighten(u)[0] if spine else u
    return Chart(_frame(u, _robust_weights(u, weight), []), spine=spine)


def _robust_weights(u: Array, weight: Array) -> Array:
    limit = (np.sqrt(u.shape[1]) + _OUTLYING) ** 2
    robust = weight
    for _ in range(_ROBUST_PASSES):
        robust = weight * limit / np.maximum(squared_norms(_frame(u, robust, []).whiten(u)), limit)
        robust /= robust.sum()
    return robust


def _frame(u: Array, weight: Array, first: list[int]) -> Frame:
    """Whitened in a triangular order that starts with the axes `first`."""
    d = u.shape[1]
    order = first + [axis for axis in range(d) if axis not in first]
    offset = u - u[np.argmax(weight)]
    centre = weight @ offset
    deviations = (offset - centre) * np.sqrt(weight)[:, None]
    centre += u[np.argmax(weight)]
    spread = np.maximum(np.linalg.norm(deviations, axis=0), np.spacing(np.abs(centre) + 1e-100))
    # QR keeps a ridge's thin direction, which a covariance matrix would round away.
    root = np.linalg.qr(np.vstack([(deviations / spread)[:, order], 1e-13 * np.eye(d)]), mode="r")
    whitening = np.empty((d, d))
    whitening[order] = solve_triangular(root * np.sign(np.diag(root))[:, None], np.eye(d))
    return Frame(centre, spread, whitening)


def _promise(x: Array, residual: Array, weight: Array) -> Array:
    """Roughly the nats that each axis would gain as a driver, from third and fourth moments."""
    x, residual = np.clip(x, -4, 4), np.clip(residual, -4, 4)
    promise = np.zeros(x.shape[1])
    for axis, column in enumerate(x.T):
        others = residual - np.outer(column, (weight * column) @ residual)
        square = column**2 - weight @ column**2
        promise[axis] = np.sum(((weight * square) @ others) ** 2) / 4
        for feature, size in ((column, 1), (square, 2)):
            promise[axis] += np.sum(((others.T * (weight * feature)) @ others) ** 2) / (4 * size)
    return promise


def _bent(u: Array, weight: Array, robust: Array, drivers: list[int]) -> Chart:
    """Regress each axis on those before it, with a mean and a scale that follow the drivers."""
    frame = _frame(u, robust, drivers)
    y, x = frame.whiten(u), frame.standardise(u)[:, drivers].clip(-DRIVER_RANGE, DRIVER_RANGE)
    for_shift, for_scale = with_constant(shift_features(x)), with_constant(scale_features(x))
    d, width = y.shape[1], for_shift.shape[1]
    shear, shifts, log_scales = np.eye(d), np.zeros((width, d)), np.zeros((width, d))
    for axis in range(1, d):
        used = 1 + 3 * min(axis, len(drivers))
        design = np.column_stack([for_shift[:, :used], y[:, :axis]])
        mean, log_scales[:used, axis] = _regress(y[:, axis], design, for_scale[:, :used], weight)
        shifts[:used, axis], shear[:axis, axis] = mean[:used], -mean[used:]
    return Chart(frame, Bend(drivers, shear, shifts, log_scales))


def _regress(y: Array, for_mean: Array, for_scale: Array, weight: Array) -> tuple[Array, Array]:
    """Coefficients of a normal's mean and log scale, by Fisher scoring."""
    scoring = np.linalg.solve(_gram(for_scale, weight), for_scale.T * weight)
    log_scale = np.zeros(for_scale.shape[1])
    for _ in range(_BEND_PASSES):
        precision = np.exp(-2 * np.clip(for_scale @ log_scale, -20, 20))
        trust = weight * precision
        mean = np.linalg.solve(_gram(for_mean, trust), (trust * y) @ for_mean)
        squares = (y - for_mean @ mean) ** 2
        for _ in range(2):
            ratio = squares * np.exp(-2 * np.clip(for_scale @ log_scale, -20, 20))
            log_scale = log_scale + scoring @ (np.minimum(ratio, 16) - 1) / 2
    return np.asarray(mean, dtype=float), log_scale


def _gram(design: Array, weight: Array) -> Array:
    gram = (design.T * weight) @ design
    return np.asarray(gram + np.diag(_RIDGE * np.diag(gram) + 1e-300))
