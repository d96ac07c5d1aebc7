"""Read quantiles, the mode and highest-density regions from a tabulated distribution."""

import numpy as np

from marginald_worker.inference.estimate import Table
from marginald_worker.inference.problem import Array

# Densities this close to the threshold, as a fraction of it, count as one flat stretch.
_FLAT = 0.02
# Pieces of a region, and gaps between them, with less mass than this are ripples of the fit.
_RIPPLE = 0.002
_MODE_MASS = 0.01


def density_at(table: Table, x: Array) -> Array:
    return np.asarray(np.interp(x, table.x, table.density, left=0.0, right=0.0))


def cdf_at(table: Table, x: Array) -> Array:
    return np.asarray(np.interp(x, table.x, table.cdf, left=0.0, right=1.0))


def quantiles_at(table: Table, probabilities: Array) -> Array:
    return np.asarray(np.interp(probabilities, table.cdf, table.x))


def mode_of(table: Table) -> float:
    """The highest node in the densest hundredth of the mass, refined by a parabola.

    A spike that holds next to no mass is not the mode, however high it is.
    """
    starts = np.linspace(table.cdf[0], table.cdf[-1] - _MODE_MASS, 397)
    low, high = quantiles_at(table, np.array([starts, starts + _MODE_MASS]))
    best = int(np.argmin(high - low))
    first, last = np.searchsorted(table.x, [low[best], high[best]])
    first = max(0, first - 1)
    top = int(first + np.argmax(table.density[first : last + 1]))
    if top in (0, len(table.x) - 1):
        return float(table.x[top])
    x, density = table.x[top - 1 : top + 2], table.density[top - 1 : top + 2]
    rise, fall = np.diff(density) / np.diff(x)
    if not rise > 0 > fall:
        return float(x[1])
    middles = x[:-1] + np.diff(x) / 2
    return float(middles[0] + (middles[1] - middles[0]) * rise / (rise - fall))


def highest_density_region(table: Table, level: float) -> list[tuple[float, float]]:
    """The intervals, in rising order, of greatest density that together hold `level`."""
    mass = np.diff(table.cdf)
    density = mass / np.diff(table.x)
    order = np.argsort(-density, kind="stable")
    last = min(int(np.searchsorted(np.cumsum(mass[order]), level)), len(order) - 1)
    threshold = density[order[last]]
    # On a flat stretch any cells would do: take those nearest the median, to keep one piece.
    tied = np.abs(density - threshold) <= _FLAT * threshold
    off_centre = np.abs(table.cdf[:-1] + mass / 2 - 0.5)
    order = np.lexsort((off_centre, -np.where(tied, threshold, density)))
    chosen = np.zeros(len(mass), dtype=bool)
    chosen[order[: int(np.searchsorted(np.cumsum(mass[order]), level)) + 1]] = True
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    spans = _stretched(_without_ripples(table.cdf[edges], level), level, table)
    return [(low, high) for low, high in quantiles_at(table, spans).tolist()]


def _without_ripples(spans: Array, level: float) -> Array:
    """Close tiny gaps between (k, 2) spans of probability, then drop tiny spans."""
    ripple = _RIPPLE * min(1.0, 20 * level, 20 * (1 - level))
    apart = spans[1:, 0] - spans[:-1, 1] >= ripple
    apart |= spans[1:, 0] == spans[:-1, 1]  # a gap with no mass at all is real
    spans = np.column_stack([spans[np.r_[True, apart], 0], spans[np.r_[apart, True], 1]])
    widths = spans[:, 1] - spans[:, 0]
    return np.asarray(spans[widths >= min(ripple, widths.max())])


def _stretched(spans: Array, level: float, table: Table) -> Array:
    """Move the ends that lie inside the table so that the spans hold exactly `level`."""
    free = (spans > table.cdf[0]) & (spans < table.cdf[-1])
    if not free.any():
        free[:] = True
    step = (level - np.diff(spans).sum()) / free.sum()
    return np.asarray(np.clip(spans + free * [-step, step], table.cdf[0], table.cdf[-1]))
