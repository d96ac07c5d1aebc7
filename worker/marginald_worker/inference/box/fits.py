"""Step 4: a smooth curve through one axis's projection, with its degree chosen from the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline

from marginald_worker.inference.box.box_options import MOST_DEGREE, BoxOptions
from marginald_worker.inference.box.projection import Projection
from marginald_worker.inference.problem import Array

# Scattered points are pooled in about this many cells, so that the cost of a fit does not grow
# with their number. The cells are far narrower than any wave of the highest degree.
CELLS = 960
_DEGREES = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 19, 22, 26, 31, 37, 44, 52, 62, 75, 90)
_SPLINE_PARTS = (3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 48, 60, 80, 120)  # divisors of CELLS
_PARTS = 64
# Least squares at n evenly spaced abscissae rings once the degree passes about this times √n.
_STABLE = 3.0
# In `log_bins`, means this far below the highest are raised to it, so that zero has a log.
_LOG_FLOOR = 1e-9
# A lattice's noise sits at a few frequencies, where chance often makes it look like signal. So the
# measured noise counts for more than the unbiased 2, and each coefficient also pays this share of
# the noise that it would have with random points.
_UNBIASED, _PENALTY, _RANDOM_SHARE = 2, 3, 0.3
_PATIENCE = 6
# A lattice aliases some wave onto an axis, with a random phase in each shift, and the phases of a
# few shifts often agree well enough to pay that penalty. So a fit that goes far beyond an earlier
# one must gain this many times the noise that it adds.
_CONVINCING = 10


@dataclass(frozen=True)
class Curve:
    """A fit on the unit interval: `rows(t)` is (r, len(t)), one row for each row of means."""

    rows: Callable[[Array], Array]
    parts: int | None = None
    coefficients: Array | None = None

    @property
    def size(self) -> int:
        return (self.parts or 1) if self.coefficients is None else len(self.coefficients)

    def density(self, t: Array) -> Array:
        """Unnormalised, and clipped where the fit dips below zero."""
        return np.asarray(self.rows(t)[0].clip(min=0))


def fixed_parts(options: BoxOptions) -> int | None:
    """The number of equal parts that the fit averages over, if the options settle it."""
    if options.fit == "polynomial":
        return None
    if options.nodes is not None or options.fit == "spline":
        return options.nodes
    return _PARTS if options.degree is None else options.degree + 1


def fit_scatter(projection: Projection, options: BoxOptions, effective: float) -> Curve:
    """The fit to scattered points, worth `effective` random ones, that has the least risk."""
    means = projection.means()
    best, least = None, np.inf
    # With one shift no noise can be measured, and that of random points stands in for it.
    share = _RANDOM_SHARE if len(means) > 1 else _UNBIASED
    simpler: list[tuple[int, float, float]] = []
    for curve in _candidates(projection, options):
        # A density's own waves fade steadily. One that stands far beyond them is the lattice's.
        if best is not None and _is_far_beyond(curve, best.size):
            break
        misfit, noise = _misfit_and_noise(curve.rows(projection.abscissa), means, projection)
        risk = misfit + _PENALTY * noise + share * curve.size / effective
        is_convincing = all(
            old_misfit - misfit > _CONVINCING * (noise - old_noise)
            for size, old_misfit, old_noise in simpler
            if _is_far_beyond(curve, size)
        )
        if best is None or (risk < least and is_convincing):
            best, least = curve, risk
            simpler.append((curve.size, misfit, noise))
    assert best is not None, "there is always a candidate"
    return best


def fit_nodes(projection: Projection, options: BoxOptions, evenly_spaced: bool) -> Curve:
    """The fit to the means at n nodes: of degree n - 1 (Theorem 3.2) where that is safe."""
    count = len(projection.abscissa)
    if options.fit == "spline":
        return spline(projection)
    degree = options.degree
    if degree is None:
        degree = _stable_degree(count) if evenly_spaced else MOST_DEGREE
    return next(polynomials(projection, [min(degree, count - 1)], options.fit == "log_bins"))


def polynomials(projection: Projection, degrees: list[int], logs: bool = False) -> Iterator[Curve]:
    """Least-squares fits in the Legendre basis, to the means or to their logs.

    Weighting each cell by its volume makes this the regression on every point.
    """
    means, weight = projection.means(), projection.volume.sum(axis=0)
    if logs:
        means = means.clip(min=_LOG_FLOOR * means.max())
        weight = weight * np.sqrt(means[0])  # the log of a small mean is mostly noise
        means = np.log(means)
    scale = np.sqrt(weight)
    q, r = np.linalg.qr(scale[:, None] * _basis(projection.abscissa, max(degrees)))
    along = q.T @ (scale * means).T
    for degree in degrees:
        size = degree + 1
        coefficients = np.linalg.solve(r[:size, :size], along[:size])
        yield _series(coefficients, float(means.max()) if logs else None)


def spline(projection: Projection) -> Curve:
    """The cubic spline through the means."""
    if len(projection.abscissa) == 1:
        return next(polynomials(projection, [0]))
    through = CubicSpline(projection.abscissa, projection.means(), axis=1)
    return Curve(lambda t: np.asarray(through(t), dtype=float), len(projection.abscissa))


def _candidates(projection: Projection, options: BoxOptions) -> Iterator[Curve]:
    parts = fixed_parts(options)
    if options.fit == "spline":
        yield from (spline(projection.in_parts(n)) for n in ([parts] if parts else _SPLINE_PARTS))
        return
    pooled = projection.in_parts(parts) if parts else projection
    count = len(pooled.abscissa)
    if options.degree is None:
        degrees = [degree for degree in _DEGREES if degree <= _stable_degree(count)]
    else:
        degrees = [min(options.degree, count - 1)]
    for curve in polynomials(pooled, degrees, options.fit == "log_bins"):
        yield Curve(curve.rows, parts, curve.coefficients)


def _is_far_beyond(curve: Curve, size: int) -> bool:
    return curve.size > 1.5 * size + _PATIENCE


def _misfit_and_noise(fitted: Array, means: Array, projection: Projection) -> tuple[float, float]:
    """The squared error, and the fit's covariance with the data (Efron's), by the jackknife."""
    volume = projection.volume.sum(axis=0)
    residual = (fitted[0] - means[0]) ** 2 @ volume
    folds = len(means) - 1
    if not folds:
        return float(residual), 0.0
    covariance = ((fitted[1:] - fitted[1:].mean(axis=0)) * (means[1:] - means[0])).sum(axis=0)
    return float(residual), float((folds - 1) / folds * covariance @ volume)


def _series(coefficients: Array, log_ceiling: float | None) -> Curve:
    def rows(t: Array) -> Array:
        values = (_basis(t, len(coefficients) - 1) @ coefficients).T
        # A polynomial may shoot up past the last abscissa, and its exponential far more.
        return values if log_ceiling is None else np.exp(values.clip(max=log_ceiling + 1))

    return Curve(rows, coefficients=coefficients[:, 0])


def _basis(t: Array, degree: int) -> Array:
    return np.asarray(legendre.legvander(2 * t - 1, degree))


def _stable_degree(count: int) -> int:
    return min(count - 1, int(_STABLE * np.sqrt(count)), MOST_DEGREE)
