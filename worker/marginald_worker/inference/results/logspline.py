"""A smooth density through one axis's noisy CDF.

As in the paper it is a least-squares polynomial, in a coordinate where a low degree will do. Here
it is a cubic for the log density, which gains a knot only where the CDF shows that it needs one.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression

from marginald_worker.inference.estimate import Table
from marginald_worker.inference.posterior.space import Axis
from marginald_worker.inference.problem import Array, Indices, Mask
from marginald_worker.inference.results.blurring import blurred

_MOST_KNOTS, _KNOTS_FOR_A_BOUND = 64, 8
# A spline that needs many knots may be following noise, so its limit grows by so much for each
# knot beyond so many, up to this factor.
_LENIENCE, _USUAL_KNOTS, _MOST_LENIENT = 0.07, 8, 1.6
_FEWEST_EDGES = 6
_GAP_MASS = 1e-4
_NODES_IN_A_CELL = 6
_NEWTON_STEPS = 40
# The coordinate is linear within about this many interquartile ranges, and logarithmic beyond.
_LINEAR_RANGE = 2.0
# A tail's misfit counts for up to this much more than the middle's, since its noise is less.
_TAIL_EMPHASIS = 5.0
# Keeps the log density from diving without limit where there is no mass at all.
_STIFFNESS, _FLOOR = 1e-9, 1e-9
# A CDF whose `limit` is above this is rough, and is blurred over so many times that much mass.
_ROUGH, _BLUR, _MOST_BLUR = 0.004, 6.0, 0.5


@dataclass(frozen=True)
class _Fit:
    """`density` is with respect to `nodes`; `misfit` is at the cells' edges."""

    nodes: Array
    density: Array
    cdf: Array
    misfit: Array
    knots: int


def smooth_table(
    axis: Axis, edges: Array, cdf: Array, empty: Array | float, limit: float
) -> tuple[Table, Array]:
    """A smooth table on the natural scale, and its CDF at the mapped `edges`.

    `limit` is how far the table may lie from `cdf`, for its noise. A rough CDF is blurred first,
    and may then lie further. A tail with no more mass than `empty`, at its edge, is cut off.
    """
    x, rising = axis.natural(edges), isotonic_regression(cdf).x.clip(0, 1)
    # A spline is free to do anything where there is no mass, so it stops where the mass does.
    first, last = np.argmax(rising > empty), len(x) - np.argmax((rising < 1 - empty)[::-1])
    kept = _distinct(x)
    kept = kept[max(0, kept.searchsorted(first) - 1) : kept.searchsorted(last) + 1]
    if len(kept) < _FEWEST_EDGES:
        return _spike(float(np.interp(0.5, rising, x))), np.full(len(x), 0.5)
    rising = np.r_[0, rising[kept[1:-1]], 1]
    edges = edges[kept]
    if limit > _ROUGH:
        edges, rising = _blurred(axis, edges, rising, min(_MOST_BLUR, _BLUR * limit))
    tables = []
    for start, end in _pieces(axis.natural(edges), rising):
        rows, share = slice(start, end + 1), rising[end] - rising[start]
        within = (rising[start : end + 1] - rising[start]) / share
        piece = _smooth_piece(axis, edges[rows], within, limit / np.sqrt(share))
        tables.append(Table(piece.x, share * piece.density, rising[start] + share * piece.cdf))
    table = _joined(tables)
    return table, np.interp(x, table.x, table.cdf)


def _blurred(axis: Axis, edges: Array, cdf: Array, share: float) -> tuple[Array, Array]:
    """Blurred on the mapped scale, unless that would pile a tail up on a bound."""
    x = axis.natural(edges)
    if axis.periodic or _touches_a_bound(axis, x, cdf):
        x, cdf = blurred(x, cdf, share, (axis.lower, axis.upper), axis.periodic)
        # The first and last edges, if they lie on a bound, are brought just inside it.
        inset = 1e-6 * np.diff(x)[[0, -1]]
        with np.errstate(divide="ignore"):
            edges = axis.mapped(x.clip(x[0] + inset[0], x[-1] - inset[1])).clip(axis.low, axis.high)
    else:
        edges, cdf = blurred(edges, cdf, share, (axis.low, axis.high))
    kept = _distinct(axis.natural(edges))
    return edges[kept], np.r_[0, cdf[kept[1:-1]], 1]


def _distinct(x: Array) -> Indices:
    """The places in a rising `x` that floating point can tell from the one before."""
    return np.flatnonzero(np.diff(x, prepend=-np.inf) > 8 * np.spacing(np.abs(x)))


def _pieces(x: Array, cdf: Array) -> list[tuple[int, int]]:
    """The first and last edge of each stretch between gaps, which one spline would not span.

    A gap holds next to no mass, and is wider than the last hundredth of the mass on either side.
    """
    ends = cdf.searchsorted(cdf + _GAP_MASS, side="right") - 1
    before = x - np.interp(cdf - np.minimum(0.01, 0.9 * cdf), cdf, x)
    after = np.interp(cdf + np.minimum(0.01, 0.9 * (1 - cdf)), cdf, x)[ends] - x[ends]
    inner = (cdf > 3 * _GAP_MASS) & (cdf[ends] < 1 - 3 * _GAP_MASS)
    widths = np.where(inner, x[ends] - x, 0.0)
    widths[widths < 2 * np.maximum(np.minimum(before, after), np.ptp(x) / 1e6)] = 0
    if not widths.any():
        return [(0, len(x) - 1)]
    start = int(np.argmax(widths))
    end = int(ends[start])
    right = _pieces(x[end:], (cdf[end:] - cdf[end]) / (1 - cdf[end]))
    left = _pieces(x[: start + 1], cdf[: start + 1] / cdf[start])
    return [*left, *((end + first, end + last) for first, last in right)]


def _joined(tables: list[Table]) -> Table:
    """With no density just beyond each piece's inner ends, so that none is drawn across a gap."""
    parts = [tables[0]]
    for left, right in pairwise(tables):
        gap = right.x[0] - left.x[-1]
        steps = np.minimum([left.x[-1] - left.x[-2], right.x[1] - right.x[0]], gap / 3)
        x = np.array([left.x[-1] + steps[0], right.x[0] - steps[1]])
        parts += [Table(x, np.zeros(2), np.array([left.cdf[-1], right.cdf[0]])), right]
    return Table(
        *(np.concatenate([getattr(part, key) for part in parts]) for key in ("x", "density", "cdf"))
    )


def _smooth_piece(axis: Axis, edges: Array, cdf: Array, limit: float) -> Table:
    x = axis.natural(edges)
    if len(edges) < _FEWEST_EDGES:
        return _unsmoothed(x, cdf)
    fit = _fit(edges, cdf, limit, _MOST_KNOTS)
    table = Table(
        axis.natural(fit.nodes), fit.density * np.exp(-axis.log_slope(fit.nodes)), fit.cdf
    )
    if _touches_a_bound(axis, x, cdf):
        # A density that is finite at its bound is smooth only on the natural scale.
        natural = _fit(x, cdf, limit, fit.knots + _KNOTS_FOR_A_BOUND)
        if natural.misfit.max() <= max(limit, fit.misfit.max()):
            table = Table(natural.nodes, natural.density, natural.cdf)
    # More evaluations could not mend a spline that fails, as on a staircase.
    failed = np.abs(np.interp(x, table.x, table.cdf) - cdf).max() > _MOST_LENIENT * limit
    return _unsmoothed(x, cdf) if failed else table


def _unsmoothed(x: Array, cdf: Array) -> Table:
    """A histogram, with two nodes just inside each cell."""
    nodes = np.r_[x[0], (x[:-1, None] + np.outer(np.diff(x), [0.05, 0.95])).ravel(), x[-1]]
    density = np.pad((np.diff(cdf) / np.diff(x)).repeat(2), 1, mode="edge")
    return Table(nodes, density, np.asarray(np.interp(nodes, x, cdf)))


def _touches_a_bound(axis: Axis, x: Array, cdf: Array) -> bool:
    return _touches(axis.lower, x, cdf) or _touches(-axis.upper, -x[::-1], 1 - cdf[::-1])


def _touches(lower: float, x: Array, cdf: Array) -> bool:
    """Whether the CDF leaves this bound about as fast as a straight line, or faster."""
    outer, inner = np.interp([[0.001, 0.01], [0.003, 0.03]], cdf, x)
    return bool((outer - lower < inner - outer).any())


def _spike(value: float) -> Table:
    """All the mass within a few steps of floating point. Its misfit shows in the error."""
    x = value + 16 * np.spacing(abs(value) + 1e-280) * np.linspace(-1, 1, 5)
    return Table(x, np.full(5, 1 / np.ptp(x)), np.linspace(0, 1, 5))


def _fit(edges: Array, cdf: Array, limit: float, most_knots: int) -> _Fit:
    low, middle, high = np.interp([0.25, 0.5, 0.75], cdf, edges)
    steps = np.arange((len(edges) - 1) * _NODES_IN_A_CELL + 1) / _NODES_IN_A_CELL
    nodes = np.interp(steps, np.arange(len(edges)), edges)
    along = np.arcsinh((nodes - middle) / (_LINEAR_RANGE * (high - low) or 1.0))
    at_edges, at_middles = (
        along[::_NODES_IN_A_CELL],
        along[_NODES_IN_A_CELL // 2 :: _NODES_IN_A_CELL],
    )
    emphasis = 1 / (1 / _TAIL_EMPHASIS + (1 - 1 / _TAIL_EMPHASIS) * 2 * np.sqrt(cdf * (1 - cdf)))
    mass, log_width = np.diff(cdf), np.log(np.diff(edges))
    is_knot = np.zeros(len(edges), dtype=bool)
    is_knot[[0, -1]] = True
    best = None
    for count in range(most_knots + 1):
        knots = np.pad(at_edges[is_knot], 3, mode="edge")
        basis = BSpline(knots, np.eye(len(knots) - 4), 3)(at_middles)
        coefficients = _regress(basis, mass, log_width)
        log_density = BSpline(knots, coefficients, 3)(along)
        density = np.exp(log_density - log_density.max())
        total = np.r_[0, np.cumsum(np.diff(nodes) * (density[1:] + density[:-1]) / 2)]
        misfit = np.abs(total[::_NODES_IN_A_CELL] / total[-1] - cdf) * emphasis
        if best is None or misfit.max() < best.misfit.max():
            best = _Fit(nodes, density / total[-1], total / total[-1], misfit, count)
        lenience = np.clip(1 + _LENIENCE * (count - _USUAL_KNOTS), 1, _MOST_LENIENT)
        if misfit.max() <= lenience * limit or is_knot.all():
            break
        is_knot[_next_knot(is_knot, misfit)] = True
    assert best is not None, "there is at least one try"
    return best


def _next_knot(is_knot: Mask, misfit: Array) -> int:
    """At the worst misfit, but in the middle half of its span: a knot by another adds little."""
    worst, knots = int(np.argmax(np.where(is_knot, -1, misfit))), np.flatnonzero(is_knot)
    before, after = knots[knots.searchsorted(worst) - 1], knots[knots.searchsorted(worst)]
    return int(np.clip(worst, before + (after - before) // 4, after - (after - before) // 4))


def _regress(basis: Array, mass: Array, offset: Array) -> Array:
    """Poisson regression of the cells' masses, by reweighted least squares."""
    steps = np.diff(np.eye(basis.shape[1]), axis=0)
    penalty = _STIFFNESS * steps.T @ steps

    def cost(coefficients: Array) -> float:
        logs = np.minimum(basis @ coefficients + offset, 50)
        return float(np.exp(logs).sum() - mass @ logs + coefficients @ penalty @ coefficients / 2)

    # B-splines are local and sum to 1, so local means are a start that cannot overshoot.
    coefficients = np.log((mass + _FLOOR) @ basis + _FLOOR**2) - np.log(
        np.exp(offset) @ basis + 1e-300
    )
    coefficients = np.minimum(coefficients, -offset.min())
    for _ in range(_NEWTON_STEPS):
        fitted = np.exp(np.minimum(basis @ coefficients + offset, 50))
        slope = (mass - fitted) @ basis - penalty @ coefficients
        step = np.linalg.solve((basis.T * (fitted + _FLOOR)) @ basis + penalty, slope)
        if slope @ step < 1e-8:
            break
        before = cost(coefficients)
        while cost(coefficients + step) > before:
            step /= 2
        coefficients = coefficients + step
    return np.asarray(coefficients, dtype=float)
